"""Hiding labels at random, to see how each method would have done."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError
from pas_spark.stats.fit import Question, SecondMoments
from pas_spark.stats.sample import Sample
from pas_spark.stats.survey import Survey
from pas_spark.stats.survey_fit import fit_survey
from pas_spark.stats.timeline import Timeline

Record = dict[str, float | str | None]
# Gives the last prediction anew for every row, from the numbers of the rows whose labels are shown, and their weights.
Relearn = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Split:
    survey: Survey
    truth: Array  # NaN where there is none
    problems: Array  # the numbers of those that have rows in this split


class Splittable(Protocol):
    @property
    def group(self) -> Array: ...

    def share_shown(self, fraction: float) -> float: ...

    def split(self, fraction: float, question: Question, rng: np.random.Generator) -> Split: ...


@dataclass(frozen=True)
class LabeledRows:
    """Rows sorted by problem. Every problem has at least two."""

    group: Array
    label: Array
    predictions: Sequence[Array]
    relearn: Relearn | None = None

    def labels_shown(self, fraction: float) -> Array:
        rows = np.bincount(self.group)
        return np.clip(np.floor(fraction * rows + 1e-9), 1, rows - 1)

    def share_shown(self, fraction: float) -> float:
        return float(self.labels_shown(fraction).sum() / len(self.label))

    def split(self, fraction: float, question: Question, rng: np.random.Generator) -> Split:
        """A data set with ⌊fraction × rows⌋ labels in each problem, at least one, and the means to be estimated."""
        group = self.group
        rows = np.bincount(self.group)
        start = (np.cumsum(rows) - rows)[group]
        shown = np.arange(len(group)) - start < self.labels_shown(fraction)[group]
        if question.estimand == "process":
            # Drawing with replacement makes the table itself the process, so its mean is the truth.
            chosen = start + rng.integers(rows[group])
        else:
            chosen = np.argsort(group + 0.5 * rng.random(len(group)))
        label = self.label[chosen]
        if question.estimand == "unlabeled":
            truth = np.bincount(group[~shown], label[~shown]) / np.bincount(group[~shown])
        else:
            truth = np.bincount(group, self.label) / rows
        visible = np.where(shown, label, np.nan)
        predictions = list(self.predictions)
        if self.relearn:
            predictions[-1] = self.relearn(chosen[shown], np.ones(shown.sum()))
        sample = Sample.of_rows(group, visible, [f[chosen] for f in predictions], len(rows))
        return Split(Survey.of_sample(sample), truth, np.arange(len(rows)))


def _about(question: Question, problems: Array, count: int) -> Question:
    if len(problems) == count:
        return question
    return replace(
        question,
        covariates={name: column[problems] for name, column in question.covariates.items()},
        factors=tuple(replace(factor, levels=factor.levels[problems]) for factor in question.factors),
        timeline=question.timeline and _timeline_of(question.timeline, problems),
        known=question.known and SecondMoments(*(column[problems] for column in vars(question.known).values())),
    )


def _timeline_of(timeline: Timeline, problems: Array) -> Timeline:
    """A split may lack whole series and periods."""
    series = np.unique(timeline.series[problems], return_inverse=True)[1]
    return Timeline.of(series, timeline.position[timeline.period[problems]])


def _label_means(survey: Survey, question: Question) -> Array:
    if survey.is_stratified or question.metric != "mean":
        return fit_survey("classical", survey, question).of_problems.estimate
    return survey.cells.label_mean


@dataclass(frozen=True)
class _Score:
    """One method on one split."""

    problems: Array  # the numbers of those that were scored
    error: Array  # squared, for each of them
    error_of_labels: Array  # the same for the labels alone
    covered: Array  # 1 or 0, or NaN if the method has no interval
    width: float
    risk: float


def _score_split(split: Split, names: Sequence[str], question: Question) -> list[_Score]:
    """A score for each method, or none if the split has no label to score."""
    survey = split.survey
    if not survey.labeled_rows.any():
        return []
    fits = [fit_survey(name, survey, question).of_problems for name in names]
    label_means = _label_means(survey, question)
    # A metric can be 0/0. The methods are compared where all of them, and the labels alone, give an answer.
    is_answered = np.isfinite(sum((fit.estimate for fit in fits), split.truth + label_means))
    is_scored = (np.bincount(survey.problem, survey.labeled_rows) > 0) & is_answered
    if not is_scored.any():
        return []
    truth = split.truth[is_scored]
    slack = 1e-12 * np.abs(truth)  # a truth on a bound may be off it by rounding
    scores = []
    for fit in fits:
        lower = fit.lower[is_scored]
        upper = fit.upper[is_scored]
        width = float(np.mean(upper - lower))
        score = _Score(
            problems=split.problems[is_scored],
            error=(fit.estimate[is_scored] - truth) ** 2,
            error_of_labels=(label_means[is_scored] - truth) ** 2,
            covered=np.where(np.isnan(width), np.nan, (lower - slack <= truth) & (truth <= upper + slack)),
            width=width,
            risk=fit.risk,
        )
        scores.append(score)
    return scores


class _Tally:
    """One method's scores over the splits."""

    def __init__(self, problems: int) -> None:
        self._figures: list[dict[str, float]] = []
        self._times_covered = np.zeros(problems)
        self._times_scored = np.zeros(problems)

    def __len__(self) -> int:
        return len(self._figures)

    def add(self, score: _Score) -> None:
        self._times_covered[score.problems] += score.covered
        self._times_scored[score.problems] += 1
        self._figures.append(
            {
                "mse": score.error.mean(),
                "mse_of_labels": score.error_of_labels.mean(),
                "improved": float(np.mean(score.error < score.error_of_labels)),
                "coverage": score.covered.mean(),
                "width": score.width,
                "reported_over_realised": float(ratio(score.risk, score.error.mean(), np.nan)),
            }
        )

    def _of_splits(self, name: str) -> Array:
        return np.array([figures[name] for figures in self._figures])

    def record(self) -> Record:
        mse = self._of_splits("mse")
        return {
            "mse": mse.mean(),
            "mse_se": mse.std(ddof=1) / np.sqrt(len(mse)),
            "mse_ratio": float(ratio(mse.mean(), self._of_splits("mse_of_labels").mean(), np.nan)),
            **{name: self._of_splits(name).mean() for name in ("improved", "coverage", "width")},
        }

    def checks(self) -> Record:
        was_scored = self._times_scored > 0
        coverages = np.sort(self._times_covered[was_scored] / self._times_scored[was_scored])
        found = {
            "worst_tenth_coverage": coverages[: math.ceil(len(coverages) / 10)].mean(),
            "reported_over_realised": np.median(self._of_splits("reported_over_realised")),
        }
        return {name: None if np.isnan(value) else float(value) for name, value in found.items()}


def score_methods(
    rows: Splittable, names: Sequence[str], question: Question, fraction: float, splits: int, seed: int
) -> tuple[list[Record], list[Record]]:
    """For each method, a row of the backtest's table, and the checks for its diagnostics."""
    rng = np.random.default_rng(seed)
    problems = rows.group.max() + 1
    tallies = {name: _Tally(problems) for name in names}
    for _ in range(splits):
        split = rows.split(fraction, question, rng)
        scores = _score_split(split, names, _about(question, split.problems, problems))
        for name, score in zip(names, scores, strict=False):
            tallies[name].add(score)
    if len(tallies[names[0]]) < min(splits, 2):
        raise PasError(f"At the fraction {fraction:g}, hardly any split has a label to score. Raise it.")
    records: list[Record] = [
        {"method": name, "fraction": fraction, **tally.record()} for name, tally in tallies.items()
    ]
    checks: list[Record] = [{"method": name, "fraction": fraction, **tally.checks()} for name, tally in tallies.items()]
    return records, checks
