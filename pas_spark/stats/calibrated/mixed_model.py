"""Shrinking noisy means toward what the other problems say of them.

    source_j = x_j'b + Σ over key terms of a[level of j] + u_j + noise of variance v_j

Given the variances, b and a solve a linear system. Given those, each coefficient and each u_j has an estimate that
leaves out its own prior, from which `learn_prior` learns its term's variance and tails. The two steps alternate. With
normal tails and many effects, they come to rest at the restricted likelihood's maximum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.linear_system import LinearSystem, Solution
from pas_spark.stats.calibrated.mixed_fit import MixedFit, Sources
from pas_spark.stats.calibrated.priors import PriorFamily, learn_prior
from pas_spark.stats.calibrated.terms import KeyTerm, orthonormal, shared_noise_terms

_LEAST_INFORMATION = 1e-7  # the share of a coefficient's variance that the data explain; under it, nothing is learned
_TARGET = PriorFamily(constants.TARGET_TAILS, constants.TARGET_TAIL_CHANCES, constants.TARGET_POWER)
_KEY = PriorFamily(constants.EFFECT_TAILS, constants.EFFECT_TAIL_CHANCES, constants.KEY_POWER)
OWN = PriorFamily(constants.EFFECT_TAILS, constants.EFFECT_TAIL_CHANCES, constants.OWN_POWER)
OWN_GROWING_WITH_NOISE = replace(
    OWN, exponents=constants.NOISE_EXPONENTS, exponent_chances=constants.NOISE_EXPONENT_CHANCES
)


def fit_mixed_model(
    sources: Sources, columns: dict[str, Array], terms: Sequence[KeyTerm], own_family: PriorFamily
) -> MixedFit:
    """`columns` are in order of importance: with few problems only the first are used."""
    rounds = constants.ROUNDS_WITH_KEYS if terms else constants.ROUNDS_WITHOUT_KEYS
    if sources.correlation is not None:
        shared, left = shared_noise_terms(sources.correlation, sources.noise, terms)
        terms, sources = sorted([*terms, *shared], key=lambda term: term.size), sources.with_noise_times(left)
    seen, count, value, noise = sources.observed, int(sources.observed.sum()), sources.value, sources.noise
    # The start expects as much of each term as the sources' whole spread, but gives a wild source little weight.
    middle = np.median(value[seen])
    spread = max(float(np.quantile((value[seen] - middle) ** 2, 0.7)), float(np.median(noise[seen])))
    typical = np.full(len(value), spread / 2)
    own = np.maximum(typical, (value - middle) ** 2 / 9)
    columns = orthonormal(columns, seen / (noise + own), most=max(count - constants.FEWEST_PROBLEMS, 2))
    system = LinearSystem(np.column_stack(list(columns.values())), terms)
    prior = np.where(system.is_noise, 1.0, spread)
    prior[: len(columns)] += middle**2

    size, solution = noise / np.exp(np.log(noise[seen]).mean()), None
    for turn in range(rounds):
        weight = seen / (noise + own)
        solution = system.solve(value, weight, prior, solution)
        held_out = solution.held_out_variance
        distance = seen * (value - solution.fitted) * (1 + weight * held_out)
        surprise = distance / np.sqrt(sources.tail_noise(distance) + held_out + typical)
        reach = np.maximum(constants.NOISE_REACH, np.abs(surprise)) * np.sqrt(noise + held_out + typical)
        judged = np.clip(distance, -reach, reach)
        # v is itself an estimate, so where it is most of the distance, the distances say less about ω.
        trust = sources.freedom / (sources.freedom + np.sum((noise / (noise + typical))[seen] ** 2))
        learned = learn_prior(judged[seen], (noise + held_out)[seen], own_family, size[seen], trust)
        typical = learned.omega * size**learned.exponent
        if turn < rounds - 1:
            own[seen] = _damped(own[seen], np.maximum(1 / learned.precision - (noise + held_out)[seen], 0), turn)
            prior = _damped(prior, _updated_prior(system, solution, prior), turn)
    assert solution is not None
    return MixedFit(sources, list(columns), system, solution, weight, distance, judged, surprise, learned, typical)


def _damped(old: Array, new: Array, turn: int) -> Array:
    """Terms that explain the same thing would otherwise take turns to claim it. The start is only a guess."""
    return ((np.sqrt(old) + 2 * np.sqrt(new)) / 3) ** 2 if turn else new


def _updated_prior(system: LinearSystem, solution: Solution, prior: Array) -> Array:
    """A coefficient with the share r of its prior variance explained was, in effect, observed as ĉ/r."""
    explained, updated = 1 - solution.coefficient_variance / prior, prior.copy()
    for start, end in pairwise([0, *system.ends]):
        informed = start + np.flatnonzero(explained[start:end] > _LEAST_INFORMATION)
        if len(informed) and not system.is_noise[start]:
            noise = solution.coefficient_variance[informed] / explained[informed]
            learned = learn_prior(
                solution.coefficients[informed] / explained[informed], noise, _KEY if start else _TARGET
            )
            updated[start:end] = learned.omega
            updated[informed] = np.maximum(1 / learned.precision - noise, 10 * _LEAST_INFORMATION * noise)
    return updated
