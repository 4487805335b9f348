"""Each cell's true mean prediction μ, and then its mean label given μ. Both are shrunk by the mixed model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pas_spark.base.arrays import Array, group_means, group_medians, ratio
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats import constants
from pas_spark.stats.calibrated.mixed_fit import MixedFit
from pas_spark.stats.calibrated.mixed_model import NoisyMeans, fit_mixed_model
from pas_spark.stats.calibrated.terms import (
    FEWEST_PROBLEMS,
    covariate_columns,
    fenced,
    held_inside,
    key_terms,
    standardised,
    with_versions,
)
from pas_spark.stats.calibrated.within import RowVariance, Within
from pas_spark.stats.clusters import noise_sources
from pas_spark.stats.fit import Question
from pas_spark.stats.label_noise import two_valued_span
from pas_spark.stats.posterior import ErrorSource
from pas_spark.stats.sample import Sample


@dataclass(frozen=True)
class PredictionMeans:
    estimate: Array
    errors: tuple[ErrorSource, ...]
    has_converged: bool = True


def shrunk_prediction_means(sample: Sample, question: Question, variance: RowVariance) -> PredictionMeans:
    """Z_j = level + covariates + key effects + u_j + noise of variance τ²/rows"""
    if sample.problem.max() < FEWEST_PROBLEMS or not variance.fitted.all():
        return plain_prediction_means(sample, variance)
    rows = sample.predictions.weight
    means = sample.predictions.mean_of(FIRST_PREDICTION)
    everywhere = np.ones(len(sample), dtype=bool)
    centre = group_medians(means, sample.stratum, everywhere)
    noisy = NoisyMeans(
        value=means - centre,
        observed=everywhere,
        noise=variance.fitted / rows,
        own_noise=variance.blended / rows,
        cautious_noise=variance.cautious / rows,
        freedom=variance.freedom,
        size=rows,
        correlation=sample.clusters and sample.clusters.correlation(label=0, slope=np.ones(len(sample))),
    )
    columns = {"level": np.ones(len(sample)), **covariate_columns(question.covariates, everywhere)}
    deviation = float(np.sqrt(variance.fitted.mean() + means.var()))
    terms = with_versions(key_terms(question.factors, everywhere), question.version, deviation, line=None)
    fit = fit_mixed_model(noisy, columns, terms)
    return PredictionMeans(centre + fit.estimate, fit.error_sources(for_intervals=True), fit.solution.has_converged)


def plain_prediction_means(sample: Sample, variance: RowVariance) -> PredictionMeans:
    noise = variance.blended / sample.predictions.weight
    errors = noise_sources(noise, sample.clusters, label=0, slope=np.ones(len(sample)))
    return PredictionMeans(sample.predictions.mean_of(FIRST_PREDICTION), errors)


def debiased_means(sample: Sample, within: Within, prediction_means: Array) -> NoisyMeans:
    """S = Ȳ + β(μ − Z̄), with the variance v = s²/n + (μ − Z̄)²·Var β"""
    size = np.maximum(sample.labeled_size, 1)  # a cell with no labels is given the noise of a single one
    shift = np.where(sample.has_labels, prediction_means - sample.labeled.mean_of(FIRST_PREDICTION), 0.0)
    from_slope = shift**2 * within.shared.variance * within.wildness.prediction_trust
    jackknife = jackknife_factor(sample)
    low, high = within.tame.label_range
    return NoisyMeans(
        value=sample.label_mean + within.slope * shift,
        observed=sample.has_labels,
        noise=jackknife * (within.residual.fitted / size + from_slope),
        own_noise=jackknife * (within.residual.blended / size + from_slope),
        freedom=within.residual.freedom,
        size=size,
        lean=lean_to_the_model(within, size[sample.has_labels]),
        cautious_noise=jackknife * (within.residual.cautious / size + from_slope),
        kurtosis=within.residual.kurtosis,
        rarity=rarity(within),
        jump=sample.dispersion * (high - low) / size,
        correlation=sample.clusters and sample.clusters.correlation(label=1, slope=-within.slope),
    )


def lean_to_the_model(within: Within, size: Array) -> float:
    """A pair of two-valued labels agrees or not, which says next to nothing of its cell.

    So where cells have no more than that, a model that looks calibrated is expected to need no correction.
    """
    share_of_pairs = min(float(np.mean(2 / size)), 1) * within.tame.dispersion
    return constants.CALIBRATED_LEAN * within.shared.calibrated_chance * share_of_pairs


def rarity(within: Within) -> float:
    """4p(1 − p) for two-valued labels, and nearly 1 for those that keep clear of their range's ends."""
    low, high = within.tame.label_range
    of_the_most = min(float(ratio(4 * within.residual.fitted.mean(), (high - low) ** 2, 1.0)), 1)
    return 1 + within.tame.dispersion * (of_the_most - 1)


