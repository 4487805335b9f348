"""The nine estimators of Li and Ignatiadis, "Prediction-Powered Adaptive Shrinkage Estimation" (ICML 2025).

Whatever the method, a problem with no labels gets its prediction mean and one with no unlabelled rows
gets its label mean (`shrink_average` can still shrink it). Neither takes part in tuning.
"""

from dataclasses import replace

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.variables import FIRST_PREDICTION, LABEL
from pas_spark.stats import label_noise
from pas_spark.stats.calibrated.combination import combine_predictions
from pas_spark.stats.calibrated.slope import pool_scatter
from pas_spark.stats.calibrated.wild import measure_wildness
from pas_spark.stats.critical import robust_half_width
from pas_spark.stats.fit import Fit, Question, SecondMoments
from pas_spark.stats.interval_ends import interval, wilson
from pas_spark.stats.paper.cure import Cure, shrinkage
from pas_spark.stats.paper.unbiased import debiased_mean, unbiased_fit
from pas_spark.stats.sample import Sample


def classical(sample: Sample, question: Question) -> Fit:
    first_prediction_alone = np.eye(1, len(sample.prediction_names))[0]
    sample = sample.combined(first_prediction_alone)
    fit = unbiased_fit(sample, question, np.zeros(len(sample)))
    span = label_noise.two_valued_span(sample, question.bounds)
    students = fit.posterior
    if not (span and students and question.bounds):
        return fit
    low = question.bounds[0]
    share = np.clip((sample.label_mean - low) / span, 0, 1)
    # Weights and clusters give a mean another variance than Wilson's interval assumes.
    binomial_scatter = sample.labeled_size * share * (1 - share) * span**2
    is_binomial = np.isclose(sample.labeled.scatter_of(LABEL, LABEL), binomial_scatter, rtol=1e-6, atol=1e-12 * span**2)

    def closed_form(alpha: float) -> tuple[Array, Array]:
        wilson_ends = low + span * np.array(wilson(share, sample.labeled_size, alpha))
        lower, upper = np.where(is_binomial, wilson_ends, students.interval(alpha))
        return lower, upper

    posterior = replace(students, closed_form=closed_form)
    return Fit.of(posterior, question.alpha, power=fit.power, weight=fit.weight, risk=fit.risk, debiasing=fit.debiasing)


def prediction(sample: Sample, question: Question) -> Fit:
    target = sample.prediction_mean[:, 0]
    zero = np.zeros(len(sample))
    noise = ratio(_own_moments(sample).sigma2, sample.labeled_size)
    errors = ((sample.label_mean - target) ** 2 - noise)[sample.labeled_size > 0]
    risk = max(float(errors.mean()), 0.0) if len(errors) else np.nan
    return Fit(target, zero + np.nan, zero + np.nan, power=zero + np.nan, weight=zero, risk=risk)


def ppi(sample: Sample, question: Question) -> Fit:
    return unbiased_fit(sample, question, _has_both(sample).astype(float))


def pt(sample: Sample, question: Question) -> Fit:
    return unbiased_fit(sample, question, _own_power(sample, question), own_power=question.known is None)


def unipt(sample: Sample, question: Question) -> Fit:
    """Several predictions are first combined into one, on the label's scale."""
    if len(sample.prediction_names) > 1:
        weights = combine_predictions(sample).weights
        one = sample.combined(weights)
        (_, cross), (_, spread) = pool_scatter(one, measure_wildness(one)).matrix
        sample = sample.combined(weights * ratio(cross, spread)).at_the_labels_level()
    return unbiased_fit(sample, question, _shared_power(sample))


def shrink_classical(sample: Sample, question: Question) -> Fit:
    moments = _chosen_moments(sample, question)
    return _shrunk(sample, question, np.zeros(len(sample)), moments, moments)


def pas(sample: Sample, question: Question) -> Fit:
    moments = _chosen_moments(sample, question)
    return _shrunk(sample, question, _own_power(sample, question), moments, moments, own_power=True)


def shrink_average(sample: Sample, question: Question) -> Fit:
    moments = _chosen_moments(sample, question)
    power = _own_power(sample, question)
    return _shrunk(sample, question, power, moments, moments, own_power=True, toward_average=True)


def unipas(sample: Sample, question: Question) -> Fit:
    own = _own_moments(sample)
    tuning = _tuning_set(sample)
    averaged = SecondMoments(own.sigma2[tuning].mean(), own.tau2[tuning].mean(), own.gamma[tuning].mean())
    return _shrunk(sample, question, _shared_power(sample), own, averaged)


def _has_both(sample: Sample) -> Array:
    return (sample.labeled_size > 0) & (sample.unlabeled_size > 0)


def _tuning_set(sample: Sample) -> Array:
    """The problems that choose λ and ω. Those with one label join only when they are the majority."""
    usable = _has_both(sample) if _has_both(sample).any() else sample.labeled_size > 0
    regular = usable & (sample.labeled_size > 1)
    return regular if 2 * regular.sum() >= usable.sum() else usable


