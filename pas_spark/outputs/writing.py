"""Choosing the writer for a destination."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from pas_spark.base.errors import PasError, first_line
from pas_spark.base.logs import log
from pas_spark.outputs import atomic, folders, local_delta, single_file, spark_tables
from pas_spark.outputs.destination import RUN_ID, STDOUT, Destination
from pas_spark.outputs.overlap import check_apart
from pas_spark.tables import frames
from pas_spark.tables.inputs import AnySource, open_source
from pas_spark.tables.paths import spark_path
from pas_spark.tables.source import Reading

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def _writer(destination: Destination) -> Any:
    if destination.is_text:
        return single_file
    if destination.path and destination.format == "parquet":
        return folders
    return spark_tables if destination.spark else local_delta


@contextmanager
def _file_errors(destination: Destination) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise PasError(f"Cannot write {destination.location}: {first_line(error)}") from error


def check_destination(destination: Destination, inputs: Sequence[Any]) -> None:
    check_apart(destination, inputs)
    with _file_errors(destination):
        _writer(destination).check(destination)
    if parent := destination.path:
        while not os.path.exists(parent := os.path.dirname(parent)):
            continue
        if not os.path.exists(destination.path) and not (os.path.isdir(parent) and os.access(parent, os.W_OK)):
            raise PasError(f"Cannot write {destination.location}: {parent} is not a folder that can be written.")


def _with_run_id(table: pa.Table, destination: Destination) -> pa.Table:
    return table.append_column(RUN_ID, pa.repeat(destination.run_id, table.num_rows)) if destination.run_id else table


def _done(destination: Destination) -> None:
    if destination.location != STDOUT:
        log.info("Wrote %s%s.", destination.location, f" for run {destination.run_id}" if destination.run_id else "")


def write_table(
    table: pa.Table, diagnostics: dict[str, Any] | None, destination: Destination, inputs: Sequence[Any]
) -> None:
    check_apart(destination, inputs)
    table, writer = _with_run_id(table, destination), _writer(destination)
    described = None if diagnostics is None else diagnostics | {"run_id": destination.run_id}
    with _file_errors(destination):
        if writer is folders:
            folders.write_table(frames.for_parquet(table), described or {}, destination)
        elif writer is spark_tables:
            assert destination.spark
            spark_tables.write(frames.to_frame(destination.spark, table), lambda _: described or {}, destination)
        else:
            writer.write([table], table.schema, lambda: described, destination)
    _done(destination)


def write_stream(
    tables: Iterable[pa.Table],
    schema: pa.Schema,
    describe: Callable[[], dict[str, Any]],
    destination: Destination,
    inputs: Sequence[Any],
) -> None:
    """Write rows as they come. `describe` is called after the last."""

    def fill(folder: str) -> dict[str, Any]:
        with (
            atomic.replacing(os.path.join(folder, "part-0.parquet")) as stream,
            pq.ParquetWriter(stream, schema) as parquet,
        ):
            for table in tables:
                parquet.write_table(table)
        return describe()

    writer = _writer(destination)
    if writer is spark_tables:
        rows = pa.concat_tables(list(tables))
        return write_table(rows, describe(), destination, inputs)
    check_apart(destination, inputs)
    with _file_errors(destination):
        if writer is folders:
            folders.write_folder(fill, schema, destination)
        else:
            marked = (_with_run_id(table, destination) for table in tables)
            writer.write(marked, _with_run_id(schema.empty_table(), destination).schema, describe, destination)
    return _done(destination)


def write_frame(
    frame: DataFrame, describe: Callable[[DataFrame], dict[str, Any]], destination: Destination, inputs: Sequence[Any]
) -> None:
    """Write from the executors. `describe` gets the rows as they were stored."""
    from pyspark.sql import functions as F

    def fill(folder: str) -> dict[str, Any]:
        frame.write.mode("append").parquet(spark_path(folder))
        if not any(name.endswith(".parquet") for name in os.listdir(folder)):
            raise PasError(
                f"The executors do not share {destination.location} with the driver. Write to shared storage."
            )
        return describe(frame.sparkSession.read.parquet(spark_path(folder)))

    check_apart(destination, inputs)
    writer = _writer(destination)
    if writer is single_file:
        table = frames.collect_frame(frame)  # one plain file passes through the driver
        return write_table(table, describe(frames.to_frame(frame.sparkSession, table)), destination, inputs)
    with _file_errors(destination):
        if writer is folders:
            source = frames.FrameSource(frame, "the scores")
            folders.write_folder(
                fill, pa.schema(zip(source.columns, source.types(source.columns), strict=True)), destination
            )
        else:
            spark_tables.write(
                frame.withColumn(RUN_ID, F.lit(destination.run_id)) if destination.run_id else frame,
                describe,
                destination,
            )
    return _done(destination)


def read_back(destination: Destination) -> AnySource:
    """The rows of this run."""
    writer = _writer(destination)
    if writer is spark_tables:
        return frames.FrameSource(spark_tables.read_run(destination), destination.location)
    if writer is folders:
        place = folders.run_location(destination)
        if destination.spark:
            return frames.FrameSource(destination.spark.read.parquet(spark_path(place)), destination.location)
        return open_source(place, Reading(), None)
    if destination.location == STDOUT or destination.run_id:
        raise PasError(f"The scores went to {destination.location}. Read them from there.")
    return open_source(destination.location, Reading(format=destination.format), None)
