"""Periods, model versions and changes, on made-up days whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pas_spark
from pas_spark.cli import main
from pas_spark.commands import pooled_runs
from pas_spark.stats.tails import tail_score

SERIES = {"by": "g", "time": "day", "label": "y", "prediction": "f"}


def days(seed=0, count=20, groups=5, rows=600, labels=100, bias=lambda day, group: 0 * day):
    """The label is the prediction, plus a bias that the model misses, plus noise of deviation 0.5."""
    rng = np.random.default_rng(seed)
    day = np.repeat(np.arange(count), rows)
    group = rng.integers(groups, size=len(day))
    prediction = rng.normal(group / 5, 1)
    full = prediction + bias(day, group) + rng.normal(0, 0.5, len(day))
    label = np.where(np.arange(len(day)) % rows < labels, full, np.nan)
    return pd.DataFrame({"g": group, "day": day, "f": prediction, "y": label, "full": full})


def on_last_day(size, group=None):
    return lambda day, groups: size * (day == day.max()) * (group is None or groups == group)


def estimate(rows, **settings):
    return pas_spark.estimate(rows, **SERIES | settings)


def covers(table, truth):
    return np.mean((table.ci_lower.to_numpy() <= truth) & (truth <= table.ci_upper.to_numpy()))


def width(table):
    return (table.ci_upper - table.ci_lower).to_numpy()


def wave(day, group):
    return 0.3 * np.sin(day / 6 + 2 * group) + 0.2 * np.sin(day / 9)


def test_a_drift_is_shared_between_neighbouring_periods():
    rows = days(count=80, rows=200, labels=10, bias=wave)
    truth = rows.groupby(["g", "day"]).full.mean().to_numpy()
    series = estimate(rows, estimand="table").to_pandas()
    plain = estimate(rows, estimand="table", by=["g", "day"], time=None).to_pandas()
    assert np.mean((series.estimate - truth) ** 2) < 0.7 * np.mean((plain.estimate - truth) ** 2)
    assert covers(series, truth) > 0.88


def test_a_forecast_widens_with_the_length_of_the_gap():
    rows = days(count=60, bias=wave)
    rows = rows[(rows.day < 42) | (rows.day == 59)].assign(y=lambda rows: rows.y.where(rows.day < 40))
    widths = width(estimate(rows, estimand="table").rollup("day").to_pandas())[-3:]
    assert widths[0] < widths[1] < widths[2] / 1.2


@pytest.mark.parametrize("groups", [1, 12])
def test_a_jump_that_the_model_sees_shows_before_any_label(groups):
    """The model's differences between groups are all wrong here, which says nothing of its changes."""
    rows = days(groups=groups, bias=lambda _, group: -group / 5)
    last = rows.day == 19
    result = estimate(rows.assign(f=rows.f + last, y=rows.y.mask(last)))
    row = result.changes().to_pandas().iloc[-1]
    assert row.changed
    assert row.change == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("groups", [1, 5, 300])
def test_a_periods_overall_figure_is_not_flattened(groups):
    """At 2.5 standard errors, the prior would take the jump for noise."""
    shown = []
    for seed in range(8):
        rows = days(seed, groups=groups, bias=on_last_day(0.125))
        overall = estimate(rows, estimand="table").rollup("day").to_pandas()
        shown.append(overall.estimate.iloc[-1] - rows.f[rows.day == 19].mean())
    assert np.mean(shown) == pytest.approx(0.125, abs=0.04)


def test_with_one_series_the_table_is_the_overall_series():
    result = estimate(days(), by=None)
    columns = ["estimate", "ci_lower", "ci_upper"]
    assert result.to_pandas()[columns].to_numpy() == pytest.approx(result.rollup("day").to_pandas()[columns].to_numpy())


def test_the_baseline_is_the_windows_mean_by_rows_and_gaps_count():
    rows = pd.DataFrame({"day": np.repeat([1, 2, 3, 5, 20], [2, 2, 6, 2, 2])})
    rows["y"] = 10.0 * rows.day + np.arange(len(rows)) % 2
    changes = pas_spark.estimate(rows, time="day", label="y", method="classical").changes(window=2).to_pandas()
    assert list(changes) == ["day", "estimate", "baseline", "change", "ci_lower", "ci_upper", "changed"]
    assert changes.day.tolist() == [2, 3, 5, 20]
    assert changes.baseline.tolist() == pytest.approx([10.5, 15.5, 30.5, 50.5])
    assert changes.change.tolist() == pytest.approx([10, 15, 20, 150])


def test_the_changes_interval_is_the_two_sample_one():
    rows = days(count=8, groups=1, rows=2000, labels=2000)
    change = estimate(rows, prediction=None).changes().to_pandas().iloc[-1]
    before, last = rows.y[rows.day < 7], rows.y[rows.day == 7]
    assert change.change == pytest.approx(last.mean() - before.mean())
    assert change.ci_upper - change.change == pytest.approx(1.645 * np.hypot(last.sem(), before.sem()), rel=0.02)


