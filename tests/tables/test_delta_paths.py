"""Paths at, inside and over real Delta tables. With PAS_TEST_SPARK=sail, Spark reads them; otherwise deltalake does."""

import datetime
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pas_spark import PasError
from pas_spark.tables.inputs import open_source
from pas_spark.tables.source import Reading
from tests.tables.test_which_files import put, total

deltalake = pytest.importorskip("deltalake")


@pytest.fixture
def lake(tmp_path):
    """The first version's rows are retired."""
    days, hours = ["d1", "d1", "d2", "a/b", None], [1, 2, 1, 1, 1]
    for labels in ([100.0] * 5, [1.0, 2.0, 4.0, 8.0, 16.0]):
        rows = pa.table({"g": ["a"] * 5, "y": labels, "f": [1.0] * 5, "day": days, "hour": hours})
        deltalake.write_deltalake(tmp_path / "t", rows, mode="overwrite", partition_by=["day", "hour"])
    return tmp_path


def test_a_path_inside_gives_the_live_rows_of_its_partitions(lake, engine):
    expected = {"t/day=d1": 3, "t/day=d?/hour=1": 5, "t/{day=d2,day=a%2Fb,day=__HIVE*}": 28, "**/*.parquet": 31}
    assert {path: total(f"{lake}/{path}", engine=engine) for path in expected} == expected


@pytest.mark.parametrize(("path", "expected"), [("t/", 31), ("t/*", 31), ("?", 31), ("t/*/hour=2/*.parquet", 2)])
def test_other_spellings(lake, path, expected):
    assert total(f"{lake}/{path}", engine="local") == expected


def test_a_path_that_is_no_set_of_partitions_is_refused(lake, tmp_path_factory):
    link = tmp_path_factory.mktemp("links") / "today"
    link.symlink_to(lake / "t/day=d1")
    put(lake, {"other/p.parquet": 1})
    for path in (next((lake / "t").rglob("part*")), lake, lake / "*", link):
        with pytest.raises(PasError, match="Delta table"):
            total(path, engine="local")


def test_a_sheet_kept_in_a_tables_folder_is_read(lake):
    put(lake, {"t/sheet.csv": 7})
    assert total(lake / "t/sheet.csv", engine="local") == 7


def test_a_table_with_wall_clock_times(tmp_path):
    rows = pa.table(
        {"g": pa.array([0], pa.timestamp("us")), "y": [3.0], "f": [1.0], "day": [datetime.date(2026, 1, 2)]}
    )
    deltalake.write_deltalake(tmp_path, rows, partition_by=["day"])
    assert total(tmp_path / "day=2026-01-*", engine="local") == 3


def test_renamed_columns_and_random_prefixes(tmp_path):
    """The log is made by hand, after the Delta protocol."""
    kinds = {"g": "string", "y": "double", "f": "double"}
    mapping = "delta.columnMapping"
    fields = [
        {
            "name": name,
            "type": kind,
            "nullable": True,
            "metadata": {f"{mapping}.id": i, f"{mapping}.physicalName": f"c{i}"},
        }
        for i, (name, kind) in enumerate(kinds.items(), 1)
    ]
    for prefix, label in (("Xq", 1.0), ("7z", 2.0)):
        (tmp_path / prefix).mkdir()
        pq.write_table(pa.table({"c1": ["a"], "c2": [label], "c3": [1.0]}), tmp_path / prefix / "p.parquet")
    description = {
        "id": "0",
        "format": {"provider": "parquet", "options": {}},
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "partitionColumns": [],
        "configuration": {f"{mapping}.mode": "name", f"{mapping}.maxColumnId": "3"},
    }
    live = {"path": "7z/p.parquet", "size": (tmp_path / "7z/p.parquet").stat().st_size, "partitionValues": {}}
    actions = [
        {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}},
        {"metaData": description},
        {"add": live | {"modificationTime": 0, "dataChange": True}},
    ]
    put(tmp_path, {f"_delta_log/{0:020}.json": "\n".join(map(json.dumps, actions))})
    assert total(tmp_path, engine="local") == total(tmp_path / "*", engine="local") == 2


def test_columns_that_are_read_apart_line_up(tmp_path):
    for start in range(0, 400, 20):
        values = [float(row) for row in range(start, start + 20)]
        rows = pa.table({"g": [int(value) % 7 for value in values], "y": values, "a.b": values, "unused": values})
        deltalake.write_deltalake(tmp_path / "t", rows, mode="append")
    source = open_source(tmp_path / "t", Reading(), None)
    table = source.table(["g", "y", "a.b"]).to_pandas()
    assert sorted(table.y) == list(range(400))
    assert (table.y == table["a.b"]).all()
    assert (table.y % 7 == table.g).all()
