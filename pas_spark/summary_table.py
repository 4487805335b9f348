"""A summary as a table with a format version. docs/reference.md describes the format."""

from __future__ import annotations

import json
import uuid
from dataclasses import asdict, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark import moment_columns
from pas_spark.base.errors import PasError, listed
from pas_spark.base.task_report import (
    as_tuples,
)
from pas_spark.base.version import __version__
from pas_spark.outputs.destination import RUN_ID, Destination
from pas_spark.outputs.writing import write_table
from pas_spark.summary import Part, Summary, SummarySchema
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.frames import to_table as collect
from pas_spark.tables.inputs import AnySource, driver_table
from pas_spark.tables.keys import as_key
from pas_spark.tables.names import free_names

FORMAT = 1
VERSION, ID, INFO = "summary_format", "summary_id", "summary_info"


def to_table(summary: Summary) -> pa.Table:
    moments = moment_columns.to_columns(summary.problems)
    reserved = [*moments, VERSION, ID, INFO, RUN_ID]
    names = free_names(summary.meaning.by, reserved)
    names += free_names([f"covariate_{index + 1}" for index in range(len(summary.covariates))], names)
    table = pa.table(dict(zip(names, summary.descriptors().columns, strict=True)) | moments)
    if not table.num_rows:
        # A day with no rows still needs one to hold its description.
        table = pa.table([pa.nulls(1, field.type) for field in table.schema], schema=table.schema)
    info = {
        "problems": len(summary),
        "columns": names,
        "meaning": asdict(summary.meaning),
        "parts": [{"id": part.id, "digest": part.digest} for part in summary.parts],
        "warnings": summary.warnings,
        "version": __version__,
    }
    first_only = pa.concat_arrays([pa.array([json.dumps(info)]), pa.nulls(table.num_rows - 1, pa.string())])
    table = table.append_column(VERSION, pa.repeat(pa.scalar(FORMAT, pa.int32()), table.num_rows))
    return table.append_column(ID, pa.repeat(uuid.uuid4().hex, table.num_rows)).append_column(INFO, first_only)


def save(summary: Summary, destination: Destination, settings: dict[str, Any]) -> None:
    problems = summary.problems
    counts = {
        "problems": len(summary),
        "labeled": int(problems.n.sum()),
        "unlabeled": int(problems.N.sum()),
        "dropped": int(problems.dropped.sum()),
    }
    diagnostics = {
        "version": __version__,
        "counts": counts,
        "devices": summary.devices,
        "warnings": summary.warnings,
        "settings": settings,
    }
    write_table(to_table(summary), diagnostics, destination, summary.inputs)


def is_summary(source: AnySource) -> bool:
    return VERSION in source.columns


def load(source: AnySource, since: str | None = None, until: str | None = None) -> list[Summary]:
    """Each summary in a table, within a range of run ids."""
    if (since or until) and RUN_ID not in source.columns:
        raise PasError(f"{source.name} was saved with no run id, so since and until cannot select from it.")
    table = _window(source, since, until)
    if missing := {ID, INFO} - set(table.column_names):
        raise PasError(f"The summary {source.name} has lost its columns {listed(sorted(missing))}. Summarise again.")
    if unknown := set(pc.unique(table[VERSION]).to_pylist()) - {FORMAT}:
        raise PasError(
            f"{source.name} has summary format {listed(unknown)}, and this version reads {FORMAT}. Upgrade pas_spark."
        )
    return [_one(table.filter(pc.equal(table[ID], own)), source.name) for own in pc.unique(table[ID])]


def _window(source: AnySource, since: str | None, until: str | None) -> pa.Table:
    if isinstance(source, FrameSource):
        frame = source.frame
        frame = frame.where(frame[RUN_ID].cast("string") >= since) if since else frame
        return collect(frame.where(frame[RUN_ID].cast("string") <= until) if until else frame)

    def inside(table: pa.Table) -> pa.Table:
        for limit, compare in ((since, pc.greater_equal), (until, pc.less_equal)):
            table = table.filter(compare(table[RUN_ID].cast(pa.string()), limit)) if limit else table
        return table

    return driver_table(source, source.columns, inside)


def _one(table: pa.Table, where: str) -> Summary:
    descriptions = table[INFO].drop_null().to_pylist()
    if len(descriptions) > 1:
        raise PasError(f"{where} holds the same summary twice, so its rows would count twice. Remove one copy.")
    try:
        info = json.loads(descriptions[0])
        if table.num_rows != max(info["problems"], 1):
            raise ValueError(f"it has {table.num_rows:,} of its {info['problems']:,} rows")
        meaning = SummarySchema(**{name: as_tuples(value) for name, value in info["meaning"].items()})
        run_id = str(table[RUN_ID][0].as_py()) if RUN_ID in table.column_names else None
        table = table.slice(0, info["problems"])
        descriptors = pa.table([as_key(table[name]) for name in info["columns"]], names=info["columns"])
        problems = moment_columns.from_columns(table, len(meaning.predictions))
    except (IndexError, KeyError, ValueError, TypeError) as error:
        cause = error if descriptions else "the row with its description is missing"
        raise PasError(f"A summary in {where} is not whole ({cause}). Restore it, or summarise again.") from error
    summary = Summary.of_partials([(descriptors, problems)], meaning, warnings=tuple(info["warnings"]))
    return replace(summary, parts=tuple(Part(**part, run_id=run_id) for part in info["parts"]))
