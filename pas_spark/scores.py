"""Keeping each row's predictions, so that an expensive pass is paid for once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from pas_spark import scans
from pas_spark.base.errors import PasError, listed
from pas_spark.base.logs import log
from pas_spark.base.task_report import Notes
from pas_spark.base.version import __version__
from pas_spark.engines import local
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import scored
from pas_spark.engines.scan import Scan
from pas_spark.job import Job
from pas_spark.outputs.destination import RUN_ID, Destination
from pas_spark.outputs.writing import read_back, write_frame, write_stream
from pas_spark.scoring.devices import TaskResources
from pas_spark.tables import frames
from pas_spark.tables.batches import first_rows
from pas_spark.tables.inputs import driver_table
from pas_spark.tables.keys import key_type
from pas_spark.tables.names import folded, resolve_column
from pas_spark.tables.session import get_session
from pas_spark.tables.source import Batches
from pas_spark.tabular import exact_pandas

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame, SparkSession

_TRIAL_ROWS = 32


@dataclass(frozen=True, repr=False, eq=False)
class Scores:
    """The kept columns and the predictions. `pas_spark.estimate` takes it as data."""

    load: Callable[[], Any]
    diagnostics: dict[str, Any]

    @property
    def data(self) -> Any:
        """A Spark DataFrame or an Arrow table, by the engine."""
        return self.load()

    def to_spark(self, spark: SparkSession | None = None) -> DataFrame:
        data = self.data
        return data if frames.is_frame(data) else frames.to_frame(spark or get_session(), data)

    def to_arrow(self) -> pa.Table:
        data = self.data
        if not frames.is_frame(data):
            return data
        from pas_spark.engines.spark.engine import running

        with running(data.sparkSession):
            return frames.to_table(data)

    def to_pandas(self) -> pd.DataFrame:
        table = self.to_arrow()
        return exact_pandas(table, table.num_columns)

    def __repr__(self) -> str:
        counts = self.diagnostics.get("counts")
        done = f"{counts['rows']:,} rows, {counts['invalid']:,} of them invalid" if counts else "not run yet"
        return f"<Scores in {', '.join(self.diagnostics['predictions'])}: {done}>"


def _with_predictions(
    kept: int, stop_on_invalid: bool, row_spec: RowSpec, batches: Batches, resources: TaskResources, notes: Notes
) -> Iterator[pa.Table]:
    for batch, outputs in scored(row_spec, batches, resources, notes):
        invalid = np.isnan(outputs).any(axis=1)
        notes.add("rows", count=batch.num_rows)
        notes.add("invalid", count=int(invalid.sum()))
        if stop_on_invalid and invalid.any():
            raise PasError(
                f"At least {invalid.sum():,} rows are invalid: {'; '.join(notes.faults())}. "
                "Correct them, or give them an empty prediction with --on-invalid drop."
            )
        columns = [
            column.cast(key_type(kind)) for column, kind in zip(batch.columns[:kept], row_spec.types, strict=False)
        ]
        columns += [pa.array(output, from_pandas=True) for output in outputs.T]
        yield pa.table(columns, names=[f"c{index}" for index in range(len(columns))])


def _trial(row_spec: RowSpec, batches: Batches, resources: TaskResources, notes: Notes) -> Iterator[pa.Table]:
    for batch, _ in scored(row_spec, first_rows(batches, _TRIAL_ROWS), resources, notes):
        notes.add("rows", count=batch.num_rows)
    yield from ()


def _plan(job: Job) -> tuple[Scan, list[str]]:
    settings = job.settings
    if len(settings.input) > 1:
        raise PasError("score takes one input. Give a folder or a pattern, or run it once for each.")
    source = job.open(settings.input[0], [*settings.keep, *settings.features], settings.features)
    features = [resolve_column(name, source.columns, source.name) for name in settings.features]
    asked = settings.keep or [name for name in source.columns if name not in features and name]
    kept = list(dict.fromkeys(resolve_column(name, source.columns, source.name) for name in asked))
    columns = list(dict.fromkeys([*kept, *features]))
    types, places = source.types(columns), [columns.index(name) for name in features]
    for at in places:
        scans.check_feature(types[at], columns[at], source.name)
    return job.scan(source, RowSpec(source.name, columns, types, [], features=places)), kept


def run_scoring(job: Job, destination: Destination | None) -> Scores:
    return job.until_settled(lambda: _attempt(job, destination))


def _attempt(job: Job, destination: Destination | None) -> Scores:
    settings, notes = job.settings, Notes()
    scan, kept = _plan(job)
    if job.on_spark:
        scan = _after_trial(job, scan, notes)
    k, name = scan.row_spec.k, settings.prediction_name
    predictions = [name] if k == 1 else [f"{name}_{index + 1}" for index in range(k)]
    added = {folded(column) for column in (*predictions, *([RUN_ID] if settings.run_id else []))}
    if clash := [column for column in kept if folded(column) in added]:
        raise PasError(f"The input already has {listed(clash)}. Leave it out with --keep, or pass --prediction-name.")
    types = [*map(key_type, scan.row_spec.types[: len(kept)]), *[pa.float64()] * k]
    schema = pa.schema(zip([*kept, *predictions], types, strict=True))
    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        "predictions": predictions,
        "settings": settings.recorded("score"),
    }

    def finish(rows: int, invalid: int, warnings: list[str]) -> dict[str, Any]:
        for warning in warnings:
            log.warning("%s", warning)
        model = scans.model_digest(scan.row_spec, notes)
        diagnostics.update(counts={"rows": rows, "invalid": invalid}, model=model, warnings=warnings)
        return diagnostics

    run = _on_spark if job.on_spark else _in_process
    return Scores(run(job, scan, schema, destination, notes, finish), diagnostics)


Finish = Callable[[int, int, list[str]], dict[str, Any]]


def _after_trial(job: Job, scan: Scan, notes: Notes) -> Scan:
    """Tasks that write cannot report back, so a few rows in each first show the output's width and the arrays'."""
    source = scan.source
    if isinstance(source, frames.FrameSource):
        source = frames.FrameSource(source.frame.limit(8 * _TRIAL_ROWS), source.name)
    job.collect(replace(scan, source=source), _trial, pa.schema([]), notes)
    scans.check_shapes(notes)
    if not notes.total("rows"):
        raise PasError(f"{source.name} has no rows to score.")
    scans.model_digest(scan.row_spec, notes)
    shapes = next((shapes for (shapes,), _ in notes.of_kind("shapes")), scan.row_spec.options.shapes)
    options = replace(scan.row_spec.options, shapes=shapes, output_count=scan.row_spec.k)
    return replace(scan, row_spec=replace(scan.row_spec, options=options))


def _on_spark(
    job: Job, scan: Scan, schema: pa.Schema, destination: Destination | None, notes: Notes, finish: Finish
) -> Callable[[], Any]:
    from pyspark.sql import functions as F

    from pas_spark.engines.spark.engine import running
    from pas_spark.engines.spark.partitioning import map_rows

    work = partial(_with_predictions, len(schema) - scan.row_spec.k, job.settings.on_invalid == "error")
    positional = pa.schema([(f"c{index}", field.type) for index, field in enumerate(schema)])
    frame = map_rows(job.session(), scan, work, positional, job.settings.partitions).toDF(*schema.names)
    if destination is None:
        return lambda: frame

    def describe(written: DataFrame) -> dict[str, Any]:
        rows, valid = written.agg(F.count(F.lit(1)), F.count(F.col(frames.quoted(schema.names[-1])))).collect()[0]
        warnings = [text for (text,), _ in notes.of_kind("warning")]
        invalid = [f"{rows - valid:,} rows are invalid, and have an empty prediction."] if valid < rows else []
        return finish(rows, rows - valid, warnings + invalid)

    with running(job.session()):
        write_frame(frame, describe, destination, job.inputs)
    return lambda: _reopened(destination, schema)


def _in_process(
    job: Job, scan: Scan, schema: pa.Schema, destination: Destination | None, notes: Notes, finish: Finish
) -> Callable[[], Any]:
    def tables() -> Iterator[pa.Table]:
        for table in local.run(scan, partial(_with_predictions, len(schema) - scan.row_spec.k, False), notes):
            yield table.rename_columns(schema.names)
        if not notes.total("rows"):
            raise PasError(f"{scan.source.name} has no rows to score.")
        warnings = scans.judge(job, notes, notes.total("invalid"), fate="They have an empty prediction.")
        finished.append(finish(notes.total("rows"), notes.total("invalid"), warnings))

    finished: list[dict[str, Any]] = []
    if destination is None:
        table = pa.concat_tables(list(tables()))
        return lambda: table
    write_stream(tables(), schema, lambda: finished[0], destination, job.inputs)
    return lambda: _reopened(destination, schema)


def _reopened(destination: Destination, schema: pa.Schema) -> Any:
    source = read_back(destination)
    if isinstance(source, frames.FrameSource):
        return source.select(schema.names).toDF(*schema.names)
    return driver_table(source, schema.names)
