"""Replacing a whole folder or plain catalog table with Spark.

Spark's own overwrite deletes the old rows and then computes the new ones, so a failed task leaves neither.
Here the new rows are first written whole under another name.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from pas_spark.base.errors import PasError, first_line
from pas_spark.outputs import atomic
from pas_spark.outputs.destination import Destination
from pas_spark.tables import catalog
from pas_spark.tables.listing.pattern import escaped
from pas_spark.tables.stores.hadoop import HadoopFiles

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


def replace_folder(frame: DataFrame, destination: Destination) -> None:
    spark = destination.session
    target = destination.location.rstrip("/")
    folder, _, name = target.rpartition("/")
    hadoop = HadoopFiles.of(spark)
    if hadoop is None:
        # Spark Connect can neither rename nor remove a folder, so one is used every time, and is emptied afterwards.
        staged = f"{folder}/{atomic.TEMPORARY}{name}"
        frame.write.mode("overwrite").parquet(staged)
        rows = spark.read.schema(frame.schema).parquet(escaped(staged))
        _copy(lambda: rows.write.mode("overwrite").parquet(target), staged, destination)
        spark.range(0).write.mode("overwrite").parquet(staged)
        return

    write_id = _write_id()
    staged = f"{folder}/{atomic.TEMPORARY}{name}.{write_id}"
    aside = f"{folder}/{atomic.OLD}{name}.{write_id}"
    try:
        frame.write.parquet(staged)
        hadoop.rename(target, aside)
    except BaseException:
        with suppress(Exception):
            # On an object store a rename that fails may have moved some files, and then the new rows must stay.
            if not hadoop.exists(aside):
                hadoop.remove(staged)
        raise
    _finish_swap(hadoop.rename, staged=staged, target=target, aside=aside)
    hadoop.remove(aside)


def replace_table(frame: DataFrame, destination: Destination) -> None:
    spark = destination.session
    write_id = _write_id()
    target = catalog.sql_name(destination.location)
    staged = catalog.sql_name(destination.location, f"_pas_new_{write_id}")
    aside = catalog.sql_name(destination.location, f"_pas_old_{write_id}")

    def save(rows: DataFrame, name: str) -> None:
        rows.write.format(str(destination.format)).mode("overwrite").saveAsTable(name)

    def rename(old_name: str, new_name: str) -> None:
        spark.sql(f"ALTER TABLE {old_name} RENAME TO {new_name}").collect()

    def drop(name: str) -> None:
        spark.sql(f"DROP TABLE IF EXISTS {name}").collect()

    try:
        save(frame, staged)
    except BaseException:
        with suppress(Exception):
            drop(staged)
        raise
    try:
        rename(target, aside)
    except Exception:  # some catalogs, such as AWS Glue, cannot rename a table
        _copy(lambda: save(spark.table(staged), target), staged, destination)
        drop(staged)
        return
    _finish_swap(rename, staged=staged, target=target, aside=aside)
    drop(aside)
    spark.catalog.refreshTable(target)


def _write_id() -> str:
    """Each write has names of its own, so that two at once never mix their rows."""
    return uuid.uuid4().hex[:12]


def _finish_swap(rename: Callable[[str, str], None], staged: str, target: str, aside: str) -> None:
    """The old rows are `aside`. If the new ones cannot take their place, they are brought back."""
    try:
        rename(staged, target)
    except Exception as error:
        old_rows = aside
        with suppress(Exception):
            rename(aside, target)
            old_rows = target
        raise PasError(
            f"Cannot replace {target}: {first_line(error)}. The old rows are in {old_rows}, and the new in {staged}."
        ) from error


def _copy(overwrite: Callable[[], None], staged: str, destination: Destination) -> None:
    try:
        overwrite()
    except Exception as error:
        raise PasError(
            f"Cannot replace {destination.location}: {first_line(error)}. The new rows are whole in {staged}."
        ) from error
