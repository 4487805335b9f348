"""The one reducer: rows in, per-problem partial moments out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from pas_spark import moment_columns
from pas_spark.base.task_report import TaskReport
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import Rows, read_rows
from pas_spark.scoring.devices import TaskResources
from pas_spark.stats.moments import Problems
from pas_spark.tables.keys import concat_keys, group_rows
from pas_spark.tables.source import Batches

Partial = tuple[pa.Table, Problems]

# A task holds at most about this many problems with one prediction, and fewer with more, before it sends them on.
_HELD = 1_200_000
_FEWEST_ROWS, _MOST_ROWS = 131_072, 2_000_000


def merged(parts: list[Partial]) -> Partial:
    group, keys = group_rows(concat_keys([keys for keys, _ in parts]))
    return keys, Problems.concat([problems for _, problems in parts]).merge(group, keys.num_rows)


def reduce_rows(
    row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
) -> Iterator[pa.Table]:
    held: Partial | None = None
    waiting: list[Rows] = []
    for rows in read_rows(row_spec, batches, resources, report):
        waiting.append(rows.without_batch())
        # Each step looks up the held keys again, so it waits for more rows than there are keys.
        problems = held[0].num_rows if held else 0
        if sum(len(rows.label) for rows in waiting) >= min(max(3 * problems, _FEWEST_ROWS), _MOST_ROWS):
            held, waiting = _absorb(held, waiting), []
            if held[0].num_rows * (row_spec.k + 1) ** 2 > 4 * _HELD:
                yield as_table(held)
                held = None
    if held := _absorb(held, waiting) if waiting else held:
        yield as_table(held)


def _absorb(held: Partial | None, waiting: list[Rows]) -> Partial:
    earlier = [held[0]] if held else []
    # Groups are numbered as they first appear, so the held problems keep their places.
    group, keys = group_rows(concat_keys([*earlier, *(rows.keys for rows in waiting)]))
    label, invalid, *predictions = map(
        np.concatenate, zip(*((r.label, r.invalid, *r.predictions) for r in waiting), strict=True)
    )
    fresh = Problems.of_rows(group[len(group) - len(label) :], label, predictions, keys.num_rows, invalid)
    if held:
        fresh.absorb(held[1])
    return keys, fresh


def as_table(partial: Partial) -> pa.Table:
    keys, problems = partial
    return pa.table(dict(zip(keys.column_names, keys.columns, strict=True)) | moment_columns.to_columns(problems))


def from_table(table: pa.Table, k: int) -> Partial:
    return table.drop_columns(moment_columns.schema(k).names), moment_columns.from_columns(table, k)
