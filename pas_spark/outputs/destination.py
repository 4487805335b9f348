"""Where a table goes, and what may be replaced there."""

from __future__ import annotations

import json
import math
import os
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from pas_spark.base.errors import PasError
from pas_spark.tables import catalog, paths
from pas_spark.tables.file import compression, format_of
from pas_spark.tables.session import get_session, qualified

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

RUN_ID = "run_id"
STDOUT = "-"
_PLAIN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:+-]{0,79}")
_FORMATS = {"table": ("parquet", "orc", "delta", None), "path": ("parquet", "csv", "jsonl", "delta")}


def checked_run_id(run_id: object) -> str | None:
    """A run id goes into file names and Delta conditions, so it may hold nothing that either would interpret."""
    if run_id is None:
        return None
    text = run_id.isoformat() if hasattr(run_id, "isoformat") else str(run_id)
    if not _PLAIN_ID.fullmatch(text) or ".." in text:
        raise PasError(
            f"{text[:100]!r} cannot be a run id. Use up to 80 letters, digits and _ . : "
            "+ -, starting with a letter or digit."
        )
    return text


@dataclass(frozen=True)
class Destination:
    location: str
    kind: str  # of table: estimates, summary, scores, …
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
        location, run_id = os.fspath(output), checked_run_id(run_id)
        if not location.strip():
            raise PasError("The output is empty. Give a path, table:name or -.")
        if catalog.is_table(location):
            catalog.name_parts(location)
            spark = spark or get_session(catalog=True)
        elif location == STDOUT:
            format = format or "csv"
        else:
            location = qualified(location, spark)
            format = format or _format_at(location)
        made = cls(location, kind, format, run_id, overwrite, spark)
        made._check_format()
        if made.path is None and location != STDOUT:
            return replace(made, spark=spark or get_session())
        return made

    def _check_format(self) -> None:
        allowed: tuple[str | None, ...] = _FORMATS["table" if self.is_table else "path"]
        if self.location == STDOUT:
            allowed = ("csv", "jsonl")
        elif not self.is_table and self.path is None:
            allowed = ("parquet", "delta")
        if self.format not in allowed or compression(self.location):
            names = ", ".join(filter(None, allowed))
            raise PasError(
                f"Cannot write {self.location} in that format. "
                f"There the job writes {names}, with no compression suffix."
            )
        if self.kind == "summary" and self.is_text:
            raise PasError("A summary must keep its keys' types, which text cannot. Write a Parquet folder or a table.")

    @property
    def is_table(self) -> bool:
        return catalog.is_table(self.location)

    @property
    def is_text(self) -> bool:
        return self.format in ("csv", "jsonl")

    @property
    def path(self) -> str | None:
        """The real path on this machine, if it is one."""
        if paths.scheme(self.location) == "dbfs" and (not self.is_text or paths.is_unmounted_volume(self.location)):
            return None  # Spark writes these, in a layout that later runs must keep to
        local = None if self.is_table or self.location == STDOUT else paths.local_path(self.location)
        return local and os.path.realpath(local)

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


def _format_at(location: str) -> str:
    local = paths.local_path(location)
    if local and os.path.isdir(os.path.join(local, "_delta_log")):
        return "delta"
    return format_of(location) or "parquet"


def to_json(diagnostics: dict[str, Any], indent: int | None = None) -> str:
    """Strict JSON has no infinity, so ω = ∞ is written as the text "inf"."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(strict(diagnostics), indent=indent)