def jackknife_factor(sample: Sample) -> float:
    """G/(G − 1) once more, for G shared clusters. With few of them the usual correction alone covers too little."""
    return 1 + 1 / max(sample.most_freedom, 1)


@dataclass(frozen=True)
class ShrunkLabelMeans:
    """The mixed model of (S − offset)/unit."""

    fit: MixedFit
    offset: Array
    unit: Array
    slope_across: float  # of the targets on μ, which need not be the slope inside the cells

    @property
    def estimate(self) -> Array:
        return self.offset + self.unit * self.fit.estimate

    @property
    def target(self) -> Array:
        return self.offset + self.unit * self.fit.target

    @property
    def share(self) -> Array:
        return self.fit.share

    @property
    def noise_scale(self) -> float:
        return self.fit.variances.noise_scale

    @property
    def prior_variance(self) -> Array:
        variances = self.fit.variances
        return self.unit**2 * (variances.typical + variances.unexplained + self.fit.solution.held_out_variance)

    @property
    def is_beyond_fence(self) -> Array:
        """Whether most of a cell's prior variance comes of its far mean prediction."""
        return np.asarray(2 * self.unit**2 * self.fit.variances.unexplained > self.prior_variance)

    def error_sources(self, for_intervals: bool) -> tuple[ErrorSource, ...]:
        return tuple(source.times(self.unit) for source in self.fit.error_sources(for_intervals))

    def with_noise_times(self, factor: Array, observed: Array) -> ShrunkLabelMeans:
        return replace(self, fit=self.fit.with_noise_times(factor, observed))


def shrink_label_means(
    sample: Sample, question: Question, within: Within, prediction_means: Array, other_predictions: dict[str, Array]
) -> ShrunkLabelMeans:
    """S_j = μ̄ + β(μ_j − μ̄) + x_j'b + key effects + u_j + noise

    The prior expects most of b to be 0, so a calibrated model is used as it is.
    """
    labeled = sample.has_labels
    stratum = sample.stratum
    debiased = debiased_means(sample, within, prediction_means)
    middle = group_medians(prediction_means, stratum, labeled)
    held = middle + fenced(prediction_means - middle, labeled, within.wildness.prediction_span)
    # Strata may differ by any amount, so each is centred, and scaled by its own residual deviation.
    centre = group_means(held, stratum, labeled + 1e-12)
    residual = within.residual.fitted
    unit = np.sqrt(group_medians(residual, stratum, labeled) / np.median(residual[labeled]))
    centred = (held - centre) * standardised(held, labeled).any()
    offset = held_near_equal_labels(centre, sample, question) + within.shared.value * centred
    if (beyond_fence := prediction_means - held).any():
        # Nothing shows what lies beyond the fence, so all of it is allowed for, along the steeper of the two slopes.
        inside = labeled & (beyond_fence == 0)
        apart = centred[inside] - centred[inside].mean()
        slope = max(abs(within.shared.value), abs(ratio(apart @ debiased.value[inside], apart @ apart)))
        debiased = replace(debiased, unexplained=(slope * beyond_fence) ** 2)
    columns = _target_columns(sample, question, standardised(centred / unit, labeled), other_predictions)
    deviation = float(np.sqrt(np.median(residual[labeled]) + debiased.value[labeled].var()))
    terms = with_versions(key_terms(question.factors, labeled), question.version, deviation, columns["prediction"])
    fit = fit_mixed_model(replace(debiased.standardised(offset, unit), timeline=question.timeline), columns, terms)

    apart = centred[labeled]
    slope_across = within.shared.value + float(ratio((unit * fit.regression)[labeled] @ apart, apart @ apart))
    return ShrunkLabelMeans(fit, offset, unit, slope_across)


def held_near_equal_labels(level: Array, sample: Sample, question: Question) -> Array:
    """If all the labels are equal, the level goes no further from them than half an event would take it."""
    lowest, highest = sample.label_range
    if lowest < highest:
        return level
    reach = two_valued_span(sample, question.bounds) / 2 / (sample.labeled_size.sum() + 1)
    return np.asarray(np.clip(level, lowest - reach, lowest + reach))


