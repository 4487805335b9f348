"""The variance of a variable inside each problem, when most problems have too few rows to show their own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array, group_means, ratio
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.terms import held_inside, orthonormal
from pas_spark.stats.calibrated.wild import trust


@dataclass(frozen=True)
class RowVariance:
    """Each is (own scatter + prior freedom × fitted variance) / (own freedom + prior freedom)."""

    working: Array  # for the weights. It leans on the fit, since a problem's own is correlated with its mean
    blended: Array  # for the intervals
    freedom: float
    expected: Array  # of further rows, for plans. It leans on the fit as far as the problems look alike


def fit_row_variance(
    scatter: Array,
    freedom: Array,
    wildness: Array,
    span: float,
    strata: Array,
    features: Sequence[Array],
    floor: Array | float,
    expected: Array | float = 1.0,
    skew: Array | float = 0.0,
) -> RowVariance:
    """Regress the problems' variances on the `features`, and keep as much of the fit as stands out from noise.

    No problem counts for more than OWN_LABELS labels, and a wild one for nothing. `span` is the usual range of a row.
    The regression starts from variances in proportion to `expected`.
    """
    weight = freedom / (1 + freedom / constants.OWN_LABELS) * trust(wildness)
    own = ratio(scatter, freedom)
    pooled = float(ratio(weight @ own, weight.sum()))
    # Each stratum has its own level, steadied by one label's worth of the others'.
    level = np.full(len(scatter), pooled)
    if strata.any():
        level = ((np.bincount(strata, weight * own) + pooled) / (np.bincount(strata, weight) + 1))[strata]
    expected = expected / group_means(expected + np.zeros(len(weight)), strata, weight + 1e-12)
    level, fitted = level * expected, np.maximum(level, floor) * expected
    if features and pooled > 0 and np.count_nonzero(weight) >= len(features) + 4:
        fitted *= np.maximum(1 + _trend(own / level - 1, weight, features), constants.LEAST_VARIANCE_SHARE)

    def blend(prior_freedom: Array | float) -> Array:
        # What a wild row adds is its problem's alone, and is not averaged away.
        ordinary = scatter / np.maximum(wildness, 1)
        return (ordinary + prior_freedom * fitted) / (freedom + prior_freedom) + ratio(scatter - ordinary, freedom)

    room = np.maximum(ratio(constants.OWN_EXTREMES * span**2, fitted), constants.OWN_LABELS)
    # Variances with ν degrees of freedom of their own would scatter by 2/ν more than chance makes them.
    # Rare events make chance do more: a Poisson count's kurtosis is 3 + skew²/variance.
    noisier = 1 + ratio(skew**2, 2 * fitted)
    excess = (ratio(own, fitted, 1.0) - 1) ** 2 - ratio(2 * noisier, freedom)
    beyond_chance = ratio(weight / noisier**2 @ excess, weight @ noisier**-2)
    alike = np.maximum(2 * noisier / np.clip(beyond_chance, *constants.VARIANCE_SCATTER), constants.OWN_LABELS)
    return RowVariance(blend(room), blend(constants.OWN_LABELS), float(freedom @ trust(wildness)), blend(alike))


def _trend(excess: Array, weight: Array, features: Sequence[Array]) -> Array:
    used = weight > 0
    columns = {str(index): held_inside(feature, used) for index, feature in enumerate(features)}
    basis = np.column_stack(list(orthonormal({"": np.ones(len(weight)), **columns}, weight, len(weight)).values()))[
        :, 1:
    ]
    weight = weight / weight.sum()
    coefficients = basis.T @ (weight * excess)
    trend = basis @ coefficients
    noise = (weight * (excess - trend)) ** 2 @ (basis**2).sum(axis=1)
    return np.asarray(trend * max(1 - float(ratio(2 * noise, coefficients @ coefficients, 1.0)), 0.0))
