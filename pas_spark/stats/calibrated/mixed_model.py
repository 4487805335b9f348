"""Shrinking noisy means toward what the other cells say of them.

    value_j = x_j'b + Σ over key terms of a[level of j] + u_j + noise of variance v_j

Given the variances, b and a solve a linear system. Given those, each coefficient and each u_j has an estimate that
leaves out its own prior, from which `priors.py` learns the variances. The two steps alternate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, group_means, ratio
from pas_spark.stats import constants
from pas_spark.stats.calibrated.drift import with_drift
from pas_spark.stats.calibrated.linear_system import LinearSystem
from pas_spark.stats.calibrated.mixed_fit import MixedFit, Variances
from pas_spark.stats.calibrated.priors import far_chances, learn_own_prior, learn_term_prior
from pas_spark.stats.calibrated.terms import FEWEST_PROBLEMS, KeyTerm, orthonormal, shared_noise_terms
from pas_spark.stats.tails import tail_noise
from pas_spark.stats.timeline import Timeline

_LEAST_INFORMATION = 1e-7  # the share of a coefficient's variance that the data explain; under it, nothing is learned
_MORE_ROUNDS_WITH_KEYS = 2


@dataclass(frozen=True)
class NoisyMeans:
    """A cell that is not `observed` holds any finite value and positive noise, and gets its target alone."""

    value: Array
    observed: Array
    noise: Array  # v: the variance that sets the weights, fitted across cells
    own_noise: Array  # the same, moved toward what the cell's own rows show
    freedom: float  # behind v
    size: Array  # the number of independent rows behind the value, and at least 1
    jump: Array | float = 0.0  # how far one extreme row moves the value
    lean: float = 0.0  # from 0 to 1: how much more than usual the priors expect every effect to be 0
    cautious_noise: Array | float = 0.0  # v, if an extreme row of the cell is taken as a sign of others
    kurtosis: float = 0.0  # of a row, beyond a normal's. It makes v less sure than `freedom` says
    rarity: float = 1.0  # a row's variance over the most that its range allows, where events are rare
    unexplained: Array | float = 0.0  # a variance that the cell's own effect is known to have, beside the learned one
    correlation: sparse.csr_matrix | None = None  # T, where T·T' is the correlation of the noise
    timeline: Timeline | None = None

    def standardised(self, offset: Array, unit: Array) -> NoisyMeans:
        return replace(
            self,
            value=np.where(self.observed, (self.value - offset) / unit, 0.0),
            noise=self.noise / unit**2,
            own_noise=self.own_noise / unit**2,
            jump=self.jump / unit,
            cautious_noise=self.cautious_noise / unit**2,
            unexplained=self.unexplained / unit**2,
        )


def fit_mixed_model(means: NoisyMeans, columns: dict[str, Array], terms: Sequence[KeyTerm]) -> MixedFit:
    """`columns` are in order of importance: with few cells only the first are used."""
    if means.correlation is not None:
        noise_terms, own_share = shared_noise_terms(means.correlation, means.noise, terms)
        terms = sorted([*terms, *noise_terms], key=lambda term: term.size)
        means = replace(
            means,
            noise=own_share * means.noise,
            own_noise=own_share * means.own_noise,
            jump=own_share * means.jump,
            cautious_noise=own_share * means.cautious_noise,
        )
    variances = _starting_variances(means)
    seen = means.observed
    most_columns = max(int(seen.sum()) - FEWEST_PROBLEMS, 2)
    system = LinearSystem(orthonormal(columns, seen / (means.noise + variances.own), most_columns), terms)
    # The start expects as much of each term as the values' whole spread.
    coefficients = np.where(system.is_fixed, 1.0, 2 * variances.typical[0])
    coefficients[: system.ends[0]] += np.median(means.value[seen]) ** 2
    variances = replace(variances, coefficients=coefficients, coefficient_doubt=np.zeros(len(coefficients)))

    fit = MixedFit(
        system=system,
        value=means.value,
        observed=seen,
        noise=means.noise,
        own_noise=means.own_noise,
        variances=variances,
        solution=system.solve(means.value, seen / (means.noise + variances.own), coefficients),
    )
    rounds = constants.ROUNDS + (_MORE_ROUNDS_WITH_KEYS if terms else 0)
    for number in range(1, rounds):
        fit = _solved_with(_learn_variances(means, fit, is_first=number == 1), means, fit)
    if means.timeline is None or means.timeline.periods == 1:
        return fit
    fit = with_drift(fit, means.timeline)
    return _solved_with(_learn_own_variances(means, fit), means, fit)


def _solved_with(variances: Variances, means: NoisyMeans, fit: MixedFit) -> MixedFit:
    scale = variances.noise_scale
    return replace(fit, variances=variances, noise=scale * means.noise, own_noise=scale * means.own_noise).solved()


def _starting_variances(means: NoisyMeans) -> Variances:
    """Half of the values' robust spread is taken to be their own, and no value lies over three deviations out."""
    seen = means.observed
    squares = (means.value - np.median(means.value[seen])) ** 2
    # 70% of normal values lie within one standard deviation.
    spread = max(float(np.quantile(squares[seen], 0.7)), float(np.median(means.noise[seen])))
    typical = np.full(len(seen), spread / 2)
    return Variances(
        noise_scale=1.0,
        typical=typical,
        own=np.maximum(typical, squares / 3**2) + means.unexplained,
        unexplained=means.unexplained,
        own_doubt=np.zeros(len(seen)),
        far_chance=np.zeros(len(seen)),
        coefficients=np.zeros(0),
        coefficient_doubt=np.zeros(0),
    )


