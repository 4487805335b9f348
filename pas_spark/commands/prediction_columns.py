"""Finding the columns, fields and map keys of an input that the patterns in `prediction` match."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.task_report import TaskReport
from pas_spark.commands import patterns
from pas_spark.commands.job import Job
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import noting_warnings
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables import nested, variants
from pas_spark.tables.inputs import AnySource
from pas_spark.tables.names import find_column, folded
from pas_spark.tables.source import Batches

_NAMES = pa.schema([("name", pa.string())])


def matching_predictions(job: Job, source: AnySource) -> list[str]:
    """The setting `prediction`, with each pattern replaced by what it matches."""
    settings = job.settings
    wild = [folded(name) for name in settings.prediction if patterns.has_wildcard(name)]
    if not wild:
        return settings.prediction
    entered = [
        column
        for column in source.columns
        if any(name.startswith(f"{folded(column)}.") for name in wild) and pa.types.is_nested(source.types([column])[0])
    ]
    prefixes = tuple(f"{folded(column)}." for column in entered)
    names = []
    for column in source.columns:
        if column in entered:
            names += _names_inside(job, source, column)
        elif not (folded(column) in wild and folded(column).startswith(prefixes)):
            # Any name could be a key of a map, so the source lists a pattern over one as if it were a column.
            names.append(column)
    names = list(dict.fromkeys(names))
    roles = (*settings.label_columns, settings.id, settings.row_weight, settings.label_probability, settings.cluster)
    return patterns.expand(
        settings.prediction,
        names,
        is_column=lambda name: find_column(name, names, source.name) is not None,
        taken=[*settings.keys, *settings.covariates, *settings.features, *settings.design.strata, *filter(None, roles)],
        where=source.name,
    )


def _names_inside(job: Job, source: AnySource, column: str) -> list[str]:
    """A struct's fields in their order. A map's keys take a pass over the column, and are sorted."""
    (kind,) = source.types([column])
    if variants.is_variant(kind):
        raise PasError(
            f"Column {column!r} of {source.name} is a VARIANT, whose fields a pattern cannot list. "
            "Name each prediction in full."
        )
    if not nested.holds_map(kind):
        return nested.leaf_names(column, kind) if pa.types.is_struct(kind) else [column]
    scan = job.scan(source, RowSpec(source.name, columns=[column], types=[kind], keys=[]))
    (found,) = job.engine.collect([scan], _leaf_names, [_NAMES], TaskReport())
    return sorted(set(found["name"].to_pylist()))


def _leaf_names(row_spec: RowSpec, batches: Batches, _: TaskResources, report: TaskReport) -> Iterator[pa.Table]:
    (column,) = row_spec.columns
    names: set[str] = set()
    for batch in noting_warnings(batches, report):
        names.update(nested.leaf_names_in(column, batch.column(0)))
        if len(names) >= nested.MOST_MAP_KEYS:
            raise PasError(
                f"Column {column!r} of {row_spec.where} has {nested.MOST_MAP_KEYS:,} keys or more, too many for a "
                "pattern. Name each prediction in full."
            )
    yield pa.table([sorted(names)], schema=_NAMES)
