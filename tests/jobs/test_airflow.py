"""The DAG on real Airflow, from the environment that `scripts/env.sh airflow` builds, with a real spark-submit."""

import json
import os
import sys

import pandas as pd
import pytest

import pas_spark
from tests.helpers import COLUMNS, ROOT, assert_same, estimates, make_rows, run
from tests.jobs import dag_steps
from tests.jobs.test_daily import DAG, RELEASED

AIRFLOW = ROOT / ".venv-airflow" / "bin"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not AIRFLOW.exists(), reason="run scripts/env.sh airflow first")]

TWICE = """
import os
from datetime import datetime, timezone
from pas_daily import dag

for task in dag.tasks:
    task.retries = 0  # so that a failure does not wait five minutes
assert dag.test(logical_date=datetime(2026, 3, 2, 2, tzinfo=timezone.utc)).state == "success"
os.replace("late.parquet", "rows/2026-03-02/late.parquet")
# A manual run has no logical date, and takes the last whole day.
assert dag.test(logical_date=None, run_after=datetime(2026, 3, 3, 9, tzinfo=timezone.utc)).state == "success"
"""


def test_the_dag_runs_twice_for_one_date_with_the_released_variable(tmp_path):
    too_old, earlier, day, late = (make_rows(seed=seed) for seed in range(4))
    pas_spark.summarize(too_old, **COLUMNS, output=tmp_path / "summaries", run_id="2026-02-02")
    pas_spark.summarize(earlier, **COLUMNS, output=tmp_path / "summaries", run_id="2026-02-03")
    (tmp_path / "rows" / "2026-03-02").mkdir(parents=True)
    day.to_parquet(tmp_path / "rows" / "2026-03-02" / "first.parquet")
    late.to_parquet(tmp_path / "late.parquet")
    (tmp_path / "job.yaml").write_text("by: g\nlabel: y\nprediction: f\n")
    places = {"config": "job.yaml", "rows": "rows/{day}", "summaries": "summaries", "estimates": "estimates"}
    variable = {name: str(tmp_path / place) for name, place in places.items()} | {"jobs": str(ROOT / "jobs")}
    env = os.environ | {
        "AIRFLOW_HOME": str(tmp_path / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "jobs" / "airflow"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "AIRFLOW_VAR_PAS_SPARK": json.dumps(variable),
        "PYTHONPATH": str(ROOT / "jobs" / "airflow"),
        "PYSPARK_PYTHON": sys.executable,
    }
    run(AIRFLOW / "airflow", "db", "migrate", env=env, cwd=tmp_path)
    run(AIRFLOW / "python", "-c", TWICE, env=env, cwd=tmp_path)
    found = pd.read_parquet(tmp_path / "estimates")
    assert set(found.run_id) == {"2026-03-02"}
    assert_same(found, estimates(pd.concat([earlier, day, late])))


@pytest.mark.parametrize("dag_file", [DAG, RELEASED / "pas_daily.py.txt"], ids=["new", "released"])
def test_airflow_renders_what_the_stand_ins_of_the_other_tests_do(tmp_path, dag_file):
    variable = json.loads(dag_file.with_name("variable.json").read_text()) | {"environment": "packed.tar.gz"}
    env = os.environ | {"AIRFLOW_HOME": str(tmp_path)}
    printed = run(AIRFLOW / "python", dag_steps.__file__, dag_file, json.dumps(variable), "2026-03-30", env=env).stdout
    assert json.loads(printed.splitlines()[-1]) == dag_steps.steps(dag_steps.load(dag_file), variable, "2026-03-30")
