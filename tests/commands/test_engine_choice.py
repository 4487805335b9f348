import os
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from pas_spark.commands import engine_choice
from pas_spark.settings import validate
from pas_spark.tables import session
from tests.helpers import FLAGS, run

ROWS = pa.table({"g": [1, 1, 1, 2, 2, 2], "y": [1.0, 2.0, None, 4.0, 6.0, None], "f": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]})


@pytest.fixture(autouse=True)
def laptop(monkeypatch, tmp_path):
    """No Spark is set up, whatever other tests have started."""
    monkeypatch.setattr(session, "active_session", lambda: None)
    for name in (*session._SPARK_VARIABLES, "PYSPARK_GATEWAY_PORT", "SPARK_CONF_DIR", "SPARK_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.chdir(tmp_path)
    pq.write_table(ROWS, "rows.parquet")


def chosen(**given):
    settings = {"input": "rows.parquet", "by": "g", "label": "y", "prediction": "f"} | given
    return engine_choice.choose_by_size(validate("estimate", settings))[0]


def test_the_command_reads_a_small_file_without_importing_pyspark():
    program = "import sys, pas_spark.cli as c; sys.exit(c.main() or 'pyspark' in sys.modules)"
    flags = "estimate --input rows.parquet --by g --label y --prediction f --method classical"
    done = subprocess.run([sys.executable, "-c", program, *flags.split()], capture_output=True, text=True, check=True)
    assert "Using the local engine, because" in done.stderr


@pytest.mark.parametrize(
    "given",
    [
        {"partitions": 2},
        {"direct_read": False},
        {"input": "table:rows"},
        {"output": "table:estimates"},
        {"output": "hdfs:///estimates"},
        {"rollup_output": "table:overall"},
        {"above_output": "hdfs:///flags"},
        {"unlabeled": "hdfs:///rows"},
    ],
)
def test_a_setting_that_needs_spark_gets_it(given):
    assert chosen(**given) == "spark"


@pytest.mark.parametrize("name", [*session._SPARK_VARIABLES, "PYSPARK_GATEWAY_PORT"])
def test_a_spark_that_is_set_up_is_used(monkeypatch, name):
    monkeypatch.setenv(name, "something")
    assert chosen() == "spark"


def test_site_defaults_are_used(monkeypatch, tmp_path):
    (tmp_path / "spark-defaults.conf").touch()
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    assert chosen() == "spark"


def test_small_means_less_with_a_model():
    with open("rows.csv", "w") as file:
        file.write("g,y,f\n")
    os.truncate("rows.csv", 9 << 20)
    assert chosen(input="rows.csv") == "local"
    assert chosen(input="rows.csv", model="model.pt2", features="f") == "spark"
    os.truncate("rows.csv", 257 << 20)
    assert chosen(input="rows.csv") == "spark"


def test_a_file_that_only_spark_reads_goes_to_spark():
    pq.write_table(ROWS.replace_schema_metadata({"org.apache.spark.legacyDateTime": ""}), "legacy.parquet")
    orc.write_table(ROWS, "plain.orc")
    orc.write_table(ROWS.append_column("at", pa.array(range(6), pa.timestamp("ns"))), "times.orc")
    assert [chosen(input=name) for name in ("legacy.parquet", "times.orc", "plain.orc")] == ["spark", "spark", "local"]


def test_a_missing_file_needs_no_spark_to_be_reported():
    assert chosen(input="absent.csv") == "local"


@pytest.mark.slow
@pytest.mark.parametrize("engine_name", ["spark", "local"])
def test_a_side_table_is_there_for_the_next_process(engine_name):
    """The second run replaces the table in a Hive metastore, and the third finds it there."""
    command = [sys.executable, "-m", "pas_spark", "estimate", "--input=rows.parquet", *FLAGS, f"--engine={engine_name}"]
    run(*command, "--rank-output=table:ranks")
    run(*command, "--rank-output=table:ranks", "--overwrite")
    assert "table:ranks exists" in run(*command, "--rank-output=table:ranks", code=2).stderr
    assert sorted(os.listdir("spark-warehouse")) == ["ranks", "ranks_diagnostics"]
