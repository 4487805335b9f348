"""`calibrated_pas`: debias with a slope shared by all cells, then shrink toward what the other cells say.

It extends the covariate-powered shrinkage of Fay and Herriot (1979) and Ignatiadis and Wager (2019) with crossed random
effects and heavy tails. docs/methods.md gives the formulas.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.calibrated.combination import combine_predictions
from pas_spark.stats.calibrated.means import (
    PlainLabelMeans,
    PredictionMeans,
    ShrunkLabelMeans,
    plain_label_means,
    plain_prediction_means,
    shrink_label_means,
    shrunk_prediction_means,
)
from pas_spark.stats.calibrated.mixed_fit import MixedFit
from pas_spark.stats.calibrated.terms import FEWEST_PROBLEMS
from pas_spark.stats.calibrated.versions import on_one_scale
from pas_spark.stats.calibrated.within import Within, fit_within, with_each_periods_scatter
from pas_spark.stats.clusters import noise_sources
from pas_spark.stats.fit import Debiasing, Fit, Oddity, Question
from pas_spark.stats.interval_ends import Bounds
from pas_spark.stats.label_noise import label_skew
from pas_spark.stats.posterior import ErrorSource, Posterior
from pas_spark.stats.sample import Estimand, Sample

# These only choose what the diagnostics say.
_FEWEST_FOR_EVERY_COLUMN = 8
_MOST_TERMS_SHOWN = 6
_NOTABLE_SHARE = 0.05
_SURELY_FAR = 0.99


def calibrated_pas(given: Sample, question: Question) -> Fit:
    combination = combine_predictions(given)
    sample = given.combined(combination.weights)
    weights = combination.weights
    if question.version is not None and len(weights):
        sample, weights = on_one_scale(given, question)
    within = fit_within(sample, question.bounds, combination.parameters)
    if question.timeline:
        within = with_each_periods_scatter(within, sample, question.timeline.period)
    predictions = shrunk_prediction_means(sample, question, within.prediction)
    labeled_problems = int(np.count_nonzero(np.bincount(sample.problem, sample.has_labels)))
    labels: ShrunkLabelMeans | PlainLabelMeans
    if labeled_problems >= FEWEST_PROBLEMS:
        further = combination.used[1:] if question.version is None else []
        others = {f"prediction {index + 1}": given.predictions.mean[:, index] for index in further}
        labels = shrink_label_means(sample, question, within, predictions.estimate, others)
    else:
        labels = plain_label_means(sample, within, predictions.estimate)
    model = _Model(sample, within, predictions, labels, estimand=sample.estimand, bounds=question.bounds)

    hidden_share = ratio(sample.unlabeled_size, sample.predictions.weight)
    fit = Fit.of(
        model.posterior(),
        question.alpha,
        power=within.slope * weights.sum(axis=-1) * hidden_share * sample.has_labels,
        weight=1 - labels.share,
        risk=float(model.posterior(for_intervals=False).variance[sample.has_labels].mean()),
        details={
            "slope": (within.shared.value * _of_the_newest(weights, question)).tolist(),
            "predictions_used": combination.used,
            "form": "debiased, not shrunk",
            "fallback": f"Fewer than {FEWEST_PROBLEMS} groups have labels, so each is estimated by itself.",
        },
        debiasing=Debiasing(sample, within.slope),
        error_model=model,
        has_converged=predictions.has_converged,
        odd={
            Oddity.WILD_LABEL: within.wildness.has_wild_label,
            Oddity.WILD_PREDICTION: within.wildness.has_wild_prediction,
        },
    )
    if isinstance(labels, PlainLabelMeans):
        return fit
    del fit.details["fallback"]
    return replace(
        fit,
        omega=labels.fit.omega,
        risk_at=labels.fit.risk_at,
        target=labels.target,
        has_converged=fit.has_converged and labels.fit.solution.has_converged,
        details=fit.details | _describe(labels.fit, labeled_problems),
        unshrunk=cache(model.unshrunk),
        with_free_periods=model.with_free_periods,
        odd=fit.odd
        | {
            Oddity.FAR_PREDICTION: ~sample.has_labels & labels.is_beyond_fence,
            Oddity.FAR_FROM_TARGET: labels.fit.variances.far_chance > _SURELY_FAR,
        },
    )


def _of_the_newest(weights: Array, question: Question) -> Array:
    """With several model versions, each cell has its own weights."""
    if weights.ndim == 1:
        return weights
    return np.asarray(weights[np.argmax(question.timeline.period) if question.timeline else -1])


@dataclass(frozen=True)
class _Model:
    """The fitted parts, and the mean that is wanted of them. It is the fit's `ErrorModel`."""

    sample: Sample
    within: Within
    predictions: PredictionMeans
    labels: ShrunkLabelMeans | PlainLabelMeans
    estimand: Estimand
    bounds: Bounds | None
    clips: bool = True

    def posterior(self, for_intervals: bool = True) -> Posterior:
        """With θ the fitted mean label for the true mean prediction μ, the unknown part of the estimand is

        for the process      θ                and μ's own error comes in, times the slope
        for the hidden rows  θ + β(Z̃ − μ)     and their own noise s²/N comes in
        """
        estimand = self.estimand
        hidden_rows_apart = estimand.of_hidden_rows * (self.sample.prediction_mean[:, 0] - self.predictions.estimate)
        unknown = self._clipped(self.labels.estimate + self.within.slope * hidden_rows_apart)
        of_labels = self.labels.error_sources(for_intervals)
        of_hidden_rows = self._errors_of_hidden_rows()
        of_predictions = self._errors_of_predictions()
        skewness = self._skewness(unknown, _variance(of_labels), _variance(of_hidden_rows), _variance(of_predictions))
        sources = (*of_labels, *of_hidden_rows, *of_predictions)
        if np.ndim(estimand.share):
            sources = tuple(source.times(np.asarray(estimand.share)) for source in sources)
        return Posterior(
            mean=self._clipped(estimand.known + estimand.share * unknown),
            sources=sources,
            freedom=self.within.residual.freedom,
            skewness=ratio(skewness, estimand.share),
            bounds=self.bounds,
            most_freedom=self.sample.most_freedom,
        )

    def _errors_of_hidden_rows(self) -> tuple[ErrorSource, ...]:
        estimand = self.estimand
        if not np.any(estimand.of_hidden_rows):
            return ()
        slope = self.within.slope
        noise = ratio(self._own_residual_variance, estimand.hidden_size)
        # Where only some of the hidden rows were scored, Z̃ is itself an estimate of their mean prediction.
        noise += slope**2 * self.within.prediction.blended * estimand.unscored
        return noise_sources(estimand.of_hidden_rows * noise, self.sample.clusters, label=1, slope=-slope)

    def _errors_of_predictions(self) -> tuple[ErrorSource, ...]:
        of_process = np.logical_not(self.estimand.of_hidden_rows)
        if not np.any(of_process):
            return ()
        # μ's error also reaches the estimate through the target. ω holds the square of that part already.
        slope = self.within.slope
        reach = of_process * np.sqrt(slope**2 + 2 * np.maximum(slope * self._drift, 0))
        return tuple(source.times(reach) for source in self.predictions.errors)

    def _skewness(self, mean: Array, of_labels: Array, of_hidden_rows: Array, of_predictions: Array) -> Array:
        """The error's third cumulant over its squared variance, from the variances of its three parts.

        A mean of n rows has the third cumulant skew·variance/n, and n is a row's variance over the mean's.
        """
        fitted = self.labels.noise_scale * self.within.residual.fitted
        residual = self.labels.share * fitted + (1 - self.labels.share) * self._own_residual_variance
        of_a_label = residual + self.within.slope**2 * self.within.prediction.blended
        cumulant = (of_labels * np.minimum(of_labels, residual) + of_hidden_rows**2) / residual
        cumulant += of_predictions**2 / of_a_label
        cumulant *= label_skew(self.within.tame, self.bounds, mean)
        return ratio(cumulant, (of_labels + of_hidden_rows + of_predictions) ** 2)

    def _clipped(self, values: Array) -> Array:
        return np.clip(values, *self.bounds) if self.bounds and self.clips else values

    @property
    def _drift(self) -> Array:
        """How much more an estimate moves with μ than a label does with its prediction."""
        return self.labels.share * (self.labels.slope_across - self.within.slope)

    def unshrunk(self) -> Posterior:
        predictions = plain_prediction_means(self.sample, self.within.prediction)
        labels = plain_label_means(self.sample, self.within, predictions.estimate)
        # Clipping each of many means to the bounds would bias their sum.
        return replace(self, predictions=predictions, labels=labels, clips=False).posterior()

    def with_free_periods(self, is_free: Array) -> Posterior:
        assert isinstance(self.labels, ShrunkLabelMeans)
        labels = replace(self.labels, fit=self.labels.fit.with_free_periods(is_free))
        return replace(self, labels=labels, clips=False).posterior()

    @property
    def residual_variance(self) -> Array:
        if self.sample.two_valued:
            # A cell's own variance is then only its mean again. To follow it would starve cells with no event yet.
            return self.labels.noise_scale * self.within.residual.fitted
        return self._own_residual_variance

    @property
    def _own_residual_variance(self) -> Array:
        return self.labels.noise_scale * self.within.residual.blended

    @property
    def prior_variance(self) -> Array:
        return self.labels.prior_variance

    @property
    def label_error(self) -> Array:
        return _variance(self.labels.error_sources(for_intervals=True))

    @property
    def prediction_noise(self) -> Array:
        slope = self.within.slope
        return np.maximum(slope**2, (slope + self._drift) ** 2) * self.within.prediction.blended

    def with_more_labels(self, added: Array, still_hidden: Array) -> _Model:
        size = self.sample.labeled_size
        factor = np.maximum(size, 1) / np.maximum(size + added, 1)
        estimand = self.estimand
        if np.ndim(estimand.share):
            estimand = replace(
                estimand,
                known=estimand.known + estimand.share * (1 - still_hidden) * self.labels.estimate,
                share=estimand.share * still_hidden,
                hidden_size=estimand.hidden_size * still_hidden,
            )
        residual = replace(self.within.residual, freedom=self.within.residual.freedom + added.sum())
        labels = self.labels.with_noise_times(factor, observed=size + added > 0)
        return replace(self, labels=labels, estimand=estimand, within=replace(self.within, residual=residual))


def _variance(sources: tuple[ErrorSource, ...]) -> Array:
    return np.asarray(sum(source.variance for source in sources))


def _describe(fit: MixedFit, labeled_problems: int) -> dict[str, Any]:
    variances = fit.term_variances()
    total = sum(variances.values()) + fit.omega
    largest = sorted(variances, key=variances.__getitem__, reverse=True)[:_MOST_TERMS_SHOWN]
    shares = {name: round(variances[name] / total, 4) for name in largest}
    form = "shrunk toward what the slope expects"
    if notable := [name for name, share in shares.items() if share >= _NOTABLE_SHARE]:
        form += f", corrected by {', '.join(notable)}"
    details: dict[str, Any] = {"form": form, "target_weights": shares}
    if labeled_problems < _FEWEST_FOR_EVERY_COLUMN:
        details["fallback"] = f"With {labeled_problems} labelled groups, only the simpler targets were tried."
    return details
