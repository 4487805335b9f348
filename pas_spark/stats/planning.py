"""Where further labels reduce the expected error most."""

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import constants
from pas_spark.stats.blocks import total_before
from pas_spark.stats.forecast import ErrorCurves, Forecast

# These set the precision of the searches, and not what they converge to.
_LOG_RANGE = 200.0
_BUDGET_BISECTIONS = 64
_WIDTH_BISECTIONS = 24
_ROUNDS = 3
_MOST_TOP_UPS = 20
_MOST_RATE_STEPS = 200
_RATE_STEP = 1.05


def _bought(scale: Array, held: Array, room: Array, log_threshold: Array | float) -> Array:
    """The labels whose gain is over a threshold. Label number i gains scale/((held + i − 1)(held + i))."""
    relative = np.maximum(ratio(scale, scale.max()), 1e-40)  # so that a large budget is spent even where it is idle
    reach = 0.5 + np.sqrt(0.25 + relative * np.exp(-log_threshold))
    return np.asarray(np.clip(np.floor(reach - held), 0, room).astype(np.int64))


def allocate(scale: Array, held: Array, room: Array, budget: int) -> Array:
    """Whole numbers e that sum to `budget`, stay within `room`, and minimise Σ scale/(held + e).

    That is convex, so the best plan buys every label whose gain is above one threshold.
    """
    low = -_LOG_RANGE
    high = _LOG_RANGE
    for _ in range(_BUDGET_BISECTIONS):
        middle = (low + high) / 2
        if _bought(scale, held, room, middle).sum() > budget:
            low = middle
        else:
            high = middle
    extra = _bought(scale, held, room, high)
    tied = _bought(scale, held, room, low) - extra
    tied_before = np.cumsum(tied) - tied
    return np.asarray(extra + np.clip(budget - extra.sum() - tied_before, 0, tied))


def for_budget(forecast: Forecast, budget: int, least: Array | int = 0) -> Array:
    """What a cell needs depends on what the others get, so a first plan is forecast and then made again.

    `least` is the part of the budget that each cell has been promised.
    """

    def shared_out(curves: ErrorCurves) -> Array:
        return least + allocate(curves.scale, curves.held + least, forecast.room - least, budget - int(np.sum(least)))

    first = shared_out(forecast.curves(constants.PILOT_DISTRUST))
    return shared_out(forecast.given(first).curves(constants.PILOT_DISTRUST))


def for_width(forecast: Forecast, width: float) -> Array:
    """The fewest labels that bring each problem's interval to `width`; all its rows where none can."""
    # What a cell needs depends on what the others get. Averaging the rounds keeps that from swinging.
    extra = _for_width(forecast, width)
    for _ in range(_ROUNDS):
        extra = (extra + _for_width(forecast.given(extra), width)) // 2
    extra = _for_width(forecast.given(extra), width)
    for _ in range(_MOST_TOP_UPS):
        needed = _for_width(forecast.given(extra), width)
        if (needed <= extra).all():
            break
        extra = np.maximum(extra, needed)
    return extra


def _for_width(forecast: Forecast, width: float) -> Array:
    curves = forecast.curves()

    def bought(log_threshold: Array) -> Array:
        return _bought(curves.scale, curves.held, forecast.room, log_threshold[forecast.problem])

    high = np.full(forecast.problem.max() + 1, _LOG_RANGE)
    low = -high
    for _ in range(_WIDTH_BISECTIONS):
        middle = (low + high) / 2
        # An undefined metric has no width, and needs no label.
        is_reached = ~(forecast.width_near(bought(middle)) > width)
        low = np.where(is_reached, middle, low)
        high = np.where(is_reached, high, middle)
    return bought(low)


def at_one_rate(forecast: Forecast, extra: Array, block: Array, width: float | None) -> Array:
    """About as many labels, but the same share of the unlabelled rows in all the cells of a block. Not whole."""
    room = forecast.room
    rate = ratio(np.bincount(block, extra), np.bincount(block, room))
    if width is not None:
        is_reachable = forecast.given(extra).width <= width
        for _ in range(_MOST_RATE_STEPS):
            is_short = is_reachable & (forecast.given(rate[block] * room).width > width)
            is_raised = (np.bincount(block, is_short[forecast.problem]) > 0) & (rate > 0) & (rate < 1)
            if not is_raised.any():
                break
            rate = np.minimum(rate * np.where(is_raised, _RATE_STEP, 1), 1)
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
    totals = np.bincount(group, 1 / chance, len(rows))
    squares = np.bincount(group, chance**-2.0, len(rows))
    unevenness = max(float(ratio(squares @ labeled, totals @ totals)), 1.0)
    earlier_variance = unevenness * rows * drawn
    later_variance = (room - drawn) * labeled
    kept = np.where(drawn > 0, ratio(later_variance, earlier_variance + later_variance), 1.0)
    new = np.minimum(ratio(drawn, room * (1 - kept)), 1)
    return np.minimum(1 / (kept[group] / chance + 1 - kept[group]), 1), new
