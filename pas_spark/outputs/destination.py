"""Where a table goes, and what may be replaced there."""

from __future__ import annotations

import glob
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import pyarrow as pa

from pas_spark.base.errors import PasError, excerpt
from pas_spark.base.logs import log
from pas_spark.outputs import naming
from pas_spark.outputs.json_text import to_json as to_json
from pas_spark.tables import catalog, paths
from pas_spark.tables.listing.spark_store import remote_exists
from pas_spark.tables.session import get_session, qualified
from pas_spark.tables.stores import access
from pas_spark.tables.stores.places import ArrowPlace

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

RUN_ID = "run_id"
STDOUT = "-"
MARK = "_pas_spark."  # with the kind of table, the name of an empty file in a folder that the job wrote
DIAGNOSTICS = "_diagnostics"
SHEET = "labels"  # the kind of a sheet to label
FOOTER_KEY = b"pas_spark.diagnostics"  # in a Parquet file's metadata
# By which a table with no diagnostics is known for the job's own. Scores have no column of their own.
SIGN_COLUMNS = {"estimates": "ci_lower", "summary": "summary_format", "plan": "extra_labels", "backtest": "mse_se"}
# The names that the job, Spark or the platform puts in an output folder.
WRITTEN_BY_JOB = re.compile(
    r"\.?(part-.*\.parquet|_SUCCESS)(\.crc)?|run_id=.*|_pas_spark\.\w+|_diagnostics(\.json)?|\.?\.pas-(tmp|old)-.*"
    r"|_(committed|started)_.*|\.DS_Store"
)
_PLAIN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:+-]{0,79}")
_FORMATS = {"table": ("parquet", "orc", "delta", None), "path": ("parquet", "csv", "json", "jsonl", "delta")}
_LINES_START = b'{"'  # of the JSON Lines that version 0.1 wrote to a .json file


def checked_run_id(run_id: object) -> str | None:
    """A run id goes into file names and Delta conditions, so it may hold nothing that either would interpret."""
    if run_id is None:
        return None
    text = run_id.isoformat() if hasattr(run_id, "isoformat") else str(run_id)
    if not _PLAIN_ID.fullmatch(text) or ".." in text:
        raise PasError(
            f"{excerpt(text, 100)!r} cannot be a run id. Use up to 80 letters, digits and _ . : "
            "+ -, starting with a letter or digit."
        )
    return text


def run_folder(run_id: str) -> str:
    """As Spark names it."""
    return f"{RUN_ID}={quote(run_id, safe='+')}"


def diagnostics_path(path: str, run_id: str | None) -> str:
    """The file beside a text file that has one run's diagnostics."""
    run = f".{quote(run_id, safe='+')}" if run_id else ""
    return f"{path}{run}.diagnostics.json"


