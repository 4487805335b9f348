"""Parquet folders on an object store, written by PyArrow on the driver or on the executors.

They are laid out as Spark lays them out, so that either can add runs to a folder that the other began: each run is
in run_id=ID, and the diagnostics are a table of the same kind in _diagnostics.
"""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from pas_spark.outputs.destination import (
    DIAGNOSTICS,
    FOOTER_KEY,
    MARK,
    RUN_ID,
    SIGN_COLUMNS,
    WRITTEN_BY_JOB,
    Destination,
    run_folder,
)
from pas_spark.outputs.json_text import to_json
from pas_spark.outputs.object_commits import live_files, remove_all, replace_files
from pas_spark.outputs.writer import Describe, DescribeFrame, Diagnostics, Writer
from pas_spark.tables import frames, paths
from pas_spark.tables.inputs import AnySource, open_source
from pas_spark.tables.source import BATCH_ROWS, Reading
from pas_spark.tables.stores.places import TEMPORARY, ArrowPlace, write_id

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# A file is held on a local disk until it is whole, and S3 copies no more than 5 GB in one request.
_FILE_BYTES = 512 << 20
_Fill = Callable[["_Staging"], tuple[list[str], Diagnostics]]  # gives the names of the files that it has staged


@dataclass(frozen=True)
class _Staging:
    """Hidden files in the folder that they are meant for. Executors get this too."""

    folder: ArrowPlace
    prefix: str
    as_int96: bool = False  # Spark's form of a time, which cannot be read as one table with Parquet's own

    def stage(self, tables: Iterable[pa.Table], schema: pa.Schema) -> list[str]:
        """At least one file, even for no rows."""
        names: list[str] = []
        waiting = iter(tables)
        table = next(waiting, None)
        with tempfile.TemporaryDirectory() as scratch:
            local = os.path.join(scratch, "rows")
            while table is not None or not names:
                options = {"use_deprecated_int96_timestamps": self.as_int96, "store_schema": not self.as_int96}
                with pq.ParquetWriter(local, schema, **options) as parquet:
                    while table is not None and os.path.getsize(local) < _FILE_BYTES:
                        parquet.write_table(table.cast(schema))
                        table = next(waiting, None)
                # Each attempt at a task has names of its own, and only those of the one that succeeds are used.
                names.append(f"{self.prefix}.{write_id()}")
                (self.folder / names[-1]).upload(local)
        return names


