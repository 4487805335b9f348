"""What an estimator is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.stats.interval_ends import Bounds
from pas_spark.stats.posterior import Posterior


@dataclass(frozen=True)
class SecondMoments:
    """Within each problem: σ² = Var y, τ² = Var f and γ = Cov(y, f)."""

    sigma2: Array
    tau2: Array
    gamma: Array


@dataclass(frozen=True)
class Factor:
    """A key or a text covariate, along which problems may be alike."""

    name: str
    levels: Array  # (m,) a whole number for each value
    is_key: bool = True
    family: int | None = None  # keys of one family name the same things, and number them alike


@dataclass(frozen=True)
class Cells:
    problem: Array
    stratum: Array  # from 0, with no gap
    mean_prediction: Array  # of the cell's whole problem


@dataclass(frozen=True)
class Question:
    estimand: str = "process"
    alpha: float = 0.1
    bounds: Bounds | None = None
    moments: str = "pooled"
    known: SecondMoments | None = None
    covariates: dict[str, Array] = field(default_factory=dict)  # those that are numbers
    factors: tuple[Factor, ...] = ()
    metric: str = "mean"
    positive: Array | None = None  # for a metric: whether each of the summary's strata is at or over the threshold
    cells: Cells | None = None  # set when the estimator is given the cells of a stratified survey

    def strata(self, count: int) -> Array:
        return self.cells.stratum if self.cells else np.zeros(count, dtype=np.intp)


@dataclass(frozen=True)
class ErrorModel:
    """With n labels, a problem's expected squared error is 1/(n/residual + 1/prior) + rest."""

    residual: Array
    prior: Array
    rest: Array
    given_predictions: Array | float = 0.0  # the squared error if the true mean prediction were known
    prediction_noise: Array | float = 0.0  # what not knowing it adds, times the rows that are scored
    shared: Array | float = 0.0  # the part of the prior that the other problems' labels reduce


class Oddity(Enum):
    WILD_LABEL = auto()
    WILD_PREDICTION = auto()
    FAR_FROM_TARGET = auto()
    FAR_PREDICTION = auto()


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
    posterior: Callable[[], Posterior] | None = None  # it is large, so it is built when asked for
    unshrunk: Callable[[], Posterior] | None = None  # of the debiased means, which hold whatever the prior is
    odd: dict[Oddity, Array] = field(default_factory=dict)  # masks of the problems to name in a warning
