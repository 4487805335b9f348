"""The mixed model with time, solved for given variances.

    value = x'b + Σ over key terms of a + (the period's effect) + (the series' effect in that period) + u + noise

The series' effects are integrated out by their smoother. Conjugate gradients then give the exact means of the rest.
The errors come in four blocks, taken as independent, which errs on the wide side:

    the series' effects, given the rest              exact along each series
    the periods' effects                             exact along time
    the coefficients that are steady in each series  of which a series' effects leave the share `of_steady`
    the other coefficients                           of which they leave the share `of_passing`
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.calibrated.chains import Chains, Drift, Smoother, Tridiagonal, without_own
from pas_spark.stats.calibrated.linear_system import LinearSystem, Solution, conjugate_gradients
from pas_spark.stats.calibrated.mixed_fit import MixedFit
from pas_spark.stats.posterior import ErrorSource

_TOLERANCE = 1e-3  # in standard errors
_NEGLIGIBLE = 1e-14  # a prior variance times this leaves its coefficient out


@dataclass(frozen=True)
class ChainTerm:
    """An effect for each node: a drift and a shock."""

    chains: Chains
    typical: Drift
    cautious: Drift  # for intervals
    shock: Array | float  # each shock's variance
    shock_doubt: Array | float  # what averaging over that adds to a posterior variance
    inner_terms: Sequence[int] = ()  # the key terms whose levels each lie inside one node

    def smoother(self, information: Array, for_intervals: bool = False) -> Smoother:
        drift = self.cautious if for_intervals else self.typical
        prior = Tridiagonal.precision_of_drift(self.chains.gap, drift.variance, drift.memory)
        return Smoother(prior, self.shock, information)


def inner_noise(system: LinearSystem, prior: Array, terms: Sequence[int], chains: Chains, weight: Array) -> Array:
    """The variance that these key terms add to each node's weighted mean."""
    variance = np.zeros(len(chains))
    for index in terms:
        term = system.terms[index]
        level = term.levels[:, 0]
        node_of_level = np.zeros(term.size, dtype=np.intp)
        node_of_level[level] = chains.node
        of_level = np.bincount(level, weight * term.scale) ** 2 * prior[system.ends[index] : system.ends[index + 1]]
        variance += np.bincount(node_of_level, of_level, len(chains))
    return ratio(variance, chains.total(weight) ** 2)


@dataclass(frozen=True)
class DriftModel:
    system: LinearSystem  # the columns, and the key terms that are not in order of time
    is_steady: Array  # for each coefficient: whether it is the same in all of a series' cells
    relative_doubt: Array  # as the plain fit had it
    of_series: ChainTerm
    of_periods: ChainTerm


class _Equations:
    """The model's normal equations under some weights. A vector holds the coefficients, the drift and the shocks."""

    def __init__(self, model: DriftModel, weight: Array, prior: Array) -> None:
        self.model = model
        self.weight = weight
        self.prior = prior
        node = model.of_series.chains.node
        information = model.of_series.chains.total(weight)
        self.series = model.of_series.smoother(information)
        self.of_steady = np.maximum(1 - self.series.effects(information), _NEGLIGIBLE)[node]
        self.of_passing = np.maximum(1 - information * self.series.variance, _NEGLIGIBLE)[node]
        self.periods = model.of_periods.smoother(model.of_periods.chains.total(weight * self.of_passing))
        self.steady = self._block(model.is_steady, self.of_steady)
        self.passing = self._block(~model.is_steady, self.of_passing)

    def _block(self, is_inside: Array, share: Array) -> Solution:
        """The errors of some coefficients, given the others."""
        prior = self.prior * np.where(is_inside, 1.0, _NEGLIGIBLE)
        return self.model.system.solve(np.zeros(len(share)), self.weight * share, prior)

    def parts(self, vector: Array) -> list[Array]:
        return np.split(vector, [len(self.prior), len(self.prior) + len(self.model.of_periods.chains)])

    def shared_effects(self, vector: Array) -> Array:
        """In each cell."""
        coefficients, drift, shocks = self.parts(vector)
        return np.asarray(self.model.system.times(coefficients) + (drift + shocks)[self.model.of_periods.chains.node])

    def series_effects(self, residual: Array) -> Array:
        """In each cell."""
        chains = self.model.of_series.chains
        return np.asarray(self.series.effects(chains.total(self.weight * residual))[chains.node])

    def scores(self, residual: Array) -> Array:
        weighted = self.weight * (residual - self.series_effects(residual))
        of_periods = self.model.of_periods.chains.total(weighted)
        return np.concatenate([self.model.system.transposed_times(weighted), of_periods, of_periods])

    def times(self, vector: Array) -> Array:
        coefficients, drift, shocks = self.parts(vector)
        of_priors = [coefficients / self.prior, self.periods.prior.times(drift), shocks / self.periods.shock]
        return self.scores(self.shared_effects(vector)) + np.concatenate(of_priors)

    def roughly_solve(self, right: Array) -> Array:
        of_coefficients, of_drift, of_shocks = self.parts(right)
        coefficients = self.steady.covariance.times(of_coefficients) + self.passing.covariance.times(of_coefficients)
        return np.concatenate([coefficients, *self.periods.solve(of_drift, of_shocks)])

    def marginal(self, term: ChainTerm, share: Array | float, for_intervals: bool) -> Smoother:
        """The smoother of a term that cannot tell its effects from those of the key terms inside its nodes."""
        weight = self.weight * share
        information = term.chains.total(weight)
        noise = inner_noise(self.model.system, self.prior, term.inner_terms, term.chains, weight)
        return term.smoother(information / (1 + information * noise), for_intervals)

    def held_out_variance(self) -> Array:
        """Of each cell's fitted value, had its own value been left out."""
        model = self.model
        of_series = without_own(self.series.variance[model.of_series.chains.node], self.weight)
        of_periods = without_own(self.periods.variance[model.of_periods.chains.node], self.weight * self.of_passing)
        of_steady = self.steady.held_out_variance * (self.of_steady / self.of_passing) ** 2
        return np.asarray(of_series + of_periods + of_steady + self.passing.held_out_variance)


