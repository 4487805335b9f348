"""How much a label moves with the predictions inside a problem, and how much noise is left."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.intervals import Bounds, residual_scatter, typical_label_variance
from pas_spark.stats.sample import Sample

# Ratios of explained to residual variance, with a half-Cauchy prior on their square root.
_SIGNAL = np.exp(np.arange(-8.0, 30.0))
_SIGNAL_PRIOR = softmax(0.5 * np.log(_SIGNAL) - np.log1p(_SIGNAL))
_COLLINEAR = 1e-10
_LABELS_PER_EVENT = 4.0
# A problem's own slope or variance counts for half at this many labels. Both are correlated with its mean.
OWN_LABELS = 20.0


@dataclass(frozen=True)
class Slopes:
    shared: Array  # (k,)
    own: Array  # (m, k)
    covariance: Array  # (k, k), of the shared slope
    fitted_variance: Array  # (m,) of y − slope·f, as fitted across problems
    blended_variance: Array  # (m,) the same, moved toward the problem's own as its labels grow
    freedom: float  # behind the variances


def whitening(gram: Array) -> Array:
    """W with W'·gram·W = I, without the directions in which nothing varies."""
    scale = ratio(1.0, np.sqrt(np.diag(gram)))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > _COLLINEAR
    return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])


def distinct_predictions(sample: Sample) -> list[int]:
    """The predictions that are not a linear function of earlier ones. The first always stays."""
    total = sample.predictions.pooled().scatter[0]
    kept = [0]
    for index in range(1, len(sample.prediction_names)):
        with_it = [*kept, index]
        if whitening(total[np.ix_(with_it, with_it)]).shape[1] > whitening(total[np.ix_(kept, kept)]).shape[1]:
            kept.append(index)
    return kept


def within_covariance(sample: Sample) -> Array:
    """The predictions' covariance inside a typical problem."""
    return ratio(sample.predictions.scatter.sum(axis=0), sample.predictions.freedom.sum())


def fit_slopes(sample: Sample, bounds: Bounds | None) -> Slopes:
    freedom = sample.labeled.freedom
    scatter, total = sample.labeled.scatter.sum(axis=0), float(freedom.sum())
    if total == 0:
        # With one label each, only the labels taken as one sample can show a slope.
        scatter, total = sample.labeled.pooled().scatter[0], float(sample.labeled_size.sum() - 1)
    evidence = total
    if sample.binary:
        # Rare 0/1 labels tell only as much as their rarer class does.
        ones = sample.labeled_size @ sample.label_mean
        evidence = min(total, _LABELS_PER_EVENT * max(min(ones, sample.labeled_size.sum() - ones), 1.0))
    shared, covariance, fitted = _shared_slope(scatter, total, evidence, within_covariance(sample))
    contrast = np.insert(-shared, 0, 1.0)
    left = max(total - fitted, 1.0)
    # No residual among all the labels shows only that errors are rarer than one in that many.
    floor = typical_label_variance(sample, bounds) / (1 + total if scatter[0, 0] > 0 else 1)
    pooled = max(contrast @ scatter @ contrast / left, floor)

    common = _fitted_variance(sample, residual_scatter(sample, shared), freedom, pooled)
    own, spent = _own_slopes(sample, shared, common)
    residual = residual_scatter(sample, own)
    freedom = freedom - spent * (2 - spent)
    if spent.any():
        pooled = max(min(pooled, residual.sum() / max(freedom.sum() - fitted, 1.0)), floor)
        common = _fitted_variance(sample, residual, freedom, pooled)
    blended = (residual + OWN_LABELS * common) / (freedom + OWN_LABELS)
    inflation = 1 + ratio(spent, sample.labeled_size)
    return Slopes(shared, own, covariance, common * inflation, blended * inflation, left)


