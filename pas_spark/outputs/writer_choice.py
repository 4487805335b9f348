"""Which writer an output gets. A remote one is tried with a small file, so that a refusal comes before the pass."""

from __future__ import annotations

import os
from dataclasses import replace
from importlib.util import find_spec
from typing import TYPE_CHECKING

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.folders import FolderWriter
from pas_spark.outputs.local_delta import DeltaWriter
from pas_spark.outputs.object_folders import ObjectFolderWriter
from pas_spark.outputs.remote_file import RemoteFileWriter
from pas_spark.outputs.single_file import FileWriter
from pas_spark.outputs.spark_tables import SparkWriter
from pas_spark.outputs.writer import Writer
from pas_spark.tables import delta, paths
from pas_spark.tables.session import get_session, sign_of_spark
from pas_spark.tables.stores import access
from pas_spark.tables.stores.hadoop import HadoopFiles
from pas_spark.tables.stores.places import TEMPORARY, ArrowPlace, Place, hadoop_place, open_place, write_id

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def writer_for(destination: Destination) -> Writer:
    if destination.is_table:
        return SparkWriter(destination)
    if destination.is_text and destination.is_remote:
        return RemoteFileWriter(destination, writable_file(destination.location, destination.spark))
    if destination.is_text:
        return FileWriter(destination, destination.path)
    if destination.format == "delta":
        return _delta_writer(destination)
    return _remote_folder_writer(destination) if destination.is_remote else FolderWriter(destination)


def writable_file(uri: str, spark: SparkSession | None) -> Place:
    """A remote file, by the first way that can write beside it."""

    def trial(place: Place) -> None:
        _try_writing(place.folder())

    try:
        return open_place(uri, spark, trial)
    except OSError:
        if spark is not None or (paths.scheme(uri) in paths.OBJECT_SCHEMES and not _is_spark_set_up()):
            raise
    return open_place(uri, get_session(), trial)


def _is_spark_set_up() -> bool:
    """Then it may have credentials that PyArrow has not."""
    return bool(sign_of_spark() and find_spec("pyspark"))


def _try_writing(folder: Place) -> None:
    if isinstance(folder, ArrowPlace):
        folder.check_bucket()
    trial = folder / f"{TEMPORARY}trial-{write_id()}"
    trial.write(b"")
    trial.remove()


def _delta_writer(destination: Destination) -> Writer:
    spark = destination.spark
    has_deltalake = delta.deltalake_opens(destination.path or destination.location)
    if spark is None and destination.is_remote and not has_deltalake and _is_spark_set_up():
        spark = get_session()
    if spark is not None:
        obstacle = delta.obstacle_for_spark(destination.location, spark)
        if obstacle is None:
            return _spark_writer(destination, spark)
        if not has_deltalake:
            raise PasError(f"Cannot write the Delta table {destination.location}. {obstacle}")
        log.debug("This Spark cannot write %s, so the driver does, with deltalake.", destination.location)
    return DeltaWriter(destination, _arrow_folder(destination) if destination.is_remote else None)


def _remote_folder_writer(destination: Destination) -> Writer:
    """PyArrow is first on S3, where Spark cannot replace a run in one step. Databricks' own committer can."""
    spark = destination.spark
    if paths.scheme(destination.location) not in paths.OBJECT_SCHEMES:
        return _spark_writer(destination, destination.session)
    if spark is not None and (_on_databricks() or not paths.is_s3(destination.location)):
        try:
            return _spark_writer(destination, spark)
        except PasError:
            return ObjectFolderWriter(destination, _arrow_folder(destination))
    try:
        return ObjectFolderWriter(destination, _arrow_folder(destination))
    except OSError as refusal:
        if spark is None and not _is_spark_set_up():
            raise
        try:
            writer = _spark_writer(destination, spark or get_session())
        except PasError as error:
            if isinstance(refusal.__cause__, paths.NeedsSpark):
                raise OSError(f"{refusal}. {error}") from None
            raise refusal from None
        log.debug("Spark writes %s itself: %s", destination.location, access.explained(refusal))
        return writer


def _arrow_folder(destination: Destination) -> ArrowPlace:
    folder = ArrowPlace.of(destination.location, destination.spark)
    folder.check_bucket()
    if folder.size() is None:  # the writer refuses a file
        _try_writing(folder)
    return folder


def _spark_writer(destination: Destination, spark: SparkSession) -> Writer:
    destination = replace(destination, location=access.for_spark(destination.location, spark), spark=spark)
    hadoop = HadoopFiles.of(spark)
    # Databricks gives its own writes credentials that Hadoop's file systems do not get.
    if hadoop and destination.is_remote and not _on_databricks():
        folder = hadoop_place(destination.location, spark)
        if folder.size() is None:
            was_there = hadoop.exists(folder.path)
            trial = folder / f"{TEMPORARY}trial-{write_id()}"
            trial.touch()
            trial.remove()
            if not was_there and not folder.is_filled():
                hadoop.remove_if_empty(folder.path)
    return SparkWriter(destination)


def _on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ
