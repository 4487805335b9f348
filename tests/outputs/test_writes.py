import json
import os
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pyarrow as pa
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.outputs import atomic
from tests.helpers import COLUMNS, make_rows


def result(problems, **options):
    return pas_spark.estimate(make_rows(problems), **COLUMNS, method="ppi", **options)


def runs(frame):
    return frame.run_id.astype(str).value_counts().to_dict()


READERS = {
    "out": pd.read_parquet,
    "out.csv": lambda path: pd.read_csv(path, dtype=str),
    "out.jsonl": lambda path: pd.read_json(path, lines=True, dtype=False),
}


@pytest.mark.parametrize("name", READERS)
def test_a_rerun_replaces_exactly_its_own_rows(tmp_path, name):
    for problems, run_id in ((5, "007"), (4, "7"), (6, "manual__2026-12-20T08:00:00+00:00"), (3, "007")):
        result(problems).write(tmp_path / name, run_id=run_id)
    assert runs(READERS[name](tmp_path / name)) == {"007": 3, "7": 4, "manual__2026-12-20T08:00:00+00:00": 6}
    diagnostics = pas_spark.read_diagnostics(tmp_path / name, "007")
    assert (diagnostics["run_id"], diagnostics["counts"]["problems"]) == ("007", 3)
    assert len([path for path in tmp_path.rglob("*.json") if json.loads(path.read_text())["run_id"] == "007"]) == 1


def test_spark_reads_a_folder_of_runs(spark, tmp_path):
    result(2).write(tmp_path / "out", run_id="007")
    result(3).write(tmp_path / "out", run_id="2026-12-20T08:00")
    assert runs(spark.read.parquet(str(tmp_path / "out")).toPandas()) == {"007": 2, "2026-12-20T08:00": 3}


@pytest.mark.parametrize("exchange", [True, False])
@pytest.mark.parametrize("name", READERS)
def test_without_a_run_id_replacing_needs_overwrite(tmp_path, name, exchange, monkeypatch):
    if not exchange:
        monkeypatch.setattr(atomic, "_exchange", lambda *_: False)
    result(5, output=tmp_path / name)
    with pytest.raises(PasError, match="--overwrite"):
        result(3, output=tmp_path / name)
    with pytest.raises(PasError, match="written with no run id"):
        result(3, output=tmp_path / name, run_id="a")
    result(4, output=tmp_path / name, overwrite=True)
    assert len(READERS[name](tmp_path / name)) == pas_spark.read_diagnostics(tmp_path / name)["counts"]["problems"] == 4
    assert not list(tmp_path.rglob(".pas-*"))


@pytest.mark.parametrize("options", [{"overwrite": True}, {"run_id": "a"}])
def test_a_folder_that_the_job_did_not_write_is_never_touched(tmp_path, options):
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "part-0.parquet").write_text("precious")
    pas_spark.summarize(make_rows(), **COLUMNS, output=tmp_path / "summary")
    for name, message in (
        ("theirs", "did not write it"),
        ("summary", "holds summary"),
        ("theirs/part-0.parquet", "it is a file"),
    ):
        with pytest.raises(PasError, match=message):
            result(3, output=tmp_path / name, **options)
    assert (tmp_path / "theirs" / "part-0.parquet").read_text() == "precious"


def test_a_file_added_to_the_output_stops_an_overwrite(tmp_path):
    result(3, output=tmp_path / "out")
    (tmp_path / "out" / "notes.txt").touch()
    with pytest.raises(PasError, match=r"also holds notes\.txt"):
        result(3, output=tmp_path / "out", overwrite=True)


@pytest.mark.parametrize(
    ("source", "output"),
    [
        ("in/rows.csv", "in/rows.csv"),
        ("in/rows.csv", "link.csv"),
        ("in/rows.csv", "in"),
        ("in", "in/out"),
        ("in/*.csv", "in/out.csv"),
    ],
)
def test_an_input_is_never_the_output(tmp_path, source, output):
    (tmp_path / "in").mkdir()
    make_rows().to_csv(tmp_path / "in" / "rows.csv")
    (tmp_path / "link.csv").symlink_to(tmp_path / "in" / "rows.csv")
    with pytest.raises(PasError, match="an input"):
        pas_spark.estimate(tmp_path / source, **COLUMNS, engine="local", output=tmp_path / output, overwrite=True)


