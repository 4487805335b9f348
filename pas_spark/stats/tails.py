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
