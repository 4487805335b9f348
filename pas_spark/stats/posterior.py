"""The joint uncertainty of all the problems' means, with no m × m matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.interval_ends import Bounds, interval, t_quantile


class Covariance(Protocol):
    def of_sums(self, weights: sparse.csr_matrix) -> Array:
        """The variance of each row of `weights` times the vector."""

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """(size, count) vectors with mean 0."""


@dataclass(frozen=True)
class Independent:
    """Independent standard normals."""

    size: int

    def of_sums(self, weights: sparse.csr_matrix) -> Array:
        return np.asarray(weights.multiply(weights).sum(axis=1)).ravel()

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((self.size, count), dtype=np.float32)


@dataclass(frozen=True)
class ErrorSource:
    """Errors of the form loading·x, for a random vector x that no other source shares."""

    loading: sparse.csr_matrix  # (m, size)
    covariance: Covariance

    @classmethod
    def independent(cls, variance: Array) -> ErrorSource:
        return cls(sparse.diags(np.sqrt(variance), format="csr"), Independent(len(variance)))

    @classmethod
    def by_group(cls, deviation: Array, group: Array) -> ErrorSource:
        """One error for each group, which all its members have, each times its own standard deviation."""
        loading = sparse.csr_matrix((deviation, (np.arange(len(group)), group)))
        loading.eliminate_zeros()
        return cls(loading, Independent(loading.shape[1]))


@dataclass(frozen=True)
class Posterior:
    """θ = mean + the sum of the sources' errors.

    >>> two = Posterior(np.array([1.0, 3.0]), (ErrorSource.independent(np.array([4.0, 12.0])),), freedom=np.inf)
    >>> average = two.weighted_sums(np.array([[0.5, 0.5]]))
    >>> average.mean.tolist(), average.variance.round(6).tolist()
    ([2.0], [4.0])
    """

    mean: Array
    sources: tuple[ErrorSource, ...]
    freedom: Array | float  # behind each variance, or behind all of them together
    skewness: Array | float = 0.0  # each error's third cumulant over its squared variance
    bounds: Bounds | None = None
    most_freedom: float = np.inf  # of any sum

    def __len__(self) -> int:
        return len(self.mean)

    def weighted_sums(self, weights: Array | sparse.spmatrix) -> Posterior:
        """The posterior of weights·θ, with a row of `weights` for each sum. Averages keep the bounds."""
        weights = sparse.csr_matrix(weights)
        sources = tuple(replace(source, loading=weights @ source.loading) for source in self.sources)
        skewness: Array | float = 0.0
        if np.any(self.skewness):
            # Cumulants add, for independent errors.
            third = weights.power(3) @ (self.skewness * self.variance**2)
            skewness = ratio(third, (weights.power(2) @ self.variance) ** 2)
        averages = weights.data.min(initial=0) >= 0 and np.allclose(weights.sum(axis=1), 1)
        freedom = self.freedom
        if np.ndim(freedom):
            # Satterthwaite's formula
            spread = weights.power(4) @ (self.variance**2 / np.maximum(freedom, 1))
            freedom = ratio((weights.power(2) @ self.variance) ** 2, spread, 1.0).clip(1, 1000).round(1)
        bounds = self.bounds if averages else None
        return Posterior(weights @ self.mean, sources, freedom, skewness, bounds, self.most_freedom)

    def with_source(self, source: ErrorSource) -> Posterior:
        """With one more error, which has no skew."""
        wider = self.variance + source.covariance.of_sums(source.loading)
        return replace(self, sources=(*self.sources, source), skewness=self.skewness * ratio(self.variance, wider) ** 2)

    @property
    def t_freedom(self) -> Array:
        """The degrees of freedom of the Student's t that each error follows."""
        return np.maximum(np.minimum(self.freedom, self.most_freedom), 1)

    @cached_property
    def variance(self) -> Array:
        return sum((source.covariance.of_sums(source.loading) for source in self.sources), np.zeros(len(self)))

    def interval(self, alpha: float) -> tuple[Array, Array]:
        half_width = t_quantile(self.t_freedom, alpha) * np.sqrt(self.variance)
        return interval(self.mean, half_width, self.bounds, self.skewness * self.variance, alpha)

    def draws(self, count: int, seed: int = 0) -> Array:
        """(m, count) joint draws of θ, from a multivariate t. The same seed gives the same draws."""
        rng, errors = np.random.default_rng(seed), np.zeros((len(self), count))
        for source in self.sources:
            if source.loading.data.any():
                errors += source.loading @ source.covariance.draw(rng, count)
        freedom = min(float(np.median(self.t_freedom)), 1e9)
        errors *= np.sqrt(freedom / rng.chisquare(freedom, count))
        return errors + self.mean[:, None]
