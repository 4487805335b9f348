"""The regressions across problems that `calibrated_pas` may shrink toward."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.stats.calibrated.slope import standardised
from pas_spark.stats.sample import Sample

_MOST_SINGLE_COVARIATES = 8
# Before any label is seen, a calibrated model is about as likely as all the fitted targets together.
_AS_IS_PRIOR = 15.0


@dataclass(frozen=True)
class Candidate:
    """The target columns·offset + columns[:, free]·b, with b to be fitted."""

    name: str
    free: list[int]
    offset: Array
    prior: float = 1.0


@dataclass(frozen=True)
class Targets:
    columns: Array  # (m, p): 1, then Z, Z², Z³ and τ² of each prediction, log rows, and the covariates
    candidates: list[Candidate]
    centre: float  # subtracted from the sources, so that a large mean costs no precision
    prediction_scale: Array  # (k,) the standard deviation of Z across problems


def build_targets(sample: Sample, source: Array, covariates: Array | None) -> Targets:
    labeled, means = sample.labeled_size > 0, sample.predictions.mean
    # Curves are held flat beyond the labelled problems, where nothing supports them.
    inside = standardised(means, labeled, clip=True)
    spread = sample.predictions.variances
    blocks = [
        np.ones((len(sample), 1)),
        standardised(means, labeled),
        standardised(np.hstack([inside**2, inside**2 * inside, spread]), labeled, clip=True),
        standardised(np.log(sample.predictions.weight)[:, None], labeled, clip=True),
    ]
    if covariates is not None:
        scaled = standardised(covariates, labeled)
        blocks.append(scaled[:, scaled.any(axis=0)])
    columns = np.hstack(blocks)
    centre, scale = float(source[labeled].mean()), means[labeled].std(axis=0)
    as_is = np.zeros((len(sample.prediction_names), columns.shape[1]))
    as_is[:, 0] = means[labeled].mean(axis=0) - centre
    as_is[:, 1 : 1 + len(sample.prediction_names)] = np.diag(scale)
    return Targets(columns, list(_candidates(as_is)), centre, scale)


def _candidates(as_is: Array) -> Iterator[Candidate]:
    k, width = as_is.shape
    none = np.zeros(width)
    size, *covariates = range(1 + 4 * k, width)
    extras: list[tuple[str, list[int], float]] = [("", [], 1.0)]
    if covariates:
        extras.append((", with covariates", covariates, 1.0))
    if 1 < len(covariates) <= _MOST_SINGLE_COVARIATES:
        extras += [
            (f", with covariate column {i + 1}", [column], 1 / len(covariates)) for i, column in enumerate(covariates)
        ]
    subsets = [("the prediction", [0], 1.0)]
    if k > 1:
        subsets = [*((f"prediction {i + 1}", [i], 1 / k) for i in range(k)), ("all predictions", list(range(k)), 1.0)]
    for name, chosen, prior in subsets[:k]:
        yield Candidate(f"{name} as it is", [], as_is[chosen[0]], prior * _AS_IS_PRIOR)
        yield Candidate(f"{name} plus a constant", [0], as_is[chosen[0]], prior)
    for suffix, extra, extra_prior in extras:
        yield Candidate(f"a common mean{suffix}", [0, *extra], none, extra_prior)
        for name, chosen, prior in subsets:
            line, square, cube, spread = ([1 + block * k + i for i in chosen] for block in range(4))
            shapes = {
                f"a line in {name}": line,
                f"a line in {name} and size": [*line, size],
                f"a line in {name} and its spread": line + spread,
                f"a parabola in {name}": line + square,
                f"a cubic in {name}": line + square + cube,
                f"a cubic in {name} and its spread": line + square + cube + spread,
                f"a cubic in {name}, its spread and size": [*line, *square, *cube, *spread, size],
            }
            for shape, free in shapes.items():
                yield Candidate(shape + suffix, [0, *free, *extra], none, prior * extra_prior)
