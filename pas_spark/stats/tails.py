"""How far out a mean of a few labels can lie by chance."""

import numpy as np

from pas_spark.base.arrays import Array


def tail_noise(noise: Array, jump: Array | float, distance: Array) -> Array:
    """The variance that gives a normal as much chance of lying so far out as a count of rare events has.

    A few lucky labels are far likelier than a normal says. With x = jump·|distance|/v, a Poisson count's deviance is
    2v·[(1 + x)·log(1 + x) − x]/jump², and this is distance² over that. It bounds the binomial's too (Bennett, 1962).
    """
    x = np.maximum(jump * np.abs(distance) / noise, 1e-4)
    return np.asarray(noise * x**2 / (2 * ((1 + x) * np.log1p(x) - x)))


def tail_score(noise: Array, jump: Array, distance: Array) -> Array:
    """The normal score that has the same chance of being passed as such a count has.

    The deviance's root r only bounds that chance. Barndorff-Nielsen's r + log(u/r)/r is close to it, where u is the
    saddlepoint times the count's standard deviation there.
    """
    x = np.maximum(jump * np.abs(distance) / noise, 1e-4)
    root = np.abs(distance) / np.sqrt(tail_noise(noise, jump, distance))
    saddle_over_root = np.log1p(x) * np.sqrt((1 + x) / (2 * ((1 + x) * np.log1p(x) - x)))
    return np.asarray(root + np.log(saddle_over_root) / np.maximum(root, 1))
