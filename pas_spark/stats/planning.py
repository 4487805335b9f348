"""Where further labels reduce the expected error most."""

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.fit import ErrorModel


def expected_error(model: ErrorModel, n: Array) -> Array:
    return np.asarray(1 / (n / model.residual + 1 / model.prior) + model.rest)


def allocate(model: ErrorModel, n: Array, room: Array, budget: int) -> Array:
    """Whole numbers that sum to `budget`, stay within `room`, and minimise the total expected error.

    The error s²/(n + s²/ω) is convex in n, so the best plan buys every label whose gain is above one threshold.
    """
    held = n + model.residual / model.prior
    relative = model.residual / model.residual.max()

    def bought(log_threshold: float) -> Array:
        # Label number i gains s²/((held + i − 1)(held + i)).
        reach = 0.5 + np.sqrt(0.25 + relative * np.exp(-log_threshold))
        return np.clip(np.floor(reach - held), 0, room).astype(np.int64)

    low, high = -200.0, 200.0
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (middle, high) if bought(middle).sum() > budget else (low, middle)
    extra, tied = bought(high), bought(low) - bought(high)
    return np.asarray(extra + np.clip(budget - extra.sum() - (np.cumsum(tied) - tied), 0, tied))


def labels_for_error(model: ErrorModel, n: Array, room: Array, error: Array) -> Array:
    """The fewest further labels that bring each problem to `error`; all of `room` where none can."""
    needed = model.residual * (ratio(1.0, error - model.rest, np.inf) - 1 / model.prior) - n
    return np.ceil(np.clip(needed, 0, room)).astype(np.int64)
