"""The bias of a weighted mean, where the weights go with the values.

With k a cell's labelled weight over what that is expected to be, the mean Σw·x/Σw is off by −Cov(k, mean). That is
small beside one cell's noise, but it has the same sign in all of them, so it stays when they are pooled or added up.

Inside a cell, with a = w/Σw, the term Σa²(x − mean)/(1 − Σa²) shows whether there is such a bias, and in which
variables. It misses some where a few weights are heavy, so the covariance across the cells gives its size.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.comoments import CoMoments
from pas_spark.stats.calibrated.constants import WILD_SCATTER
from pas_spark.stats.calibrated.wild import measure_wildness
from pas_spark.stats.sample import Sample

# These were chosen on simulated weights: log-normal, of two values, and from clusters of geometric sizes.
_FEWEST_CELLS = 10
_EXTRA_PICKS = 2  # with G rows or clusters, the bias goes about as 1/(G + 2)
# The bias was at least 0.7 of the term inside the cells. Of that term over a further 1 − Σa², it was at most 1.4.
# The covariance is held between those ends. Where it cannot be trusted, their geometric mean stands in for it.
_LEAST_MULTIPLE, _MOST_MULTIPLE, _MOST_DOMINANCE = 0.7, 1.4, 0.8
_SHARES_BY_CHANCE = (0.5, 0.8)  # the covariance is not trusted at the first, and wholly at the second
_LEAST_DOUBT = 0.25  # as a share of the bias
_P_VALUES = (0.1, 0.01)  # none of the bias is believed at the first, and all of it at the second


@dataclass(frozen=True)
class Picks:
    """Each cell's labelled rows, or its labelled clusters."""

    count: Array  # G
    weight: Array  # Σw
    squared: CoMoments  # under w²
    load: Array  # in proportion to k, or 0 where nothing says what weight to expect
    hidden_share: Array  # of what they stand for
    by_chances: bool  # `load` then varies with the count too

    @property
    def dominance(self) -> Array:
        """Σa²"""
        return ratio(self.squared.weight, self.weight**2)

    def take(self, cells: Array) -> Picks:
        count, weight, load, hidden = (own[cells] for own in (self.count, self.weight, self.load, self.hidden_share))
        return Picks(count, weight, self.squared.take(cells), load, hidden, self.by_chances)

    def share_of_load_by_chance(self) -> float:
        """Of its variance across the cells. The rest is real, as where some groups have longer documents."""
        several = self.count > 1
        relative = self.dominance if self.by_chances else ratio(self.dominance * self.count - 1, self.count - 1)
        return float(ratio(np.mean((self.load**2 * relative)[several]), float(np.var(self.load[several]))))


@dataclass(frozen=True)
class RatioBias:
    of_means: Array  # (cells, the label and the predictions)
    doubt: Array  # the standard deviation of the error in it, which a stratum's cells share


def estimate_ratio_bias(sample: Sample, picks: Picks, stratum: Array) -> RatioBias | None:
    """A cell with a wild value takes no part."""
    cells, dominance = sample.labeled, picks.dominance
    # Equal weights give the two means alike, but for rounding.
    is_uneven = (dominance * picks.count > 1 + 1e-9) & (picks.hidden_share > 0)
    if not is_uneven.any():
        return None
    apart = picks.squared.mean - cells.mean
    inside = apart * ratio(dominance * picks.hidden_share * is_uneven, 1 - dominance)[:, None]
    inside *= np.abs(inside) > 1e-12 * np.abs(cells.mean)
    shape, wildness = picks.hidden_share / (picks.count + _EXTRA_PICKS), measure_wildness(sample)
    is_tame = np.maximum(wildness.label, wildness.labeled_prediction) <= WILD_SCATTER
    used = np.flatnonzero((picks.count > 0) & (picks.hidden_share > 0) & is_tame)
    used = used[np.argsort(stratum[used], kind="stable")]
    bias = RatioBias(np.zeros_like(inside), np.zeros(len(inside)))
    for own in np.split(used, np.flatnonzero(np.diff(stratum[used])) + 1):
        if len(own) >= _FEWEST_CELLS and inside[own].any():
            total, doubt = _of_stratum(inside[own], cells.take(own), picks.take(own))
            share = shape[own] / shape[own].sum()
            bias.of_means[own], bias.doubt[own] = np.outer(share, total), share * doubt
    return bias if bias.of_means.any() else None


def _of_stratum(inside: Array, cells: CoMoments, picks: Picks) -> tuple[Array, float]:
    """The predictions are judged apart from what they leave of the label, as chances often follow only them."""
    scatter = cells.scatter.sum(axis=0)
    slopes, _ = _least_squares(scatter[1:, 1:], scatter[1:, 0])
    residual = np.r_[1, -slopes][:, None]
    of_predictions, _ = _total_bias(inside[:, 1:], cells.mean[:, 1:], picks)
    (of_residual,), doubt = _total_bias(inside @ residual, cells.mean @ residual, picks)
    return np.r_[of_residual + slopes @ of_predictions, of_predictions], doubt * abs(of_residual)


def _total_bias(inside: Array, means: Array, picks: Picks) -> tuple[Array, float]:
    """The sum of the cells' biases, and its standard error as a share of itself."""
    # The mix of the variables in which the bias stands out most, and its χ².
    mix, freedom = _least_squares(inside, np.ones(len(inside)))
    evidence = float(np.sum(along := inside @ mix))
    if not freedom or (p_value := chdtrc(freedom, max(evidence, 0))) >= _P_VALUES[0]:
        return np.zeros(inside.shape[1]), 0.0
    belief = np.interp(-np.log(max(p_value, 1e-9)), -np.log(_P_VALUES), (0.0, 1.0))
    most = _MOST_MULTIPLE * max(np.sum(along / (1 - np.minimum(picks.dominance, _MOST_DOMINANCE))) / evidence, 1)
    middle = np.sqrt(_LEAST_MULTIPLE * most)
    across = (ratio(picks.load, picks.load.mean(), 1.0) - 1) * ((means - means.mean(axis=0)) @ mix) / evidence
    share = picks.share_of_load_by_chance()
    multiple = np.interp(share, _SHARES_BY_CHANCE, (middle, np.clip(across.sum(), _LEAST_MULTIPLE, most)))
    error = np.interp(share, _SHARES_BY_CHANCE, ((most - middle) / 2, np.std(across) * np.sqrt(len(across))))
    return -belief * multiple * inside.sum(axis=0), float(np.hypot(min(error / multiple, 1.0), _LEAST_DOUBT))


def _least_squares(columns: Array, target: Array) -> tuple[Array, int]:
    """The coefficients and the rank, whatever the columns' units."""
    scale = ratio(1.0, np.linalg.norm(columns, axis=0))
    if not scale.any():
        return scale, 0
    coefficients, _, rank, _ = np.linalg.lstsq(columns * scale, target, rcond=1e-6)
    return coefficients * scale, int(rank)
