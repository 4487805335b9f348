"""The joint uncertainty of all the problems' means, with no m × m matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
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
    """Errors of the form loading·x, for a random vector x that no other source shares.

    The loading is large, and a table of estimates needs only the variances, so it is made when first asked for.
    """

    variance: Array  # of each entry's error
    covariance: Covariance  # of x
    make_loading: Callable[[], sparse.csr_matrix]

    @classmethod
    def of(cls, loading: sparse.csr_matrix, covariance: Covariance) -> ErrorSource:
        return cls(covariance.of_sums(loading), covariance, lambda: loading)

    @classmethod
    def independent(cls, variance: Array) -> ErrorSource:
        return cls(variance, Independent(len(variance)), lambda: sparse.diags(np.sqrt(variance), format="csr"))

    @classmethod
    def by_group(cls, deviation: Array, group: Array) -> ErrorSource:
        """One error for each group, which all its members have, each times its own standard deviation."""

        def make_loading() -> sparse.csr_matrix:
            return sparse.csr_matrix((deviation, (np.arange(len(group)), group)))

        return cls(deviation**2, Independent(int(group.max()) + 1), make_loading)

    @cached_property
    def loading(self) -> sparse.csr_matrix:
        """(m, the size of x)"""
        return self.make_loading()

    def times(self, factor: Array) -> ErrorSource:
        """The errors of factor × each entry."""
        make_loading = self.make_loading
        return ErrorSource(factor**2 * self.variance, self.covariance, lambda: sparse.diags(factor) @ make_loading())

    def take(self, entries: Array) -> ErrorSource:
        return ErrorSource(self.variance[entries], self.covariance, lambda: self.loading[entries])


@dataclass(frozen=True)
class Posterior:
    """The joint uncertainty of some means. Every estimate and interval of a run is read from one of these.

    Attributes:
        mean: Each entry's estimate.
        variance: Each entry's variance.

    >>> two = Posterior(np.array([1.0, 3.0]), (ErrorSource.independent(np.array([4.0, 12.0])),), freedom=np.inf)
    >>> average = two.weighted_sums(np.array([[0.5, 0.5]]))
    >>> average.mean.tolist(), average.variance.round(6).tolist()
    ([2.0], [4.0])
    """

    mean: Array
    sources: tuple[ErrorSource, ...]  # θ = mean + the sum of their errors
    freedom: Array | float  # behind each variance, or behind all of them together
    skewness: Array | float = 0.0  # each error's third cumulant over its squared variance
    bounds: Bounds | None = None
    most_freedom: float = np.inf  # of any sum
    # From α to each entry's interval, where a method has a better formula for it than Student's, such as Wilson's.
    closed_form: Callable[[float], tuple[Array, Array]] | None = None

    def __len__(self) -> int:
        return len(self.mean)

    @cached_property
    def variance(self) -> Array:
        return sum((source.variance for source in self.sources), np.zeros(len(self)))

    @property
    def t_freedom(self) -> Array:
        """The degrees of freedom of the Student's t that each error follows."""
        return np.maximum(np.minimum(self.freedom, self.most_freedom), 1)

    def interval(self, alpha: float) -> tuple[Array, Array]:
        """The lower and the upper ends of each entry's interval, which may miss with the chance `alpha`."""
        if self.closed_form:
            return self.closed_form(alpha)
        half_width = t_quantile(self.t_freedom, alpha) * np.sqrt(self.variance)
        return interval(self.mean, half_width, self.bounds, self.skewness * self.variance, alpha)

    def weighted_sums(self, weights: Array | sparse.spmatrix) -> Posterior:
        """The posterior of weights·θ, with a row of `weights` for each sum. Averages keep the bounds."""
        weights = sparse.csr_matrix(weights)
        if (np.diff(weights.indptr) == 1).all() and (weights.data == 1).all():
            return self.take(weights.indices)
        sources = tuple(
            ErrorSource.of(weights @ source.loading, source.covariance)
            for source in self.sources
            if source.variance.any()
        )
        # The skew and the degrees of freedom are worked out as if the entries' errors were independent.
        variance_if_independent = weights.power(2) @ self.variance
        skewness: Array | float = 0.0
        if np.any(self.skewness):
            third_cumulant = weights.power(3) @ (self.skewness * self.variance**2)
            skewness = ratio(third_cumulant, variance_if_independent**2)
        freedom = self.freedom
        if np.ndim(freedom):
            # Satterthwaite's formula. Rounding leaves few distinct values, whose quantiles are slow to compute.
            spread = weights.power(4) @ (self.variance**2 / np.maximum(freedom, 1))
            freedom = ratio(variance_if_independent**2, spread, 1.0).clip(1, 1000).round(1)
        are_averages = weights.data.min(initial=0) >= 0 and np.allclose(weights.sum(axis=1), 1)
        return Posterior(
            mean=weights @ self.mean,
            sources=sources,
            freedom=freedom,
            skewness=skewness,
            bounds=self.bounds if are_averages else None,
            most_freedom=self.most_freedom,
        )

    def take(self, entries: Array) -> Posterior:
        """The posterior of some entries, each with exactly the interval that it has here."""

        def of_entries(values: Array | float) -> Array | float:
            return values[entries] if isinstance(values, np.ndarray) and values.ndim else values

        def closed_form(alpha: float) -> tuple[Array, Array]:
            lower, upper = self.interval(alpha)
            return lower[entries], upper[entries]

        return replace(
            self,
            mean=self.mean[entries],
            sources=tuple(source.take(entries) for source in self.sources),
            freedom=of_entries(self.freedom),
            skewness=of_entries(self.skewness),
            closed_form=cache(closed_form) if self.closed_form else None,
        )

    def with_source(self, source: ErrorSource) -> Posterior:
        """With one more error, which has no skew."""
        if not source.variance.any():
            return self
        skewness = self.skewness * ratio(self.variance, self.variance + source.variance) ** 2
        return replace(self, sources=(*self.sources, source), skewness=skewness, closed_form=None)

    def with_variance(self, variance: Array) -> Posterior:
        """With one more error for each entry, which is independent of all others."""
        return self.with_source(ErrorSource.independent(variance))

    def draws(self, count: int, seed: int = 0) -> Array:
        """(m, count) joint draws of θ, from a multivariate t. The same seed gives the same draws."""
        rng = np.random.default_rng(seed)
        errors = np.zeros((len(self), count))
        for source in self.sources:
            if source.variance.any():
                errors += source.loading @ source.covariance.draw(rng, count)
        freedom = min(float(np.median(self.t_freedom)), 1e9)
        errors *= np.sqrt(freedom / rng.chisquare(freedom, count))
        return errors + self.mean[:, None]
