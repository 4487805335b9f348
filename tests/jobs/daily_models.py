"""Versions of a model, as plain functions. Each notes the rows that it is given."""

import os
from contextlib import suppress

import numpy as np

SEEN = []  # an array of the rows' numbers for each batch


def first(x, number):
    SEEN.append(number.astype(int))
    return 1 / (1 + np.exp(-(1.6 * x - 1.8)))


def retrained(x, number):
    """It scores every row higher, which must not look like a change."""
    SEEN.append(number.astype(int))
    return 1 / (1 + np.exp(-(1.2 * x - 0.3)))


def failing_once(x, number):
    """`first`, except that the first process to get here fails."""
    with suppress(FileExistsError):
        os.mkdir(os.environ["FAILED_MARK"])
        raise OSError("a disk hiccup")
    return first(x, number)
