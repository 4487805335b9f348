"""Delta tables with no Spark, through the deltalake package."""

from __future__ import annotations

import os
import random
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

import pyarrow as pa

from pas_spark.base.errors import PasError, require, safe_cause
from pas_spark.outputs import atomic
from pas_spark.outputs.destination import DIAGNOSTICS, RUN_ID, Destination
from pas_spark.outputs.json_text import to_json
from pas_spark.outputs.writer import Describe, Writer, with_run_id
from pas_spark.tables import paths
from pas_spark.tables.frames import for_spark
from pas_spark.tables.inputs import AnySource, open_source
from pas_spark.tables.source import Reading
from pas_spark.tables.stores import access
from pas_spark.tables.stores.places import Place

_ATTEMPTS = 6


@dataclass
class DeltaWriter(Writer):
    destination: Destination
    remote: Place | None  # the table's folder, if it is on an object store

    def _address(self, subfolder: str) -> tuple[str, dict[str, str] | None]:
        table = self.destination.path or self.destination.location
        return access.for_deltalake(paths.joined(table, subfolder) if subfolder else table, self.destination.spark)

    def _open(self, subfolder: str = "") -> Any:
        deltalake = require("deltalake", "delta")
        url, options = self._address(subfolder)
        if self.remote is None and not os.path.isdir(url):
            return None
        is_table = deltalake.DeltaTable.is_deltatable(url, storage_options=options)
        return deltalake.DeltaTable(url, storage_options=options) if is_table else None

    def _holds_something(self) -> bool:
        if self.remote is None:
            path = str(self.destination.path)
            return os.path.isfile(path) or (os.path.isdir(path) and bool(set(os.listdir(path)) - {DIAGNOSTICS}))
        names = [
            name for name in self.remote.entries() if name != DIAGNOSTICS and not name.startswith(atomic.TEMPORARY)
        ]
        return bool(names) or self.remote.size() is not None

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except require("deltalake", "delta").exceptions.DeltaError as error:
            cause = access.explained(error)
            raise PasError(f"Cannot write {self.destination.location}: {cause}") from safe_cause(error)

    def check(self, schema: pa.Schema | None = None) -> None:
        destination = self.destination
        self._address("")  # which refuses a name that deltalake cannot open
        with self._errors():
            # The diagnostics are begun before the table, so they are opened after the look at it.
            if not self._holds_something():
                return
            notes = self._open(DIAGNOSTICS)
            kinds = set(notes.to_pyarrow_table(columns=["kind"])["kind"].to_pylist()) if notes else set()
            if kinds != {destination.kind}:
                raise destination.foreign_error(f"it holds {min(kinds)}" if kinds else "this job did not write it")
            stored = self.stored_schema()
        if stored is None:
            return
        if destination.run_id is None and not destination.overwrite:
            raise destination.exists_error()
        if destination.run_id is not None:
            destination.check_columns(stored.names, schema.names if schema else None)
            for field in for_spark(schema.empty_table()).schema if schema else ():
                if not pa.types.is_nested(field.type) and stored.field(field.name).type != field.type:
                    raise PasError(
                        f"Column {field.name!r} has another type in {destination.location}. "
                        "Cast it, or write somewhere else."
                    )

    def stored_schema(self) -> pa.Schema | None:
        table = self._open()
        return None if table is None else pa.schema(table.schema().to_arrow())

    def save_stream(self, tables: Iterable[pa.Table], schema: pa.Schema, describe: Describe) -> None:
        destination = self.destination

        def record(text: str | None) -> None:
            row = {"kind": [destination.kind], "written_at": [datetime.now(timezone.utc)]}
            texts = {"diagnostics": pa.array([text], pa.string()), RUN_ID: pa.array([destination.run_id], pa.string())}
            self._replace(DIAGNOSTICS, pa.table(row | texts))

        rows = pa.concat_tables([for_spark(with_run_id(table, destination)) for table in tables])
        if destination.path:
            os.makedirs(destination.path, exist_ok=True)
        with self._errors(), atomic.locked(destination.path) if destination.path else nullcontext():
            self.check(with_run_id(schema.empty_table(), destination).schema)
            if not self._open(DIAGNOSTICS):
                record(None)
            self._replace("", rows)
            record(to_json(describe() or {}))

    def _replace(self, subfolder: str, rows: pa.Table) -> None:
        """A store has no lock. It takes each version of the log from only one writer, and the other tries again."""
        deltalake = require("deltalake", "delta")
        url, options = self._address(subfolder)
        run_id = self.destination.run_id
        for attempt in range(1, _ATTEMPTS + 1):
            scope: dict[str, Any] = {"schema_mode": "overwrite"}
            if run_id:
                # A new table gets the condition too, since another run may create it first.
                scope = {
                    "predicate": f"{RUN_ID} = '{run_id}'",
                    "partition_by": None if self._open(subfolder) else [RUN_ID],
                }
            try:
                return deltalake.write_deltalake(url, rows, mode="overwrite", storage_options=options, **scope)
            except deltalake.exceptions.DeltaError as error:
                is_race = isinstance(error, deltalake.exceptions.CommitFailedError) or "already exists" in str(error)
                if attempt == _ATTEMPTS or not is_race:
                    raise
                time.sleep(random.SystemRandom().uniform(0, 0.2) * 2**attempt)

    def read_back(self) -> AnySource:
        if self.destination.run_id:
            raise PasError(f"The scores went to {self.destination.location}. Read them from there.")
        return open_source(self.destination.location, Reading(format="delta"), None)
