"""Checks on the data, and what an estimate is worth beside the labels alone."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.variables import LABEL
from pas_spark.stats.calibrated.slope import pool_scatter
from pas_spark.stats.calibrated.wild import measure_wildness
from pas_spark.stats.intervals import Bounds, typical_label_variance
from pas_spark.stats.sample import Sample

STATUSES = ("no_rows", "no_labels", "one_label", "no_unlabeled", "constant_predictions", "constant_labels", "ok")
_FALSE_ALARM = 0.001  # for each of the three tests below
_FEWEST_TO_SINGLE_OUT = 5


def status_codes(sample: Sample) -> Array:
    """For each problem, the position in STATUSES of the first that applies."""
    varied = np.einsum("mii->m", sample.predictions.scatter) > 0
    varied |= not sample.prediction_names
    n, N = sample.labeled_size, sample.unlabeled_size
    conditions = [n + N == 0, n == 0, n == 1, N == 0, ~varied, sample.label_min == sample.label_max]
    return np.select(conditions, list(range(len(conditions))), len(conditions)).astype(np.int8)


def classical_risk(sample: Sample, estimand: str, bounds: Bounds | None) -> float:
    """The mean squared error of the label means, over the problems that have labels."""
    n, N = sample.labeled_size, sample.unlabeled_size
    typical = typical_label_variance(sample, bounds)
    varied = (sample.label_max > sample.label_min).any()
    variance = np.where((n > 1) & varied, sample.labeled.variance_of(LABEL), typical)
    factor = {"process": 1.0, "unlabeled": 1 + ratio(n, N), "table": ratio(N, n + N)}[estimand]
    return float(np.mean((ratio(variance, n) * factor)[n > 0]))


def worth_alone(sample: Sample) -> list[dict[str, float]]:
    """For each prediction by itself, with no shrinkage: the share R² of a label's variance inside a problem that it
    explains, and how many more labels that is worth, n·(1/(1 − R²·N/(n + N)) − 1).
    """
    pooled, labels = pool_scatter(sample, measure_wildness(sample)), sample.labeled_size.sum()
    label, cross, spread = pooled.matrix[0, 0], pooled.matrix[0, 1:], np.diag(pooled.matrix)[1:]
    # A useless prediction explains one degree of freedom by chance.
    explained = np.clip(ratio(ratio(cross**2, label * spread) * pooled.freedom - 1, pooled.freedom - 1), 0, 1)
    hidden = sample.labeled_size @ ratio(sample.unlabeled_size, sample.predictions.weight) / labels
    return [
        {"explained": float(share), "labels_worth": round(float(labels * (1 / (1 - share * hidden) - 1)))}
        for share in explained
    ]


@dataclass(frozen=True)
class Shift:
    """Whether labelled and unlabelled rows have different predictions, as they should not if labels are random."""

    score: Array  # each problem's difference in standard errors, for the prediction where it is largest
    odd: Array  # problems that stand out by themselves
    overall: float  # in standard errors: the labelled rows' predictions are higher by this much
    scattered: float  # in standard errors: the differences are too large, whatever their signs
    alarm: bool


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
    count = tested.sum(axis=0)

    weights = np.sqrt(ratio(n * N.astype(float), n + N)) * tested
    spread = np.maximum(np.sum(weights**2, axis=0), np.sum((weights * (exact - guarded)) ** 2, axis=0) * 9)
    overall = ratio(np.sum(weights * exact, axis=0), np.sqrt(spread))
    excess = (guarded**2 - 1) * tested
    scattered = ratio(excess.sum(axis=0), np.sqrt(np.maximum(np.sum(excess**2, axis=0), 2 * count)))
    score = np.take_along_axis(guarded, np.abs(guarded).argmax(axis=1)[:, None], axis=1)[:, 0]
    enough = np.minimum(sample.labeled_size, sample.unlabeled_size) >= _FEWEST_TO_SINGLE_OUT
    # Half as much again as the normal quantile allows for means of few skewed values.
    allowance = 1 + 0.5 * np.sqrt(ratio(_FEWEST_TO_SINGLE_OUT, np.minimum(sample.labeled_size, sample.unlabeled_size)))
    odd = enough & (np.abs(score) > -ndtri(_FALSE_ALARM / 2 / max(count.sum(), 1)) * allowance)
    limit = -ndtri(_FALSE_ALARM / 2 / len(sample.prediction_names))
    strongest = float(overall[np.abs(overall).argmax()])
    alarm = bool(abs(strongest) > limit or scattered.max() > limit or odd.any())
    return Shift(score, odd, strongest, float(scattered.max()), alarm)
