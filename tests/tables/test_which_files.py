"""Each file holds its own power of two as a label, so the sum of the labels shows which files were read.

Hudi, Iceberg and Databricks are absent: their folders are made by hand, as their documents describe them.
"""

import json
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pas_spark import PasError
from tests.conftest import KIND
from tests.helpers import estimates

on_spark = pytest.mark.spark


def put(root, files):
    for name, content in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            path.write_text(content)
        elif name.endswith(".csv"):
            path.write_text(f"g,y,f\na,{content},1\n")
        else:
            pq.write_table(pa.table({"g": ["a"], "y": [float(content)], "f": [1.0]}), path)


def total(path, **options):
    table = estimates(path, method="classical", **options)
    return round((table.label_mean * table.n_labeled).sum())


@pytest.fixture(
    params=[
        "arrow",
        pytest.param("scan", marks=[on_spark, pytest.mark.slow]),
        pytest.param("spark_only", marks=on_spark),
    ]
)
def read(request, tmp_path, remote):
    """The three routes: PyArrow lists and reads, PyArrow lists and Spark reads, and Spark does both."""
    if request.param == "arrow":
        return lambda path, **options: total(f"{tmp_path}/{path}", engine="local", **options)
    request.getfixturevalue("spark")
    root = tmp_path if request.param == "scan" else remote
    return lambda path, **options: total(f"{root}/{path}", engine="spark", direct_read=False, **options)


TREE = {
    "t/p.parquet": 1,
    "t/a/p.parquet": 2,
    "t/a/b/p.parquet": 4,
    "t/c d/p.parquet": 8,
    "t/_temporary/0/p.parquet": 16,
    "t/.staging/p.parquet": 32,
    "t/a/_temporary/p.parquet": 64,
    "t/a/p.parquet.tmp": 128,
}


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("t/**", 15),
        ("t/a/**/*.parquet", 6),
        ("t/**/b", 4),
        ("t/*/*/p.parquet", 4),
        ("t/{a,{c d,absent}}/p.*", 10),
        ("t/{a,a/b,a}/p.parquet", 6),
        ("t/[!a]*/?.parquet", 8),
        ("t/_temporary/0", 16),
    ],
)
def test_a_pattern_takes_each_visible_file_once(tmp_path, pattern, expected):
    put(tmp_path, TREE)
    assert total(f"{tmp_path}/{pattern}", engine="local") == expected


def test_every_route_takes_the_same_files(tmp_path, read):
    put(tmp_path, TREE)
    assert (read("t/**/*.parquet"), read("t/{*,a/b}/p.parquet")) == (15, 14)
    with pytest.raises(PasError, match=r"a/b/p\.parquet, in a subfolder.*t/\*\*'"):
        read("t")
    with pytest.raises(PasError, match="matches no file"):
        read("t/*.csv")


def test_text_files_under_a_name_with_brackets(tmp_path, read):
    put(tmp_path, {"r [1]/a.csv": 1, "r [1]/~$a.csv": 2, "r [1]/a.csv.diagnostics.json": "{}", "r 1/a.csv": 4})
    assert read("r [1]") == 1


def test_a_format_is_told_by_content_where_only_spark_can_read(spark, tmp_path, remote):
    put(tmp_path, {"export.txt": '{"g": "a", "y": 3, "f": 1}\n'})
    with zipfile.ZipFile(tmp_path / "download", "w") as archive:
        archive.writestr("rows.csv", "g,y,f,note\n" + f"a,1,1,{'x' * 1000}\n" * 5000)
    assert (total(f"{remote}/export.txt"), total(f"{remote}/download")) == (3, 5000)


def test_partition_columns_under_a_pattern(tmp_path, read):
    put(tmp_path, {"t/day=007/x/h=1/p.parquet": 1, "t/day=7/x/h=1/p.parquet": 2, "t/day=7/_tmp.h=1/p.parquet": 4})
    assert read("t/day=*/*", by=["day", "h"]) == 3


