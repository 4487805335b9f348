"""Asking Spark what a catalog table, a Delta table or a remote folder holds, and whether it is the job's own."""

from __future__ import annotations

import os
import posixpath
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.outputs.destination import DIAGNOSTICS, RUN_ID, SIGN_COLUMNS, WRITTEN_BY_JOB, Destination, run_folder
from pas_spark.tables import catalog
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.listing.pattern import escaped
from pas_spark.tables.listing.spark_store import binary_files, remote_exists
from pas_spark.tables.paths import spark_path, split_uri
from pas_spark.tables.spark_reading import spark_errors
from pas_spark.tables.stores.hadoop import HadoopFiles
from pas_spark.tables.stores.places import TEMPORARY

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def diagnostics_of(destination: Destination) -> Destination:
    """Where the diagnostics go. Readers and VACUUM both skip a subfolder that starts with an underscore."""
    if destination.is_table:
        location = catalog.PREFIX + catalog.sql_name(destination.location, DIAGNOSTICS)
    else:
        location = f"{destination.location.rstrip('/')}/{DIAGNOSTICS}"
    return replace(destination, location=location, kind="diagnostics", overwrite=True)


def exists(destination: Destination) -> bool:
    if destination.is_table:
        return bool(destination.session.catalog.tableExists(catalog.sql_name(destination.location)))
    if destination.path:
        return os.path.isfile(destination.path) or (
            os.path.isdir(destination.path) and bool(os.listdir(destination.path))
        )
    return remote_exists(destination.location, destination.session)


def stored_format(destination: Destination) -> str:
    spark = destination.session
    if destination.is_table and exists(destination):
        return table_details(destination).get("provider", "").lower()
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


def table_details(destination: Destination) -> dict[str, str]:
    rows = destination.session.sql(f"DESCRIBE TABLE EXTENDED {catalog.sql_name(destination.location)}").collect()
    return {row[0].lower(): row[1] or "" for row in rows}


def read(destination: Destination) -> DataFrame:
    spark = destination.session
    if destination.is_table:
        return spark.table(catalog.sql_name(destination.location))
    return spark.read.format(stored_format(destination)).load(spark_path(destination.location))


def read_run(destination: Destination) -> DataFrame:
    if destination.run_id and not destination.is_table and stored_format(destination) != "delta":
        # Reading the whole folder would take the run ids 007 and 7 for one number.
        folder = f"{destination.location.rstrip('/')}/{run_folder(destination.run_id)}"
        return destination.session.read.parquet(folder)
    frame = read(destination)
    return frame.where(frame[RUN_ID] == destination.run_id) if destination.run_id else frame


def check_replaceable(destination: Destination, columns: list[str] | None = None) -> None:
    """A table is the job's own if its diagnostics say so. They are begun before the table is."""
    with spark_errors(f"Cannot write {destination.location}"):
        namespace = catalog.namespace(destination.location) if destination.is_table else ""
        if namespace and not destination.session.catalog.databaseExists(namespace):
            raise PasError(f"The schema of {destination.location} does not exist. Create it first.")
        diagnostics = diagnostics_of(destination)
        kinds = _kinds(diagnostics)
        if kinds is None:
            raise diagnostics.foreign_error("the diagnostics would go there, and this job did not write it")
        if not exists(destination) or _holds_only_trials(destination):
            return
        _check_stored_rows(destination, kinds, columns)
        if destination.run_id is None and not destination.is_table and stored_format(destination) == "parquet":
            _check_holds_nothing_else(destination)


def _holds_only_trials(destination: Destination) -> bool:
    """This run or another has tried whether it may write there, and that made the folder."""
    hadoop = HadoopFiles.of(destination.spark) if destination.is_remote else None
    with suppress(OSError):
        return hadoop is not None and hadoop.holds_only(destination.location, TEMPORARY)
    return False


def stored_schema(destination: Destination) -> pa.Schema | None:
    """That of the other runs. In a plain folder each run has its own, so one of them is asked."""
    if destination.run_id is None or not exists(destination):
        return None
    if destination.is_table or stored_format(destination) == "delta":
        frame = read(destination)
    else:
        listed = map(unquote, binary_files(destination.session, [escaped(destination.location)]).inputFiles())
        others = [
            uri for uri in listed if uri.endswith(".parquet") and f"/{run_folder(destination.run_id)}/" not in uri
        ]
        if not others:
            return None
        frame = destination.session.read.parquet(escaped(max(others)))
    source = FrameSource(frame, destination.location)
    return pa.schema(zip(source.columns, source.types(source.columns), strict=True))


def _check_stored_rows(destination: Destination, kinds: set[str], columns: list[str] | None) -> None:
    """`kinds` are those that the diagnostics name."""
    try:
        frame = read(destination)
    except Exception as error:
        if kinds != {destination.kind}:
            raise destination.foreign_error("this job did not write it") from error
        return  # a first write was killed before it left any rows
    if kinds - {destination.kind}:
        raise destination.foreign_error(f"it holds {min(kinds)}, not {destination.kind}")
    if not kinds and not _is_usable(frame, destination):
        raise destination.foreign_error("this job did not write it")
    if destination.run_id is not None:
        destination.check_columns(frame.columns, columns)
    elif not destination.overwrite and frame.limit(1).collect():
        raise destination.exists_error()


def _check_holds_nothing_else(destination: Destination) -> None:
    """The whole folder is about to be replaced, with whatever someone has put in it."""
    listing = binary_files(destination.session, [escaped(destination.location)])
    folder = _path_in(destination.location)
    for uri in listing.inputFiles():
        entry = _path_in(unquote(uri)).removeprefix(f"{folder}/").partition("/")[0]
        if entry and not WRITTEN_BY_JOB.fullmatch(entry):
            raise destination.foreign_error(f"it also holds {entry}, which this job did not write")


def _path_in(uri: str) -> str:
    return posixpath.normpath("/" + split_uri(uri, has_options=False)[1].lstrip("/"))


def _is_usable(frame: DataFrame, destination: Destination) -> bool:
    """With no diagnostics: an administrator may have made the table, or a writer been killed before them."""
    # Scores have no column of their own. Replacing one run leaves the rest, and its columns must match.
    by_run = destination.kind == "scores" and destination.run_id is not None and RUN_ID in frame.columns
    return by_run or SIGN_COLUMNS.get(destination.kind) in frame.columns or not frame.limit(1).collect()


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
