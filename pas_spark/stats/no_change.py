"""How the debiased means would vary if nothing changed.

A cell's own variance moves with its mean, and one fitted across all series may be far from that of this series. So each
cell takes its labels and those of the nearby periods, in its series and stratum, as one sample.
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
from pas_spark.stats.survey_fit import SurveyFit

_ROUNDING = 1e-12  # of a figure, relative to the labels


@dataclass(frozen=True)
class NoChange:
    debiased: Posterior  # only its errors count. They are those from the process mean, whatever the estimand
    of_rows: Array  # the variance of each cell's estimand around its process mean
    third_cumulant: Array  # of each debiased mean
    fourth_cumulant: Array
    explained: Array  # the share of a label's variance that the prediction explains
    least_variance: float

    def jump(self, weights: sparse.csr_matrix, variance: Array, direction: Array) -> Array:
        """How far one rare event moves each sum, in this direction.

        Rare labels lie on one side. The rare mistakes of a good model lie on both, and only the kurtosis shows them.
        """
        of_labels = direction * (weights.power(3) @ self.third_cumulant) / variance
        of_mistakes = np.sqrt(weights.power(4) @ (self.explained * self.fourth_cumulant) / variance)
        return np.asarray(np.maximum(of_labels, of_mistakes))


def noise_without_change(fit: SurveyFit, window: int) -> NoChange:
    assert fit.of_cells.debiasing
    sample = fit.of_cells.debiasing.sample
    slope = fit.of_cells.debiasing.slope
    nearby = _Nearby(fit, window)
    size = sample.labeled_size
    bounds = fit.question.bounds
    label_variance = typical_label_variance(sample, bounds)

    def pooled_variance(mean: Array, scatter: Array) -> Array:
        mean = mean - group_means(mean, nearby.chain, size)
        labels = nearby.total(size)
        pooled = nearby.total(scatter + size * mean**2) - ratio(nearby.total(size * mean) ** 2, labels)
        pooled = np.maximum(pooled, 0)
        freedom = np.maximum(labels - 1, 0)
        usual = group_means(ratio(pooled, freedom), sample.stratum, freedom, label_variance)
        # No residual among all the labels shows only that errors are rarer than one in that many.
        usual = np.maximum(usual, label_variance / (1 + size.sum()))
        return np.asarray((pooled + constants.BORROWED_LABELS * usual) / (freedom + constants.BORROWED_LABELS))

    residual_mean = sample.label_mean - slope * sample.labeled.mean_of(FIRST_PREDICTION)
    residual = pooled_variance(residual_mean, residual_scatter(sample, slope[:, None]))
    of_a_label = np.maximum(pooled_variance(sample.label_mean, sample.labeled.scatter_of(LABEL, LABEL)), residual)
    of_labels = ratio(residual, size)
    scored = sample.predictions
    of_predictions = ratio(np.maximum(of_a_label - residual, slope**2 * scored.variances[:, 0]), scored.weight)

    low, high = sample.label_range
    nearby_mean = ratio(nearby.total(size * sample.label_mean), nearby.total(size))
    one_label = ratio(sample.dispersion * (high - low), size)
    rows = {"table": size + fit.survey.whole_size, "unlabeled": fit.survey.hidden_size}
    return NoChange(
        debiased=Posterior(
            mean=np.zeros(len(sample)),
            sources=(
                *noise_sources(of_labels, sample.clusters, label=1, slope=-slope),
                *noise_sources(of_predictions, sample.clusters, label=0, slope=np.ones(len(sample))),
            ),
            freedom=np.inf,
            most_freedom=sample.most_freedom,
        ),
        of_rows=ratio(of_a_label, rows.get(fit.question.estimand, np.inf)),
        third_cumulant=of_labels * ratio(label_skew(sample, bounds, nearby_mean), size),
        fourth_cumulant=of_labels * np.maximum(one_label**2 - 6 * ratio(of_labels, size), 0),
        explained=1 - ratio(residual, of_a_label, 1.0),
        least_variance=max((_ROUNDING * max(abs(low), abs(high))) ** 2, np.finfo(float).tiny),
    )


class _Nearby:
    """For each cell, the cells of its series and stratum that are up to `window` places before or after it."""

    def __init__(self, fit: SurveyFit, window: int) -> None:
        timeline = fit.timeline_of_cells
        stratum = fit.survey.cells.stratum
        _, self.chain = np.unique(timeline.series * (stratum.max() + 1) + stratum, return_inverse=True)
        self._order = np.lexsort([timeline.period, self.chain])
        place = np.argsort(self._order)
        ends = np.cumsum(np.bincount(self.chain))
        self._start = np.maximum(place - window, np.r_[0, ends][self.chain])
        self._end = np.minimum(place + window + 1, ends[self.chain])

    def total(self, values: Array) -> Array:
        # Extended precision, or one series with vast labels would drown the sums of all the later ones.
        running = np.r_[0, np.cumsum(values[self._order], dtype=np.longdouble)]
        return np.asarray(running[self._end] - running[self._start], dtype=float)
