"""The Spark engine: tasks reduce their rows, groupBy merges the partials, and one action collects them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import NoRows
from pas_spark.base.logs import log
from pas_spark.base.replan import Corrections
from pas_spark.base.task_report import Record, RowsRead, ShapesScored, TaskReport
from pas_spark.engines.pass_checks import check_shapes, model_digest
from pas_spark.engines.reducer import Partial, from_table, merged, reduce_rows
from pas_spark.engines.row_scores import ScoreRequest, with_predictions
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import scored
from pas_spark.engines.scan import Scan, Work
from pas_spark.engines.spark import aggregate
from pas_spark.engines.spark.actions import running
from pas_spark.engines.spark.joint_pass import JointColumns, joint_pass
from pas_spark.engines.spark.partitioning import map_rows
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.outputs.writing import write_frame
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.batches import first_rows
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.formats.parquet import ParquetLayout
from pas_spark.tables.frames import FrameSource, collect_frame, from_spark, quoted
from pas_spark.tables.inputs import AnySource, FetchedSource, open_source, through_spark
from pas_spark.tables.session import task_slots
from pas_spark.tables.source import Batches, Reading

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_TRIAL_ROWS = 32
# Up to these limits, the driver merges the tasks' entries itself.
_FEW_TASKS = 4
_DRIVER_NUMBERS = 64_000_000


class SparkEngine:
    place = "on Spark"

    def __init__(self, start: Callable[[], SparkSession], partitions: int | None, direct_read: bool) -> None:
        self._start = start
        self._partitions = partitions
        self._direct_read = direct_read
        self.started_session: SparkSession | None = None

    def session(self) -> SparkSession:
        self.started_session = self.started_session or self._start()
        return self.started_session

    def open(self, data: Any, reading: Reading, corrections: Corrections) -> AnySource:
        source = open_source(data, reading, self.session())
        if isinstance(source, FileSource) and not isinstance(source, FetchedSource):
            reading = replace(reading, format=source.format)
            if corrections.workers_cannot_read:
                return through_spark(source.name, reading, self.session(), "the workers could not read it")
            if source.format == "parquet" and not self._direct_read:
                return through_spark(source.name, reading, self.session(), "direct_read is off")
        return source

    def reduce(self, scans: Sequence[Scan], most_problems: int, report: TaskReport) -> list[Partial]:
        if all(map(aggregate.stays_in_jvm, scans)):
            # Keys of different types are matched on the driver, which can refuse.
            partials = []
            for keys in dict.fromkeys(scan.key_schema for scan in scans):
                alike = [scan for scan in scans if scan.key_schema == keys]
                partials.append(self._reduce_in_jvm(alike, most_problems, report, from_sums=alike[0].layout.weighted))
        else:
            partials = self._reduce_in_python(scans, most_problems, report)
        return [(keys, moments) for keys, moments in partials if len(moments)]

    def _reduce_in_jvm(self, scans: list[Scan], most_problems: int, report: TaskReport, *, from_sums: bool) -> Partial:
        """For scans whose keys have the same types."""
        row_spec = scans[0].row_spec
        keys = row_spec.key_schema
        entries = aggregate.moments(scans, task_slots(self.session()), from_sums)
        table = self._collect_entries(entries, scans, keys.names[: len(row_spec.keys)], most_problems)
        moments = ProblemMoments.from_arrow(row_spec.layout, table)
        if from_sums and not all(statistic.sums_suffice(moments.columns) for statistic in row_spec.layout.scatters):
            log.info("Starting the pass again: the values are too far from 0, for their spread, to be summed.")
            return self._reduce_in_jvm(scans, most_problems, report, from_sums=False)
        aggregate.report_faults(table, scans, report)
        return _restore(table.select(keys.names), keys), moments

    def _reduce_in_python(self, scans: Sequence[Scan], most_problems: int, report: TaskReport) -> list[Partial]:
        row_spec = scans[0].row_spec
        layout = row_spec.layout
        slots = task_slots(self.session())
        columns = JointColumns(tuple(scan.key_schema for scan in scans), layout.schema)
        frame = joint_pass(self.session(), scans, reduce_rows, columns=columns, partitions=self._partitions)
        merges_on_driver = _driver_can_merge(scans, self._partitions or slots, most_problems)
        if merges_on_driver:
            with running(self.session(), scans):
                table = collect_frame(frame)
        else:
            entries = aggregate.merge_partials(frame, columns.names(), layout, slots)
            problem_keys = columns.names(len(row_spec.keys))
            table = self._collect_entries(entries, scans, problem_keys, most_problems, forms=len(columns.forms))
        partials = [from_table(rows, layout) for rows in columns.split(_take_report(table, report))]
        if not merges_on_driver:
            return partials
        return [merged([(keys, moments)]) for keys, moments in partials if len(moments)]

    def _collect_entries(
        self, entries: DataFrame, scans: Sequence[Scan], problem_keys: list[str], most_problems: int, forms: int = 1
    ) -> pa.Table:
        """The executors refuse if there are far too many. Each of the `forms` of the keys may hold every problem."""
        divided = problem_keys if scans[0].row_spec.design.divides_problems else None
        with running(self.session(), scans, most_problems):
            limited = aggregate.within_limit(entries, divided, task_slots(self.session()), forms * most_problems)
            return collect_frame(limited)

    def collect(
        self, scans: Sequence[Scan], work: Work, schemas: Sequence[pa.Schema], report: TaskReport
    ) -> list[pa.Table]:
        columns = JointColumns(tuple(schemas), pa.schema([]))
        frame = joint_pass(self.session(), scans, work, columns=columns, partitions=self._partitions)
        with running(self.session(), scans):
            return list(columns.split(_take_report(collect_frame(frame), report)))

    def prepare_scoring(self, scan: Scan, report: TaskReport) -> Scan:
        """Tasks that write cannot report back. So a trial on a few rows finds the outputs and the features' shapes."""
        source = scan.source
        row_spec = scan.row_spec
        if isinstance(source, FrameSource):
            source = FrameSource(source.frame.limit(8 * _TRIAL_ROWS), source.name)
        self.collect([replace(scan, source=source, share_worked=None)], _trial, [pa.schema([])], report)
        check_shapes(report)
        if not report.total(RowsRead):
            raise NoRows(f"{source.name} has no rows to score.")
        model_digest(row_spec, report)
        shapes = next((record.shapes for record in report.records(ShapesScored)), row_spec.options.shapes)
        options = replace(row_spec.options, shapes=shapes, output_count=row_spec.k)
        return replace(scan, row_spec=replace(row_spec, options=options))

    def score(self, request: ScoreRequest, report: TaskReport) -> Callable[[], Any]:
        names = request.schema.names
        work = partial(with_predictions, kept=request.kept_columns, stop_on_invalid=request.on_invalid == "error")
        positional = pa.schema([(f"c{index}", field.type) for index, field in enumerate(request.schema)])
        frame = map_rows(self.session(), request.scan, work, schema=positional, partitions=self._partitions)
        frame = frame.toDF(*names)
        if request.destination is None:
            request.describe(None, 0, report.warnings())
            return lambda: frame

        def describe(written: DataFrame) -> dict[str, Any]:
            rows, valid = written.select(quoted(names[-1])).toDF("f").selectExpr("count(1)", "count(f)").collect()[0]
            invalid = [f"{rows - valid:,} rows are invalid, and have an empty prediction."] if valid < rows else []
            return request.describe(rows, rows - valid, report.warnings() + invalid)

        with running(self.session(), [request.scan]):
            write_frame(frame, describe, request.destination, request.inputs)
        return request.reopen


