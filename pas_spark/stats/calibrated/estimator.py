"""`calibrated_pas`: debias with a slope shared by all problems, then shrink toward a fitted target.

It is the covariate-powered shrinkage of Fay and Herriot (1979) and Ignatiadis and Wager (2019), with the robust
intervals of Armstrong, Kolesár and Plagborg-Møller (2022). docs/methods.md gives the formulas.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import intervals
from pas_spark.stats.calibrated.averaging import Shrinkage, shrink
from pas_spark.stats.calibrated.slope import Slopes, distinct_predictions, fit_slopes, within_covariance
from pas_spark.stats.calibrated.targets import build_targets
from pas_spark.stats.critical import robust_half_width
from pas_spark.stats.fit import ErrorModel, Fit, Question
from pas_spark.stats.sample import Sample

FEWEST_PROBLEMS = 3
OMEGA_STANDARD_ERRORS = 1.5  # standard errors of ω that an interval allows for
_BORROWED_ROWS = 40.0  # a problem's own τ² may be far too small when it has few rows, or rare events


@dataclass(frozen=True)
class _Level:
    """An estimate of each problem's mean label, given the predictions of all its rows."""

    estimate: Array
    weight: Array
    variance: Array
    squared_bias: Array
    prior_variance: Array
    drift: Array  # (m, k): how much more the estimate moves with Z than the label does
    kurtosis: float = 1.0
    shrinkage: Shrinkage | None = None
    details: dict[str, Any] = field(default_factory=dict)


def calibrated_pas(sample: Sample, question: Question) -> Fit:
    kept, given = distinct_predictions(sample), len(sample.prediction_names)
    sample = sample.select([sample.prediction_names[index] for index in kept])
    n, N, labeled = sample.labeled_size, sample.unlabeled_size, sample.labeled_size > 0
    slopes = fit_slopes(sample, question.bounds)
    unlabeled_share = ratio(N, n + N)
    shift = unlabeled_share[:, None] * sample.gap  # Z − Z̄
    source = sample.label_mean + np.sum(slopes.own * shift, axis=1)
    slope_variance = np.einsum("mi,mi->m", shift @ slopes.covariance, shift)
    if labeled.sum() >= FEWEST_PROBLEMS:
        level = _shrunk(sample, question, slopes, source, slope_variance)
    else:
        level = _alone(sample, slopes, source, slope_variance)

    estimate, extra = _process(sample, slopes, level)
    scale = np.ones(len(sample))
    if question.estimand != "process":
        hidden = level.estimate + np.sum(slopes.own * (sample.gap - shift), axis=1)
        estimate, extra = np.where(N > 0, hidden, estimate), ratio(slopes.blended_variance, N, extra)
    low, high = question.bounds or (-np.inf, np.inf)
    estimate = np.clip(estimate, low, high)
    half_width = robust_half_width(level.variance + extra, level.squared_bias, level.kurtosis, question.alpha)
    half_width *= intervals.t_quantile(slopes.freedom, question.alpha) / -ndtri(question.alpha / 2)
    lower, upper = intervals.interval(estimate, half_width, question.bounds)
    if question.estimand == "table":
        scale = unlabeled_share
        estimate, lower, upper = (
            np.clip(sample.label_mean + scale * (part - sample.label_mean), low, high)
            for part in (estimate, lower, upper)
        )

    slope = np.zeros(given)
    slope[kept] = slopes.shared
    shrinkage = level.shrinkage
    return Fit(
        estimate,
        lower,
        upper,
        power=slopes.own.sum(axis=1) * unlabeled_share * labeled,
        weight=level.weight,
        risk=float(np.mean((scale**2 * (level.variance + level.squared_bias + extra))[labeled])),
        omega=shrinkage.omega if shrinkage else None,
        risk_at=shrinkage.risk_at if shrinkage else None,
        target=shrinkage.target if shrinkage else None,
        details={"slope": slope.tolist(), "predictions_used": kept, **level.details},
        error_model=ErrorModel(slopes.blended_variance, level.prior_variance, extra),
    )


def prediction_mean_variance(sample: Sample, slope: Array) -> Array:
    """The variance of slope·Z in each problem. `slope` is (k,) or (m, k)."""
    rows, slope = sample.predictions.weight, np.broadcast_to(slope, (len(sample), len(sample.prediction_names)))
    own = np.einsum("mi,mij,mj->m", slope, sample.predictions.scatter, slope) / np.maximum(rows - 1, 1)
    typical = np.einsum("mi,mi->m", slope @ within_covariance(sample), slope)
    return np.maximum(own + np.maximum(typical - own, 0) * _BORROWED_ROWS / (rows - 1 + _BORROWED_ROWS), 0) / rows


