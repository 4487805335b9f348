"""What results, backtests and plans share: a table, its diagnostics, and the ways to take them out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import pyarrow as pa

from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import write_table
from pas_spark.tables.frames import to_frame
from pas_spark.tables.session import get_session
from pas_spark.tables.to_pandas import exact_pandas

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame, SparkSession


@dataclass(frozen=True, repr=False, eq=False)
class ResultTable:
    table: pa.Table
    diagnostics: dict[str, Any]
    inputs: tuple[Any, ...]
    session: SparkSession | None

    kind: ClassVar[str]

    def to_arrow(self) -> pa.Table:
        return self.table

    def to_pandas(self) -> pd.DataFrame:
        return exact_pandas(self.table, self.table.num_columns)

    def to_spark(self, spark: SparkSession | None = None) -> DataFrame:
        return to_frame(spark or self.session or get_session(), self.table)

    def write(
        self, output: Any, *, run_id: str | None = None, overwrite: bool = False, output_format: str | None = None
    ) -> None:
        """Write the table, with the diagnostics beside it, to a path or `table:name`."""
        destination = Destination.of(output, self.kind, output_format, run_id, overwrite, self.session)
        write_table(self.table, self.diagnostics, destination, self.inputs)

    def __len__(self) -> int:
        return int(self.table.num_rows)
