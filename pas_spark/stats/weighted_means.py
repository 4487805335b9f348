"""The variance of each cell's weighted mean, and the number of equal rows that it is worth."""

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.comoments import CoMoments

# The usual correction G/(G − 1) is far too small when a few weights dominate. It may fall this far under the exact one,
# but less with more cells than these few, since a roll-up would have the whole shortfall and no spare freedom.
_TOLERATED_SHORTFALL, _FEW_CELLS = 0.25, 4
_LEAST_FREEDOM = 1e-6


def mean_variance(plain: CoMoments, squared: CoMoments, count: Array, cubes: Array) -> tuple[Array, Array]:
    """The size, and the covariance of the weighted mean, from the moments under w and w², and Σw³.

    With a = w/Σw, the correction that is exact for equal variances is Σa² / (Σa² − 2Σa³ + (Σa²)²).
    """
    second, apart = ratio(squared.weight, plain.weight**2), squared.mean - plain.mean
    scatter = squared.scatter + squared.weight[:, None, None] * apart[:, :, None] * apart[:, None, :]
    exact = ratio(second, second - 2 * ratio(cubes, plain.weight**3) + second**2)
    shortfall = _TOLERATED_SHORTFALL * min(_FEW_CELLS / len(count), 1)
    correction = np.maximum(ratio(count, count - 1), exact / (1 + shortfall))
    size = ratio(1.0, second)
    size = np.where((size > 0) & (size < 1 + _LEAST_FREEDOM), 1.0, size)
    # Equal weights give a whole number, but for rounding.
    size = np.where(np.abs(size - count) < 1e-9 * count, count, size)
    return size, scatter * ratio(correction, plain.weight**2)[:, None, None]


def hidden_mean_variance(plain: CoMoments, squared: CoMoments, count: Array) -> tuple[Array, Array]:
    """Σw³ is not kept for unlabelled rows. A row that dominates their mean shows no error of its own, so as Σa² nears
    1, this moves to the variance that rows of equal spread would give: Σa²/(1 − Σa²)·Σa(x − mean)².
    """
    second = ratio(squared.weight, plain.weight**2)
    size, variance = mean_variance(plain, squared, count, second**2 * plain.weight**3)
    if_alike = plain.scatter * ratio(second, (1 - second) * plain.weight)[:, None, None]
    return size, variance + second[:, None, None] * (if_alike - variance)
