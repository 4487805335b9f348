"""What the estimators know about m problems with k predictions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.comoments import CoMoments
from pas_spark.moments.layout import MomentLayout
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.moments.variables import FIRST_PREDICTION, LABEL
from pas_spark.stats.clusters import ClusterTotals


@dataclass(frozen=True)
class KnownPart:
    """The labelled rows as a part of the table, not as a sample of it."""

    share: Array
    label_mean: Array


@dataclass(frozen=True)
class Sample:
    """Moments as of rows drawn independently and at random. `survey.py` brings other designs to this form."""

    labeled: CoMoments  # of the label and the predictions
    unlabeled: CoMoments  # of the predictions
    label_min: Array  # +inf without labels
    label_max: Array  # -inf without labels

    # What a design adds:
    row_dispersion: float | None = None  # of single labels, where `labeled` is of clusters or weighted rows
    hidden_size: Array | None = None  # the independent rows that the unlabelled ones are worth in their own mean
    clusters: ClusterTotals | None = None  # if any spans several cells
    known_part: KnownPart | None = None  # with chances, under which the unlabelled rows are no random sample either
    size_if_all_scored: Array | None = None  # where `unlabeled` is of a sample of the unlabelled rows
    # The sizes above vary with the weights that were drawn, and so with the errors. These two do not.
    row_count: Array | None = None
    pick_count: Array | None = None  # of labelled rows or clusters
    label_change: Array | float = 0.0  # what was added to the mean labels, to take out a bias

    @classmethod
    def of(cls, moments: ProblemMoments) -> Sample:
        """Weighted moments keep their means, and count as their number of rows."""
        labeled = moments.comoments("labeled").as_rows(moments.n_labeled)
        unlabeled = moments.comoments("unlabeled").as_rows(moments.n_unlabeled)
        return cls(labeled, unlabeled, moments.columns["label_min"], moments.columns["label_max"])

    @classmethod
    def of_rows(cls, group: Array, label: Array, predictions: Sequence[Array], groups: int) -> Sample:
        """A NaN label marks an unlabelled row."""
        layout = MomentLayout(len(predictions))
        variables = {LABEL: label, **dict(zip(layout.predictions, predictions, strict=True))}
        return cls.of(ProblemMoments.of_rows(layout, group, groups, variables))

    def take(self, rows: Array) -> Sample:
        """For the moments of some problems. It forgets the clusters."""
        extremes = self.label_min[rows], self.label_max[rows]
        return Sample(self.labeled.take(rows), self.unlabeled.take(rows), *extremes, self.row_dispersion)

    def select(self, predictions: Sequence[str]) -> Sample:
        """For the moments of some predictions. It forgets the clusters."""
        labeled, unlabeled = self.labeled.select([LABEL, *predictions]), self.unlabeled.select(predictions)
        return replace(self, labeled=labeled, unlabeled=unlabeled, clusters=None)

    def combined(self, weights: Array) -> Sample:
        """With the one prediction weights·f. If there is no prediction, it is the labels' overall mean."""
        if weights.tolist() == [1]:
            return self
        both = np.zeros((2, 1 + len(weights)))
        both[0, 0], both[1, 1:] = 1, weights
        labeled = self.labeled.transform((LABEL, FIRST_PREDICTION), both)
        unlabeled = self.unlabeled.transform((FIRST_PREDICTION,), weights[None])
        clusters = self.clusters and self.clusters.transform(both)
        one = replace(self, labeled=labeled, unlabeled=unlabeled, clusters=clusters)
        return one if len(weights) else one.at_the_labels_level()

    def at_the_labels_level(self) -> Sample:
        """With a constant added to each prediction, so that over all the labelled rows it has the labels' mean."""
        apart = self.overall_label_mean - self.labeled_predictions.pooled().mean[0]
        labeled = replace(self.labeled, mean=self.labeled.mean + np.r_[0, apart])
        return replace(self, labeled=labeled, unlabeled=replace(self.unlabeled, mean=self.unlabeled.mean + apart))

    def with_labeled_means_moved(self, change: Array) -> Sample:
        """The predictions' means over all rows stay. A mean label may leave the range of its own problem's labels."""
        others = self.unlabeled.mean - ratio(self.labeled_size, self.unlabeled_size)[:, None] * change[:, 1:]
        labeled = replace(self.labeled, mean=self.labeled.mean + change)
        return replace(self, labeled=labeled, unlabeled=replace(self.unlabeled, mean=others), label_change=change[:, 0])

    @property
    def most_freedom(self) -> float:
        """Problems that share their clusters cannot add up their degrees of freedom."""
        return self.clusters.count - 1 if self.clusters else np.inf

    def __len__(self) -> int:
        return len(self.label_min)

    @property
    def prediction_names(self) -> tuple[str, ...]:
        return self.unlabeled.variables

    @property
    def labeled_size(self) -> Array:
        """n, the number of independent labels."""
        return self.labeled.weight

    @property
    def unlabeled_size(self) -> Array:
        """N, the number of independent unlabelled rows."""
        return self.unlabeled.weight

    @property
    def whole_size(self) -> Array:
        """What N would be if a model had scored every row."""
        return self.unlabeled_size if self.size_if_all_scored is None else self.size_if_all_scored

    @cached_property
    def label_mean(self) -> Array:
        # A sum divided by a count can round to just outside the labels' own range.
        low, high = self.label_min + self.label_change, self.label_max + self.label_change
        inside = np.minimum(np.maximum(self.labeled.mean_of(LABEL), low), high)
        return np.where(self.labeled_size > 0, inside, 0.0)

    @cached_property
    def overall_label_mean(self) -> Array:
        """Of all the labels, with no axis."""
        return ratio(self.labeled_size @ self.label_mean, self.labeled_size.sum())

    @cached_property
    def labeled_predictions(self) -> CoMoments:
        return self.labeled.select(self.prediction_names)

    @cached_property
    def gap(self) -> Array:
        """Z̃ − Z̄, as (m, k); 0 where either side has no rows."""
        n, N, labeled = self.labeled_size, self.unlabeled_size, self.labeled_predictions
        gap = np.where(((n > 0) & (N > 0))[:, None], self.unlabeled.mean - labeled.mean, 0.0)
        # Two averages of one constant can differ by rounding. That must not pass for variation.
        rounding = np.finfo(float).eps * (n + N)[:, None] * np.abs(self.unlabeled.mean)
        return np.where((labeled.variances + self.unlabeled.variances == 0) & (np.abs(gap) <= rounding), 0.0, gap)

    @cached_property
    def prediction_mean(self) -> Array:
        """Z̃, or Z̄ where a problem has no unlabelled rows."""
        return np.where((self.unlabeled_size > 0)[:, None], self.unlabeled.mean, self.labeled_predictions.mean)

    @cached_property
    def predictions(self) -> CoMoments:
        """The predictions over all of a problem's rows."""
        size = self.labeled_size + self.unlabeled_size
        share = ratio(self.labeled_size, size)
        between = (share * self.unlabeled_size)[:, None, None] * self.gap[:, :, None] * self.gap[:, None, :]
        scatter = self.labeled_predictions.scatter + self.unlabeled.scatter + between
        return CoMoments(self.prediction_names, size, self.prediction_mean - share[:, None] * self.gap, scatter)

    @cached_property
    def dispersion(self) -> float:
        """The labels' variance over the most that their range allows: Σ(y − Ȳ)² / Σ(Ȳ − low)(high − Ȳ)."""
        if self.row_dispersion is not None:
            return self.row_dispersion
        seen = self.labeled_size > 0
        mean, low, high = self.label_mean[seen], self.label_min.min(initial=np.inf), self.label_max.max(initial=-np.inf)
        most = self.labeled_size[seen] @ ((mean - low) * (high - mean))
        return float(np.minimum(ratio(self.labeled.scatter_of(LABEL, LABEL).sum(), most, 1.0), 1))

    @cached_property
    def two_valued(self) -> bool:
        """Whether every label is the lowest or the highest."""
        seen = self.labeled_size > 0
        ends = np.concatenate([self.label_min[seen], self.label_max[seen]])
        return bool(seen.any() and self.dispersion > 1 - 1e-9 and np.all((ends == ends.min()) | (ends == ends.max())))

    @property
    def binary(self) -> bool:
        """Whether every label is 0 or 1."""
        return self.two_valued and {self.label_min.min(), self.label_max.max()} <= {0, 1}
