"""Each problem's mean label, given its true mean prediction μ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pas_spark.base.arrays import Array, group_means, group_medians, ratio
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.mixed_fit import MixedFit, Sources
from pas_spark.stats.calibrated.mixed_model import OWN_GROWING_WITH_NOISE, fit_mixed_model
from pas_spark.stats.calibrated.terms import covariate_columns, fenced, held_inside, key_terms, standardised
from pas_spark.stats.calibrated.within import Within
from pas_spark.stats.clusters import noise_sources
from pas_spark.stats.fit import Question
from pas_spark.stats.label_noise import two_valued_span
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
    error_sources: Callable[[Array], tuple[ErrorSource, ...]]  # of a multiple of each estimate
    unsupported: Array  # it has no label, and its μ is so far out that this is most of its error
    target: Array | None = None
    fit: MixedFit | None = None


def debiased_sources(sample: Sample, within: Within, prediction_means: Array) -> Sources:
    """S = Ȳ + β(μ − Z̄), with the variance v = s²/n + (μ − Z̄)²·Var β"""
    n, labeled = sample.labeled_size, sample.labeled_size > 0
    shift = np.where(labeled, prediction_means - sample.labeled.mean_of(FIRST_PREDICTION), 0.0)
    from_slope = shift**2 * within.shared.variance * within.wildness.prediction_trust
    # A problem with no labels may differ from its target as much as one with a single label.
    noise, own_noise = (
        variance / np.maximum(n, 1) + from_slope for variance in (within.residual.working, within.residual.blended)
    )
    # The jackknife's correction for shared clusters. With few of them the usual one covers too little.
    noise, own_noise = (variance * (1 + 1 / max(sample.most_freedom, 1)) for variance in (noise, own_noise))
    correlation = sample.clusters and sample.clusters.correlation(1, -within.slope)
    value, step = sample.label_mean + within.slope * shift, ratio(within.skew, n)
    return Sources(value, labeled, noise, own_noise, within.residual.freedom, np.maximum(n, 1), step, correlation)


def _target_columns(sample: Sample, question: Question, line: Array, others: dict[str, Array]) -> dict[str, Array]:
    """x, most important first. `line` is μ, standardised, and `others` are the means of the single predictions."""
    labeled, cells = sample.labeled_size > 0, question.cells
    curve = held_inside(line, labeled)
    rows = sample.labeled_size + sample.whole_size if sample.row_count is None else sample.row_count
    return {
        "level": np.ones(len(sample)),
        "prediction": line,
        # Inside a band the predictions hardly vary. How a problem's rows fall among the bands still says much.
        **({"group's prediction": standardised(fenced(cells.mean_prediction, labeled, 0), labeled)} if cells else {}),
        **covariate_columns(question.covariates, labeled),
        "prediction squared": curve**2,
        "prediction cubed": curve**3,
        "log rows": held_inside(standardised(np.log(rows), labeled), labeled),
        **_labelled_share(sample, rows, question.strata(len(sample))),
        **{name: standardised(fenced(column, labeled, 0), labeled) for name, column in others.items()},
    }


def _labelled_share(sample: Sample, rows: Array, strata: Array) -> dict[str, Array]:
    """Teams label more where they expect trouble, and those problems would set the target for all the others."""
    picks, labeled = sample.labeled_size if sample.pick_count is None else sample.pick_count, sample.labeled_size > 0
    at_one_rate = rows * ratio(np.bincount(strata, picks), np.bincount(strata, rows))[strata]
    if np.mean(ratio((picks - at_one_rate) ** 2, at_one_rate)) < constants.UNEVEN_LABELLING:
        return {}
    return {"labelled share": held_inside(standardised(np.log((picks + 0.5) / (at_one_rate + 0.5)), labeled), labeled)}


def _expected_level(sample: Sample, question: Question, sources: Sources, level: Array, centre: Array) -> Array:
    """The predictions' own level μ̄, unless the labels' `level` is far from it."""
    labeled, strata = sources.observed, question.strata(len(sample))
    reach = constants.FURTHEST_LEVEL * np.sqrt(group_medians(sources.noise, strata, labeled))
    if sample.label_min.min() == sample.label_max.max():
        # With no event yet, the level goes no further than half an event would take it.
        reach = np.full(len(sample), two_valued_span(sample, question.bounds) / 2 / (sample.labeled_size.sum() + 1))
    return np.clip(centre, level - reach, level + reach)


def shrink_label_means(
    sample: Sample, question: Question, within: Within, sources: Sources, means: Array, others: dict[str, Array]
) -> LabelMeans:
    """S_j = μ̄ + β(μ_j − μ̄) + x_j'b + key effects + u_j + noise

    The prior expects most of b to be 0, so a calibrated model is used as it is.
    """
    labeled, slope, strata = sources.observed, within.shared.value, question.strata(len(sample))
    # Strata may differ by any amount, so each is centred, and scaled by its own residual deviation.
    middle = group_medians(means, strata, labeled)
    held = middle + fenced(means - middle, labeled, within.wildness.prediction_span)
    centre = group_means(held, strata, labeled + 1e-12)
    unit = np.sqrt(
        group_medians(within.residual.working, strata, labeled) / np.median(within.residual.working[labeled])
    )
    line = standardised((held - centre) / unit, labeled) * (np.ptp(held[labeled]) > 1e-13 * np.abs(held[labeled]).max())
    along_slope = slope * (held - centre)
    level = group_medians(sources.value - along_slope, strata, labeled)
    offset = _expected_level(sample, question, sources, level, centre) + along_slope
    columns = _target_columns(sample, question, line, others)
    terms = key_terms(question.factors, labeled)
    if question.cells:
        sources = _allowing_for_rare_events(sources, sources.value - level - along_slope)
    family = replace(
        OWN_GROWING_WITH_NOISE,
        knee=constants.USUAL_OMEGA * float(np.mean(sample.labeled_size[labeled])),
        decay=constants.OWN_DECAY,
    )
    fit = fit_mixed_model(sources.standardised(offset, unit), columns, terms, family)

    apart = (held - centre)[labeled]
    across = slope + float(ratio((unit * fit.regression)[labeled] @ apart * line.any(), apart @ apart))
    # Nothing shows what lies beyond the fence, so the whole of it is allowed for where labels do not settle it.
    beyond = np.minimum((across * (means - held)) ** 2, np.where(labeled, (unit * fit.distance) ** 2, np.inf))
    return LabelMeans(
        estimate=offset + unit * fit.estimate,
        variance=unit**2 * fit.variance + fit.share**2 * beyond,
        squared_error=unit**2 * fit.squared_error,
        share=fit.share,
        prior_variance=unit**2 * (fit.prior_variance + fit.solution.held_out_variance),
        drift=fit.share * (across - within.slope),
        error_sources=lambda scale: (
            *fit.error_sources(scale * unit),
            ErrorSource.independent((scale * fit.share) ** 2 * beyond),
        ),
        target=offset + unit * fit.target,
        fit=fit,
        unsupported=~labeled & (beyond > unit**2 * fit.variance),
    )


def _allowing_for_rare_events(sources: Sources, distance: Array) -> Sources:
    """One event in a stratum that has hardly any lies many deviations out, and would pass for its problem's effect."""
    enough = np.minimum(sources.tail_noise(distance), (distance / constants.RARE_EVENT_REACH) ** 2)
    is_rare = sources.observed & (sources.step * distance > constants.RARE_EVENT_REACH * sources.noise)
    return replace(sources, noise=np.where(is_rare, np.maximum(sources.noise, enough), sources.noise))


def unshrunk_label_means(sample: Sample, within: Within, sources: Sources, means: Array) -> LabelMeans:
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
        error_sources=lambda scale: noise_sources(scale**2 * variance, sample.clusters, 1, -within.slope),
        unsupported=np.zeros(len(means), dtype=bool),
    )
