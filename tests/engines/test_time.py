"""`time` on rows. Each run is compared with one whose period was cut beforehand by pandas, as a plain key."""

import os
import time
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.tables.frames import to_frame
from tests.helpers import COLUMNS, make_rows

ZONE = "America/New_York"  # whose clocks go back on 1 November 2026
BY_DAY = COLUMNS | {"time": "at", "period": "day", "timezone": ZONE}


def timed_rows(days=4, **sizes):
    rows = make_rows(**{"problems": 3, "labeled": 40, "unlabeled": 80} | sizes)
    rng = np.random.default_rng(1)
    seconds = pd.to_timedelta(rng.integers(0, days * 86_400, len(rows)), unit="s")
    rows["at"] = pd.Timestamp("2026-10-30 04:00", tz="UTC") + seconds
    rows["day"] = rows["at"].dt.tz_convert(ZONE).dt.date
    return rows.assign(queue=rng.choice(["a", "b"], len(rows)), w=rng.uniform(0.2, 1, len(rows)), doc=rows.id // 3)


def as_table(rows):
    table = pa.Table.from_pandas(rows, preserve_index=False)
    kind = table["at"].type
    if not pa.types.is_timestamp(kind):
        return table
    return table.set_column(table.column_names.index("at"), "at", table["at"].cast(pa.timestamp("us", kind.tz)))


def assert_as_by_day(summary, rows, **settings):
    expected = pas_spark.summarize(rows, **COLUMNS | {"by": ["g", "day"]} | settings)
    assert summary.keys.columns[-1].to_pylist() == expected.keys["day"].to_pylist()
    for name, column in expected.units.moments.columns.items():
        np.testing.assert_allclose(summary.units.moments.columns[name], column, rtol=1e-9, atol=1e-9)


@pytest.fixture
def machine_in_tokyo(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(os.environ, "TZ", "Asia/Tokyo")
        time.tzset()
        yield
    time.tzset()


DESIGNS = [
    {},
    {"strata": "queue", "row_weight": "w", "cluster": "doc"},
    {"label_probability": "w", "bands": [3.5], "covariates": "truth", "id": "id"},
    {"ratings": "mean", "id": "doc"},
]


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: "+".join(design) or "plain")
def test_rows_are_cut_into_days_under_every_design(design, engine, tmp_path, machine_in_tokyo):
    rows = timed_rows()
    rows["f"] = rows.groupby("doc").f.transform("first")
    pq.write_table(as_table(rows), tmp_path / "rows.parquet")
    summary = pas_spark.summarize(tmp_path / "rows.parquet", **BY_DAY | design, engine=engine)
    assert summary.schema.by == ("g", "at")
    assert_as_by_day(summary, rows, **design)


@pytest.mark.parametrize("session_zone", ["America/Los_Angeles", pytest.param("Asia/Kolkata", marks=pytest.mark.slow)])
def test_a_dataframe_has_the_same_periods_in_any_session(spark, session_zone):
    rows = timed_rows(days=70)
    rows.loc[0, "at"] = pd.NaT
    rows["clock"] = rows["at"].dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    table = as_table(rows)
    table = table.set_column(table.column_names.index("clock"), "clock", table["clock"].cast(pa.timestamp("us")))
    cases = [("at", "hour", {}), ("at", "week", {}), ("clock", "day", {}), ("day", "quarter", {})]
    cases += [("at", "day", {"id": "id"}), ("clock", "hour", {})]  # these two go through Python
    before = spark.conf.get("spark.sql.session.timeZone")
    spark.conf.set("spark.sql.session.timeZone", session_zone)
    try:
        frame = to_frame(spark, table)
        for column, period, others in cases:
            settings = BY_DAY | {"time": column, "period": period, "on_invalid": "drop"} | others
            found = pas_spark.summarize(frame, **settings)
            expected = pas_spark.summarize(table, **settings)
            assert found.keys.equals(expected.keys)
            assert found.counts() == expected.counts()
            np.testing.assert_allclose(found.sample.label_mean, expected.sample.label_mean)
    finally:
        spark.conf.set("spark.sql.session.timeZone", before)


def test_hours_are_whole_steps_when_the_clock_goes_back(engine, tmp_path):
    rows = timed_rows(days=3, labeled=400, unlabeled=600, problems=1)
    output = {"output": tmp_path / "s", "run_id": "a", "engine": engine}
    pas_spark.summarize(rows, **BY_DAY | {"period": "hour"}, **output)
    hours = pas_spark.load_summary(tmp_path / "s", engine=engine)
    assert hours.time_positions.tolist() == list(range(72))
    assert hours.missing_periods() == []
    assert_as_by_day(pas_spark.summarize(hours, period="day"), rows)


def test_the_order_of_day_and_month_comes_from_all_the_files(engine, tmp_path):
    rows = timed_rows()
    rows["at"] = [day.strftime("%d/%m/%Y") for day in rows.day]
    (tmp_path / "rows").mkdir()
    is_open = rows.day >= date(2026, 11, 1)
    rows[is_open].to_csv(tmp_path / "rows" / "a.csv", index=False)
    with pytest.raises(PasError, match="whether the day or the month comes first"):
        pas_spark.summarize(tmp_path / "rows", **BY_DAY, engine=engine)
    told = pas_spark.summarize(tmp_path / "rows", **BY_DAY, date_format="%d/%m/%Y", engine=engine)
    assert_as_by_day(told, rows[is_open])
    rows[~is_open].to_csv(tmp_path / "rows" / "b.csv", index=False)
    for period in ("day", None):
        assert_as_by_day(pas_spark.summarize(tmp_path / "rows", **BY_DAY | {"period": period}, engine=engine), rows)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d"])
def test_partition_folders_give_the_time(form, tmp_path):
    rows = timed_rows()
    for day, part in rows.groupby("day"):
        (tmp_path / f"at={day:{form}}").mkdir()
        part.drop(columns="at").to_parquet(tmp_path / f"at={day:{form}}" / "part.parquet")
    assert_as_by_day(pas_spark.summarize(tmp_path, **BY_DAY, engine="local"), rows)


@pytest.mark.parametrize("name", ["rows.xlsx", "rows.jsonl", "rows.json", "rows.csv"])
def test_timestamps_as_pandas_saves_them(name, tmp_path):
    rows = timed_rows()
    path = tmp_path / name
    if name == "rows.xlsx":
        rows.assign(at=rows["at"].dt.tz_convert(ZONE).dt.tz_localize(None)).to_excel(path, index=False)
    elif name == "rows.csv":
        rows.to_csv(path, index=False)
    else:
        is_lines = name == "rows.jsonl"
        saved = rows.assign(at=[int(at.timestamp() * 1000) for at in rows["at"]]) if is_lines else rows
        saved.to_json(path, orient="records", lines=is_lines, date_format="iso", double_precision=15)
    assert_as_by_day(pas_spark.summarize(path, **BY_DAY, engine="local"), rows)


def test_a_row_with_no_time_is_invalid():
    rows = timed_rows().astype({"at": str})
    rows.loc[:1, "at"] = ["soon", ""]
    with pytest.raises(PasError, match=r"2 where time 'at' is empty or not a date, such as 'soon'.*--date-format"):
        pas_spark.summarize(rows, **BY_DAY)
    summary = pas_spark.summarize(rows, **BY_DAY, on_invalid="drop")
    assert_as_by_day(summary, rows[2:])
    assert pas_spark.load_summary(summary.to_arrow()).counts()["dropped"] == 2
    with pytest.raises(PasError, match="no rows to estimate from"):
        pas_spark.estimate(rows[:2], **BY_DAY, on_invalid="drop")


def test_timestamps_need_a_period():
    with pytest.raises(PasError, match=r"Nearly every row has its own value of 'at'.*--period"):
        pas_spark.summarize(timed_rows(unlabeled=1000), **COLUMNS, time="at")
    few = pas_spark.estimate(timed_rows(labeled=10, unlabeled=10), **COLUMNS, time="at")
    assert any("Nearly every row" in warning for warning in few.diagnostics["warnings"])


@pytest.mark.parametrize(
    "values, positions, missing",
    [
        ([10, 20, 40], [0, 1, 3], []),
        ([0.1, 0.2, 0.4], [0, 1, 3], []),
        ([20261231, 20270101, 20270103], [0, 1, 3], [20270102]),
        (["2026-01", "2026-02", "2026-04"], [0, 1, 3], [date(2026, 3, 1)]),
        (["2026-01-31", "2026-02-28", "2026-04-30"], [0, 1, 3], []),
        (["2026-01-01", "2026-01-08", "2026-01-22"], [0, 1, 3], [date(2026, 1, 15)]),
        (["2026-01-01", "2026-01-05", "2026-01-11"], [0, 1, 2.5], []),
        (["2026-03-28T00:00+01:00", "2026-03-29T00:00+01:00", "2026-03-30T00:00+02:00"], [0, 1, 2], []),
        (["v9", "v10", "v20"], [0, 1, 2], []),
    ],
)
def test_with_no_period_the_usual_step_is_the_unit(values, positions, missing):
    rows = make_rows(problems=1, labeled=6, unlabeled=6).assign(at=values * 4)
    summary = pas_spark.summarize(rows, **COLUMNS | {"by": ["at", "g"]}, time="at")
    assert summary.time_positions.tolist() == positions
    assert summary.missing_periods() == missing


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"timezone": "Europe/Pariss"}, "no such time zone. Did you mean 'Europe/Paris'"),
        ({"date_format": "dd/mm/yyyy"}, "as in %d/%m/%Y"),
        ({"date_format": "%G-%m"}, "Setting date_format cannot be"),
        ({"covariates": "at"}, "time is a key"),
        ({"time": "flag"}, "has type bool, and time needs"),
    ],
)
def test_faulty_settings_are_refused(settings, message):
    with pytest.raises(PasError, match=message):
        pas_spark.summarize(timed_rows().assign(flag=True), **BY_DAY | settings)


