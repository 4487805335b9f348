"""The rows are checked against the design: uneven runs, fitted predictions and restarted cluster numbers."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pas_spark
from pas_spark.summary import summary as summary_module
from tests.helpers import COLUMNS

UNEVEN = "labelled at different rates"
FITTED = "looks fitted to the gold labels"
RESTARTED = "seem to restart"


def said(data, **settings):
    return " ".join(pas_spark.estimate(data, **settings).diagnostics["warnings"])


def said_by_unipt(data, **settings):
    """It cannot tell runs apart, as the default does."""
    return said(data, method="unipt", **settings)


def run(seed, size, chance, offset=0.0, groups=3):
    """`offset` is what the prediction misses in this run."""
    rng = np.random.default_rng(seed)
    prediction = rng.normal(size=size)
    full = prediction + offset + rng.normal(0, 0.5, size)
    rows = pd.DataFrame({"day": seed, "g": np.arange(size) % groups, "f": prediction, "full": full, "chance": chance})
    return rows.assign(y=rows.full.where(rng.random(size) < chance))


def summaries(*runs, **settings):
    return [pas_spark.summarize(rows, **COLUMNS | settings) for rows in runs]


def reloaded(summary):
    return pas_spark.load_summary(summary.to_pandas().sample(frac=1, random_state=0))


def test_the_warning_gives_the_shares_and_names_the_run(tmp_path, engine):
    for day, size in (("mon", 1000), ("tue", 4000), ("wed", 4000)):
        rows = run(size + len(set(day)) + ord(day[0]), size, 1.0, groups=1)
        pas_spark.summarize(rows.assign(y=rows.y[:200]), **COLUMNS, output=tmp_path / "s", run_id=day)
    assert "run 'mon' has 11.1% of the rows and 33.3% of the labels" in said_by_unipt(tmp_path / "s", engine=engine)
    assert UNEVEN not in said_by_unipt(tmp_path / "s", since="tue", engine=engine)


@pytest.mark.parametrize("cure", [{"strata": "day"}, {"label_probability": "chance"}])
def test_the_named_cures_give_the_true_mean_in_silence(cure):
    runs = run(1, 2000, 0.25), run(2, 20_000, 0.025, offset=1.0)
    truth = pd.concat(runs).full.mean()
    plain = pas_spark.estimate(reloaded(sum(summaries(*runs))))
    cured = pas_spark.estimate(sum(summaries(*runs, **cure)))
    assert next(iter(cure)) in " ".join(plain.diagnostics["warnings"])
    assert plain.rollup().to_pandas().estimate[0] < truth - 0.3
    assert cured.rollup().to_pandas().estimate[0] == pytest.approx(truth, abs=0.07)
    assert not cured.diagnostics["warnings"]


@pytest.mark.parametrize("design", [{}, {"bands": 0}, {"label_probability": "chance"}, {"prediction": None}])
def test_a_run_with_no_labels_is_named_but_an_empty_one_is_not(design):
    runs = [run(seed, 1000, 0.1) for seed in range(7)]
    assert not sum(summaries(*runs, runs[0][:0], **design)).rate_warnings()
    assert "and no labels" in said(summaries(*runs, run(9, 1000, 0.1).assign(y=np.nan), **design))


def test_rates_that_differ_only_between_groups_or_bands_are_fine():
    small, large = run(1, 1000, 0.3), run(2, 9000, 0.02)
    assert UNEVEN not in said_by_unipt(summaries(small, large.assign(g=large.g + 3)))
    assert UNEVEN not in said_by_unipt(summaries(small.assign(f=small.f + 99), large, bands=50))


def test_rates_that_cancel_over_the_groups_are_found():
    even = np.arange(4000) % 2 == 0
    runs = run(1, 4000, np.where(even, 0.2, 0.05), groups=2), run(2, 4000, np.where(even, 0.05, 0.2), groups=2)
    assert "different rates: in g=" in said_by_unipt(summaries(*runs))


def test_a_small_difference_matters_only_if_the_runs_differ():
    assert UNEVEN not in said_by_unipt(summaries(run(1, 30_000, 0.3), run(2, 30_000, 0.36)))
    assert UNEVEN in said_by_unipt(summaries(run(1, 30_000, 0.3), run(2, 30_000, 0.36, offset=1.0)))


@pytest.mark.parametrize("design", [{}, {"bands": 0, "cluster": "full"}])
def test_the_verdict_depends_on_no_order_grouping_or_saving(design):
    parts = summaries(run(1, 500, 0.1), run(2, 500, 0.5, groups=4), run(3, 900, 0.12, groups=2), **design)
    (expected,) = pas_spark.Summary.merge(parts).rate_warnings()
    for a, b, c in permutations(parts):
        assert (a + (b + c)).rate_warnings() == reloaded(reloaded(a + b) + c).rate_warnings() == [expected]


def test_a_warning_goes_when_more_runs_make_it_untrue():
    pair = reloaded(sum(summaries(run(1, 1500, 0.07), run(2, 1500, 0.13))))
    assert UNEVEN in said(pair)
    assert UNEVEN not in said([pair, *summaries(run(3, 60_000, 0.1))])


def test_runs_too_many_to_store_keep_their_verdict(monkeypatch):
    monkeypatch.setattr(summary_module, "MOST_STORED_COUNTS", 3)
    assert UNEVEN in said(reloaded(sum(summaries(run(1, 500, 0.1), run(2, 500, 0.5)))))


def test_a_sample_and_a_whole_table_add_up_once_each_run_is_a_stratum():
    runs = run(1, 3000, 0.2), run(2, 9000, 0.05, offset=1.0)
    both = sum(summaries(runs[0], runs[1].dropna(), label_probability="chance", strata="day"))
    assert not both.warnings
    assert pas_spark.estimate(both).rollup().to_pandas().estimate[0] == pytest.approx(0.75, abs=0.1)


def classified(seed, labels=400, shift=0.0):
    rng = np.random.default_rng(seed)
    chance = expit(1.5 * rng.normal(size=5000) + shift)
    label = np.where(np.arange(5000) < labels, rng.random(5000) < chance, np.nan)
    rows = pd.DataFrame({"g": np.arange(5000) % 4, "y": label, "f": chance, "honest": chance})
    return rows.assign(document=np.arange(5000) // 3, weight=rng.lognormal(0, 0.5, 5000), chance=labels / 5000)


@pytest.mark.parametrize(
    "design", [{}, {"cluster": "document"}, {"row_weight": "weight"}, {"label_probability": "chance"}, {"by": None}]
)
def test_a_model_that_learned_its_labels_by_heart_is_named_among_others(design):
    rows = classified(0)
    rows = rows.assign(f=(0.15 * rows.f + 0.85 * rows.y).fillna(rows.f))
    warnings = said(rows, **COLUMNS | design | {"prediction": ["honest", "f"]})
    assert f"'f' {FITTED}" in warnings and "out of training" in warnings
    assert "'honest' looks" not in warnings


def test_a_model_that_swings_wildly_away_from_its_labels_is_found():
    rng = np.random.default_rng(0)
    label = rng.normal(size=3000)
    seen = np.arange(3000) < 400
    prediction = label + rng.normal(size=3000) * np.where(seen, 0.3, 2)
    rows = pd.DataFrame({"y": np.where(seen, label, np.nan), "f": prediction})
    # √((1 + 0.3²)/(1 + 2²)) = 0.47
    assert "spread on the labelled rows is 0.4" in said(rows, label="y", prediction="f")


@pytest.mark.parametrize(("labels", "shift", "design"), [(60, 0, {}), (200, -3, {}), (400, 0, {"bands": 0.5})])
def test_a_label_copied_into_the_prediction_is_found(labels, shift, design):
    rows = classified(1, labels, shift)
    assert "repeats every one" in said(rows.assign(f=rows.y.fillna(rows.f)), **COLUMNS, **design)


def test_a_flag_may_be_right_about_a_few_rare_events():
    rows = classified(2).assign(f=1.0 * (np.arange(5000) % 50 == 0))
    assert FITTED not in said(rows.assign(y=rows.f.where(rows.y.notna())), **COLUMNS)


@pytest.mark.parametrize("skew", [0.5, 1, 2])
def test_honest_skewed_runs_seldom_get_either_warning(skew):
    fired = 0
    for seed in range(12):
        runs = [run(100 * seed + day, size, 0.08) for day, size in enumerate([300, 3000])]
        runs = [rows.assign(f=np.exp(skew * rows.f), y=np.exp(skew * rows.y)) for rows in runs]
        warnings = said(summaries(*runs), method="classical")
        fired += UNEVEN in warnings or FITTED in warnings
    assert fired <= 1


def villages(counts, seed=0, spread=0.7, spans=False):
    """`counts` has each area's number of villages. With `spans`, one number is one village in every area."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(counts)), counts)
    number = np.concatenate([np.arange(count) + 1 for count in counts])
    effect = rng.normal(0, spread, len(area) + 1)[number if spans else np.arange(len(area))]
    rows = pd.DataFrame({"area": area, "village": number, "y": effect}).loc[np.repeat(np.arange(len(area)), 12)]
    return rows.assign(y=rows.y + rng.normal(size=len(rows)), f=rng.random(len(rows)), sex=np.arange(len(rows)) % 2)


