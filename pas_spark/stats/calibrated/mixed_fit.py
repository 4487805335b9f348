"""The mixed model solved for given variances: its estimates, and their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.calibrated.linear_system import LinearSystem, Solution
from pas_spark.stats.posterior import ErrorSource


@dataclass(frozen=True)
class Variances:
    """What was learned of the model's variances. A doubt is what averaging over them adds to a posterior variance."""

    noise_scale: float
    typical: Array  # ω_j: of an ordinary u_j, before the cell's own rows are seen
    own: Array  # of u_j, given how far the cell lies from its target
    unexplained: Array | float  # the part of that which was known beforehand
    own_doubt: Array
    far_chance: Array
    coefficients: Array  # the prior variance of each
    coefficient_doubt: Array


@dataclass(frozen=True)
class MixedFit:
    """estimate = B·target + (1 − B)·value, with B = v/(v + the variance of u)."""

    system: LinearSystem
    value: Array
    observed: Array
    noise: Array  # v
    own_noise: Array  # v, moved toward what the cell's own rows show
    variances: Variances
    solution: Solution
    variant_of: MixedFit | None = None  # the real fit, if this one has another prior, or labels still to come

    def solved(self) -> MixedFit:
        """With the solution for its noise and variances, found from the one that it has."""
        solution = self.system.solve(self.value, self.weight, self.variances.coefficients, self.solution)
        return replace(self, solution=solution)

    def with_free_periods(self, is_free: Array) -> MixedFit:
        """Without time, no period has an effect to free."""
        return self

    def with_noise_times(self, factor: Array, observed: Array) -> MixedFit:
        """The fit that more labels would give, if the variances stay as they were learned. Only its errors count."""
        noise = factor * self.noise
        return replace(
            self, observed=observed, noise=noise, own_noise=factor * self.own_noise, variant_of=self
        ).solved()

    @cached_property
    def weight(self) -> Array:
        return np.asarray(self.observed / (self.noise + self.variances.own))

    @cached_property
    def share(self) -> Array:
        """B: how much of the estimate is the target."""
        return np.where(self.observed, self.noise * self.weight, 1.0)

    @cached_property
    def distance(self) -> Array:
        """d: the value less what the other cells alone predict."""
        leaving_itself_out = 1 + self.weight * self.solution.held_out_variance
        return np.asarray(self.observed * (self.value - self.solution.fitted) * leaving_itself_out)

    @property
    def target(self) -> Array:
        """x'b + Σa, without the noise that cells share."""
        return self.solution.fitted - self.system.noise_part(self.solution.coefficients)

    @property
    def regression(self) -> Array:
        """x'b"""
        return np.asarray(self.system.dense @ self.solution.coefficients[: self.system.ends[0]])

    @property
    def estimate(self) -> Array:
        return self.target + (1 - self.share) * (self.value - self.solution.fitted)

    @property
    def omega(self) -> float:
        """The variance of an ordinary u, for a cell of typical noise."""
        return float(np.exp(np.log(self.variances.typical[self.observed]).mean()))

    def error_sources(self, for_intervals: bool) -> tuple[ErrorSource, ...]:
        """The error that comes through the targets, that of the level, and each cell's own."""
        effect = self._effect_for_intervals() if for_intervals else self._mean_square_effect()
        own = (1 - self.share) ** 2 * self.own_noise + self.share**2 * effect
        one_group = np.broadcast_to(np.intp(0), len(own))
        return (
            *self._errors_through_targets(for_intervals),
            ErrorSource.by_group(self._error_of_level(for_intervals), one_group),
            ErrorSource.independent(own),
        )

    @property
    def _real(self) -> MixedFit:
        return self.variant_of or self

    def _effect_for_intervals(self) -> Array:
        """An interval suffers more from too little ω than from too much, so it takes ω's root mean square."""
        variances = self.variances
        _, standard_error = self._omega_check
        doubt = variances.own_doubt * (self.noise / (self._real.share * self._real.noise)) ** 2
        return np.asarray(variances.own + (np.hypot(1, standard_error) - 1) * variances.typical + doubt)

    def _mean_square_effect(self) -> Array:
        """The prior keeps ω off zero, and this does not."""
        variances = self.variances
        excess, standard_error = self._real._omega_check
        if self.variant_of and excess > 0:
            excess /= 1 + standard_error**2  # a pilot often shows an excess by chance, so it counts by its precision
        # The part of a cell's effect that its own weight carries into its target is no error.
        outside_target = 1 / (1 + self.weight * self.solution.held_out_variance)
        ordinary = (1 + max(excess, -1) * outside_target) * variances.typical + variances.unexplained
        return ordinary + variances.far_chance * (variances.own - variances.unexplained)

    def _error_of_level(self, for_intervals: bool) -> Array:
        """The level leans to the model's own. If that is wrong, every cell has the same error: most of a sum's."""
        error, _ = self._freed_level
        if not for_intervals:
            return error
        # More labels narrow the level's error and its distance from the free level alike.
        _, standard_errors_moved = self._real._freed_level
        return np.asarray(error * np.hypot(1, standard_errors_moved))

    @property
    def relative_doubt(self) -> Array:
        """Each coefficient's doubt over its squared posterior variance. In this form it holds for other noise too."""
        return self.variances.coefficient_doubt / self._real.solution.coefficient_variance**2

    def _errors_through_targets(self, for_intervals: bool) -> tuple[ErrorSource, ...]:
        return (self._error_of_coefficients(self.solution, 1.0, for_intervals),)

    def _error_of_coefficients(self, solution: Solution, left: Array | float, for_intervals: bool) -> ErrorSource:
        """An estimate has B of its target's error, and −(1 − B) of the error in the noise that it shares.

        `left` is the share of the coefficients' errors that no other term makes up for. `solution` was weighted by it.
        """
        system = self.system
        share = self.share
        covariance = solution.covariance
        variance = solution.held_out_variance / (1 + self.weight * left * solution.held_out_variance)
        if for_intervals:
            doubt = self.relative_doubt.copy()
            doubt[0] = 0  # the level has an error source of its own
            covariance, added = system.with_doubt(solution, doubt)
            variance = variance + added

        def make_loading() -> sparse.csr_matrix:
            matrix = system.matrix()
            loading = sparse.diags(share * left) @ matrix
            if system.is_noise.any():
                loading -= sparse.diags(left + np.zeros(len(share))) @ matrix @ sparse.diags(1.0 * system.is_noise)
            return loading

        if system.is_noise.any():
            return ErrorSource.of(make_loading(), covariance)
        return ErrorSource((share * left) ** 2 * variance, covariance, make_loading)

    @cached_property
    def _freed_level(self) -> tuple[Array, float]:
        """What a flat prior on the level would add to each estimate's error, and by how many of those it would move."""
        direction, moved = self.system.freeing_the_level(self.solution)
        return self.share * self.system.times(direction) - self.system.noise_part(direction), moved

    @cached_property
    def _omega_check(self) -> tuple[float, float]:
        """The c for which (1 + c)·ω gives the ordinary cells' d² their mean, and the standard error of c."""
        typical = self.variances.typical
        ordinary = self.observed * (1 - self.variances.far_chance)
        expected = self.noise + self.solution.held_out_variance + typical + self.variances.unexplained
        relative = typical / expected
        information = ordinary @ relative**2
        excess = ratio(ordinary @ (relative * (self.distance**2 / expected - 1)), information)
        return float(excess), float(np.sqrt(ratio(2.0, information)))

    def term_variances(self) -> dict[str, float]:
        """How much of the targets' mean square each column and key term makes."""
        coefficients = self.solution.coefficients
        variances = {name: float(coefficients[index] ** 2) for index, name in enumerate(self.system.column_names)}
        for term, start in zip(self.system.terms, self.system.ends, strict=False):
            if not term.is_noise:
                variances[term.name] = float(np.var(coefficients[start + term.levels] @ term.signs))
        return variances

    def risk_at(self, omega: float) -> float:
        """The unbiased risk estimate, mean of v(1 − 2B) + B²d², with each target held as the others predict it."""
        ordinary = self.observed & (self.variances.far_chance < 0.5)
        spread = omega / self.omega * self.variances.typical + self.variances.unexplained
        share = self.noise / (self.noise + self.solution.held_out_variance + spread)
        risks = self.noise * (1 - 2 * share) + (share * self.distance) ** 2
        return float(ratio(risks @ ordinary, ordinary.sum()))
