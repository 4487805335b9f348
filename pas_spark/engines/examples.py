"""The tasks' side of `learn`'s first pass: the labelled rows, with their features encoded, for the driver."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.task_report import RowsInvalid, TaskReport
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import identities, read_rows, with_labels
from pas_spark.scoring.devices import TaskResources
from pas_spark.scoring.learned.features import DRIVER_TYPE
from pas_spark.scoring.learned.reader import encoded_features
from pas_spark.scoring.scorer import feature_reader
from pas_spark.tables.source import Batches

GROUP_HASH = "group_hash"
SERIES_HASH = "series_hash"
DIGEST = "digest"
MOST_BYTES = 256 << 20  # of labelled rows. The fit needs about ten times as much


def feature_names(row_spec: RowSpec) -> list[str]:
    """In the order in which `FeatureReader.read` gives them."""
    assert row_spec.model
    names = row_spec.feature_names
    encoded = encoded_features(names, row_spec.feature_types) if row_spec.model.encoder else {}
    return [names[at] for at in (*list(encoded)[:1], *(at for at in names if at not in encoded))]


def feature_columns(number: int) -> list[str]:
    """A struct would do, but not every Spark passes one through."""
    return [f"{part.name}{number}" for part in DRIVER_TYPE]


def example_schema(row_spec: RowSpec) -> pa.Schema:
    numbers = [(name, pa.float64()) for name in replace(row_spec, model=None).layout.variables]
    fields = [
        *row_spec.key_schema,
        *numbers,
        (GROUP_HASH, pa.int64()),
        (SERIES_HASH, pa.int64()),
        (DIGEST, pa.binary()),
    ]
    for number in range(len(feature_names(row_spec))):
        fields += zip(feature_columns(number), (part.type for part in DRIVER_TYPE), strict=True)
    return pa.schema(fields)


def check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise PasError(
            f"learn holds the labelled rows' features on the driver, and takes at most {MOST_BYTES >> 20} MB of them. "
            "With so many labels, train a model on some, and estimate with the others."
        )


def labeled_examples(
    row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
) -> Iterator[pa.Table]:
    assert row_spec.model
    schema = example_schema(row_spec)
    without_model = replace(row_spec, model=None)
    reader = feature_reader(
        row_spec.model, row_spec.options, row_spec.feature_names, row_spec.feature_types, resources, report
    )
    counting = TaskResources() if reader.encoder else resources  # an encoder counts its own rows
    size = 0
    for rows in read_rows(without_model, with_labels(row_spec, batches, report), counting, report):
        known = identities(without_model, rows)
        kept = np.flatnonzero(~np.isnan(known.label))
        features, is_valid = reader.read(rows.batch.take(kept))
        report.add(RowsInvalid(), int(rows.invalid.sum() + (~is_valid).sum()))
        kept = kept[is_valid]
        digests = reader.digests(rows.batch.take(kept), known.entry[kept], known.label[kept])
        columns = [column.take(kept) for column in rows.keys.columns]
        columns += [rows.variables[name][kept] for name in without_model.layout.variables]
        columns += [known.group[kept].view(np.int64), known.series[kept].view(np.int64)]
        columns.append(pa.array(digests, pa.binary()))
        columns += [part for feature in features for part in feature.for_driver().flatten()]
        table = pa.table(columns, names=schema.names)
        size += table.nbytes
        check_size(size)
        yield table