def _own_moments(sample: Sample) -> SecondMoments:
    """Sample moments. One label has no variance, so such a problem borrows the typical one."""
    sigma2 = sample.labeled.variance_of(LABEL)
    if (sample.labeled_size == 1).any():
        sigma2 = np.where(sample.labeled_size > 1, sigma2, label_noise.typical_label_variance(sample, None))
    return SecondMoments(
        sigma2, sample.predictions.variance_of(FIRST_PREDICTION), sample.labeled.covariance_of(LABEL, FIRST_PREDICTION)
    )


def _chosen_moments(sample: Sample, question: Question) -> SecondMoments:
    if question.known is not None:
        return question.known
    if question.moments == "per_problem":
        return _own_moments(sample)
    tuning = sample.take(_tuning_set(sample))
    labeled = tuning.labeled.pooled()
    unlabeled = tuning.unlabeled.pooled()
    return SecondMoments(
        labeled.variance_of(LABEL),
        unlabeled.variance_of(FIRST_PREDICTION),
        labeled.covariance_of(LABEL, FIRST_PREDICTION),
    )


def _own_power(sample: Sample, question: Question) -> Array:
    moments = question.known or _own_moments(sample)
    power = (
        ratio(sample.unlabeled_size, sample.labeled_size + sample.unlabeled_size)
        * ratio(moments.gamma, moments.tau2)
        * _has_both(sample)
    )
    return power if question.known else np.clip(power, 0, 1)


def _shared_power(sample: Sample) -> Array:
    own = _own_moments(sample)
    n = sample.labeled_size
    N = sample.unlabeled_size
    used = _has_both(sample) & (n > 1)
    power = ratio(ratio(own.gamma, n)[used].sum(), (ratio(own.tau2, n) + ratio(own.tau2, N))[used].sum())
    return np.clip(power, 0, 1) * _has_both(sample)


def _variance(sample: Sample, power: Array, moments: SecondMoments) -> Array:
    """v(λ), the variance of Ȳ + λ(Z̃ − Z̄)."""
    labeled = moments.sigma2 + power**2 * moments.tau2 - 2 * power * moments.gamma
    return np.maximum(ratio(labeled, sample.labeled_size) + ratio(power**2 * moments.tau2, sample.unlabeled_size), 0)


def _shrunk(
    sample: Sample,
    question: Question,
    power: Array,
    risk_moments: SecondMoments,
    weight_moments: SecondMoments,
    own_power: bool = False,
    toward_average: bool = False,
) -> Fit:
    labeled = sample.labeled_size > 0
    tuning = _tuning_set(sample)
    source = debiased_mean(sample, power)
    variance = _variance(sample, power, risk_moments)
    weight_variance = _variance(sample, power, weight_moments)
    # Pooled moments hold the spread between problems too, so intervals and the reported risk use their own.
    noise = label_noise.source_noise(sample, power, question.bounds, own_power and question.known is None)
    if toward_average:
        size = tuning.sum()
        target = np.where(labeled, source[tuning].mean(), source)
        covariance = variance / size
        noise_covariance = noise.variance / size
        target_variance = np.full(len(sample), noise.variance[tuning].mean() / size)
    else:
        target = np.where(sample.unlabeled_size > 0, sample.prediction_mean[:, 0], source)
        weight_variance = weight_variance * (sample.unlabeled_size > 0)
        target_variance = ratio(sample.predictions.variance_of(FIRST_PREDICTION), sample.unlabeled_size)
        covariance = ratio(power * risk_moments.tau2, sample.unlabeled_size)
        noise_covariance = power * target_variance
    distance = source - target
    cure = Cure(distance[tuning], variance[tuning], covariance[tuning], weight_variance[tuning])
    omega = cure.minimiser()
    b = shrinkage(omega, weight_variance)
    estimate = source - b * distance

    distance_variance = np.maximum(noise.variance + target_variance - 2 * noise_covariance, 0)
    bias2, kurtosis = label_noise.bias_moments(distance[tuning], distance_variance[tuning], np.ones(tuning.sum()))
    # Few problems show the bias only roughly, and an interval suffers more from too little of it than too much.
    cautious_bias2 = np.hypot(bias2, np.sqrt(2 / tuning.sum()) * (bias2 + distance_variance[tuning].mean()))
    spread = (1 - b) ** 2 * noise.variance + b**2 * target_variance + 2 * b * (1 - b) * noise_covariance
    half_width = robust_half_width(spread, b**2 * cautious_bias2, kurtosis, question.alpha)
    # As the weight nears 1 the interval must near the source's own small-sample one.
    unshrunk = unbiased_fit(sample, question, power, own_power and question.known is None)
    small_sample = label_noise.unbiased_half_width(sample, noise, question.alpha, question.bounds)
    # A rare event moves the problem's own mean, and also what all the problems show of the targets' bias.
    reach = ratio(1 - b, sample.labeled_size) + b / sample.labeled_size.sum()
    step = reach * label_noise.label_skew(sample, question.bounds, estimate)
    leaning = interval(estimate, np.maximum(half_width, (1 - b) * small_sample), question.bounds, step, question.alpha)
    # The targets' bias may point either way, so the lean takes nothing from the robust interval.
    robust = interval(estimate, half_width, question.bounds)
    lower = np.minimum(leaning[0], robust[0])
    upper = np.maximum(leaning[1], robust[1])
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
