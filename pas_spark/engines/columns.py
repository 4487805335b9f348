"""Reading one column of a batch in its role: as a label, a prediction, an id, or what joins it to a sheet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import listed
from pas_spark.base.task_report import IdentifiersSeen, MissingWordsRead, TaskReport
from pas_spark.engines import predicted_classes
from pas_spark.engines.row_spec import RowSpec
from pas_spark.tables import identifiers, values
from pas_spark.tables.keys import as_key, has_value
from pas_spark.tables.names import folded
from pas_spark.tables.ratings import one_rating_each
from pas_spark.tables.sheet_join import Joined
from pas_spark.tables.source import tag


def read_numbers(row_spec: RowSpec, batch: pa.RecordBatch, position: int) -> values.Numbers:
    if position == row_spec.label:
        return _parse(row_spec, batch, position, names=row_spec.label_map, missing=row_spec.missing_labels)
    if position not in row_spec.predictions or not row_spec.label_map:
        return _parse(row_spec, batch, position, {})
    number = row_spec.predictions.index(position)
    names = predicted_classes.class_names(row_spec, number)
    if number in row_spec.class_predictions:
        names |= {repr(name): target for name, target in predicted_classes.numbered_classes(row_spec, number).items()}
    return _parse(row_spec, batch, position, names)


def note_predictions(row_spec: RowSpec, batch: pa.RecordBatch, outputs: Array, report: TaskReport) -> None:
    """Report the numbers that the predictions hold, if `label_map` would recode them as classes."""
    columns = len(row_spec.predictions)
    for number in range(columns + outputs.shape[1]):
        classes = predicted_classes.numbered_classes(row_spec, number)
        if not classes:
            continue
        if number < columns:
            words = dict.fromkeys(predicted_classes.class_names(row_spec, number), np.nan)
            numbers = _parse(row_spec, batch, row_spec.predictions[number], words).values
        else:
            numbers = outputs[:, number - columns]
        predicted_classes.note_numbers(number, numbers, classes, report)


def _parse(
    row_spec: RowSpec, batch: pa.RecordBatch, position: int, names: Mapping[str, float], missing: Sequence[str] = ()
) -> values.Numbers:
    origin = tag(batch.schema.field(position), "origin", row_spec.where)
    return values.parse_numbers(
        batch.column(position),
        mark=_decimal_mark(row_spec, batch, position),
        names=names,
        where=f"Column {row_spec.columns[position]!r} of {origin}",
        missing=missing,
    )


def _decimal_mark(row_spec: RowSpec, batch: pa.RecordBatch, position: int) -> str:
    return row_spec.decimal or tag(batch.schema.field(position), "decimal", "") or values.LIKELY_POINT


def holds_code(row_spec: RowSpec, batch: pa.RecordBatch, codes: Sequence[str]) -> Array:
    """A mask of the rows whose own label is one of these values of `missing_labels`."""
    if row_spec.label is None:
        return np.zeros(batch.num_rows, dtype=bool)
    return values.holds_code(batch.column(row_spec.label), codes, _decimal_mark(row_spec, batch, row_spec.label))


def is_labeled(row_spec: RowSpec, batch: pa.RecordBatch) -> Array:
    """A mask of the rows that have a label, valid or not, in their own column or in a sheet."""
    labeled = np.zeros(batch.num_rows, dtype=bool)
    in_sheet = join_sheet(row_spec, batch)
    if in_sheet is not None:
        labeled |= ~np.isnan(in_sheet.labels) | in_sheet.conflicting
    if row_spec.label is not None:
        labeled |= read_numbers(row_spec, batch, row_spec.label).is_given
    return labeled


def join_sheet(row_spec: RowSpec, batch: pa.RecordBatch) -> Joined | None:
    """What the sheets of labels say of each row, if there are sheets."""
    if row_spec.sheet is None:
        return None
    return row_spec.sheet.join(batch.column(row_spec.id), row_spec.problem_columns(batch))


def lists_as_rows(row_spec: RowSpec, batch: pa.RecordBatch) -> tuple[pa.RecordBatch, Array]:
    """The batch with a row for each rating in a list of them, and the row that each came from."""
    if row_spec.label is None:
        return batch, np.arange(batch.num_rows)
    ratings, row = one_rating_each(batch.column(row_spec.label))
    if row is None:
        return batch, np.arange(batch.num_rows)
    columns = [ratings if at == row_spec.label else column.take(row) for at, column in enumerate(batch.columns)]
    schema = batch.schema.set(row_spec.label, batch.schema.field(row_spec.label).with_type(ratings.type))
    return pa.RecordBatch.from_arrays(columns, schema=schema), row


def is_identifier(row_spec: RowSpec, column: pa.Array, position: int | None) -> Array:
    """A mask of the values of the id or the cluster, whichever is at `position`, that identify something."""
    assert position is not None
    return identifiers.is_identifier(as_key(column), na_is_real=row_spec.na_is_real(position))


def note_identifiers(
    row_spec: RowSpec, batch: pa.RecordBatch, position: int | None, unnamed: Array, report: TaskReport
) -> None:
    """Report what an id or cluster column shows of its NA, and which of the `unnamed` rows hold such a word."""
    assert position is not None
    column = as_key(batch.column(position))
    if not values.is_text(column.type):
        return
    name = folded(row_spec.columns[position])
    for kind in identifiers.kinds_of_value(column):
        report.add(IdentifiersSeen(name, kind, row_spec.na_is_real(position)))
    words = column.filter(pa.array(unnamed))
    words = words.filter(pa.array(has_value(words)))
    if len(words):
        report.add(MissingWordsRead(name, listed([words[0].as_py()])), len(words))
