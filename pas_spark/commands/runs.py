"""Splitting an input into its runs: those that `score` saved, or a folder of rows for each day."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.errors import Absent, NoRows, PasError, listed
from pas_spark.commands import scans
from pas_spark.commands.job import Job
from pas_spark.commands.late_labels import open_output
from pas_spark.outputs.destination import RUN_ID, Destination, checked_run_id
from pas_spark.summary.run_window import RunWindow
from pas_spark.summary.storage import is_summary
from pas_spark.tables import catalog
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.inputs import AnySource, driver_table, is_location

DAY = "{day}"


@dataclass(frozen=True)
class Run:
    id: str
    data: Any  # as the setting `input` takes it
    notes: dict[str, Any] | None = None  # the diagnostics of `score`, if that made it


def find_runs(job: Job) -> list[Run]:
    """Those from `since` to `until`."""
    settings = job.settings
    if len(settings.input) > 1:
        raise PasError("refresh takes one input. Run it once for each.")
    (data,) = settings.input
    if is_location(data) and DAY in os.fspath(data):
        return _days(job, os.fspath(data))
    source = scans.open_rows(job, data)
    if is_summary(source):
        raise PasError(f"{source.name} holds summaries, which have no items left to label. Give the saved scores.")
    if RUN_ID not in source.columns:
        raise PasError(
            f"{source.name} has no column {RUN_ID!r}, so it has no runs. Give scores that were saved with a run id, "
            f"or a path with {DAY} in it."
        )
    window = RunWindow(settings.since, settings.until)
    run_ids = [run_id for run_id in _run_ids(source) if window.holds(run_id)]
    saved = job.score_notes.saved(os.fspath(data), source, job.engine.session()) if is_location(data) else []
    notes = {each[RUN_ID]: each for each in saved}
    unfinished = [run_id for run_id in run_ids if notes and run_id not in notes]
    if unfinished:
        raise PasError(f"{source.name} does not say which model made the runs {listed(unfinished)}. Score them again.")
    return [replace(_run_of(job, run_id, data, source), notes=notes.get(run_id)) for run_id in run_ids]


def is_saved(destination: Destination) -> bool:
    """Whether the output has rows of this run already."""
    source = open_output(destination)
    return source is not None and destination.run_id in _run_ids(source)


def _days(job: Job, path: str) -> list[Run]:
    try:
        first = date.fromisoformat(job.settings.since or "")
        last = date.fromisoformat(job.settings.until or "")
    except ValueError:
        raise PasError(f"A path with {DAY} needs since and until, each a day such as 2026-12-20.") from None
    runs = []
    for number in range((last - first).days + 1):
        day = (first + timedelta(days=number)).isoformat()
        with suppress(NoRows):
            runs.append(_found(job, day, path.replace(DAY, day)))
    if not runs:
        raise PasError(f"{path} has no rows for any day from {first} to {last}. Check the path.")
    return runs


def _run_ids(source: AnySource) -> list[str]:
    found = _run_folders(source)
    if found is None and isinstance(source, FrameSource):
        found = [row[0] for row in source.frame.select(source.frame[RUN_ID].cast("string")).distinct().collect()]
    if found is None:
        found = pc.unique(driver_table(source, [RUN_ID])[RUN_ID].cast(pa.string())).to_pylist()
    if None in found:
        raise PasError(f"Some rows of {source.name} have no {RUN_ID!r}. Give each row its run.")
    return sorted({str(checked_run_id(run_id)) for run_id in found})


def _run_folders(source: AnySource) -> list[Any] | None:
    """The run of each file, if all are in folders named run_id=…. No row need then be read."""
    if not isinstance(source, FileSource):
        return None
    names = [re.search(rf"/{RUN_ID}=([^/]+)/[^/]+$", file.path) for file in source.files]
    return [unquote(name[1]) for name in names if name] if all(names) else None


def _run_of(job: Job, run_id: str, data: Any, source: AnySource) -> Run:
    """By its folder where it has one, so that no other run's files are read."""
    if is_location(data) and not catalog.is_table(data):
        root = re.sub(rf"/{RUN_ID}=[^/]*$", "", os.fspath(data).rstrip("/"))
        with suppress(Absent):
            return _found(job, run_id, f"{root}/{RUN_ID}={quote(run_id, safe='+')}")
    if isinstance(source, FrameSource):
        return Run(run_id, source.frame.where(source.frame[RUN_ID].cast("string") == run_id))
    is_of_run = pc.field(RUN_ID).cast(pa.string()) == run_id
    return Run(run_id, driver_table(source, source.columns, lambda rows: rows.filter(is_of_run)))


def _found(job: Job, run_id: str, path: str) -> Run:
    scans.open_rows(job, path)  # which fails if it is not there
    return Run(run_id, path)
