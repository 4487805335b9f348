"""The Spark engine: tasks reduce their rows, groupBy merges the partials, and one action collects them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import PasError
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
_FEW_TASKS, _DRIVER_NUMBERS = 4, 64_000_000


class SparkEngine:
    place = "on Spark"

    def __init__(self, start: Callable[[], SparkSession], partitions: int | None, direct_read: bool) -> None:
        self._start, self._partitions, self._direct_read = start, partitions, direct_read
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
        layout, row_spec, slots = scans[0].layout, scans[0].row_spec, task_slots(self.session())

        def collected(entries: DataFrame, problem_keys: list[str], forms: int = 1) -> pa.Table:
            divided = problem_keys if row_spec.design.divides_problems else None
            with running(self.session(), most_problems):
                return collect_frame(aggregate.within_limit(entries, divided, slots, forms * most_problems))

        def in_jvm(alike: list[Scan], from_sums: bool) -> Partial:
            keys = alike[0].key_schema
            table = collected(aggregate.moments(alike, slots, from_sums), keys.names[: len(row_spec.keys)])
            moments = ProblemMoments.from_arrow(layout, table)
            if from_sums and not all(statistic.sums_suffice(moments.columns) for statistic in layout.scatters):
                log.info("Starting the pass again: the values are too far from 0, for their spread, to be summed.")
                return in_jvm(alike, from_sums=False)
            aggregate.report_faults(table, alike, report)
            return _restore(table.select(keys.names), keys), moments

        if all(map(aggregate.stays_in_jvm, scans)):
            # Keys of different types are matched on the driver, which can refuse.
            forms = dict.fromkeys(scan.key_schema for scan in scans)
            results = [in_jvm([scan for scan in scans if scan.key_schema == keys], layout.weighted) for keys in forms]
        else:
            columns = JointColumns(tuple(scan.key_schema for scan in scans), layout.schema)
            partials = joint_pass(self.session(), scans, reduce_rows, columns, self._partitions)
            if on_driver := _driver_can_merge(scans, self._partitions or slots, most_problems):
                with running(self.session()):
                    table = collect_frame(partials)
            else:
                entries = aggregate.merge_partials(partials, columns.names(), layout, slots)
                table = collected(entries, columns.names(len(row_spec.keys)), len(columns.forms))
            results = [from_table(own, layout) for own in columns.split(_take_report(table, report))]
            results = [merged([own]) if on_driver and len(own[1]) else own for own in results]
        return [(keys, moments) for keys, moments in results if len(moments)]

    def collect(
        self, scans: Sequence[Scan], work: Work, schemas: Sequence[pa.Schema], report: TaskReport
    ) -> list[pa.Table]:
        columns = JointColumns(tuple(schemas), pa.schema([]))
        frame = joint_pass(self.session(), scans, work, columns, self._partitions)
        with running(self.session()):
            return list(columns.split(_take_report(collect_frame(frame), report)))

    def prepare_scoring(self, scan: Scan, report: TaskReport) -> Scan:
        """Tasks that write cannot report back, so a few rows in each first show the output's width and the arrays'."""
        source, row_spec = scan.source, scan.row_spec
        if isinstance(source, FrameSource):
            source = FrameSource(source.frame.limit(8 * _TRIAL_ROWS), source.name)
        self.collect([replace(scan, source=source)], _trial, [pa.schema([])], report)
        check_shapes(report)
        if not report.total(RowsRead):
            raise PasError(f"{source.name} has no rows to score.")
        model_digest(row_spec, report)
        shapes = next((record.shapes for record in report.records(ShapesScored)), row_spec.options.shapes)
        options = replace(row_spec.options, shapes=shapes, output_count=row_spec.k)
        return replace(scan, row_spec=replace(row_spec, options=options))

    def score(self, request: ScoreRequest, report: TaskReport) -> Callable[[], Any]:
        names = request.schema.names
        work = partial(with_predictions, request.kept_columns, request.on_invalid == "error")
        positional = pa.schema([(f"c{index}", field.type) for index, field in enumerate(request.schema)])
        frame = map_rows(self.session(), request.scan, work, positional, self._partitions).toDF(*names)
        if request.destination is None:
            request.describe(None, 0, report.warnings())
            return lambda: frame

        def describe(written: DataFrame) -> dict[str, Any]:
            rows, valid = written.select(quoted(names[-1])).toDF("f").selectExpr("count(1)", "count(f)").collect()[0]
            invalid = [f"{rows - valid:,} rows are invalid, and have an empty prediction."] if valid < rows else []
            return request.describe(rows, rows - valid, report.warnings() + invalid)

        with running(self.session()):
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
