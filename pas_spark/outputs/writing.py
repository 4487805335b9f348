"""Writing a table of any kind: the checks that all outputs share, and the choice of a writer."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import PasError, first_line
from pas_spark.base.logs import log
from pas_spark.outputs import footprint
from pas_spark.outputs.destination import RUN_ID, STDOUT, Destination
from pas_spark.outputs.folders import FolderWriter
from pas_spark.outputs.local_delta import DeltaWriter
from pas_spark.outputs.overlap import check_apart
from pas_spark.outputs.single_file import FileWriter
from pas_spark.outputs.spark_tables import SparkWriter
from pas_spark.outputs.writer import DescribeFrame, Diagnostics, Writer
from pas_spark.tables.inputs import AnySource
from pas_spark.tables.names import folded, free_names

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def writer_for(destination: Destination) -> Writer:
    if destination.is_text:
        return FileWriter(destination)
    if destination.path and destination.format == "parquet":
        return FolderWriter(destination)
    return SparkWriter(destination) if destination.spark else DeltaWriter(destination)


@contextmanager
def _checked_writer(destination: Destination, inputs: Sequence[Any]) -> Iterator[Writer]:
    if inputs:
        check_apart(footprint.of_output(destination), inputs)
    try:
        yield writer_for(destination)
    except BrokenPipeError:
        raise
    except (OSError, pa.ArrowException) as error:
        raise PasError(f"Cannot write {destination.location}: {first_line(error)}") from error


def check_destination(destination: Destination) -> None:
    """Refuse an output that cannot be written, or that holds what the job may not replace."""
    with _checked_writer(destination, ()) as writer:
        writer.check()
    if parent := destination.path:
        while not os.path.exists(parent := os.path.dirname(parent)):
            continue
        if not os.path.exists(destination.path) and not (os.path.isdir(parent) and os.access(parent, os.W_OK)):
            raise PasError(f"Cannot write {destination.location}: {parent} is not a folder that can be written.")


def write_table(
    table: pa.Table, diagnostics: Diagnostics | None, destination: Destination, inputs: Sequence[Any]
) -> None:
    if destination.run_id and RUN_ID in map(folded, table.column_names):
        # The periods of a series are the ids of other runs, and the write adds a column for its own.
        table = table.rename_columns(free_names(table.column_names, [RUN_ID]))
    with _checked_writer(destination, inputs) as writer:
        writer.save_table(table, None if diagnostics is None else diagnostics | {RUN_ID: destination.run_id})
    _done(destination)


def write_stream(
    tables: Iterable[pa.Table],
    schema: pa.Schema,
    describe: Callable[[], Diagnostics],
    destination: Destination,
    inputs: Sequence[Any],
) -> None:
    """Write rows as they come. `describe` is called after the last."""
    with _checked_writer(destination, inputs) as writer:
        writer.save_stream(tables, schema, describe)
    _done(destination)


def write_frame(frame: DataFrame, describe: DescribeFrame, destination: Destination, inputs: Sequence[Any]) -> None:
    """Write from the executors. `describe` gets the rows as they were stored."""
    with _checked_writer(destination, inputs) as writer:
        writer.save_frame(frame, describe)
    _done(destination)


def read_back(destination: Destination) -> AnySource:
    """The rows of this run."""
    return writer_for(destination).read_back()


def _done(destination: Destination) -> None:
    if destination.location != STDOUT:
        log.info("Wrote %s%s.", destination.location, f" for run {destination.run_id}" if destination.run_id else "")
