"""The statistics that a run keeps. Both engines, merges and the saved format follow this one declaration."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from pas_spark.moments.statistics import Extreme, MeansAndScatter, Statistic, Total
from pas_spark.moments.variables import LABEL, LABEL_WEIGHT, ROW_WEIGHT, RowKind, prediction_names

UNSCORED = "n_unscored"


def sampling_variance(prediction: str) -> str:
    return f"sampling_variance_{prediction}"


@dataclass(frozen=True)
class MomentLayout:
    prediction_count: int
    weighted: bool = False
    sampled: bool = False  # only some unlabelled rows were scored. See sampling.py

    @property
    def predictions(self) -> tuple[str, ...]:
        return prediction_names(self.prediction_count)

    @property
    def variables(self) -> tuple[str, ...]:
        """What each row brings."""
        return (LABEL, *self.predictions, *((ROW_WEIGHT, LABEL_WEIGHT) if self.weighted else ()))

    @cached_property
    def statistics(self) -> tuple[Statistic, ...]:
        labeled, unlabeled = Total("n_labeled", RowKind.LABELED), Total("n_unlabeled", RowKind.UNLABELED)
        always: tuple[Statistic, ...] = (
            labeled,
            unlabeled,
            Total("n_dropped", RowKind.DROPPED),
            Extreme("label_min", RowKind.LABELED, LABEL, "min"),
            Extreme("label_max", RowKind.LABELED, LABEL, "max"),
        )
        # No row brings these. They are set once a sample is complete, and add up from then on.
        of_sample = (UNSCORED, *map(sampling_variance, self.predictions)) if self.sampled else ()
        always += tuple(Total(name, RowKind.UNLABELED, (name,)) for name in of_sample)
        both = (LABEL, *self.predictions)
        if not self.weighted:
            sides = MeansAndScatter("labeled", labeled, both), MeansAndScatter("unlabeled", unlabeled, self.predictions)
            return (*always, *sides)
        r, w = ROW_WEIGHT, LABEL_WEIGHT
        return (
            *always,
            *_weighted("labeled", RowKind.LABELED, (w,), both),
            *_weighted("unlabeled", RowKind.UNLABELED, (r,), self.predictions),
            # A weighted mean's variance is Σw²(x − mean)² / (Σw)², so it needs moments under the squared weights.
            *_weighted("labeled_squared", RowKind.LABELED, (w, w), both),
            *_weighted("unlabeled_squared", RowKind.UNLABELED, (r, r), self.predictions),
            *_weighted("labeled_rows", RowKind.LABELED, (r,), both),  # as part of the table, not as a sample of it
            Total("labeled_cubed_weight", RowKind.LABELED, (w, w, w)),  # for the small-sample correction
            Total("labeled_mixed_weight", RowKind.LABELED, (w, r)),  # for the share of the table that is known
        )

    @property
    def scatters(self) -> list[MeansAndScatter]:
        return [statistic for statistic in self.statistics if isinstance(statistic, MeansAndScatter)]

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema([field for statistic in self.statistics for field in statistic.fields()])


def _weighted(name: str, rows: RowKind, weight: tuple[str, ...], variables: tuple[str, ...]) -> tuple[Statistic, ...]:
    total = Total(f"{name}_weight", rows, weight)
    return total, MeansAndScatter(name, total, variables)
