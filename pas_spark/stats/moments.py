"""Counts, means and centred second moments per group, which merge exactly."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from pas_spark.base.arrays import Array, ratio


def pairs(width: int) -> list[tuple[int, int]]:
    """The upper triangle of a symmetric matrix."""
    return list(combinations_with_replacement(range(width), 2))


@dataclass(frozen=True)
class Moments:
    """m groups of d variables. A group with no rows holds zeros."""

    count: Array  # (m,)
    mean: Array  # (m, d)
    scatter: Array  # (m, d, d): sums of products of deviations from the mean

    @classmethod
    def of_rows(cls, group: Array, columns: Sequence[Array], groups: int) -> Moments:
        count = np.bincount(group, minlength=groups)
        # Measuring from a value of the group keeps the variance near 1e9, and a constant's exactly 0.
        anchor = np.zeros((len(columns), groups))
        for origin, column in zip(anchor, columns, strict=True):
            origin[group] = column
        offsets = [column - origin[group] for origin, column in zip(anchor, columns, strict=True)]
        drift = np.stack([np.bincount(group, offset, groups) for offset in offsets]) / np.maximum(count, 1)
        scatter = np.empty((groups, len(columns), len(columns)))
        for i, j in pairs(len(columns)):
            total = np.bincount(group, offsets[i] * offsets[j], groups) - count * drift[i] * drift[j]
            scatter[:, i, j] = scatter[:, j, i] = np.maximum(total, 0) if i == j else total
        return cls(count, (anchor + drift).T, scatter)

    @classmethod
    def concat(cls, parts: Sequence[Moments]) -> Moments:
        return cls(
            np.concatenate([part.count for part in parts]),
            np.concatenate([part.mean for part in parts]),
            np.concatenate([part.scatter for part in parts]),
        )

    def take(self, rows: Array) -> Moments:
        return Moments(self.count[rows], self.mean[rows], self.scatter[rows])

    def select(self, variables: list[int]) -> Moments:
        return Moments(self.count, self.mean[:, variables], self.scatter[:, variables][:, :, variables])

    def merge(self, group: Array, groups: int) -> Moments:
        """Join the entries that share a `group`, as if their rows had been summarised together."""
        width = self.mean.shape[1]
        count: Array = np.bincount(group, self.count, groups)
        filled = self.count > 0
        anchor = np.zeros((groups, width))
        anchor[group[filled]] = self.mean[filled]
        offset = self.mean - anchor[group]
        moved = np.stack([np.bincount(group, self.count * column, groups) for column in offset.T], axis=1)
        drift = moved / np.maximum(count, 1)[:, None]
        offset -= drift[group]
        scatter = np.empty((groups, width, width))
        for i, j in pairs(width):
            terms = self.scatter[:, i, j] + self.count * offset[:, i] * offset[:, j]
            scatter[:, i, j] = scatter[:, j, i] = np.bincount(group, terms, groups)
        return Moments(count.astype(np.int64), anchor + drift, scatter)

    def absorb(self, other: Moments) -> None:
        """Add, in place, other rows of the first groups."""
        first = slice(len(other.count))
        count, mean = self.count[first], self.mean[first]
        share = other.count / np.maximum(count + other.count, 1)
        step = other.mean - mean
        for i, j in pairs(mean.shape[1]):
            total = self.scatter[first, i, j] + other.scatter[:, i, j] + share * count * step[:, i] * step[:, j]
            self.scatter[first, i, j] = self.scatter[first, j, i] = total
        mean += share[:, None] * step
        count += other.count

    def pooled(self) -> Moments:
        """All groups as one sample."""
        return self.merge(np.zeros(len(self.count), dtype=np.intp), 1)

    @property
    def covariance(self) -> Array:
        return self.scatter / np.maximum(self.count - 1, 1)[:, None, None]


@dataclass(frozen=True)
class Problems:
    """All that the estimators know about m problems with k predictions."""

    labeled: Moments  # of the label, then the k predictions
    unlabeled: Moments  # of the k predictions
    label_min: Array  # +inf without labels
    label_max: Array  # -inf without labels
    dropped: Array  # invalid rows that were left out

    @classmethod
    def of_rows(
        cls, group: Array, label: Array, predictions: Sequence[Array], groups: int, invalid: Array | None = None
    ) -> Problems:
        """Summarise rows. A NaN label marks an unlabelled row."""
        dropped = np.zeros(groups, dtype=np.int64)
        if invalid is not None and invalid.any():
            dropped = np.bincount(group[invalid], minlength=groups)
            group, label, predictions = group[~invalid], label[~invalid], [f[~invalid] for f in predictions]
        missing = np.isnan(label)
        known, unknown = np.flatnonzero(~missing), np.flatnonzero(missing)
        owner, y = group[known], label[known]
        return cls(
            Moments.of_rows(owner, [y, *(f[known] for f in predictions)], groups),
            Moments.of_rows(group[unknown], [f[unknown] for f in predictions], groups),
            *_extremes(owner, y, y, groups),
            dropped,
        )

    @classmethod
    def concat(cls, parts: Sequence[Problems]) -> Problems:
        return cls(
            Moments.concat([part.labeled for part in parts]),
            Moments.concat([part.unlabeled for part in parts]),
            np.concatenate([part.label_min for part in parts]),
            np.concatenate([part.label_max for part in parts]),
            np.concatenate([part.dropped for part in parts]),
        )

    def merge(self, group: Array, groups: int) -> Problems:
        return Problems(
            self.labeled.merge(group, groups),
            self.unlabeled.merge(group, groups),
            *_extremes(group, self.label_min, self.label_max, groups),
            np.bincount(group, self.dropped, groups).astype(np.int64),
        )

    def absorb(self, other: Problems) -> None:
        """Add, in place, other rows of the first problems. Call it before reading any derived figure."""
        first = slice(len(other))
        self.labeled.absorb(other.labeled)
        self.unlabeled.absorb(other.unlabeled)
        np.minimum(self.label_min[first], other.label_min, out=self.label_min[first])
        np.maximum(self.label_max[first], other.label_max, out=self.label_max[first])
        self.dropped[first] += other.dropped

    def take(self, rows: Array) -> Problems:
        return Problems(
            self.labeled.take(rows),
            self.unlabeled.take(rows),
            self.label_min[rows],
            self.label_max[rows],
            self.dropped[rows],
        )

    def select(self, predictions: list[int]) -> Problems:
        if predictions == list(range(self.k)):
            return self
        labeled = self.labeled.select([0, *(index + 1 for index in predictions)])
        return replace(self, labeled=labeled, unlabeled=self.unlabeled.select(predictions))

    def __len__(self) -> int:
        return len(self.dropped)

    @property
    def k(self) -> int:
        return self.unlabeled.mean.shape[1]

    @property
    def n(self) -> Array:
        return self.labeled.count

    @property
    def N(self) -> Array:
        return self.unlabeled.count

    @property
    def label_mean(self) -> Array:
        return self.labeled.mean[:, 0]

    @cached_property
    def gap(self) -> Array:
        """Z̃ − Z̄, as (m, k); 0 where either side has no rows."""
        both = ((self.n > 0) & (self.N > 0))[:, None]
        gap = np.where(both, self.unlabeled.mean - self.labeled.mean[:, 1:], 0.0)
        # Two averages of one constant can differ by rounding. That must not pass for variation.
        rounding = np.finfo(float).eps * (self.n + self.N)[:, None] * np.abs(self.unlabeled.mean)
        spread = np.einsum("mii->mi", self.labeled.scatter)[:, 1:] + np.einsum("mii->mi", self.unlabeled.scatter)
        return np.where((spread == 0) & (np.abs(gap) <= rounding), 0.0, gap)

    @cached_property
    def prediction_mean(self) -> Array:
        """Z̃, or Z̄ where a problem has no unlabelled rows."""
        return np.where((self.N > 0)[:, None], self.unlabeled.mean, self.labeled.mean[:, 1:])

    @cached_property
    def predictions(self) -> Moments:
        """The predictions over all of a problem's rows."""
        rows = self.n + self.N
        share = ratio(self.n, rows)
        between = (share * self.N)[:, None, None] * self.gap[:, :, None] * self.gap[:, None, :]
        scatter = self.labeled.scatter[:, 1:, 1:] + self.unlabeled.scatter + between
        return Moments(rows, self.prediction_mean - share[:, None] * self.gap, scatter)

    @cached_property
    def binary(self) -> bool:
        """Whether every label is 0 or 1: on [0, 1], only then is the mean of y(1 − y) zero."""
        if not self.n.any() or self.label_min.min() < 0 or self.label_max.max() > 1:
            return False
        interior = self.label_mean * (1 - self.label_mean) - ratio(self.labeled.scatter[:, 0, 0], self.n)
        ends = np.concatenate([self.label_min[self.n > 0], self.label_max[self.n > 0]])
        return bool(np.all(interior < 1e-11) and np.all((ends == 0) | (ends == 1)))


def _extremes(group: Array, lows: Array, highs: Array, groups: int) -> tuple[Array, Array]:
    low, high = np.full(groups, np.inf), np.full(groups, -np.inf)
    np.minimum.at(low, group, lows)
    np.maximum.at(high, group, highs)
    return low, high
