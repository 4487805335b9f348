"""Where further labels reduce the expected error most."""

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.blocks import total_before
from pas_spark.stats.forecast import Forecast

_LOG_RANGE = 200.0
# A pilot often understates how far a cell lies from its target. To starve a cell costs more than to overfeed it.
_DISTRUST, _UNSHRUNK_SHARE = 8.0, 0.5
_ROUNDS = 3  # what a cell needs depends on what the others get


def _bought(scale: Array, held: Array, room: Array, log_threshold: Array | float) -> Array:
    """The labels whose gain is over a threshold. Label number i gains scale/((held + i − 1)(held + i))."""
    relative = np.maximum(ratio(scale, scale.max()), 1e-40)  # so that a large budget is spent even where it is idle
    reach = 0.5 + np.sqrt(0.25 + relative * np.exp(-log_threshold))
    return np.asarray(np.clip(np.floor(reach - held), 0, room).astype(np.int64))


def allocate(scale: Array, held: Array, room: Array, budget: int) -> Array:
    """Whole numbers e that sum to `budget`, stay within `room`, and minimise Σ scale/(held + e).

    That is convex, so the best plan buys every label whose gain is above one threshold.
    """
    low, high = -_LOG_RANGE, _LOG_RANGE
    for _ in range(64):
        middle = (low + high) / 2
        low, high = (middle, high) if _bought(scale, held, room, middle).sum() > budget else (low, middle)
    extra = _bought(scale, held, room, high)
    tied = _bought(scale, held, room, low) - extra
    return np.asarray(extra + np.clip(budget - extra.sum() - (np.cumsum(tied) - tied), 0, tied))


def for_budget(forecast: Forecast, budget: int) -> Array:
    """A part goes where it would with no shrinkage, so that no cell is left to its target alone."""
    room, unshrunk = forecast.room, forecast.with_prior_times(1e6)
    first = allocate(unshrunk.scale, unshrunk.held, room, int(_UNSHRUNK_SHARE * budget))
    later = forecast.given(allocate(forecast.scale, forecast.held, room, budget)).with_prior_times(_DISTRUST)
    return np.asarray(first + allocate(later.scale, later.held + first, room - first, budget - first.sum()))


def for_width(forecast: Forecast, width: float) -> Array:
    """The fewest labels that bring each problem's interval to `width`; all its rows where none can."""
    extra = _for_width(forecast, width)
    for _ in range(_ROUNDS):
        extra = (extra + _for_width(forecast.given(extra), width)) // 2
    return _for_width(forecast.given(extra), width)


def _for_width(forecast: Forecast, width: float) -> Array:
    def bought(log_threshold: Array) -> Array:
        return _bought(forecast.scale, forecast.held, forecast.room, log_threshold[forecast.problem])

    low, high = np.full(len(forecast.now), -_LOG_RANGE), np.full(len(forecast.now), _LOG_RANGE)
    for _ in range(24):
        middle = (low + high) / 2
        reached = ~(forecast.width(bought(middle)) > width)  # an undefined metric has no width, and needs no label
        low, high = np.where(reached, middle, low), np.where(reached, high, middle)
    return bought(low)


def at_one_rate(forecast: Forecast, extra: Array, block: Array, width: float | None) -> Array:
    """About as many labels, but the same share of the unlabelled rows in all the cells of a block. Not whole."""
    room, problem = forecast.room, forecast.problem
    rate = ratio(np.bincount(block, extra), np.bincount(block, room))
    if width is not None:
        reachable = forecast.given(extra).width(extra) <= width
        for _ in range(200):
            even = rate[block] * room
            short = reachable & (forecast.given(even).width(even) > width)
            if not (raised := (np.bincount(block, short[problem]) > 0) & (rate > 0) & (rate < 1)).any():
                break
            rate = np.minimum(rate * np.where(raised, 1.05, 1), 1)
    return np.asarray(rate[block] * room)


def whole_clusters(size: Array, block: Array, wanted: Array, budget: int | None) -> Array:
    """Which clusters to label, for about `wanted` rows in each block. They are sorted by block, and then at random.

    With no budget, every block gets at least what it wants.
    """
    before = total_before(size, block)
    if budget is None:
        return np.asarray(before < wanted[block] - 1e-9)
    # A cluster's own size must not set its turn, or small ones would be likelier.
    usual = ratio(np.bincount(block, size), np.bincount(block))[block]
    order = np.argsort(ratio(before + usual / 2, wanted[block], np.inf), kind="stable")
    chosen = np.zeros(len(size), dtype=bool)
    chosen[order] = np.cumsum(size[order]) <= budget
    return chosen


def chances_after_round(chance: Array, group: Array, labeled: Array, room: Array, drawn: Array) -> tuple[Array, Array]:
    """The new chances of the earlier labels, and for each group the chance to give the rows that were just drawn.

    Two estimates of a group's total are unbiased: the earlier labels over their chances, and the earlier labels as
    they are plus the new ones over the rate of the draw. Weights of λ and 1 − λ, inverse to the two variances, give
    each row one weight, whose inverse serves as its chance. That needs no chance for a row that the pilot passed over.
    """
    rows = labeled + room
    squares, totals = (np.bincount(group, chance**-power, len(rows)) for power in (2.0, 1.0))
    unevenness = max(float(ratio(squares @ labeled, totals @ totals)), 1.0)
    earlier, later = unevenness * rows * drawn, (room - drawn) * labeled
    kept = np.where(drawn > 0, ratio(later, earlier + later), 1.0)
    new = np.minimum(ratio(drawn, room * (1 - kept)), 1)
    return np.minimum(1 / (kept[group] / chance + 1 - kept[group]), 1), new
