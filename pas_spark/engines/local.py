"""The engine for pandas, Arrow and local files. It starts no JVM."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa

from pas_spark.engines.reducer import Partial, from_table, merged, reduce_rows
from pas_spark.engines.work import Scan, Work, too_many_problems
from pas_spark.notes import Notes
from pas_spark.scoring.devices import Seat
from pas_spark.tables.inputs import driver_batches


def run(scan: Scan, work: Work, notes: Notes) -> Iterator[pa.Table]:
    return work(scan.recipe, driver_batches(scan.source, scan.recipe.columns), Seat(), notes)


def reduce(scans: Sequence[Scan], most_problems: int, notes: Notes) -> list[Partial]:
    """The moments of each scan that has rows."""
    results = []
    for scan in scans:
        held: list[Partial] = []
        for table in run(scan, reduce_rows, notes):
            held.append(from_table(table, scan.recipe.k))
            if sum(keys.num_rows for keys, _ in held[1:]) >= held[0][0].num_rows:
                held = [merged(held)]
            if held[0][0].num_rows > most_problems:
                raise too_many_problems(most_problems)
        results += [merged(held)] if len(held) > 1 else held
    return results
