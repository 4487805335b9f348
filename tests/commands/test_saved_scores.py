"""Saved scores remember their model."""

import numpy as np
import pandas as pd
import pytest

import pas_spark
from tests.helpers import make_rows

DAYS = ["2026-01-01", "2026-01-02", "2026-01-03"]
SCORED = {"by": "g", "label": "y", "prediction": "prediction"}
MIXED = r"different models: runs '2026-01-01', '2026-01-02' had \w{12}; '2026-01-03' had \w{12}\."


def old_model(batch):
    return batch


def new_model(batch):
    return batch + 1


def score_days(output, **settings):
    for number, (day, model) in enumerate(zip(DAYS, [old_model, old_model, new_model], strict=True)):
        rows = make_rows(problems=2, seed=number).assign(week=1, judge="j")
        pas_spark.score(rows, model=model, features="f", output=output, run_id=day, **settings)


def versions(summary):
    """Of the first group's entries."""
    return summary.stratum_version[summary.units.stratum][: len(summary.units.stratum) // 2].tolist()


def warnings_of(data, **settings):
    return pd.Series(["", *pas_spark.estimate(data, **settings).diagnostics["warnings"]])


@pytest.fixture(scope="module")
def scores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "scores"
    score_days(folder)
    return folder


@pytest.mark.parametrize("time, column", [("run_id", None), ("week", None), ("run_id", "judge")])
def test_each_run_in_a_folder_has_the_version_of_its_model(scores, time, column, engine):
    settings = SCORED | {"time": time, "model_version": column}
    at_once = pas_spark.summarize(scores, **settings, engine=engine)
    assert versions(at_once) == [0, 0, 1] if time == "run_id" else sorted(versions(at_once)) == [0, 1]
    runs = [pas_spark.summarize(scores / f"run_id={day}", **settings, run_id=day, engine="local") for day in DAYS]
    assert [(run.schema.model, run.schema.model_version) for run in runs] == [(None, column)] * 3
    joined = pas_spark.summarize(runs, time=time)
    assert joined.strata.equals(at_once.strata)
    for name, expected in at_once.units.moments.columns.items():
        np.testing.assert_allclose(joined.units.moments.columns[name], expected, atol=1e-9)


def test_without_time_mixed_scores_give_a_warning_that_names_the_runs(scores, tmp_path):
    assert warnings_of(scores, **SCORED, engine="local").str.contains(MIXED).sum() == 1
    pas_spark.refresh(scores, **SCORED, output=tmp_path / "summaries", engine="local")
    saved = {"engine": "local"}
    assert warnings_of(tmp_path / "summaries", **saved).str.contains(MIXED).sum() == 1
    assert not warnings_of(tmp_path / "summaries", until=DAYS[1], **saved).str.contains("models").any()
    assert versions(pas_spark.estimate(tmp_path / "summaries", time="run_id", **saved).summary) == [0, 0, 1]


def test_only_the_runs_and_columns_that_are_read_count(scores):
    two_days = pas_spark.summarize(f"{scores}/run_id=2026-01-0[12]", **SCORED, time="run_id", engine="local")
    other_column = pas_spark.summarize(scores, **SCORED | {"prediction": "full"}, time="run_id", engine="local")
    assert two_days.schema.model_version is other_column.schema.model_version is None


def test_runs_given_as_several_inputs_get_their_versions(scores):
    inputs = [scores / f"run_id={day}" for day in DAYS]
    summary = pas_spark.summarize(inputs, **SCORED, time="week", engine="local")
    assert sorted(summary.units.moments.n_labeled[:2]) == [6, 12]


def test_scores_in_memory_remember_too():
    runs = []
    for number, model in enumerate([old_model, new_model]):
        scores = pas_spark.score(make_rows(problems=2, seed=number), model=model, features="f")
        runs.append(pas_spark.summarize(scores, **SCORED, run_id=DAYS[number]))
    assert versions(pas_spark.summarize(runs, time="run_id")) == [0, 1]


@pytest.mark.parametrize("name", ["scores.csv", "scores.delta"])
def test_files_and_delta_tables_remember(name, tmp_path):
    if name.endswith("delta"):
        pytest.importorskip("deltalake")
    score_days(tmp_path / name)
    assert versions(pas_spark.summarize(tmp_path / name, **SCORED, time="run_id", engine="local")) == [0, 0, 1]
    runs = pas_spark.refresh(tmp_path / name, **SCORED, engine="local")
    assert versions(pas_spark.summarize(list(runs.values()), time="run_id")) == [0, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("place", ["table", "remote"])
def test_what_spark_wrote_remembers(spark, place, remote):
    output = "table:remembered_scores" if place == "table" else f"{remote}/scores"
    score_days(output, engine="spark")
    assert versions(pas_spark.summarize(output, **SCORED, time="run_id", engine="spark")) == [0, 0, 1]
