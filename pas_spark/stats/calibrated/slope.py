"""How much a label moves with the prediction inside a problem."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.variables import FIRST_PREDICTION, LABEL
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.terms import fenced, orthonormal, standardised
from pas_spark.stats.calibrated.wild import Wildness
from pas_spark.stats.sample import Sample

# Ratios of explained to residual variance, with a half-Cauchy prior on their square root.
SIGNAL = np.exp(np.arange(-8.0, 30.0))
SIGNAL_PRIOR = softmax(0.5 * np.log(SIGNAL) - np.log1p(SIGNAL))


@dataclass(frozen=True)
class SharedSlope:
    value: float
    variance: float
    parameters: float  # the degrees of freedom that it used


@dataclass(frozen=True)
class PooledScatter:
    """The scatter of the label and the predictions inside problems, added up so that no problem dominates."""

    matrix: Array
    freedom: float
    evidence: float  # how many labels it is worth in choosing a slope


def pool_scatter(sample: Sample, wildness: Wildness) -> PooledScatter:
    freedom = sample.labeled.freedom
    if freedom.any():
        most = max(constants.MOST_TYPICAL_PROBLEMS * np.median(freedom[freedom > 0]), constants.MOST_LABELS)
        weight = wildness.label_trust * wildness.labeled_prediction_trust * np.minimum(ratio(most, freedom), 1)
        weight /= weight[freedom > 0].max()
        matrix, total = np.einsum("m,mij->ij", weight, sample.labeled.scatter), float(weight @ freedom)
    else:
        # With one label each, only the labels taken as one sample can show a slope.
        matrix, total = sample.labeled.pooled().scatter[0], float(sample.labeled_size.sum() - 1)
    evidence = total
    if sample.two_valued:
        low, high = sample.label_min.min(), sample.label_max.max()
        highs = float(ratio(sample.labeled_size @ (sample.label_mean - low), high - low))
        evidence = min(total, constants.LABELS_PER_EVENT * max(min(highs, sample.labeled_size.sum() - highs), 1.0))
    return PooledScatter(matrix, total, evidence)


def calibrated_odds(sample: Sample) -> float:
    """The prior odds of the slope 1. A model whose overall level is right is more likely to have the right slope."""
    one = sample.labeled.pooled()
    contrast = np.array([1.0, -1.0])
    noise = max(one.variance_of(LABEL)[0], float(ratio(contrast @ one.scatter[0] @ contrast, one.freedom[0])))
    misfit = float(ratio((one.mean[0] @ contrast) ** 2 * one.weight[0], noise))
    return float(1 + constants.RIGHT_LEVEL_ODDS * np.exp(-misfit / 2))


def shared_slope(pooled: PooledScatter, prediction_variance: float, odds_of_one: float) -> SharedSlope:
    """The posterior of β. A model may be useless (0), predict the label itself (1), or have any slope.

    With many labels this is least squares. With a handful, it avoids a wild slope.
    """
    (label, cross), (_, prediction) = pooled.matrix
    if label <= 0 or prediction_variance <= 0:
        return SharedSlope(0.0, 0.0, 0.0)
    inverse = 1 / (prediction + prediction_variance / SIGNAL)
    same_scale = prediction_variance <= constants.OTHER_SCALE * label / pooled.freedom
    slopes = np.r_[inverse * cross, 0.0, 1.0]
    residual = np.maximum(1 - np.r_[inverse * cross**2, 0.0, 2 * cross - prediction] / label, 1e-12)
    any_slope = np.log(SIGNAL_PRIOR) - 0.5 * np.log1p(SIGNAL * prediction / prediction_variance)
    chances = softmax(
        np.r_[any_slope, 0.0, np.log(odds_of_one) if same_scale else -np.inf] - 0.5 * pooled.evidence * np.log(residual)
    )
    mean, free = chances @ slopes, chances[:-2]
    variance = chances @ (slopes - mean) ** 2 + (free * residual[:-2]) @ inverse * label / pooled.freedom
    return SharedSlope(float(mean), float(variance), float(free @ inverse * prediction))


def refined_across_problems(slope: SharedSlope, sample: Sample, wildness: Wildness) -> SharedSlope:
    """Z̄ − Z is chance alone, so the regression of Ȳ on it across problems shows β too. It counts where n is 1 or 2."""
    n = sample.labeled_size
    weight = np.minimum(n, np.median(n[n > 0])) * wildness.label_trust * wildness.prediction_trust
    if (count := np.count_nonzero(weight)) < constants.FEWEST_PROBLEMS_FOR_SLOPE or not sample.labeled.freedom.any():
        return slope
    weight, used, everywhere = weight / weight.sum(), weight > 0, sample.predictions.mean_of(FIRST_PREDICTION)
    controls = {"level": np.ones(len(n)), "Z": standardised(fenced(everywhere, used, wildness.prediction_span), used)}
    chance = np.where(used, sample.labeled.mean_of(FIRST_PREDICTION) - everywhere, 0.0)
    label = sample.label_mean - weight @ sample.label_mean
    for control in orthonormal(controls, weight, 2).values():
        chance, label = (column - weight @ (control * column) * control for column in (chance, label))
    if (spread := weight @ chance**2) <= 1e-12 * wildness.prediction_span**2:
        return slope
    value = weight @ (chance * label) / spread
    squares = (label - value * chance) ** 2
    variance = max(weight @ squares / spread / (count - 3), (weight * chance) ** 2 @ squares / spread**2)
    share = float(ratio(slope.variance, slope.variance + variance))
    return SharedSlope(slope.value + share * (value - slope.value), slope.variance * (1 - share), slope.parameters)


def own_slopes(sample: Sample, shared: SharedSlope, noise: Array, wildness: Wildness) -> tuple[Array, Array]:
    """Each problem's slope, and the degrees of freedom that it used.

    β_j = β + trust · s²·score / (1 + s²·information), where s² is how much slopes are seen to differ. A problem with a
    wild prediction gets the slope 0.
    """
    scatter, n = sample.labeled.scatter_of(FIRST_PREDICTION, FIRST_PREDICTION), sample.labeled_size
    information = scatter / noise
    score = (sample.labeled.scatter_of(LABEL, FIRST_PREDICTION) - shared.value * scatter) / noise
    trust = np.maximum(n - 2, 0) / (n + constants.OWN_LABELS) * wildness.label_trust * wildness.labeled_prediction_trust
    excess = trust * (ratio(score**2, information) - (information > 0))
    # Only what is left after two standard errors counts as a real difference.
    spread = float(ratio(max(excess.sum() - 2 * np.sqrt(2 * trust @ trust), 0.0), trust @ information))
    step = trust * spread / (1 + spread * information)
    return (shared.value + step * score) * wildness.prediction_trust, step * information
