"""The nine estimators of Li and Ignatiadis, "Prediction-Powered Adaptive Shrinkage Estimation" (ICML 2025).

Whatever the method, a problem with no labels gets its prediction mean and one with no unlabelled rows
gets its label mean (`shrink_average` can still shrink it). Neither takes part in tuning.
"""

from dataclasses import replace

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import intervals
from pas_spark.stats.critical import robust_half_width
from pas_spark.stats.cure import Cure, shrinkage
from pas_spark.stats.fit import Fit, Question, SecondMoments
from pas_spark.stats.moments import Problems


def classical(problems: Problems, question: Question) -> Fit:
    fit = _unbiased(problems, question, np.zeros(len(problems)))
    if not problems.binary:
        return fit
    lower, upper = intervals.wilson(problems.label_mean, problems.n, question.alpha)
    return replace(fit, lower=lower, upper=upper)


def prediction(problems: Problems, question: Question) -> Fit:
    target, zero = problems.prediction_mean[:, 0], np.zeros(len(problems))
    noise = ratio(_own_moments(problems).sigma2, problems.n)
    errors = ((problems.label_mean - target) ** 2 - noise)[problems.n > 0]
    risk = max(float(errors.mean()), 0.0) if len(errors) else np.nan
    return Fit(target, zero + np.nan, zero + np.nan, power=zero + np.nan, weight=zero, risk=risk)


def ppi(problems: Problems, question: Question) -> Fit:
    return _unbiased(problems, question, _has_both(problems).astype(float))


def pt(problems: Problems, question: Question) -> Fit:
    return _unbiased(problems, question, _own_power(problems, question), own_power=question.known is None)


def unipt(problems: Problems, question: Question) -> Fit:
    return _unbiased(problems, question, _shared_power(problems))


def shrink_classical(problems: Problems, question: Question) -> Fit:
    moments = _chosen_moments(problems, question)
    return _shrunk(problems, question, np.zeros(len(problems)), moments, moments)


def pas(problems: Problems, question: Question) -> Fit:
    moments = _chosen_moments(problems, question)
    return _shrunk(problems, question, _own_power(problems, question), moments, moments, own_power=True)


def shrink_average(problems: Problems, question: Question) -> Fit:
    moments = _chosen_moments(problems, question)
    power = _own_power(problems, question)
    return _shrunk(problems, question, power, moments, moments, own_power=True, toward_average=True)


def unipas(problems: Problems, question: Question) -> Fit:
    own, tuning = _own_moments(problems), _tuning_set(problems)
    averaged = SecondMoments(own.sigma2[tuning].mean(), own.tau2[tuning].mean(), own.gamma[tuning].mean())
    return _shrunk(problems, question, _shared_power(problems), own, averaged)


def _has_both(problems: Problems) -> Array:
    return (problems.n > 0) & (problems.N > 0)


def _tuning_set(problems: Problems) -> Array:
    """The problems that choose λ and ω. Those with one label join only when they are the majority."""
    usable = _has_both(problems) if _has_both(problems).any() else problems.n > 0
    regular = usable & (problems.n > 1)
    return regular if 2 * regular.sum() >= usable.sum() else usable


def _own_moments(problems: Problems) -> SecondMoments:
    """Sample moments. One label has no variance, so such a problem borrows the typical one."""
    labeled = problems.labeled.covariance
    sigma2 = labeled[:, 0, 0]
    if (problems.n == 1).any():
        sigma2 = np.where(problems.n > 1, sigma2, intervals.typical_label_variance(problems, None))
    return SecondMoments(sigma2, problems.predictions.covariance[:, 0, 0], labeled[:, 0, 1])


def _chosen_moments(problems: Problems, question: Question) -> SecondMoments:
    if question.known is not None:
        return question.known
    if question.moments == "per_problem":
        return _own_moments(problems)
    tuning = problems.take(_tuning_set(problems))
    labeled, unlabeled = tuning.labeled.pooled().covariance[0], tuning.unlabeled.pooled().covariance[0]
    return SecondMoments(labeled[0, 0], unlabeled[0, 0], labeled[0, 1])


def _own_power(problems: Problems, question: Question) -> Array:
    moments = question.known or _own_moments(problems)
    power = ratio(problems.N, problems.n + problems.N) * ratio(moments.gamma, moments.tau2) * _has_both(problems)
    return power if question.known else np.clip(power, 0, 1)


