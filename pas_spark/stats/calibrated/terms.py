"""The terms that problems share: columns of a regression, and an effect for each level of a key."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.calibrated import constants
from pas_spark.stats.fit import Factor


@dataclass(frozen=True)
class KeyTerm:
    """Problem j gets Σ over slots s of signs[s] · effect[levels[j, s]]."""

    name: str
    levels: Array  # (m, slots)
    signs: tuple[float, ...] = (1.0,)

    @property
    def size(self) -> int:
        return int(self.levels.max()) + 1


def key_terms(factors: Sequence[Factor], labeled: Array) -> list[KeyTerm]:
    """A term for each factor, for each pair of keys, and for two keys that name the same things, as in A against B."""
    terms = [KeyTerm(factor.name, _numbered(factor.levels)[:, None]) for factor in factors]
    keys = [(factor, term) for factor, term in zip(factors, terms, strict=True) if factor.is_key]
    for (first, first_term), (second, second_term) in combinations(keys, 2):
        if len(keys) > 2:
            pair = _numbered(first_term.levels[:, 0] * second_term.size + second_term.levels[:, 0])
            terms.append(KeyTerm(f"{first.name} × {second.name}", pair[:, None]))
        both = np.column_stack([first.levels, second.levels])
        if first.family == second.family is not None:
            levels = _numbered(both.ravel()).reshape(both.shape)
            terms.append(KeyTerm(f"{first.name} − {second.name}", levels, (1.0, -1.0)))
            terms.append(KeyTerm(f"{first.name} + {second.name}", levels, (1.0, 1.0)))
    return sorted((term for term in terms if _is_shared(term, labeled)), key=lambda term: term.size)


def _numbered(levels: Array) -> Array:
    return np.unique(levels, return_inverse=True)[1].ravel()


def _is_shared(term: KeyTerm, labeled: Array) -> bool:
    """One level is the overall mean again, and a level for each problem is its own effect again."""
    seen = np.count_nonzero(np.bincount(term.levels[labeled].ravel()))
    return bool(1 < seen < term.levels[labeled].size)


def fenced(values: Array, used: Array, allowance: float) -> Array:
    """Hold values that lie far beyond the central `used` ones at a fence, `allowance` further out still."""
    ordered = np.sort(values[used])
    trimmed = -(-len(ordered) // 10) if len(ordered) > constants.FEWEST_PROBLEMS else 0
    low, high = ordered[trimmed], ordered[-1 - trimmed]
    reach = constants.FENCE * (high - low) + allowance
    return np.clip(values, low - reach, high + reach)


def standardised(column: Array, used: Array) -> Array:
    """Mean 0 and variance 1 over the `used` rows. A column that varies only by rounding becomes 0."""
    sample = column[used]
    varies = np.ptp(sample) > 1e-13 * np.abs(sample).max()
    return (column - sample.mean()) * ratio(float(varies), sample.std())


def covariate_columns(covariates: dict[str, Array], used: Array) -> dict[str, Array]:
    return {f"covariate {name}": standardised(column, used) for name, column in covariates.items()}


def held_inside(column: Array, used: Array) -> Array:
    """Flat beyond the `used` rows, where nothing supports a curve."""
    return np.clip(column, column[used].min(), column[used].max())


def orthonormal(columns: dict[str, Array], weight: Array, most: int) -> dict[str, Array]:
    """Each column less its weighted regression on the earlier ones, so that each coefficient can be judged alone."""
    kept: dict[str, Array] = {}
    weight = weight / weight.sum()
    for name, column in columns.items():
        whole = np.sqrt(weight @ column**2)
        for earlier in kept.values():
            column = column - (weight @ (earlier * column)) * earlier
        if len(kept) < most and (new := np.sqrt(weight @ column**2)) > constants.LEAST_NEW_SHARE * whole:
            kept[name] = column / new
    return kept