@dataclass(frozen=True, kw_only=True)
class DriftFit(MixedFit):
    """`solution` has the coefficients of `system`, and the fitted values of the whole model."""

    model: DriftModel
    equations: _Equations | None = None  # None until it is solved
    unknowns: Array | None = None
    freed_variance: Array | None = None  # what `with_free_periods` adds to each period's

    def solved(self) -> DriftFit:
        equations = _Equations(self.model, self.weight, self.variances.coefficients)
        start = self.unknowns
        if start is None:
            start = np.r_[self.solution.coefficients, np.zeros(2 * len(self.model.of_periods.chains))]
        unknowns, has_converged = conjugate_gradients(
            times=equations.times,
            right=equations.scores(self.value),
            roughly_solve=equations.roughly_solve,
            solution=start,
            tolerance=_TOLERANCE,
        )
        shared = equations.shared_effects(unknowns)
        solution = replace(
            equations.steady,
            coefficients=equations.parts(unknowns)[0],
            fitted=shared + equations.series_effects(self.value - shared),
            held_out_variance=equations.held_out_variance(),
            has_converged=has_converged,
        )
        return replace(self, solution=solution, equations=equations, unknowns=unknowns)

    def with_free_periods(self, is_free: Array) -> DriftFit:
        """Each of these periods' cells as they would be if that period's effect had no prior."""
        equations = self._equations
        chains = self.model.of_periods.chains
        periods = equations.marginal(self.model.of_periods, equations.of_passing, for_intervals=True)
        unshrunk_variance = is_free * ratio(1.0, periods.information)
        move = unshrunk_variance * chains.total(self.weight * (self.value - self.solution.fitted))
        own_scatter = chains.total(self.weight**2 * (self.own_noise + self.variances.own))
        unshrunk_variance *= ratio(own_scatter, chains.total(self.weight), 1.0)
        return replace(
            self,
            solution=replace(self.solution, fitted=self.solution.fitted + equations.of_passing * move[chains.node]),
            freed_variance=np.maximum(unshrunk_variance - periods.variance, 0),
            variant_of=self._real,
        )

    @property
    def relative_doubt(self) -> Array:
        return self.model.relative_doubt

    @property
    def _equations(self) -> _Equations:
        assert self.equations
        return self.equations

    def _errors_through_targets(self, for_intervals: bool) -> tuple[ErrorSource, ...]:
        equations = self._equations
        model = self.model
        sources = [
            self._error_of_coefficients(equations.steady, equations.of_steady, for_intervals),
            self._error_of_coefficients(equations.passing, equations.of_passing, for_intervals),
            *self._errors_of_chains(model.of_series, 1.0, for_intervals),
            *self._errors_of_chains(model.of_periods, equations.of_passing, for_intervals),
        ]
        if self.freed_variance is not None:
            period = model.of_periods.chains.node
            deviation = self.share * equations.of_passing * np.sqrt(self.freed_variance)[period]
            sources.append(ErrorSource.by_group(deviation, period))
        return tuple(sources)

    def _error_of_level(self, for_intervals: bool) -> Array:
        return np.asarray(self._equations.of_steady * super()._error_of_level(for_intervals))

    def _errors_of_chains(self, term: ChainTerm, share: Array | float, for_intervals: bool) -> list[ErrorSource]:
        smoother = self._equations.marginal(term, share, for_intervals)
        node = term.chains.node
        # Noise that a node's cells share is in their values too, so an estimate has all of that node's error.
        has_shared_noise = any(self.system.terms[index].is_noise for index in term.inner_terms)
        reach = share * (np.ones(len(node)) if has_shared_noise else self.share)

        def make_loading() -> sparse.csr_matrix:
            return sparse.csr_matrix((reach, node, np.arange(len(node) + 1)), (len(node), len(term.chains)))

        sources = [ErrorSource(reach**2 * smoother.variance[node], smoother, make_loading)]
        if for_intervals and isinstance(term.shock_doubt, np.ndarray):
            sources.append(ErrorSource.by_group(reach * np.sqrt(term.shock_doubt)[node], node))
        return sources

    @cached_property
    def _time_effects(self) -> dict[str, Array]:
        assert self.unknowns is not None
        _, drift, shocks = self._equations.parts(self.unknowns)
        period = self.model.of_periods.chains.node
        return {
            "a drift that all series share": drift[period],
            "shocks that all series share": shocks[period],
            "each series' own drift": self.solution.fitted - self._equations.shared_effects(self.unknowns),
        }

    def term_variances(self) -> dict[str, float]:
        return super().term_variances() | {name: float(np.var(each)) for name, each in self._time_effects.items()}
