"""The posterior of the shared coefficients, given every variance.

    response = X·c + noise of variance 1/weight        c ~ N(0, diag(prior))
    (X'WX + diag(1/prior))·ĉ = X'W·response

X has a few dense columns, and a sparse block for each key term. The first coefficients, the core, are solved exactly.
Key terms too large for it are outer: their means are exact too, by conjugate gradients, but their errors are taken as
independent of each other. The core's errors follow them, so that the overall mean's variance stays right.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from pas_spark.base.arrays import Array
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.terms import KeyTerm

_TOLERANCE, _MOST_STEPS = 1e-6, 300
_LEAST_SHARE, _LEAST_EXPLAINED = 1e-10, 1e-9
_BLOCK_CELLS = 1 << 22


@dataclass(frozen=True)
class CoefficientCovariance:
    """outer ~ N(0, diag(outer)), and core given outer ~ N(−core·cross'·outer, core)."""

    core: Array
    outer: Array
    cross: sparse.csr_matrix | None  # the outer-by-core block of X'WX
    allowance: Array | float = 0.0  # added to the core's covariance given outer

    def of_sums(self, weights: sparse.csr_matrix) -> Array:
        size = len(self.core)
        on_core, on_outer = weights[:, :size], weights[:, size:]
        variance, matrix = on_outer.multiply(on_outer) @ self.outer, self.core + self.allowance
        if self.cross is not None:
            scaled = sparse.diags(self.outer) @ self.cross
            matrix = matrix + self.core @ (self.cross.T @ scaled).toarray() @ self.core
        step = max(_BLOCK_CELLS // size, 1)
        for start in range(0, len(variance), step):
            rows = slice(start, start + step)
            product = on_core[rows] @ matrix
            if self.cross is not None:
                product -= 2 * ((on_outer[rows] @ scaled) @ self.core)
            variance[rows] += np.asarray(on_core[rows].multiply(product).sum(axis=1)).ravel()
        return np.maximum(variance, 0)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        core = self._core_root @ rng.standard_normal((len(self.core), count))
        if self.cross is None:
            return core
        outer = np.sqrt(self.outer)[:, None] * rng.standard_normal((len(self.outer), count))
        return np.vstack([core - self.core @ (self.cross.T @ outer), outer])

    @cached_property
    def _core_root(self) -> Array:
        scale = np.sqrt(np.diag(self.core + self.allowance))
        correlation = (self.core + self.allowance) / np.outer(scale, scale)
        return np.asarray(scale[:, None] * np.linalg.cholesky(correlation + 1e-9 * np.eye(len(scale))))


@dataclass(frozen=True)
class Solution:
    coefficients: Array
    covariance: CoefficientCovariance
    fitted: Array
    held_out_variance: Array  # of each problem's fitted value, had its own response been left out
    prior: Array

    @property
    def coefficient_variance(self) -> Array:
        return np.concatenate([np.diag(self.covariance.core), self.covariance.outer])


class LinearSystem:
    def __init__(self, dense: Array, terms: Sequence[KeyTerm]) -> None:
        """`terms` come smallest first."""
        self.dense, self.terms = dense, terms
        self.ends = np.cumsum([dense.shape[1], *(term.size for term in terms)])
        self._core_terms = int(np.sum(self.ends[1:] <= constants.MOST_EXACT_COEFFICIENTS))
        self._keys = sparse.csr_matrix((len(dense), 0))
        if terms:
            levels = np.hstack(
                [term.levels + start for term, start in zip(terms, self.ends - self.ends[0], strict=False)]
            )
            values = np.column_stack(
                [sign * term.scale + np.zeros(len(dense)) for term in terms for sign in term.signs]
            )
            starts = np.arange(len(dense) + 1) * levels.shape[1]
            self._keys = sparse.csr_matrix(
                (values.ravel(), levels.ravel(), starts), (len(dense), self.ends[-1] - self.ends[0])
            )
        self._transposed = self._keys.T.tocsr()

    def matrix(self) -> sparse.csr_matrix:
        """X"""
        return sparse.hstack([sparse.csr_matrix(self.dense), self._keys], format="csr")

    @cached_property
    def is_noise(self) -> Array:
        """For each coefficient."""
        return np.repeat([False, *(term.is_noise for term in self.terms)], np.diff(self.ends, prepend=0))

    def noise_part(self, coefficients: Array) -> Array | float:
        return self._keys @ (coefficients * self.is_noise)[self.ends[0] :] if self.is_noise.any() else 0.0

    def solve(self, response: Array, weight: Array, prior: Array, start: Solution | None = None) -> Solution:
        width, size = self.ends[0], self.ends[self._core_terms]
        weighted, inner = self.dense * weight[:, None], size - width
        gram, score = weighted.T @ self.dense, weighted.T @ response
        if self.terms:
            keys = self._transposed.copy()
            keys.data *= weight[keys.indices]
            keys_dense, keys_keys = keys @ self.dense, keys @ self._keys
            gram = np.block([[gram, keys_dense[:inner].T], [keys_dense[:inner], keys_keys[:inner, :inner].toarray()]])
            score = np.concatenate([score, keys @ response])
        core = _inverse(gram + np.diag(1 / prior[:size]))
        held_out, outer_variance = self._held_out_variance(core, weight, prior)
        cross, outer = None, np.zeros(0)
        if size < len(prior):
            cross = sparse.hstack([sparse.csr_matrix(keys_dense[inner:]), keys_keys[inner:, :inner]], format="csr")
            block = keys_keys[inner:, inner:] + sparse.diags(1 / prior[size:])
            outer = _conjugate_gradients(
                lambda x: block @ x - cross @ (core @ (cross.T @ x)),
                score[size:] - cross @ (core @ score[:size]),
                block.diagonal(),
                start.coefficients[size:] if start else np.zeros(len(prior) - size),
            )
            score = score[:size] - cross.T @ outer
        coefficients = np.concatenate([core @ score, outer])
        covariance = CoefficientCovariance(core, outer_variance, cross)
        return Solution(coefficients, covariance, self.times(coefficients), held_out, prior)

    def freeing_the_level(self, solution: Solution) -> tuple[Array, float]:
        """u and z. With a flat prior on the first coefficient, they all would move by z·u, and their covariance
        would grow by u·u'.
        """
        core, prior = solution.covariance.core, solution.prior[0]
        explained = np.sqrt(max(prior - core[0, 0], _LEAST_EXPLAINED * prior))
        u = np.r_[core[0] / explained, np.zeros(len(solution.prior) - len(core))]
        return u, float(solution.coefficients[0] / explained)

    def times(self, coefficients: Array) -> Array:
        """X·c"""
        width = self.ends[0]
        return np.asarray(self.dense @ coefficients[:width] + (self._keys @ coefficients[width:] if self.terms else 0))

    def allowing_for_wider_terms(self, solution: Solution, share: Array) -> tuple[CoefficientCovariance, Array]:
        """The errors' covariance if each key term's coefficient varies by its share more than its prior says, and what
        that adds to the variance of each fitted value.

        It adds share·Σ·diag(1/prior)·Σ, the part of Σ that is shrinkage's bias. A sum that the data settle has none.
        """
        covariance, width = solution.covariance, self.ends[0]
        size, precision = len(covariance.core), share / solution.prior
        precision[:width] = 0
        core, outer = covariance.core * precision[:size] @ covariance.core, covariance.outer**2 * precision[size:]
        added = self._leverage(core) + self._keys.power(2) @ np.r_[np.zeros(size - width), outer]
        return replace(covariance, outer=covariance.outer + outer, allowance=core), np.maximum(added, 0)

    def _leverage(self, core: Array) -> Array:
        """x'·core·x for each problem."""
        width = self.ends[0]
        slots = [
            (term.levels[:, slot] + start, np.asarray(sign * term.scale))
            for term, start in zip(self.terms[: self._core_terms], self.ends, strict=False)
            for slot, sign in enumerate(term.signs)
        ]
        product = self.dense @ core[:width, :width]
        for level, value in slots:
            product += 2 * value[..., None] * core[:, :width][level]
        leverage = np.einsum("mp,mp->m", product, self.dense)
        for first, second in combinations_with_replacement(slots, 2):
            leverage += (1 if first is second else 2) * first[1] * second[1] * core[first[0], second[0]]
        return np.asarray(leverage)

    def _held_out_variance(self, core: Array, weight: Array, prior: Array) -> tuple[Array, Array]:
        """For the core it is h/(1 − weight·h), with h = x'·core·x. The outer terms' variances come second.

        To an outer level, a problem's noise includes the doubt about its other levels (belief propagation).
        """
        leverage = self._leverage(core)
        total = np.maximum(leverage, 0) / np.maximum(1 - weight * leverage, _LEAST_SHARE)

        outer = range(self._core_terms, len(self.terms))
        own, variances = dict.fromkeys(outer, np.zeros(1)), {}
        for index in [*outer, *outer] if len(outer) > 1 else outer:
            levels, others = self.terms[index].levels, np.maximum(total - own[index], 0)
            square = self.terms[index].scale ** 2
            seen, least = square * weight / (1 + weight * others), 1 / prior[self.ends[index] : self.ends[index + 1]]
            precision = least + sum(np.bincount(level, seen, len(least)) for level in levels.T)
            own[index] = square * np.sum(1 / np.maximum(precision[levels] - seen[:, None], least[levels]), axis=1)
            total, variances[index] = others + own[index], 1 / precision
        return total, np.concatenate([np.zeros(0), *variances.values()])


def _inverse(matrix: Array) -> Array:
    scale = np.outer(*[1 / np.sqrt(np.diag(matrix))] * 2)
    # Terms can be confounded, and each have a vast prior. The jitter keeps such a matrix positive.
    factor, _ = linalg.lapack.dpotrf(matrix * scale + 1e-13 * np.eye(len(matrix)), lower=True)
    lower, _ = linalg.lapack.dpotri(factor, lower=True)
    return np.asarray((lower + np.tril(lower, -1).T) * scale)


def _conjugate_gradients(times: Callable[[Array], Array], right: Array, diagonal: Array, solution: Array) -> Array:
    """It stops when the error left is a tiny share of the coefficients' standard errors."""
    residual = right - times(solution)
    direction = residual / diagonal
    length = residual @ direction
    for _ in range(_MOST_STEPS):
        if length <= _TOLERANCE**2 * len(right):
            break
        moved = times(direction)
        step = length / (direction @ moved)
        solution, residual = solution + step * direction, residual - step * moved
        length, before = residual @ (residual / diagonal), length
        direction = residual / diagonal + length / before * direction
    return solution
