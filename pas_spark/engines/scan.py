"""What an engine is asked to run."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.task_report import TaskReport
from pas_spark.engines.row_spec import RowSpec
from pas_spark.moments.layout import MomentLayout
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.source import Batches

if TYPE_CHECKING:
    from pas_spark.tables.inputs import AnySource

Work = Callable[[RowSpec, Batches, TaskResources, TaskReport], Iterator[pa.Table]]


@dataclass(frozen=True)
class Scan:
    """One input, and how to read it."""

    source: AnySource
    row_spec: RowSpec
    split: bool = True

    @property
    def layout(self) -> MomentLayout:
        return self.row_spec.layout

    @property
    def key_schema(self) -> pa.Schema:
        return self.row_spec.key_schema


def most_entries(most_problems: int) -> int:
    """A guard for the driver's memory, where strata or clusters divide the problems."""
    return max(2 * most_problems, 10_000_000)


def too_many_entries(most_problems: int) -> PasError:
    return PasError(
        f"There are more than {most_entries(most_problems):,} combinations of group, stratum and labelled cluster. "
        "Is a column of strata really a score or a row id? Cut a score with --bands. If not, raise --max-problems, "
        "which allows twice as many of them."
    )


def too_many_problems(limit: int) -> PasError:
    return PasError(
        f"There are more than {limit:,} groups. Is a key really a row id, or does a covariate vary from row to row? "
        "If not, raise --max-problems and give the driver about 2 GB for each million."
    )
