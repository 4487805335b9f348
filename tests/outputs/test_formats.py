"""An output is what its name says, and is valid in that format."""

import csv
import datetime
import decimal
import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import write_frame, write_table
from pas_spark.tables import paths
from tests.helpers import COLUMNS, make_rows
from tests.outputs.test_writes import result, runs


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def write(table, path, run_id=None, kind="estimates"):
    write_table(table, {}, Destination.of(path, kind, None, run_id, False), ())


@pytest.mark.parametrize("name", ["e.xls", "e.XLSX", "e.html", "e.feather", "e.orc", "e.csv.gz", "e.csv.zip", "e.md/"])
def test_a_name_that_promises_another_format_is_refused(tmp_path, name):
    with pytest.raises(PasError, match="the job writes no"):
        result(2, output=f"{tmp_path}/{name}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "format"), [("e.csv", "parquet"), ("e.parquet", "csv"), ("e.jsonl", "csv")])
def test_a_format_that_contradicts_the_name_is_refused(tmp_path, name, format):
    with pytest.raises(PasError, match="is named as"):
        result(2, output=tmp_path / name, output_format=format)


@pytest.mark.parametrize("name", ["e.xls", "e.feather", "e.zip", "e.v2"])
def test_a_daily_job_goes_on_adding_to_its_folder_whatever_it_is_named(tmp_path, name):
    result(2).write(tmp_path / "old", run_id="a")
    (tmp_path / "old").rename(tmp_path / name)
    result(3, output=tmp_path / name, run_id="b")
    assert runs(pd.read_parquet(tmp_path / name)) == {"a": 2, "b": 3}


def test_the_same_holds_where_only_spark_can_write(spark, tmp_path, remote):
    with pytest.raises(PasError, match="the job writes no"):
        result(2).write(f"{remote}/e.xls", run_id="a")
    result(2).write(f"{remote}/old", run_id="a")
    (tmp_path / "old").rename(tmp_path / "e.xls")
    result(3).write(f"{remote}/e.xls", run_id="b")
    assert runs(pd.read_parquet(tmp_path / "e.xls")) == {"a": 2, "b": 3}


def test_a_json_file_is_one_array_through_reruns(tmp_path):
    for problems, run_id in ((5, "a"), (4, "b"), (3, "a")):
        result(problems).write(tmp_path / "e.json", run_id=run_id)
    assert runs(pd.DataFrame(strict((tmp_path / "e.json").read_text()))) == {"a": 3, "b": 4}
    write(pa.table({"g": pa.array([], pa.string())}), tmp_path / "none.json")
    assert strict((tmp_path / "none.json").read_text()) == []


def test_a_json_file_that_holds_lines_goes_on_in_lines(tmp_path):
    result(2).write(tmp_path / "e.json", run_id="a", output_format="jsonl")
    result(3).write(tmp_path / "e.json", run_id="b")
    assert runs(pd.read_json(tmp_path / "e.json", lines=True)) == {"a": 2, "b": 3}


def test_json_is_strict_whatever_the_values(tmp_path):
    inf, nan = float("inf"), float("nan")
    columns = {
        "x": [nan, -inf],
        "list": [[inf, nan], None],
        "bytes": [[b"\xff"], []],
        "n": [decimal.Decimal("1.5"), None],
    }
    write(pa.table(columns | {"day": [datetime.date(2026, 1, 2), None]}), tmp_path / "e.jsonl")
    assert [strict(line) for line in (tmp_path / "e.jsonl").read_text().splitlines()] == [
        {"x": None, "list": ["inf", None], "bytes": ["/w=="], "n": "1.5", "day": "2026-01-02"},
        {"x": "-inf", "list": None, "bytes": [], "n": None, "day": None},
    ]


@pytest.mark.parametrize(("name", "delimiter"), [("e.csv", ","), ("e.tsv", "\t")])
def test_awkward_keys_and_names_survive_a_second_run(tmp_path, name, delimiter):
    keys = ['a "b"', "a,b", "a\tb", "a\r\nb", "a\u2028b", "é\\", "x" * 200_000]
    for run_id in "aba":
        write(pa.table({"@when, and\nwhere": keys}), tmp_path / name, run_id)
    with open(tmp_path / name, encoding="utf-8", newline="") as stream:
        header, *rows = csv.reader(stream, delimiter=delimiter)
    assert header == ["'@when, and\nwhere", "run_id"] and rows == [[key, run_id] for run_id in "ba" for key in keys]


def test_an_empty_value_in_a_lone_column_is_still_a_row(tmp_path):
    write(pa.table({"prediction": [1.0, None, 2.0]}), tmp_path / "e.csv")
    assert len(pd.read_csv(tmp_path / "e.csv")) == 3


def test_spark_and_arrow_read_any_column_name_from_parquet(spark, tmp_path):
    names = ["a b", "a.b", "x=(1),{2};", "`", "é\n", "Estimate"]
    rows = make_rows(2).assign(**dict.fromkeys(names, "k"))
    pas_spark.estimate(rows, **COLUMNS | {"by": names}, output=tmp_path / "e", run_id="a")
    stored = pq.read_table(tmp_path / "e").column_names
    assert stored[:5] == names[:5] and list(spark.read.parquet(str(tmp_path / "e")).first().asDict()) == stored


def test_a_new_kind_of_table_needs_no_declaration(tmp_path):
    write(pa.table({"rank": [1]}), tmp_path / "e", "a", kind="ranks")
    with pytest.raises(PasError, match="holds ranks, not estimates"):
        result(2).write(tmp_path / "e", run_id="b")


@pytest.mark.parametrize(
    ("source", "output"), [("in/**/*.csv", "in/a/b/e.csv"), ("{in,x}/*.csv", "in/e.csv"), ("in/**", "in/a/e")]
)
def test_an_output_that_a_pattern_would_match_is_refused(tmp_path, source, output):
    with pytest.raises(PasError, match="an input"):
        pas_spark.estimate(tmp_path / source, **COLUMNS, engine="local", output=tmp_path / output)


def test_only_the_driver_writes_workspace_files(spark, tmp_path, monkeypatch):
    """A local folder stands in for the /Workspace of Databricks."""
    monkeypatch.setattr(paths, "WORKSPACE", f"{tmp_path}/")
    destination = Destination.of(tmp_path / "scores", "scores", None, "a", False, spark)
    write_frame(spark.range(3), lambda rows: {"rows": rows.count()}, destination, ())
    assert [path.name for path in (tmp_path / "scores/run_id=a").glob("part*")] == ["part-0.parquet"]
    assert pas_spark.read_diagnostics(tmp_path / "scores", "a")["rows"] == 3
    with pytest.raises(PasError, match="Executors cannot write"):
        Destination.of(tmp_path / "e.delta", "scores", None, "a", False, spark)
