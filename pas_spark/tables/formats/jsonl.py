"""JSON Lines. Types come from the head of the file, and text is never taken for a date."""

from __future__ import annotations

import io
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import json as arrow_json

from pas_spark.base.errors import PasError, first_line
from pas_spark.tables.file import File
from pas_spark.tables.formats import decoding
from pas_spark.tables.names import folded
from pas_spark.tables.source import Batches, Reading


@dataclass(frozen=True)
class JsonLayout:
    schema: pa.Schema
    encoding: str
    numeric: frozenset[str]

    @classmethod
    def inspect(cls, file: File, reading: Reading, find: Sequence[str] = ()) -> JsonLayout:
        """Writers leave out null fields, so `find` names columns to look for beyond the head."""
        head, encoding, whole = decoding.read_head(file, reading.encoding)
        records = list(_records(head if whole else head[: head.rfind("\n") + 1], file))
        missing = {folded(name) for name in find}
        for block in _line_blocks(decoding.read_text(file, encoding), file) if missing else ():
            for record in _records(block, file):
                if found := missing & {folded(name) for name in record}:
                    records.append(record)
                    missing -= found
            if not missing:
                break
        numeric = frozenset(folded(name) for name in reading.numeric)
        names = dict.fromkeys(name for record in records for name in record)
        fields = [(name, _type([record.get(name) for record in records], folded(name) in numeric)) for name in names]
        return cls(pa.schema(fields), encoding, numeric)

    def spans(self, file: File, size: int, split: bool) -> list[tuple[int, int]] | list[None]:
        return decoding.byte_spans(file, self.encoding, size)

    def read(self, file: File, span: tuple[int, int] | None, fields: Sequence[pa.Field]) -> Batches:
        start, stop = (
            (0, None) if span is None else (decoding.next_line(file, span[0]), decoding.next_line(file, span[1]))
        )
        schema = pa.schema(fields)
        for block in _line_blocks(decoding.read_text(file, self.encoding, start, stop), file):
            data = block.encode()
            try:
                table = arrow_json.read_json(
                    io.BytesIO(data),
                    arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                    arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
                )
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                records = list(_records(block, file))
                table = pa.table({field.name: self._mixed(records, field, file) for field in fields})
            yield from table.to_batches()

    def _mixed(self, records: list[dict[str, Any]], field: pa.Field, file: File) -> pa.Array:
        """The slow way, for a block whose values are not all of the expected type."""
        cells = [record.get(field.name) for record in records]
        if pa.types.is_string(field.type) or (
            folded(field.name) in self.numeric and not pa.types.is_nested(field.type)
        ):
            return pa.array([c if c is None or isinstance(c, str) else json.dumps(c) for c in cells], pa.string())
        try:
            return (
                pa.array(cells).cast(field.type) if _type(cells, False) != pa.string() else pa.array(cells, field.type)
            )
        except (pa.ArrowException, OverflowError) as error:
            raise PasError(
                f"Field {field.name!r} of {file.path} starts as {field.type} and then changes type "
                f"({first_line(error)}). Write it with one type."
            ) from error


def _type(cells: list[Any], numeric: bool) -> pa.DataType:
    try:
        kind = pa.array(cells).type
    except (pa.ArrowException, OverflowError):
        return pa.string()
    if numeric and (pa.types.is_null(kind) or pa.types.is_integer(kind)):
        return pa.float64()
    if pa.types.is_list(kind):
        return pa.list_(_type([item for cell in cells for item in cell or ()], numeric))
    return pa.string() if pa.types.is_null(kind) else kind


def _records(block: str, file: File) -> Iterator[dict[str, Any]]:
    for line in filter(str.strip, block.split("\n")):
        try:
            record = json.loads(line)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise PasError(f"{file.path} has a line that is not a JSON object: {line[:80]!r}. Write one per line.")
        yield record


def _line_blocks(blocks: Iterable[str], file: File) -> Iterator[str]:
    pending = ""
    for block in blocks:
        lines, _, pending = (pending + block).rpartition("\n")
        if len(pending) > decoding.LONGEST_ROW:
            raise PasError(
                f"{file.path} has a line over {decoding.LONGEST_ROW >> 20} MB. Write one JSON object per line."
            )
        if lines.strip():
            yield lines
    if pending.strip():
        yield pending
