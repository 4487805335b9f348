"""What every kind of output can do."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

import pyarrow as pa

from pas_spark.outputs.destination import RUN_ID, Destination
from pas_spark.tables import frames
from pas_spark.tables.inputs import AnySource

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

Diagnostics = dict[str, Any]
Describe = Callable[[], Diagnostics | None]  # called after the last row
DescribeFrame = Callable[["DataFrame"], Diagnostics]  # given the rows as they were stored


class Writer(Protocol):
    """Rows come with no run id: each writer adds it in its own way. A writer needs only the first three methods."""

    destination: Destination

    def check(self, schema: pa.Schema | None = None) -> None:
        """Refuse to replace what is not this job's, or to add a run whose `schema` differs from the others'."""

    def save_stream(self, tables: Iterable[pa.Table], schema: pa.Schema, describe: Describe) -> None: ...

    def read_back(self) -> AnySource:
        """The rows of this run."""

    def stored_schema(self) -> pa.Schema | None:
        """That of the other runs in the output, if it has any and they keep their types."""
        return None

    def save_table(self, table: pa.Table, diagnostics: Diagnostics | None) -> None:
        self.save_stream([table], table.schema, lambda: diagnostics)

    def save_frame(self, frame: DataFrame, describe: DescribeFrame) -> None:
        """Unless a writer lets the executors write, the rows pass through the driver."""
        table = frames.collect_frame(frame)
        diagnostics = describe(frames.to_frame(frame.sparkSession, table))
        self.save_stream([table], table.schema, lambda: diagnostics | {RUN_ID: self.destination.run_id})


def with_run_id(table: pa.Table, destination: Destination) -> pa.Table:
    return table.append_column(RUN_ID, pa.repeat(destination.run_id, table.num_rows)) if destination.run_id else table
