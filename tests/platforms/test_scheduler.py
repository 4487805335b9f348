"""A real Airflow scheduler runs the DAG for three days, with every table on the S3 server.

Thirteen JVMs would take minutes, so a script stands in for spark-submit, and runs each job on the local engine.
tests/jobs/test_airflow.py has the real spark-submit.
"""

import json
import os
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager

import pytest

import pas_spark
from tests.helpers import ROOT, assert_same, run
from tests.jobs import daily_models
from tests.jobs.test_airflow import AIRFLOW
from tests.jobs.test_daily import COLUMNS, DAG, FEATURES, rows_of, with_quota
from tests.platforms.s3 import free_ports

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not AIRFLOW.exists(), reason="run scripts/env.sh airflow first")]

DAYS = ["2025-03-01", "2025-03-02", "2025-03-03"]
# The DAG as it is shipped, but for its dates and the wait before a retry.
EDITS = {
    "datetime(2026, 1, 1, tzinfo=timezone.utc),": (
        "datetime(2025, 3, 1, tzinfo=timezone.utc), end_date=datetime(2025, 3, 3, 12, tzinfo=timezone.utc),"
    ),
    "catchup=False": "catchup=True",
    "timedelta(minutes=5)": "timedelta(seconds=1)",
}
SPARK_SUBMIT = f"""#!/bin/sh
until [ "${{1%.py}}" != "$1" ]; do shift; done
exec {sys.executable} "$@"
"""
MOST_SECONDS = 1200


def airflow_environment(folder, variable):
    (port,) = free_ports(1)
    settings = {
        "CORE__DAGS_FOLDER": str(folder / "dags"),
        "CORE__LOAD_EXAMPLES": "false",
        "CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
        "CORE__EXECUTOR": "LocalExecutor",
        "CORE__PARALLELISM": "1",  # SQLite takes one writer
        "CORE__DAGBAG_IMPORT_TIMEOUT": "300",
        "CORE__EXECUTION_API_SERVER_URL": f"http://127.0.0.1:{port}/execution/",
        "WORKERS__EXECUTION_API_TIMEOUT": "120",
        "API__HOST": "127.0.0.1",
        "API__PORT": str(port),
        "API_AUTH__JWT_SECRET": "made up for this test " * 4,
    }
    env = os.environ | {f"AIRFLOW__{name}": value for name, value in settings.items()}
    return port, env | {
        "AIRFLOW_HOME": str(folder / "airflow"),
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[1]"}),
        "AIRFLOW_VAR_PAS_SPARK": json.dumps(variable),
        "SCARF_ANALYTICS": "false",
        "FAILED_MARK": str(folder / "failed"),
        "PATH": os.pathsep.join([str(folder / "bin"), str(AIRFLOW), os.environ["PATH"]]),
    }


@contextmanager
def running(folder, env, *command):
    with open(folder / f"{command[0]}.log", "w") as log:
        process = subprocess.Popen(
            [AIRFLOW / "airflow", *command], env=env, cwd=folder, stdout=log, stderr=log, start_new_session=True
        )
    try:
        yield process
    finally:
        os.killpg(process.pid, signal.SIGKILL)  # with the workers that it started
        process.wait()


def query(folder, sql):
    with closing(sqlite3.connect(folder / "airflow" / "airflow.db", timeout=60)) as database:
        return database.execute(sql).fetchall()


def wait_until(is_done, servers):
    deadline = time.monotonic() + MOST_SECONDS
    while not is_done():
        assert time.monotonic() < deadline and all(server.poll() is None for server in servers)
        time.sleep(1)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_three_days_with_a_retry_and_an_alert(tmp_path, s3):
    days = {day: with_quota(rows_of(number, jump=0.4 * (number == 2))) for number, day in enumerate(DAYS)}
    for day, rows in days.items():
        s3.put(f"rows/{day}/rows.parquet", rows.drop(columns="bad").to_parquet())
        s3.put(f"labels/{day}.csv", rows.dropna()[["post", "bad"]].to_csv(index=False).encode())
    model = {"model": f"{daily_models.__name__}:failing_once", "features": FEATURES}
    (tmp_path / "daily.yaml").write_text(json.dumps(COLUMNS | model | {"engine": "local"}))
    variable = {name: s3.uri(name) for name in ("labels", "scores", "summaries", "series", "changes")}
    variable |= {"jobs": str(ROOT / "jobs"), "config": str(tmp_path / "daily.yaml"), "rows": s3.uri("rows/{day}")}
    source = DAG.read_text()
    for shipped, edited in EDITS.items():
        assert shipped in source
        source = source.replace(shipped, edited)
    (tmp_path / "dags").mkdir()
    (tmp_path / "dags" / DAG.name).write_text(source)

    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "spark-submit").write_text(SPARK_SUBMIT)
    (tmp_path / "bin" / "spark-submit").chmod(0o755)

    port, env = airflow_environment(tmp_path, variable)
    run(AIRFLOW / "airflow", "db", "migrate", env=env, cwd=tmp_path)
    with ExitStack() as stack:
        servers = [stack.enter_context(running(tmp_path, env, "api-server", "--apps", "execution"))]
        run(AIRFLOW / "airflow", "dags", "reserialize", env=env, cwd=tmp_path)
        wait_until(lambda: listens(port), servers)
        servers.append(stack.enter_context(running(tmp_path, env, "scheduler", "--skip-serve-logs")))
        ended = "SELECT state FROM dag_run WHERE state IN ('success', 'failed') ORDER BY logical_date"
        wait_until(lambda: len(query(tmp_path, ended)) == len(DAYS), servers)

    tasks = "SELECT logical_date, task_id, t.state, try_number FROM task_instance t JOIN dag_run USING (run_id)"
    found = {(when[:10], task): (state, tries) for when, task, state, tries in query(tmp_path, tasks)}
    expected = {(day, task): ("success", 1) for day in DAYS for task in ("score", "refresh", "series", "alert")}
    expected |= {(day, task): ("skipped", 1) for day in DAYS for task in ("summarize", "estimate")}
    expected |= {(DAYS[0], "score"): ("success", 2), (DAYS[2], "alert"): ("failed", 1)}
    assert found == expected
    assert query(tmp_path, ended) == [("success",), ("success",), ("failed",)]

    options = COLUMNS | {"model": daily_models.first, "features": FEATURES}
    local = [pas_spark.summarize(rows, **options, run_id=day) for day, rows in days.items()]
    series = s3.table("series")
    assert_same(series[series.run_id == DAYS[2]], pas_spark.estimate(local, time="run_id").to_pandas())
