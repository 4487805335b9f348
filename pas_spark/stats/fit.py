"""What an estimator is asked, and what it answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Protocol

from pas_spark.base.arrays import Array
from pas_spark.stats.interval_ends import Bounds
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.sample import Sample
from pas_spark.stats.timeline import Timeline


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
    is_time: bool = False
    family: int | None = None  # keys of one family name the same things, and number them alike


@dataclass(frozen=True)
class Versions:
    """Model versions are strata too. Both arrays have an entry for each of the summary's strata."""

    version: Array
    other_strata: Array  # a number that strata share if they differ only in their version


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
    timeline: Timeline | None = None
    versions: Versions | None = None
    version: Array | None = None  # each cell's, if there are several. `fit_survey` sets it


class ErrorModel(Protocol):
    """A fit that can say what more labels, or more scored rows, would do to its errors."""

    @property
    def residual_variance(self) -> Array:
        """s², of one label around what its prediction says."""

    @property
    def prior_variance(self) -> Array:
        """Of each cell's mean, given only the other cells' labels. With n of its own, 1/(n/s² + 1/prior) is left."""

    @property
    def label_error(self) -> Array:
        """The squared error that each cell would have if its true mean prediction were known."""

    @property
    def prediction_noise(self) -> Array:
        """What not knowing that adds, times the number of rows that are scored."""

    def with_more_labels(self, added: Array, still_hidden: Array) -> ErrorModel:
        """With `added` more independent labels in each cell, which leave the share `still_hidden` of its other rows."""

    def posterior(self, for_intervals: bool = True) -> Posterior:
        """Intervals allow for the error in the learned variances. Without that, a variance is a mean squared error."""


@dataclass(frozen=True)
class Debiasing:
    """How a method corrects the labels' mean: Ȳ + slope·(the predictions' mean − Z̄)."""

    sample: Sample  # with the one prediction that it uses
    slope: Array


class Oddity(Enum):
    WILD_LABEL = auto()
    WILD_PREDICTION = auto()
    FAR_FROM_TARGET = auto()
    FAR_PREDICTION = auto()


@dataclass(frozen=True)
class Fit:
    """A method's answer, with an entry for each cell or each problem."""

    estimate: Array
    lower: Array
    upper: Array
    power: Array
    weight: Array
    risk: float  # estimated mean squared error over the entries that have labels
    omega: float | None = None
    risk_at: Callable[[float], float] | None = None  # the tuning criterion, as a function of ω
    target: Array | None = None  # what each entry was shrunk toward
    details: dict[str, Any] = field(default_factory=dict)
    posterior: Posterior | None = None  # if there is one, the estimates and intervals are read from it
    unshrunk: Callable[[], Posterior] | None = None  # of the debiased means, which hold whatever the prior is
    with_free_periods: Callable[[Array], Posterior] | None = None  # had the marked periods' effects no prior
    debiasing: Debiasing | None = None
    error_model: ErrorModel | None = None
    has_converged: bool = True
    odd: dict[Oddity, Array] = field(default_factory=dict)  # masks of the entries to name in a warning

    @classmethod
    def of(cls, posterior: Posterior, alpha: float, **rest: Any) -> Fit:
        lower, upper = posterior.interval(alpha)
        return cls(posterior.mean, lower, upper, posterior=posterior, **rest)
