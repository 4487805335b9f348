"""The statistics that a run keeps. Both engines, merges and the saved format follow this one declaration."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from pas_spark.moments.statistics import Extreme, MeansAndScatter, Statistic, Total
from pas_spark.moments.variables import LABEL, RowKind, prediction_names


@dataclass(frozen=True)
class MomentLayout:
    prediction_count: int

    @property
    def predictions(self) -> tuple[str, ...]:
        return prediction_names(self.prediction_count)

    @cached_property
    def statistics(self) -> tuple[Statistic, ...]:
        labeled, unlabeled = Total("n_labeled", RowKind.LABELED), Total("n_unlabeled", RowKind.UNLABELED)
        return (
            labeled,
            unlabeled,
            Total("n_dropped", RowKind.DROPPED),
            Extreme("label_min", RowKind.LABELED, LABEL, "min"),
            Extreme("label_max", RowKind.LABELED, LABEL, "max"),
            MeansAndScatter("labeled", labeled, (LABEL, *self.predictions)),
            MeansAndScatter("unlabeled", unlabeled, self.predictions),
        )

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema([field for statistic in self.statistics for field in statistic.fields()])
