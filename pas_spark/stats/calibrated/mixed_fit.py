"""What goes into the mixed model, and what can be read from it once it is fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.linear_system import CoefficientCovariance, LinearSystem, Solution
from pas_spark.stats.calibrated.priors import LearnedPrior
from pas_spark.stats.posterior import ErrorSource


@dataclass(frozen=True)
class Sources:
    """A problem that is not `observed` holds any finite value and positive noise, and gets its target alone."""

    value: Array
    observed: Array
    noise: Array  # v: the variance that sets the weights, fitted across problems
    own_noise: Array  # the same, moved toward what the problem's own rows show
    freedom: float  # behind v
    size: Array  # the number of rows behind the value, and at least 1
    step: Array | float = 0.0  # how fast v grows with the mean, as it does for rare events

    correlation: sparse.csr_matrix | None = None  # T, where T·T' is the correlation of the noise

    def with_noise_times(self, share: Array | float) -> Sources:
        return replace(self, noise=share * self.noise, own_noise=share * self.own_noise, step=share * self.step)

    def standardised(self, offset: Array, unit: Array) -> Sources:
        value = np.where(self.observed, (self.value - offset) / unit, 0.0)
        return replace(self.with_noise_times(unit**-2), value=value, step=self.step / unit)

    def tail_noise(self, distance: Array) -> Array:
        """The variance under which a normal has the chance of so large a distance that the real noise may have.

        For rare events that is Bennett's bound, v·x² / 2[(1 + x)·log(1 + x) − x] with x = step·distance/v.
        """
        x = np.maximum(self.step * distance / self.noise, 1e-3)
        return np.maximum(self.own_noise, self.noise * x**2 / (2 * ((1 + x) * np.log1p(x) - x)))


@dataclass(frozen=True)
class MixedFit:
    sources: Sources
    column_names: list[str]
    system: LinearSystem
    solution: Solution
    weight: Array  # 1/(v + the variance of u), or 0 where not observed
    distance: Array  # d: the source less what the other problems alone predict
    judged: Array  # d, less any part that a few extreme rows could explain
    surprise: Array  # d in cautious standard errors
    learned: LearnedPrior
    prior_variance: Array  # ω_j: of u, before the problem's own rows are seen

    def _everywhere(self, of_observed: Array) -> Array:
        whole = np.zeros(len(self.weight))
        whole[self.sources.observed] = of_observed
        return whole

    @cached_property
    def _pull(self) -> Array:
        """v·E[1/D], where D is the variance of d."""
        return self.sources.noise * self._everywhere(self.learned.precision)

    @cached_property
    def estimate(self) -> Array:
        """S − v·E[1/D]·d, less any noise that the problem shares with others."""
        whole = np.where(self.sources.observed, self.sources.value - self._pull * self.distance, self.solution.fitted)
        return whole - self.system.noise_part(self.solution.coefficients)

    @property
    def target(self) -> Array:
        """x'b + Σa"""
        return self.solution.fitted - self.system.noise_part(self.solution.coefficients)

    @cached_property
    def share(self) -> Array:
        """B = v/(v + the variance of u): how much of the estimate is the target."""
        noise = self.sources.noise
        return np.minimum(ratio(noise, ratio(noise, self._pull) - self.solution.held_out_variance, 1.0), 1)

    @cached_property
    def target_variance(self) -> Array:
        return self.solution.held_out_variance / (1 + self.weight * self.solution.held_out_variance)

    @cached_property
    def variance(self) -> Array:
        variance = self._variance_with_own_noise + self._level_doubt**2
        if not self.system.terms:
            return variance
        covariance, added = self._with_allowances
        if self.system.is_noise.any():
            return variance + self._beyond_target_variance(covariance)
        return np.asarray(variance + self.share**2 * added)

    @cached_property
    def _freed_level(self) -> tuple[Array, float]:
        """What a flat prior on the level would add to each estimate's error, and by how many of those it would move."""
        freed, moved = self.system.freeing_the_level(self.solution)
        return self.share * self.system.times(freed) - self.system.noise_part(freed), moved

    @property
    def _level_doubt(self) -> Array:
        """The level leans to where it was expected, but the intervals allow for that being wrong.

        Such an error is common to all the problems, so it would be most of a roll-up's.
        """
        added, moved = self._freed_level
        return np.asarray(added * np.hypot(1, moved))

    @cached_property
    def _with_allowances(self) -> tuple[CoefficientCovariance, Array]:
        clusters = np.inf if self.sources.correlation is None else self.sources.correlation.shape[1]
        levels = np.diff(self.system.ends, prepend=0)
        of_keys = constants.KEY_ALLOWANCE * np.minimum(constants.MANY_LEVELS / np.repeat(levels, levels), 1)
        share = np.where(self.system.is_noise, constants.CLUSTER_ALLOWANCE / clusters, of_keys)
        return self.system.allowing_for_wider_terms(self.solution, share)

    @cached_property
    def _from_shared_noise(self) -> Array | float:
        return self._beyond_target_variance(self.solution.covariance) if self.system.is_noise.any() else 0.0

    def _beyond_target_variance(self, covariance: CoefficientCovariance) -> Array:
        return np.asarray(covariance.of_sums(self._shared_loading()) - self.share**2 * self.target_variance)

    @cached_property
    def _variance_with_own_noise(self) -> Array:
        """v·(1 − v·E[1/D]) + v²d²·Var(1/D), with the problem's own noise, and with ω checked against the data."""
        sources, (_, standard_error) = self.sources, self._excess_over_omega(self.distance, self.prior_variance)
        doubt = self._everywhere(self.learned.precision_variance) * (sources.noise * self.judged) ** 2
        own = sources.noise * (1 - self._pull) + doubt + (1 - self.share) ** 2 * (sources.own_noise - sources.noise)
        allowance = (np.hypot(1, constants.OMEGA_STANDARD_ERRORS * standard_error) - 1) * self.prior_variance
        variance = np.where(sources.observed, own, self.solution.held_out_variance + self.prior_variance)
        return np.asarray(variance + self.share**2 * (allowance + self._hidden_omega))

    @cached_property
    def _hidden_omega(self) -> Array:
        """The fit set some large distances aside as noise. This is the part of ω that went with them.

        It matters for rare events, whose rates differ in proportion to themselves, and so to a row's variance.
        """
        shape = (self.sources.noise * self.sources.size / np.median(self.sources.noise)) ** 2
        whole, kept = (self._excess_over_omega(distance, shape)[0] for distance in (self.distance, self.judged))
        return np.asarray(shape * max(whole - max(kept, 0), 0))

    @cached_property
    def squared_error(self) -> Array:
        """(1 − B)²v + B²(the target's variance + ω). This ω is unbiased, where the prior keeps the other off zero."""
        scale = 1 + self._excess_over_omega(self.distance, self.prior_variance)[0]
        bias = self.solution.held_out_variance + np.maximum(scale * self.prior_variance, self._hidden_omega)
        shared = self._from_shared_noise + self._freed_level[0] ** 2
        return np.asarray((1 - self.share) ** 2 * self.sources.own_noise + self.share**2 * bias + shared)

    def _excess_over_omega(self, distance: Array, shape: Array) -> tuple[float, float]:
        """The c for which ω + c·shape gives the ordinary problems' d² their mean, and its standard error."""
        ordinary = self.sources.observed & ~self.far
        expected = (self.sources.noise + self.solution.held_out_variance + self.prior_variance)[ordinary]
        relative = shape[ordinary] / expected
        information = relative @ relative
        return float(ratio(relative @ (distance[ordinary] ** 2 / expected - 1), information)), float(
            np.sqrt(ratio(2.0, information))
        )

    @property
    def far(self) -> Array:
        return np.abs(self.surprise) > constants.FAR

    @property
    def regression(self) -> Array:
        """x'b"""
        return np.asarray(self.system.dense @ self.solution.coefficients[: len(self.column_names)])

    def term_variances(self) -> dict[str, float]:
        """How much of the targets' mean square each column and key term makes."""
        coefficients = self.solution.coefficients
        variances = {name: float(coefficients[index] ** 2) for index, name in enumerate(self.column_names)}
        for term, start in zip(self.system.terms, self.system.ends, strict=False):
            if not term.is_noise:
                variances[term.name] = float(np.var(coefficients[start + term.levels] @ term.signs))
        return variances

    def risk_at(self, omega: float) -> float:
        """The unbiased risk estimate, mean of v(1 − 2B) + B²d², with each target held as the others predict it."""
        seen = self.sources.observed & ~self.far
        noise, spread = self.sources.noise[seen], omega / self.learned.omega * self.prior_variance[seen]
        share = noise / (noise + self.solution.held_out_variance[seen] + spread)
        return float(np.mean(noise * (1 - 2 * share) + (share * self.distance[seen]) ** 2))

    def _shared_loading(self) -> sparse.csr_matrix:
        """An estimate has B of its target's error, and −(1 − B) of the error in the shared noise."""
        matrix = self.system.matrix()
        loading = sparse.diags(self.share) @ matrix
        return loading - matrix @ sparse.diags(1.0 * self.system.is_noise) if self.system.is_noise.any() else loading

    def error_sources(self, scale: Array) -> tuple[ErrorSource, ...]:
        """The errors of scale × estimate: those that problems share, and each one's own."""
        own = np.maximum(self._variance_with_own_noise - self.share**2 * self.target_variance, 0)
        covariance, _ = self._with_allowances
        shared = ErrorSource(sparse.diags(scale) @ self._shared_loading(), covariance)
        level = ErrorSource.by_group(scale * self._level_doubt, np.zeros(len(own), dtype=np.intp))
        return shared, level, ErrorSource.independent(scale**2 * own)
