"""One CSV, JSON or JSON Lines file, or standard output."""

from __future__ import annotations

import codecs
import csv
import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.outputs import atomic
from pas_spark.outputs.destination import RUN_ID, STDOUT, Destination, diagnostics_path
from pas_spark.outputs.json_text import to_json
from pas_spark.outputs.naming import suffix_of
from pas_spark.outputs.text_formats import Csv, JsonArray, JsonLines, Record, TextFormat, Write
from pas_spark.outputs.writer import Describe, Writer, with_run_id
from pas_spark.tables.inputs import AnySource, open_source
from pas_spark.tables.source import Reading


@dataclass
class FileWriter(Writer):
    destination: Destination
    path: str | None  # of the file or of a local copy; None for standard output

    def _text_format(self) -> TextFormat:
        if self.destination.format == "csv":
            return Csv("\t" if suffix_of(self.destination.location) in (".tsv", ".tab") else ",")
        return JsonArray() if self.destination.format == "json" else JsonLines()

    def _records(self, path: str) -> Iterator[Record]:
        try:
            with open(path, encoding="utf-8-sig", errors="surrogateescape", newline="") as stream:
                yield from self._text_format().records(stream)
        except (csv.Error, ValueError, TypeError) as error:
            raise self.destination.foreign_error("it cannot be read as earlier runs") from error

    def check(self, schema: pa.Schema | None = None) -> None:
        destination = self.destination
        path = self.path
        if path is None or not os.path.exists(path):
            return
        if not os.path.isfile(path):
            raise destination.foreign_error("it is not a plain file. For standard output, write -")
        if destination.run_id is None:
            if not destination.overwrite:
                raise destination.exists_error()
            return
        header, _ = next(self._records(path), ({}, ""))
        if header:
            destination.check_columns(list(header), schema.names if schema else None)
            if schema and destination.format == "csv" and list(header) != schema.names:
                raise destination.foreign_error("its columns have been reordered")

    def save_stream(self, tables: Iterable[pa.Table], schema: pa.Schema, describe: Describe) -> None:
        destination = self.destination
        path = self.path
        text_format = self._text_format()
        schema = with_run_id(schema.empty_table(), destination).schema
        if path is None:
            sys.stdout.flush()
            text_format.begin(schema, _print)
            self._write_rows(tables, text_format, _print)
            sys.stdout.flush()
            return
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with atomic.locked(os.path.dirname(path)):
            self.check(schema)
            atomic.clear_leftovers(path)
            with atomic.replacing(path) as stream:
                if destination.run_id and os.path.exists(path):
                    stream.write(_byte_order_mark(path) if destination.format == "csv" else b"")
                    for record, text in self._records(path):
                        if record.get(RUN_ID) != destination.run_id:
                            text_format.copy(text, stream.write)
                if stream.tell() <= len(codecs.BOM_UTF8):
                    text_format.begin(schema, stream.write)
                digest = self._write_rows(tables, text_format, stream.write)
                diagnostics = describe()
            if diagnostics is not None:
                atomic.clear_leftovers(diagnostics_path(path, destination.run_id))
                with atomic.replacing(diagnostics_path(path, destination.run_id)) as stream:
                    stream.write(to_json(diagnostics | {"rows_sha256": digest}, indent=2).encode() + b"\n")

    def _write_rows(self, tables: Iterable[pa.Table], text_format: TextFormat, write: Write) -> str:
        """Gives the hash of this run's rows."""
        digest = hashlib.sha256()

        def write_hashed(data: bytes) -> None:
            digest.update(data)
            write(data)

        for table in tables:
            text_format.rows(with_run_id(table, self.destination), write_hashed)
        text_format.end(write)
        return digest.hexdigest()

    def read_back(self) -> AnySource:
        destination = self.destination
        if destination.location == STDOUT or destination.run_id:
            raise PasError(f"The scores went to {destination.location}. Read them from there.")
        return open_source(
            destination.location, Reading(format="csv" if destination.format == "csv" else "jsonl"), None
        )


def _byte_order_mark(path: str) -> bytes:
    """A spreadsheet that saved the file with one needs it to read the file again."""
    with open(path, "rb") as stream:
        return codecs.BOM_UTF8 if stream.read(3) == codecs.BOM_UTF8 else b""


def _print(data: bytes) -> None:
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(data)
    else:
        sys.stdout.write(data.decode())  # a notebook's standard output takes only text
