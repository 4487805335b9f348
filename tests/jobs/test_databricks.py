"""There is no workspace here: the notebook's widgets and display functions are stood in for, and Spark is real."""

import re
import runpy
import sys
from datetime import date
from types import SimpleNamespace

import pandas as pd
import pyarrow as pa
import pytest
import yaml

import pas_spark
from pas_spark import __version__
from pas_spark.cli import flags
from pas_spark.tables.frames import to_frame
from tests.helpers import ROOT, assert_same, estimates, make_rows

FOLDER = ROOT / "jobs" / "databricks"


def test_the_notebooks_cells_run(spark, monkeypatch):
    pytest.importorskip("matplotlib")
    to_frame(spark, pa.table(make_rows())).write.saveAsTable("notebook_rows")
    values = {"table": "notebook_rows", "by": "g", "label": "y", "prediction": "f", "output": "notebook_estimates"}
    widgets = SimpleNamespace(
        text=lambda name, default, label: values.setdefault(name, default), get=values.__getitem__
    )
    shown = []
    runtime = SimpleNamespace(
        spark=spark, dbutils=SimpleNamespace(widgets=widgets), display=shown.append, displayHTML=shown.append
    )
    monkeypatch.setitem(sys.modules, "databricks.sdk.runtime", runtime)
    source, scope = (FOLDER / "notebook.py").read_text(), {}
    assert source.startswith("# Databricks notebook source\n") and f"pas_spark-{__version__}-" in source
    for cell in source.split("# COMMAND ----------"):
        exec(cell, scope)
    table, page, backtest = shown
    assert table.count() == 12 and page.startswith("<!doctype html>") and backtest.count() == 10
    assert_same(spark.table("notebook_estimates").toPandas().sort_values("g"), estimates(make_rows()))


def daily_job():
    bundle = yaml.safe_load((FOLDER / "databricks.yml").read_text())
    return bundle["resources"]["jobs"]["daily"], bundle["variables"]


def test_databricks_own_package_reads_the_job():
    jobs = pytest.importorskip("databricks.bundles.jobs")
    job = jobs.Job.from_dict(daily_job()[0])
    assert (job.schedule.quartz_cron_expression, job.max_concurrent_runs) == ("0 0 2 * * ?", 1) and job.queue.enabled
    found = {task.task_key: ([on.task_key for on in task.depends_on], task.max_retries) for task in job.tasks}
    assert found == {
        "score": ([], 2),
        "refresh": (["score"], 2),
        "series": (["refresh"], 2),
        "alert": (["score", "series"], 0),
    }
    assert job.tasks[1].run_if == jobs.RunIf.ALL_DONE
    assert {task.job_cluster_key for task in job.tasks} == {cluster.job_cluster_key for cluster in job.job_clusters}
    with pytest.raises(ValueError, match="max_retry"):  # so a misspelt key would have been found
        jobs.Task.from_dict({"task_key": "a", "max_retry": 1})


def run_bundle(started, variables, **parameters):
    """Each task's file, with its parameters as the platform would fill them in."""
    job, declared = daily_job()
    variables = {name: variable.get("default") for name, variable in declared.items()} | variables
    parameters = {parameter["name"]: parameter["default"] for parameter in job["parameters"]} | parameters
    references = {"${workspace.file_path}": str(ROOT), "{{job.start_time.iso_date}}": started}
    references |= {f"${{var.{name}}}": value for name, value in variables.items()}
    references |= {f"{{{{job.parameters.{name}}}}}": value for name, value in parameters.items()}
    for task in job["tasks"]:
        words = task["spark_python_task"]["parameters"]
        filled = [re.sub(r"\$\{.*?\}|\{\{.*?\}\}", lambda found: references[found[0]], word) for word in words]
        yield runpy.run_path(str(FOLDER / task["spark_python_task"]["python_file"]))["main"], filled


def test_the_bundles_steps_get_valid_settings_and_the_days_of_the_dag(monkeypatch):
    found = []

    def note(arguments):
        given = flags.parse(arguments)
        command, configs, _ = (given.pop(name) for name in ("command", "config", "verbose"))
        found.append(flags.to_settings(command, given, *configs))

    monkeypatch.setattr("pas_spark.cli.task", note)
    variables = {"input": "/Volumes/rows/{day}", "labels": "table:a.gold", "schema": "a", "model": "/Volumes/m.pt2"}
    for main, arguments in run_bundle("2026-03-31", variables):
        main(arguments)
    score, refresh, series, alert = found
    assert (score.input, score.run_id, score.device) == (["/Volumes/rows/2026-03-30"], "2026-03-30", "cuda")
    assert refresh.input == [score.output] and series.input == alert.input == [refresh.output]
    assert {(each.since, each.until) for each in found[1:]} == {("2026-03-03", "2026-03-30")}
    assert (series.time, series.run_id, series.fail_on_change) == ("run_id", "2026-03-30", False)
    assert (alert.command, alert.fail_on_change, alert.output) == ("changes", True, None)


@pytest.mark.slow
def test_the_bundles_steps_run_on_catalog_tables(spark):
    """With no GPU here, the model runs on the CPU."""
    from tests.scoring import models

    days = [make_rows(seed=seed).assign(day=date(2026, 3, seed)) for seed in (1, 2)]
    rows = models.feature_rows(pd.concat(days, ignore_index=True)).assign(review=lambda rows: rows.index)
    rows = rows.rename(columns={"g": "product", "v": "embedding"}).assign(stars=lambda rows: rows.y.clip(1, 5))
    spark.sql("CREATE SCHEMA bundle")
    to_frame(spark, pa.table(rows[["review", "product", "embedding", "day"]])).write.saveAsTable("bundle.items")
    of_day = rows[rows.day == date(2026, 3, 2)]
    to_frame(spark, pa.table(of_day[["review", "stars"]].dropna())).write.saveAsTable("bundle.gold")
    variables = {"input": "table:bundle.items", "labels": "table:bundle.gold", "schema": "bundle"}
    for main, arguments in run_bundle("2026-03-09", variables | {"model": f"{models.__name__}:line"}, day="2026-03-02"):
        main([word.replace("=cuda", "=cpu") for word in arguments])
    found = spark.table("bundle.pas_series").toPandas().sort_values("product")
    expected = pas_spark.estimate(of_day, by="product", label="stars", prediction="f", bounds=[1, 5], time="day")
    assert_same(found, expected.to_pandas(), 1e-4)
