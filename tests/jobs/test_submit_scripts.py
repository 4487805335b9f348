"""There is no cluster, so a script stands in for spark-submit, and prints its arguments."""

import os

import pytest

from pas_spark.cli import flags
from tests.helpers import ROOT, run

ACCOUNT = "spark.kubernetes.authenticate.driver.serviceAccountName"


def submitted(cluster, *arguments, **variables):
    """The options of spark-submit as pairs, the job's name, and its settings."""
    script = f'exec() {{ printf "%s\\n" "$@"; }}; source jobs/submit/{cluster}.sh "$@"'
    env = os.environ | {"API_SERVER": "127.0.0.1:1", "IMAGE": "image"} | variables
    given = ["gpu", "conf/daily.yaml", "models/rater.pt2", *arguments]
    words = run("bash", "-c", script, "-", *given, cwd=ROOT, env=env).stdout.splitlines()
    job = next(index for index, word in enumerate(words) if word.endswith(".py"))
    command = os.path.basename(words[job]).removesuffix(".py")
    options = list(zip(words[1:job:2], words[2:job:2], strict=True))
    return options, command, flags.parse([command, *words[job + 1 :]])


@pytest.mark.parametrize("cluster", ["yarn", "kubernetes"])
def test_sparks_options_go_to_spark_wherever_they_stand(cluster):
    given = ["--conf", "spark.a=1 2", "--by", "x", "y", "--conf=spark.b=c=d", "--output", "out", "--proxy-user", "pas"]
    options, command, found = submitted(cluster, *given)
    assert options[-4:-1] == [("--conf", "spark.a=1 2"), ("--conf", "spark.b=c=d"), ("--proxy-user", "pas")]
    assert (command, found["by"], found["output"], found["device"]) == ("estimate", ["x", "y"], "out", "cuda")


def test_the_driver_pod_gets_a_service_account():
    assert ("--conf", f"{ACCOUNT}=spark") in submitted("kubernetes")[0]
    options, _, _ = submitted("kubernetes", SERVICE_ACCOUNT="pas", NAMESPACE="evals")
    assert {("--conf", f"{ACCOUNT}=pas"), ("--conf", "spark.kubernetes.namespace=evals")} <= set(options)


@pytest.mark.parametrize("command", ["score", "refresh", "changes"])
def test_each_step_of_the_daily_job_can_be_submitted(command):
    _, found_command, found = submitted("yarn", COMMAND=command)
    assert (found_command, found["config"]) == (command, ["daily.yaml"])
    assert (ROOT / "jobs" / f"{command}.py").exists()
