"""The one reducer: rows in, per-problem partial moments out."""

from __future__ import annotations

from collections.abc import Iterator

import pyarrow as pa

from pas_spark import moment_columns
from pas_spark.engines.recipe import Recipe
from pas_spark.engines.rows import read_rows
from pas_spark.notes import Notes
from pas_spark.scoring.devices import Seat
from pas_spark.stats.moments import Problems
from pas_spark.tables.keys import concat_keys, group_rows
from pas_spark.tables.source import Batches

Partial = tuple[pa.Table, Problems]

# A task holds about this many problems at most, so its memory does not grow with the rows or the problems.
_HELD = 200_000


def merged(parts: list[Partial]) -> Partial:
    group, keys = group_rows(concat_keys([keys for keys, _ in parts]))
    return keys, Problems.concat([problems for _, problems in parts]).merge(group, keys.num_rows)


def reduce_rows(recipe: Recipe, batches: Batches, seat: Seat, notes: Notes) -> Iterator[pa.Table]:
    held: list[Partial] = []
    for rows in read_rows(recipe, batches, seat, notes):
        group, keys = group_rows(rows.keys)
        held.append((keys, Problems.of_rows(group, rows.label, rows.predictions, keys.num_rows, rows.invalid)))
        if sum(keys.num_rows for keys, _ in held) > 2 * _HELD or len(held) > 64:
            held = [merged(held)]
            if held[0][0].num_rows > _HELD:
                yield as_table(held.pop())
    if held:
        yield as_table(merged(held))


def as_table(partial: Partial) -> pa.Table:
    keys, problems = partial
    return pa.table(dict(zip(keys.column_names, keys.columns, strict=True)) | moment_columns.to_columns(problems))


def from_table(table: pa.Table, k: int) -> Partial:
    return table.drop_columns(moment_columns.schema(k).names), moment_columns.from_columns(table, k)
