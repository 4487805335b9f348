"""How the cells' means would vary if nothing changed.

A cell's own variance moves with its mean, and one fitted across all series may be far from that of this series. So each
cell takes its rows and those of the nearby periods, in its series and stratum, as one sample.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, group_means, ratio
from pas_spark.moments.variables import FIRST_PREDICTION, LABEL
from pas_spark.stats import constants
from pas_spark.stats.clusters import noise_sources
from pas_spark.stats.label_noise import label_skew, residual_scatter, typical_label_variance
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.sample import Sample
from pas_spark.stats.survey_fit import SurveyFit

_ROUNDING = 1e-12  # of a figure, relative to the labels


@dataclass(frozen=True)
class NoChange:
    """The arrays have an entry for each cell."""

    debiased: Posterior  # only its errors count. They are those from the process mean, whatever the estimand
    of_labels: Array  # the part of their variance that comes from the labels
    of_rows: Array  # the variance that an estimate has only because other rows came
    skew: Array  # of one label: its third cumulant over its variance
    step_of_a_label: Array  # how far a rare label moves the labels' mean
    squared_step_of_a_mistake: Array  # the same for a rare mistake of the model: the fourth cumulant over the variance
    least_variance: float

    def cumulants(self, on_labels: sparse.csr_matrix) -> tuple[Array, Array, Array]:
        """The second, third and fourth, of sums of the labels' errors."""
        return (
            on_labels.power(2) @ self.of_labels,
            on_labels.power(3) @ (self.of_labels * self.step_of_a_label),
            on_labels.power(4) @ (self.of_labels * self.squared_step_of_a_mistake),
        )


def noise_without_change(fit: SurveyFit, window: int) -> NoChange:
    assert fit.of_cells.debiasing
    sample = fit.of_cells.debiasing.sample
    slope = fit.of_cells.debiasing.slope
    nearby = _Nearby(fit, window)
    size = sample.labeled_size
    bounds = fit.question.bounds
    scored = sample.predictions
    prediction_mean = scored.mean_of(FIRST_PREDICTION)
    # No residual among all the labels shows only that errors are rarer than one in that many.
    least = typical_label_variance(sample, bounds) / (1 + sample.labeled.freedom.sum())

    residual_mean = sample.label_mean - slope * sample.labeled.mean_of(FIRST_PREDICTION)
    residual = nearby.variance(size, residual_mean, residual_scatter(sample, slope[:, None]), least)
    of_a_label = nearby.variance(size, sample.label_mean, sample.labeled.scatter_of(LABEL, LABEL), least)
    of_a_prediction = nearby.variance(scored.weight, prediction_mean, scored.scatter[:, 0, 0], least=0.0)
    # A method's slope can be 0 in a cell with no labels, whose estimate still follows its predictions.
    of_predictions = ratio(
        np.where(sample.has_labels, slope, np.abs(slope).max()) ** 2 * of_a_prediction, scored.weight
    )
    of_labels = ratio(residual, size)
    rows = {"table": size + fit.survey.whole_size, "unlabeled": fit.survey.hidden_size}

    low, high = sample.label_range
    nearby_mean = ratio(nearby.total(size * sample.label_mean), nearby.total(size), float(sample.overall_label_mean))
    skew = label_skew(sample, bounds, nearby_mean)
    if not sample.two_valued:
        of_extremes = _skew_of_extremes(sample, nearby, nearby_mean, of_a_label) * np.sqrt(residual / of_a_label)
        skew = np.where(np.abs(of_extremes) > np.abs(skew), of_extremes, skew)
    # For two-valued labels a residual's fourth cumulant is at most s²·(span² − 6s²).
    squared_mistake = np.maximum((sample.dispersion * (high - low)) ** 2 - 6 * residual, 0)
    explained = np.maximum(1 - residual / of_a_label, 0)
    errors = (
        *noise_sources(of_labels, sample.clusters, label=1, slope=-slope),
        *noise_sources(of_predictions, sample.clusters, label=0, slope=np.ones(len(sample))),
    )
    return NoChange(
        debiased=Posterior(np.zeros(len(sample)), errors, freedom=np.inf, most_freedom=sample.most_freedom),
        of_labels=of_labels,
        of_rows=of_predictions + ratio(residual, rows.get(fit.question.estimand, np.inf)),
        skew=skew,
        step_of_a_label=ratio(skew, size),
        squared_step_of_a_mistake=ratio(explained * squared_mistake, size**2),
        least_variance=max((_ROUNDING * max(abs(low), abs(high))) ** 2, np.finfo(float).tiny),
    )


def _skew_of_extremes(sample: Sample, nearby: _Nearby, mean: Array, variance: Array) -> Array:
    """A summary keeps no third moment. With a long tail, most of it comes of each cell's highest or lowest label."""
    highest = np.where(sample.has_labels, sample.label_max - mean, 0.0)
    lowest = np.where(sample.labeled_size > 1, sample.label_min - mean, 0.0)
    return ratio(nearby.total(highest**3 + lowest**3), nearby.total(sample.labeled_size) * variance)


class _Nearby:
    """For each cell, the cells of its series and stratum that are up to `window` places before or after it.

    They may be of other model versions, since a new one has too few labels yet to show its variance in each series.
    """

    def __init__(self, fit: SurveyFit, window: int) -> None:
        timeline = fit.timeline_of_cells
        self._stratum = fit.survey.cells.stratum
        versions = fit.question.versions
        kind = self._stratum if versions is None else versions.other_strata[fit.survey.stratum]
        _, self._chain = np.unique(timeline.series * (kind.max() + 1) + kind, return_inverse=True)
        self._kind = kind
        self._order = np.lexsort([timeline.period, self._chain])
        place = np.argsort(self._order)
        ends = np.cumsum(np.bincount(self._chain))
        self._start = np.maximum(place - window, np.r_[0, ends][self._chain])
        self._end = np.minimum(place + window + 1, ends[self._chain])

    def total(self, values: Array) -> Array:
        # Extended precision, or one series with vast labels would drown the sums of all the later ones.
        running = np.r_[0, np.cumsum(values[self._order], dtype=np.longdouble)]
        return np.asarray(running[self._end] - running[self._start], dtype=float)

    def variance(self, size: Array, mean: Array, scatter: Array, least: float) -> Array:
        """Of one row, from each cell's number of rows, their mean and their scatter."""
        mean = mean - group_means(mean, self._chain, size)
        rows = self.total(size)
        pooled = np.maximum(self.total(scatter + size * mean**2) - ratio(self.total(size * mean) ** 2, rows), 0)
        freedom = np.maximum(rows - 1, 0)
        usual = np.maximum(group_means(ratio(pooled, freedom), self._stratum, freedom), least)
        variance = (pooled + constants.BORROWED_LABELS * usual) / (freedom + constants.BORROWED_LABELS)
        return np.asarray(variance * self._factor_of_version(size, scatter, variance))

    def _factor_of_version(self, size: Array, scatter: Array, variance: Array) -> Array | float:
        """A worse model than its neighbours in time leaves more noise, which all its cells together show."""
        if self._kind is self._stratum:
            return 1.0
        own = np.bincount(self._stratum, ratio(scatter, variance)) + constants.OWN_LABELS
        expected = np.bincount(self._stratum, np.maximum(size - 1, 0)) + constants.OWN_LABELS
        return np.asarray((own / expected)[self._stratum])
