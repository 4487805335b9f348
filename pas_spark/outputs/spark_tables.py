"""Catalog tables, Delta tables and remote folders, written by Spark."""

from __future__ import annotations

import os
import random
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.outputs import spark_staging
from pas_spark.outputs.destination import RUN_ID, Destination
from pas_spark.outputs.json_text import to_json
from pas_spark.outputs.spark_lookup import (
    check_replaceable,
    diagnostics_of,
    exists,
    is_remote_delta,
    read,
    read_run,
    stored_format,
    stored_schema,
    table_details,
)
from pas_spark.outputs.writer import Describe, DescribeFrame, Writer, with_run_id
from pas_spark.tables import catalog
from pas_spark.tables.frames import FrameSource, quoted, to_frame
from pas_spark.tables.inputs import AnySource
from pas_spark.tables.paths import spark_path
from pas_spark.tables.session import has_passing_catalog
from pas_spark.tables.spark_reading import spark_errors

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_TRANSACTIONAL = ("delta", "iceberg")  # formats that replace rows in one commit, after the new ones are written
_ATTEMPTS = 6
_RACES = (
    "concurrent",
    "conflict",
    "already exists",
    "already_exists",
    "protocolchanged",
    "metadatachanged",
    "failed to commit",
)


@dataclass
class SparkWriter(Writer):
    destination: Destination

    def check(self, schema: pa.Schema | None = None) -> None:
        check_replaceable(self.destination, schema.names if schema else None)

    def stored_schema(self) -> pa.Schema | None:
        with suppress(Exception):  # a first write was killed, or another run is being replaced just now
            return stored_schema(self.destination)
        return None

    def save_stream(self, tables: Iterable[pa.Table], schema: pa.Schema, describe: Describe) -> None:
        rows = with_run_id(pa.concat_tables(list(tables)), self.destination)
        _write(to_frame(self.destination.session, rows), lambda _: describe() or {}, self.destination)

    def save_frame(self, frame: DataFrame, describe: DescribeFrame) -> None:
        from pyspark.sql import functions as F

        run_id = self.destination.run_id
        _write(frame.withColumn(RUN_ID, F.lit(run_id)) if run_id else frame, describe, self.destination)

    def read_back(self) -> AnySource:
        return FrameSource(read_run(self.destination), self.destination.location)


def _write(frame: DataFrame, describe: DescribeFrame, destination: Destination) -> None:
    from pyspark.sql import functions as F

    def record(text: str | None) -> None:
        row = destination.session.range(1, numPartitions=1).select(
            F.lit(destination.kind).alias("kind"),
            F.current_timestamp().alias("written_at"),
            F.lit(text).cast("string").alias("diagnostics"),
            F.lit(destination.run_id).cast("string").alias(RUN_ID),
        )
        _despite_races(lambda: _replace(row, diagnostics))

    with spark_errors(f"Cannot write {destination.location}"):
        check_replaceable(destination, frame.columns)
        destination = replace(destination, format=stored_format(destination))
        diagnostics = diagnostics_of(destination)
        if destination.is_table and has_passing_catalog(destination.session):
            log.warning(
                "%s will be forgotten when this process ends, because Spark was started before any table was named. "
                "Give the table as an output of the first call, or start Spark yourself with enableHiveSupport().",
                destination.location,
            )
        if destination.is_table and not exists(diagnostics):
            record(None)
        _despite_races(lambda: _replace(frame, destination))
        record(to_json(describe(read_run(destination)) | {"run_id": destination.run_id}))


def _despite_races(action: Callable[[], None]) -> None:
    for attempt in range(_ATTEMPTS):
        try:
            return action()
        except Exception as error:
            if (
                attempt == _ATTEMPTS - 1
                or isinstance(error, PasError)
                or not any(sign in f"{type(error).__name__} {error}"[:2000].lower() for sign in _RACES)
            ):
                raise
            log.info("Another writer came first; trying again.")
            time.sleep(random.uniform(0.2, 1.0) * 2**attempt)
    return None


