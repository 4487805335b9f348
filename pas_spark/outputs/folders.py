"""Parquet folders on this machine's file system.

A small table is one file for each run, which a rename replaces. Scores are many files, in a folder for each run.
"""

from __future__ import annotations

import json
import os
import re
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq

from pas_spark.base.errors import PasError, first_line
from pas_spark.outputs import atomic
from pas_spark.outputs.destination import (
    DIAGNOSTICS,
    FOOTER_KEY,
    MARK,
    RUN_ID,
    WRITTEN_BY_JOB,
    Destination,
    checked_run_id,
    diagnostics_path,
    run_folder,
)
from pas_spark.outputs.json_text import to_json
from pas_spark.outputs.object_folders import stored_diagnostics
from pas_spark.outputs.writer import Describe, DescribeFrame, Diagnostics, Writer, with_run_id
from pas_spark.tables import frames, paths
from pas_spark.tables.inputs import AnySource, open_source
from pas_spark.tables.listing.pattern import escaped
from pas_spark.tables.source import Reading
from pas_spark.tables.stores.places import ArrowPlace

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


@dataclass
class FolderWriter(Writer):
    destination: Destination

    def check(self, schema: pa.Schema | None = None) -> None:
        _check(self.destination, schema)

    def stored_schema(self) -> pa.Schema | None:
        return _schema_of_other_runs(self.destination)

    def save_table(self, table: pa.Table, diagnostics: Diagnostics | None) -> None:
        described = (diagnostics or {}) | {"write_id": uuid.uuid4().hex[:12]}
        # The footer's copy is replaced in the same step as the rows, so it always describes them.
        table = frames.for_parquet(with_run_id(table, self.destination))
        table = table.replace_schema_metadata({FOOTER_KEY: to_json(described)})
        if self.destination.run_id is None:
            self.save_stream([table], table.schema, lambda: described)
        else:
            _replace_run_file(table, described, self.destination, self.destination.run_id)

    def save_stream(self, tables: Iterable[pa.Table], schema: pa.Schema, describe: Describe) -> None:
        def fill(folder: str) -> Diagnostics:
            with (
                atomic.replacing(os.path.join(folder, "part-0.parquet")) as stream,
                pq.ParquetWriter(stream, schema) as parquet,
            ):
                for table in tables:
                    parquet.write_table(table)
            return describe() or {}

        _replace_folder(fill, schema, self.destination)

    def save_frame(self, frame: DataFrame, describe: DescribeFrame) -> None:
        def fill(folder: str) -> Diagnostics:
            frame.write.mode("append").parquet(paths.spark_path(folder))
            if not any(name.endswith(".parquet") for name in os.listdir(folder)):
                raise PasError(
                    f"The executors do not share {self.destination.location} with the driver. Write to shared storage."
                )
            return describe(frame.sparkSession.read.parquet(escaped(paths.spark_path(folder))))

        if paths.in_workspace(self.destination.path):
            Writer.save_frame(self, frame, describe)
            return
        source = frames.FrameSource(frame, "the scores")
        schema = pa.schema(zip(source.columns, source.types(source.columns), strict=True))
        _replace_folder(fill, schema, self.destination)

    def read_back(self) -> AnySource:
        destination = self.destination
        place = _path(self.destination)
        place = os.path.join(place, run_folder(destination.run_id)) if destination.run_id else place
        if destination.spark is None:
            return open_source(place, Reading(), None)
        frame = destination.spark.read.parquet(escaped(paths.spark_path(place)))
        return frames.FrameSource(frame, destination.location)


def _run_file(run_id: str) -> str:
    # Hadoop cannot open a file with a colon in its name.
    return f"part-{quote(run_id, safe='+')}.parquet"


def _path(destination: Destination) -> str:
    assert destination.path
    return destination.path


def _check(destination: Destination, schema: pa.Schema | None = None) -> None:
    path = _path(destination)
    atomic.recover(path)
    if os.path.isfile(path):
        raise destination.foreign_error("it is a file, and the job writes a folder")
    entries = sorted(os.listdir(path)) if os.path.exists(path) else []
    if not entries:
        return
    kinds = [entry.removeprefix(MARK) for entry in entries if entry.startswith(MARK)]
    if kinds != [destination.kind]:
        raise destination.foreign_error(
            f"it holds {kinds[0]}, not {destination.kind}" if kinds else "this job did not write it"
        )
    if destination.run_id is None:
        if foreign := [entry for entry in entries if not WRITTEN_BY_JOB.fullmatch(entry)]:
            raise destination.foreign_error(f"it also holds {foreign[0]}, which this job did not write")
        if not destination.overwrite:
            raise destination.exists_error()
    elif f"{DIAGNOSTICS}.json" in entries:
        destination.check_columns([], None)
    elif schema is not None and (stored := _schema_of_other_runs(destination)):
        destination.check_columns(list({*stored.names, RUN_ID}), list({*schema.names, RUN_ID}))
        destination.check_types(stored, schema)


