"""Opening whatever the user gave as data."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.tables import catalog, delta
from pas_spark.tables.file import File
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.frames import FrameSource, collect_frame, is_frame
from pas_spark.tables.inspection import detect_format, inspect_files
from pas_spark.tables.listing.arrow_store import ArrowStore
from pas_spark.tables.listing.selection import DeltaRows, Files, select
from pas_spark.tables.listing.spark_store import SparkStore
from pas_spark.tables.listing.store import Store
from pas_spark.tables.paths import CannotList, NeedsSpark
from pas_spark.tables.session import qualified
from pas_spark.tables.source import BATCH_ROWS, Batches, MemorySource, Reading, read_all
from pas_spark.tables.spark_reading import FetchedSource as FetchedSource
from pas_spark.tables.spark_reading import SparkReader, spark_errors
from pas_spark.tables.stores import access
from pas_spark.tables.streams import Spooled
from pas_spark.tables.streams import reopenable as reopenable

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

AnySource = MemorySource | FileSource | FrameSource


def is_location(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def open_source(data: Any, reading: Reading, spark: SparkSession | None) -> AnySource:
    """`spark` is None for the local engine."""
    data = reopenable(data)
    if isinstance(data, Spooled):
        return _open_spooled(data.file, reading, spark)
    if is_frame(data):
        return FrameSource(data, "the DataFrame", reading)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return MemorySource(data if isinstance(data, pa.Table) else pa.Table.from_batches([data]), "the table")
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return MemorySource(data, "the DataFrame")
    if not is_location(data):
        raise PasError(
            f"Cannot read a {type(data).__name__}. "
            "Give a Spark or pandas DataFrame, an Arrow table or stream, a path or a Summary."
        )
    location = os.fspath(data)
    if catalog.is_table(location):
        if spark is None:
            raise PasError(f"{location} is a catalog table, which only Spark can read. Use --engine spark.")
        with spark_errors(f"Cannot read {location}"):
            return FrameSource(spark.table(catalog.sql_name(location)), location, reading)
    return _open_path(qualified(location, spark), reading, spark)


def driver_batches(source: AnySource, columns: list[str]) -> Batches:
    """The rows of a small input, in this process."""
    if isinstance(source, FrameSource):
        yield from collect_frame(source.select(columns)).rename_columns(columns).to_batches(BATCH_ROWS)
        return
    if isinstance(source, FetchedSource):
        source = FileSource(source.name, source.format, source.fetch(), source.layouts)
    yield from read_all(source, columns)


def driver_table(
    source: AnySource, columns: list[str], narrow: Callable[[pa.Table], pa.Table] = lambda rows: rows
) -> pa.Table:
    schema = pa.schema(zip(columns, source.types(columns), strict=True))
    tables = [narrow(pa.table(batch.columns, names=columns).cast(schema)) for batch in driver_batches(source, columns)]
    return pa.concat_tables(tables or [schema.empty_table()])


def _open_spooled(file: File, reading: Reading, spark: SparkSession | None) -> AnySource:
    kind = reading.format or detect_format(file.path, [file])
    if kind == "delta":
        raise PasError(f"A Delta table is a folder, so it cannot come from {file.path}. Give its path.")
    try:
        source = FileSource(file.path, kind, [file], inspect_files(file.path, kind, [file], reading))
    except NeedsSpark as reason:
        raise PasError(f"Only Spark can read {file.path}: {reason}. Save it as a file, and give the path.") from reason
    # Spark may be asked to scan Parquet itself, and this has no path for it to scan.
    return MemorySource(driver_table(source, source.columns), file.path) if spark and kind == "parquet" else source


def _open_path(path: str, reading: Reading, spark: SparkSession | None) -> AnySource:
    try:
        store, chosen = _select(ArrowStore(path, spark), path, reading)
        if isinstance(chosen, DeltaRows):
            return _open_delta(path, chosen, reading, spark)
        kind = reading.format or detect_format(path, chosen.files)
        if kind == "orc" and spark:
            return SparkReader(spark, path, store, chosen).open(replace(reading, format=kind))
        return FileSource(path, kind, chosen.files, inspect_files(path, kind, chosen.files, reading))
    except NeedsSpark as reason:
        if spark is None:
            raise PasError(f"Only Spark can read {path}: {reason}. Use --engine spark.") from reason
        return through_spark(path, reading, spark, str(reason), arrow_can_list=not isinstance(reason, CannotList))


def through_spark(
    path: str, reading: Reading, spark: SparkSession, reason: str, arrow_can_list: bool = True
) -> AnySource:
    """PyArrow still lists the files if it can: it sees more than Spark does, and sooner."""
    try:
        uri = access.for_spark(path, spark)
    except PasError as error:
        raise PasError(f"Cannot read {path}, because {reason}. {error}") from error
    log.info("Spark reads %s itself, because %s.", path, reason)
    with spark_errors(f"Cannot read {path}"):
        store, chosen = _select(ArrowStore(path, spark) if arrow_can_list else SparkStore(uri, spark), path, reading)
        if isinstance(chosen, DeltaRows):
            return _open_delta(path, chosen, reading, spark)
        return SparkReader(spark, path, store, chosen).open(reading)


def _select(store: Store, path: str, reading: Reading) -> tuple[Store, Files | DeltaRows]:
    chosen = select(store, path)
    # Where no log could be seen, Delta's own reader has the last word.
    return store, DeltaRows(path) if reading.format == "delta" and isinstance(chosen, Files) else chosen


def _open_delta(path: str, rows: DeltaRows, reading: Reading, spark: SparkSession | None) -> AnySource:
    if spark is None:
        return delta.memory_source(rows, path, spark)
    obstacle = delta.obstacle_for_spark(rows.table, spark)
    if obstacle is None:
        with spark_errors(f"Spark cannot read the Delta table {rows.table}"):
            return FrameSource(delta.spark_frame(rows, spark), path, reading)
    if not delta.deltalake_opens(rows.table):
        raise PasError(f"{rows.table} is a Delta table. {obstacle}")
    log.info("This Spark cannot open the Delta table, so the driver reads %s with deltalake.", path)
    return delta.memory_source(rows, path, spark)
