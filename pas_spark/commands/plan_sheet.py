"""Writing the sheet of rows to label. Labels cost money, so only a sheet that is plainly untouched is replaced."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.commands.job import Job
from pas_spark.commands.plan_draw import sheet_columns
from pas_spark.outputs import atomic
from pas_spark.outputs.destination import SHEET, Destination, seal_path
from pas_spark.outputs.writing import stored_bytes, write_table, writer_for
from pas_spark.tables import catalog, keys, paths
from pas_spark.tables.cell_text import as_text, restore_formulas
from pas_spark.tables.inputs import driver_table, open_source
from pas_spark.tables.source import Reading


@dataclass(frozen=True)
class Sheet:
    job: Job
    destination: Destination  # which may be overwritten, as the checks here are stricter

    @classmethod
    def checked(cls, job: Job, path: str) -> Sheet:
        job.settings.require("label")
        # A bare path is on this machine, where people fill the sheet in, unless the plan goes to Spark's file system.
        is_local = job.settings.output is None and not catalog.is_table(path) and not paths.scheme(path)
        spark = None if is_local else job.session_for_outputs()
        destination = Destination.of(path, SHEET, format=None, run_id=None, overwrite=True, spark=spark)
        sheet = cls(job, job.checked(destination))
        sheet._untouched_ids()
        return sheet

    def write(self, rows: pa.Table, inputs: tuple[Any, ...]) -> None:
        settings = self.job.settings
        seal = self._seal
        ids = self._untouched_ids()  # again, since a plan can take long
        is_same_run = settings.run_id and self._sealed()[1:] == [settings.run_id]
        if ids not in (None, _texts(rows.column(0))) and not (settings.overwrite or is_same_run):
            raise self.destination.exists_error()
        if seal:
            seal.unlink(missing_ok=True)  # or a crash would leave the old seal on the new sheet
        write_table(rows, None, self.destination, inputs)
        if seal:
            with suppress(OSError), atomic.replacing(str(seal)) as stream:
                stream.write(f"{self._digest()} {settings.run_id or ''}\n".encode())

    @property
    def _seal(self) -> Path | None:
        """A hidden file beside a local sheet, with the sheet's digest and its run id."""
        path = self.destination.path
        return Path(seal_path(path)) if path else None

    def _sealed(self) -> list[str]:
        return self._seal.read_text(errors="replace").split() if self._seal and self._seal.is_file() else []

    def _digest(self) -> str:
        path = Path(str(self.destination.path))
        digest = hashlib.sha256()
        for file in filter(Path.is_file, [path, *sorted(path.rglob("*"))]):
            digest.update(file.read_bytes())
        return digest.hexdigest()

    def _untouched_ids(self) -> list[str] | None:
        """The ids in the sheet that is there now, if there is one."""
        destination = self.destination
        sealed = self._sealed()
        try:
            writer_for(replace(destination, overwrite=False)).check()
            return None
        except PasError:
            pass
        columns = sheet_columns(self.job.settings)
        try:
            is_intact = bool(sealed) and sealed[0] == self._digest()
            source = open_source(destination.location, Reading((columns[0], columns[-1])), destination.spark)
            table = driver_table(source, source.columns)
        except (PasError, OSError, pa.ArrowException) as error:
            if destination.is_text and len(stored_bytes(destination)) <= len(b"[\n]\n"):
                return []
            raise destination.foreign_error("it cannot be read as a sheet, so it may hold labels") from error
        if not is_intact and table.num_rows:
            if columns[-1] in table.column_names and table[columns[-1]].null_count < table.num_rows:
                raise destination.foreign_error("it holds labels")
            if sealed or table.column_names != columns or not self._is_as_written(table):
                raise destination.foreign_error("it has been changed since it was written, so it may hold labels")
        return _texts(table.column(0)) if table.num_columns else []

    def _is_as_written(self, table: pa.Table) -> bool:
        """For a sheet with no seal. A reader passes over titles, notes and other tabs, which add lines."""
        if self.destination.format != "csv":
            return True
        content = stored_bytes(self.destination)
        return content.count(b"\n") == table.num_rows + 1 and content.count(b",\n") + content.count(b"\t\n") == len(
            table
        )


def _texts(ids: pa.ChunkedArray) -> list[str]:
    return list(restore_formulas(as_text(keys.as_key(ids))).to_pylist())
