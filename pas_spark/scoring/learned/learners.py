"""The kinds of head. Each fits several strengths of penalty at once, and the held-out labels choose among them."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pas_spark.base.arrays import Array, ratio
from pas_spark.scoring.learned.features import Coding

# Ridge's penalty, as a share of one feature's variance times the rows.
_PENALTIES = np.geomspace(1e-5, 10, 13)
_LEAST_SPREAD = 1e-3  # of an array's typical one. An encoder has dimensions that hold only rounding errors
_TREE_COUNTS = (15, 40, 100)
_TREE_SETTINGS = {"max_depth": 4, "min_samples_leaf": 15, "l2_regularization": 5.0, "early_stopping": False}
_FEWEST_ROWS_FOR_TREES = 100
_MOST_COLUMNS_FOR_TREES = 200  # on embeddings they are slow, and worse than ridge


class Head(Protocol):
    def predict(self, columns: Array) -> Array: ...


class Learner(Protocol):
    name: str

    def fit(self, columns: Array, target: Array, weight: Array) -> Sequence[Head]: ...


def learners_for(columns: Array, codings: Sequence[Coding]) -> list[Learner]:
    rows, width = columns.shape
    if not width:
        return []
    suits_trees = rows >= _FEWEST_ROWS_FOR_TREES and width <= _MOST_COLUMNS_FOR_TREES
    return [Ridge(columns, codings), *([Boosting()] if suits_trees else [])]


@dataclass(frozen=True)
class LinearHead:
    slopes: Array
    intercept: float
    if_missing: Array  # what each column adds where it has no value

    def predict(self, columns: Array) -> Array:
        # Few rows have a gap, and the product shows which, so the others are read only once.
        with np.errstate(invalid="ignore", over="ignore"):
            found = (columns @ self.slopes.astype(columns.dtype)).astype(np.float64)
            has_gap = ~np.isfinite(found)
            if has_gap.any():
                terms = columns[has_gap] * self.slopes
                found[has_gap] = np.where(np.isfinite(terms), terms, self.if_missing).sum(axis=1)
        return np.asarray(found + self.intercept)


class Ridge:
    """Each feature gets a variance of 1, however many columns it has, so a long array does not drown a number."""

    name = "ridge regression"

    def __init__(self, columns: Array, codings: Sequence[Coding]) -> None:
        is_known = np.isfinite(columns)
        known = is_known.sum(axis=0)
        self._centre = ratio(np.where(is_known, columns, 0).sum(axis=0, dtype=np.float64), known)
        spread = np.sqrt(ratio((self._centred(columns) ** 2).sum(axis=0), known))
        spread[spread <= np.finfo(columns.dtype).eps * np.abs(self._centre)] = 0  # a constant, but for rounding
        spreads = np.split(spread, np.cumsum([coding.width for coding in codings])[:-1])
        self._scale = np.concatenate([_scales(*pair) for pair in zip(codings, spreads, strict=True)])
        self._gaps = np.flatnonzero(~is_known.all(axis=0))
        self._gap_scale = np.concatenate([np.full(each.width, max(each.width, 1) ** -0.5) for each in codings])

    def _centred(self, columns: Array) -> Array:
        centred = columns - self._centre
        centred[~np.isfinite(columns)] = 0
        return np.asarray(centred)

    def fit(self, columns: Array, target: Array, weight: Array) -> Sequence[Head]:
        # That a value is missing may say something too.
        gap_scale = self._gap_scale[self._gaps]
        design = self._centred(columns) * self._scale
        if len(self._gaps):
            design = np.hstack([design, ~np.isfinite(columns[:, self._gaps]) * gap_scale])
        heads = []
        for coefficients, intercept in ridge_path(design, target, weight, _PENALTIES * weight.sum()):
            of_values, of_gaps = np.split(coefficients, [len(self._scale)])
            slopes = of_values * self._scale
            if_missing = slopes * self._centre
            if_missing[self._gaps] += of_gaps * gap_scale
            heads.append(LinearHead(slopes, intercept - slopes @ self._centre, if_missing))
        return heads


def ridge_path(design: Array, target: Array, weight: Array, penalties: Array) -> Iterator[tuple[Array, float]]:
    """The coefficients and the intercept of scikit-learn's `Ridge` for each penalty, in half its time.

    The executors wait for this fit. With more columns than rows, the system has a line for each row instead.
    """
    mean = weight @ design / weight.sum()
    level = weight @ target / weight.sum()
    root = np.sqrt(weight)
    scaled = design - mean
    scaled *= root[:, None]
    is_wide = scaled.shape[1] > len(scaled)
    gram = scaled @ scaled.T if is_wide else scaled.T @ scaled
    right = (target - level) * root if is_wide else (target - level) * root @ scaled
    for penalty in penalties:
        system = gram.copy().T  # in the order that LAPACK works in
        system[np.diag_indices_from(system)] += penalty
        factor = cho_factor(system, lower=True, overwrite_a=True, check_finite=False)
        solution = cho_solve(factor, right, check_finite=False)
        coefficients = solution @ scaled if is_wide else solution
        yield coefficients, float(level - mean @ coefficients)


def _scales(coding: Coding, spread: Array) -> Array:
    """A category's columns stay as they are, so that its rare levels are shrunk the most."""
    if coding.kind == "category" or not coding.width:
        return np.ones(coding.width)
    floored = np.maximum(spread, _LEAST_SPREAD * np.median(spread))
    return np.where(spread > 0, ratio(1, floored * np.sqrt(coding.width)), 0)


@dataclass(frozen=True)
class TreeHead:
    model: Any
    used: Array  # a mask of the columns that had a value to learn from

    def predict(self, columns: Array) -> Array:
        return np.asarray(self.model.predict(columns[:, self.used]))


class Boosting:
    name = "gradient boosting"

    def fit(self, columns: Array, target: Array, weight: Array) -> Sequence[Head]:
        from sklearn.ensemble import HistGradientBoostingRegressor

        used = np.asarray(np.isfinite(columns).any(axis=0))
        if not used.any():
            return []
        model = HistGradientBoostingRegressor(warm_start=True, random_state=0, **_TREE_SETTINGS)
        heads = []
        for count in _TREE_COUNTS:
            model.set_params(max_iter=count)
            model.fit(columns[:, used], target, sample_weight=weight if np.ptp(weight) else None)
            heads.append(TreeHead(copy.deepcopy(model), used))
        return heads
