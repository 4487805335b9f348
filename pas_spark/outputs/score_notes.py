"""Which model made saved scores. `score` has always put that in its diagnostics, so the rows need no column for it."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from pas_spark.base.errors import PasError
from pas_spark.outputs import spark_lookup
from pas_spark.outputs.destination import DIAGNOSTICS, RUN_ID, Destination
from pas_spark.tables import catalog, paths
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.inputs import AnySource, driver_table, open_source
from pas_spark.tables.names import folded
from pas_spark.tables.source import Reading
from pas_spark.tables.spark_reading import spark_errors
from pas_spark.tables.stores import access

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_IN_RUN = re.compile(rf"(?P<root>.*)/{RUN_ID}=(?P<run>[^/]*)(?:/[^/]*)?")
_PATTERN = re.compile(r"[*?\[{]")
_FILES_IN_FOLDER = re.compile(r"/(?:\*[^/]*|part-[^/]*\.parquet)$")


@dataclass
class ScoreNotes:
    """The diagnostics of a job's inputs, each read once."""

    in_memory: Mapping[str, Any] | None = None  # those of a `Scores` that is the input
    _by_location: dict[str, list[Any]] = field(default_factory=dict)

    def models(
        self, location: str | None, source: AnySource, predictions: Sequence[str], spark: SparkSession | None
    ) -> dict[str, str]:
        """The fingerprint behind the `predictions` of each run that was saved there, by its run id or else by ''."""
        if location is None:
            return _models([self.in_memory], predictions)
        return _models(self.saved(location, source, spark), predictions)

    def saved(self, location: str, source: AnySource, spark: SparkSession | None) -> list[dict[str, Any]]:
        """The diagnostics of each run that `score` saved there."""
        root = _FILES_IN_FOLDER.sub("", location.rstrip("/"))
        in_run = _IN_RUN.fullmatch(root)
        root = in_run["root"] if in_run else root
        if root not in self._by_location:
            self._by_location[root] = list(filter(_is_of_scores, _diagnostics(root, source, spark)))
        if in_run is None or _PATTERN.search(in_run["run"]):
            return self._by_location[root]
        return [notes for notes in self._by_location[root] if notes.get(RUN_ID) == unquote(in_run["run"])]


def _is_of_scores(diagnostics: Any) -> bool:
    """Only `score` has the setting `prediction_name`."""
    return isinstance(diagnostics, dict) and "prediction_name" in diagnostics.get("settings", {})


def _models(all_diagnostics: Sequence[Any], predictions: Sequence[str]) -> dict[str, str]:
    wanted = set(map(folded, predictions))
    return {
        diagnostics.get(RUN_ID) or "": diagnostics["model"]
        for diagnostics in all_diagnostics
        if _is_of_scores(diagnostics)
        and diagnostics.get("model")
        and not wanted.isdisjoint(map(folded, diagnostics.get("predictions", ())))
    }


def _diagnostics(root: str, rows: AnySource, spark: SparkSession | None) -> Iterator[Any]:
    """Most inputs have none, and a reader of the rows may have no right to them. Neither is a fault."""
    path = None if catalog.is_table(root) else paths.local_path(root)
    texts = []
    if path and not os.path.isdir(os.path.join(path, DIAGNOSTICS)):
        texts = _in_files(path)
    elif not _PATTERN.search(root) and not (isinstance(rows, FileSource) and rows.format != "parquet"):
        texts = _in_table(root, rows, spark)
    for text in texts:
        with suppress(ValueError):
            yield json.loads(text)


def _in_files(path: str) -> list[str]:
    """Inside a folder or its runs' folders, or beside a text file."""
    patterns = (f"/{DIAGNOSTICS}.json", f"/{RUN_ID}=*/{DIAGNOSTICS}.json", ".diagnostics.json", ".*.diagnostics.json")
    texts = []
    for name in sorted(name for pattern in patterns for name in glob.glob(glob.escape(path) + pattern)):
        with suppress(OSError, UnicodeError), open(name, encoding="utf-8") as stream:
            texts.append(stream.read())
    return texts


def _in_table(root: str, rows: AnySource, spark: SparkSession | None) -> list[str]:
    with suppress(PasError, OSError):
        source = _diagnostics_table(root, rows, spark)
        if source and "diagnostics" in source.columns:
            return list(driver_table(source, ["diagnostics"])["diagnostics"].drop_null().cast("string").to_pylist())
    return []


def _diagnostics_table(root: str, rows: AnySource, spark: SparkSession | None) -> AnySource | None:
    """It is read as the rows are: by Spark, or without it."""
    if not isinstance(rows, FrameSource):
        return open_source(f"{root}/{DIAGNOSTICS}", Reading(), spark if isinstance(rows, FileSource) else None)
    with spark_errors(f"Cannot read the diagnostics of {root}"):
        root = access.for_spark(root, rows.frame.sparkSession)
        table = spark_lookup.diagnostics_of(Destination.of(root, "scores", None, None, False, spark))
        return FrameSource(spark_lookup.read(table), table.location) if spark_lookup.exists(table) else None
