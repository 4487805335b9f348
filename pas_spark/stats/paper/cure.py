"""CURE, the correlation-aware unbiased risk estimate, and its global minimum over ω."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array, ratio

# Each problem's term bends over about one unit of log ω, so a much finer scan sees every dip.
_LOG_STEP = 0.1
_LOG_MARGIN = 25.0
_SCAN_BINS = 2048


def shrinkage(omega: float, variance: Array) -> Array:
    """B = 1 − w, the share that goes to the target. A source with no variance keeps all its weight."""
    return ratio(variance, omega + variance)


@dataclass(frozen=True)
class Cure:
    """The estimated risk of wS + (1 − w)T, with w = ω/(ω + weight_variance)."""

    distance: Array  # S − T
    variance: Array  # Var S
    covariance: Array  # Cov(S, T)
    weight_variance: Array

    def __call__(self, omega: float) -> float:
        b = shrinkage(omega, self.weight_variance)
        return float(np.mean(self.variance - 2 * b * (self.variance - self.covariance) + (b * self.distance) ** 2))

    def minimiser(self) -> float:
        """The best ω in [0, ∞]. A tie goes to the larger ω, which shrinks less."""
        active = self.weight_variance > 0
        if not active.any():
            return np.inf
        unit = float(np.median(self.weight_variance[active]))
        terms = (
            self.weight_variance[active] / unit,
            self.distance[active] ** 2 / unit,
            (self.variance - self.covariance)[active] / unit,
        )
        grid = np.arange(np.log(terms[0].min()) - _LOG_MARGIN, np.log(terms[0].max()) + _LOG_MARGIN, _LOG_STEP)
        slopes = _slope(grid[:, None], *_binned(*terms))
        candidates = [np.inf]
        for dip in np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))[::-1]:
            candidates.append(unit * float(np.exp(_refine(grid[dip], grid[dip + 1], terms))))
        return min([*candidates, 0.0], key=self)


def _slope(log_omega: Array | float, weight_variance: Array, squared_distance: Array, gain: Array) -> Array:
    """The derivative of CURE in log ω, up to a positive factor."""
    omega = np.exp(log_omega)
    b = weight_variance / (omega + weight_variance)
    return np.sum(b * omega / (omega + weight_variance) * (gain - b * squared_distance), axis=-1)


def _refine(low: float, high: float, terms: tuple[Array, Array, Array]) -> float:
    # The scan was binned, so the exact root may lie just outside its bracket.
    for margin in (0.0, _LOG_STEP, 5 * _LOG_STEP):
        if _slope(low - margin, *terms) < 0 <= _slope(high + margin, *terms):
            from scipy.optimize import brentq  # slow to load

            return float(brentq(_slope, low - margin, high + margin, args=terms, xtol=1e-13))
    return (low + high) / 2


def _binned(weight_variance: Array, squared_distance: Array, gain: Array) -> tuple[Array, Array, Array]:
    """Add up problems of nearly equal weight, so that the scan costs the same at any m."""
    logs = np.log(weight_variance)
    index = (ratio(logs - logs.min(), np.ptp(logs)) * _SCAN_BINS).astype(np.intp)
    size = np.bincount(index)
    used = size > 0
    centre = np.bincount(index, weight_variance)[used] / size[used]
    return centre, np.bincount(index, squared_distance)[used], np.bincount(index, gain)[used]
