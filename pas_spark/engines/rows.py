"""From Arrow batches to keys, labels and predictions. Both engines read every row through this."""

from __future__ import annotations

import base64
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import require
from pas_spark.base.logs import Progress
from pas_spark.base.task_report import (
    LabelsMatched,
    RowsUnlabeled,
    TaskReport,
    WarningRaised,
)
from pas_spark.engines.row_spec import RowSpec
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables import nested, values
from pas_spark.tables.batches import rechunk
from pas_spark.tables.keys import as_key
from pas_spark.tables.labels import CLASS_CURE, LABEL_CURE
from pas_spark.tables.source import BATCH_ROWS, Batches, reader_warning, tag


@dataclass(frozen=True)
class Rows:
    batch: pa.RecordBatch
    keys: pa.Table  # as k0, k1, …
    label: Array  # NaN where there is none
    predictions: list[Array]
    invalid: Array

    def without_batch(self) -> Rows:
        """Lets go of the features, which may be large."""
        return replace(self, batch=None)


def label_fault(column: str) -> str:
    return f"label {column!r} is not a finite number"


def prediction_fault(column: str) -> str:
    return f"prediction {column!r} is empty or not a finite number"


def scored(
    row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
) -> Iterator[tuple[pa.RecordBatch, Array]]:
    """Chunks of rows with the model's predictions, which have no columns if there is no model."""
    progress = Progress(resources.log_progress)
    for batch, outputs in _through_model(row_spec, _noting_warnings(batches, report), resources, report):
        progress.add(batch.num_rows)
        yield batch, outputs


def _noting_warnings(batches: Batches, report: TaskReport) -> Batches:
    for batch in batches:
        if warning := reader_warning(batch):
            report.add(WarningRaised(warning))
        else:
            yield batch


def _through_model(
    row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
) -> Iterator[tuple[pa.RecordBatch, Array]]:
    if row_spec.model is None:
        yield from ((batch, np.empty((batch.num_rows, 0))) for batch in rechunk(batches, BATCH_ROWS))
        return
    # An empty partition should not pay for importing torch and loading the model.
    batches = (batch for batch in batches if batch.num_rows)
    if (first := next(batches, None)) is None:
        return
    require("torch", "torch")
    from pas_spark.scoring.scorer import Scorer

    features = {position: row_spec.columns[position] for position in row_spec.features}
    types = [row_spec.types[position] for position in row_spec.features]
    yield from Scorer(row_spec.model, row_spec.options, features, types, resources, report)(chain([first], batches))


def read_rows(row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport) -> Iterator[Rows]:
    matched = []
    for batch, outputs in scored(row_spec, batches, resources, report):
        invalid = np.asarray(np.isnan(outputs).any(axis=1))
        origin = tag(batch.schema.field(0), "origin", "")
        detail = f"in {origin}" if origin else ""
        label = np.full(batch.num_rows, np.nan)
        if row_spec.label is not None:
            numbers = _numbers(row_spec, batch, row_spec.label)
            report.add_invalid(
                label_fault(row_spec.columns[row_spec.label]),
                numbers.invalid,
                batch.column(row_spec.label),
                detail,
                _cure(row_spec, row_spec.label, numbers, LABEL_CURE),
            )
            label, invalid = numbers.values, invalid | numbers.invalid
        if row_spec.sheet_labels is not None and row_spec.id is not None:
            found = _sheet_rows(row_spec, batch)
            matched.append(found[found >= 0])
            from_sheet = np.append(row_spec.sheet_labels, np.nan)[found]
            conflict = np.abs(from_sheet - label) > 1e-6 * np.abs(label)  # the table's may be single precision
            report.add_invalid(
                "the item's own label conflicts with the sheet's", conflict, batch.column(row_spec.id), detail
            )
            label, invalid = np.where(found >= 0, from_sheet, label), invalid | conflict
        predictions = []
        for position in row_spec.predictions:
            numbers = _numbers(row_spec, batch, position)
            predictions.append(numbers.values)
            missing, cure = np.isnan(numbers.values), _cure(row_spec, position, numbers, CLASS_CURE)
            report.add_invalid(
                prediction_fault(row_spec.columns[position]), missing, batch.column(position), detail, cure
            )
            invalid = invalid | missing
        keys = pa.table({f"k{i}": as_key(batch.column(position)) for i, position in enumerate(row_spec.keys)})
        yield Rows(batch, keys, label, [*predictions, *outputs.T], invalid)
    if sum(map(len, matched)):
        report.add(LabelsMatched(base64.b64encode(np.concatenate(matched).astype("<i4").tobytes()).decode()))


def _cure(row_spec: RowSpec, position: int, numbers: values.Numbers, for_text: str) -> str:
    kind = row_spec.types[position]
    if not numbers.invalid.any():
        return ""
    if nested.is_list(kind):
        first = f"name one value of a longer list as in {nested.leaf_names(row_spec.columns[position], kind)[0]!r}"
        return f"{for_text}, {first}" if values.is_text(values.innermost_type(kind)) else first
    return for_text


def with_labels(row_spec: RowSpec, batches: Batches, report: TaskReport) -> Batches:
    """Only the rows with a label, valid or not, so that a model need not see the others."""
    for batch in _noting_warnings(batches, report):
        kept = (
            _sheet_rows(row_spec, batch) >= 0
            if row_spec.sheet_ids is not None
            else np.zeros(batch.num_rows, dtype=bool)
        )
        if row_spec.label is not None:
            numbers = _numbers(row_spec, batch, row_spec.label)
            kept |= numbers.invalid | ~np.isnan(numbers.values)
        report.add(RowsUnlabeled(), int((~kept).sum()))
        yield batch.filter(pa.array(kept))


def _sheet_rows(row_spec: RowSpec, batch: pa.RecordBatch) -> Array:
    """Each item's row in the sheet of labels, or -1."""
    found = pc.index_in(as_key(batch.column(row_spec.id)), row_spec.sheet_ids, skip_nulls=True)
    return np.asarray(found.fill_null(-1).to_numpy())


def matches(report: TaskReport, labels: int) -> Array:
    """How many items each of the sheet's labels was joined to."""
    counts = np.zeros(labels, dtype=np.int64)
    for record, times in report.records(LabelsMatched).items():
        np.add.at(counts, np.frombuffer(base64.b64decode(record.sheet_rows), "<i4"), times)
    return counts


def _numbers(row_spec: RowSpec, batch: pa.RecordBatch, position: int) -> values.Numbers:
    field, column = batch.schema.field(position), batch.column(position)
    mark = row_spec.decimal or tag(field, "decimal", "") or values.LIKELY_POINT
    where = f"Column {row_spec.columns[position]!r} of {tag(field, 'origin', row_spec.where)}"
    missing = row_spec.missing_labels if position == row_spec.label else ()
    return values.parse_numbers(column, mark, _names_for(row_spec, position), where, missing)


def _names_for(row_spec: RowSpec, position: int) -> dict[str, float]:
    """A prediction may be a named class too. One that is a number is never recoded, as a label may be."""
    if position == row_spec.label:
        return row_spec.label_map
    if values.is_numeric(row_spec.types[position]):
        return {}
    return {name: number for name, number in row_spec.label_map.items() if not values.looks_numeric(name)}
