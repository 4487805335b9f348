"""Opening whatever the user gave as data."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import PasError, first_line, require
from pas_spark.base.logs import log
from pas_spark.tables import catalog, paths
from pas_spark.tables.file import File
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.formats import decoding
from pas_spark.tables.frames import FrameSource, collect_frame, is_frame, spark_schema
from pas_spark.tables.inspection import detect_format, inspect_files
from pas_spark.tables.paths import NeedsSpark
from pas_spark.tables.session import qualified
from pas_spark.tables.source import BATCH_ROWS, Batches, MemorySource, Reading, read_all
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
        return FrameSource(data, "the DataFrame")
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
            return FrameSource(spark.table(catalog.sql_name(location)), location)
    location = qualified(location, spark)
    try:
        return _open_path(location, reading, spark)
    except NeedsSpark as reason:
        if spark is None:
            raise PasError(f"Only Spark can read {location}: {reason}. Use --engine spark.") from reason
        return through_spark(location, reading, spark, str(reason))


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


@contextmanager
def spark_errors(context: str) -> Iterator[None]:
    from pyspark.errors import PySparkException

    try:
        yield
    except Exception as error:
        if not isinstance(error, PySparkException) and type(error).__name__ != "Py4JJavaError":
            raise
        if "pas_spark[" in str(error):
            raise  # a task's own error, which the engine unwraps
        cause = first_line(Exception(str(error).partition("\n: ")[2] or error))
        raise PasError(f"{context}: {cause}") from error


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
    if paths.is_unmounted_volume(path):
        raise NeedsSpark("volumes are not mounted on this machine")
    files, hidden = paths.list_files(path)
    if reading.format == "delta" or "_delta_log" in hidden:
        # The folder also holds files that the table has deleted, so it must never be read as Parquet.
        return _scan(path, "delta", spark) if spark else _open_delta(path)
    if "_spark_metadata" in hidden:
        raise NeedsSpark("a stream wrote it, and only its log says which files count")
    kind = reading.format or detect_format(path, files)
    if kind == "orc" and spark:
        return _scan(path, kind, spark)
    return FileSource(path, kind, files, inspect_files(path, kind, files, reading))


def _open_delta(path: str) -> MemorySource:
    deltalake = require("deltalake", "delta")
    try:
        return MemorySource(deltalake.DeltaTable(paths.local_path(path) or path).to_pyarrow_table(), path)
    except deltalake.exceptions.DeltaError as error:
        raise PasError(f"Cannot read the Delta table {path}: {first_line(error)}") from error


def spark_path(path: str) -> str:
    local = paths.local_path(path)
    return path if local is None or path.startswith("/Volumes/") or paths.scheme(path) == "dbfs" else f"file://{local}"


def _scan(path: str, kind: str, spark: SparkSession) -> FrameSource:
    from pyspark.sql.types import StructType

    with spark_errors(f"Spark cannot read {path} as {kind}"):
        if kind == "delta":
            return FrameSource(spark.read.format(kind).load(spark_path(path)), path)
        frame = spark.read.format(kind).option("mergeSchema", "true").load(spark_path(path))
        # Left to itself, Spark would merge the partitions 007 and 7.
        found = paths.partition_table([paths.unquote(uri) for uri in frame.inputFiles()], path)
        if found:
            exact = spark_schema(pa.schema([(name, values.type) for name, values in found.items()]))
            fields = [exact[field.name] if field.name in found else field for field in frame.schema.fields]
            frame = spark.read.format(kind).schema(StructType(fields)).load(spark_path(path))
        return FrameSource(frame, path)


class FetchedSource(FileSource):
    """Text files that only Spark can open. It fetches each one whole, for the same reader to parse."""

    contents: Any  # a DataFrame of path and content

    def fetch(self) -> list[File]:
        fetched = {row.path: bytes(row.content) for row in self.contents.collect()}
        return [replace(file, content=fetched[file.path]) for file in self.files]


def through_spark(path: str, reading: Reading, spark: SparkSession, reason: str) -> AnySource:
    from pyspark.sql import functions as F

    log.info("Spark reads %s itself, because %s.", path, reason)
    with spark_errors(f"Cannot read {path}"):
        if reading.format == "delta" or (reading.format is None and is_remote_delta(path, spark)):
            return _scan(path, "delta", spark)
        listing = spark.read.format("binaryFile").load(spark_path(path)).where("length > 0")
        files = [File(row.path, row.length, content=b"") for row in listing.select("path", "length").collect()]
        kind = reading.format or detect_format(path, files)
        if kind in ("parquet", "orc"):
            return _scan(path, kind, spark)
        # A compressed file needs more than its head to give a head of text.
        head = F.col("content") if kind == "xlsx" else F.substring("content", 1, 4 * decoding.HEAD_BYTES)
        files, layouts = [], []
        for row in listing.select("path", "length", head).toLocalIterator():
            files.append(File(row.path, row.length))
            layouts += inspect_files(path, kind, [replace(files[-1], content=bytes(row[2]))], reading)
        if not files:
            raise PasError(f"{path} is empty: there are no rows to read.")
    source = FetchedSource(path, kind, files, layouts)
    source.contents = listing.select("path", "content")
    return source


def is_remote_delta(path: str, spark: SparkSession) -> bool:
    return remote_exists(f"{spark_path(path).rstrip('/')}/_delta_log/*.json", spark)


def remote_exists(path: str, spark: SparkSession) -> bool:
    from pyspark.errors import AnalysisException

    try:
        return bool(spark.read.format("binaryFile").load(path).columns)
    except AnalysisException as error:
        return "PATH_NOT_FOUND" not in str(error)  # otherwise it is there, though not as plain files