@dataclass
class ObjectFolderWriter(Writer):
    destination: Destination
    root: ArrowPlace

    def check(self, schema: pa.Schema | None = None) -> None:
        destination = self.destination
        if self.root.size() is not None:
            raise destination.foreign_error("it is a file, and the job writes a folder")
        entries = self.root.entries()
        kind = self._kind(list(entries))
        if kind not in (None, destination.kind):
            raise destination.foreign_error(f"it holds {kind}, not {destination.kind}")
        if kind is None or destination.run_id is None or "_delta_log" in entries:
            self._check_whole_folder()
        if destination.run_id is None:
            return
        if outside_runs := live_files(self.root, [name for name, entry in entries.items() if entry.size is not None]):
            destination.check_columns(_metadata(self.root / outside_runs[0]).schema.names, None)
            raise destination.foreign_error("its runs are laid out as on a local disk. Add runs to it there")
        if schema is not None and (stored := self.stored_schema()):
            destination.check_columns([*stored.names, RUN_ID], list({*schema.names, RUN_ID}))
            destination.check_types(stored, _in_spark_types(schema))

    def _kind(self, entries: Sequence[str]) -> str | None:
        marked = [entry.removeprefix(MARK) for entry in entries if entry.startswith(MARK)]
        if marked:
            return min(marked, key=lambda kind: kind == self.destination.kind)
        notes = self.root / DIAGNOSTICS
        for name in live_files(notes, notes.files(recursive=True))[:1]:
            table = _table(notes / name)
            if {"kind", "diagnostics"} <= set(table.column_names) and table.num_rows:
                return str(table["kind"][0].as_py())
        return None

    def _check_whole_folder(self) -> None:
        destination = self.destination
        names = [name for name in self.root.files(recursive=True) if TEMPORARY not in name]
        live = live_files(self.root, names)
        # A run marks the folder before it adds a file, so the mark is looked for after the files.
        if names and self._kind(list(self.root.entries())) != destination.kind:
            # A writer of an earlier release may have been killed before its diagnostics.
            columns = _metadata(self.root / live[0]).schema.names if live else []
            if SIGN_COLUMNS.get(destination.kind) not in columns:
                raise destination.foreign_error("this job did not write it")
        entries = sorted({name.partition("/")[0] for name in names})
        if foreign := [entry for entry in entries if not WRITTEN_BY_JOB.fullmatch(entry)]:
            raise destination.foreign_error(f"it also holds {foreign[0]}, which this job did not write")
        if live and destination.run_id is None and not destination.overwrite:
            raise destination.exists_error()

    def _other_run(self) -> pq.FileMetaData | None:
        if self.destination.run_id is None:
            return None
        runs = {name for name in self.root.entries() if name.startswith(f"{RUN_ID}=")}
        for run in sorted(runs - {run_folder(self.destination.run_id)}, reverse=True):
            folder = self.root / run
            with suppress(OSError, pa.ArrowException):  # it is being replaced just now
                for name in live_files(folder, folder.files())[:1]:
                    return _metadata(folder / name)
        return None

    def stored_schema(self) -> pa.Schema | None:
        other = self._other_run()
        return other and other.schema.to_arrow_schema()

    def save_table(self, table: pa.Table, diagnostics: Diagnostics | None) -> None:
        # The footer's copy is replaced in the same step as the rows, so it always describes them.
        schema = table.schema.with_metadata({FOOTER_KEY: to_json(diagnostics or {})})
        self.save_stream([table], schema, lambda: diagnostics)

    def save_stream(self, tables: Iterable[pa.Table], schema: pa.Schema, describe: Describe) -> None:
        def fill(staging: _Staging) -> tuple[list[str], Diagnostics]:
            names = staging.stage(map(frames.for_spark, tables), _in_spark_types(schema))
            return names, describe() or {}

        self._replace(fill, schema)

    def save_frame(self, frame: DataFrame, describe: DescribeFrame) -> None:
        source = frames.FrameSource(frame, "the scores")
        schema = _in_spark_types(pa.schema(zip(source.columns, source.types(source.columns), strict=True)))

        def fill(staging: _Staging) -> tuple[list[str], Diagnostics]:
            names = _staged_by_executors(frame, schema, staging) or staging.stage([], schema)
            return names, describe(_frame_of(frame.sparkSession, staging.folder, names))

        self._replace(fill, schema)

    def _replace(self, fill: _Fill, schema: pa.Schema) -> None:
        destination = self.destination
        self.check(schema)
        other = self._other_run()
        as_int96 = other is not None and any(column.physical_type == "INT96" for column in other.schema)
        mark = self.root / (MARK + destination.kind)

        def last_check() -> None:
            self.check(schema)
            if mark.size() is None:
                mark.touch()

        rows = _of_run(self.root, destination.run_id)
        diagnostics = _replace_rows(rows, fill, as_int96, last_check) | {RUN_ID: destination.run_id}
        record = pa.table(
            {
                "kind": [destination.kind],
                "written_at": [datetime.now(timezone.utc)],
                "diagnostics": [to_json(diagnostics)],
            }
        )
        if destination.run_id is None:
            record = record.append_column(RUN_ID, pa.nulls(1, pa.string()))
        notes = _of_run(self.root / DIAGNOSTICS, destination.run_id)
        _replace_rows(notes, lambda staging: (staging.stage([record], record.schema), {}), True, lambda: None)
        if destination.run_id is None:
            (self.root / "_SUCCESS").touch()

    def read_back(self) -> AnySource:
        destination = self.destination
        if destination.spark is None:
            run = run_folder(destination.run_id) if destination.run_id else ""
            return open_source(paths.joined(destination.location, run), Reading(format="parquet"), None)
        folder = _of_run(self.root, destination.run_id)
        frame = _frame_of(destination.spark, folder, live_files(folder, folder.files()))
        return frames.FrameSource(frame, destination.location)


