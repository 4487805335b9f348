"""Effects that are in order in time.

    effect = drift + shock        Cov(drift at t, drift at t') = variance · exp(−|t − t'| / memory)

The drift is a Markov chain, so its precision is tridiagonal, and everything here is linear in the number of periods.
All the series lie end to end in one array, with an infinite gap before each.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.stats.timeline import Timeline

_LEAST_LOG_LINK = -50.0  # a link this weak is none, and its logarithm can still be added up


@dataclass(frozen=True)
class Chains:
    """A node is one period of one chain. The nodes are in the order of their chains, and then of time."""

    node: Array  # each cell's
    gap: Array  # for each node, the time since the one before

    @classmethod
    def of_periods(cls, timeline: Timeline) -> Chains:
        """One chain that all the series share."""
        return cls(timeline.period, np.diff(timeline.position, prepend=-np.inf))

    @classmethod
    def of_series(cls, timeline: Timeline) -> Chains:
        places, node = np.unique(timeline.series * timeline.periods + timeline.period, return_inverse=True)
        series, period = np.divmod(places, timeline.periods)
        gap = np.diff(timeline.position[period], prepend=0.0)
        return cls(node, np.where(np.diff(series, prepend=-1) > 0, np.inf, gap))

    def __len__(self) -> int:
        return len(self.gap)

    def total(self, values: Array) -> Array:
        """The sum over each node's cells."""
        return np.bincount(self.node, values, len(self))


@dataclass(frozen=True)
class Drift:
    variance: float
    memory: float  # the time over which its correlation falls to 1/e


@dataclass(frozen=True)
class Tridiagonal:
    """A symmetric, positive definite matrix."""

    diagonal: Array
    beside: Array  # each entry's with the one before it. The first is 0

    @classmethod
    def precision_of_drift(cls, gap: Array, variance: Array | float, memory: float) -> Tridiagonal:
        """With ρ = exp(−gap/memory), a node is ρ times the one before, plus a step of variance·(1 − ρ²).

        `variance` may be a column, for a row of nodes under each of its values.
        """
        correlation = np.exp(-gap / memory)
        step_precision = 1 / -np.expm1(-2 * gap / memory)
        diagonal = step_precision + np.r_[(correlation**2 * step_precision)[1:], 0.0]
        return cls(diagonal / variance, -correlation * step_precision / variance)

    def plus(self, diagonal: Array) -> Tridiagonal:
        return Tridiagonal(self.diagonal + diagonal, self.beside)

    def times(self, vector: Array) -> Array:
        product = self.diagonal * vector
        product[1:] += self.beside[1:] * vector[:-1]
        product[:-1] += self.beside[1:] * vector[1:]
        return product

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """D and the entries under the diagonal of L, where the matrix is L·D·L'."""
        pivots, under, status = lapack.dpttrf(self.diagonal.ravel(), self.beside.ravel()[1:])
        if status != 0:
            raise PasError(
                f"The equations of the drift could not be solved (LAPACK status {status}). Look for extreme labels "
                "or times that are nearly equal, or use the method unipt, which solves none."
            )
        return pivots, under

    def solve(self, right: Array) -> Array:
        solution, _ = lapack.dpttrs(*self.factors, right.ravel())
        return np.asarray(solution).reshape(right.shape)

    @cached_property
    def inverse_diagonal(self) -> Array:
        """A pivot holds what the nodes on one side tell of a node, so the two sweeps together hold everything."""
        backward = Tridiagonal(self.diagonal[::-1], np.r_[0.0, self.beside[:0:-1]])
        return np.asarray(1 / (self.factors[0] + backward.factors[0][::-1] - self.diagonal))


@dataclass(frozen=True)
class Smoother:
    """The posterior of the nodes' effects, when each is seen with the precision `information`.

    As a `Covariance`, it is that of their errors.
    """

    prior: Tridiagonal  # the drift's precision
    shock: Array | float  # each shock's variance
    information: Array

    @cached_property
    def _to_drift(self) -> Array:
        """The share of a node's information that reaches the drift past the shock."""
        return np.asarray(1 / (1 + self.information * self.shock))

    @cached_property
    def _precision(self) -> Tridiagonal:
        return self.prior.plus(self._to_drift * self.information)

    def solve(self, of_drift: Array, of_shock: Array) -> tuple[Array, Array]:
        """The drift and the shocks, for these right sides of their normal equations."""
        shock_variance = self.shock * self._to_drift
        drift = self._precision.solve(of_drift - self.information * shock_variance * of_shock)
        return drift, shock_variance * (of_shock - self.information * drift)

    def effects(self, score: Array) -> Array:
        """`score` is the information times what was seen."""
        drift = self._precision.solve(self._to_drift * score)
        return np.asarray(self._to_drift * (drift + self.shock * score))

    @cached_property
    def variance(self) -> Array:
        return np.asarray(self._to_drift**2 * self._precision.inverse_diagonal + self.shock * self._to_drift)

    def held_out_drift(self, score: Array) -> tuple[Array, Array]:
        """The mean and the variance of the drift at each node, from the other nodes alone."""
        variance = self._precision.inverse_diagonal
        drift = self._precision.solve(self._to_drift * score)
        held_out = without_own(variance, self._to_drift * self.information)
        return held_out * (drift / variance - self._to_drift * score), held_out

    def of_sums(self, weights: sparse.csr_matrix) -> Array:
        """For i < j, the drift's errors have the covariance (Π of the links from i to j)·(the variance at j).

        So along a row, carried_j = Σ over i ≤ j of weight_i·(Π of the links) is a recursion over its entries.
        """
        weights = weights.sorted_indices()
        node = weights.indices
        if not len(node):
            return np.zeros(weights.shape[0])
        row = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
        on_drift = weights.data * self._to_drift[node]
        link = np.exp(np.minimum(np.diff(self._log_links[node]), 0)) * (np.diff(row) == 0)
        carried = _recursion(link, on_drift[:, None], forward=True)[:, 0]
        of_drift = on_drift * (2 * carried - on_drift) * self._precision.inverse_diagonal[node]
        of_shocks = weights.data**2 * (self.shock * self._to_drift)[node]
        return np.maximum(np.bincount(row, of_drift + of_shocks, weights.shape[0]), 0)

    @cached_property
    def _log_links(self) -> Array:
        """Their running sum."""
        _, under = self._precision.factors
        return np.r_[0.0, np.cumsum(np.log(np.maximum(-under, np.exp(_LEAST_LOG_LINK))))]

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        pivots, under = self._precision.factors
        steps = rng.standard_normal((len(pivots), count)) / np.sqrt(pivots)[:, None]
        errors = self._to_drift[:, None] * _recursion(-under, steps, forward=False)
        if np.any(self.shock):
            errors += np.sqrt(self.shock * self._to_drift)[:, None] * rng.standard_normal(errors.shape)
        return np.asarray(errors)


def without_own(variance: Array, information: Array) -> Array:
    """What a posterior variance would be without some of the information in it."""
    return np.asarray(variance / np.maximum(1 - information * variance, 1e-10))


def _recursion(link: Array, terms: Array, forward: bool) -> Array:
    """Each row is its term, plus the link between them times the row before it, or else the row after it."""
    bands = np.vstack([np.ones(len(terms)), np.r_[-link, 0.0]])
    solution, _ = lapack.dtbtrs(bands, terms, uplo="L", trans="N" if forward else "T", diag="U")
    return np.asarray(solution)