def _schema_of_other_runs(destination: Destination) -> pa.Schema | None:
    path = _path(destination)
    if destination.run_id is None or not os.path.isdir(path):
        return None
    of_this_run = (_run_file(destination.run_id), run_folder(destination.run_id))
    others = [
        entry for entry in os.listdir(path) if entry.startswith(("part-", f"{RUN_ID}=")) and entry not in of_this_run
    ]
    if not others:
        return None
    other = os.path.join(path, max(others))
    if os.path.isdir(other):
        other = os.path.join(other, max(name for name in os.listdir(other) if name.endswith(".parquet")))
    return pq.read_schema(other)


def _replace_run_file(table: pa.Table, diagnostics: Diagnostics, destination: Destination, run_id: str) -> None:
    path = _path(destination)
    _claim(destination)
    notes = os.path.join(path, DIAGNOSTICS)
    stem = quote(run_id, safe="+")
    with atomic.locked(path):
        _check(destination, table.schema)
        os.makedirs(notes, exist_ok=True)
        data = os.path.join(path, _run_file(run_id))
        name = f"{stem}.{diagnostics['write_id']}.json"
        atomic.clear_leftovers(data)
        _write_json(os.path.join(notes, name), diagnostics)
        with atomic.replacing(data) as stream:
            pq.write_table(table, stream)
        for entry in os.listdir(notes):
            if entry != name and re.fullmatch(
                rf"({re.escape(atomic.TEMPORARY)})?{re.escape(stem)}\.\w{{12}}\.json(\.\w{{12}})?", entry
            ):
                atomic.remove(os.path.join(notes, entry))


def _replace_folder(fill: Callable[[str], dict[str, Any]], schema: pa.Schema, destination: Destination) -> None:
    """`fill` writes the files into a folder, and gives their diagnostics. The folder then takes its place whole."""
    target = _path(destination)
    if destination.run_id is not None:
        _claim(destination)
        target = os.path.join(target, run_folder(destination.run_id))
    os.makedirs(os.path.dirname(target), exist_ok=True)
    atomic.recover(target)
    _check(destination, schema)
    atomic.clear_leftovers(target)
    holder = atomic.temporary_beside(target)
    staged = os.path.join(holder, "rows")
    try:
        os.makedirs(staged)
        # If a rival clears this folder, a Spark task would quietly make it again, but not this file.
        _touch(os.path.join(holder, "whole"))
        _write_json(os.path.join(staged, f"{DIAGNOSTICS}.json"), fill(staged))
        if destination.run_id is None:
            _touch(os.path.join(staged, MARK + destination.kind))
        _check(destination, schema)
        with atomic.locked(os.path.dirname(target)):
            if not os.path.exists(os.path.join(holder, "whole")):
                raise PasError(f"Another run began to write {destination.location}, so this one gave way.")
            atomic.swap_in(staged, target)
    finally:
        atomic.remove(holder)


def _claim(destination: Destination) -> None:
    os.makedirs(_path(destination), exist_ok=True)
    _check(destination)
    _touch(os.path.join(_path(destination), MARK + destination.kind))


def _touch(path: str) -> None:
    if not os.path.exists(path):
        open(path, "wb").close()  # Databricks volumes refuse to append


def _write_json(path: str, diagnostics: dict[str, Any]) -> None:
    with atomic.replacing(path) as stream:
        stream.write(to_json(diagnostics, indent=2).encode() + b"\n")


def read_diagnostics(output: str | os.PathLike[str], run_id: str | None = None) -> dict[str, Any]:
    """The diagnostics of the rows that a Parquet folder or text file holds now, on this machine or an object store."""
    path = paths.local_path(os.fspath(output)) or os.fspath(output)
    run_id = checked_run_id(run_id)
    try:
        if paths.scheme(path) in paths.OBJECT_SCHEMES:
            stored = ArrowPlace.of(path, None)
            if stored.size() is None:
                return stored_diagnostics(stored, run_id)
            return dict(json.loads(stored.beside(diagnostics_path(stored.name, run_id)).read()))
        if os.path.isfile(path):
            place = diagnostics_path(path, run_id)
        elif run_id and os.path.exists(data := os.path.join(path, _run_file(run_id))):
            return dict(json.loads(pq.read_schema(data).metadata[FOOTER_KEY]))
        else:
            place = os.path.join(path, run_folder(run_id) if run_id else "", f"{DIAGNOSTICS}.json")
        with open(place, encoding="utf-8") as stream:
            return dict(json.load(stream))
    except OSError as error:
        raise PasError(f"{output} has no diagnostics for run id {run_id} ({first_line(error)}). Check both.") from error
