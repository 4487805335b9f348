"""From a fit with time as a plain key to one in which neighbouring periods share strength.

The plain fit has an effect for each period, and one for each series in each period. Each of those is split into a drift
and a shock, by what the fit's residuals show along time. With no drift, little changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import constants
from pas_spark.stats.calibrated.chains import Chains, Drift
from pas_spark.stats.calibrated.drift_fit import ChainTerm, DriftFit, DriftModel, inner_noise
from pas_spark.stats.calibrated.drift_prior import SHORTEST_MEMORY, Sights, can_show_drift, learn_drift
from pas_spark.stats.calibrated.linear_system import LinearSystem
from pas_spark.stats.calibrated.mixed_fit import MixedFit
from pas_spark.stats.calibrated.priors import learn_term_prior
from pas_spark.stats.calibrated.terms import KeyTerm
from pas_spark.stats.timeline import Timeline

_NONE = 1e-9  # a variance that stands for none, relative to the noise
_SHOCK_ROUNDS = 2


def with_drift(plain: MixedFit, timeline: Timeline) -> DriftFit:
    system = plain.system
    series = Chains.of_series(timeline)
    periods = Chains.of_periods(timeline)
    replaced = [index for chains in (series, periods) for index in _terms_of_nodes(system.terms, chains)]
    variances = plain.variances

    if len(series) == len(plain.value):
        # Each cell is a node, so its own effect is the shock.
        excess = np.maximum(variances.own - variances.typical, 0)
        sights = _sights(plain, series, plain.observed / (plain.noise + excess), periods)
        shape = series.total(variances.typical) / plain.omega
        of_series, shock = _drift_alone(replace(sights, shock_shape=shape), series, otherwise=plain.omega)
        typical = variances.typical * shock / plain.omega
        variances = replace(variances, typical=typical, own=typical + excess)
    else:
        of_series = _drift_and_shocks(_sights(plain, series, plain.weight, periods), series)
    of_periods = _drift_and_shocks(_sights(plain, periods, plain.weight), periods, not timeline.has_one_series)

    kept = np.ones(system.ends[-1], dtype=bool)
    for index in replaced:
        kept[system.ends[index] : system.ends[index + 1]] = False
    rest = system.with_terms([term for index, term in enumerate(system.terms) if index not in replaced])
    model = DriftModel(
        system=rest,
        is_steady=_is_steady(rest, timeline.series),
        relative_doubt=plain.relative_doubt[kept],
        of_series=replace(of_series, inner_terms=_terms_inside(rest.terms, series)),
        of_periods=replace(of_periods, inner_terms=_terms_inside(rest.terms, periods)),
    )
    return DriftFit(
        model=model,
        system=rest,
        value=plain.value,
        observed=plain.observed,
        noise=plain.noise,
        own_noise=plain.own_noise,
        variances=replace(
            variances, coefficients=variances.coefficients[kept], coefficient_doubt=variances.coefficient_doubt[kept]
        ),
        solution=replace(plain.solution, coefficients=plain.solution.coefficients[kept]),
    ).solved()


def _sights(plain: MixedFit, chains: Chains, weight: Array, periods: Chains | None = None) -> Sights:
    """Each node's mean residual, with the effects of the terms inside it put back.

    A residual lacks the share h of its variance that its period's effect took. `periods` asks to restore that.
    """
    system = plain.system
    solution = plain.solution
    inside = _terms_inside(system.terms, chains)
    residual = plain.value - solution.fitted
    for index in inside:
        term = system.terms[index]
        residual = residual + term.scale * solution.coefficients[system.ends[index] + term.levels[:, 0]]
    for index in set(_terms_of_nodes(system.terms, periods) if periods else ()) - set(inside):
        level = system.terms[index].levels[:, 0]
        precision = 1 / solution.prior[system.ends[index] + level] + np.bincount(level, plain.weight)[level]
        residual = residual / np.sqrt(np.maximum(1 - plain.weight / precision, _NONE))
    others = sorted(set(inside) - set(_terms_of_nodes(system.terms, chains)))
    information = chains.total(weight)
    noise = inner_noise(system, solution.prior, others, chains, weight)
    return Sights(
        gap=chains.gap,
        value=ratio(chains.total(weight * residual), information),
        information=information / (1 + information * noise),
        shock_shape=np.ones(len(chains)),
    )


def _without_effects(sights: Sights, chains: Chains) -> ChainTerm:
    none = _NONE / sights.information.max()
    drift = Drift(none, SHORTEST_MEMORY)
    return ChainTerm(chains, typical=drift, cautious=drift, shock=none, shock_doubt=0.0)


def _drift_alone(sights: Sights, chains: Chains, otherwise: float) -> tuple[ChainTerm, float]:
    """A term with no shocks, and the variance that is left for them."""
    term = _without_effects(sights, chains)
    if not can_show_drift(sights):
        return term, otherwise
    learned = learn_drift(sights)
    return replace(term, typical=learned.typical, cautious=learned.cautious, shock=0.0), learned.shock


def _drift_and_shocks(sights: Sights, chains: Chains, is_needed: bool = True) -> ChainTerm:
    """The shocks have the prior of a key's effects, so a node that is far from its neighbours keeps its value."""
    if not is_needed:
        return _without_effects(sights, chains)
    # One sight cannot show how much nodes differ, so allow as much as its noise does.
    term, shock = _drift_alone(sights, chains, otherwise=1 / sights.information.max())
    variance = np.full(len(chains), shock)
    doubt = np.zeros(len(chains))
    seen = sights.information > 0
    for _ in range(_SHOCK_ROUNDS if can_show_drift(sights) else 0):
        smoother = replace(term, shock=variance).smoother(sights.information)
        drift, drift_variance = smoother.held_out_drift(sights.information * sights.value)
        learned = learn_term_prior(
            observed=(sights.value - drift)[seen],
            noise=1 / sights.information[seen] + drift_variance[seen],
            power=constants.KEY_POWER,
            far_chance=constants.FAR_EFFECT_CHANCE,
        )
        variance = np.full(len(chains), learned.typical[0])
        variance[seen] = learned.variance
        doubt[seen] = learned.doubt / (1 + sights.information * drift_variance)[seen] ** 2
    return replace(term, shock=variance, shock_doubt=doubt)


def _is_constant_within(values: Array, group: Array) -> bool:
    one_of_each = np.zeros((group.max() + 1, *values.shape[1:]), dtype=values.dtype)
    one_of_each[group] = values
    return bool((one_of_each[group] == values).all())


def _terms_inside(terms: Sequence[KeyTerm], chains: Chains) -> list[int]:
    """Those whose levels each lie in one node."""
    return [
        index
        for index, term in enumerate(terms)
        if term.size >= len(chains) and len(term.signs) == 1 and _is_constant_within(chains.node, term.levels[:, 0])
    ]


def _terms_of_nodes(terms: Sequence[KeyTerm], chains: Chains) -> list[int]:
    """Those that are a plain effect for each node."""
    return [
        index
        for index in _terms_inside(terms, chains)
        if terms[index].size == len(chains) and not terms[index].is_fixed and not np.ndim(terms[index].scale)
    ]


def _is_steady(system: LinearSystem, series: Array) -> Array:
    """The first column is the level. The others were made orthogonal to columns that change with time."""
    of_terms = [_is_constant_within(term.levels, series) for term in system.terms]
    is_steady = np.repeat([False, *of_terms], np.diff(system.ends, prepend=0))
    is_steady[0] = True
    return is_steady
