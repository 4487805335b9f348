"""From the fitted label means to the mean that was asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.calibrated.label_means import LabelMeans
from pas_spark.stats.calibrated.prediction_means import PredictionMeans
from pas_spark.stats.calibrated.within import Within
from pas_spark.stats.clusters import noise_sources
from pas_spark.stats.fit import Question
from pas_spark.stats.label_noise import label_skew
from pas_spark.stats.posterior import ErrorSource, Posterior
from pas_spark.stats.sample import Sample


@dataclass(frozen=True)
class Answer:
    estimate: Array
    variance: Array
    squared_error: Array
    beyond_labels: Array  # the part of the variance that more labels would not reduce
    step: Array  # how fast the variance grows with the mean
    posterior: Callable[[], Posterior]


def read_estimand(
    sample: Sample,
    question: Question,
    within: Within,
    predictions: PredictionMeans,
    labels: LabelMeans,
    clip: bool = True,
) -> Answer:
    """With θ the fitted mean for the true mean prediction μ, and s the unlabelled share of the rows:

    process    θ                          and μ's own error comes in times β
    unlabeled  θ + β(Z̃ − μ)               and the hidden rows' own noise s²/N comes in
    table      (1 − s)·Ȳ + s·unlabeled
    """
    slope, labeled = within.slope, sample.labeled_size > 0
    of_hidden_rows = (sample.unlabeled_size > 0) & (question.estimand != "process")
    estimate = labels.estimate + of_hidden_rows * slope * (sample.prediction_mean[:, 0] - predictions.estimate)
    hidden = of_hidden_rows * ratio(
        within.residual.blended, sample.whole_size if sample.hidden_size is None else sample.hidden_size
    )
    # Where only some of the hidden rows were scored, Z̃ is itself an estimate of their mean prediction.
    unscored = ratio(1.0, sample.unlabeled_size) - ratio(1.0, sample.whole_size)
    hidden = hidden + of_hidden_rows * slope**2 * within.prediction.blended * unscored
    hidden_share = ratio(sample.whole_size, sample.labeled_size + sample.whole_size)
    # μ's error also reaches the estimate through the target. ω holds the usual amount of that already.
    doubt = np.minimum(predictions.variance, within.wildness.prediction_span**2 / 4)
    through_target = labels.drift**2 * np.maximum(doubt - doubt[labeled].mean(), 0)
    reach = ~of_hidden_rows * np.sqrt(slope**2 + 2 * np.maximum(slope * labels.drift, 0))
    from_predictions = reach**2 * predictions.variance

    low, high = question.bounds if question.bounds and clip else (-np.inf, np.inf)
    estimate, scale = np.clip(estimate, low, high), np.ones(len(sample))
    skew = label_skew(within.tame, question.bounds, estimate)
    residual = labels.share * within.residual.working + (1 - labels.share) * within.residual.blended
    # No error leans further than a single label's does.
    third_cumulant = skew * (labels.variance * np.minimum(labels.variance, residual) + hidden**2) / residual
    third_cumulant += skew * from_predictions**2 / (residual + slope**2 * within.prediction.blended)
    beyond_labels = hidden + through_target + from_predictions
    step = ratio(third_cumulant, labels.variance + beyond_labels)
    if question.estimand == "table":
        scale = hidden_share
        estimate = np.clip(sample.label_mean + scale * (estimate - sample.label_mean), low, high)
    elif question.estimand == "unlabeled" and (known := sample.known_part):
        # With chances, the hidden rows' mean is what is left of the table's once the labelled rows are taken out.
        scale = np.where(of_hidden_rows, hidden_share, 1.0)
        table, share = sample.label_mean + scale * (estimate - sample.label_mean), known.share * of_hidden_rows
        estimate, scale = np.clip((table - share * known.label_mean) / (1 - share), low, high), scale / (1 - share)
    variance = scale**2 * (labels.variance + beyond_labels)

    def posterior() -> Posterior:
        rest = (
            *noise_sources(scale**2 * hidden, sample.clusters, 1, -slope),
            ErrorSource.independent(scale**2 * through_target),
        )
        sources = (*labels.error_sources(scale), *predictions.error_sources(scale * reach), *rest)
        return Posterior(
            estimate,
            sources,
            within.residual.freedom,
            ratio(scale * step, variance),
            question.bounds,
            sample.most_freedom,
        )

    squared_error = scale**2 * (labels.squared_error + beyond_labels)
    # A large drift is mostly the noise of a small pilot, which more labels remove.
    lasting = np.minimum(beyond_labels, hidden + 2 * slope**2 * predictions.variance * ~of_hidden_rows)
    return Answer(estimate, variance, squared_error, lasting, scale * step, posterior)
