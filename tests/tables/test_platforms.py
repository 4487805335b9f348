"""No cloud store, HDFS or Databricks is here. Each is a stand-in in this process, and nothing opens a connection."""

import pickle
import traceback
from types import SimpleNamespace

import pyarrow as pa
import pytest
from pyarrow import fs

from pas_spark import PasError
from pas_spark.tables import paths
from pas_spark.tables.file import File
from pas_spark.tables.listing.arrow_store import ArrowStore
from pas_spark.tables.listing.selection import DeltaRows, select
from pas_spark.tables.session import task_slots
from pas_spark.tables.stores import access
from tests.tables.test_which_files import put, total


class ObjectsOnly:
    """A bucket that has no folders, as Google Cloud Storage may seem to."""

    def __init__(self, root):
        self.local = fs.SubTreeFileSystem(str(root), fs.LocalFileSystem())
        self.open_input_file, self.open_input_stream = self.local.open_input_file, self.local.open_input_stream

    def get_file_info(self, target):
        found = self.local.get_file_info(target)
        if isinstance(found, list):
            return [info for info in found if info.is_file]
        return found if found.is_file else fs.FileInfo(target, fs.FileType.NotFound)


class NoCredentials:
    def get_file_info(self, target):
        raise pa.ArrowException("Unknown error: no credential could be found")


def mount(monkeypatch, system):
    monkeypatch.setattr(access, "filesystem", lambda path, spark=None: (system, path.partition("://")[2]))


def test_a_bucket_that_lists_only_objects(tmp_path, monkeypatch):
    mount(monkeypatch, ObjectsOnly(tmp_path))
    put(tmp_path / "b", {"t/_delta_log/0.json": "{}", "t/day=1/p.parquet": 1, "r/a/p.parquet": 2, "r/_x/p.parquet": 4})
    for path in ("gs://b/t", "gs://b/t/day=1", "gs://b/t*/*"):
        chosen = select(ArrowStore(path), path)
        assert isinstance(chosen, DeltaRows) and chosen.table == "gs://b/t"
    assert total("gs://b/r/*", engine="local") == 2


def test_a_store_that_refuses_pyarrow_says_to_use_spark(monkeypatch):
    mount(monkeypatch, NoCredentials())
    with pytest.raises(PasError, match=r"no credential.*Use --engine spark"):
        total("abfss://box@account.invalid/rows", engine="local")


def test_no_traceback_holds_the_password_of_a_path(monkeypatch):
    path = "s3://ann:" + "hunter2@bucket/rows"

    def refuse(target):
        raise OSError(f"Cannot list {path}")

    mount(monkeypatch, SimpleNamespace(get_file_info=refuse))
    with pytest.raises(PasError) as raised:
        total(path, engine="local")
    assert "hunter2" not in "".join(traceback.format_exception(raised.value))


def test_spark_then_reads_it(spark, tmp_path, remote, monkeypatch):
    mount(monkeypatch, NoCredentials())
    put(tmp_path, {"p.parquet": 3})
    assert total(remote, engine="spark") == 3


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        ("gs://b/rows", "gs://b/rows?retry_limit_seconds=20"),
        ("gs://b/r?scheme=http", "gs://b/r?scheme=http&retry_limit_seconds=20"),
        ("gs://b/r?retry_limit_seconds=5", "gs://b/r?retry_limit_seconds=5"),
        ("hdfs://b/a b/50%/day=?/#1%20", "hdfs://b/a%20b/50%25/day=%3F/%231%20"),
    ],
)
def test_the_uri_that_pyarrow_is_given(path, uri):
    assert paths.arrow_uri(path) == uri


def no_libhdfs():
    raise OSError("Unable to load libhdfs")


class ConnectsWhenUnpickled:
    def __reduce__(self):
        return no_libhdfs, ()


def test_a_worker_that_cannot_connect_fails_only_when_it_opens_a_file():
    file = File("/rows", 1, system=paths.LazyFileSystem(ConnectsWhenUnpickled()))
    on_worker = pickle.loads(pickle.dumps(file))
    with pytest.raises(OSError, match="libhdfs"):
        on_worker.open()


def test_spark_reads_what_the_workers_cannot(spark, tmp_path, tmp_path_factory, remote, monkeypatch, caplog):
    class DriverOnly(ConnectsWhenUnpickled):
        def __getattr__(self, name):
            return getattr(local, name)

    local = fs.SubTreeFileSystem(str(tmp_path_factory.getbasetemp()), fs.LocalFileSystem())
    (tmp_path_factory.getbasetemp() / "data").symlink_to(".")
    monkeypatch.setattr(
        access, "filesystem", lambda path, spark=None: (DriverOnly(), path.removeprefix("viewfs://test/"))
    )
    put(tmp_path, {"p.parquet": 3})
    with caplog.at_level("INFO", "pas_spark"):
        assert total(remote, engine="spark") == 3
    assert "the workers could not read it" in caplog.text


@pytest.mark.parametrize(
    ("path", "local", "for_spark"),
    [
        ("dbfs:/Volumes/c/s/v/a", "/Volumes/c/s/v/a", "dbfs:/Volumes/c/s/v/a"),
        ("/Volumes/c/s/v/a", "/Volumes/c/s/v/a", "/Volumes/c/s/v/a"),
        ("dbfs:/mnt/a", None, "dbfs:/mnt/a"),
        ("/Workspace/Users/a", "/Workspace/Users/a", "file:///Workspace/Users/a"),
    ],
)
def test_the_paths_of_databricks(path, local, for_spark):
    assert (paths.local_path(path), paths.spark_path(path)) == (local, for_spark)


@pytest.mark.parametrize(
    ("master", "settings", "slots"),
    [
        ("local[2]", {"spark.task.cpus": "0.5", "spark.executor.instances": "50"}, 4),
        ("yarn", {"spark.executor.instances": "50", "spark.executor.cores": "4", "spark.task.cpus": "2"}, 100),
        ("yarn", {}, 2),
    ],
)
def test_slots_count_executors_that_have_yet_to_arrive(master, settings, slots):
    spark = SimpleNamespace(sparkContext=SimpleNamespace(defaultParallelism=2, master=master), conf=settings)
    assert task_slots(spark) == slots
