"""The executor's side of drawing rows to label."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.task_report import TaskReport
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import read_rows
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.keys import as_key, concat_keys, group_rows, take_rows
from pas_spark.tables.source import Batches


def candidates(
    problems: pa.Table,
    threshold: Array,
    seed: int,
    row_spec: RowSpec,
    batches: Batches,
    resources: TaskResources,
    report: TaskReport,
) -> Iterator[pa.Table]:
    """The unlabelled rows of `problems` whose id hashes, on [0, 1), to under their problem's threshold."""
    from pandas.util import hash_array

    secret = hashlib.sha256(str(seed).encode()).hexdigest()[:16]
    for rows in read_rows(row_spec, batches, resources, report):
        ids = as_key(rows.batch.column(row_spec.id))
        open_rows = np.flatnonzero(np.isnan(rows.label) & rows.counted & ids.is_valid().to_numpy(zero_copy_only=False))
        own_keys = take_rows(rows.keys.select(range(problems.num_columns)), open_rows)
        group, distinct = group_rows(concat_keys([problems, own_keys]))
        number = np.full(distinct.num_rows, -1)
        number[group[: problems.num_rows]] = np.arange(problems.num_rows)
        problem, ids = number[group[problems.num_rows :]], ids.take(open_rows)
        hashes = hash_array(as_text(ids).to_numpy(zero_copy_only=False), hash_key=secret, categorize=False)
        chance = (hashes >> np.uint64(11)) / 2.0**53
        yield pa.table({"id": ids, "problem": problem, "chance": chance}).filter(
            chance < np.append(threshold, 0)[problem]
        )
