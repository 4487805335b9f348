"""The formats of a single output file: how each writes rows, and finds earlier runs."""

from __future__ import annotations

import csv
import json
from collections.abc import Callable, Iterator
from typing import IO, Any, Protocol

import pyarrow as pa

from pas_spark.outputs.csv_rows import write_csv
from pas_spark.outputs.json_text import row_json
from pas_spark.tables.cell_text import restore_formulas
from pas_spark.tables.source import BATCH_ROWS

Write = Callable[[bytes], object]
Record = tuple[dict[str, Any], str]  # the values of a stored row, and its text
_LONGEST_FIELD = 2**31 - 1


class TextFormat(Protocol):
    """One object writes one file."""

    def records(self, stream: IO[str]) -> Iterator[Record]: ...

    def copy(self, text: str, write: Write) -> None:
        """Carry over a stored record."""
        write((text if text.endswith("\n") else text + "\n").encode(errors="surrogateescape"))

    def begin(self, schema: pa.Schema, write: Write) -> None:
        """Begin a file to which nothing was carried over."""
        return None

    def rows(self, table: pa.Table, write: Write) -> None: ...

    def end(self, write: Write) -> None:
        return None


class Csv(TextFormat):
    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter

    def records(self, stream: IO[str]) -> Iterator[Record]:
        """The header comes first, with no values."""
        lines: list[str] = []

        def remembered() -> Iterator[str]:
            for line in stream:
                lines.append(line)
                yield line.replace("\0", "\ufffd")  # which Python 3.10 cannot parse

        header = None
        csv.field_size_limit(_LONGEST_FIELD)
        for row in csv.reader(remembered(), delimiter=self._delimiter):
            if header:
                yield dict(zip(header, row, strict=False)), "".join(lines)
            else:
                names = [name.encode(errors="replace") for name in row]
                header = restore_formulas(pa.array(names, pa.string())).to_pylist()
                yield dict.fromkeys(header), "".join(lines)
            lines.clear()

    def begin(self, schema: pa.Schema, write: Write) -> None:
        write_csv(schema.empty_table(), write, True, self._delimiter)

    def rows(self, table: pa.Table, write: Write) -> None:
        write_csv(table, write, False, self._delimiter)


def _json_rows(table: pa.Table) -> Iterator[list[str]]:
    # Python has no dates past the year 9999.
    columns = [column.cast(pa.string()) if pa.types.is_date32(column.type) else column for column in table.columns]
    for batch in pa.table(columns, names=table.column_names).to_batches(BATCH_ROWS):
        yield [row_json(row) for row in batch.to_pylist()]


class JsonLines(TextFormat):
    def records(self, stream: IO[str]) -> Iterator[Record]:
        return ((dict(json.loads(line)), line) for line in stream if line.strip())

    def rows(self, table: pa.Table, write: Write) -> None:
        for texts in _json_rows(table):
            write("".join(f"{text}\n" for text in texts).encode())


class JsonArray(TextFormat):
    """One array, with a record on each line."""

    def __init__(self) -> None:
        self._is_open = False

    def records(self, stream: IO[str]) -> Iterator[Record]:
        return ((dict(row), row_json(row)) for row in json.loads(stream.read() or "[]"))

    def copy(self, text: str, write: Write) -> None:
        write(((",\n" if self._is_open else "[\n") + text).encode())
        self._is_open = True

    def rows(self, table: pa.Table, write: Write) -> None:
        for texts in filter(None, _json_rows(table)):
            self.copy(",\n".join(texts), write)

    def end(self, write: Write) -> None:
        write(b"\n]\n" if self._is_open else b"[]\n")
