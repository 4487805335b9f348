"""The Spark engine: tasks reduce their rows, groupBy merges the partials, and one action collects them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from functools import reduce as fold
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import Corrections, PasError
from pas_spark.base.task_report import Record, RowsRead, ShapesScored, TaskReport
from pas_spark.engines.pass_checks import check_shapes, model_digest
from pas_spark.engines.reducer import Partial, from_table, reduce_rows
from pas_spark.engines.row_scores import ScoreRequest, with_predictions
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import scored
from pas_spark.engines.scan import Scan, Work
from pas_spark.engines.spark import aggregate
from pas_spark.engines.spark.actions import running
from pas_spark.engines.spark.partitioning import map_rows
from pas_spark.engines.spark.task import REPORT_FIELDS
from pas_spark.outputs.writing import write_frame
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables.batches import first_rows
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.frames import FrameSource, collect_frame, from_spark, quoted
from pas_spark.tables.inputs import AnySource, FetchedSource, open_source, through_spark
from pas_spark.tables.session import task_slots
from pas_spark.tables.source import Batches, Reading

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_TRIAL_ROWS = 32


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
        """Scans with the same key types share an action. The others are matched on the driver, which can refuse."""
        alike: dict[pa.Schema, list[Scan]] = {}
        for scan in scans:
            alike.setdefault(scan.key_schema, []).append(scan)
        spark = self.session()
        results, slots = [], task_slots(spark)
        for keys, group in alike.items():
            layout, in_jvm = group[0].layout, all(map(aggregate.stays_in_jvm, group))
            if in_jvm:
                problems = aggregate.moments(group, slots)
            else:
                schema = pa.schema([*keys, *layout.schema, *REPORT_FIELDS])
                frames = [map_rows(spark, scan, reduce_rows, schema, self._partitions) for scan in group]
                problems = aggregate.merge_partials(fold(lambda a, b: a.union(b), frames), keys.names, layout, slots)
            row_spec = group[0].row_spec
            problem_keys = keys.names[: len(row_spec.keys)] if row_spec.design.divides_problems else None
            with running(spark, most_problems):
                table = collect_frame(aggregate.within_limit(problems, problem_keys, slots, most_problems))
            table = aggregate.take_faults(table, group, report) if in_jvm else _take_report(table, report)
            results += [from_table(_restore(table, keys), layout)] if table.num_rows else []
        return results

    def collect(self, scan: Scan, work: Work, schema: pa.Schema, report: TaskReport) -> pa.Table:
        frame = map_rows(self.session(), scan, work, pa.schema([*schema, *REPORT_FIELDS]), self._partitions)
        with running(self.session()):
            return _restore(_take_report(collect_frame(frame), report), schema)

    def prepare_scoring(self, scan: Scan, report: TaskReport) -> Scan:
        """Tasks that write cannot report back, so a few rows in each first show the output's width and the arrays'."""
        source, row_spec = scan.source, scan.row_spec
        if isinstance(source, FrameSource):
            source = FrameSource(source.frame.limit(8 * _TRIAL_ROWS), source.name)
        self.collect(replace(scan, source=source), _trial, pa.schema([]), report)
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
