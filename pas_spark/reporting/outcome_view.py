"""The plain data that is drawn for shares, or for several labels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.reporting.view import Findings, Levels
from pas_spark.summary.schema import SummarySchema


@dataclass(frozen=True)
class ClassConfusion:
    """How a column of predicted classes agrees with the labels."""

    prediction: str
    predicted: list[str]
    of_rows: Array  # the share of all rows that each predicted class has
    shares: Array  # (predicted, labelled): each row adds up to 1, or is NaN if none of its rows has a label
    is_same: Array  # (predicted, labelled)
    agreement: Levels


@dataclass(frozen=True)
class Breakdown:
    """Each outcome's figure for the values of some keys."""

    keys: pa.Table
    of_outcomes: list[Levels]
    is_time: bool = False


@dataclass(frozen=True)
class OutcomesView:
    """What costs more than the terminal should wait for is worked out when it is called."""

    table: pa.Table  # the first method's
    diagnostics: dict[str, Any]
    schema: SummarySchema  # of any one outcome
    key: str
    key_count: int  # the table's first columns
    names: list[str]
    are_shares: bool
    newest: str | None  # with a time, the period that the figures are for
    overall: list[Levels] | None
    alerts: pa.Table | None  # the newest changes, if they were looked for
    breakdowns: Callable[[], list[Breakdown]]
    findings: Callable[[], list[Findings]]  # of each label
    confusion: Callable[[], ClassConfusion | None]
