"""One CSV or JSON Lines file, or standard output."""

from __future__ import annotations

import csv
import hashlib
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, BinaryIO
from urllib.parse import quote

import pyarrow as pa

from pas_spark.outputs import atomic
from pas_spark.outputs.csv_rows import write_csv
from pas_spark.outputs.destination import RUN_ID, Destination, to_json
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.source import BATCH_ROWS


def diagnostics_path(path: str, run_id: str | None) -> str:
    return f"{path}{'.' + quote(run_id, safe='+') if run_id else ''}.diagnostics.json"


def _delimiter(destination: Destination) -> str:
    return "\t" if destination.location.lower().endswith((".tsv", ".tab")) else ","


def check(destination: Destination, schema: pa.Schema | None = None) -> None:
    path = destination.path
    if path is None or not os.path.exists(path):
        return
    if not os.path.isfile(path):
        raise destination.foreign_error("it is not a plain file. For standard output, write -")
    if destination.run_id is None:
        if not destination.overwrite:
            raise destination.exists_error()
        return
    with open(path, encoding="utf-8-sig", errors="replace", newline="") as stream:
        header, _ = next(_records(stream, destination), ({}, ""))
    if header:
        destination.check_columns(list(header), schema.names if schema else None)
        if schema and destination.format == "csv" and list(header) != schema.names:
            raise destination.foreign_error("its columns have been reordered")


def _records(stream: IO[str], destination: Destination) -> Iterator[tuple[dict[str, Any], str]]:
    """Each record with its exact text. A CSV file's header comes first, with no values."""
    lines: list[str] = []

    def remembered() -> Iterator[str]:
        for line in stream:
            lines.append(line)
            yield line

    try:
        if destination.format == "jsonl":
            yield from ((dict(json.loads(line)), line) for line in stream if line.strip())
            return
        header = None
        for row in csv.reader(remembered(), delimiter=_delimiter(destination)):
            yield dict(zip(header, row, strict=False)) if header else dict.fromkeys(row), "".join(lines)
            header = header or row
            lines.clear()
    except (csv.Error, ValueError, TypeError) as error:
        raise destination.foreign_error("it cannot be read as earlier runs") from error


def write(
    tables: Iterable[pa.Table],
    schema: pa.Schema,
    describe: Callable[[], dict[str, Any] | None],
    destination: Destination,
) -> None:
    path = destination.path
    if path is None:
        sys.stdout.flush()
        _write_rows(tables, schema, getattr(sys.stdout, "buffer", None) or _Decoding(), destination, header=True)  # type: ignore[arg-type]
        sys.stdout.flush()
        return
    os.makedirs(os.path.dirname(path), exist_ok=True)
    with atomic.locked(os.path.dirname(path)):
        check(destination, schema)
        atomic.clear_leftovers(path)
        with atomic.replacing(path) as stream:
            if destination.run_id and os.path.exists(path):
                with open(path, encoding="utf-8", errors="surrogateescape", newline="") as old:
                    for record, text in _records(old, destination):
                        if record.get(RUN_ID) != destination.run_id:
                            stream.write(
                                (text if text.endswith("\n") else text + "\n").encode(errors="surrogateescape")
                            )
            digest = _write_rows(tables, schema, stream, destination, header=not stream.tell())
            diagnostics = describe()
        if diagnostics is not None:
            atomic.clear_leftovers(diagnostics_path(path, destination.run_id))
            with atomic.replacing(diagnostics_path(path, destination.run_id)) as stream:
                stream.write(to_json(diagnostics | {"rows_sha256": digest}, indent=2).encode() + b"\n")


class _Decoding:
    """A notebook's standard output takes only text."""

    def write(self, data: bytes) -> None:
        sys.stdout.write(data.decode())


class _Hashing:
    def __init__(self, sink: BinaryIO) -> None:
        self.sink, self.digest = sink, hashlib.sha256()

    def write(self, data: bytes) -> None:
        self.digest.update(data)
        self.sink.write(data)


def _write_rows(
    tables: Iterable[pa.Table], schema: pa.Schema, stream: BinaryIO, destination: Destination, header: bool
) -> str:
    sink, delimiter = _Hashing(stream), _delimiter(destination)
    if header and destination.format == "csv":
        write_csv(schema.empty_table(), stream.write, True, delimiter)
    for table in tables:
        if destination.format == "csv":
            write_csv(table, sink.write, False, delimiter)
            continue
        plain = [as_text(column) if pa.types.is_binary(column.type) else column for column in table.columns]
        for batch in pa.table(plain, names=table.column_names).to_batches(BATCH_ROWS):
            sink.write("".join(json.dumps(row, default=str) + "\n" for row in batch.to_pylist()).encode())
    return sink.digest.hexdigest()
