"""Real spark-submit, and real executor processes on local-cluster."""

import json
import os

import pandas as pd
import pytest

import pas_spark
from tests.commands.test_estimate import REAL, assert_matches_the_authors
from tests.helpers import ROOT, SHARED, assert_same, estimates, make_rows, needs_shared, run
from tests.jobs.conftest import python_with_dependencies

pytestmark = pytest.mark.slow
CLUSTER = ["spark-submit", "--master", "local-cluster[2,1,1024]", "--conf", "spark.ui.enabled=false"]
LOCAL = ["spark-submit", "--master", "local[2]", "--conf", "spark.ui.enabled=false"]


@pytest.fixture
def cluster_env(tmp_path, outside):
    # The workers' folders would otherwise go inside the installed pyspark.
    return outside | {"SPARK_WORKER_DIR": str(tmp_path / "work"), "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}


@needs_shared
@pytest.mark.parametrize("name", REAL)
def test_the_job_matches_the_authors(name, tmp_path):
    file, by, label, prediction = REAL[name]
    flags = ["--input", SHARED / file, "--by", *by, "--label", label, "--prediction", prediction, "--method", "all"]
    run(*LOCAL, ROOT / "jobs" / "estimate.py", *flags, "--output", "out.csv", cwd=tmp_path)
    assert_matches_the_authors(pd.read_csv(tmp_path / "out.csv", dtype=dict.fromkeys(by, str)), name)


def test_a_mistake_exits_with_2(tmp_path):
    done = run(*LOCAL, ROOT / "jobs" / "estimate.py", "--alpha", "2", cwd=tmp_path, code=2)
    assert "alpha cannot be" in done.stdout + done.stderr and "Traceback" not in done.stdout + done.stderr


def test_the_package_model_and_config_travel_as_shipped_and_tasks_get_gpus(tmp_path, built, cluster_env):
    """nvidia-smi is stood in for. The addresses come from the shipped discovery script and the real scheduler."""
    from tests.scoring import models

    python = python_with_dependencies(tmp_path / "python")
    run(python, "-c", "import pas_spark", cwd=tmp_path, env=cluster_env, code=1)
    rows = models.feature_rows(make_rows())
    rows.to_parquet(tmp_path / "rows.parquet")
    (sent := tmp_path / "sent").mkdir()
    models.export(models.line(), sent / "rater.pt2")
    (sent / "job.yaml").write_text(
        "input: rows.parquet\nby: g\nlabel: y\nmodel: rater.pt2\nfeatures: v\npartitions: 8\n"
    )
    (sent / "nvidia-smi").write_text("#!/bin/sh\nprintf '0\\n1\\n'\n")
    (sent / "nvidia-smi").chmod(0o755)
    settings = {
        "spark.worker.resource.gpu.amount": 2,
        "spark.worker.resource.gpu.discoveryScript": ROOT / "conf" / "find-gpus.sh",
        "spark.executor.resource.gpu.amount": 2,
        "spark.task.resource.gpu.amount": 1,
    }
    # One executor with two cards and two cores, so that tasks running together must get different cards.
    command = [part.replace("[2,1,", "[1,2,") for part in CLUSTER]
    command += [part for name, value in settings.items() for part in ("--conf", f"{name}={value}")]
    command += ["--py-files", built / "pas_spark.zip", "--files", f"{sent / 'rater.pt2'},{sent / 'job.yaml'}"]
    env = cluster_env | {"PYSPARK_PYTHON": str(python), "PATH": f"{sent}{os.pathsep}{cluster_env['PATH']}"}
    run(*command, ROOT / "jobs" / "estimate.py", "--config", "job.yaml", "--output", "out", cwd=tmp_path, env=env)
    assert_same(pd.read_parquet(tmp_path / "out"), estimates(rows), 1e-5)
    assert [device["gpu_addresses"] for device in pas_spark.read_diagnostics(tmp_path / "out")["devices"]] == [
        ["0"],
        ["1"],
    ]
    check = [*command, ROOT / "jobs" / "check_gpu.py", "--device", "cpu", "--partitions", "8", "--check-rows", "50"]
    printed = run(*check, cwd=tmp_path, env=env).stdout
    assert "cpu (scheduled address 0)" in printed and "cpu (scheduled address 1)" in printed


FAULTS = """
import os, pas_spark
from pyspark.sql import SparkSession
from tests.scoring.models import Watched

spark = SparkSession.builder.getOrCreate()
for fault, data in (("task", spark.read.parquet("rows.parquet").repartition(4)), ("executor", "rows.parquet")):
    os.mkdir(fault)
    model = Watched(os.path.abspath(fault), fault)
    pas_spark.estimate(data, by="g", label="y", model=model, features="v", batch_size=20, output=f"{fault}/out")
"""


def test_a_failed_task_and_a_killed_executor_count_no_row_twice(tmp_path, cluster_env):
    from tests.scoring import models

    rows = models.feature_rows(make_rows(30))
    rows.to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "faults.py").write_text(FAULTS)
    run(*CLUSTER, "faults.py", cwd=tmp_path, env=cluster_env | {"PYTHONPATH": str(ROOT)})
    for fault in ("task", "executor"):
        assert (tmp_path / fault / "failed").exists() and sum(models.recorded(tmp_path / fault, "batches")) > len(rows)
        assert_same(pd.read_parquet(tmp_path / fault / "out"), estimates(rows), 1e-5)
        assert json.loads((tmp_path / fault / "out" / "_diagnostics.json").read_text())["counts"]["labeled"] == 180
