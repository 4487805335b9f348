"""Spark removes no old rows before the new ones are whole."""

import os

import pandas as pd
import pytest

from pas_spark import PasError
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import read_back, write_frame
from pas_spark.tables.stores.hadoop import HadoopFiles
from tests.outputs.test_writes import result


def write(frame, output, run_id=None):
    destination = Destination.of(output, "scores", None, run_id, True, frame.sparkSession)
    write_frame(frame, lambda _: {}, destination, ())
    return destination


def stored_ids(destination):
    return sorted(row.id for row in read_back(destination).frame.collect())


@pytest.mark.parametrize("run_id", [None, pytest.param("a", marks=pytest.mark.slow)])
@pytest.mark.parametrize("place", ["folder", "table"])
def test_a_task_that_fails_leaves_the_old_rows(spark, remote, place, run_id):
    output = f"{remote}/out" if place == "folder" else f"table:failing_{run_id}"
    destination = write(spark.range(3), output, run_id)
    failing = spark.range(0, 10, 1, 2).selectExpr("IF(id < 9, id, raise_error('the last row fails')) AS id")
    with pytest.raises(PasError, match="Cannot write"):
        write(failing, output, run_id)
    assert stored_ids(destination) == [0, 1, 2]
    assert not spark.sql("SHOW TABLES LIKE '*_pas_*'").collect()


@pytest.mark.parametrize("place", ["folder", "table"])
def test_rows_that_are_read_from_the_output_itself_survive(spark, tmp_path, remote, place):
    """No input is named here, as if every check of names had missed it."""
    output = f"{remote}/out" if place == "folder" else "table:read_and_written"
    destination = write(spark.range(3), output)
    write(read_back(destination).frame.selectExpr("id + 10 AS id"), output)
    assert stored_ids(destination) == [10, 11, 12]
    assert not spark.sql("SHOW TABLES LIKE '*_pas_*'").collect()
    assert HadoopFiles.of(spark) is None or not list(tmp_path.glob(".pas-*"))


@pytest.mark.slow
@pytest.mark.classic
def test_the_old_folder_comes_back_if_the_new_cannot_take_its_place(spark, remote, monkeypatch):
    destination = write(spark.range(3), f"{remote}/out")
    rename = HadoopFiles.rename

    def failing_rename(self, old_uri, new_uri):
        if ".pas-tmp-" in old_uri:
            raise OSError("the store is busy")
        rename(self, old_uri, new_uri)

    monkeypatch.setattr(HadoopFiles, "rename", failing_rename)
    with pytest.raises(PasError, match=r"busy\. The old rows are in \S+/out, and"):
        write(spark.range(5), f"{remote}/out")
    assert stored_ids(destination) == [0, 1, 2]


@pytest.mark.slow
def test_a_catalog_that_cannot_rename_gets_a_copy(spark, monkeypatch):
    """The refusal stands in for that of AWS Glue."""
    destination = write(spark.range(3), "table:never_renamed")
    sql = spark.sql
    monkeypatch.setattr(spark, "sql", lambda text: sql("NOT SUPPORTED" if "RENAME" in text else text))
    write(spark.table("never_renamed").selectExpr("id + 10 AS id"), "table:never_renamed")
    assert stored_ids(destination) == [10, 11, 12]
    assert not spark.sql("SHOW TABLES LIKE '*_pas_*'").collect()


def test_a_file_added_to_a_remote_folder_stops_an_overwrite(spark, tmp_path, remote):
    result(3).write(f"{remote}/a b")
    (tmp_path / "a b" / "labels.csv").write_text("id,y\n1,1\n")
    with pytest.raises(PasError, match=r"also holds labels\.csv"):
        result(2).write(f"{remote}/a b", overwrite=True)
    os.remove(tmp_path / "a b" / "labels.csv")
    result(2).write(f"{remote}/a b", overwrite=True)
    assert len(pd.read_parquet(tmp_path / "a b")) == 2
