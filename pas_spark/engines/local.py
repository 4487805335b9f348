"""The engine for pandas, Arrow and local files. It starts no JVM."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa

from pas_spark.base.task_report import Notes
from pas_spark.engines.reducer import Partial, from_table, merged, reduce_rows
from pas_spark.engines.scan import Scan, Work, too_many_problems
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.inputs import driver_batches
from pas_spark.tables.keys import concat_keys


def run(scan: Scan, work: Work, notes: Notes) -> Iterator[pa.Table]:
    return work(scan.row_spec, driver_batches(scan.source, scan.row_spec.columns), TaskResources(), notes)


def reduce(scans: Sequence[Scan], most_problems: int, notes: Notes) -> list[Partial]:
    """The moments of each scan that has rows."""
    results = []
    for scan in scans:
        held: list[Partial] = []
        for table in run(scan, reduce_rows, notes):
            held.append(from_table(table, scan.row_spec.k))
            problems = _problem_count(held)
            if problems > most_problems:
                raise too_many_problems(most_problems)
            # Merging takes memory, and frees none when the keys are row ids.
            if sum(keys.num_rows for keys, _ in held) >= 2 * problems:
                held = [merged(held)]
        results += [merged(held)] if len(held) > 1 else held
    return results


def _problem_count(held: list[Partial]) -> int:
    """Counting the keys takes far less memory than merging their moments."""
    if len(held) == 1:
        return int(held[0][0].num_rows)
    table = concat_keys([keys for keys, _ in held])
    return int(table.group_by(table.column_names, use_threads=False).aggregate([]).num_rows)
