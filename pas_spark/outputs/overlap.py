"""An output must never replace an input, or land among its files."""

from __future__ import annotations

import fnmatch
import os
from collections.abc import Iterator, Sequence
from typing import Any

from pas_spark.base.errors import PasError
from pas_spark.outputs.destination import RUN_ID, STDOUT, Destination
from pas_spark.tables import catalog, paths
from pas_spark.tables.frames import FrameSource, is_frame
from pas_spark.tables.listing.pattern import ANY_DEPTH, Pattern


def check_apart(destination: Destination, inputs: Sequence[Any]) -> None:
    if destination.location == STDOUT:
        return
    own = list(_places(destination.location, destination))
    for data in inputs:
        if any(
            _overlap(ours, theirs, not destination.is_text) for theirs in _places(data, destination) for ours in own
        ):
            name = "the DataFrame" if is_frame(data) else os.fspath(data)
            raise PasError(
                f"The output {destination.location} is, holds or lies inside an input ({name}). Write somewhere else."
            )


def _places(data: Any, destination: Destination) -> Iterator[str]:
    """Every name that the data goes by: its own, and its files' folders."""
    spark = destination.spark
    if is_frame(data):
        yield from map(_canonical, map(paths.unquote, FrameSource(data, "").input_files()))
    elif not catalog.is_table(data):
        yield _canonical(os.fspath(data))
    elif spark is not None and spark.catalog.tableExists(name := catalog.sql_name(data)):
        try:
            table = spark.catalog.getTable(name)
            yield f"table:{table.catalog}.{table.namespace}.{table.name}".casefold()
        except Exception:  # not every server has getTable
            yield f"table:{name}".casefold()
        yield from _places(spark.table(name), destination)


def _canonical(path: str) -> str:
    local = paths.local_path(path)
    return os.path.realpath(local) if local else path.rstrip("/")


def _overlap(ours: str, theirs: str, is_folder: bool) -> bool:
    pattern = Pattern.parse(theirs, os.path.lexists)
    if any(ANY_DEPTH in parts for parts in pattern.alternatives):
        inside = ("", "/part-0.parquet", f"/{RUN_ID}=0/part-0.parquet") if is_folder else ("",)
        matches = pattern.visible_files().fullmatch
        return f"{pattern.base}/".startswith(f"{ours}/") or any(matches(ours + name) for name in inside)
    return any(_overlap_name_by_name(ours, "/".join([pattern.base, *parts])) for parts in pattern.alternatives)


def _overlap_name_by_name(ours: str, theirs: str) -> bool:
    first, second = ours.rstrip("/").split("/"), theirs.rstrip("/").split("/")
    if len(first) < len(second):
        return first == second[: len(first)] or (
            os.path.isdir(ours) and fnmatch.fnmatchcase(ours, "/".join(second[: len(first)]))
        )
    # An input may be a pattern, which the output would match from then on.
    return all(a == b or fnmatch.fnmatchcase(a, b) for a, b in zip(first, second, strict=False))
