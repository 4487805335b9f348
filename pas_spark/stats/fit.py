"""What an estimator is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pas_spark.base.arrays import Array
from pas_spark.stats.intervals import Bounds


@dataclass(frozen=True)
class SecondMoments:
    """Within each problem: σ² = Var y, τ² = Var f and γ = Cov(y, f)."""

    sigma2: Array
    tau2: Array
    gamma: Array


@dataclass(frozen=True)
class Question:
    estimand: str = "process"
    alpha: float = 0.1
    bounds: Bounds | None = None
    moments: str = "pooled"
    known: SecondMoments | None = None
    covariates: Array | None = None  # (m, c)


@dataclass(frozen=True)
class ErrorModel:
    """With n labels, a problem's expected squared error is 1/(n/residual + 1/prior) + rest."""

    residual: Array
    prior: Array
    rest: Array


@dataclass(frozen=True)
class Fit:
    estimate: Array
    lower: Array
    upper: Array
    power: Array
    weight: Array
    risk: float  # estimated mean squared error over the problems that have labels
    omega: float | None = None
    risk_at: Callable[[float], float] | None = None  # the tuning criterion, as a function of ω
    target: Array | None = None  # what each problem was shrunk toward
    details: dict[str, Any] = field(default_factory=dict)
    error_model: ErrorModel | None = None