def _shared_slope(scatter: Array, freedom: float, evidence: float, population: Array) -> tuple[Array, Array, float]:
    """The posterior mean and covariance of β, and the degrees of freedom that it used.

    A model is as likely to be useless (β = 0), to predict the label itself (β = 1), or to have any other slope.
    With many labels this is least squares. With a handful, it avoids a wild slope.
    """
    k, label_scatter = len(population), scatter[0, 0]
    basis = whitening(population)
    if label_scatter <= 0 or not basis.size:
        return np.zeros(k), np.zeros((k, k)), 0.0
    spread, rotation = np.linalg.eigh(basis.T @ scatter[1:, 1:] @ basis)
    basis, spread = basis @ rotation, np.maximum(spread, 0)
    cross = basis.T @ scatter[1:, 0]
    inverse = 1 / (spread + 1 / _SIGNAL[:, None])
    # A prediction that varies far more than the label is on another scale, so its slope is not 1.
    as_is = np.flatnonzero((np.diag(population) > 0) & (np.diag(population) <= 10 * label_scatter / freedom))
    slopes = np.vstack([(inverse * cross) @ basis.T, np.zeros(k), np.eye(k)[as_is]])
    explained = np.r_[inverse @ cross**2, 0.0, (2 * scatter[0, 1:] - np.diag(scatter)[1:])[as_is]]
    residual = np.maximum(1 - explained / label_scatter, 1e-12)
    free = np.log(_SIGNAL_PRIOR) - 0.5 * np.log1p(_SIGNAL[:, None] * spread).sum(axis=1)
    prior = np.r_[free, 0.0, np.full(len(as_is), -np.log(max(len(as_is), 1)))]
    weights = softmax(prior - 0.5 * evidence * np.log(residual))
    mean = weights @ slopes
    of_free = weights[: len(_SIGNAL)]
    noise = (of_free * residual[: len(_SIGNAL)]) @ inverse * label_scatter / freedom
    covariance = (slopes - mean).T * weights @ (slopes - mean) + basis * noise @ basis.T
    return mean, covariance, float(of_free @ inverse @ spread)


def _fitted_variance(sample: Sample, residual: Array, freedom: Array, pooled: float) -> Array:
    """Regress the problems' variances on τ² and Z, and keep as much of the fit as stands out from noise."""
    used, flat = freedom > 0, np.full(len(sample), pooled)
    features = np.hstack([sample.predictions.variances, sample.predictions.mean])
    if used.sum() < features.shape[1] + 4 or residual.sum() <= 0:
        return flat
    features = standardised(features, used, clip=True)
    features = features - freedom @ features / freedom.sum()
    basis = features @ whitening(features.T * freedom @ features)
    excess = residual / residual.sum() * freedom.sum() - freedom
    coefficients = basis.T @ excess
    trend = basis @ coefficients
    noise = (excess - freedom * trend) ** 2 @ (basis**2).sum(axis=1)
    share = max(1 - float(ratio(2 * noise, coefficients @ coefficients, 1.0)), 0.0)
    return flat * np.maximum(1 + share * trend, 0.1)


def standardised(columns: Array, used: Array, clip: bool = False) -> Array:
    """Mean 0 and variance 1 over the `used` rows. A column that varies only by rounding becomes 0."""
    sample = columns if used.all() else columns[used]
    low, high = sample.min(axis=0), sample.max(axis=0)
    varies = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
    centred = (np.clip(columns, low, high) if clip else columns) - sample.mean(axis=0)
    return centred * ratio(varies.astype(float), sample.std(axis=0))


def _own_slopes(sample: Sample, shared: Array, variance: Array) -> tuple[Array, Array]:
    """Let a problem with many labels depart from the shared slope, as far as slopes differ between problems."""
    direction = shared if len(sample.prediction_names) > 1 else np.ones(1)
    moved = sample.labeled.scatter[:, :, 1:] @ direction
    information = np.maximum(moved[:, 1:] @ direction, 0) / variance
    score = (moved[:, 0] - moved[:, 1:] @ shared) / variance
    trust = np.maximum(sample.labeled_size - 2, 0) / (sample.labeled_size + OWN_LABELS)
    excess = trust * (ratio(score**2, information) - (information > 0))
    # Only what is left after two standard errors counts as a real difference.
    spread = float(ratio(max(excess.sum() - 2 * np.sqrt(2 * trust @ trust), 0.0), trust @ information))
    step = trust * spread / (1 + spread * information)
    return shared + (step * score)[:, None] * direction, step * information
