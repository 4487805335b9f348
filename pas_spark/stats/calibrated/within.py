"""What the rows inside each problem show: the slope, and the variance of the residuals and of the prediction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pas_spark.base.arrays import Array, group_means, ratio
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.noise import RowVariance, fit_row_variance
from pas_spark.stats.calibrated.slope import (
    PooledScatter,
    SharedSlope,
    calibrated_odds,
    own_slopes,
    pool_scatter,
    refined_across_problems,
    shared_slope,
)
from pas_spark.stats.calibrated.terms import fenced, standardised
from pas_spark.stats.calibrated.wild import Wildness, measure_wildness
from pas_spark.stats.fit import Question
from pas_spark.stats.interval_ends import Bounds
from pas_spark.stats.label_noise import label_skew, residual_scatter, typical_label_variance
from pas_spark.stats.sample import Sample


@dataclass(frozen=True)
class Within:
    shared: SharedSlope
    slope: Array  # β_j
    residual: RowVariance  # of y − β_j·f, with the cost of fitting β_j
    prediction: RowVariance  # τ²
    wildness: Wildness
    tame: Sample  # the problems with no wild label, which show the labels' range and skew
    skew: Array  # κ at the typical label


def fit_within(sample: Sample, question: Question, spent: float) -> Within:
    """`sample` has one prediction, and `spent` degrees of freedom went into making it."""
    wildness, rows, everywhere = measure_wildness(sample), sample.predictions, np.ones(len(sample), dtype=bool)
    strata = question.strata(len(sample))
    scatter = rows.scatter_of(FIRST_PREDICTION, FIRST_PREDICTION)
    prediction = fit_row_variance(scatter, rows.freedom, wildness.prediction, wildness.prediction_span, strata, [], 0.0)
    spread = np.minimum(rows.variance_of(FIRST_PREDICTION), wildness.prediction_span**2 / 4)
    level = fenced(rows.mean_of(FIRST_PREDICTION), everywhere, wildness.prediction_span)
    features = [standardised(spread, everywhere), standardised(level, everywhere)]

    pooled = pool_scatter(sample, wildness)
    shared = shared_slope(pooled, float(ratio(spread @ rows.freedom, rows.freedom.sum())), calibrated_odds(sample))
    shared = refined_across_problems(shared, sample, wildness)
    left = max(pooled.freedom - shared.parameters - spent, 1.0)
    tame = sample.take(wildness.label <= max(wildness.label[sample.labeled_size > 0].min(), 1))
    typical_label = group_means(
        sample.label_mean, strata, sample.labeled_size * wildness.label_trust, float(tame.overall_label_mean)
    )
    skew = label_skew(tame, question.bounds, typical_label)
    # As if one more of a stratum's labels had been a rare event that the model missed.
    missed_event = (skew * tame.dispersion) ** 2 / (1 + np.bincount(strata, sample.labeled_size)[strata])
    floor = np.maximum(_least_variance(tame, question.bounds, pooled, shared.value), missed_event)

    expected = _variance_by_mean(tame, typical_label, shared.value * (level - group_means(level, strata, rows.weight)))

    def residual_variance(slope: Array, used: Array) -> RowVariance:
        freedom = (sample.labeled.freedom - used * (2 - used)) * left / max(pooled.freedom, 1.0)
        scatter = residual_scatter(sample, slope[:, None])
        fit = fit_row_variance(
            scatter, freedom, wildness.label, wildness.label_span, strata, features, floor, expected, skew
        )
        # Errors in a fitted slope, and in the weights of many predictions, add to each residual.
        cost = (1 + ratio(used, sample.labeled_size)) * (1 + spent / left)
        return RowVariance(fit.working * cost, fit.blended * cost, max(fit.freedom, 1.0), fit.expected * cost)

    residual = residual_variance(shared.value * wildness.prediction_trust, np.zeros(len(sample)))
    slope, used = own_slopes(sample, shared, residual.working, wildness)
    if used.any():
        residual = residual_variance(slope, used)
    residual = replace(residual, working=residual.working * _toward_total_variance(sample, shared.value, residual))
    return Within(shared, slope, residual, prediction, wildness, tame, skew)


def _variance_by_mean(sample: Sample, typical: Array, predicted_offset: Array) -> Array:
    """Labels near the ends of their range vary as (mean − low)(high − mean), the more so the nearer to two-valued."""
    low, high = sample.label_min.min(), sample.label_max.max()
    usual, own = ((mean - low) * (high - mean) for mean in (typical, typical + predicted_offset))
    return np.maximum(1 + sample.dispersion * (ratio(own, usual, 1.0) - 1), constants.LEAST_EXPECTED_SHARE)


def _least_variance(sample: Sample, bounds: Bounds | None, pooled: PooledScatter, slope: float) -> float:
    """No residual among all the labels shows only that errors are rarer than one in that many."""
    if pooled.matrix[0, 0] <= 0:
        return typical_label_variance(sample, bounds)
    least = pooled.matrix[0, 0] / pooled.freedom / (1 + pooled.freedom)
    # With one label each, the labels taken as one sample are all that there is.
    return float(least if sample.labeled.freedom.any() else max(_total_variance(sample, slope), least))


def _total_variance(sample: Sample, slope: float) -> float:
    """Of the residuals taken as one sample, which holds the differences between problems too."""
    one, contrast = sample.labeled.pooled(), np.array([1.0, -slope])
    return float(ratio(contrast @ one.scatter[0] @ contrast, one.freedom[0]))


def _toward_total_variance(sample: Sample, slope: float, residual: RowVariance) -> float:
    """A variance that is too low by chance would pass for real differences between all the problems.

    So it is multiplied by r^−p, where r is its share of the total variance, and p the chance that it is all of it.
    """
    labeled = sample.labeled_size > 0
    share = min(float(ratio(float(np.mean(residual.working[labeled])), _total_variance(sample, slope), 1.0)), 1.0)
    likelihood = np.exp(-residual.freedom / 2 * (share - 1 - np.log(share)))
    odds = constants.ALIKE_ODDS * labeled.sum() / residual.freedom * likelihood
    return float(share ** -(odds / (1 + odds)))
