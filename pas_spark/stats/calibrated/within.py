"""What the rows inside each cell show: the slope, and the variance of the residuals and of the prediction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pas_spark.base.arrays import Array, group_means, ratio
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats import constants
from pas_spark.stats.calibrated.slope import (
    PooledScatter,
    SharedSlope,
    calibrated_odds,
    own_slopes,
    pool_scatter,
    shared_slope,
    with_sandwich,
)
from pas_spark.stats.calibrated.terms import FEWEST_PROBLEMS, fenced, held_inside
from pas_spark.stats.calibrated.wild import Wildness, measure_wildness, trust
from pas_spark.stats.interval_ends import Bounds
from pas_spark.stats.label_noise import collapsed_strata, label_skew, residual_scatter, typical_label_variance
from pas_spark.stats.sample import Sample

_JITTER = 1e-3  # half precision rounds by about this share
_CLEAR_SLOPE = 4.0  # standard errors


@dataclass(frozen=True)
class RowVariance:
    """The variance of a variable inside each cell. Most cells have too few rows to show their own."""

    fitted: Array  # across cells. It sets the weights, since a cell's own variance is correlated with its mean
    blended: Array  # with the cell's own, for the intervals
    cautious: Array  # with as much of the cell's own as heavy tails allow, for judging whether its mean is far
    freedom: float
    kurtosis: float  # beyond a normal's, as far as the cells' own variances show it


@dataclass(frozen=True)
class Within:
    shared: SharedSlope
    slope: Array  # β_j
    residual: RowVariance  # s², of y − β_j·f
    prediction: RowVariance  # τ²
    wildness: Wildness
    tame: Sample  # the cells with no wild label, which show the labels' range and skew


def fit_within(sample: Sample, bounds: Bounds | None, spent: float) -> Within:
    """`sample` has one prediction, and `spent` degrees of freedom went into making it."""
    wildness = measure_wildness(sample)
    tame = _tame_cells(sample, wildness)
    predictions = sample.predictions
    prediction_variance = _row_variance(
        scatter=predictions.scatter_of(FIRST_PREDICTION, FIRST_PREDICTION),
        freedom=predictions.freedom,
        wildness=wildness.prediction,
        stratum=sample.stratum,
    )
    pooled = pool_scatter(sample, wildness)
    tame_variance = np.minimum(predictions.variance_of(FIRST_PREDICTION), wildness.prediction_span**2 / 4)
    usual_variance = float(ratio(tame_variance @ predictions.freedom, predictions.freedom.sum()))
    mean_prediction = fenced(predictions.mean_of(FIRST_PREDICTION), sample.rows > 0, wildness.prediction_span)
    shared = shared_slope(with_sandwich(pooled, sample), usual_variance, calibrated_odds(sample))
    if is_jitter := _is_jitter(usual_variance, mean_prediction, shared):
        shared = SharedSlope(value=0.0, variance=0.0, parameters=0.0)

    typical_label = group_means(
        sample.label_mean, sample.stratum, sample.labeled_size * wildness.label_trust, float(tame.overall_label_mean)
    )
    missed_event = _variance_of_a_missed_event(sample, tame, bounds, typical_label)
    floor = np.maximum(_least_variance(tame, bounds, pooled, shared.value), missed_event)
    predicted_offset = shared.value * (
        mean_prediction - group_means(mean_prediction, sample.stratum, predictions.weight)
    )
    shape = _variance_by_mean(tame, typical_label, typical_label + predicted_offset)
    freedom_left = max(pooled.freedom - shared.parameters - spent, 1.0) / max(pooled.freedom, 1.0)

    def residual_variance(slope: Array, parameters: Array | float) -> RowVariance:
        scatter = residual_scatter(sample, slope[:, None])
        freedom = sample.labeled.freedom - parameters * (2 - parameters)
        if sample.is_stratified:
            between_strata, their_freedom = collapsed_strata(sample, slope)
            scatter = scatter + between_strata
            freedom = freedom + their_freedom
        return _row_variance(
            scatter=scatter,
            freedom=freedom * freedom_left,
            wildness=wildness.label,
            stratum=sample.stratum,
            floor=floor,
            shape=shape,
            feature=tame_variance,
            unexplained=(shared.value * (1 - wildness.prediction_trust)) ** 2 * usual_variance,
        )

    residual = residual_variance(shared.value * wildness.prediction_trust, 0.0)
    slope, parameters = own_slopes(sample, shared, residual.fitted, wildness)
    if is_jitter:
        slope = np.zeros(len(sample))
    elif parameters.any():
        residual = residual_variance(slope, parameters)
    return Within(shared, slope, residual=residual, prediction=prediction_variance, wildness=wildness, tame=tame)


def with_each_periods_scatter(within: Within, sample: Sample, period: Array) -> Within:
    """When the rate jumps, the labels' variance does too. Each cell may have too few to show it, but a period's do.

    It changes only the variance for the intervals. As a weight it would be correlated with the period's mean.
    """
    residual = within.residual
    size = sample.labeled_size
    weight = within.wildness.label_trust / residual.fitted
    means = sample.label_mean - within.slope * sample.labeled.mean_of(FIRST_PREDICTION)
    means = means - group_means(means, sample.stratum, size)
    apart = means - group_means(means, period, size * weight)
    squares = np.bincount(period, weight * (residual_scatter(sample, within.slope[:, None]) + size * apart**2))
    freedom = np.maximum(np.bincount(period, size * within.wildness.label_trust) - 1, 0)
    squares = ratio(squares * freedom.sum(), squares.sum(), freedom)
    factor = (squares + constants.OWN_LABELS) / (freedom + constants.OWN_LABELS)
    borrowed = residual.fitted * constants.OWN_LABELS / (sample.labeled.freedom + constants.OWN_LABELS)
    blended = residual.blended + (factor[period] - 1) * np.minimum(borrowed, residual.blended)
    return replace(within, residual=replace(residual, blended=blended))


def _is_jitter(variance_inside: float, mean_prediction: Array, shared: SharedSlope) -> bool:
    """Whether the prediction is constant inside the cells but for rounding. A slope on that would be vast noise."""
    is_tiny = variance_inside <= (_JITTER * np.ptp(mean_prediction)) ** 2
    return bool(is_tiny and shared.value**2 <= _CLEAR_SLOPE**2 * shared.variance)


def _variance_of_a_missed_event(sample: Sample, tame: Sample, bounds: Bounds | None, typical_label: Array) -> Array:
    """As if one more of a stratum's labels had been a rare event that the model missed."""
    labels_in_stratum = np.bincount(sample.stratum, sample.labeled_size)[sample.stratum]
    return np.asarray((label_skew(tame, bounds, typical_label) * tame.dispersion) ** 2 / (1 + labels_in_stratum))


