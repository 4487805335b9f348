"""Two versions of a model, as plain functions. Each notes the rows that it is given."""

import numpy as np

SEEN = []  # an array of the rows' numbers for each batch


def first(x, number):
    SEEN.append(number.astype(int))
    return 1 / (1 + np.exp(-(1.6 * x - 1.8)))


def retrained(x, number):
    """It scores every row higher, which must not look like a change."""
    SEEN.append(number.astype(int))
    return 1 / (1 + np.exp(-(1.2 * x - 0.3)))
