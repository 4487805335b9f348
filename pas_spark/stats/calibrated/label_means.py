"""Each problem's mean label, given its true mean prediction μ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.mixed_fit import MixedFit, Sources
from pas_spark.stats.calibrated.mixed_model import OWN_GROWING_WITH_NOISE, fit_mixed_model
from pas_spark.stats.calibrated.terms import covariate_columns, fenced, held_inside, key_terms, standardised
from pas_spark.stats.calibrated.within import Within
from pas_spark.stats.fit import Question
from pas_spark.stats.intervals import label_skew
from pas_spark.stats.posterior import ErrorSource
from pas_spark.stats.sample import Sample


@dataclass(frozen=True)
class LabelMeans:
    estimate: Array
    variance: Array  # for the intervals
    squared_error: Array  # for the reported risk
    share: Array  # B: how much of the estimate is the target
    prior_variance: Array  # of the mean, before the problem's own labels are seen
    drift: Array  # how much more the estimate moves with μ than a label does with its prediction
    target: Array | None = None
    fit: MixedFit | None = None

    def error_sources(self, scale: Array) -> tuple[ErrorSource, ...]:
        return self.fit.error_sources(scale) if self.fit else (ErrorSource.independent(scale**2 * self.variance),)


def debiased_sources(sample: Sample, question: Question, within: Within, prediction_means: Array) -> Sources:
    """S = Ȳ + β(μ − Z̄), with the variance v = s²/n + (μ − Z̄)²·Var β"""
    n, labeled = sample.labeled_size, sample.labeled_size > 0
    shift = np.where(labeled, prediction_means - sample.labeled.mean_of(FIRST_PREDICTION), 0.0)
    from_slope = shift**2 * within.shared.variance * within.wildness.prediction_trust
    # A problem with no labels may differ from its target as much as one with a single label.
    noise, own_noise = (
        variance / np.maximum(n, 1) + from_slope for variance in (within.residual.working, within.residual.blended)
    )
    step = ratio(label_skew(within.tame, question.bounds, within.tame.overall_label_mean), n)
    return Sources(sample.label_mean + within.slope * shift, labeled, noise, own_noise, within.residual.freedom, step)


def shrink_label_means(
    sample: Sample, question: Question, within: Within, sources: Sources, means: Array, others: dict[str, Array]
) -> LabelMeans:
    """S_j = offset_j + x_j'b + key effects + u_j + noise, where the offset is what the slope alone expects of μ.

    The columns x are μ, the covariates, a cubic in μ, the predictions' spread, log rows, and the `others`: the means
    of the single predictions. The prior expects most of b to be 0, so a calibrated model is used as it is.
    """
    labeled, slope = sources.observed, within.shared.value
    held = fenced(means, labeled, within.wildness.prediction_span)
    line = standardised(held, labeled)
    curve = held_inside(line, labeled)
    columns = {
        "level": np.ones(len(sample)),
        "prediction": line,
        **covariate_columns(question.covariates, labeled),
        "prediction squared": curve**2,
        "spread of predictions": held_inside(standardised(within.prediction_spread, labeled), labeled),
        "prediction cubed": curve**3,
        "log rows": held_inside(standardised(np.log(sample.predictions.weight), labeled), labeled),
        **{name: standardised(fenced(column, labeled, 0), labeled) for name, column in others.items()},
    }
    centre = held[labeled].mean()
    level = np.median((sources.value - slope * (held - centre))[labeled])
    reach = constants.FURTHEST_LEVEL * np.sqrt(np.median(sources.noise[labeled]))
    reach *= sample.label_min.min() < sample.label_max.max()  # equal labels show nothing of how far off they may be
    offset = np.clip(centre, level - reach, level + reach) + slope * (held - centre)
    sources = replace(sources, value=np.where(labeled, sources.value - offset, 0.0))
    fit = fit_mixed_model(sources, columns, key_terms(question.factors, labeled), OWN_GROWING_WITH_NOISE)

    across = slope + float(ratio(np.mean((fit.regression * line)[labeled]), held[labeled].std()))
    # Nothing shows what lies beyond the fence, so the whole of it is allowed for where labels do not settle it.
    beyond = np.minimum((across * (means - held)) ** 2, np.where(labeled, fit.distance**2, np.inf))
    return LabelMeans(
        estimate=offset + fit.estimate,
        variance=fit.variance + fit.share**2 * beyond,
        squared_error=fit.squared_error,
        share=fit.share,
        prior_variance=fit.prior_variance + fit.solution.held_out_variance,
        drift=fit.share * (across - within.slope),
        target=offset + fit.solution.fitted,
        fit=fit,
    )


def unshrunk_label_means(within: Within, sources: Sources, means: Array) -> LabelMeans:
    """The regression estimator. A problem with no labels takes the others' mean, moved along the slope."""
    labeled, slope = sources.observed, within.shared.value
    apart = slope * (means - means[labeled].mean())
    # One or two problems cannot show how much problems differ, so allow as much as single labels do.
    label_variance = within.residual.working + slope**2 * within.prediction.working
    unknown = label_variance + np.ptp(sources.value[labeled]) ** 2 + apart**2 + sources.own_noise[labeled].mean()
    variance = np.where(labeled, sources.own_noise, unknown)
    return LabelMeans(
        estimate=np.where(labeled, sources.value, sources.value[labeled].mean() + apart),
        variance=variance,
        squared_error=variance,
        share=(~labeled).astype(float),
        prior_variance=np.where(labeled, np.inf, unknown),
        drift=np.zeros(len(means)),
    )