def _tame_cells(sample: Sample, wildness: Wildness) -> Sample:
    is_tame = wildness.label <= max(wildness.label[sample.has_labels].min(), 1)
    return sample if is_tame.all() else sample.take(is_tame)


def _row_variance(
    scatter: Array,
    freedom: Array,
    wildness: Array,
    stratum: Array,
    floor: Array | float = 0.0,
    shape: Array | float = 1.0,
    feature: Array | None = None,
    unexplained: Array | float = 0.0,
) -> RowVariance:
    """Each stratum has one level, at least `floor`, and its cells' variances are in proportion to `shape`.

    No cell counts in the level for more than OWN_LABELS labels, and a wild one counts for nothing.
    They also follow the `feature`, if it is seen to matter. `unexplained` is what a cell has beyond all that,
    because its predictions were set aside.
    """
    weight = freedom / (1 + freedom / constants.OWN_LABELS) * trust(wildness)
    own = ratio(scatter, freedom)
    pooled = float(ratio(weight @ own, weight.sum()))
    # A stratum's level is steadied by one label's worth of the others'.
    level = ((np.bincount(stratum, weight * own) + pooled) / (np.bincount(stratum, weight) + 1))[stratum]
    mean_shape = group_means(np.broadcast_to(shape, len(weight)), stratum, weight + 1e-12)
    fitted = np.maximum(level, floor) * shape / mean_shape
    if feature is not None:
        fitted *= _trend(ratio(own, fitted), feature, weight, stratum)
    fitted += unexplained
    # What a wild row adds is its cell's alone, and is not averaged away.
    ordinary_scatter = scatter / np.maximum(wildness, 1)
    wild_part = ratio(scatter - ordinary_scatter, freedom)
    blended = (ordinary_scatter + constants.OWN_LABELS * fitted) / (freedom + constants.OWN_LABELS)
    # A variance from ν degrees of freedom and n rows has the relative variance 2/ν + kurtosis/n.
    beyond_normal = (ratio(own, fitted + wild_part, 1.0) - 1) ** 2 - ratio(2.0, freedom)
    kurtosis = float(ratio(weight**2 @ beyond_normal, weight**2 @ (1 / (freedom + 1))))
    kurtosis = max(kurtosis, 0)
    # Student's t with ν degrees of freedom has the excess kurtosis 6/(ν − 4). The fitted variance counts as ν rows.
    t_freedom = min(4 + float(ratio(6.0, kurtosis, np.inf)), constants.OWN_LABELS)
    cautious = (ordinary_scatter + t_freedom * fitted) / (freedom + t_freedom)
    return RowVariance(
        fitted=fitted + wild_part,
        blended=blended + wild_part,
        cautious=cautious + wild_part,
        freedom=max(float(freedom @ trust(wildness)), 1.0),
        kurtosis=kurtosis,
    )


