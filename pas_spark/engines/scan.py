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
from pas_spark.tables.keys import key_type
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
        return MomentLayout(self.row_spec.k)

    @property
    def key_schema(self) -> pa.Schema:
        return pa.schema([(f"k{i}", key_type(self.row_spec.types[at])) for i, at in enumerate(self.row_spec.keys)])


def too_many_problems(limit: int) -> PasError:
    return PasError(
        f"There are more than {limit:,} problems. Is a key really a row id, or does a covariate vary from row to row? "
        "If not, raise --max-problems and give the driver about 1 GB for each million."
    )
