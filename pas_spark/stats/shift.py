"""Whether the labelled rows look like a random sample of their cells, as the design says they are."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.interval_ends import t_quantile
from pas_spark.stats.sample import Sample

_FALSE_ALARM = 0.001  # for each of the three tests below
_FEWEST_TO_SINGLE_OUT = 5


@dataclass(frozen=True)
class Shift:
    """Whether labelled and unlabelled rows have different predictions, as they should not if labels are random."""

    score: Array  # each problem's difference in standard errors, for the prediction where it is largest
    odd: Array  # problems that stand out by themselves
    overall: float  # in standard errors: the labelled rows' predictions are higher by this much
    scattered: float  # in standard errors: the differences are too large, whatever their signs
    alarm: bool

    def of_problems(self, problem: Array) -> "Shift":
        """From the cells, each problem takes its furthest."""
        if len(problem) == problem[-1] + 1:
            return self
        order = np.lexsort([np.abs(self.score), problem])
        furthest = order[np.diff(problem[order], append=-1) != 0]
        return replace(self, score=self.score[furthest], odd=np.bincount(problem, self.odd) > 0)


def population_shift(sample: Sample) -> Shift:
    if not sample.prediction_names:
        return Shift(np.zeros(len(sample)), np.zeros(len(sample), dtype=bool), 0.0, 0.0, alarm=False)
    n, N = sample.labeled_size[:, None], sample.unlabeled_size[:, None]
    variance = sample.predictions.variances * (ratio(1.0, n) + ratio(1.0, N))
    tested = (n > 0) & (N > 0) & (variance > 0)
    # One extreme row inflates its own side's variance, so the larger estimate guards against skewed predictions.
    sides = ratio(sample.labeled_predictions.variances, n)
    sides = sides + ratio(sample.unlabeled.variances, N)
    exact = ratio(-sample.gap, np.sqrt(variance)) * tested
    guarded = ratio(-sample.gap, np.sqrt(np.maximum(variance, sides))) * tested
    exact = exact if sample.row_dispersion is None else guarded  # under a design, only the sides' own variances hold
    count = tested.sum(axis=0)

    weights = np.sqrt(ratio(n * N.astype(float), n + N)) * tested
    spread = np.maximum(np.sum(weights**2, axis=0), np.sum((weights * (exact - guarded)) ** 2, axis=0) * 9)
    squared_correlations = count
    if sample.clusters:
        # Problems that share clusters differ by the same chance.
        for index, unit in enumerate(np.eye(len(count))):
            clusters = sample.combined(unit).clusters
            assert clusters
            factor = clusters.correlation(0, 1.0 * tested[:, index])
            spread[index] = max(spread[index], np.sum((weights[:, index] @ factor) ** 2))
            squared_correlations = np.maximum(squared_correlations, (factor.T @ factor).power(2).sum())
    overall = ratio(np.sum(weights * exact, axis=0), np.sqrt(spread))
    excess = (guarded**2 - 1) * tested
    scattered = ratio(excess.sum(axis=0), np.sqrt(np.maximum(np.sum(excess**2, axis=0), 2 * squared_correlations)))
    score = np.take_along_axis(guarded, np.abs(guarded).argmax(axis=1)[:, None], axis=1)[:, 0]
    enough = np.minimum(sample.labeled_size, sample.unlabeled_size) >= _FEWEST_TO_SINGLE_OUT
    # Half as much again as the normal quantile allows for means of few skewed values.
    allowance = 1 + 0.5 * np.sqrt(ratio(_FEWEST_TO_SINGLE_OUT, np.minimum(sample.labeled_size, sample.unlabeled_size)))
    odd = enough & (np.abs(score) > -ndtri(_FALSE_ALARM / 2 / max(count.sum(), 1)) * allowance)
    limit = t_quantile(min(sample.most_freedom, 1e9), _FALSE_ALARM / len(sample.prediction_names))
    strongest = float(overall[np.abs(overall).argmax()])
    alarm = bool(abs(strongest) > limit or scattered.max() > limit or odd.any())
    return Shift(score, odd, strongest, float(scattered.max()), alarm)
