"""Describing invalid rows: an example of each fault, its cure, and the words that may be classes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, excerpt
from pas_spark.base.task_report import TaskReport, TextsRead, WordUnread
from pas_spark.engines.columns import lists_as_rows, read_numbers
from pas_spark.engines.row_rules import CHANCE, HAS_CLUSTER, Requirement
from pas_spark.engines.row_spec import RowSpec
from pas_spark.moments.variables import LABEL, ROW_WEIGHT, prediction_names
from pas_spark.tables import nested, unnamed_classes, values
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.keys import as_key, describe_key, has_value, key_table
from pas_spark.tables.labels import CLASS_CURE, LABEL_CURE
from pas_spark.tables.ratings import RATINGS_CURE
from pas_spark.tables.source import tag


def report_broken(
    rule: Requirement,
    broken: Array,
    row_spec: RowSpec,
    batch: pa.RecordBatch,
    *,
    variables: Mapping[str, Array],
    report: TaskReport,
) -> None:
    """Count the rows that break a rule, with the first as an example."""
    if rule.variable == CHANCE and rule.position is None and row_spec.sheet is None:
        raise PasError(
            f"{row_spec.where} has labels, but no column {row_spec.design.label_probability!r} with their chances. "
            "Add it, or leave label_probability out."
        )
    example = _example(rule, row_spec, batch, variables=variables, row=int(np.argmax(broken)))
    origin = tag(batch.schema.field(0), "origin", "")
    detail = f"{example} in {origin}" if origin else example
    report.add_invalid(rule.fault, broken, detail=detail, cure=_cure(rule, row_spec, batch))


def report_untimed(untimed: Array, row_spec: RowSpec, batch: pa.RecordBatch, report: TaskReport) -> None:
    assert row_spec.time
    times = batch.column(row_spec.problem_keys[-1])
    fault, cure = row_spec.time.fault()
    origin = tag(batch.schema.field(0), "origin", "")
    could_be_read = not pa.types.is_temporal(times.type)
    cure = cure if could_be_read and has_value(as_key(times.filter(pa.array(untimed)))).any() else ""
    report.add_invalid(fault, untimed, values=as_text(times), detail=f"in {origin}" if origin else "", cure=cure)


def _example(
    rule: Requirement, row_spec: RowSpec, batch: pa.RecordBatch, variables: Mapping[str, Array], row: int
) -> str:
    if rule.variable not in (CHANCE, HAS_CLUSTER):
        return excerpt(repr(batch.column(rule.position)[row].as_py()), 60)
    places = [*row_spec.problem_keys, *([] if row_spec.id is None else [row_spec.id])]
    keys = key_table([batch.column(at) for at in places], [row_spec.columns[at] for at in places], batch.num_rows)
    value = variables[rule.variable][row]
    if rule.variable == CHANCE and np.isnan(value) and rule.position is not None:
        value = batch.column(rule.position)[row].as_py()
    return design_example(rule, value, keys, row)


def design_example(rule: Requirement, value: object, keys: pa.Table, row: int) -> str:
    """An empty value is hard to search for, so its row is named too."""
    is_empty = value is None or rule.variable == HAS_CLUSTER or (isinstance(value, float) and np.isnan(value))
    plain = float(value) if isinstance(value, float) else value  # NumPy's floats have a longer repr
    shown = "an empty value" if is_empty else excerpt(repr(plain), 60)
    return f"{shown} for {excerpt(describe_key(keys, row), 120)}" if keys.num_columns else shown


def _cure(rule: Requirement, row_spec: RowSpec, batch: pa.RecordBatch) -> str:
    """The settings that would make a label or a prediction readable, as clauses with commas between them."""
    position = rule.position
    if position is None or rule.variable in (ROW_WEIGHT, CHANCE, HAS_CLUSTER):
        return ""
    if not read_numbers(row_spec, batch, position).invalid.any():
        return ""
    kind = batch.column(position).type
    cures = []
    if not nested.is_list(kind) or values.is_text(values.innermost_type(kind)):
        cures.append(LABEL_CURE if rule.variable == LABEL else CLASS_CURE)
    if rule.variable == LABEL and lists_as_rows(row_spec, batch)[0].num_rows > batch.num_rows:
        cures.append(RATINGS_CURE)
    if nested.is_list(kind):
        cures.append(
            f"name one value of a longer list as in {nested.leaf_names(row_spec.columns[position], kind)[0]!r}"
        )
    return ", ".join(cures)


def note_words(
    row_spec: RowSpec, batch: pa.RecordBatch, numbers: Mapping[str, values.Numbers], report: TaskReport
) -> None:
    """Count the words that a label or a prediction could not be read from, so that a whole class is not dropped."""
    positions = {LABEL: row_spec.label} | dict(zip(prediction_names(row_spec.k), row_spec.predictions, strict=False))
    for variable, position in positions.items():
        if position is None or not values.is_text(values.innermost_type(batch.column(position).type)):
            continue
        column = row_spec.columns[position]
        report.add(TextsRead(column), int(numbers[variable].is_given.sum()))
        unreadable = numbers[variable].invalid
        if ROW_WEIGHT in numbers:
            unreadable = unreadable & (numbers[ROW_WEIGHT].values != 0)
        if unreadable.any():
            words = unnamed_classes.count_words(
                batch.column(position).filter(pa.array(unreadable)), row_spec.missing_labels
            )
            for word, count in words.items():
                report.add(WordUnread(column, word, bool(row_spec.label_map)), count)