@pytest.mark.parametrize("written", ["as the items", "as the day", "by a spreadsheet"])
def test_a_sheet_finds_ids_that_come_again_each_day_by_their_period(written, tmp_path):
    rows = timed_rows()
    rows["id"] = rows.groupby("day").cumcount()
    sheet = rows.dropna()
    times = {"as the items": sheet["at"], "as the day": sheet.day}
    times["by a spreadsheet"] = sheet["at"].dt.tz_convert(ZONE).dt.strftime("%m/%d/%y %H:%M")
    sheet[["id", "y"]].assign(at=times[written]).to_csv(tmp_path / "sheet.csv", index=False)
    summary = pas_spark.summarize(rows.drop(columns="y"), **BY_DAY, id="id", labels=tmp_path / "sheet.csv")
    assert_as_by_day(summary, rows)


def test_two_tables_may_write_their_times_differently(engine):
    rows = timed_rows()
    others = rows[rows.y.isna()].drop(columns="y").astype({"at": str})
    assert_as_by_day(pas_spark.summarize(as_table(rows.dropna()), unlabeled=others, **BY_DAY, engine=engine), rows)


def copy_feature(batch):
    return batch


def test_a_sample_of_each_period_is_scored():
    rows = timed_rows(days=2, problems=2, unlabeled=6000)
    rows.loc[50, "at"] = pd.NaT
    settings = BY_DAY | {"prediction": None, "model": copy_feature, "features": "f", "on_invalid": "drop"}
    summary = pas_spark.summarize(rows, **settings, score_tolerance=0.2)
    expected = pas_spark.summarize(rows, **settings)
    assert summary.counts()["unscored"] > len(rows) / 2
    assert summary.counts()["dropped"] == 1
    assert summary.keys.equals(expected.keys)
    assert summary.problems.n_unlabeled.tolist() == expected.problems.n_unlabeled.tolist()


def test_plans_and_backtests_take_a_time():
    rows = timed_rows(labeled=60)
    plan = pas_spark.plan(rows, **BY_DAY, id="id", budget=12)
    drawn = plan.rows.to_pandas().merge(rows, on="id")
    assert len(drawn) == 12
    assert list(drawn.at_x) == list(drawn.day)
    assert len(pas_spark.backtest(rows, **BY_DAY, splits=3, method="classical")) == 1
