"""From the cells' mean labels to any group's mean, precision, recall, accuracy or F1.

Each is a ratio of sums over the group's cells, with M a cell's mass and θ its mean label:

    g = Σ M·(a·θ + b) / Σ M·(c·θ + d)

It is linear in θ for the mean, precision and accuracy. Recall and F1 are taken as linear around the estimates, and
their intervals lean as a ratio's do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.fit import Question
from pas_spark.stats.interval_ends import Bounds
from pas_spark.stats.posterior import Posterior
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
class LinearisedMetric:
    """Each group's metric, as a linear function of the cells' mean labels."""

    value: Array  # g; NaN where it is 0/0
    gradient: sparse.csr_matrix  # in the cells' θ
    mix_variance: Array  # from chance in how many of a problem's rows fall in each stratum
    whole_mix_variance: Array  # from chance in how many of the group's rows fall in each cell
    curvature: sparse.csr_matrix | None  # the gradient times that of the denominator's logarithm, if that has one
    bounds: Bounds | None

    def posterior(self, cells: Posterior) -> Posterior:
        return self.with_errors(cells.weighted_sums(self.gradient), cells.variance)

    def with_errors(self, sums: Posterior, cell_variance: Array) -> Posterior:
        """`sums` holds the errors of gradient·θ."""
        skewness = sums.skewness
        if self.curvature is not None:
            # Fieller: a ratio's variance grows with its value by −2·Cov(g, log of the denominator).
            skewness = skewness + ratio(-2 * (self.curvature @ cell_variance), self.gradient.power(2) @ cell_variance)
        mean = np.clip(self.value, *self.bounds) if self.bounds else self.value
        metric = replace(sums, mean=mean, skewness=skewness, bounds=self.bounds, closed_form=None)
        return metric.with_variance(self.mix_variance)


def linearise(survey: Survey, question: Question, group_of_problem: Array, cell_means: Array) -> LinearisedMetric:
    """`group_of_problem` numbers the groups from 0."""
    group = group_of_problem[survey.problem]
    mass = survey.mass
    if question.estimand == "unlabeled":
        has_unlabeled_rows = np.bincount(group, survey.unlabeled_mass)[group] > 0
        mass = np.where(has_unlabeled_rows, survey.unlabeled_mass, mass)
    positive = np.zeros(len(mass)) if question.positive is None else 1.0 * question.positive[survey.stratum]
    a, b, c, d = METRICS[question.metric](positive)
    numerator = a * cell_means + b
    denominator = c * cell_means + d
    total = np.bincount(group, mass * denominator)
    value = ratio(np.bincount(group, mass * numerator), total)
    share = ratio(mass, total[group])
    gradient = sparse.csr_matrix((share * (a - value[group] * c), (group, np.arange(len(group)))))

    pull = share * (numerator - value[group] * denominator)
    size = survey.cells.labeled_size + survey.whole_size
    whole_mix_variance = np.bincount(group, ratio(pull**2, size))
    mix_variance: Array = np.zeros(len(total))
    if question.estimand == "process" and survey.is_stratified:
        # The problems' own sizes are taken as given, so only what differs inside a problem counts.
        problem = survey.cells.problem
        pull -= mass * ratio(np.bincount(problem, pull), np.bincount(problem, mass))[problem]
        mix_variance = np.bincount(group, pull**2 / size)
    # With no positive label, any positives are the model's guess, and show nothing of what it misses.
    is_defined = (total > 0) & (question.metric != "recall" or survey.cells.label_range[1] > 0)
    return LinearisedMetric(
        value=np.where(is_defined, value, np.nan),
        gradient=gradient,
        mix_variance=mix_variance,
        whole_mix_variance=whole_mix_variance,
        curvature=gradient @ sparse.diags(share * c) if np.any(c) else None,
        bounds=question.bounds,
    )
