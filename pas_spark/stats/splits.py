"""Hiding labels at random, to see how each method would have done."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import methods
from pas_spark.stats.fit import Question
from pas_spark.stats.sample import Sample

Record = dict[str, float | str | None]


@dataclass(frozen=True)
class LabeledRows:
    """Rows sorted by problem. Every problem has at least two."""

    group: Array
    label: Array
    predictions: Sequence[Array]

    def labels_shown(self, fraction: float) -> Array:
        rows = np.bincount(self.group)
        return np.clip(np.floor(fraction * rows + 1e-9), 1, rows - 1)

    def split(self, fraction: float, estimand: str, rng: np.random.Generator) -> tuple[Sample, Array]:
        """A data set with ⌊fraction × rows⌋ labels in each problem, at least one, and the means to be estimated."""
        group, rows = self.group, np.bincount(self.group)
        start = (np.cumsum(rows) - rows)[group]
        shown = np.arange(len(group)) - start < self.labels_shown(fraction)[group]
        if estimand == "process":
            # Drawing with replacement makes the table itself the process, so its mean is the truth.
            chosen = start + rng.integers(rows[group])
        else:
            chosen = np.argsort(group + 0.5 * rng.random(len(group)))
        label = self.label[chosen]
        if estimand == "unlabeled":
            truth = np.bincount(group[~shown], label[~shown]) / np.bincount(group[~shown])
        else:
            truth = np.bincount(group, self.label) / rows
        visible = np.where(shown, label, np.nan)
        return Sample.of_rows(group, visible, [f[chosen] for f in self.predictions], len(rows)), truth


def score_methods(
    rows: LabeledRows, names: Sequence[str], question: Question, fraction: float, splits: int, seed: int
) -> tuple[list[Record], list[Record]]:
    """For each method, a row of the backtest's table, and the checks for its diagnostics."""
    rng = np.random.default_rng(seed)
    figures = np.empty((splits, len(names), 4))
    times_covered, reported = np.zeros((len(names), rows.group[-1] + 1)), np.empty((splits, len(names)))
    baseline = np.empty(splits)
    for split in range(splits):
        sample, truth = rows.split(fraction, question.estimand, rng)
        classical = (sample.label_mean - truth) ** 2
        baseline[split] = classical.mean()
        for index, name in enumerate(names):
            fit = methods.fit(name, sample, question)
            error, width = (fit.estimate - truth) ** 2, np.mean(fit.upper - fit.lower)
            slack = 1e-12 * np.abs(truth)  # a truth on a bound may be off it by rounding
            covered = (fit.lower - slack <= truth) & (truth <= fit.upper + slack)
            times_covered[index] += np.nan if np.isnan(width) else covered
            reported[split, index] = ratio(fit.risk, error.mean(), np.nan)
            figures[split, index] = (
                error.mean(),
                np.mean(error < classical),
                np.nan if np.isnan(width) else covered.mean(),
                width,
            )
    standard_errors = figures[:, :, 0].std(axis=0, ddof=1) / np.sqrt(splits)
    worst_tenth = np.sort(times_covered / splits)[:, : -(-times_covered.shape[1] // 10)].mean(axis=1)
    checks: list[Record] = [
        {
            "method": name,
            "fraction": fraction,
            "worst_tenth_coverage": None if np.isnan(worst) else float(worst),
            "reported_over_realised": None if np.isnan(over) else float(over),
        }
        for name, worst, over in zip(names, worst_tenth, np.median(reported, axis=0), strict=True)
    ]
    records: list[Record] = [
        {
            "method": name,
            "fraction": fraction,
            "mse": mse,
            "mse_se": standard_error,
            "mse_ratio": mse / baseline.mean() if baseline.any() else np.nan,
            "improved": improved,
            "coverage": coverage,
            "width": width,
        }
        for name, (mse, improved, coverage, width), standard_error in zip(
            names, figures.mean(axis=0), standard_errors, strict=True
        )
    ]
    return records, checks