def _process(sample: Sample, slopes: Slopes, level: _Level) -> tuple[Array, Array]:
    """Z is itself a noisy mean. Where problems hardly differ in it, part of its noise can be shrunk away."""
    noise = prediction_mean_variance(sample, slopes.own)
    # Noise in Z reaches the estimate through the target too. Its square is in the bias already; this is the rest.
    crossed = np.maximum(
        prediction_mean_variance(sample, slopes.own + level.drift)
        - prediction_mean_variance(sample, level.drift)
        - noise,
        0,
    )
    means = sample.predictions.mean
    index = (means - means.mean(axis=0)) @ slopes.shared
    if len(sample) <= FEWEST_PROBLEMS or not index.any():
        return level.estimate, noise + crossed
    index_noise = prediction_mean_variance(sample, slopes.shared)
    # James and Stein's estimate of the spread, which errs toward shrinking too little.
    spread = max(index @ index / (len(index) - 3) - index_noise.mean(), index_noise.mean() * np.sqrt(2 / len(index)))
    share = ratio(np.minimum(noise, index_noise), spread + index_noise)
    return level.estimate - share * index, (noise + crossed) * (1 - share * (len(index) - 3) / len(index))


def _shrunk(sample: Sample, question: Question, slopes: Slopes, source: Array, slope_variance: Array) -> _Level:
    labeled = sample.labeled_size > 0
    targets = build_targets(sample, source, question.covariates)
    working = ratio(slopes.fitted_variance, sample.labeled_size) + slope_variance
    shrinkage = shrink(targets, source, working, labeled, slopes.freedom)
    b, prior = shrinkage.share, shrinkage.prior_variance
    distance = np.where(labeled, source - shrinkage.target, 0.0)

    variance = ratio(slopes.blended_variance, sample.labeled_size) + slope_variance
    # The bias has mean square `prior` by the working model. The interval checks that against the data.
    count = labeled.sum()
    stretch = np.sqrt(count / max(count - shrinkage.parameters, 1.0))
    relative = (stretch * distance / np.sqrt(prior))[labeled], (working / prior)[labeled]
    second, kurtosis = intervals.bias_moments(*relative, weight=1 / (1 + relative[1]) ** 2)
    # ω is known only to its standard error, and an interval suffers more from too little of it than too much.
    doubt = np.sqrt(2 / np.sum((1 + relative[1]) ** -2.0))
    if sample.labeled_size.max() == 1:
        doubt = np.mean(relative[1])  # single labels cannot tell noise from real differences
    bias2 = prior * np.hypot(max(second, 1.0), OMEGA_STANDARD_ERRORS * doubt)
    # Noise in Z passes into the target, more so in a problem of few rows than in those that showed the bias.
    target_slope = ratio(shrinkage.coefficients[1 : 1 + len(sample.prediction_names)], targets.prediction_scale)
    carried = prediction_mean_variance(sample, target_slope - slopes.shared)
    bias2 = bias2 + np.maximum(carried - carried[labeled].mean(), 0)

    leading = sorted(shrinkage.forms.items(), key=lambda form: -form[1])[:3]
    details: dict[str, Any] = {
        "form": f"shrunk toward {leading[0][0]}",
        "target_weights": {name: round(weight, 4) for name, weight in leading},
    }
    if len(shrinkage.forms) < len(targets.candidates):
        details["fallback"] = f"With {count} labelled problems, only the simpler targets were tried."
    elif not targets.columns[:, 1 : 1 + len(sample.prediction_names)].any():
        details["fallback"] = "The prediction mean is the same in every problem, so it cannot shape the target."
    return _Level(
        estimate=shrinkage.target + (1 - b) * distance,
        weight=(1 - b) * labeled,
        variance=(1 - b) ** 2 * variance + b**2 * shrinkage.target_variance + shrinkage.choice_variance,
        squared_bias=b**2 * bias2,
        prior_variance=bias2 + shrinkage.target_variance,
        drift=b[:, None] * (target_slope - slopes.own),
        kurtosis=kurtosis,
        shrinkage=shrinkage,
        details=details,
    )


def _alone(sample: Sample, slopes: Slopes, source: Array, slope_variance: Array) -> _Level:
    """The regression estimator. A problem with no labels takes the others' mean, moved along the slope."""
    labeled, means = sample.labeled_size > 0, sample.predictions.mean
    variance = ratio(slopes.blended_variance, sample.labeled_size) + slope_variance
    apart = means - means[labeled].mean(axis=0)
    guess = source[labeled].mean() + apart @ slopes.shared
    # One or two problems cannot show how much problems differ, so allow as much as single labels do.
    label_variance = slopes.fitted_variance + slopes.shared @ within_covariance(sample) @ slopes.shared
    unknown = label_variance + np.ptp(source[labeled]) ** 2 + (apart @ slopes.shared) ** 2 + variance[labeled].mean()
    return _Level(
        estimate=np.where(labeled, source, guess),
        weight=labeled.astype(float),
        variance=np.where(labeled, variance, unknown),
        squared_bias=np.zeros(len(sample)),
        prior_variance=np.where(labeled, np.inf, unknown),
        drift=np.zeros_like(means),
        details={
            "form": "debiased, not shrunk",
            "fallback": f"Fewer than {FEWEST_PROBLEMS} problems have labels, so each is estimated by itself.",
        },
    )
