"""How many of a sheet's labels each run used. Together the counts show whether every label has found its row."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.task_report import TaskReport
from pas_spark.engines.hashing import combined, hash_values, mixed
from pas_spark.engines.pass_checks import unmatched_ids
from pas_spark.engines.rows import matches
from pas_spark.tables.sheet_join import LabelSheet

DIGEST_RANGE = 1 << 64


@dataclass(frozen=True)
class LabelCount:
    """A digest is a sum of one hash for each labelled item, so the digests of runs add up as their counts do."""

    given: int
    given_digest: int
    used: int
    used_digest: int
    counted_at: float  # in seconds. It tells which run saw the latest sheet


class LabelTally:
    """One reading of the sheets, and what the passes since then have used of it."""

    def __init__(self, sheet: LabelSheet) -> None:
        self.sheet = sheet
        self.times_used = np.zeros(len(sheet.labeled_addresses), dtype=np.int64)  # for each of `labeled_addresses`
        self.unmatched_ids: list[str] = []  # a few of the items'

    def count(self, report: TaskReport) -> LabelCount:
        """Add a finished pass."""
        is_used = matches(report, len(self.sheet.addresses))[self.sheet.labeled_addresses] > 0
        self.times_used += is_used
        self.unmatched_ids += unmatched_ids(report)
        return LabelCount(
            given=len(is_used),
            given_digest=int(self._hashes.sum()),
            used=int(is_used.sum()),
            used_digest=int(self._hashes[is_used].sum()),
            counted_at=time.time(),
        )

    @cached_property
    def _hashes(self) -> Array:
        """For each labelled address, a hash of all that the sheets say of it, whatever the order of their rows."""
        sheet = self.sheet
        rows = len(sheet.address)
        chances = np.full(rows, np.nan) if sheet.chances is None else sheet.chances
        parts = [
            hash_values(sheet.addresses.ids)[sheet.addresses.id_numbers(sheet.address)],
            np.nan_to_num(sheet.labels, nan=np.inf).view(np.uint64),
            np.nan_to_num(chances, nan=np.inf).view(np.uint64),
            hash_values(pa.nulls(rows) if sheet.clusters is None else sheet.clusters),
        ]
        hashes = np.zeros(len(sheet.addresses), dtype=np.uint64)
        np.add.at(hashes, sheet.address, mixed(combined(parts, rows)))
        return np.asarray(hashes[sheet.labeled_addresses])
