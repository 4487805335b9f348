"""The Spark engine: tasks reduce their rows, groupBy merges the partials, and one action collects them."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce as fold
from typing import TYPE_CHECKING

import pyarrow as pa

from pas_spark import moment_columns
from pas_spark.base import logs
from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.base.task_report import Notes
from pas_spark.engines.reducer import Partial, from_table, reduce_rows
from pas_spark.engines.scan import Scan, Work, too_many_problems
from pas_spark.engines.spark import aggregate
from pas_spark.engines.spark.partitioning import map_rows
from pas_spark.engines.spark.task import NOTE_FIELDS, unmarked
from pas_spark.tables.frames import from_spark, to_table
from pas_spark.tables.session import classic_context, task_slots

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def reduce(
    spark: SparkSession, scans: Sequence[Scan], partitions: int | None, most_problems: int, notes: Notes
) -> list[Partial]:
    """Scans with the same key types share an action. The others are matched on the driver, which can refuse."""
    alike: dict[pa.Schema, list[Scan]] = {}
    for scan in scans:
        alike.setdefault(scan.key_schema, []).append(scan)
    results, slots = [], task_slots(spark)
    for keys, group in alike.items():
        k, in_jvm = group[0].row_spec.k, all(map(aggregate.stays_in_jvm, group))
        if in_jvm:
            problems = aggregate.moments(group, slots)
        else:
            schema = pa.schema([*keys, *moment_columns.schema(k), *NOTE_FIELDS])
            frames = [map_rows(spark, scan, reduce_rows, schema, partitions) for scan in group]
            problems = aggregate.merge_partials(fold(lambda a, b: a.union(b), frames), keys.names, k, slots)
        with running(spark, most_problems):
            table = to_table(aggregate.within_limit(problems, slots, most_problems))
        table = aggregate.take_faults(table, group[0], notes) if in_jvm else _take_notes(table, notes)
        results += [from_table(_restore(table, keys), k)] if table.num_rows else []
    return results


def collect(
    spark: SparkSession, scan: Scan, work: Work, schema: pa.Schema, partitions: int | None, notes: Notes
) -> pa.Table:
    frame: DataFrame = map_rows(spark, scan, work, pa.schema([*schema, *NOTE_FIELDS]), partitions)
    with running(spark):
        return _restore(_take_notes(to_table(frame), notes), schema)


def _take_notes(table: pa.Table, notes: Notes) -> pa.Table:
    for note in table.select(["note", "note_count"]).drop_null().to_pylist():
        notes.counts[note["note"]] += note["note_count"]
    rows = table.drop_columns(["note", "note_count"])
    return rows if table["note"].null_count == table.num_rows else rows.filter(table["note"].is_null())


def _restore(table: pa.Table, schema: pa.Schema) -> pa.Table:
    for field in schema:
        table = table.set_column(
            table.column_names.index(field.name), field.name, from_spark(table[field.name], field.type)
        )
    return table


@contextmanager
def running(spark: SparkSession, most_problems: int = 0) -> Iterator[None]:
    """Report progress during an action, and raise a task's own error in place of Spark's wrapping."""
    done = threading.Event()
    threading.Thread(target=_report_progress, args=(spark, done), daemon=True).start()
    try:
        yield
    except PasError:
        raise
    except Exception as error:
        if own := unmarked(error):
            raise own from None
        if aggregate.TOO_MANY in str(error):
            raise too_many_problems(most_problems) from None
        if "No module named 'pas_spark'" in str(error):
            raise PasError(
                "The executors do not have pas_spark. Install it on them, or send it with --py-files."
            ) from None
        if any(sign in str(error) for sign in ("FAILED_READ_FILE", "FileNotFoundException", "CANNOT_READ_FILE_FOOTER")):
            lines = [line for line in str(error).splitlines() if "FAILED_READ_FILE" in line or "file:" in line]
            raise PasError(f"Spark could not read the input: {(lines or [str(error)])[0][-400:]}") from error
        raise
    finally:
        done.set()


def _report_progress(spark: SparkSession, done: threading.Event) -> None:
    started, context = time.monotonic(), classic_context(spark)
    while not done.wait(logs.PROGRESS_SECONDS):
        tracker = context.statusTracker() if context else None
        stages = [tracker.getStageInfo(stage) for stage in tracker.getActiveStageIds()] if tracker else []
        tasks = "".join(f", {s.numCompletedTasks} of {s.numTasks} tasks done" for s in stages if s)
        log.info("Working: %.0f s%s.", time.monotonic() - started, tasks)
