"""From the posterior of the cells' mean labels to that of any group's mean, precision, recall, accuracy or F1.

Each is a ratio of sums over the group's cells, with M a cell's mass and θ its mean label:

    g = Σ M·(a·θ + b) / Σ M·(c·θ + d)

It is linear in θ for the mean, precision and accuracy. Recall and F1 are taken as linear around the estimates, and
their intervals lean as a ratio's do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.fit import Fit, Question
from pas_spark.stats.posterior import ErrorSource, Posterior
from pas_spark.stats.survey import Survey

# a, b, c and d, from whether a cell's rows are predicted positive (1) or not (0)
METRICS: dict[str, Callable[[Array], tuple[Array | float, ...]]] = {
    "mean": lambda positive: (1.0, 0.0, 0.0, 1.0),
    "precision": lambda positive: (positive, 0.0, 0.0, positive),
    "recall": lambda positive: (positive, 0.0, 1.0, 0.0),
    "accuracy": lambda positive: (2 * positive - 1, 1 - positive, 0.0, 1.0),
    "f1": lambda positive: (2 * positive, 0.0, 1.0, positive),
}


@dataclass(frozen=True)
class Linearised:
    value: Array  # g; NaN where it is 0/0
    gradient: sparse.csr_matrix  # in the cells' θ
    mix_variance: Array  # from chance in how many of a problem's rows fall in each stratum
    curvature: sparse.csr_matrix | None  # the gradient times that of the denominator's logarithm, if that has one


@dataclass(frozen=True)
class Reading:
    survey: Survey
    cell_fit: Fit
    question: Question
    ratio_bias_left: Array | None = None  # the standard deviation of an error that a stratum's cells share

    @cached_property
    def _cells(self) -> Posterior:
        assert self.cell_fit.posterior
        return self._with_errors_of_strata(self.cell_fit.posterior())

    def _with_errors_of_strata(self, posterior: Posterior) -> Posterior:
        survey = self.survey
        if self.ratio_bias_left is not None:
            posterior = posterior.with_source(ErrorSource.by_group(self.ratio_bias_left, survey.stratum))
        if (unknown := survey.in_unlabeled_stratum).any():
            # Nothing shows the labels of such a stratum, and its error is the same in every problem.
            span = survey.cells.label_max.max() - survey.cells.label_min.min()
            if posterior.bounds and np.isfinite(posterior.bounds).all():
                span = posterior.bounds[1] - posterior.bounds[0]
            posterior = posterior.with_source(ErrorSource.by_group(unknown * span / 2, survey.stratum))
        return posterior

    def linearised(self, group: Array, means: Array) -> Linearised:
        """`group` numbers each problem's group from 0."""
        survey, question, group = self.survey, self.question, group[self.survey.problem]
        mass = survey.mass
        if question.estimand == "unlabeled":
            mass = np.where(np.bincount(group, survey.unlabeled_mass)[group] > 0, survey.unlabeled_mass, mass)
        positive = np.zeros(len(mass)) if question.positive is None else 1.0 * question.positive[survey.stratum]
        a, b, c, d = METRICS[question.metric](positive)
        above, below = a * means + b, c * means + d
        total = np.bincount(group, mass * below)
        value = ratio(np.bincount(group, mass * above), total)
        share = ratio(mass, total[group])
        gradient = sparse.csr_matrix((share * (a - value[group] * c), (group, np.arange(len(group)))))
        pull = share * (above - value[group] * below)
        # The problems' own sizes are taken as given, so only what differs inside a problem counts.
        pull -= mass * ratio(np.bincount(survey.problem, pull), np.bincount(survey.problem, mass))[survey.problem]
        mix = np.bincount(group, pull**2 / (survey.cells.labeled_size + survey.cells.whole_size)) * (
            question.estimand == "process"
        )
        curvature = gradient @ sparse.diags(share * c) if np.any(c) else None
        # With no positive label, any positives are the model's guess, and show nothing of what it misses.
        is_defined = (total > 0) & (question.metric != "recall" or survey.cells.label_max.max() > 0)
        return Linearised(np.where(is_defined, value, np.nan), gradient, mix, curvature)

    def of_groups(self, group: Array) -> Posterior:
        linear = self.linearised(group, self._cells.mean)
        return self._finished(self._cells.weighted_sums(linear.gradient), linear)

    def overall(self) -> Posterior:
        """Shrinkage trades bias for noise, and a sum over everything has little noise to trade.

        So cells with labels give their debiased means, which are right whatever the prior.
        The others give their targets.
        """
        everything = np.zeros(self.survey.problems, dtype=np.intp)
        if self.cell_fit.unshrunk is None:
            return self.of_groups(everything)
        labeled, unshrunk = self.survey.labeled_rows > 0, self._with_errors_of_strata(self.cell_fit.unshrunk())
        means = np.where(labeled, unshrunk.mean, self._cells.mean)
        if self.survey.has_only_labels and self.survey.ratio_bias:
            means = means + self.survey.ratio_bias.of_means[:, 0]  # what mends each cell would spoil their sum
        linear = self.linearised(everything, means)
        direct = linear.gradient @ sparse.diags(1.0 * labeled)
        # The targets' variance, and twice their covariance with the labels that they were fitted to.
        whole, part = self._cells.weighted_sums(sparse.vstack([linear.gradient, direct])).variance
        targets = ErrorSource.independent(np.array([max(whole - part, 0)]))
        return self._finished(unshrunk.weighted_sums(direct).with_source(targets), linear)

    def _finished(self, sums: Posterior, linear: Linearised) -> Posterior:
        bounds = self.question.bounds
        mean = np.clip(linear.value, *bounds) if bounds else linear.value
        finished = replace(sums, mean=mean, bounds=bounds)
        if linear.curvature is not None:
            # Fieller: a ratio's variance grows with its value by −2·Cov(g, log of the denominator).
            variance = self._cells.variance
            lean = ratio(-2 * (linear.curvature @ variance), linear.gradient.power(2) @ variance)
            finished = replace(finished, skewness=finished.skewness + lean)
        return (
            finished.with_source(ErrorSource.independent(linear.mix_variance))
            if linear.mix_variance.any()
            else finished
        )
