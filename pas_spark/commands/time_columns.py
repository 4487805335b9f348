"""Settling how an input's times are read, before its rows are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.task_report import TaskReport
from pas_spark.commands.job import Job
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import noting_warnings
from pas_spark.engines.time_column import SEEN_SCHEMA, TimeColumn, surveyed, texts_seen
from pas_spark.scoring.devices import TaskResources
from pas_spark.settings import Settings
from pas_spark.tables import values
from pas_spark.tables.inputs import AnySource
from pas_spark.tables.keys import key_type
from pas_spark.tables.names import find_column
from pas_spark.tables.source import Batches, resolve_field
from pas_spark.tables.time_keys import RUN_NAME, TimeReading


def is_one_run(settings: Settings, source: AnySource) -> bool:
    """Whether `time` asks for run ids of rows that have none, and so belong to this run."""
    reading = settings.time_reading
    return bool(reading and reading.holds_run_ids and not find_column(RUN_NAME, source.columns, source.name))


def time_column(job: Job, source: AnySource) -> TimeColumn | None:
    reading = job.settings.time_reading
    if reading is None:
        return None
    if is_one_run(job.settings, source):
        return _of_this_run(reading, job.settings.run_id, source)
    column = resolve_field(reading.time.name, source)
    (kind,) = source.types([column])
    _check_type(key_type(kind), column, source.name)
    # With a period, dates that begin with the year need no look ahead. A task that meets others asks for one.
    must_look = job.surveys_dates or not reading.time.period
    if must_look and reading.parses(kind) and not reading.keeps_names():
        scan = replace(job.scan(source, RowSpec(source.name, [column], [kind], [])), share_worked=None)
        (facts,) = job.engine.collect([scan], partial(_survey, reading), [SEEN_SCHEMA], TaskReport())
        reading = reading.settled(texts_seen(facts), source.name)
    return TimeColumn(reading)


def _of_this_run(reading: TimeReading, run_id: str | None, source: AnySource) -> TimeColumn:
    if run_id is None:
        raise PasError(
            f"time is {RUN_NAME}, but {source.name} holds rows with no such column. Give --run-id to say which run "
            "they are, or name their column of dates as time."
        )
    names = pa.array([run_id])
    reading = reading.settled_by(names, "this run")
    if reading.keys(names).null_count:
        raise PasError(f"period needs run ids that hold a date, and {run_id!r} has none. Leave period out.")
    return TimeColumn(reading, run_id)


def _check_type(kind: pa.DataType, column: str, where: str) -> None:
    tests = (values.is_text, pa.types.is_timestamp, pa.types.is_date, pa.types.is_integer, pa.types.is_floating)
    if not any(test(kind) for test in (*tests, pa.types.is_decimal)):
        raise PasError(f"Column {column!r} of {where} has type {kind}, and time needs timestamps, dates or numbers.")


def _survey(
    reading: TimeReading, row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
) -> Iterator[pa.Table]:
    yield surveyed(reading, noting_warnings(batches, report))
