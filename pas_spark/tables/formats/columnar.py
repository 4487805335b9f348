"""Parquet and ORC files."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from pas_spark.tables.file import File
from pas_spark.tables.paths import NeedsSpark
from pas_spark.tables.source import BATCH_ROWS, Batches

_BATCH_BYTES = 16 << 20


def _open_parquet(file: File) -> pq.ParquetFile:
    # A buffered stream keeps memory flat, however large a row group is.
    return pq.ParquetFile(file.open(), coerce_int96_timestamp_unit="us", buffer_size=1 << 20, pre_buffer=False)


def _stored(schema: pa.Schema, fields: Sequence[pa.Field]) -> list[str]:
    # Some column must be read, to learn the number of rows.
    return [field.name for field in fields if field.name in schema.names] or schema.names[:1]


@dataclass(frozen=True)
class ParquetLayout:
    schema: pa.Schema
    row_groups: int

    @classmethod
    def inspect(cls, file: File) -> ParquetLayout:
        parquet = _open_parquet(file)
        if b"org.apache.spark.legacyDateTime" in (parquet.metadata.metadata or {}):
            raise NeedsSpark("its dates are in Spark's legacy calendar")
        # INT96 is how Spark stores an instant. PyArrow takes it for a wall-clock time.
        instants = {column.path for column in parquet.schema if column.physical_type == "INT96"}
        fields = [
            pa.field(field.name, pa.timestamp("us", "UTC") if field.name in instants else field.type)
            for field in parquet.schema_arrow
        ]
        return cls(pa.schema(fields), parquet.num_row_groups)

    def spans(self, file: File, size: int, split: bool) -> list[range]:
        parts = min(-(-file.size // size), self.row_groups)
        return [range(i * self.row_groups // parts, (i + 1) * self.row_groups // parts) for i in range(parts)]

    def read(self, file: File, span: range | None, fields: Sequence[pa.Field]) -> Batches:
        parquet, columns = _open_parquet(file), _stored(self.schema, fields)
        for index in range(self.row_groups) if span is None else span:
            group = parquet.metadata.row_group(index)
            rows = min(BATCH_ROWS, max(16, _BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1)))
            yield from parquet.iter_batches(rows, [index], columns, use_threads=False)


@dataclass(frozen=True)
class OrcLayout:
    schema: pa.Schema

    @classmethod
    def inspect(cls, file: File) -> OrcLayout:
        from pyarrow import orc

        opened = orc.ORCFile(file.open())
        # Spark stores an instant in ORC's wall-clock type and notes the writer's zone, which PyArrow ignores.
        by_spark = b"org.apache.spark.version" in opened.metadata
        fields = [
            pa.field(field.name, field.type, metadata={"spark_only": "1"} if by_spark and _is_time(field) else None)
            for field in opened.schema
        ]
        return cls(pa.schema(fields))

    def spans(self, file: File, size: int, split: bool) -> list[None]:
        return [None]

    def read(self, file: File, span: None, fields: Sequence[pa.Field]) -> Batches:
        from pyarrow import orc

        opened, columns = orc.ORCFile(file.open()), _stored(self.schema, fields)
        for name in columns:
            if self.schema.field(name).metadata:
                raise OSError(f"only Spark knows the time zone of its ORC column {name!r}. Use --engine spark.")
        for stripe in range(opened.nstripes):
            yield from pa.Table.from_batches([opened.read_stripe(stripe, columns)]).to_batches(BATCH_ROWS)


def _is_time(field: pa.Field) -> bool:
    return bool(pa.types.is_timestamp(field.type) or b"timestamp_ntz" in (field.metadata or {}).values())