SURVEY = {"label": "y", "strata": "area", "cluster": "village", "method": "classical"}


@pytest.mark.parametrize(
    ("counts", "spread"), [([3] * 20, 0.7), ([2] * 15, 0), ([12] * 4, 0.7), ([60] * 3, 0.7), ([40, 55, 34], 0)]
)
@pytest.mark.parametrize("spelling", ["{}", "psu{:03}"])
def test_cluster_numbers_that_restart_are_noticed_until_they_are_joined_with_the_stratum(counts, spread, spelling):
    rows = villages(counts, spread=spread)
    rows = rows.assign(village=rows.village.map(spelling.format))
    assert "restart in each stratum of 'area'" in said(rows, **SURVEY)
    assert RESTARTED not in said(rows.assign(village=rows.area.astype(str) + "-" + rows.village), **SURVEY)


@pytest.mark.parametrize(
    "names", ["A,B,C,D,E", "block a,block b,block c,block d,block e", "I,II,III,IV,V", "1 st,2 st,3 st,4 st,5 st"]
)
def test_letters_and_roman_numerals_restart_too(names):
    rows = villages([5] * 8, spread=0)  # the labels show nothing, so only the unbroken runs can
    assert RESTARTED in said(rows.assign(village=np.array(names.split(","))[rows.village - 1]), **SURVEY)


def test_a_few_names_that_every_stratum_has_get_a_hint():
    rows = villages([2] * 20)
    assert "join the stratum" in said(rows.assign(village=rows.village.map({1: "north", 2: "south"})), **SURVEY)


def test_the_column_in_which_numbers_restart_is_named():
    assert "each stratum of 'area'." in said(villages([4] * 12), **SURVEY | {"strata": ["sex", "area"]})


@pytest.mark.parametrize("counts", [[5] * 12, [25] * 3, [80] * 2])
def test_clusters_that_span_strata_or_bands_get_no_such_warning(counts):
    for seed in range(4):
        rows = villages(counts, seed, spans=True)
        assert RESTARTED not in said(rows, **SURVEY)
        assert RESTARTED not in said(rows, **SURVEY | {"strata": None, "bands": 0.5, "prediction": "f"})
