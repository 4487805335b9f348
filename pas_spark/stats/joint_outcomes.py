"""The posteriors of several outcomes as one, and shares that add up to 1.

Each outcome's errors keep their own variances. Within a group they are mixed to have the correlation that the rows
show, since one row gives a label to every outcome.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.posterior import ErrorSource, Posterior

_PRIOR_LABELS = 10  # a group's own correlations are averaged with those of all groups, which count as this many labels


def onto_simplex(shares: Array, variance: Array) -> Array:
    """The nearest shares that lie in [0, 1] and add up to 1 in each column. The less certain ones move further.

    >>> onto_simplex(np.array([[0.5], [0.4], [0.3]]), np.array([[3.0], [1.0], [0.0]])).ravel().round(6).tolist()
    [0.35, 0.35, 0.3]
    """
    give = np.nan_to_num(variance)
    give = ratio(give, give.max(axis=0), 1.0) + 1e-12
    is_free = np.ones(shares.shape, dtype=bool)
    # Each round holds at 0 the shares that fell under it, so there are at most as many rounds as classes.
    while True:
        step = (1 - (shares * is_free).sum(axis=0)) / (give * is_free).sum(axis=0)
        moved = (shares + step * give) * is_free
        if not (moved < 0).any():
            return np.asarray(moved / moved.sum(axis=0))
        is_free &= moved >= 0


def moved_to(posterior: Posterior, mean: Array) -> Posterior:
    """With another mean, and intervals that move with it."""
    if posterior.closed_form is None:
        return replace(posterior, mean=mean)

    def interval(alpha: float) -> tuple[Array, Array]:
        lower, upper = posterior.interval(alpha)
        return np.minimum(lower, mean), np.maximum(upper, mean)

    return replace(posterior, mean=mean, closed_form=interval)


def as_shares(posteriors: Sequence[Posterior]) -> list[Posterior]:
    shares = onto_simplex(
        np.array([each.mean for each in posteriors]), np.array([each.variance for each in posteriors])
    )
    return [moved_to(posterior, mean) for posterior, mean in zip(posteriors, shares, strict=True)]


def correlations(covariance: Array, labels: Array, from_noise: Array) -> Array:
    """(groups, outcomes, outcomes), from the covariances of the debiased means in each group.

    Only the share `from_noise` of a shrunk estimate's variance is its labels' noise. Nothing shows how the rest is
    correlated, so it is taken in the way that widens a difference.
    """
    own = _unit_diagonal(covariance)
    shown = np.einsum("gii->gi", covariance) > 0
    weight = labels[:, None, None] * (shown[:, :, None] & shown[:, None, :])
    pooled = _unit_diagonal(np.einsum("g,gij->ij", labels**2.0, covariance)[None])
    blended = (weight * own + _PRIOR_LABELS * pooled) / (weight + _PRIOR_LABELS)
    root = np.sqrt(np.clip(from_noise, 0, 1))
    return np.asarray(np.where(blended > 0, blended * root[:, :, None] * root[:, None, :], blended))


def _unit_diagonal(covariance: Array) -> Array:
    deviation = np.sqrt(np.einsum("gii->gi", covariance))
    return ratio(covariance, deviation[:, :, None] * deviation[:, None, :])


@dataclass(frozen=True)
class _Standardised:
    """Each outcome's errors over their standard deviations, one outcome after another and independent of the others."""

    posteriors: Sequence[Posterior]

    def _loadings(self, posterior: Posterior) -> list[tuple[ErrorSource, sparse.csr_matrix]]:
        scale = sparse.diags(ratio(1.0, np.sqrt(posterior.variance)))
        return [(source, scale @ source.loading) for source in posterior.sources if source.variance.any()]

    def of_sums(self, weights: sparse.csr_matrix) -> Array:
        by_column = weights.tocsc()
        size = len(self.posteriors[0])
        variance = np.zeros(weights.shape[0])
        for number, posterior in enumerate(self.posteriors):
            block = by_column[:, number * size : (number + 1) * size].tocsr()
            used = np.flatnonzero(block.getnnz(axis=1))
            for source, loading in self._loadings(posterior) if len(used) else ():
                variance[used] += source.covariance.of_sums(block[used] @ loading)
        return variance

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        errors = np.zeros((len(self.posteriors), len(self.posteriors[0]), count))
        for number, posterior in enumerate(self.posteriors):
            for source, loading in self._loadings(posterior):
                errors[number] += loading @ source.covariance.draw(rng, count)
        return errors.reshape(-1, count)


def joined(posteriors: Sequence[Posterior], correlation: Callable[[], Array] | None) -> Posterior:
    """One outcome's groups after another's. Without `correlation`, only entries of one outcome may be compared."""
    size = len(posteriors[0])
    variance = np.concatenate([each.variance for each in posteriors])

    def make_loading() -> sparse.csr_matrix:
        deviation = sparse.diags(np.sqrt(variance), format="csr")
        return deviation @ _mixing(correlation(), variance.reshape(-1, size).T > 0) if correlation else deviation

    def interval(alpha: float) -> tuple[Array, Array]:
        lower, upper = zip(*(each.interval(alpha) for each in posteriors), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    bounds = {each.bounds for each in posteriors}
    return Posterior(
        mean=np.concatenate([each.mean for each in posteriors]),
        sources=(ErrorSource(variance, _Standardised(posteriors), make_loading),),
        freedom=np.concatenate([np.broadcast_to(each.t_freedom, size) for each in posteriors]).clip(max=1e9),
        skewness=np.concatenate([np.broadcast_to(each.skewness, size) for each in posteriors]),
        bounds=bounds.pop() if len(bounds) == 1 else None,
        most_freedom=min(each.most_freedom for each in posteriors),
        closed_form=interval,
    )


def _mixing(correlation: Array, has_error: Array) -> sparse.csr_matrix:
    """A square root of each group's correlations, as one matrix whose rows have the length 1."""
    groups, count, _ = correlation.shape
    is_pair = has_error[:, :, None] & has_error[:, None, :] & ~np.eye(count, dtype=bool)
    spread, rotation = np.linalg.eigh(correlation * is_pair + np.eye(count))
    root = (rotation * np.sqrt(np.maximum(spread, 0))[:, None, :]) @ rotation.transpose(0, 2, 1)
    root /= np.linalg.norm(root, axis=2, keepdims=True)
    group, first, second = np.indices(root.shape).reshape(3, -1)
    return sparse.csr_matrix((root.ravel(), (first * groups + group, second * groups + group)))