def seal_path(path: str) -> str:
    """The hidden file beside a sheet to label that has the sheet's digest and its run id."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f".{name}.sha256")


@dataclass(frozen=True)
class Destination:
    location: str
    kind: str  # of table, in one word: estimates, summary, scores, … A new kind needs no change here
    format: str | None  # None leaves a catalog table's format to the platform
    run_id: str | None
    overwrite: bool
    spark: SparkSession | None

    @classmethod
    def of(
        cls,
        output: Any,
        kind: str,
        format: str | None,
        run_id: object,
        overwrite: bool,
        spark: SparkSession | None = None,
    ) -> Destination:
        location = os.fspath(output)
        run_id = checked_run_id(run_id)
        if not location.strip():
            raise PasError("The output is empty. Give a path, table:name or -.")
        if catalog.is_table(location):
            catalog.name_parts(location)
            spark = spark or get_session(catalog=True)
        elif location == STDOUT:
            format = format or "csv"
        else:
            location = qualified(location, spark)
            format = format or _format_held(location, spark) or naming.format_named(location)
        made = cls(location, kind, format, run_id, overwrite, spark)
        made._check_format()
        if made.is_remote and paths.scheme(location) not in paths.OBJECT_SCHEMES:
            made = replace(made, spark=spark or get_session())
        made._check_name()
        return made

    def _check_format(self) -> None:
        allowed: tuple[str | None, ...] = _FORMATS["table" if self.is_table else "path"]
        if self.location == STDOUT:
            allowed = ("csv", "jsonl")
        if self.format not in allowed:
            names = ", ".join(filter(None, allowed))
            raise PasError(f"Cannot write {self.location} as {self.format}. There the job writes {names}.")
        if self.format == "delta" and self.spark and paths.in_workspace(self.path):
            raise PasError(f"Executors cannot write to {self.location}. Put a Delta table in a volume or the catalog.")
        if self.kind == "summary" and self.is_text:
            raise PasError("A summary must keep its keys' types, which text cannot. Write a Parquet folder or a table.")

    def _check_name(self) -> None:
        """An output that is there already keeps its name, so that a daily job goes on adding to it."""
        if self.is_table or self.location == STDOUT:
            return
        if (error := naming.broken_promise(self.location, str(self.format))) is None:
            return
        if self.path is None:
            is_ours = not self.is_text and self._has_remote_diagnostics()
        elif self.is_text:
            is_ours = bool(glob.glob(f"{glob.escape(self.path)}.*diagnostics.json"))
        else:
            is_ours = _format_held(self.location, self.spark) == self.format
        if not is_ours:
            raise error
        log.warning("%s holds %s, which its name does not say. Rename it when you can.", self.location, self.format)

    def _has_remote_diagnostics(self) -> bool:
        if (entries := _entries_on_store(self.location, self.spark)) is not None:
            return DIAGNOSTICS in entries
        with suppress(PasError):  # Spark cannot open it either
            notes = paths.joined(self.location, DIAGNOSTICS)
            return self.spark is not None and remote_exists(access.for_spark(notes, self.spark), self.spark)
        return False

    @property
    def is_remote(self) -> bool:
        return not self.is_table and self.location != STDOUT and self.path is None

    @property
    def is_table(self) -> bool:
        return catalog.is_table(self.location)

    @property
    def is_text(self) -> bool:
        return self.format in ("csv", "json", "jsonl")

    @property
    def path(self) -> str | None:
        """The real path on this machine, if it is one."""
        if paths.scheme(self.location) == "dbfs" and (not self.is_text or paths.is_unmounted_volume(self.location)):
            return None  # Spark writes these, in a layout that later runs must keep to
        local = None if self.is_table or self.location == STDOUT else paths.local_path(self.location)
        return local and os.path.realpath(local)

    @property
    def session(self) -> SparkSession:
        """For an output that only Spark can write."""
        assert self.spark is not None
        return self.spark

    @property
    def sidecars(self) -> tuple[str, ...]:
        """The files that are written beside the output."""
        if self.is_remote and self.is_text:
            return (diagnostics_path(paths.split_options(self.location)[0], self.run_id),)
        if self.path is None:
            return ()
        if self.kind == SHEET:
            return (seal_path(self.path),)
        return (diagnostics_path(self.path, self.run_id),) if self.is_text else ()

    def exists_error(self) -> PasError:
        return PasError(f"{self.location} exists. Pass --overwrite to replace it, or write somewhere else.")

    def foreign_error(self, why: str) -> PasError:
        return PasError(f"{self.location} will not be replaced: {why}. Write somewhere else, or remove it yourself.")

    def check_columns(self, found: list[str], columns: list[str] | None) -> None:
        """Runs that share a table must share its columns."""
        if RUN_ID not in found:
            raise PasError(
                f"{self.location} was written with no run id, so a run cannot be added to it. Write somewhere else."
            )
        if columns is not None and sorted(found) != sorted(columns):
            differing = ", ".join(sorted(set(found) ^ set(columns)))
            raise PasError(
                f"The runs in {self.location} have other columns than this one ({differing}). Write somewhere else."
            )

    def check_types(self, stored: pa.Schema, schema: pa.Schema) -> None:
        """And their types, or the table could no longer be read. `stored` is the schema of the other runs."""
        for field in schema:
            # Spark and Arrow name the same times and lists differently.
            if field.name not in stored.names or pa.types.is_nested(field.type):
                continue
            kind = stored.field(field.name).type
            if kind != field.type and not (pa.types.is_timestamp(kind) and pa.types.is_timestamp(field.type)):
                raise PasError(
                    f"Column {field.name!r} is {kind} in the runs in {self.location}, and {field.type} in this one. "
                    "Cast it, or write somewhere else."
                )


def _entries_on_store(location: str, spark: SparkSession | None) -> list[str] | None:
    """None unless PyArrow can list it. The writer reports why it cannot."""
    if paths.scheme(location) in paths.OBJECT_SCHEMES:
        with suppress(OSError):
            return list(ArrowPlace.of(location, spark).entries())
    return None


def _format_held(location: str, spark: SparkSession | None) -> str | None:
    """The format of an earlier output, if a look with no Spark tells it."""
    if "_delta_log" in (_entries_on_store(location, spark) or ()):
        return "delta"
    local = paths.local_path(location)
    if local and os.path.isdir(local):
        entries = os.listdir(local) if os.access(local, os.R_OK) else []
        return "delta" if "_delta_log" in entries else "parquet" if any(e.startswith(MARK) for e in entries) else None
    if local and os.path.isfile(local) and naming.format_named(location) == "json" and os.access(local, os.R_OK):
        with open(local, "rb") as stream:
            return "jsonl" if stream.read(len(_LINES_START)) == _LINES_START else None
    return None
