"""Saved runs as a series: periods, gaps and model versions."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError, Summary
from tests.helpers import COLUMNS, ROOT, assert_same, make_rows

DAYS = ["2026-01-30", "2026-01-31", "2026-02-02", "2026-02-03"]
LOCAL = {"engine": "local"}


def day_rows(number):
    return make_rows(problems=3, seed=number).assign(day=date.fromisoformat(DAYS[number % 4]))


def all_rows():
    return pd.concat(map(day_rows, range(4)), ignore_index=True)


def save_runs(folder, run_ids=DAYS, first=0, **settings):
    for number, run_id in enumerate(run_ids, first):
        pas_spark.summarize(day_rows(number), **COLUMNS | settings, output=folder, run_id=run_id)
    return folder


def periods(summary):
    """Each period of the first group, with its position."""
    count = len(summary) // 3
    return list(zip(summary.keys.columns[-1].to_pylist()[:count], summary.time_positions[:count], strict=True))


def assert_same_moments(found, expected):
    for name, column in expected.units.moments.columns.items():
        np.testing.assert_allclose(found.units.moments.columns[name], column, atol=1e-10)


def test_each_saved_run_is_a_period_under_its_own_id(tmp_path):
    result = pas_spark.estimate(save_runs(tmp_path / "s"), time="run_id", **LOCAL)
    assert result.summary.schema.by == ("g", "run_id")
    assert periods(result.summary) == list(zip(DAYS, [0, 1, 3, 4], strict=True))
    assert_same(result.to_pandas(), pas_spark.estimate(all_rows(), **COLUMNS, time="day").to_pandas())
    assert result.summary.missing_periods() == ["2026-02-01"]
    assert "1 period has no rows, and so no estimates: '2026-02-01'." in result.diagnostics["warnings"]


def test_a_period_merges_runs_and_the_window_says_which_are_missing(tmp_path):
    folder = save_runs(tmp_path / "s")
    weeks = pas_spark.estimate(folder, time="run_id", period="week", **LOCAL).summary
    assert periods(weeks) == [(date(2026, 1, 26), 0), (date(2026, 2, 2), 1)]
    assert_same_moments(weeks, pas_spark.summarize(all_rows(), **COLUMNS, time="day", period="week"))
    window = {"since": "2026-01-29", "until": "2026-02-04"}
    days = pas_spark.estimate(folder, time="run_id", period="day", **window, **LOCAL).summary
    assert days.missing_periods() == [date(2026, 1, 29), date(2026, 2, 1), date(2026, 2, 4)]


def test_a_newest_run_with_no_rows_is_missing():
    runs = [pas_spark.summarize(day_rows(at)[: 99 * (at < 2)], **COLUMNS, run_id=DAYS[at]) for at in range(3)]
    assert pas_spark.summarize(runs, time="run_id").missing_periods() == ["2026-02-01", "2026-02-02"]


@pytest.mark.parametrize(
    "run_ids, positions",
    [
        (["run8", "run9", "run10", "run20"], [0, 1, 2, 3]),
        (["8", "9", "10", "20"], [0, 1, 2, 12]),
        (["20261230", "20261231", "20270101", "20270103"], [0, 1, 2, 4]),
        (["2026-11", "2026-12", "2027-02", "2027-03"], [0, 1, 3, 4]),
        (["2026-W52", "2026-W53", "2027-W01", "2027-W03"], [0, 1, 2, 4]),
        (
            [f"{kind}__2026-01-0{day}T06:00:00+00:00" for kind, day in zip("smss", (1, 2, 3, 5), strict=True)],
            [0, 1, 2, 4],
        ),
    ],
)
def test_run_ids_are_placed_by_their_dates_or_numbers(run_ids, positions):
    runs = [pas_spark.summarize(day_rows(at), **COLUMNS, run_id=run_id) for at, run_id in enumerate(run_ids)]
    series = pas_spark.summarize(runs[::-1], time="run_id")
    assert periods(series) == list(zip(run_ids, positions, strict=True))


@pytest.mark.parametrize("name, run_id", [("summary_v1", "2026-12-20"), ("summary_v2", "2026-12-21")])
def test_released_summaries_become_a_series(name, run_id):
    loaded = pas_spark.load_summary(ROOT / "tests" / "fixtures" / name, **LOCAL)
    series = pas_spark.summarize(loaded, time="run_id")
    assert set(series.keys["run_id"].to_pylist()) == {run_id}
    assert_same_moments(series, loaded)


def test_one_config_serves_summarize_and_estimate(tmp_path):
    config = COLUMNS | {"time": "run_id", "period": "day"}
    folder = save_runs(tmp_path / "s", DAYS[:3], **config)
    assert pas_spark.load_summary(folder, **LOCAL).schema.by == ("g",)
    result = pas_spark.estimate([folder, day_rows(3)], **config, run_id=DAYS[3], **LOCAL)
    assert_same_moments(result.summary, pas_spark.summarize(all_rows(), **COLUMNS, time="day"))
    with pytest.raises(PasError, match=r"rows with no such column\. Give --run-id"):
        pas_spark.estimate(day_rows(0), **config)


def test_a_saved_series_needs_no_setting_and_can_be_cut_coarser(tmp_path):
    folder = save_runs(tmp_path / "s", list("abcd"), time="day", period="day")
    assert_same_moments(pas_spark.load_summary(folder, **LOCAL), pas_spark.summarize(all_rows(), **COLUMNS, time="day"))
    months = pas_spark.estimate(folder, period="month", **LOCAL).summary
    assert periods(months) == [(date(2026, 1, 1), 0), (date(2026, 2, 1), 1)]
    with pytest.raises(PasError, match="period month, which cannot be cut into days"):
        pas_spark.estimate(months, period="day")
    with pytest.raises(PasError, match="period week, which cannot be cut into months"):
        pas_spark.estimate(pas_spark.summarize(folder, period="week", **LOCAL), period="month")
    with pytest.raises(PasError, match="time zone UTC, not of Asia/Tokyo"):
        pas_spark.estimate(folder, timezone="Asia/Tokyo", **LOCAL)


def test_runs_from_before_the_time_was_set_count_at_their_ids():
    old = [pas_spark.summarize(day_rows(at), **COLUMNS, run_id=DAYS[at]) for at in (0, 1)]
    as_key = pas_spark.summarize(day_rows(2), **COLUMNS | {"by": ["day", "g"]})
    new = pas_spark.summarize(day_rows(3), **COLUMNS, time="day", period="day")
    series = pas_spark.summarize([*old, as_key, new], time="day", period="day")
    assert_same_moments(series, pas_spark.summarize(all_rows(), **COLUMNS, time="day"))
    assert "'2026-01-30', '2026-01-31' were saved with no 'day'" in series.warnings[0]
    with pytest.raises(PasError, match="'first' were saved with no 'day', and their ids hold no date"):
        new + pas_spark.summarize(day_rows(0), **COLUMNS, run_id="first")


def test_a_write_with_a_run_id_keeps_the_periods_under_another_name(tmp_path):
    folder = save_runs(tmp_path / "s")
    outputs = {"output": tmp_path / "e.csv", "rollup_output": tmp_path / "r.csv"}
    result = pas_spark.estimate(folder, time="run_id", to="run_id", run_id="today", **outputs, **LOCAL)
    assert list(result.rollup("run_id").to_pandas().run_id) == DAYS
    for path in outputs.values():
        written = pd.read_csv(path)
        assert list(written.run_id_key[:4]) == DAYS
        assert set(written.run_id) == {"today"}


def test_a_sum_keeps_its_runs_and_tells_them_apart():
    runs = [pas_spark.summarize(day_rows(at), **COLUMNS, run_id=DAYS[at]) for at in range(4)]
    total = sum(runs)
    assert list(map(id, total.runs)) == list(map(id, runs))
    assert periods(total.by_run()) == list(zip(DAYS, [0, 1, 3, 4], strict=True))
    assert_same_moments(total.by_run(), pas_spark.summarize(all_rows(), **COLUMNS, time="day"))
    unnamed = Summary.merge([pas_spark.summarize(day_rows(at), **COLUMNS) for at in range(4)])
    assert [position for _, position in periods(unnamed.by_run())] == [0, 1, 2, 3]
    assert runs[0].by_run() is None
    assert pas_spark.load_summary(total.to_arrow()).by_run() is None


def test_a_column_of_versions_is_the_last_stratum_with_or_without_time():
    rows = all_rows().assign(judge=lambda rows: np.where(rows.day < date(2026, 2, 1), "old", "new"), queue=1)
    series = pas_spark.summarize(rows, **COLUMNS, time="day", model_version="judge", strata=["judge", "queue"])
    assert series.schema.design.strata == ("queue", "judge")
    assert dict(zip(series.strata["judge"].to_pylist(), series.stratum_version, strict=True)) == {"old": 0, "new": 1}
    pooled = pas_spark.estimate(rows, **COLUMNS, model_version="judge").summary
    assert sorted(pooled.stratum_version) == [0, 1]
    with_none = pooled + pas_spark.summarize(day_rows(5), **COLUMNS)
    assert with_none.strata["judge"].to_pylist() == ["new", "old", None]


def first_model(batch):
    return batch


def second_model(batch):
    return batch + 1


def modelled_runs(**settings):
    models = [first_model, first_model, second_model, second_model]
    settings |= {"by": "g", "label": "y", "features": "f"}
    return [
        pas_spark.summarize(day_rows(at).assign(judge="j"), model=model, run_id=DAYS[at], **settings)
        for at, model in enumerate(models)
    ]


@pytest.mark.parametrize("column", [None, "judge"])
def test_models_become_versions_in_whatever_order_runs_are_added(column):
    runs = modelled_runs(time="day", model_version=column)
    assert (runs[0] + runs[1]).schema.model_version == column
    at_once = Summary.merge(runs)
    saved = pas_spark.load_summary((runs[0] + runs[2]).to_arrow())
    for series in (at_once, sum(runs), runs[3] + saved + runs[1]):
        assert series.stratum_version[series.units.stratum].tolist() == [0, 0, 1, 1] * 3
        assert series.strata.equals(at_once.strata)
        assert_same_moments(series, at_once)


def test_without_time_mixed_models_are_refused_by_name():
    runs = modelled_runs()
    message = r"runs '2026-01-30', '2026-01-31' had \w{12}; '2026-02-02', '2026-02-03' had \w{12}\. Pass --time run_id"
    with pytest.raises(PasError, match=message):
        pas_spark.estimate(runs)
    assert pas_spark.estimate(runs, time="run_id").summary.schema.model_version == "model_version"
