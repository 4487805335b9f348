"""Catalog tables, Delta tables and remote folders, written by Spark."""

from __future__ import annotations

import os
import random
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.outputs.destination import RUN_ID, Destination, to_json
from pas_spark.tables import catalog
from pas_spark.tables.frames import quoted
from pas_spark.tables.listing.spark_store import remote_exists
from pas_spark.tables.paths import spark_path
from pas_spark.tables.spark_reading import spark_errors

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

DIAGNOSTICS = "_diagnostics"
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


def _spark(destination: Destination) -> SparkSession:
    assert destination.spark is not None
    return destination.spark


def beside(destination: Destination) -> Destination:
    """Where the diagnostics go. Readers and VACUUM both skip a subfolder that starts with an underscore."""
    if destination.is_table:
        location = catalog.PREFIX + catalog.sql_name(destination.location, DIAGNOSTICS)
    else:
        location = f"{destination.location.rstrip('/')}/{DIAGNOSTICS}"
    return replace(destination, location=location, kind="diagnostics", overwrite=True)


def exists(destination: Destination) -> bool:
    if destination.is_table:
        return bool(_spark(destination).catalog.tableExists(catalog.sql_name(destination.location)))
    if destination.path:
        return os.path.isfile(destination.path) or (
            os.path.isdir(destination.path) and bool(os.listdir(destination.path))
        )
    return remote_exists(destination.location, _spark(destination))


def _format(destination: Destination) -> str:
    spark = _spark(destination)
    if destination.is_table and exists(destination):
        return _details(destination).get("provider", "").lower()
    if destination.is_table and destination.format is None:
        return (
            "delta"
            if "DATABRICKS_RUNTIME_VERSION" in os.environ
            else _setting(spark, "spark.sql.sources.default", "delta")
        )
    remote = not destination.is_table and destination.path is None
    return "delta" if remote and is_remote_delta(destination.location, spark) else str(destination.format)


def is_remote_delta(path: str, spark: SparkSession) -> bool:
    return remote_exists(f"{spark_path(path).rstrip('/')}/_delta_log/*.json", spark)


def _setting(spark: SparkSession, name: str, if_hidden: str) -> str:
    try:
        return str(spark.conf.get(name)).lower()
    except Exception:  # Databricks serverless hides its settings
        return if_hidden


def _details(destination: Destination) -> dict[str, str]:
    rows = _spark(destination).sql(f"DESCRIBE TABLE EXTENDED {catalog.sql_name(destination.location)}").collect()
    return {row[0].lower(): row[1] or "" for row in rows}


def read(destination: Destination) -> DataFrame:
    spark = _spark(destination)
    if destination.is_table:
        return spark.table(catalog.sql_name(destination.location))
    return spark.read.format(_format(destination)).load(spark_path(destination.location))


def read_run(destination: Destination) -> DataFrame:
    if destination.run_id and not destination.is_table and _format(destination) != "delta":
        # Reading the whole folder would take the run ids 007 and 7 for one number.
        folder = f"{destination.location.rstrip('/')}/{RUN_ID}={destination.run_id.replace(':', '%3A')}"
        return _spark(destination).read.parquet(folder)
    frame = read(destination)
    return frame.where(frame[RUN_ID] == destination.run_id) if destination.run_id else frame


def check(destination: Destination, columns: list[str] | None = None) -> None:
    """A table is the job's own if its diagnostics say so. They are begun before the table is."""
    with spark_errors(f"Cannot write {destination.location}"):
        namespace = catalog.namespace(destination.location) if destination.is_table else ""
        if namespace and not _spark(destination).catalog.databaseExists(namespace):
            raise PasError(f"The schema of {destination.location} does not exist. Create it first.")
        kinds = _kinds(beside(destination))
        if kinds is None:
            raise beside(destination).foreign_error("the diagnostics would go there, and this job did not write it")
        if not exists(destination):
            return
        try:
            frame = read(destination)
        except Exception as error:
            if kinds != {destination.kind}:
                raise destination.foreign_error("this job did not write it") from error
            return  # a first write was killed before it left any rows
        if kinds - {destination.kind} or not (kinds or _is_usable(frame, destination)):
            raise destination.foreign_error(
                f"it holds {min(kinds)}, not {destination.kind}" if kinds else "this job did not write it"
            )
        if destination.run_id is not None:
            destination.check_columns(frame.columns, columns)
        elif not destination.overwrite and frame.limit(1).collect():
            raise destination.exists_error()


