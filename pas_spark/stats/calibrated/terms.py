"""The terms that problems share: columns of a regression, and an effect for each level of a key."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import constants
from pas_spark.stats.fit import Factor

FEWEST_PROBLEMS = 3  # Stein's bound: shrinking fewer means than this cannot be safe


@dataclass(frozen=True)
class KeyTerm:
    """Problem j gets scale_j · Σ over slots s of signs[s] · effect[levels[j, s]]."""

    name: str
    levels: Array  # (m, slots)
    signs: tuple[float, ...] = (1.0,)
    scale: Array | float = 1.0
    is_fixed: bool = False  # its effects have the variance 1, which is not learned
    is_noise: bool = False  # they are sampling errors, and no part of the means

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


def with_versions(terms: list[KeyTerm], version: Array | None, deviation: float, line: Array | None) -> list[KeyTerm]:
    """A version's level may be off by any amount, here one `deviation`. It also has its own slope on the `line`."""
    if version is None:
        return terms
    levels = _numbered(version)[:, None]
    added = [KeyTerm("model version", levels, scale=deviation, is_fixed=True)]
    if line is not None and line.any():
        added.append(KeyTerm("prediction × model version", levels, scale=line))
    return sorted([*added, *terms], key=lambda term: term.size)


def shared_noise_terms(
    correlation: sparse.csr_matrix, noise: Array, terms: Sequence[KeyTerm]
) -> tuple[list[KeyTerm], float]:
    """Clusters that span problems give them the same errors. Those become terms, and a share of `noise` is left.

    Two problems' errors have the correlation Σρ_t, over the terms t in which they have one level. The ρ ≥ 0 are the
    least squares fit to the correlations of all pairs of problems, as the clusters show them.
    """
    shown = np.flatnonzero(np.asarray(abs(correlation).sum(axis=1)).ravel())
    levels = [np.zeros(len(noise), dtype=np.intp), *(term.levels[:, 0] for term in terms if term.levels.shape[1] == 1)]

    def pairs(level: Array) -> float:
        return float(np.sum(np.unique(level[shown], return_counts=True)[1] ** 2.0) - len(shown))

    def total_correlation(level: Array) -> float:
        members = sparse.csr_matrix((np.ones(len(level)), (level, np.arange(len(level)))))
        return float((members @ correlation).power(2).sum() - len(shown))

    gram = np.array([[pairs(first * (second.max() + 1) + second) for second in levels] for first in levels])
    root = np.linalg.cholesky(gram + 1e-6 * np.diag(1 + np.diag(gram)))
    from scipy.optimize import nnls  # slow to load

    shares, _ = nnls(root.T, np.linalg.solve(root, list(map(total_correlation, levels))))
    shares *= min(float(ratio(1 - constants.LEAST_OWN_NOISE, shares.sum())), 1)
    made = [
        KeyTerm("noise", level[:, None], scale=np.sqrt(share * noise), is_fixed=True, is_noise=True)
        for level, share in zip(levels, shares, strict=True)
        if share > 0
    ]
    return made, float(1 - shares.sum())


def _numbered(levels: Array) -> Array:
    return np.unique(levels, return_inverse=True)[1].ravel()


def _is_shared(term: KeyTerm, labeled: Array) -> bool:
    """One level is the overall mean again, and a level for each problem is its own effect again."""
    seen = np.count_nonzero(np.bincount(term.levels[labeled].ravel()))
    return bool(1 < seen < term.levels[labeled].size)


def fenced(values: Array, used: Array, allowance: float) -> Array:
    """Hold values that lie far beyond the central `used` ones at a fence, `allowance` further out still."""
    ordered = np.sort(values[used])
    trimmed = -(-len(ordered) // 10) if len(ordered) > FEWEST_PROBLEMS else 0
    low = ordered[trimmed]
    high = ordered[-1 - trimmed]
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
