"""What results, backtests and plans share: a table, its diagnostics, and the ways to take them out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import pyarrow as pa

from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import write_table
from pas_spark.tables.frames import to_frame
from pas_spark.tables.session import get_session

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame, SparkSession


def exact_pandas(table: pa.Table, keys: int) -> pd.DataFrame:
    """An integer key beside a null becomes a nullable integer, not a float."""
    import pandas as pd

    frame = table.to_pandas()
    for name, column in zip(table.column_names[:keys], table.columns[:keys], strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            nullable = pd.api.types.pandas_dtype(str(column.type).replace("uint", "UInt").replace("int", "Int"))
            frame[name] = column.to_pandas(types_mapper={column.type: nullable}.get)
    return frame


@dataclass(frozen=True, repr=False, eq=False)
class Tabular:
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
