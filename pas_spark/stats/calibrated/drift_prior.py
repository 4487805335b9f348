"""Learning how far and how slowly some chains drift.

    seen = the chain's own level + drift + shock + noise

The likelihood has the levels integrated out. It is averaged over a grid of the drift's step, its memory and the shocks'
variance, and the grid is narrowed until it resolves them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import constants
from pas_spark.stats.calibrated.chains import Drift, Tridiagonal

SHORTEST_MEMORY = 2.0  # periods. A drift that forgets faster is a shock
# These set the cost and the precision of the average, and not what it converges to.
_POINTS = (8, 7, 4)  # of the step's variance, the shocks' variance and the memory
_MOST_REFINEMENTS = 2
_MOST_NODES = 12_000  # of more than these, an even sample of the chains is enough to learn from
_SMALLEST_VARIANCE = 1e-3  # relative to the noise of all a chain's nodes together
_LARGEST_VARIANCE = 4  # relative to the mean square of what was seen


@dataclass(frozen=True)
class Sights:
    """What was seen of each node's effect. The arrays are in the order of the nodes."""

    gap: Array
    value: Array
    information: Array  # 1/noise, and 0 where nothing was seen
    shock_shape: Array  # the shocks' variances are in proportion to this


@dataclass(frozen=True)
class LearnedDrift:
    typical: Drift  # for the estimates
    cautious: Drift  # for the intervals, which suffer more from too little drift than from too much
    shock: float  # the factor on `Sights.shock_shape`


def learn_drift(sights: Sights) -> LearnedDrift:
    some = _to_learn_from(sights)
    chain = np.cumsum(np.isinf(some.gap)) - 1
    noise = 1 / np.mean(some.information)
    span = np.bincount(chain, np.where(np.isinf(some.gap), 0.0, some.gap)).max()
    log_least = np.log(_SMALLEST_VARIANCE * noise / np.bincount(chain).max())
    log_most = np.log(_LARGEST_VARIANCE * max(float(np.mean(some.value**2)), noise))
    lowest = np.array([log_least, log_least, np.log(SHORTEST_MEMORY)])
    highest = np.array([log_most, log_most, np.log(SHORTEST_MEMORY * (1 + span))])
    low = lowest
    high = highest
    for _ in range(1 + _MOST_REFINEMENTS):
        axes = [np.linspace(*ends) for ends in zip(low, high, _POINTS, strict=True)]
        grid = np.stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
        log_likelihood = np.stack([_log_likelihood(some, *map(np.exp, (*axes[:2], each))) for each in axes[2]], axis=-1)
        log_variance = grid[0] - np.log(_step_share(np.exp(grid[2])))
        log_prior = -constants.KEY_POWER * np.logaddexp(0, np.log(noise) - log_variance)
        log_prior -= constants.KEY_POWER * np.logaddexp(0, np.log(noise) - grid[1])
        chance = softmax(log_likelihood.ravel() + log_prior)
        centre = grid @ chance
        deviation = np.sqrt((grid - centre[:, None]) ** 2 @ chance)
        step = (high - low) / (np.array(_POINTS) - 1)
        if (deviation > step / 2).all():
            break
        reach = np.hypot(3 * deviation, step)
        low = np.maximum(centre - reach, lowest)
        high = np.minimum(centre + reach, highest)

    _, shock, memory = np.exp(centre)
    step_variance = np.exp(grid[0])
    return LearnedDrift(
        typical=Drift(float(np.exp(centre[0]) / _step_share(memory)), float(memory)),
        cautious=Drift(float(step_variance @ chance / _step_share(memory)), float(memory)),
        shock=float(shock),
    )


def _step_share(memory: Array) -> Array:
    """The variance of one period's step, over the drift's own."""
    return np.asarray(-np.expm1(-2 / memory))


def can_show_drift(sights: Sights) -> bool:
    """Whether any chain was seen twice."""
    chain = np.cumsum(np.isinf(sights.gap))
    return bool(np.bincount(chain, sights.information > 0).max() > 1)


def _to_learn_from(sights: Sights) -> Sights:
    """The nodes that were seen, in whole chains that were seen twice, with each value less its chain's mean."""
    chain = np.cumsum(np.isinf(sights.gap)) - 1
    time = np.cumsum(np.where(np.isinf(sights.gap), 0.0, sights.gap))
    is_seen = sights.information > 0
    counts = np.bincount(chain, is_seen)
    useful = np.flatnonzero(counts > 1)
    # Multiples of the golden ratio spread the sample evenly, whatever the period of the keys.
    shuffled = useful[np.argsort(np.arange(len(useful)) * 0.6180339887498949 % 1)]
    taken = shuffled[: 1 + np.searchsorted(np.cumsum(counts[shuffled]), _MOST_NODES)]
    kept = np.flatnonzero(is_seen & np.isin(chain, taken))
    chain = chain[kept]
    information = sights.information[kept]
    level = ratio(np.bincount(chain, information * sights.value[kept]), np.bincount(chain, information))
    return Sights(
        gap=np.where(np.diff(chain, prepend=-1) > 0, np.inf, np.diff(time[kept], prepend=0.0)),
        value=sights.value[kept] - level[chain],
        information=information,
        shock_shape=sights.shock_shape[kept],
    )


def _log_likelihood(sights: Sights, steps: Array, shocks: Array, memory: Array) -> Array:
    """For each of the `steps` and each of the `shocks`, up to a constant.

    With W the precision of shock and noise, and Q the drift's, what was seen has the precision P = W − W(Q + W)⁻¹W.
    The likelihood is |P|^½ · Π(1'P1)^−½ · exp(−½·[z'Pz − Σ (1'Pz)²/1'P1]), with a factor and a term for each chain.
    """
    variances = (steps / _step_share(memory))[:, None, None]
    weight = 1 / (1 / sights.information + shocks[:, None] * sights.shock_shape)
    prior = Tridiagonal.precision_of_drift(sights.gap, variances, float(memory))
    diagonal = prior.diagonal + weight
    posterior = Tridiagonal(diagonal, np.broadcast_to(prior.beside, diagonal.shape))
    weights = np.broadcast_to(weight, diagonal.shape)
    times_values = weight * (sights.value - posterior.solve(weights * sights.value))
    times_ones = weight * (1 - posterior.solve(weights))

    starts = np.flatnonzero(np.isinf(sights.gap))
    level_information = np.maximum(np.add.reduceat(times_ones, starts, axis=-1), 1e-300)
    level_score = np.add.reduceat(times_values, starts, axis=-1)
    squares = times_values @ sights.value - np.sum(level_score**2 / level_information, axis=-1)
    log_prior_determinant = -np.log(-np.expm1(-2 * sights.gap / memory)).sum() - len(weight.T) * np.log(variances[:, 0])
    log_pivots = np.log(posterior.factors[0]).reshape(diagonal.shape).sum(axis=-1)
    log_determinant = np.log(weight).sum(axis=-1) + log_prior_determinant - log_pivots
    return np.asarray((log_determinant - np.log(level_information).sum(axis=-1) - squares) / 2)
