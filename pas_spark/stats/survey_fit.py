"""A method run on a survey's cells, and the posteriors of the problems and of any groups of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import constants, methods
from pas_spark.stats.blend import Blend
from pas_spark.stats.diagnostics import classical_variance
from pas_spark.stats.fit import Factor, Fit, Question
from pas_spark.stats.metrics import LinearisedMetric, linearise
from pas_spark.stats.posterior import ErrorSource, Posterior
from pas_spark.stats.survey import Survey
from pas_spark.stats.timeline import Timeline


def fit_survey(name: str, survey: Survey, question: Question) -> SurveyFit:
    is_unbiased = methods.METHODS[name].corrects_ratio_bias
    for_cells = _question_for_cells(survey, question) if survey.is_stratified else question
    of_cells = methods.fit(name, survey.sample(question.estimand, is_unbiased), for_cells)
    return SurveyFit(survey, question, of_cells, is_unbiased)


def _question_for_cells(survey: Survey, question: Question) -> Question:
    """A stratum is one more key, and so is the problem."""
    problem = survey.cells.problem
    factors = [
        replace(factor, levels=factor.levels[problem])
        for factor in question.factors
        if len(np.unique(factor.levels)) <= problem[-1] or factor.family is not None
    ]
    factors += [Factor("group", problem, is_key=False), Factor("stratum", survey.cells.stratum, is_key=False)]
    covariates = {name: column[problem] for name, column in question.covariates.items()}
    timeline = question.timeline and question.timeline.take(problem)
    version = None if question.versions is None else question.versions.version[survey.stratum]
    if version is not None and version.min() == version.max():
        version = None
    if version is not None:
        # A new model may be wrong in other groups than the old one was.
        factors += [
            Factor(f"{factor.name} × model version", factor.levels * (version.max() + 1) + version, is_key=False)
            for factor in factors[:-2]
            if not factor.is_time
        ]
    return replace(question, covariates=covariates, factors=tuple(factors), timeline=timeline, version=version)


@dataclass(frozen=True)
class SurveyFit:
    survey: Survey
    question: Question
    of_cells: Fit
    is_unbiased: bool  # the ratio bias was taken out of the cells' means

    @cached_property
    def of_problems(self) -> Fit:
        """What the table of estimates shows."""
        cells = self.of_cells
        if cells.posterior is None:
            return cells
        posterior = self.problems(self.cells)
        if self._problems_are_periods:
            posterior = self._sums(np.arange(self.survey.problems))
        elif self._cells_are_problems:
            if posterior is cells.posterior:
                return cells
            lower, upper = posterior.interval(self.question.alpha)
            return replace(cells, lower=lower, upper=upper, posterior=posterior)
        squared_error = posterior.variance
        if cells.error_model and not self._problems_are_periods:
            squared_error = self.problems(self.with_design_errors(cells.error_model.posterior(False))).variance
        counted = self._has_labels & np.isfinite(posterior.mean)
        return Fit.of(
            posterior,
            self.question.alpha,
            power=self._averaged(cells.power),
            weight=self._averaged(np.maximum(cells.weight, self._problems_are_periods and self._in_enough_labels)),
            risk=float(squared_error[counted].mean()) if counted.any() else np.nan,
            omega=cells.omega,
            details=cells.details,
            has_converged=cells.has_converged,
            odd={oddity: np.bincount(self.survey.problem, mask) > 0 for oddity, mask in cells.odd.items()},
        )

    def of_groups(self, group: Array) -> Posterior:
        """`group` numbers each problem's group from 0. Groups of one problem each are exactly those problems."""
        if group.max() + 1 == len(group):
            assert self.of_problems.posterior
            return self.of_problems.posterior.take(np.argsort(group))
        return self._sums(group)

    def overall(self) -> Posterior:
        return self.of_groups(np.zeros(self.survey.problems, dtype=np.intp))

    def _sums(self, group: Array) -> Posterior:
        blend = self.blend_for(group)
        metric = self.metric(group, self.means_for_sums(blend))
        return metric.with_errors(blend.weighted_sums(metric.gradient), self.cells.variance)

    def blend_for(self, group: Array) -> Blend:
        """Shrinkage trades bias for noise, and a sum over everything, or over a period, has little noise to trade.

        So there the cells with labels give their debiased means, if the period has enough of them.
        """
        labeled = self.survey.labeled_rows > 0
        if self.of_cells.unshrunk and not group.any():
            return self.blend(labeled, across_periods=True)
        if self.of_cells.unshrunk and self.are_periods(group):
            return self.blend(labeled & self._in_enough_labels)
        return self.blend(np.zeros(len(labeled), dtype=bool))

    def blend(self, is_debiased: Array, across_periods: bool = False) -> Blend:
        """In a period with enough labels, the other cells move with those labels, whatever the earlier periods did."""
        fit = self.of_cells
        if fit.unshrunk is None or not is_debiased.any():
            return Blend(self.cells, self.cells, is_debiased)
        fitted = self.cells
        if self.question.timeline and (self._in_enough_labels & ~is_debiased).any():
            fitted = self._cells_with_free_periods
        debiased = self.with_design_errors(fit.unshrunk())
        return Blend(fitted, debiased if across_periods else self.within_periods(debiased), is_debiased)

    def within_periods(self, debiased: Posterior) -> Posterior:
        """For sums inside one period, which have only that period's clusters to show their error."""
        clusters = self.survey.cells.clusters
        if clusters is None:
            return debiased
        pairs = np.unique(self.timeline_of_cells.period[clusters.cell] * clusters.count + clusters.cluster)
        counts = np.bincount(pairs // clusters.count)
        freedom = max(float(np.median(counts[counts > 0])) - 1, 1.0)
        # The jackknife's factor, for these clusters in place of all.
        deviation = np.full(len(debiased), np.sqrt((1 + 1 / freedom) / (1 + 1 / max(debiased.most_freedom, 1))))
        sources = tuple(source.times(deviation) for source in debiased.sources)
        return replace(debiased, sources=sources, most_freedom=freedom)

    def means_for_sums(self, blend: Blend) -> Array:
        ratio_bias = self.survey.ratio_bias
        if ratio_bias and self.of_cells.unshrunk and blend.is_debiased.any():
            return blend.mean + ratio_bias.cancelled_in_sums
        return blend.mean

    @cached_property
    def timeline_of_cells(self) -> Timeline:
        assert self.question.timeline
        return self.question.timeline.take(self.survey.cells.problem)

    @cached_property
    def has_enough_labels(self) -> Array:
        """For each period."""
        labels = np.bincount(self.timeline_of_cells.period, self.survey.labeled_rows)
        return labels >= constants.ENOUGH_LABELS

    @property
    def _in_enough_labels(self) -> Array:
        """For each cell: whether its period has."""
        return np.asarray(self.has_enough_labels[self.timeline_of_cells.period])

    @cached_property
    def _cells_with_free_periods(self) -> Posterior:
        assert self.of_cells.with_free_periods
        return self.with_design_errors(self.of_cells.with_free_periods(self.has_enough_labels))

    def are_periods(self, group: Array) -> bool:
        """Whether each of the groups is one whole period."""
        timeline = self.question.timeline
        if timeline is None or self.survey.pooled is not None or group.max() + 1 != timeline.periods:
            return False
        group_of_period = np.zeros(timeline.periods, dtype=np.intp)
        group_of_period[timeline.period] = group
        return bool((group_of_period[timeline.period] == group).all())

    @cached_property
    def _problems_are_periods(self) -> bool:
        """With one series, each row of the table is a period's overall figure."""
        are_periods = self.of_cells.unshrunk is not None and self.are_periods(np.arange(self.survey.problems))
        return are_periods and bool(self.has_enough_labels.any())

    def problems(self, cells: Posterior) -> Posterior:
        """From a posterior of the cells' mean labels to that of the problems' metric."""
        return cells if self._cells_are_problems else self.metric_of_problems.posterior(cells)

    def metric(self, group: Array, cell_means: Array | None = None) -> LinearisedMetric:
        means = self.of_cells.estimate if cell_means is None else cell_means
        return linearise(self.survey, self.question, group, means)

    @cached_property
    def metric_of_problems(self) -> LinearisedMetric:
        return self.metric(np.arange(self.survey.problems))

    @cached_property
    def cells(self) -> Posterior:
        """The posterior of the cells' mean labels."""
        assert self.of_cells.posterior
        return self.with_design_errors(self.of_cells.posterior)

    def with_design_errors(self, cells: Posterior, unseen: Array | None = None) -> Posterior:
        """With the errors that all of a stratum's cells have alike. `unseen` marks strata with no label anywhere."""
        survey = self.survey
        if survey.ratio_bias:
            left = survey.ratio_bias.doubt if self.is_unbiased else survey.ratio_bias.left_in(self.of_cells.power)
            cells = cells.with_source(ErrorSource.by_group(left, survey.stratum))
        unseen = survey.in_unlabeled_stratum if unseen is None else unseen
        if unseen.any():
            cells = cells.with_source(ErrorSource.by_group(unseen * self.label_span / 2, survey.stratum))
        return cells

    @property
    def label_span(self) -> float:
        """How far apart two labels can be."""
        bounds = self.question.bounds
        low, high = bounds if bounds and np.isfinite(bounds).all() else self.survey.cells.label_range
        return high - low

    @property
    def classical_risk(self) -> float:
        """The mean squared error that the labels alone would have under the design, over the problems with labels."""
        survey = self.survey
        question = self.question
        variance = classical_variance(survey.cells, survey.whole_size, question.estimand, question.bounds)
        counted = self._has_labels
        if not self._cells_are_problems:
            metric = self.metric_of_problems
            variance = metric.gradient.power(2) @ variance + metric.mix_variance
            counted = counted & np.isfinite(metric.value)
        return float(ratio(variance @ counted, counted.sum()))

    @property
    def _cells_are_problems(self) -> bool:
        return not self.survey.is_stratified and self.question.metric == "mean" and self.survey.pooled is None

    @property
    def _has_labels(self) -> Array:
        return np.bincount(self.survey.problem, self.survey.labeled_rows) > 0

    def _averaged(self, values: Array) -> Array:
        survey = self.survey
        return ratio(np.bincount(survey.problem, survey.mass * values), np.bincount(survey.problem, survey.mass))
