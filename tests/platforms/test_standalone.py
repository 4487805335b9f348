"""A real standalone master and two workers, whose Python lacks the package. The rows and the outputs are on S3."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pyspark
import pytest

import pas_spark
from tests.helpers import ROOT, assert_same, estimates, make_rows, run
from tests.jobs.conftest import outside, python_with_dependencies  # noqa: F401
from tests.platforms.s3 import START_SECONDS, free_ports

pytestmark = pytest.mark.slow
QUICK_START = "-XX:TieredStopAtLevel=1"
# The first attempt at the last task kills its own executor, by when others have left their results on it.
MODEL = """
import os, signal
from pathlib import Path
from pyspark import TaskContext

def predict(f):
    task = TaskContext.get()
    executor = int(Path(f"/proc/{os.getppid()}/stat").read_text().rpartition(")")[2].split()[1])
    assert b"CoarseGrainedExecutorBackend" in Path(f"/proc/{executor}/cmdline").read_bytes()
    Path(FOLDER, f"executor-{executor}").touch()
    if task.partitionId() == 5 and not Path(FOLDER, "killed").exists():
        Path(FOLDER, "killed").touch()
        os.kill(executor, signal.SIGKILL)
        os._exit(1)
    return f
"""


def end_group(process):
    """A worker's executors are in its group."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@pytest.fixture
def cluster(tmp_path, outside):  # noqa: F811
    """The master's URL, and the environment of its nodes."""
    python = python_with_dependencies(tmp_path / "python")
    env = {name: value for name, value in outside.items() if not name.startswith("AWS_")} | {
        "AWS_EC2_METADATA_DISABLED": "true",
        "PYSPARK_PYTHON": str(python),
        "SPARK_HOME": os.path.dirname(pyspark.__file__),
        "SPARK_LOCAL_DIRS": str(tmp_path),
        "SPARK_LOCAL_HOSTNAME": "127.0.0.1",
        "SPARK_DAEMON_JAVA_OPTS": f"{QUICK_START} -Dspark.master.rest.enabled=false",
    }
    run(python, "-c", "import pas_spark", cwd=tmp_path, env=env, code=1)
    (port,) = free_ports(1)
    url = f"spark://127.0.0.1:{port}"
    nodes = {"master": ["master.Master", "--port", str(port)]}
    for name in ("first", "second"):
        nodes[name] = ["worker.Worker", url, "--cores", "1", "--memory", "1g", "--work-dir", str(tmp_path / name)]
    with ExitStack() as running:
        for name, (role, *flags) in nodes.items():
            command = [Path(env["SPARK_HOME"], "bin/spark-class"), f"org.apache.spark.deploy.{role}", *flags]
            command += ["--host", "127.0.0.1", "--webui-port", "0"]
            log = running.enter_context(open(tmp_path / f"{name}.log", "w"))
            running.callback(
                end_group, subprocess.Popen(command, env=env, stdout=log, stderr=log, start_new_session=True)
            )
        deadline = time.monotonic() + START_SECONDS
        while (told := (tmp_path / "master.log").read_text()).count("Registering worker") < 2:
            assert time.monotonic() < deadline, told
            time.sleep(0.2)
        yield url, env


def test_an_executor_killed_in_mid_pass_changes_no_estimate(cluster, s3, tmp_path):
    url, env = cluster
    rows = make_rows(30)
    for number in range(6):
        s3.put(f"rows/part-{number}.parquet", rows[number::6].to_parquet())
    package = shutil.make_archive(tmp_path / "pas_spark", "zip", ROOT, "pas_spark")
    (tmp_path / "killer.py").write_text(f"FOLDER = {str(tmp_path)!r}\n{MODEL}")
    config = s3.put("job.yaml", b"by: g\nlabel: y\nmodel: killer:predict\nfeatures: f\npartitions: 6\n")
    settings = s3.server.spark_settings() | {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": 2}
    settings |= {f"spark.{side}.extraJavaOptions": QUICK_START for side in ("driver", "executor")}
    command = ["spark-submit", "--master", url, "--py-files", f"{package},{tmp_path / 'killer.py'}"]
    command += [word for name, value in settings.items() for word in ("--conf", f"{name}={value}")]
    command += [ROOT / "jobs" / "estimate.py", "--config", config, "--input", s3.uri("rows")]
    run(*command, "--output", s3.uri("out"), "--report", s3.uri("report.html"), cwd=tmp_path, env=env)

    assert (tmp_path / "killed").exists() and len(list(tmp_path.glob("executor-*"))) > 1
    assert_same(s3.table("out"), estimates(rows), 1e-6)
    assert pas_spark.read_diagnostics(s3.uri("out"))["counts"]["labeled"] == 30 * 6
    assert s3.get("report.html").startswith(b"<!doctype html>")