def _target_columns(
    sample: Sample, question: Question, line: Array, other_predictions: dict[str, Array]
) -> dict[str, Array]:
    """x, most important first. `line` is μ, standardised."""
    labeled = sample.has_labels

    def tamed(column: Array) -> Array:
        return standardised(fenced(column, labeled, 0), labeled)

    columns = {"level": np.ones(len(sample)), "prediction": line}
    if question.timeline:
        # How the model is wrong from series to series says nothing of how it is wrong from day to day. So what it
        # sees change passes by the slope inside the cells, as far as the labelled periods do not show otherwise.
        chain = question.timeline.series * (sample.stratum.max() + 1) + sample.stratum
        usual = group_means(line, np.unique(chain, return_inverse=True)[1], labeled + 1e-12)
        columns["prediction"] = standardised(usual, labeled) if np.ptp(chain) else 0 * line
        columns["change in the prediction"] = held_inside(line - usual, labeled)
        line = columns["prediction"]
    if sample.is_stratified:
        # Inside a band the predictions hardly vary. How a problem's rows fall among the bands still says much.
        predictions = sample.predictions.mean_of(FIRST_PREDICTION)
        columns["group's prediction"] = tamed(group_means(predictions, sample.problem, sample.rows))
    columns |= covariate_columns(question.covariates, labeled)
    columns["prediction squared"] = held_inside(line, labeled) ** 2
    columns["prediction cubed"] = held_inside(line, labeled) ** 3
    columns["log rows"] = held_inside(standardised(np.log(sample.rows), labeled), labeled)
    # Teams label more where they expect trouble, and those cells would set the target for all the others.
    rate = ratio(np.bincount(sample.stratum, sample.picks), np.bincount(sample.stratum, sample.rows))
    expected_picks = sample.rows * rate[sample.stratum]
    if np.mean(ratio((sample.picks - expected_picks) ** 2, expected_picks)) >= constants.UNEVEN_LABELLING:
        log_share = np.log((sample.picks + 0.5) / (expected_picks + 0.5))
        columns["labelled share"] = held_inside(standardised(log_share, labeled), labeled)
    if len(other_predictions) * constants.PROBLEMS_FOR_EACH_PREDICTION <= labeled.sum():
        columns |= {name: tamed(column) for name, column in other_predictions.items()}
    return columns


@dataclass(frozen=True)
class PlainLabelMeans:
    """The regression estimator. A cell with no labels takes the others' mean, moved along the slope."""

    sample: Sample
    slope: Array
    estimate: Array
    observed: Array
    noise: Array
    variance_without_labels: Array

    noise_scale = 1.0
    slope_across = 0.0

    @property
    def share(self) -> Array:
        return 1.0 * ~self.observed

    @property
    def prior_variance(self) -> Array:
        return np.where(self.observed, np.inf, self.variance_without_labels)

    def error_sources(self, for_intervals: bool) -> tuple[ErrorSource, ...]:
        variance = np.where(self.observed, self.noise, self.variance_without_labels)
        if for_intervals and self.sample.cluster_count:
            # This takes the place of the jackknife's factor.
            variance *= (1 + constants.CLUSTER_SQUARED_SKEW / self.sample.cluster_count) / jackknife_factor(self.sample)
        return noise_sources(variance, self.sample.clusters, label=1, slope=-self.slope)

    def with_noise_times(self, factor: Array, observed: Array) -> PlainLabelMeans:
        return replace(self, noise=factor * self.noise, observed=observed)


def plain_label_means(sample: Sample, within: Within, prediction_means: Array) -> PlainLabelMeans:
    labeled = sample.has_labels
    slope = within.shared.value
    debiased = debiased_means(sample, within, prediction_means)
    along_slope = slope * (prediction_means - prediction_means[labeled].mean())
    # One or two cells cannot show how much cells differ, so allow as much as single labels do, and as those cells do.
    label_variance = within.residual.fitted + slope**2 * within.prediction.fitted
    seen_apart = np.ptp(debiased.value[labeled]) ** 2 + debiased.own_noise[labeled].mean()
    return PlainLabelMeans(
        sample=sample,
        slope=within.slope,
        estimate=np.where(labeled, debiased.value, debiased.value[labeled].mean() + along_slope),
        observed=labeled,
        noise=debiased.own_noise,
        variance_without_labels=label_variance + seen_apart + along_slope**2,
    )
