"""The paper's synthetic model: η ~ U[−1, 1], X ~ N(η, ψ²), Y | X ~ N(2ηX − η², c). Each true mean is η²."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pas_spark.base.arrays import Array
from pas_spark.stats.fit import SecondMoments

PSI, NOISE_VARIANCE = 0.1, 0.05


@dataclass(frozen=True)
class Sample:
    eta: Array
    problem: Array
    x: Array
    label: Array  # NaN on unlabelled rows

    @property
    def truth(self) -> Array:
        return self.eta**2


def draw(rng: np.random.Generator, problems: int = 200, labeled: int = 20, unlabeled: int = 80) -> Sample:
    eta, rows = rng.uniform(-1, 1, problems), labeled + unlabeled
    problem = np.repeat(np.arange(problems), rows)
    x = rng.normal(eta[problem], PSI)
    y = rng.normal(2 * eta[problem] * x - eta[problem] ** 2, np.sqrt(NOISE_VARIANCE))
    return Sample(eta, problem, x, np.where(np.arange(len(x)) % rows < labeled, y, np.nan))


def moments_of_square(eta: Array) -> SecondMoments:
    """For the prediction f = x²."""
    gamma = 4 * eta**2 * PSI**2
    return SecondMoments(gamma + NOISE_VARIANCE, gamma + 2 * PSI**4, gamma)


def moments_of_absolute(eta: Array) -> SecondMoments:
    """For the prediction f = |x|, a folded normal."""
    sign = 2 * ndtr(eta / PSI) - 1
    mean = PSI * np.sqrt(2 / np.pi) * np.exp(-(eta**2) / (2 * PSI**2)) + eta * sign
    return SecondMoments(moments_of_square(eta).sigma2, eta**2 + PSI**2 - mean**2, 2 * eta * PSI**2 * sign)