def _learn_variances(means: NoisyMeans, fit: MixedFit, is_first: bool) -> Variances:
    coefficients, doubt = _learn_coefficient_variances(means, fit)
    if not is_first:
        coefficients = _part_way(fit.variances.coefficients, coefficients)
    return replace(_learn_own_variances(means, fit), coefficients=coefficients, coefficient_doubt=doubt)


def _learn_own_variances(means: NoisyMeans, fit: MixedFit) -> Variances:
    seen = means.observed
    before = fit.variances
    of_target = fit.solution.held_out_variance + means.unexplained
    cautious_noise = np.maximum(means.cautious_noise, tail_noise(fit.noise, means.jump, fit.distance))
    far_chance = np.zeros(len(seen))
    far_chance[seen] = far_chances(fit.distance[seen], (cautious_noise + of_target + before.typical)[seen])

    noise_of_distance = means.noise + of_target / before.noise_scale
    row_variance = np.mean(means.size[seen]) / np.mean(1 / noise_of_distance[seen])
    evidence = seen * evidence_of_squares(means, fit.noise, total=fit.noise + of_target + before.typical)
    own = learn_own_prior(
        observed=fit.distance,
        noise=noise_of_distance,
        far_chance=far_chance,
        size=effect_sizes(means),
        evidence=evidence,
        freedom=means.freedom * min(float(evidence[seen].mean()), 1 / (1 + means.kurtosis / 2)),
        usual=constants.USUAL_OMEGA * float(row_variance) * means.rarity,
        power=constants.OWN_POWER - means.lean,
    )
    return replace(
        before,
        noise_scale=own.noise_scale,
        typical=own.typical,
        own=np.where(seen, own.variance, own.typical) + means.unexplained,
        own_doubt=seen * own.doubt * (means.noise / noise_of_distance) ** 2,
        far_chance=far_chance,
    )


def evidence_of_squares(means: NoisyMeans, noise: Array, total: Array) -> Array:
    """How much a cell's squared distance says of its variance D, where that of a normal value counts as 1.

    The square has the variance 2D² + κ₄. For a mean of n two-valued labels, κ₄ = v·(jump² − 6v/n).
    """
    fourth_cumulant = noise * np.maximum(means.jump**2 - 6 * noise / means.size, 0)
    return np.asarray(1 / (1 + fourth_cumulant / (2 * total**2)))


def effect_sizes(means: NoisyMeans) -> Array:
    """s⁴/n, over that of a typical cell. A cell's own effect has a variance in proportion to a power of this.

    Small cells often differ more, by up to 1/n. And an effect on the log-odds moves a mean in proportion to s².
    """
    log_size = 2 * np.log(means.noise) + np.log(means.size)
    if means.timeline:
        # A period whose labels are late is no smaller than the others of its series.
        series = means.timeline.series
        usual = group_means(log_size, series, means.observed, otherwise=np.nan)
        log_size = np.where(means.observed | np.isnan(usual), log_size, usual)
    return np.asarray(np.exp(log_size - log_size[means.observed].mean()))


def _part_way(old: Array, new: Array) -> Array:
    return ((1 - constants.STEP_SIZE) * np.sqrt(old) + constants.STEP_SIZE * np.sqrt(new)) ** 2


def _learn_coefficient_variances(means: NoisyMeans, fit: MixedFit) -> tuple[Array, Array]:
    """Each coefficient's prior variance, and the doubt that averaging adds to its posterior variance.

    A coefficient with the share r of its prior variance explained was, in effect, observed as ĉ/r.
    """
    system = fit.system
    solution = fit.solution
    explained = 1 - solution.coefficient_variance / solution.prior
    jump = _jumps_of_coefficients(means, fit)
    variance = solution.prior.copy()
    doubt = np.zeros(len(variance))
    is_fixed = system.is_fixed
    for start, end in pairwise([0, *system.ends]):
        informed = start + np.flatnonzero(explained[start:end] > _LEAST_INFORMATION)
        if not len(informed) or is_fixed[start]:
            continue
        is_target = start == 0
        noise = solution.coefficient_variance[informed] / explained[informed]
        observed = solution.coefficients[informed] / explained[informed]
        # A key's levels are many, and to discount each a little would hide their spread. So only far ones are.
        usual = 0.0 if is_target else float(np.median(solution.prior[informed]))
        believed = 0.0 if is_target else constants.BELIEVED_DEVIATIONS
        surprise = np.abs(observed) / np.sqrt(tail_noise(noise, jump[informed], observed) + usual)
        reach = np.maximum(surprise, believed) * np.sqrt(noise + usual)
        learned = learn_term_prior(
            observed=np.clip(observed, -reach, reach),
            noise=noise,
            power=constants.COEFFICIENT_POWER - means.lean if is_target else constants.KEY_POWER,
            far_chance=constants.FAR_COEFFICIENT_CHANCE * (1 - means.lean)
            if is_target
            else constants.FAR_EFFECT_CHANCE,
        )
        variance[start:end] = learned.typical[0]
        variance[informed] = np.maximum(learned.variance, 10 * _LEAST_INFORMATION * noise)
        doubt[informed] = learned.doubt
    return variance, doubt


def _jumps_of_coefficients(means: NoisyMeans, fit: MixedFit) -> Array:
    """How far one extreme row moves each coefficient: the third cumulant of its estimate, over the variance."""
    cumulant = fit.system.power_sums(fit.weight**3 * fit.noise * means.jump, power=3)
    return ratio(cumulant, fit.system.power_sums(fit.weight, power=2) ** 2)
