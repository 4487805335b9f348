"""The statistics that a run keeps. Both engines, merges and the saved format follow this one declaration."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa

from pas_spark.moments.statistics import Extreme, MeansAndScatter, Statistic, Total
from pas_spark.moments.variables import LABEL, LABEL_WEIGHT, ROW_WEIGHT, RowKind, prediction_names

UNSCORED = "n_unscored"


def sampling_variance(prediction: str) -> str:
    """The name of the column that holds the sampling variance of a prediction's total."""
    return f"sampling_variance_{prediction}"


@dataclass(frozen=True)
class MomentLayout:
    prediction_count: int
    weighted: bool = False
    sampled: bool = False  # only some unlabelled rows were scored. See sampling.py
    label_count: int = 0  # the last of the predictions are several labels. See outcomes.py

    @property
    def predictions(self) -> tuple[str, ...]:
        return prediction_names(self.prediction_count)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the numbers that each row has."""
        weights = (ROW_WEIGHT, LABEL_WEIGHT) if self.weighted else ()
        return (LABEL, *self.predictions, *weights)

    @cached_property
    def statistics(self) -> tuple[Statistic, ...]:
        """Every statistic, in the order of the saved columns."""
        labeled = Total("n_labeled", RowKind.LABELED)
        unlabeled = Total("n_unlabeled", RowKind.UNLABELED)
        statistics: list[Statistic] = [
            labeled,
            unlabeled,
            Total("n_dropped", RowKind.DROPPED),
            Extreme("label_min", RowKind.LABELED, LABEL, "min"),
            Extreme("label_max", RowKind.LABELED, LABEL, "max"),
        ]
        for name in self.predictions[self.prediction_count - self.label_count :]:
            statistics.append(Extreme(f"{name}_min", RowKind.LABELED, name, "min"))
            statistics.append(Extreme(f"{name}_max", RowKind.LABELED, name, "max"))
        if self.sampled:
            # No row has these variables. `scaled_up` sets their totals, which then add up in every merge.
            for name in (UNSCORED, *map(sampling_variance, self.predictions)):
                statistics.append(Total(name, RowKind.UNLABELED, (name,)))
        if self.weighted:
            statistics += self._weighted_statistics()
        else:
            statistics.append(MeansAndScatter("labeled", labeled, (LABEL, *self.predictions)))
            statistics.append(MeansAndScatter("unlabeled", unlabeled, self.predictions))
        return tuple(statistics)

    def _weighted_statistics(self) -> tuple[Statistic, ...]:
        r = ROW_WEIGHT
        w = LABEL_WEIGHT
        label_and_predictions = (LABEL, *self.predictions)
        return (
            *_weighted("labeled", RowKind.LABELED, (w,), label_and_predictions),
            *_weighted("unlabeled", RowKind.UNLABELED, (r,), self.predictions),
            # A weighted mean's variance is Σw²(x − mean)² / (Σw)², so it needs moments under the squared weights.
            *_weighted("labeled_squared", RowKind.LABELED, (w, w), label_and_predictions),
            *_weighted("unlabeled_squared", RowKind.UNLABELED, (r, r), self.predictions),
            # The labelled rows as a part of the table, not as a sample of it.
            *_weighted("labeled_rows", RowKind.LABELED, (r,), label_and_predictions),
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
    """The total of a weight, and the moments under it. The weight is the product of the variables in `weight`."""
    total = Total(f"{name}_weight", rows, weight)
    return total, MeansAndScatter(name, total, variables)
