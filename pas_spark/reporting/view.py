"""The plain data that is drawn for a run's estimates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.reporting.cells import resolution_of
from pas_spark.stats.fit import Fit
from pas_spark.stats.shift import Shift
from pas_spark.summary import Summary


@dataclass(frozen=True)
class EstimatesView:
    """The parts of a Result that reports and the terminal read."""

    table: pa.Table
    diagnostics: dict[str, Any]
    summary: Summary
    lead: Fit  # the first method's, over the problems that have rows
    shift: Shift
    trend: Trend | None = None  # if there is a time

    @property
    def is_stratified(self) -> bool:
        """Whether there are strata or bands. A group's mean label ignores their rates, so it is then not shown."""
        design = self.summary.schema.design
        return bool(design.strata or design.cuts)


@dataclass(frozen=True)
class Levels:
    """The estimate for each value of some keys. It is NaN where there is none."""

    keys: pa.Table
    estimate: Array
    lower: Array
    upper: Array
    rows: Array


@dataclass(frozen=True)
class MatchNotes:
    """What `strengths` says beside its table."""

    diagnostics: dict[str, Any]  # the sides and the advantage of going first
    warnings: list[str]


@dataclass(frozen=True)
class Standing:
    """How some levels compare. What the method cannot tell, or would cost too much, is None."""

    levels: Levels
    rank_range: tuple[Array, Array] | None = None
    versus_each: Array | None = None  # (m, m): 1 where the row's level is clearly over the column's, −1 under, else 0
    versus_overall: Array | None = None  # the same against the overall figure, where the levels are many
    lower_is_better: bool = False
    matches: MatchNotes | None = None  # if the levels are players, and their figures are ratings


@dataclass(frozen=True)
class Confusion:
    """How a prediction of two classes agrees with the labels, over all the rows."""

    threshold: float
    shares: Array  # (2, 2), of all rows. The first index is the predicted class, and the second the label
    agreement: Levels


@dataclass(frozen=True)
class Series:
    """One group's figures, with an entry for each period of the trend. They are NaN where there are none."""

    name: str
    estimate: Array
    lower: Array
    upper: Array
    tested: Array  # what was compared with the baseline. Where only the labels show a change, it is their own figure
    baseline: Array
    changed: Array

    @cached_property
    def resolution(self) -> float:
        return resolution_of(self.estimate, self.lower, self.upper)


@dataclass(frozen=True)
class Trend:
    """The periods that have rows, in the order of time, and what happened in them."""

    names: list[str]
    unit: str  # what a period is called
    position: Array  # neighbours are 1 apart
    labels: Array
    rows: Array
    has_new_model: Array
    missing: list[str]  # the names of the periods that have no rows
    is_tested: bool  # whether changes were looked for
    first_tested: int  # the periods before this one were not looked at
    window: int
    false_alarm_rate: float
    overall: Series | None = None
    group_keys: tuple[str, ...] = ()
    groups: tuple[Series, ...] = ()  # those worth a chart, from the one that changed last
    last_change: Array | None = None  # for every group, the last period in which it changed, or -1


@dataclass(frozen=True)
class Findings:
    """What a report leads with: the overall figure, the leaderboards and the heat map. With time, the newest ones."""

    overall: Levels | None
    standings: list[Standing]
    crossed: Levels | None  # of two keys
    confusion: Confusion | None = None
    notes: tuple[str, ...] = ()  # about the standings