def _replace_rows(folder: ArrowPlace, fill: _Fill, as_int96: bool, last_check: Callable[[], None]) -> Diagnostics:
    def hidden_files(prefix: str) -> list[str]:
        return [name for name in folder.files() if name.startswith(prefix)]

    leftovers = hidden_files(TEMPORARY)
    staging = _Staging(folder, f"{TEMPORARY}{write_id()}", as_int96)
    try:
        names, diagnostics = fill(staging)
        last_check()
        replace_files(folder, [folder / name for name in names])
        # They are those of killed writers. A live one that began earlier then fails, and replaces nothing.
        remove_all(folder, leftovers)
    finally:
        with suppress(OSError):
            remove_all(folder, hidden_files(staging.prefix))
    return diagnostics


def _staged_by_executors(frame: DataFrame, schema: pa.Schema, staging: _Staging) -> list[str]:
    """PyArrow writes there too, so Spark needs no jars for the store."""

    def stage(batches):  # type: ignore[no-untyped-def]  # pyspark would read annotations as a pandas UDF's
        names = staging.stage(_row_groups(batches, schema.names), schema)
        yield pa.RecordBatch.from_pydict({"name": names})

    return [row[0] for row in _positional(frame).mapInArrow(stage, "name string").collect()]


def _row_groups(batches: Iterable[pa.RecordBatch], names: list[str]) -> Iterator[pa.Table]:
    """Spark's batches are too small to make a row group each."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= BATCH_ROWS or sum(part.nbytes for part in held) >= _FILE_BYTES // 8:
            yield pa.Table.from_batches(held).rename_columns(names)
            held = []
    if held:
        yield pa.Table.from_batches(held).rename_columns(names)


def _frame_of(spark: SparkSession, folder: ArrowPlace, names: list[str]) -> DataFrame:
    with (folder / names[0]).open() as stored:
        schema = _in_spark_types(pq.read_schema(stored))
    positional = pa.schema([(f"c{index}", kind) for index, kind in enumerate(schema.types)])

    def read(batches):  # type: ignore[no-untyped-def]
        for number in [number for batch in batches for number in batch.column(0).to_pylist()]:
            with (folder / names[number]).open() as stored:
                for batch in pq.ParquetFile(stored).iter_batches():
                    yield from pa.table(batch.columns, names=positional.names).cast(positional).to_batches()

    numbers = spark.range(len(names), numPartitions=len(names))
    return numbers.mapInArrow(read, frames.spark_schema(positional)).toDF(*schema.names)


def _positional(frame: DataFrame) -> DataFrame:
    """mapInArrow fails on a name with a dot."""
    return frame.toDF(*(f"c{index}" for index in range(len(frame.columns))))


def _in_spark_types(schema: pa.Schema) -> pa.Schema:
    return pa.schema([(field.name, frames.spark_type(field.type)) for field in schema], schema.metadata)


def _of_run(folder: ArrowPlace, run_id: str | None) -> ArrowPlace:
    return folder / run_folder(run_id) if run_id else folder


def _metadata(file: ArrowPlace) -> pq.FileMetaData:
    with file.open() as stored:
        return pq.read_metadata(stored)


def _table(file: ArrowPlace) -> pa.Table:
    with file.open() as stored:
        return pq.ParquetFile(stored).read()


def stored_diagnostics(root: ArrowPlace, run_id: str | None) -> dict[str, Any]:
    rows = _of_run(root, run_id)
    for name in live_files(rows, rows.files())[:1]:
        if footer := (_metadata(rows / name).metadata or {}).get(FOOTER_KEY):
            return dict(json.loads(footer))
    notes = _of_run(root / DIAGNOSTICS, run_id)
    for name in live_files(notes, notes.files())[:1] if "_delta_log" not in root.entries() else []:
        return dict(json.loads(_table(notes / name)["diagnostics"][0].as_py()))
    raise FileNotFoundError("there is no such Parquet folder or run")