def test_runs_with_other_columns_or_types_are_refused(tmp_path):
    result(3, output=tmp_path / "out", run_id="a")
    for rows, by, message in (
        (make_rows(), "truth", "other columns"),
        (make_rows().assign(g=1), "g", "is string in the runs"),
    ):
        with pytest.raises(PasError, match=message):
            pas_spark.estimate(rows, **COLUMNS | {"by": by}, output=tmp_path / "out", run_id="b")


@pytest.mark.parametrize("name", READERS)
def test_runs_that_write_at_once_all_survive(tmp_path, name):
    outcome = result(3)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda index: outcome.write(tmp_path / name, run_id=f"r{index}"), range(16)))
    assert runs(READERS[name](tmp_path / name)) == {f"r{index}": 3 for index in range(16)}


def test_formulas_are_inert_in_csv_and_exact_in_parquet(tmp_path):
    keys = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "'=1", "-5", "a=b"]
    outcome = pas_spark.estimate(
        pa.table({"=g": keys, "y": [-1.0] * 8, "f": [1.0] * 8}), by="=g", label="y", prediction="f"
    )
    outcome.write(tmp_path / "out.csv")
    outcome.write(tmp_path / "out")
    text = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert set(text["'=g"]) == {"'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "'\t=1", "''=1", "-5", "a=b"} and set(
        text.label_mean
    ) == {"-1"}
    assert set(pd.read_parquet(tmp_path / "out")["=g"]) == set(keys)


def test_reruns_in_a_catalog_table(spark):
    for problems, run_id in ((5, "007"), (4, "7"), (3, "007")):
        result(problems).write("table:reruns", run_id=run_id)
    assert runs(spark.table("reruns").toPandas()) == {"007": 3, "7": 4}
    stored = {row.run_id: json.loads(row.diagnostics) for row in spark.table("reruns_diagnostics").collect()}
    assert {run_id: own["counts"]["problems"] for run_id, own in stored.items()} == {"007": 3, "7": 4}


def test_a_catalog_table_is_replaced_only_with_overwrite_and_only_if_it_is_ours(spark):
    result(5).write("table:once")
    with pytest.raises(PasError, match="--overwrite"):
        result(3).write("table:once")
    result(4).write("table:once", overwrite=True)
    spark.createDataFrame([("a", 1.0, 1.0)], "g string, y double, f double").write.saveAsTable("precious")
    with pytest.raises(PasError, match="did not write it"):
        result(3).write("table:precious", overwrite=True)
    with pytest.raises(PasError, match="an input"):
        pas_spark.estimate("table:default.precious", **COLUMNS, output="table:PRECIOUS", overwrite=True)
    assert (spark.table("once").count(), spark.table("precious").count()) == (4, 1)


def test_a_table_whose_other_runs_would_be_erased_is_refused(spark):
    result(2).to_spark().selectExpr("*", "'old' AS run_id").write.saveAsTable("unpartitioned")
    with pytest.raises(PasError, match="would erase the others"):
        result(3).write("table:unpartitioned", run_id="new")
    assert spark.table("unpartitioned").count() == 2


@pytest.mark.parametrize("name", ["a; DROP TABLE b", "parquet.`/tmp/x`", "a.b.c.d", ""])
def test_a_table_name_never_becomes_sql(name):
    with pytest.raises(PasError, match="not a table name"):
        result(3, output=f"table:{name}")


def test_reruns_on_a_file_system_that_only_spark_knows(spark, tmp_path, remote):
    for problems, run_id in ((5, "a"), (4, "b"), (3, "a")):
        result(problems).write(f"{remote}/out", run_id=run_id)
    assert runs(pd.read_parquet(tmp_path / "out")) == {"a": 3, "b": 4}
    assert sorted(name for name in os.listdir(tmp_path / "out" / "_diagnostics") if "=" in name) == [
        "run_id=a",
        "run_id=b",
    ]
