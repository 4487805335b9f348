"""The engine for pandas, Arrow and local files. It starts no JVM."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain
from threading import Event
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import NoRows
from pas_spark.base.progress import RowCount, Status, showing_progress
from pas_spark.base.replan import Corrections
from pas_spark.base.task_report import RowsInvalid, RowsRead, TaskReport
from pas_spark.engines.items.buckets import open_buckets
from pas_spark.engines.items.stages import first_stage, second_stage
from pas_spark.engines.pass_checks import check_pass
from pas_spark.engines.reducer import Partial, from_table, merged, reduce_rows
from pas_spark.engines.row_scores import ScoreRequest, with_predictions
from pas_spark.engines.scan import Scan, Work, expected_rows, most_entries, too_many_entries, too_many_problems
from pas_spark.engines.threads import in_order, shares_of
from pas_spark.outputs.writing import write_stream
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.inputs import AnySource, driver_batches, open_source
from pas_spark.tables.keys import concat_keys, group_rows
from pas_spark.tables.source import Batches, Piece, Reading

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class LocalEngine:
    place = "in this process"
    started_session: SparkSession | None = None

    def session(self) -> None:
        return None

    def open(self, data: Any, reading: Reading, corrections: Corrections) -> AnySource:
        return open_source(data, reading, None)

    def reduce(self, scans: Sequence[Scan], most_problems: int, report: TaskReport) -> list[Partial]:
        # Scans whose keys have other types are matched later, by the summary.
        by_types: dict[pa.Schema, list[Partial]] = {}
        with _watched(scans) as resources:
            for number, table in _joint_pass(scans, reduce_rows, resources, report, in_threads=True):
                scan = scans[number]
                held = by_types.setdefault(scan.key_schema, [])
                held.append(from_table(table, scan.layout))
                entries = _distinct(held, len(scan.key_schema))
                if entries > most_problems and _distinct(held, len(scan.row_spec.keys)) > most_problems:
                    raise too_many_problems(most_problems)
                if entries > most_entries(most_problems):
                    raise too_many_entries(most_problems)
                # Merging needs memory itself, so it waits until it would halve the entries that are held.
                if sum(keys.num_rows for keys, _ in held) >= 2 * entries:
                    held[:] = [merged(held)]
        return [merged(held) if len(held) > 1 else held[0] for held in by_types.values()]

    def collect(
        self, scans: Sequence[Scan], work: Work, schemas: Sequence[pa.Schema], report: TaskReport
    ) -> list[pa.Table]:
        tables = [[schema.empty_table()] for schema in schemas]
        with _watched(scans) as resources:
            for number, table in _joint_pass(scans, work, resources, report):
                tables[number].append(table.cast(schemas[number]))
        return [pa.concat_tables(parts) for parts in tables]

    def prepare_scoring(self, scan: Scan, report: TaskReport) -> Scan:
        return scan

    def score(self, request: ScoreRequest, report: TaskReport) -> Callable[[], Any]:
        def tables(resources: TaskResources) -> Iterator[pa.Table]:
            work = partial(with_predictions, kept=request.kept_columns, stop_on_invalid=False)
            for table in _run(request.scan, work, resources, report):
                yield table.rename_columns(request.schema.names)
            if not report.total(RowsRead):
                raise NoRows(f"{request.scan.source.name} has no rows to score.")
            invalid = report.total(RowsInvalid)
            warnings = check_pass(report, invalid, request.on_invalid, fate="They have an empty prediction.")
            diagnostics.update(request.describe(report.total(RowsRead), invalid, warnings))

        diagnostics: dict[str, Any] = {}
        with _watched([request.scan]) as resources:
            if request.destination is None:
                table = pa.concat_tables(list(tables(resources)))
                return lambda: table
            # The first batch shows how many outputs the model has, before the columns are held against earlier runs'.
            scored = tables(resources)
            first = next(scored)
            write_stream(
                chain([first], scored),
                request.schema,
                describe=lambda: diagnostics,
                destination=request.destination,
                inputs=request.inputs,
            )
        return request.reopen


@contextmanager
def _watched(scans: Sequence[Scan]) -> Iterator[TaskResources]:
    count = RowCount()
    total = cache(partial(expected_rows, scans))
    with showing_progress(lambda: Status(count.rows, total())):
        yield TaskResources(count_rows=count.add)


def _run(scan: Scan, work: Work, resources: TaskResources, report: TaskReport) -> Iterator[pa.Table]:
    return work(scan.row_spec, driver_batches(scan.source, scan.row_spec.columns), resources, report)


def _run_in_threads(
    scan: Scan, shares: list[list[Piece]], work: Work, resources: TaskResources, report: TaskReport
) -> Iterator[pa.Table]:
    stop = Event()
    reports = [TaskReport() for _ in shares]

    def batches(share: list[Piece]) -> Batches:
        for batch in chain.from_iterable(piece() for piece in share):
            if stop.is_set():
                return
            yield batch

    streams = [
        work(scan.row_spec, batches(share), resources, share_report)
        for share, share_report in zip(shares, reports, strict=True)
    ]
    yield from in_order(streams, stop)
    for share_report in reports:
        report.counts.update(share_report.counts)


def _joint_pass(
    scans: Sequence[Scan], work: Work, resources: TaskResources, report: TaskReport, in_threads: bool = False
) -> Iterator[tuple[int, pa.Table]]:
    """What `work` yields, with the number of the scan that the rows came from."""
    with open_buckets() as buckets:
        for number, scan in enumerate(scans):
            stage = partial(first_stage, scan_number=number, work=work, buckets=buckets)
            # A model already uses torch's threads, and items must reach their buckets in the same order in every run.
            needs_one_thread = scan.row_spec.model or scan.row_spec.design.ratings or scan.row_spec.finds_repeats
            shares = shares_of(scan) if in_threads and not needs_one_thread else []
            if len(shares) > 1:
                tables = _run_in_threads(scan, shares, stage, resources=resources, report=report)
            else:
                tables = _run(scan, stage, resources, report)
            yield from ((number, table) for table in tables)
        row_specs = [scan.row_spec for scan in scans]
        yield from second_stage(row_specs, work, buckets, resources=resources, report=report)


def _distinct(held: list[Partial], width: int) -> int:
    """How many values the first `width` keys take. Counting them takes far less memory than merging their moments."""
    if not width:
        return 1
    if len(held) == 1 and width == held[0][0].num_columns:
        return int(held[0][0].num_rows)
    return int(group_rows(concat_keys([keys.select(range(width)) for keys, _ in held]))[1].num_rows)