@pytest.mark.parametrize(
    ("marker", "name"), [(".hoodie/hoodie.properties", "Hudi"), ("metadata/00001-a.metadata.json", "Iceberg")]
)
def test_hudi_and_iceberg_are_refused_at_inside_and_over(tmp_path, read, marker, name):
    put(tmp_path, {f"lake/t/{marker}": "{}", "lake/t/data/day=1/p.parquet": 1})
    for path in ("lake/t", "lake/t/data/day=1/p.parquet", "lake/*/data", "lake"):
        with pytest.raises(PasError, match=f"{name} table .*lake/t,"):
            read(path)


def test_a_folder_that_is_only_called_metadata_is_no_log(tmp_path):
    put(tmp_path, {"metadata/notes.json": "{}", "data/p.parquet": 1})
    assert total(tmp_path / "data", engine="local") == 1


def batch(*names):
    unused = {"size": 1, "isDir": False, "modificationTime": 0, "blockReplication": 1, "blockSize": 1}
    return "\n".join(["v1", *(json.dumps({"path": f"file:/moved/{name}", "action": "add"} | unused) for name in names)])


def test_a_streams_log_says_which_files_count(tmp_path, read):
    put(tmp_path, {"s/day=1/a.parquet": 1, "s/day=1/b.parquet": 2, "s/day=x y/b.parquet": 4, "s/day=1/c.parquet": 8})
    logs = {"8": batch("day=1/c.parquet"), "9.compact": batch("day=1/a.parquet"), "10": batch("day=x%20y/b.parquet")}
    put(tmp_path / "s" / "_spark_metadata", logs)
    assert (read("s"), read("s/day=1"), read("*/day=x*/*.parquet")) == (5, 1, 4)
    (tmp_path / "s/day=1/a.parquet").unlink()
    with pytest.raises(PasError, match="names 2 files, and only 1"):
        read("s")


@pytest.mark.slow
def test_a_real_stream_is_read_as_spark_reads_it(spark, tmp_path):
    put(tmp_path, {"in/a.parquet": 1, "in/b.parquet": 2})
    rows = spark.readStream.schema("g string, y double, f double").parquet(str(tmp_path / "in"))
    writer = rows.writeStream.partitionBy("g").option("checkpointLocation", str(tmp_path / "check"))
    writer.trigger(availableNow=True).start(str(tmp_path / "sink")).awaitTermination()
    put(tmp_path, {"sink/g=a/part-failed.parquet": 4})
    assert total(tmp_path / "sink", engine="local") == 3


def test_only_what_databricks_committed_counts(tmp_path, read, request):
    names = {
        f"part-0-tid-{write}-{task}.parquet": 2**index
        for index, (write, task) in enumerate(["1a", "2a", "2b", "3a", "4a"])
    }
    replaced, current, _retried, _unfinished, _cleared = names
    put(tmp_path / "t/day=1", names | {f"_started_{write}": "" for write in "123"})
    commits = {"1": {"added": [replaced], "removed": []}, "2": {"added": [current], "removed": [replaced]}}
    put(tmp_path / "t/day=1", {f"_committed_{write}": json.dumps(commit) for write, commit in commits.items()})
    if KIND == "connect" and "spark_only" in request.node.name:
        with pytest.raises(PasError, match="commit markers"):
            read("t")
    else:
        assert (read("t"), read("t/*/*.parquet")) == (18, 18)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"_committed_1": "{"}, "_committed_1 cannot be read"),
        ({"_started_1": ""}, "never finished"),
        ({"_spark_metadata/1": batch("p.parquet")}, "a batch is missing"),
        ({"_spark_metadata/0": "v1\n{"}, "cannot be read"),
    ],
)
def test_a_log_that_does_not_tell_is_refused(tmp_path, files, message):
    put(tmp_path, files | {"p.parquet": 1})
    with pytest.raises(PasError, match=message):
        total(tmp_path, engine="local")


def test_a_delta_table_is_seen_from_inside_on_a_file_system_that_only_spark_knows(spark, tmp_path, remote):
    put(tmp_path, {"t/_delta_log/00000000000000000000.json": "{}", "t/day=1/p.parquet": 1})
    for path in ("t", "t/day=1", "*/day=*"):
        with pytest.raises(PasError, match=r"is a Delta table\. This Spark has no Delta"):
            total(f"{remote}/{path}")
