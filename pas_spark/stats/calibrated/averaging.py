"""Shrinkage averaged over targets and over ω, each weighed by how well it explains the problems.

The working model is S ~ N(target, ω·vᵃ + v). Choosing one target and one ω would be noisy with few problems;
with many, the weights settle on the best one anyway.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.calibrated.slope import whitening
from pas_spark.stats.calibrated.targets import Candidate, Targets

_NODE_STEP = 0.1  # in log v
_OMEGA_STEP = 0.4  # in log ω
_SMALLEST_OMEGA = 1e-3  # relative to the smallest v
# Noisier problems often differ more. Each exponent a is tried, with this prior weight.
_EXPONENTS = {0.0: 0.8, 0.5: 0.1, 1.0: 0.1}
_SPARE_PROBLEMS = 3  # Stein's bound: shrinking fewer free directions than this cannot be safe
_PRIOR_FREEDOM = 3.0  # keeps a very uncertain v from explaining away any difference between problems
_NEGLIGIBLE = 1e-4
_BLOCK = 1 << 20


@dataclass(frozen=True)
class Shrinkage:
    share: Array  # B, the part that goes to the target
    target: Array
    target_variance: Array  # from fitting the coefficients
    choice_variance: Array  # of the estimate, from not knowing which target and ω are right
    prior_variance: Array  # ω·vᵃ: how far each problem's mean may lie from its target
    coefficients: Array  # of the target's columns
    parameters: float
    omega: float
    forms: dict[str, float]  # each candidate's weight
    risk_at: Callable[[float], float]


@dataclass(frozen=True)
class _Nodes:
    """Sums over problems, spread on a few values of v, so that trying a model costs the same at any m."""

    variance: Array  # (g,)
    count: Array  # (g,)
    gram: Array  # (g, p + 1, p + 1), of the columns and then the source

    @classmethod
    def of(cls, rows: Array, variance: Array) -> "_Nodes":
        position = np.log(variance / variance.min()) / _NODE_STEP
        below = position.astype(np.int16)
        order = np.argsort(below, kind="stable")
        gram = np.zeros((below.max() + 2, rows.shape[1], rows.shape[1]))
        for members in np.split(order, np.flatnonzero(np.diff(below[order])) + 1):
            node, block = below[members[0]], rows[members]
            upper = block.T * (position[members] - node) @ block
            gram[node] += block.T @ block - upper
            gram[node + 1] += upper
        return cls(variance.min() * np.exp(_NODE_STEP * np.arange(len(gram))), gram[:, 0, 0], gram)

    def weighted(self, weights: Array) -> Array:
        return np.tensordot(weights, self.gram, 1)


@dataclass(frozen=True)
class _Fitted:
    """One candidate at every ω."""

    name: str
    rank: int
    evidence: float
    posterior: Array  # (w,)
    coefficients: Array  # (w, p)
    basis: Array  # (p, rank)
    covariance: Array  # (w, rank, rank)


def _fit(candidate: Candidate, grams: Array, plain: Array, log_base: Array, log_w: Array, freedom: float) -> _Fitted:
    free, problems = candidate.free, plain[0, 0]
    basis = np.eye(len(plain))[:, free] @ whitening(plain[np.ix_(free, free)])
    residual = np.append(-candidate.offset, 1.0)
    information, score = basis.T @ grams @ basis, grams @ residual @ basis
    covariance = np.linalg.inv(information)
    fitted = np.einsum("wij,wj->wi", covariance, score)
    squares = np.maximum(grams @ residual @ residual - np.sum(fitted * score, axis=1), 0)
    rank = basis.shape[1]
    # v is an estimate too. Integrating out its scale turns the normal density into Student's.
    misfit = np.log1p(squares / freedom)
    # The prior on log ω is wˡᵉᵃⁿ. A small power favours heavy shrinkage, which needs spare problems to be safe.
    lean = float(np.clip(_SPARE_PROBLEMS / max(problems - rank, 1), 0.5, 1)) if rank else 0.1
    likelihood = log_base + lean * log_w - 0.5 * (problems + freedom) * misfit
    # Schwarz's penalty weighs the candidates. Within one, the restricted likelihood weighs ω without bias.
    evidence = np.logaddexp.reduce(likelihood) - 0.5 * rank * np.log1p(problems) + np.log(candidate.prior)
    posterior = softmax(likelihood + 0.5 * (rank * misfit - np.linalg.slogdet(information)[1]))
    coefficients = candidate.offset + fitted @ basis[:-1].T
    return _Fitted(candidate.name, rank, float(evidence), posterior, coefficients, basis[:-1], covariance)


def shrink(targets: Targets, source: Array, variance: Array, labeled: Array, freedom: float) -> Shrinkage:
    """`variance` is that of each labelled problem's source. The others get the target alone."""
    unit = float(np.exp(np.log(variance[labeled]).mean()))
    columns, sd = targets.columns, np.sqrt(unit)
    y = np.where(labeled, source - targets.centre, 0.0) / sd
    v = np.where(labeled, variance, variance[labeled].max()) / unit
    nodes = _Nodes.of(np.column_stack([columns, y])[labeled], v[labeled])
    count = int(labeled.sum())

    largest = 100 * max(float(np.mean(y[labeled] ** 2)), nodes.variance[-1])
    grid = np.exp(np.arange(np.log(_SMALLEST_OMEGA * nodes.variance[0]), np.log(largest), _OMEGA_STEP))
    omegas, exponents = np.tile(grid, len(_EXPONENTS)), np.repeat(list(_EXPONENTS), len(grid))
    log_prior = np.log(np.repeat(list(_EXPONENTS.values()), len(grid)))
    precision = 1 / (omegas[:, None] * nodes.variance ** exponents[:, None] + nodes.variance)
    grams, plain = nodes.weighted(precision), nodes.gram.sum(axis=0)
    log_density = 0.5 * np.log(precision) @ nodes.count
    varying, log_w = set(np.flatnonzero(np.diag(plain))), np.log(omegas / (1 + omegas))
    fits = [
        _fit(replace(c, offset=c.offset / sd), grams, plain, log_density + log_prior, log_w, freedom + _PRIOR_FREEDOM)
        for c in targets.candidates
        if len(varying.intersection(c.free)) <= max(count - _SPARE_PROBLEMS, 1)
    ]
    weights = softmax([fit.evidence for fit in fits])

    joint = weights[:, None] * np.array([fit.posterior for fit in fits])
    at_omega = joint.sum(axis=0)
    each = np.array([fit.coefficients for fit in fits])
    coefficients = ratio(np.einsum("dw,dwp->wp", joint, each), at_omega[:, None])
    apart = each - coefficients
    choice_covariance = np.einsum("dwp,dwq->pq", joint[:, :, None] * apart, apart)
    covariance = sum(
        fit.basis @ np.tensordot(row, fit.covariance, 1) @ fit.basis.T for fit, row in zip(fits, joint, strict=True)
    )

    kept = np.maximum(at_omega - _NEGLIGIBLE, 0)
    kept /= kept.sum()
    share, pull, move2, prior = (np.zeros(len(y)) for _ in range(4))
    used = np.flatnonzero(kept)
    for some in np.array_split(used, min(len(used), 1 + len(used) * len(y) // _BLOCK)):
        spread = omegas[some, None] * np.exp(exponents[some, None] * np.log(v))
        b, target = np.where(labeled, v / (spread + v), 1.0), coefficients[some] @ columns.T
        share += kept[some] @ b
        pull += kept[some] @ (b * target)
        move2 += kept[some] @ (b * (y - target)) ** 2
        prior += kept[some] @ np.log(spread)
    choice = np.maximum(move2 - (share * y - pull) ** 2, 0) + share**2 * _quadratic(columns, choice_covariance)
    mean_coefficients, exponent = kept @ coefficients, float(kept @ exponents)

    def risk_at(omega: float) -> float:
        """The unbiased risk estimate, with the target held as it is."""
        b = nodes.variance / (omega / unit * nodes.variance**exponent + nodes.variance)
        residual = np.append(-mean_coefficients, 1.0)
        fitting = np.sum(nodes.weighted(b * b)[:-1, :-1] * covariance)
        total = nodes.weighted(b * b) @ residual @ residual + (nodes.variance * (1 - 2 * b)) @ nodes.count + 2 * fitting
        return unit * float(total) / count

    return Shrinkage(
        share=share,
        target=targets.centre + sd * pull / share,
        target_variance=unit * _quadratic(columns, np.asarray(covariance)),
        choice_variance=unit * choice,
        prior_variance=unit * np.exp(prior),
        coefficients=sd * mean_coefficients,
        parameters=float(weights @ [fit.rank for fit in fits]),
        omega=unit * float(np.exp(kept @ np.log(omegas))),
        forms={fit.name: float(weight) for fit, weight in zip(fits, weights, strict=True)},
        risk_at=risk_at,
    )


def _quadratic(rows: Array, matrix: Array) -> Array:
    return np.maximum(np.einsum("mp,mp->m", rows @ matrix, rows), 0)
