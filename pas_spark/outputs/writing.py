"""Writing a table of any kind, with the checks that all outputs share."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import PasError, safe_cause
from pas_spark.base.logs import log
from pas_spark.outputs import footprint
from pas_spark.outputs.destination import RUN_ID, STDOUT, Destination
from pas_spark.outputs.overlap import check_apart
from pas_spark.outputs.writer import DescribeFrame, Diagnostics, Writer
from pas_spark.outputs.writer_choice import writer_for as writer_for
from pas_spark.tables.frames import spark_type
from pas_spark.tables.inputs import AnySource
from pas_spark.tables.names import folded, free_names
from pas_spark.tables.session import active_session
from pas_spark.tables.stores.access import explained
from pas_spark.tables.stores.places import open_place

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


@contextmanager
def _checked_writer(destination: Destination, inputs: Sequence[Any]) -> Iterator[Writer]:
    if inputs:
        check_apart(footprint.of_output(destination), inputs)
    try:
        yield writer_for(destination)
    except BrokenPipeError:
        raise
    except (OSError, pa.ArrowException) as error:
        raise PasError(f"Cannot write {destination.location}: {explained(error)}") from safe_cause(error)


def check_destination(destination: Destination) -> None:
    """Refuse an output that cannot be written, or that holds what the job may not replace."""
    with _checked_writer(destination, ()) as writer:
        writer.check()
    if parent := destination.path:
        while not os.path.exists(parent := os.path.dirname(parent)):
            continue
        if not os.path.exists(destination.path) and not (os.path.isdir(parent) and os.access(parent, os.W_OK)):
            raise PasError(f"Cannot write {destination.location}: {parent} is not a folder that can be written.")


def check_key_types(destination: Destination, keys: pa.Schema) -> None:
    """Refuse a run whose keys have other types than those of the runs that the output holds."""
    if destination.run_id is None or destination.is_text:
        return
    with _checked_writer(destination, ()) as writer:
        if stored := writer.stored_schema():
            # Some writers widen a type for Spark. The write itself finds any finer difference.
            stored, keys = (pa.schema([(key.name, spark_type(key.type)) for key in both]) for both in (stored, keys))
            destination.check_types(stored, keys)


def stored_bytes(destination: Destination) -> bytes:
    """What a text file holds now."""
    if destination.path:
        return Path(destination.path).read_bytes()
    return open_place(destination.location, destination.spark or active_session()).read()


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