def _replace(frame: DataFrame, destination: Destination) -> None:
    if destination.run_id is None:
        _replace_all(frame, destination)
    elif destination.is_table:
        _replace_run_in_table(frame, destination)
    else:
        _replace_run_in_folder(frame, destination)


def _replace_all(frame: DataFrame, destination: Destination) -> None:
    format = str(destination.format)
    is_one_commit = format in _TRANSACTIONAL
    if not is_one_commit and exists(destination):
        replace_whole = spark_staging.replace_table if destination.is_table else spark_staging.replace_folder
        replace_whole(frame, destination)
        return
    # If another run has come first, Spark refuses, and the next attempt stages its rows.
    writer = frame.write.format(format).mode("overwrite" if is_one_commit else "error")
    if format == "delta":
        writer = writer.option("overwriteSchema", "true")
    if destination.is_table:
        writer.saveAsTable(catalog.sql_name(destination.location))
    else:
        writer.save(spark_path(destination.location))


def _replace_run_in_folder(frame: DataFrame, destination: Destination) -> None:
    path = spark_path(destination.location)
    writer = frame.write.format(str(destination.format)).mode("overwrite")
    if destination.format != "delta":
        if stored := SparkWriter(destination).stored_schema():
            source = FrameSource(frame, "this run")
            destination.check_types(stored, pa.schema(zip(source.columns, source.types(source.columns), strict=True)))
        # In dynamic mode Spark stages the run, and swaps it in when it is whole. Static mode would erase every run.
        writer.partitionBy(RUN_ID).option("partitionOverwriteMode", "dynamic").save(path)
        return
    if not _has_log(destination):
        # With a partition for each run, runs that write at once do not conflict.
        empty = destination.session.createDataFrame([], frame.schema)
        empty.write.format("delta").mode("append").partitionBy(RUN_ID).save(path)
    _check_types(frame, destination)
    writer.option("replaceWhere", f"{RUN_ID} = '{destination.run_id}'").save(path)


def _has_log(destination: Destination) -> bool:
    if destination.path:
        log_folder = os.path.join(destination.path, "_delta_log")
        return os.path.isdir(log_folder) and any(name.endswith(".json") for name in os.listdir(log_folder))
    return is_remote_delta(destination.location, destination.session)


def _check_types(frame: DataFrame, destination: Destination) -> None:
    """An insert would cast without a word, and turn the key 007 into 7."""
    stored = dict(read(destination).dtypes)
    for name, kind in frame.dtypes:
        if stored.get(name, kind) != kind:
            raise PasError(
                f"Column {name!r} is {stored[name]} in {destination.location}, and {kind} in this run. "
                "Cast it, or write somewhere else."
            )


def _replace_run_in_table(frame: DataFrame, destination: Destination) -> None:
    from pyspark.sql import functions as F

    spark = destination.session
    name = catalog.sql_name(destination.location)
    if not exists(destination):
        empty = spark.createDataFrame([], frame.schema).write.format(str(destination.format)).partitionBy(RUN_ID)
        # Stored with the table, this option spares the caller's session a setting.
        (empty if destination.format == "delta" else empty.option("partitionOverwriteMode", "dynamic")).saveAsTable(
            name
        )
    _check_types(frame, destination)
    ordered = frame.select([F.col(quoted(column)) for column in spark.table(name).columns])
    details = table_details(destination)
    if details.get("provider", "").lower() in _TRANSACTIONAL:
        ordered.writeTo(name).overwrite(F.col(RUN_ID) == F.lit(destination.run_id))
        return
    partitions = [column.name for column in spark.catalog.listColumns(name) if column.isPartition]
    dynamic = "partitionoverwritemode=dynamic" in details.get("storage properties", "").lower()
    if partitions != [RUN_ID] or not dynamic:
        raise PasError(
            f"Replacing one run of {destination.location} would erase the others. It must be Delta, or be partitioned "
            "by run_id with OPTIONS (partitionOverwriteMode 'dynamic'). The job creates a new table that way."
        )
    ordered.write.insertInto(name, overwrite=True)