def _trend(relative: Array, feature: Array, weight: Array, stratum: Array) -> Array:
    """The line of the cells' relative variances on a feature, with as much of its slope as stands out from noise."""
    if np.count_nonzero(weight) <= FEWEST_PROBLEMS:
        return np.ones(len(weight))
    apart = held_inside(ratio(feature, group_means(feature, stratum, weight + 1e-12), 1.0) - 1, weight > 0)
    excess = relative - np.average(relative, weights=weight)
    score = weight @ (apart * excess)
    slope = ratio(score, weight @ apart**2)
    variance_of_score = np.sum((weight * apart * (excess - slope * apart)) ** 2)
    kept = max(1 - float(ratio(2 * variance_of_score, score**2, 1.0)), 0)
    return np.maximum(1 + kept * slope * apart, constants.LEAST_VARIANCE_SHARE)


def _variance_by_mean(sample: Sample, typical: Array, predicted: Array) -> Array:
    """A cell's variance over a typical one's. Two-valued labels vary as (mean − low)(high − mean), others partly."""
    low, high = sample.label_range
    if_two_valued = ratio((predicted - low) * (high - predicted), (typical - low) * (high - typical), 1.0)
    return np.maximum(1 + sample.dispersion * (if_two_valued - 1), constants.LEAST_VARIANCE_SHARE)


def _least_variance(sample: Sample, bounds: Bounds | None, pooled: PooledScatter, slope: float) -> float:
    """No residual among all the labels shows only that errors are rarer than one in that many."""
    label_scatter = pooled.matrix[0, 0]
    if label_scatter <= 0:
        return typical_label_variance(sample, bounds)
    least = float(label_scatter / pooled.freedom / (1 + pooled.freedom))
    if sample.labeled.freedom.any():
        return least
    # With one label each, the residuals taken as one sample are all that there is.
    as_one = sample.labeled.pooled()
    contrast = np.array([1.0, -slope])
    return max(float(ratio(contrast @ as_one.scatter[0] @ contrast, as_one.freedom[0])), least)
