"""A run of rows on its way through the model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.task_report import TaskReport
from pas_spark.tables.source import tag

# Which rows of the chunk, and the model's input for them.
Feed = Iterator[tuple[Array, Any]]


@dataclass
class Chunk:
    batch: pa.RecordBatch
    features: dict[int, str]  # position in the batch, and name
    report: TaskReport
    invalid: Array = field(init=False)
    shapes: list[tuple[int, ...]] = field(default_factory=list)  # of the array features, if the rows decided them

    def __post_init__(self) -> None:
        self.invalid = np.zeros(self.batch.num_rows, dtype=bool)

    def arrays(self) -> list[pa.Array]:
        columns = [self.batch.column(position) for position in self.features]
        return [column.dictionary_decode() if pa.types.is_dictionary(column.type) else column for column in columns]

    def reject(self, reason: str, rows: Array, values: pa.Array | None = None, detail: str = "") -> None:
        """Each row counts under the first reason that applies."""
        origin = tag(self.batch.schema.field(0), "origin", "")
        self.report.add_invalid(
            reason, rows & ~self.invalid, values, f"{detail} in {origin}".strip() if origin else detail
        )
        self.invalid = self.invalid | rows

    def valid_rows(self) -> Array:
        """Reject rows with an empty feature, and give the rest."""
        for name, array in zip(self.features.values(), self.arrays(), strict=True):
            if array.null_count:
                self.reject(f"feature {name!r} is empty", array.is_null().to_numpy(zero_copy_only=False))
        return np.flatnonzero(~self.invalid)
