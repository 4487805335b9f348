"""A batch's classes, or its several labels, in the form that `moments/outcomes.py` describes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.task_report import TaskReport
from pas_spark.engines.columns import read_numbers
from pas_spark.engines.outcome_columns import OutcomeColumns
from pas_spark.engines.predicted_classes import note_labels
from pas_spark.engines.row_faults import note_words, report_broken
from pas_spark.engines.row_rules import requirements
from pas_spark.engines.row_spec import RowSpec
from pas_spark.moments.variables import LABEL, prediction_names
from pas_spark.tables.class_names import class_key, class_texts


@dataclass(frozen=True)
class OutcomeRows:
    variables: dict[str, Array]
    strata: list[pa.Array]  # as in `Outcomes.strata`
    invalid: Array


def read_outcomes(
    row_spec: RowSpec, batch: pa.RecordBatch, in_sheet: Array, has_weight: Array, report: TaskReport
) -> OutcomeRows:
    """`in_sheet` is the number that a sheet of labels gives each row, or NaN."""
    columns = row_spec.outcomes
    assert columns
    if columns.outcomes.are_classes:
        return _read_classes(row_spec, columns, batch, in_sheet=in_sheet, has_weight=has_weight, report=report)
    return _read_labels(row_spec, columns, batch, has_weight=has_weight, report=report)


def _read_labels(
    row_spec: RowSpec, columns: OutcomeColumns, batch: pa.RecordBatch, has_weight: Array, report: TaskReport
) -> OutcomeRows:
    labels = np.full((len(columns.labels), batch.num_rows), np.nan)
    invalid = np.zeros(batch.num_rows, dtype=bool)
    for number, name in enumerate(columns.labels):
        if name is None:
            continue
        as_only_label = replace(row_spec, label=row_spec.columns.index(name), predictions=[])
        read = read_numbers(as_only_label, batch, row_spec.columns.index(name))
        note_words(as_only_label, batch, {LABEL: read}, report)
        note_labels(as_only_label, read.values, report)
        labels[number] = read.values
        broken = read.invalid & has_weight
        if broken.any():
            rule = requirements(as_only_label)[0]
            report_broken(rule, broken, as_only_label, batch, variables={}, report=report)
            invalid |= broken
    is_given = ~np.isnan(labels)
    variables = dict(zip(prediction_names(row_spec.k)[-len(labels) :], np.nan_to_num(labels), strict=True))
    variables[LABEL] = np.where(is_given.any(axis=0), 1.0, np.nan)
    digits = np.ascontiguousarray(is_given.T, dtype=np.uint8) + ord("0")
    given = pa.array(digits.view(f"S{len(labels)}").ravel(), pa.binary()).cast(pa.string())
    return OutcomeRows(variables, [given], invalid)


def _read_classes(
    row_spec: RowSpec,
    columns: OutcomeColumns,
    batch: pa.RecordBatch,
    *,
    in_sheet: Array,
    has_weight: Array,
    report: TaskReport,
) -> OutcomeRows:
    def classes_in(name: str, is_label: bool) -> pa.Array:
        column = batch.column(row_spec.columns.index(name))
        return class_texts(column, name, missing=row_spec.missing_labels if is_label else (), is_label=is_label)

    (label,) = columns.labels
    classes = pa.nulls(batch.num_rows, pa.string()) if label is None else classes_in(label, is_label=True)
    invalid = np.zeros(batch.num_rows, dtype=bool)
    if columns.sheet_classes:
        classes, conflict = _with_sheet(classes, in_sheet, columns.sheet_classes)
        invalid = conflict & has_weight
        report.add_invalid("the item's own label conflicts with the sheet's", invalid, batch.column(row_spec.id))
    predicted = [classes_in(name, is_label=False) for name in columns.predicted_classes]
    if columns.probabilities:
        predicted.append(_likeliest(row_spec, batch, columns.probabilities))
    for name, column in zip(columns.outcomes.class_columns, predicted, strict=True):
        is_empty = ~_is_given(column) & has_weight
        report.add_invalid(f"prediction {name!r} is empty or cannot be read", is_empty, values=column)
        invalid = invalid | is_empty
    return OutcomeRows({LABEL: np.where(_is_given(classes), 1.0, np.nan)}, [classes, *predicted], invalid)


def _with_sheet(own: pa.Array, in_sheet: Array, names: dict[float, str]) -> tuple[pa.Array, Array]:
    """Each row's class, from the sheet if it has one there, and a mask of the rows whose own class is another."""
    rows = np.flatnonzero(~np.isnan(in_sheet))
    classes = own.to_numpy(zero_copy_only=False).astype(object)
    from_sheet = [names[number] for number in in_sheet[rows].tolist()]
    conflict = np.zeros(len(own), dtype=bool)
    conflict[rows] = _differ(classes[rows].tolist(), from_sheet)
    classes[rows] = from_sheet
    return pa.array(classes, pa.string()), conflict


def _differ(own: Sequence[str | None], others: Sequence[str]) -> list[bool]:
    return [one is not None and class_key(one) != class_key(other) for one, other in zip(own, others, strict=True)]


def _likeliest(row_spec: RowSpec, batch: pa.RecordBatch, classes: dict[str, str]) -> pa.Array:
    """Null for a row that lacks any of its probabilities."""
    highest = np.full(batch.num_rows, -np.inf)
    place = np.zeros(batch.num_rows, dtype=np.intp)
    for number, name in enumerate(classes):
        chance = read_numbers(row_spec, batch, row_spec.columns.index(name)).values
        place[chance > highest] = number
        highest = np.maximum(highest, chance)
    return pa.array(list(classes.values()), pa.string()).take(pa.array(place, mask=np.isnan(highest)))


def _is_given(column: pa.Array) -> Array:
    return np.asarray(column.is_valid().to_numpy(zero_copy_only=False))