def _shared_power(problems: Problems) -> Array:
    own, n, N = _own_moments(problems), problems.n, problems.N
    used = _has_both(problems) & (n > 1)
    power = ratio(ratio(own.gamma, n)[used].sum(), (ratio(own.tau2, n) + ratio(own.tau2, N))[used].sum())
    return np.clip(power, 0, 1) * _has_both(problems)


def _variance(problems: Problems, power: Array, moments: SecondMoments) -> Array:
    """v(λ), the variance of Ȳ + λ(Z̃ − Z̄)."""
    labeled = moments.sigma2 + power**2 * moments.tau2 - 2 * power * moments.gamma
    return np.maximum(ratio(labeled, problems.n) + ratio(power**2 * moments.tau2, problems.N), 0)


def _source(problems: Problems, power: Array) -> Array:
    return np.where(problems.n > 0, problems.label_mean + power * problems.gap[:, 0], problems.prediction_mean[:, 0])


def _unbiased(problems: Problems, question: Question, power: Array, own_power: bool = False) -> Fit:
    labeled = problems.n > 0
    estimate = _source(problems, power)
    noise = intervals.source_noise(problems, power, question.bounds, own_power)
    half_width = intervals.unbiased_half_width(problems, noise, question.alpha)
    if not labeled.all():
        # All that is known of such a problem is how far off the predictions are in the others.
        distance = (estimate - problems.prediction_mean[:, 0])[labeled]
        error = np.mean(np.maximum(distance**2, noise.variance[labeled]))
        error = error + ratio(problems.predictions.covariance[:, 0, 0], problems.N)
        half_width = np.where(labeled, half_width, intervals.t_quantile(labeled.sum(), question.alpha) * error**0.5)
    lower, upper = intervals.interval(estimate, half_width, question.bounds)
    return Fit(estimate, lower, upper, power, labeled.astype(float), risk=float(noise.variance[labeled].mean()))


def _shrunk(
    problems: Problems,
    question: Question,
    power: Array,
    risk_moments: SecondMoments,
    weight_moments: SecondMoments,
    own_power: bool = False,
    toward_average: bool = False,
) -> Fit:
    labeled, tuning = problems.n > 0, _tuning_set(problems)
    source = _source(problems, power)
    variance, weight_variance = _variance(problems, power, risk_moments), _variance(problems, power, weight_moments)
    # Pooled moments hold the spread between problems too, so intervals and the reported risk use their own.
    noise = intervals.source_noise(problems, power, question.bounds, own_power and question.known is None)
    if toward_average:
        size = tuning.sum()
        target = np.where(labeled, source[tuning].mean(), source)
        covariance, noise_covariance = variance / size, noise.variance / size
        target_variance = np.full(len(problems), noise.variance[tuning].mean() / size)
    else:
        target = np.where(problems.N > 0, problems.prediction_mean[:, 0], source)
        weight_variance = weight_variance * (problems.N > 0)
        target_variance = ratio(problems.predictions.covariance[:, 0, 0], problems.N)
        covariance, noise_covariance = ratio(power * risk_moments.tau2, problems.N), power * target_variance
    distance = source - target
    cure = Cure(distance[tuning], variance[tuning], covariance[tuning], weight_variance[tuning])
    omega = cure.minimiser()
    b = shrinkage(omega, weight_variance)
    estimate = source - b * distance

    distance_variance = np.maximum(noise.variance + target_variance - 2 * noise_covariance, 0)
    bias2, kurtosis = intervals.bias_moments(distance[tuning], distance_variance[tuning], np.ones(tuning.sum()))
    spread = (1 - b) ** 2 * noise.variance + b**2 * target_variance + 2 * b * (1 - b) * noise_covariance
    half_width = robust_half_width(spread, b**2 * bias2, kurtosis, question.alpha)
    # As the weight nears 1 the interval must near the source's own small-sample one.
    unshrunk = _unbiased(problems, question, power, own_power and question.known is None)
    small_sample = intervals.unbiased_half_width(problems, noise, question.alpha)
    lower, upper = intervals.interval(estimate, np.maximum(half_width, (1 - b) * small_sample), question.bounds)
    return Fit(
        estimate,
        np.where(labeled, lower, unshrunk.lower),
        np.where(labeled, upper, unshrunk.upper),
        power,
        weight=(1 - b) * labeled,
        risk=float((spread + b**2 * bias2)[labeled].mean()),
        omega=omega,
        risk_at=cure,
        target=target,
        details={"cure": cure(omega), "tuning_problems": int(tuning.sum())},
    )
