"""Learning a heavy-tailed prior from noisy effects. Every term of the model goes through this one step.

    observed_i = effect_i + noise_i        effect_i ~ Σ_k weight_k · N(0, ω · multiple_k · shape_i), or Cauchy

The answer is averaged over ω, the weights and the shape by marginal likelihood. Choosing one would be noisy with few
effects; with many, the average settles on the best one anyway.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.stats.calibrated import constants

_GRID = np.linspace(0, 1, 14)
_SMALLEST_OMEGA = 1e-3  # relative to the least noise
_CACHED_NUMBERS = 1 << 15  # blocks of this size stay in the processor's cache


@dataclass(frozen=True)
class PriorFamily:
    tails: Array  # (t, k + 1): the components' weights, the Cauchy last
    tail_chances: Array
    # The prior density of log ω rises as ω to the `power` up to `knee` times the noise, and then falls by `decay`.
    power: float
    knee: float = 1.0
    decay: float = 0.0
    exponents: Array = field(default_factory=lambda: np.zeros(1))
    exponent_chances: Array = field(default_factory=lambda: np.ones(1))


@dataclass(frozen=True)
class LearnedPrior:
    """An effect's posterior mean is observed·(1 − noise·E[1/D]), where D is noise + its component's variance."""

    precision: Array  # E[1/D]
    precision_variance: Array  # Var(1/D)
    omega: float  # the variance of an effect of size 1 that has not been observed
    exponent: float  # of the size, in that variance


@dataclass(frozen=True)
class _Hypotheses:
    """Every combination of an exponent, an ω and a row of tails."""

    family: PriorFamily
    log_omega: Array

    def components(self, squares: Array, noise: Array, size: Array) -> tuple[Array, Array]:
        """Each component's density and E[1/D], as (exponent, ω, component, effect)."""
        prior = np.exp(self.log_omega)[:, None, None] * (size ** self.family.exponents[:, None])[:, None, None, :]
        precision = np.empty((*prior.shape[:2], self.family.tails.shape[1], len(noise)))
        density = np.empty_like(precision)
        normal = np.divide(1, noise + prior * constants.VARIANCE_MULTIPLES[:, None], out=precision[:, :, :-1])
        # The floor keeps exp from its slow path. The Cauchy is far larger there.
        exponent = -0.5 * squares * normal
        np.exp(np.maximum(exponent, -200, out=exponent), out=exponent)
        np.multiply(exponent, np.sqrt(normal), out=density[:, :, :-1])
        scale2 = constants.CAUCHY_SCALE**2 * (noise + prior[:, :, 0])
        precision[:, :, -1] = 2 / (scale2 + squares)
        density[:, :, -1] = np.sqrt(scale2 / (2 * np.pi)) * precision[:, :, -1]
        return density, precision

    def in_blocks(self, squares: Array, noise: Array, size: Array) -> Iterator[tuple[Array, Array]]:
        """The `components` of a few effects at a time."""
        step = _CACHED_NUMBERS // (len(self.family.exponents) * len(self.log_omega) * self.family.tails.shape[1])
        for start in range(0, len(noise), step):
            yield self.components(*(column[start : start + step] for column in (squares, noise, size)))

    def chances(self, blocks: Iterable[tuple[Array, Array]], trust: float) -> Array:
        """The posterior of (exponent, ω, tails)."""
        family = self.family
        log_chance = trust * np.sum([np.log(family.tails @ density).sum(axis=-1) for density, _ in blocks], axis=0)
        log_chance += np.log(np.outer(family.exponent_chances, family.tail_chances))[:, None, :]
        beyond = self.log_omega[:, None] - np.log(family.knee)
        log_chance -= family.power * np.logaddexp(0, -beyond) + family.decay * np.logaddexp(0, beyond)
        chance = np.exp(log_chance - log_chance.max())
        return np.asarray(chance / chance.sum())

    def narrowed(self, chance: Array) -> _Hypotheses:
        """A finer grid of ω, over the part of this one that holds the posterior."""
        at, step = chance.sum(axis=(0, 2)), self.log_omega[1] - self.log_omega[0]
        centre = at @ self.log_omega
        reach = np.hypot(4 * np.sqrt(at @ (self.log_omega - centre) ** 2), 1.5 * step)
        low, high = max(centre - reach, self.log_omega[0]), min(centre + reach, self.log_omega[-1])
        return replace(self, log_omega=low + (high - low) * _GRID)

    def best(self, chance: Array) -> _Hypotheses:
        exponent, omega, tails = ([index] for index in np.unravel_index(chance.argmax(), chance.shape))
        family = replace(self.family, tails=self.family.tails[tails], exponents=self.family.exponents[exponent])
        return _Hypotheses(family, self.log_omega[omega])

    def average(self, chance: Array, density: Array, precision: Array) -> tuple[Array, Array]:
        """E[1/D] and Var(1/D) of each effect."""
        tails = self.family.tails
        membership = density * (tails.T @ (chance[..., None] / (tails @ density))) * precision
        mean = membership.sum(axis=(0, 1, 2))
        membership[:, :, -1] *= 2  # under the Cauchy, 1/D is exponential
        return mean, np.maximum(np.einsum("aokm,aokm->m", membership, precision) - mean**2, 0)


def learn_prior(
    observed: Array, noise: Array, family: PriorFamily, size: Array | None = None, trust: float = 1.0
) -> LearnedPrior:
    """`size` has a geometric mean near 1. A `trust` under 1 weakens the likelihood, as when `noise` is an estimate."""
    count = len(observed)
    unit = 1 / np.mean(1 / noise)
    squares, noise, size = observed**2 / unit, noise / unit, np.ones(count) if size is None else size
    # Multiples of the golden ratio spread the sample evenly, whatever the period of the keys.
    sampled = min(count, constants.MOST_SAMPLED_EFFECTS)
    some = (np.arange(sampled) * 0.6180339887498949 % 1 * count).astype(np.intp) if sampled < count else slice(None)
    data = squares[some], noise[some], size[some]

    low = np.log(_SMALLEST_OMEGA * noise.min())
    high = np.log(30 * max(np.partition(data[0], sampled * 9 // 10)[sampled * 9 // 10], 1.0))
    hypotheses = _Hypotheses(family, low + (high - low) * _GRID)
    for _ in range((count > 20) + (count > 1000)):
        hypotheses = hypotheses.narrowed(hypotheses.chances(hypotheses.in_blocks(*data), trust))
    blocks: Iterable[tuple[Array, Array]]
    if count <= constants.MOST_EFFECTS_TO_AVERAGE:
        blocks = list(hypotheses.in_blocks(*data))
        chance = hypotheses.chances(blocks, trust)
    else:
        hypotheses = hypotheses.best(hypotheses.chances(hypotheses.in_blocks(*data), trust))
        blocks, chance = hypotheses.in_blocks(squares, noise, size), np.ones((1, 1, 1))
    mean, variance = map(np.concatenate, zip(*(hypotheses.average(chance, *block) for block in blocks), strict=True))

    spread = np.log(hypotheses.family.tails[:, :-1] @ constants.VARIANCE_MULTIPLES)
    omega = np.exp(np.sum(chance * (hypotheses.log_omega[:, None] + spread)))
    exponent = chance.sum(axis=(1, 2)) @ hypotheses.family.exponents
    return LearnedPrior(mean / unit, variance / unit**2, float(unit * omega), float(exponent))
