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
from pas_spark.base.errors import PasError
from pas_spark.stats.calibrated.terms import KeyTerm

MOST_EXACT_COEFFICIENTS = 600
_TOLERANCE = 1e-6
_MOST_STEPS = 1000
_LEAST_SHARE = 1e-10
_LEAST_EXPLAINED = 1e-9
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
        on_core = weights[:, :size]
        on_outer = weights[:, size:]
        variance = on_outer.multiply(on_outer) @ self.outer
        step = max(_BLOCK_CELLS // size, 1)
        for start in range(0, len(variance), step):
            rows = slice(start, start + step)
            product = on_core[rows] @ self._whole_core
            if self.cross is not None:
                product -= 2 * self._outer_by_core(on_outer[rows])
            variance[rows] += np.asarray(on_core[rows].multiply(product).sum(axis=1)).ravel()
        return np.maximum(variance, 0)

    @cached_property
    def _scaled_cross(self) -> sparse.csr_matrix:
        return sparse.diags(self.outer) @ self.cross

    @cached_property
    def _whole_core(self) -> Array:
        """The core's covariance when the outer coefficients are not given."""
        matrix = self.core + self.allowance
        if self.cross is None:
            return np.asarray(matrix)
        return np.asarray(matrix + self.core @ (self.cross.T @ self._scaled_cross).toarray() @ self.core)

    def _outer_by_core(self, on_outer: sparse.csr_matrix) -> Array:
        """The product is taken in the order that makes the smaller matrix."""
        if on_outer.shape[0] < len(self.outer):
            return np.asarray((on_outer @ self._scaled_cross) @ self.core)
        return np.asarray(on_outer @ self._scaled_cross_by_core)

    @cached_property
    def _scaled_cross_by_core(self) -> Array:
        return np.asarray(self._scaled_cross @ self.core)

    def times(self, vector: Array) -> Array:
        """The covariance, without the allowance, times a vector."""
        core = self.core @ vector[: len(self.core)]
        if self.cross is None:
            return np.asarray(core)
        outer = self.outer * (vector[len(self.core) :] - self.cross @ core)
        return np.concatenate([core - self.core @ (self.cross.T @ outer), outer])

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
    has_converged: bool

    @property
    def coefficient_variance(self) -> Array:
        return np.concatenate([np.diag(self.covariance.core), self.covariance.outer])


class LinearSystem:
    def __init__(self, columns: dict[str, Array], terms: Sequence[KeyTerm]) -> None:
        """`terms` come smallest first."""
        self.column_names = list(columns)
        dense = np.column_stack(list(columns.values()))
        self.dense = dense
        self.terms = terms
        self.ends = np.cumsum([dense.shape[1], *(term.size for term in terms)])
        self._core_terms = int(np.sum(self.ends[1:] <= MOST_EXACT_COEFFICIENTS))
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
        self._members = self._keys.T.tocsr()  # a row for each level of each key term

    def with_terms(self, terms: Sequence[KeyTerm]) -> LinearSystem:
        """The same columns, with other key terms."""
        return LinearSystem(dict(zip(self.column_names, self.dense.T, strict=True)), terms)

    def matrix(self) -> sparse.csr_matrix:
        """X"""
        return sparse.hstack([sparse.csr_matrix(self.dense), self._keys], format="csr")

    @cached_property
    def is_noise(self) -> Array:
        """For each coefficient."""
        return np.repeat([False, *(term.is_noise for term in self.terms)], np.diff(self.ends, prepend=0))

    @property
    def is_fixed(self) -> Array:
        """For each coefficient."""
        return np.repeat([False, *(term.is_fixed for term in self.terms)], np.diff(self.ends, prepend=0))

    def noise_part(self, coefficients: Array) -> Array | float:
        return self._keys @ (coefficients * self.is_noise)[self.ends[0] :] if self.is_noise.any() else 0.0

    def solve(self, response: Array, weight: Array, prior: Array, start: Solution | None = None) -> Solution:
        core_size = self.ends[self._core_terms]
        core_levels = core_size - self.ends[0]
        weighted = self.dense * weight[:, None]
        gram = weighted.T @ self.dense
        score = weighted.T @ response
        if self.terms:
            members = self._members.copy()
            members.data *= weight[members.indices]
            keys_by_dense = members @ self.dense
            keys_by_keys = members @ self._keys
            side = keys_by_dense[:core_levels]
            gram = np.block([[gram, side.T], [side, keys_by_keys[:core_levels, :core_levels].toarray()]])
            score = np.concatenate([score, members @ response])
        core = _inverse(gram + np.diag(1 / prior[:core_size]))
        held_out, outer_variance = self._held_out_variance(core, weight, prior)

        cross = None
        outer = np.zeros(0)
        has_converged = True
        if core_size < len(prior):
            blocks = [sparse.csr_matrix(keys_by_dense[core_levels:]), keys_by_keys[core_levels:, :core_levels]]
            cross = sparse.hstack(blocks, format="csr")
            block = keys_by_keys[core_levels:, core_levels:] + sparse.diags(1 / prior[core_size:])
            diagonal = block.diagonal()
            outer, has_converged = conjugate_gradients(
                times=lambda vector: block @ vector - cross @ (core @ (cross.T @ vector)),
                right=score[core_size:] - cross @ (core @ score[:core_size]),
                roughly_solve=lambda vector: vector / diagonal,
                solution=start.coefficients[core_size:] if start else np.zeros(len(prior) - core_size),
            )
            score = score[:core_size] - cross.T @ outer
        coefficients = np.concatenate([core @ score, outer])
        return Solution(
            coefficients=coefficients,
            covariance=CoefficientCovariance(core, outer_variance, cross),
            fitted=self.times(coefficients),
            held_out_variance=held_out,
            prior=prior,
            has_converged=has_converged,
        )

    def freeing_the_level(self, solution: Solution) -> tuple[Array, float]:
        """What a flat prior on the first coefficient would change: a direction, and a number of steps along it.

        The coefficients would move by steps·direction, and their covariance would grow by direction·direction'.
        """
        core = solution.covariance.core
        prior = solution.prior[0]
        explained = np.sqrt(max(prior - core[0, 0], _LEAST_EXPLAINED * prior))
        direction = np.r_[core[0] / explained, np.zeros(len(solution.prior) - len(core))]
        return direction, float(solution.coefficients[0] / explained)

    def power_sums(self, values: Array, power: int) -> Array:
        """Σ|x|^power·value over the problems, for each coefficient."""
        of_columns = values @ np.abs(self.dense) ** power
        return np.r_[of_columns, abs(self._members).power(power) @ values] if self.terms else np.asarray(of_columns)

    def times(self, coefficients: Array) -> Array:
        """X·c"""
        width = self.ends[0]
        return np.asarray(self.dense @ coefficients[:width] + (self._keys @ coefficients[width:] if self.terms else 0))

    def transposed_times(self, values: Array) -> Array:
        """X'·values"""
        return np.concatenate([values @ self.dense, self._members @ values])

    def with_doubt(self, solution: Solution, doubt: Array) -> tuple[CoefficientCovariance, Array]:
        """The covariance Σ + Σ·diag(doubt)·Σ, and what that adds to the variance of each fitted value.

        It is the error that comes of not knowing the priors. A sum that the data settle has none of it.
        """
        covariance = solution.covariance
        core_size = len(covariance.core)
        core = covariance.core * doubt[:core_size] @ covariance.core
        outer = covariance.outer**2 * doubt[core_size:]
        added = self._leverage(core) + self._keys.power(2) @ np.r_[np.zeros(core_size - self.ends[0]), outer]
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
            first_level, first_value = first
            second_level, second_value = second
            times = 1 if first is second else 2
            leverage += times * first_value * second_value * core[first_level, second_level]
        return np.asarray(leverage)

    def _held_out_variance(self, core: Array, weight: Array, prior: Array) -> tuple[Array, Array]:
        """Each fitted value's variance without its own response, and the variances of the outer coefficients.

        The core's part is h/(1 − weight·h), with h = x'·core·x. To an outer level, a problem's noise includes the doubt
        about its other levels (belief propagation).
        """
        leverage = self._leverage(core)
        total = np.maximum(leverage, 0) / np.maximum(1 - weight * leverage, _LEAST_SHARE)

        outer_terms = range(self._core_terms, len(self.terms))
        part_of_term = dict.fromkeys(outer_terms, np.zeros(1))
        variances = {}
        sweeps = min(len(outer_terms), 2)  # in the second, each term sees what the later ones left
        for index in [*outer_terms] * sweeps:
            levels = self.terms[index].levels
            squared_scale = self.terms[index].scale ** 2
            other_terms = np.maximum(total - part_of_term[index], 0)
            information = squared_scale * weight / (1 + weight * other_terms)
            prior_precision = 1 / prior[self.ends[index] : self.ends[index + 1]]
            precision = prior_precision + sum(
                np.bincount(level, information, len(prior_precision)) for level in levels.T
            )
            held_out_precision = np.maximum(precision[levels] - information[:, None], prior_precision[levels])
            part_of_term[index] = squared_scale * np.sum(1 / held_out_precision, axis=1)
            total = other_terms + part_of_term[index]
            variances[index] = 1 / precision
        return total, np.concatenate([np.zeros(0), *variances.values()])


def _inverse(matrix: Array) -> Array:
    unit = 1 / np.sqrt(np.diag(matrix))
    scale = np.outer(unit, unit)
    # Terms can be confounded, and each have a vast prior. The jitter keeps such a matrix positive.
    lower, status = linalg.lapack.dpotrf(matrix * scale + 1e-13 * np.eye(len(matrix)), lower=True)
    if status == 0:
        lower, status = linalg.lapack.dpotri(lower, lower=True)
    if status != 0 or not np.isfinite(lower).all():
        raise PasError(
            f"The equations of calibrated_pas could not be solved (LAPACK status {status}). Look for extreme labels, "
            "predictions or covariates, or use the method unipt, which solves none."
        )
    return np.asarray((lower + np.tril(lower, -1).T) * scale)


def conjugate_gradients(
    times: Callable[[Array], Array],
    right: Array,
    roughly_solve: Callable[[Array], Array],
    solution: Array,
    tolerance: float = _TOLERANCE,
) -> tuple[Array, bool]:
    """The solution, and whether its error fell under the share `tolerance` of the coefficients' standard errors."""
    residual = right - times(solution)
    direction = roughly_solve(residual)
    length = residual @ direction
    for _ in range(_MOST_STEPS):
        if length <= tolerance**2 * len(right):
            return solution, True
        moved = times(direction)
        step = length / (direction @ moved)
        solution = solution + step * direction
        residual = residual - step * moved
        rough = roughly_solve(residual)
        length_before = length
        length = residual @ rough
        direction = rough + length / length_before * direction
    return solution, False
