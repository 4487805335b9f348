"""Real Delta tables, read back with the independent deltalake package. Spark's side needs PAS_TEST_SPARK=sail."""

import json
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest

import pas_spark
from pas_spark import PasError
from tests.conftest import KIND
from tests.helpers import COLUMNS, assert_same, estimates, make_rows
from tests.outputs.test_writes import runs

deltalake = pytest.importorskip("deltalake")
on_sail = pytest.mark.skipif(KIND != "sail", reason="Delta's jars are absent; the sail session has Delta")
pytestmark = pytest.mark.parametrize("engine", ["local", pytest.param("spark", marks=on_sail)], indirect=True)


def write(problems, output, engine, **options):
    pas_spark.estimate(make_rows(problems), **COLUMNS, engine=engine, output=output, output_format="delta", **options)


def read(path):
    return deltalake.DeltaTable(path).to_pandas()


def test_a_rerun_is_one_commit_that_replaces_its_own_rows(tmp_path, engine):
    for problems, run_id in ((5, "007"), (4, "7")):
        write(problems, tmp_path / "out", engine, run_id=run_id)
    before = deltalake.DeltaTable(tmp_path / "out").version()
    write(3, tmp_path / "out", engine, run_id="007")
    assert (
        runs(read(tmp_path / "out")) == {"007": 3, "7": 4}
        and deltalake.DeltaTable(tmp_path / "out").version() == before + 1
    )
    assert_same(read(tmp_path / "out").query("run_id == '007'").sort_values("g"), estimates(make_rows(3)))
    stored = read(tmp_path / "out" / "_diagnostics").set_index("run_id").diagnostics
    assert stored.map(lambda text: json.loads(text)["counts"]["problems"]).to_dict() == {"007": 3, "7": 4}


def test_two_runs_that_write_at_once_both_survive(tmp_path, engine):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda problems: write(problems, tmp_path / "out", engine, run_id=f"r{problems}"), (3, 4)))
    assert runs(read(tmp_path / "out")) == {"r3": 3, "r4": 4}


def test_only_the_jobs_own_table_is_overwritten(tmp_path, engine):
    write(5, tmp_path / "out", engine)
    with pytest.raises(PasError, match="--overwrite"):
        write(3, tmp_path / "out", engine)
    write(4, tmp_path / "out", engine, overwrite=True)
    deltalake.write_deltalake(tmp_path / "theirs", pa.table({"x": [1]}))
    with pytest.raises(PasError, match="did not write it"):
        write(3, tmp_path / "theirs", engine, overwrite=True)
    assert (len(read(tmp_path / "out")), len(read(tmp_path / "theirs"))) == (4, 1)


def test_rows_that_a_table_has_deleted_are_not_read(tmp_path, engine):
    deltalake.write_deltalake(tmp_path, pa.table(make_rows(seed=1)))
    deltalake.write_deltalake(tmp_path, pa.table(make_rows()), mode="overwrite")
    assert_same(estimates(tmp_path, engine=engine), estimates(make_rows()))


def test_summaries_are_saved_and_opened(tmp_path, engine):
    for day in (1, 2):
        pas_spark.summarize(make_rows(seed=day), **COLUMNS, engine=engine, output=tmp_path / "s.delta", run_id=day)
    assert_same(estimates(tmp_path / "s.delta", since="2", engine=engine), estimates(make_rows(seed=2)))
