"""With `time`, a plan is for the newest period, and a backtest hides labels all along the series."""

import datetime

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from tests.days import DAILY, make_days

NEWEST = datetime.date(2026, 3, 14)


def filled_in(rows, plan):
    return rows.assign(y=rows.y.where(~rows.id.isin(plan.rows["id"].to_pylist()), rows.full))


def width(table):
    return (table.ci_upper - table.ci_lower).to_numpy()


DESIGNS = {
    "plain": {},
    "bands": {"bands": [4.0]},
    "weights": {"row_weight": "w"},
    "clusters": {"cluster": "visit"},
    "a new model": {"model_version": "judge"},
    "table": {"estimand": "table"},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_budget_goes_to_the_newest_period_and_the_forecast_comes_true(design):
    rows = make_days(late=1).assign(w=lambda rows: 1 + rows.id % 3, visit=lambda rows: rows.id // 2)
    rows["judge"] = np.where(rows.day == 13, "new", "old")
    rows["y"] = rows.y.where(rows.day < 13)
    settings = DAILY | DESIGNS[design]
    plan = pas_spark.plan(rows, **settings, id="id", budget=180)
    table = plan.to_pandas()
    assert table["at"].tolist() == [NEWEST] * 6 and table.extra_labels.sum() == plan.rows.num_rows == 180
    assert set(rows.day[plan.rows["id"].to_numpy()]) == {13}
    assert repr(plan).startswith("Label 180 more rows of the newest period, 2026-03-14, in 6 of 6 groups.")
    later = pas_spark.estimate(filled_in(rows, plan), **settings)
    groups = later.to_pandas()
    assert table.width_after.mean() == pytest.approx(width(groups[groups["at"] == NEWEST]).mean(), rel=0.3)
    overall = width(later.rollup("at").to_pandas())[-1]
    assert plan.diagnostics["period"]["width_after"] == pytest.approx(overall, rel=0.25)


def test_a_large_group_gets_the_labels_that_the_overall_figure_needs():
    # It is 80% of the rows, so it gets about 80% of half the budget. For its own figure a sixth would do.
    plan = pas_spark.plan(make_days(sizes=(2000, 100, 100, 100, 100, 100), share=0.1, late=1), **DAILY, budget=200)
    assert plan.to_pandas().extra_labels[0] == pytest.approx(80, abs=12)


@pytest.mark.parametrize("by", ["g", []])
def test_a_width_is_reached_on_the_periods_own_labels(by):
    rows = make_days(late=1)
    settings = DAILY | {"by": by}
    assert pas_spark.plan(rows, **settings, width=5).diagnostics["extra_labels"] == 20
    plan = pas_spark.plan(rows, **settings, id="id", width=0.22)
    later = pas_spark.estimate(filled_in(rows, plan), **settings)
    assert width(later.to_pandas())[-1] == pytest.approx(0.22, rel=0.25)
    assert width(later.rollup("at").to_pandas())[-1] < 0.25


def test_a_small_or_a_large_budget_is_remarked_on():
    rows = make_days(late=1)
    assert "will have 5 labels" in pas_spark.plan(rows, **DAILY, budget=5).diagnostics["warnings"][-1]
    with pytest.raises(PasError, match="only 720 rows of the newest period, 2026-03-14, are unlabelled"):
        pas_spark.plan(rows, **DAILY, budget=721)


def test_a_first_sample_is_of_the_newest_period():
    plan = pas_spark.plan(make_days(late=14), **DAILY, id="id", budget=60)
    assert plan.to_pandas().extra_labels.tolist() == [10] * 6 and set(plan.rows["at"].to_pylist()) == {NEWEST}


@pytest.mark.parametrize("chances", [False, True])
def test_the_sheet_comes_back_as_labels(tmp_path, engine, chances):
    rows = make_days(days=4).assign(chance=0.25)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    settings = DAILY | {"id": "id", "engine": engine} | ({"label_probability": "chance"} if chances else {})
    pas_spark.plan(tmp_path / "rows.csv", **settings, budget=50, to_label=tmp_path / "next.csv")
    sheet = pd.read_csv(tmp_path / "next.csv")
    sheet.assign(y=rows.full[sheet.id].to_numpy()).to_csv(tmp_path / "done.csv", index=False)
    labels = pas_spark.estimate(tmp_path / "rows.csv", **settings, labels=tmp_path / "done.csv").rollup("at")
    added = labels.to_pandas().n_labeled - rows.groupby("day").y.count()
    assert added.tolist() == [0, 0, 0, 50]


def test_todays_rows_are_drawn_beside_saved_runs(tmp_path):
    rows = make_days(days=5, late=1).drop(columns="at")
    columns = {"by": "g", "label": "y", "prediction": "f", "engine": "local"}
    for day in range(4):
        pas_spark.summarize(rows[rows.day == day], **columns, output=tmp_path / "saved", run_id=f"2026-03-0{day + 1}")
    settings = columns | {"time": "run_id", "id": "id", "budget": 40}
    inputs = [tmp_path / "saved", rows[rows.day == 4]]
    plan = pas_spark.plan(inputs, **settings, run_id="2026-03-05")
    assert plan.diagnostics["period"]["name"] == "2026-03-05"
    assert rows.day[plan.rows["id"].to_numpy()].tolist() == [4] * 40
    with pytest.raises(PasError, match="newest period as rows"):
        pas_spark.plan(inputs, **settings, run_id="2026-02-28")


def wandering(days=30, groups=8, rows=12):
    """Each group's bias follows a slow wave of its own, which only the neighbouring days can show."""
    rng = np.random.default_rng(0)
    group, day, _ = np.indices((groups, days, rows)).reshape(3, -1)
    f = rng.normal(size=len(day))
    y = f + np.sin(day / 5 + rng.uniform(0, 7, groups)[group]) + rng.normal(size=len(day))
    return pd.DataFrame({"g": group, "day": day, "f": f, "y": y, "visit": day * rows + np.arange(len(day)) % rows})


def test_a_backtest_uses_the_drift(engine):
    settings = {"label": "y", "prediction": "f", "fraction": 0.25, "splits": 3, "method": "calibrated_pas"}
    rows = wandering()
    series = pas_spark.backtest(rows, by="g", time="day", **settings, estimand="table", engine=engine)
    plain = pas_spark.backtest(rows, by=["g", "day"], **settings, estimand="table", engine="local")
    assert series.to_pandas().mse[0] < 0.7 * plain.to_pandas().mse[0] and series.to_pandas().coverage[0] > 0.85
    assert "8 series over 30 periods" in series._repr_html_()


def test_a_backtest_puts_periods_in_the_order_of_time():
    rows = wandering()
    settings = {"by": "g", "label": "y", "prediction": "f", "time": "day", "fraction": 0.25, "splits": 2}
    by_number = pas_spark.backtest(rows, **settings).to_pandas()
    by_name = pas_spark.backtest(rows.assign(day="run" + rows.day.astype(str)), **settings).to_pandas()
    assert len(by_name) == 10
    pd.testing.assert_frame_equal(by_name, by_number)


@pytest.mark.parametrize("design", [{"cluster": "visit"}, {"model_version": "judge"}, {"bands": [0.0]}])
def test_a_backtest_of_a_series_honours_the_design(design):
    rows = wandering(days=12).assign(judge=lambda rows: rows.day // 8, f=lambda rows: rows.f + 2 * (rows.day // 8))
    settings = {"by": "g", "label": "y", "prediction": "f", "time": "day", "fraction": 0.34, "splits": 3}
    table = pas_spark.backtest(rows, **settings, **design).to_pandas().set_index("method")
    assert table.mse.idxmin() == "calibrated_pas" and table.coverage["calibrated_pas"] > 0.8