def _driver_can_merge(scans: Sequence[Scan], tasks: int, most_problems: int) -> bool:
    """A shuffle is a tenth of a short pass. It is needless if the driver could hold an entry for every row."""
    rows = 0
    for scan in scans:
        if not isinstance(scan.source, FileSource):
            return False
        for layout in scan.source.layouts:
            if not isinstance(layout, ParquetLayout):
                return False
            rows += layout.rows
    return tasks <= _FEW_TASKS and rows <= min(most_problems, _DRIVER_NUMBERS // len(scans[0].layout.schema))


def _trial(row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport) -> Iterator[pa.Table]:
    for batch, _ in scored(row_spec, first_rows(batches, _TRIAL_ROWS), resources, report):
        report.add(RowsRead(), batch.num_rows)
    yield from ()


def _take_report(table: pa.Table, report: TaskReport) -> pa.Table:
    for row in table.select(["record", "record_count"]).drop_null().to_pylist():
        report.add(Record.from_json(row["record"]), row["record_count"])
    rows = table.drop_columns(["record", "record_count"])
    return rows if table["record"].null_count == table.num_rows else rows.filter(table["record"].is_null())


def _restore(table: pa.Table, schema: pa.Schema) -> pa.Table:
    for field in schema:
        table = table.set_column(
            table.column_names.index(field.name), field.name, from_spark(table[field.name], field.type)
        )
    return table
