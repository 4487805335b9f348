"""Feather files, which are Arrow's own format, as a file or as a stream."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from pas_spark.tables.file import File
from pas_spark.tables.file_source import stored_columns
from pas_spark.tables.source import BATCH_ROWS, Batches


@dataclass(frozen=True)
class FeatherLayout:
    schema: pa.Schema

    @classmethod
    def inspect(cls, file: File) -> FeatherLayout:
        return cls(_open(file)[0].remove_metadata())

    def spans(self, file: File, size: int, split: bool) -> list[None]:
        return [None]

    def read(self, file: File, span: None, fields: Sequence[pa.Field], warnings: set[str]) -> Batches:
        columns = stored_columns(self.schema, fields)
        for batch in _open(file)[1]:
            yield from pa.Table.from_batches([batch]).select(columns).to_batches(BATCH_ROWS)


def _open(file: File) -> tuple[pa.Schema, Batches]:
    stream = file.open_unpacked()
    signature = stream.read(6)
    stream.seek(0)
    if signature == b"ARROW1":
        reader = pa.ipc.open_file(stream)
        return reader.schema, map(reader.get_batch, range(reader.num_record_batches))
    if signature.startswith(b"FEA1"):
        from pyarrow import feather

        table = feather.read_table(stream)
        return table.schema, iter(table.to_batches())
    reader = pa.ipc.open_stream(stream)
    return reader.schema, iter(reader)
