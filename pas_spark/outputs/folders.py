"""Parquet folders on this machine's file system.

A small table is one file for each run, which a rename replaces. Scores are many files, in a folder for each run.
"""

from __future__ import annotations

import json
import os
import re
import uuid
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq

from pas_spark.base.errors import PasError, first_line
from pas_spark.outputs import atomic
from pas_spark.outputs.destination import RUN_ID, Destination, checked_run_id, to_json

_MARK = "_pas_spark."
_DIAGNOSTICS = "_diagnostics"
_FOOTER_KEY = b"pas_spark.diagnostics"
_OURS = re.compile(
    r"\.?(part-.*\.parquet|_SUCCESS)(\.crc)?|run_id=.*|_pas_spark\.\w+|_diagnostics(\.json)?|\.pas-(tmp|old)-.*|_(committed|started)_.*|\.DS_Store"
)


def _run_file(run_id: str) -> str:
    # Hadoop cannot open a file with a colon in its name.
    return f"part-{quote(run_id, safe='+')}.parquet"


def _run_folder(run_id: str) -> str:
    return f"{RUN_ID}={quote(run_id, safe='+')}"


def _path(destination: Destination) -> str:
    assert destination.path
    return destination.path


def check(destination: Destination, schema: pa.Schema | None = None) -> None:
    path = _path(destination)
    atomic.recover(path)
    if os.path.isfile(path):
        raise destination.foreign_error("it is a file, and the job writes a folder")
    entries = sorted(os.listdir(path)) if os.path.exists(path) else []
    if not entries:
        return
    kinds = [entry.removeprefix(_MARK) for entry in entries if entry.startswith(_MARK)]
    if kinds != [destination.kind]:
        raise destination.foreign_error(
            f"it holds {kinds[0]}, not {destination.kind}" if kinds else "this job did not write it"
        )
    if destination.run_id is None:
        if foreign := [entry for entry in entries if not _OURS.fullmatch(entry)]:
            raise destination.foreign_error(f"it also holds {foreign[0]}, which this job did not write")
        if not destination.overwrite:
            raise destination.exists_error()
    elif f"{_DIAGNOSTICS}.json" in entries:
        destination.check_columns([], None)
    elif schema is not None:
        own = (_run_file(destination.run_id), _run_folder(destination.run_id))
        others = [entry for entry in entries if entry.startswith(("part-", f"{RUN_ID}=")) and entry not in own]
        if others:
            _check_schema(destination, os.path.join(path, others[-1]), schema)


def _check_schema(destination: Destination, other: str, schema: pa.Schema) -> None:
    if os.path.isdir(other):
        other = os.path.join(other, max(name for name in os.listdir(other) if name.endswith(".parquet")))
    found = pq.read_schema(other)
    destination.check_columns(list({*found.names, RUN_ID}), list({*schema.names, RUN_ID}))
    for field in schema:
        # Spark and Arrow name the same times and lists differently.
        comparable = field.name in found.names and not (
            pa.types.is_nested(field.type) or pa.types.is_timestamp(field.type)
        )
        if comparable and (kind := found.field(field.name).type) != field.type:
            raise PasError(
                f"Column {field.name!r} is {kind} in the runs in {destination.location}, and {field.type} in this one. "
                "Cast it, or write somewhere else."
            )


def write_table(table: pa.Table, diagnostics: dict[str, Any], destination: Destination) -> None:
    path, run_id = _path(destination), destination.run_id
    diagnostics = diagnostics | {"write_id": uuid.uuid4().hex[:12]}
    # The footer's copy is replaced in the same step as the rows, so it always describes them.
    table = table.replace_schema_metadata({_FOOTER_KEY: to_json(diagnostics)})
    if run_id is None:

        def fill(folder: str) -> dict[str, Any]:
            with atomic.replacing(os.path.join(folder, "part-0.parquet")) as stream:
                pq.write_table(table, stream)
            return diagnostics

        write_folder(fill, table.schema, destination)
        return
    _claim(destination)
    notes, stem = os.path.join(path, _DIAGNOSTICS), quote(run_id, safe="+")
    with atomic.locked(path):
        check(destination, table.schema)
        os.makedirs(notes, exist_ok=True)
        data, name = os.path.join(path, _run_file(run_id)), f"{stem}.{diagnostics['write_id']}.json"
        atomic.clear_leftovers(data)
        _write_json(os.path.join(notes, name), diagnostics)
        with atomic.replacing(data) as stream:
            pq.write_table(table, stream)
        for entry in os.listdir(notes):
            if entry != name and re.fullmatch(
                rf"({re.escape(atomic.TEMPORARY)})?{re.escape(stem)}\.\w{{12}}\.json(\.\w{{12}})?", entry
            ):
                atomic.remove(os.path.join(notes, entry))


def write_folder(fill: Callable[[str], dict[str, Any]], schema: pa.Schema, destination: Destination) -> None:
    """`fill` writes the files into a folder, and gives their diagnostics. The folder then takes its place whole."""
    target = _path(destination)
    if destination.run_id is not None:
        _claim(destination)
        target = os.path.join(target, _run_folder(destination.run_id))
    os.makedirs(os.path.dirname(target), exist_ok=True)
    atomic.recover(target)
    check(destination, schema)
    atomic.clear_leftovers(target)
    holder = atomic.temporary_beside(target)
    staged = os.path.join(holder, "rows")
    try:
        os.makedirs(staged)
        # If a rival clears this folder, a Spark task would quietly make it again, but not this file.
        _touch(os.path.join(holder, "whole"))
        _write_json(os.path.join(staged, f"{_DIAGNOSTICS}.json"), fill(staged))
        if destination.run_id is None:
            _touch(os.path.join(staged, _MARK + destination.kind))
        check(destination, schema)
        with atomic.locked(os.path.dirname(target)):
            if not os.path.exists(os.path.join(holder, "whole")):
                raise PasError(f"Another run began to write {destination.location}, so this one gave way.")
            atomic.swap_in(staged, target)
    finally:
        atomic.remove(holder)


def _claim(destination: Destination) -> None:
    os.makedirs(_path(destination), exist_ok=True)
    check(destination)
    _touch(os.path.join(_path(destination), _MARK + destination.kind))


def _touch(path: str) -> None:
    if not os.path.exists(path):
        open(path, "wb").close()  # Databricks volumes refuse to append


def _write_json(path: str, diagnostics: dict[str, Any]) -> None:
    with atomic.replacing(path) as stream:
        stream.write(to_json(diagnostics, indent=2).encode() + b"\n")


def run_location(destination: Destination) -> str:
    path = _path(destination)
    return os.path.join(path, _run_folder(destination.run_id)) if destination.run_id else path


def read_diagnostics(output: str | os.PathLike[str], run_id: str | None = None) -> dict[str, Any]:
    """The diagnostics of the rows that a local Parquet folder or text file holds now."""
    from pas_spark.outputs.single_file import diagnostics_path

    path, run_id = os.path.expanduser(output), checked_run_id(run_id)
    try:
        if os.path.isfile(path):
            place = diagnostics_path(path, run_id)
        elif run_id and os.path.exists(data := os.path.join(path, _run_file(run_id))):
            return dict(json.loads(pq.read_schema(data).metadata[_FOOTER_KEY]))
        else:
            place = os.path.join(path, _run_folder(run_id) if run_id else "", f"{_DIAGNOSTICS}.json")
        with open(place, encoding="utf-8") as stream:
            return dict(json.load(stream))
    except OSError as error:
        raise PasError(f"{output} has no diagnostics for run id {run_id} ({first_line(error)}). Check both.") from error
