"""Fitting heads such that each labelled row is predicted by one that did not see it.

The folds are whole groups. Features often show the group, and with folds of rows a group's mean prediction would carry
the noise of its own labels, which the estimator would take for knowledge. Where there are too few groups for that, the
folds are clusters or rows, and the heads learn only how labels differ within a group. With a time, the folds are whole
series if there are enough, since a group's periods share its features and its bias.

A head predicts the distance from its labels' mean, and all share one level. With a level of its own, each head would
give away its fold's mean label: the higher that is, the lower the mean of the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from pas_spark.base.arrays import Array, ratio
from pas_spark.scoring.learned.features import Coding
from pas_spark.scoring.learned.learners import Head, Learner, learners_for
from pas_spark.stats.blocks import linked_blocks

FOLDS = 10
NO_FOLD = -1  # for a row whose labels no head has seen, or all have
_CACHED_BYTES = 512 << 10  # rows are copied for their head in lots that stay in the processor's cache
_FEWEST_BLOCKS = 3
_FEWEST_UNITS = 10  # rows or clusters
_LEAST_SPREAD = 1e-3  # of predictions within groups, as a share of the labels'
_CONFIDENCE = 0.975  # that a head predicts better than a constant


@dataclass(frozen=True)
class Examples:
    """Labelled rows, in an order that does not depend on how they were read."""

    columns: Array
    codings: Sequence[Coding]
    label: Array
    weight: Array
    group: Array  # numbers from 0
    unit: Array  # likewise: the cluster, or else the row
    series: Array | None = None  # likewise, if the groups are periods


@dataclass(frozen=True)
class Heads:
    by_fold: Sequence[Head]  # none, if the features showed no skill
    level: float
    bounds: tuple[float, float]

    def predict(self, columns: Array, fold: Array) -> Array:
        """A row with no fold gets the mean of all the heads."""
        distance = np.zeros(len(columns))
        has_no_fold = fold == NO_FOLD
        step = max(_CACHED_BYTES // max(columns[:1].nbytes, 1), 1)
        for number, head in enumerate(self.by_fold):
            rows = np.flatnonzero((fold == number) | has_no_fold)
            for start in range(0, len(rows), step):
                some = rows[start : start + step]
                distance[some] += head.predict(columns.take(some, axis=0))
        distance[has_no_fold] /= max(len(self.by_fold), 1)
        return np.asarray(np.clip(self.level + distance, *self.bounds))


@dataclass(frozen=True)
class CrossFit:
    heads: Heads
    fold: Array  # of each example
    folds_are_groups: bool
    learner: str | None = None
    explained: float = 0.0  # the share of the held-out labels' variance
    folds_are_series: bool = False


@dataclass(frozen=True)
class _Candidate:
    learner: str
    heads: Heads
    held_out: Array  # each example's predicted distance from the level


def cross_fit(examples: Examples) -> CrossFit:
    label = examples.label
    weight = examples.weight / examples.weight.mean()
    level = float(np.average(label, weights=weight))
    bounds = (float(label.min()), float(label.max()))
    block = _blocks(examples.group if examples.series is None else examples.series, examples.unit)
    by_series = examples.series is not None and bool(block.max() + 1 >= _FEWEST_BLOCKS)
    if examples.series is not None and not by_series:
        block = _blocks(examples.group, examples.unit)
    by_groups = bool(block.max() + 1 >= _FEWEST_BLOCKS)
    unit = np.unique(examples.unit, return_inverse=True)[1]
    fold = _folds(block if by_groups else unit)
    constant = CrossFit(Heads((), level, bounds), fold, by_groups, folds_are_series=by_series)
    if unit.max() + 1 < _FEWEST_UNITS or bounds[0] == bounds[1]:
        return constant

    everyone = np.zeros_like(examples.group)
    candidates = []
    for learner in learners_for(examples.columns, examples.codings):
        for by_fold in _fit_folds(learner, examples, weight, fold, everyone if by_groups else examples.group):
            heads = Heads(by_fold, level, bounds)
            held_out = heads.predict(examples.columns, fold) - level
            if _tells_rows_apart(held_out, examples):
                candidates.append(_Candidate(learner.name, heads, held_out))
    # A few groups cannot show skill in the whole, but their rows can show it within them.
    tests = [(everyone, block)] * by_groups + [(examples.group, unit)]
    for centred_in, independent in tests if candidates else ():
        target = _centred(label, weight, centred_in)
        errors = [target - _centred(candidate.held_out, weight, centred_in) for candidate in candidates]
        best = int(np.argmin([weight @ error**2 for error in errors]))
        gains = weight * (target**2 - errors[best] ** 2)
        if _is_surely_positive(np.bincount(independent, gains)):
            explained = float(gains.sum() / (weight @ target**2))
            return replace(
                constant, heads=candidates[best].heads, learner=candidates[best].learner, explained=explained
            )
    return constant


def _blocks(lot: Array, unit: Array) -> Array:
    """Each row's number among the sets of lots that clusters link."""
    return np.asarray(np.unique(linked_blocks(lot, unit, lot.max() + 1)[lot], return_inverse=True)[1])


def _tells_rows_apart(held_out: Array, examples: Examples) -> bool:
    """Features that only name the group give one prediction for it, and the estimator would fit its rounding errors."""
    if np.bincount(examples.group).max() == 1:
        return True
    within = _centred(held_out, examples.weight, examples.group)
    return bool(within.std() > _LEAST_SPREAD * examples.label.std())


def _folds(lot: Array) -> Array:
    """Each row's fold. The lots are dealt out from the largest down, and equal ones in a random order."""
    sizes = np.bincount(lot)
    order = np.lexsort([np.random.default_rng(0).random(len(sizes)), -sizes])
    rows_in_fold = np.zeros(min(FOLDS, len(sizes)))
    fold_of_lot = np.empty(len(sizes), dtype=np.intp)
    for number in order:
        fold_of_lot[number] = rows_in_fold.argmin()
        rows_in_fold[fold_of_lot[number]] += sizes[number]
    return np.asarray(fold_of_lot[lot])


def _fit_folds(
    learner: Learner, examples: Examples, weight: Array, fold: Array, centred_in: Array
) -> list[Sequence[Head]]:
    """For each of the learner's penalties, a head for each fold."""
    by_fold = []
    for number in range(fold.max() + 1):
        seen = fold != number
        target = _centred(examples.label[seen], weight[seen], centred_in[seen])
        by_fold.append(learner.fit(examples.columns[seen], target, weight[seen]))
    return list(zip(*by_fold, strict=False))


def _centred(numbers: Array, weight: Array, group: Array) -> Array:
    return np.asarray(numbers - ratio(np.bincount(group, weight * numbers), np.bincount(group, weight))[group])


def _is_surely_positive(gains: Array) -> bool:
    """By Student's t."""
    error = gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() > stdtrit(len(gains) - 1, _CONFIDENCE) * error)