DESIGNS = [
    {},
    {"estimand": "table"},
    {"estimand": "unlabeled"},
    {"method": "unipt"},
    {"method": "classical", "prediction": None},
    {"bands": 0.5},
    {"strata": "queue"},
    {"row_weight": "weight"},
    {"label_probability": "chance"},
    {"cluster": "document"},
    {"model_version": "version"},
    {"model_version": "version", "bands": 0.5, "cluster": "document", "prediction": ["f", "other"]},
]


def with_design_columns(rows):
    place = np.arange(len(rows))
    noise = np.random.default_rng(0).normal(size=len(rows))
    columns = {"queue": place % 2, "weight": 1 + place % 3, "chance": 1 / 6, "document": place // 4}
    return rows.assign(**columns, version=rows.day // 12, other=rows.f + noise)


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_only_the_group_that_jumped_is_flagged(design):
    result = estimate(with_design_columns(days(bias=on_last_day(2.0, group=3))), **design)
    changes = result.changes("g").to_pandas()
    assert changes[changes.changed][["g", "day"]].to_numpy().tolist() == [[3, 19]]
    assert changes[changes.changed].change.item() == pytest.approx(2, abs=0.7)
    assert result.changes("g").alerts.num_rows == 1


@pytest.mark.parametrize("design", [{}, {"estimand": "table"}, {"bands": 0.5}, {"prediction": None}], ids=str)
@pytest.mark.parametrize("labels", [8, 60])
def test_false_alarms_keep_to_their_rate(design, labels):
    rows = days(count=400, rows=150, labels=labels)
    rows = rows.assign(y=(rows.y > 1.5).where(rows.y.notna()).astype(float), f=1 / (1 + np.exp(5 - 3.4 * rows.f)))
    result = estimate(rows, **design)
    for to in (None, "g"):
        assert result.changes(to, false_alarm_rate=0.05).to_pandas().groupby("day").changed.any().mean() < 0.075


@pytest.mark.parametrize(("expected", "count"), [(0.5, 5), (2, 9), (30, 52)])
def test_a_tail_is_that_of_a_poisson_count(expected, count):
    score = tail_score(np.array(1.0 * expected), np.array(1.0), np.array(count - expected))
    between_the_steps = stats.poisson.sf(count, expected) + stats.poisson.pmf(count, expected) / 2
    assert stats.norm.sf(score) == pytest.approx(between_the_steps, rel=0.35)


def retrained(rows, first_day, change):
    is_new = rows.day >= first_day
    return rows.assign(f=rows.f.mask(is_new, change(rows)), version=np.where(is_new, "new", "old"))


NEW_MODELS = {
    "higher": lambda rows: rows.f + 1,
    "on another scale": lambda rows: 50 + 20 * rows.f,
    "inverted": lambda rows: -rows.f,
    "wrong in one group": lambda rows: rows.f + (rows.g == 2),
}


@pytest.mark.parametrize("model", NEW_MODELS)
def test_a_new_model_has_its_own_line_and_is_no_change(model):
    rows = retrained(days(), 17, NEW_MODELS[model])
    result = estimate(rows, model_version="version", estimand="table")
    assert not result.changes().to_pandas().changed.any()
    assert not result.changes("g").to_pandas().changed.any()
    table = result.to_pandas()
    error = (table.estimate - rows.groupby(["g", "day"]).full.mean().to_numpy())[table.day >= 17]
    # The labels alone would be off by 1.1/√20 = 0.25 in a cell.
    assert np.sqrt(np.mean(error**2)) < 0.11


@pytest.mark.parametrize("labels", [0, 3])
def test_a_new_model_with_hardly_a_label_is_unsure_and_no_change(labels):
    rows = retrained(days(), 19, NEW_MODELS["on another scale"])
    rows["y"] = rows.y.where((rows.day < 19) | (np.arange(len(rows)) % 600 < labels))
    result = estimate(rows, model_version="version", estimand="table")
    overall = result.rollup("day").to_pandas()
    assert covers(overall.tail(1), rows.full[rows.day == 19].mean())
    assert overall.estimate.iloc[-1] == pytest.approx(0.4, abs=0.6)
    assert width(overall)[-1] > 3 * width(overall)[-2]
    assert not result.changes("g").to_pandas().changed.any()


def runs_with_a_quota(seed, late_days):
    """The days grow, and so does what the model misses. Their labels' plain mean would be off by 0.12 or more."""
    rows = days(seed, count=10, rows=5000, bias=lambda day, _: day / 20)
    rows = rows[np.arange(len(rows)) % 5000 < 200 + 48 * rows.day**2]
    rows = rows.assign(y=rows.y.where(rows.day < 10 - late_days))
    return rows, [pas_spark.summarize(day, by="g", label="y", prediction="f") for _, day in rows.groupby("day")]


@pytest.mark.parametrize("late_days", [0, 2])
def test_a_window_counts_each_run_by_its_rows(late_days):
    errors = []
    covered = []
    for seed in range(6):
        rows, runs = runs_with_a_quota(seed, late_days)
        result = pas_spark.estimate(sum(runs), estimand="table")
        errors.append(result.rollup().to_pandas().estimate.item() - rows.full.mean())
        covered.append(covers(result.to_pandas(), rows.groupby("g").full.mean().to_numpy()))
    assert abs(np.mean(errors)) < (0.08 if late_days else 0.02)
    assert np.mean(covered) >= 0.75
    assert result.to_pandas().n_labeled.sum() == rows.y.count()
    assert ("no labels" in " ".join(result.diagnostics["warnings"])) == bool(late_days)
    assert "<html" in result.report()
    assert len(result.rank()) == 5


def test_too_many_runs_are_joined_by_their_rates(monkeypatch):
    monkeypatch.setattr(pooled_runs, "MOST_CELLS", 4 * 5)  # a million would take too long
    errors = []
    for seed in range(6):
        rows, runs = runs_with_a_quota(seed, late_days=0)
        result = pas_spark.estimate(runs, estimand="table")
        errors.append(result.rollup().to_pandas().estimate.item() - rows.full.mean())
    assert len(result.fit.survey.cells) == 4 * 5
    assert abs(np.mean(errors)) < 0.03


def test_runs_labelled_alike_give_the_estimates_of_their_rows():
    rows = days(count=4)
    runs = [pas_spark.summarize(day, by="g", label="y", prediction="f") for _, day in rows.groupby("day")]
    expected = estimate(rows, time=None).to_pandas().estimate
    assert pas_spark.estimate(runs).to_pandas().estimate.to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("seed", range(25))
def test_any_small_or_sparse_series_gets_finite_answers(seed):
    rng = np.random.default_rng(seed)
    rows = days(seed, count=rng.integers(1, 6), groups=rng.integers(1, 5), rows=rng.choice([3, 40]), labels=40)
    rows = with_design_columns(rows).assign(version=rows.day // rng.integers(1, 4))
    label = [rows.y, 1.0 * (rows.y > 1), 0 * rows.y, 1e9 + rows.y][seed % 4]
    rows["y"] = label.where((rng.random(len(rows)) < rng.choice([0.1, 0.7, 1])) | (rows.index == 0))
    result = estimate(rows, **DESIGNS[seed % len(DESIGNS)])
    for table in (result, result.rollup("day"), result.rollup(), result.changes(), result.changes("g")):
        figures = table.to_pandas()[["estimate", "ci_lower", "ci_upper"]]
        assert np.isfinite(figures.to_numpy()).all()
        assert (figures.ci_lower <= figures.ci_upper).all()


def changes_command(tmp_path, rows, command, *flags):
    rows.to_csv(tmp_path / "rows.csv", index=False)
    columns = ["--by", "g", "--label", "y", "--prediction", "f"]
    return main([command, "--input", str(tmp_path / "rows.csv"), *columns, "--fail-on-change", *map(str, flags)])


def test_a_change_gives_the_exit_code_3_after_all_is_written(tmp_path, capsys):
    outputs = ["--output", tmp_path / "e.csv", "--changes-output", tmp_path / "c.csv", "--report", tmp_path / "r.html"]
    assert changes_command(tmp_path, days(bias=on_last_day(1.0)), "estimate", "--time", "day", *outputs) == 3
    assert "Changed: day=19 went from" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "c.csv").changed.tolist() == [False] * 18 + [True]
    assert len(pd.read_csv(tmp_path / "e.csv")) == 100
    assert (tmp_path / "r.html").exists()


def test_only_the_newest_period_alerts_or_the_newest_with_labels(tmp_path):
    rows = days(bias=lambda day, _: 1.0 * (day == 16))
    assert changes_command(tmp_path, rows, "changes", "--time", "day") == 0
    assert changes_command(tmp_path, rows.assign(y=rows.y.where(rows.day <= 16)), "changes", "--time", "day") == 3


def test_in_python_a_change_is_raised_with_the_result():
    with pytest.raises(pas_spark.ChangeFound, match="g=3") as raised:
        estimate(days(bias=on_last_day(2.0, group=3)), fail_on_change=True, to="g")
    assert len(raised.value.result) == 100


def test_changes_are_refused_without_time_or_with_bad_settings(tmp_path, capsys):
    assert changes_command(tmp_path, days(), "changes") == 2
    assert "changes needs time" in capsys.readouterr().err
    with pytest.raises(pas_spark.PasError, match="changes needs time"):
        estimate(days(), time=None).changes()
    with pytest.raises(pas_spark.PasError, match="cannot give changes"):
        estimate(days(), method="pas").changes()
    for bad in ({"window": 0}, {"false_alarm_rate": 1}):
        with pytest.raises(pas_spark.PasError, match=next(iter(bad))):
            estimate(days()).changes(**bad)