def _is_usable(frame: DataFrame, destination: Destination) -> bool:
    """With no diagnostics: an administrator may have made the table, or a writer been killed before them."""
    ours = {"estimates": "ci_lower", "summary": "summary_format", "plan": "extra_labels", "backtest": "mse_se"}
    # Scores have no column of their own. Replacing one run leaves the rest, and its columns must match.
    by_run = destination.kind == "scores" and destination.run_id is not None and RUN_ID in frame.columns
    return by_run or ours.get(destination.kind) in frame.columns or not frame.limit(1).collect()


def _kinds(diagnostics: Destination) -> set[str] | None:
    if not exists(diagnostics):
        return set()
    try:
        frame = read(diagnostics)
    except Exception:
        return None if diagnostics.is_table else set()
    if not {"kind", "diagnostics"} <= set(frame.columns):
        return None
    return {row[0] for row in frame.select("kind").distinct().collect()}


def write(frame: DataFrame, describe: Callable[[DataFrame], dict[str, Any]], destination: Destination) -> None:
    from pyspark.sql import functions as F

    def record(text: str | None) -> None:
        row = (
            _spark(destination)
            .range(1, numPartitions=1)
            .select(
                F.lit(destination.kind).alias("kind"),
                F.current_timestamp().alias("written_at"),
                F.lit(text).cast("string").alias("diagnostics"),
                F.lit(destination.run_id).cast("string").alias(RUN_ID),
            )
        )
        _despite_races(lambda: _replace(row, diagnostics))

    with spark_errors(f"Cannot write {destination.location}"):
        check(destination, frame.columns)
        destination = replace(destination, format=_format(destination))
        diagnostics = beside(destination)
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
    run_id, kind = destination.run_id, str(destination.format)
    writer = frame.write.format(kind).mode("overwrite")
    if run_id is None:
        writer = writer.option("overwriteSchema", "true") if kind == "delta" else writer
        if destination.is_table:
            writer.saveAsTable(catalog.sql_name(destination.location))
        else:
            writer.save(spark_path(destination.location))
    elif destination.is_table:
        _replace_run_in_table(frame, destination)
    elif kind == "delta":
        if not _has_log(destination):
            # With a partition for each run, runs that write at once do not conflict.
            empty = _spark(destination).createDataFrame([], frame.schema)
            empty.write.format(kind).mode("append").partitionBy(RUN_ID).save(spark_path(destination.location))
        _check_types(frame, destination)
        writer.option("replaceWhere", f"{RUN_ID} = '{run_id}'").save(spark_path(destination.location))
    else:
        # The default, static mode would erase every other run.
        writer.partitionBy(RUN_ID).option("partitionOverwriteMode", "dynamic").save(spark_path(destination.location))


def _has_log(destination: Destination) -> bool:
    if destination.path:
        log_folder = os.path.join(destination.path, "_delta_log")
        return os.path.isdir(log_folder) and any(name.endswith(".json") for name in os.listdir(log_folder))
    return is_remote_delta(destination.location, _spark(destination))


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

    spark, name = _spark(destination), catalog.sql_name(destination.location)
    if not exists(destination):
        empty = spark.createDataFrame([], frame.schema).write.format(str(destination.format)).partitionBy(RUN_ID)
        # Stored with the table, this option spares the caller's session a setting.
        (empty if destination.format == "delta" else empty.option("partitionOverwriteMode", "dynamic")).saveAsTable(
            name
        )
    _check_types(frame, destination)
    ordered = frame.select([F.col(quoted(column)) for column in spark.table(name).columns])
    details = _details(destination)
    if details.get("provider", "").lower() in ("delta", "iceberg"):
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
