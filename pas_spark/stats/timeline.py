"""Where each problem, or each cell, stands in time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pas_spark.base.arrays import Array


@dataclass(frozen=True)
class Timeline:
    """A series is the problems that share every key but the time."""

    series: Array  # each entry's, from 0
    period: Array  # each entry's, from 0 in the order of time
    position: Array  # each period's time. One step is 1, so a gap counts by its length

    @classmethod
    def of(cls, series: Array, time: Array) -> Timeline:
        position, period = np.unique(time, return_inverse=True)
        return cls(series, period, position.astype(float))

    def take(self, entries: Array) -> Timeline:
        return replace(self, series=self.series[entries], period=self.period[entries])

    @property
    def periods(self) -> int:
        return len(self.position)

    @property
    def has_one_series(self) -> bool:
        return not self.series.any()
