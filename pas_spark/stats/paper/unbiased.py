"""The estimate Ȳ + λ(Z̃ − Z̄) for a given power λ, with its interval and the joint law of its errors."""

from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array, group_means, ratio
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats import label_noise
from pas_spark.stats.clusters import noise_sources
from pas_spark.stats.fit import Debiasing, Fit, Question
from pas_spark.stats.interval_ends import interval, t_quantile
from pas_spark.stats.posterior import ErrorSource, Posterior
from pas_spark.stats.sample import Sample


def debiased_mean(sample: Sample, power: Array) -> Array:
    """A problem with no labels gets its prediction mean."""
    return np.where(sample.labeled_size > 0, sample.label_mean + power * sample.gap[:, 0], sample.prediction_mean[:, 0])


def unbiased_fit(sample: Sample, question: Question, power: Array, own_power: bool = False) -> Fit:
    """`own_power` says that λ was fitted to the problem's own labels."""
    labeled = sample.has_labels
    bounds = question.bounds
    estimate = debiased_mean(sample, power)
    noise = label_noise.source_noise(sample, power, bounds, own_power)
    prediction_noise = ratio(sample.predictions.variance_of(FIRST_PREDICTION), sample.unlabeled_size)
    variance = noise.variance
    shared_error = np.zeros(len(sample))
    if not labeled.all():
        guess = _guess_without_labels(sample, estimate, noise.variance)
        estimate = estimate + guess.correction * ~labeled
        shared_error = guess.shared_error * ~labeled
        variance = np.where(labeled, variance, guess.squared_error + prediction_noise)
    step = ratio(label_noise.label_skew(sample, bounds, estimate), sample.labeled_size)

    def closed_form(alpha: float) -> tuple[Array, Array]:
        with_labels = label_noise.unbiased_half_width(sample, noise, alpha, bounds)
        without_labels = t_quantile(labeled.sum(), alpha) * np.sqrt(variance)
        return interval(estimate, np.where(labeled, with_labels, without_labels), bounds, step, alpha)

    from_predictions = power**2 * prediction_noise
    from_labels = np.maximum(variance - from_predictions - shared_error**2, 0)
    posterior = Posterior(
        mean=estimate,
        sources=(
            *noise_sources(from_labels, sample.clusters, label=1, slope=-power),
            *noise_sources(from_predictions, sample.clusters, label=0, slope=np.ones(len(sample))),
            ErrorSource.by_group(shared_error, sample.stratum),
        ),
        freedom=np.where(labeled, noise.freedom, labeled.sum()),
        skewness=ratio(step, variance),
        bounds=bounds,
        most_freedom=sample.most_freedom,
        closed_form=closed_form,
    )
    risk = float(noise.variance[labeled].mean())
    debiasing = Debiasing(sample, power)
    return Fit.of(posterior, question.alpha, power=power, weight=labeled.astype(float), risk=risk, debiasing=debiasing)


@dataclass(frozen=True)
class _Guess:
    correction: Array | float  # added to the prediction mean
    squared_error: Array
    shared_error: Array  # the standard deviation of the part that a whole stratum has in common


def _guess_without_labels(sample: Sample, estimate: Array, noise: Array) -> _Guess:
    """All that is known of a problem with no labels is how far off the predictions are in the others.

    The paper leaves its prediction as it is. A cell's is corrected as in the rest of its stratum.
    """
    labeled = sample.has_labels
    strata = sample.stratum
    distance = labeled * (estimate - sample.prediction_mean[:, 0])
    bias = group_means(distance, strata, labeled)
    correction = bias if sample.is_stratified else 0.0
    squares = np.maximum((distance - correction) ** 2, noise)
    error = group_means(squares, strata, labeled, float(squares[labeled].mean()))
    if not sample.is_stratified:
        return _Guess(correction, error, bias)
    of_correction = ratio(error, np.bincount(strata, labeled)[strata])
    return _Guess(correction, error + of_correction, np.sqrt(of_correction))
