from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pas_spark
from pas_spark import PasError
from pas_spark.moments.design import Design
from tests.helpers import COLUMNS, ROOT, assert_same, estimates, make_rows


def summarize(rows, **options):
    return pas_spark.summarize(rows, **COLUMNS | options)


@given(st.integers(0, 10_000), st.integers(1, 5), st.sampled_from([0, 1e9]))
def test_merged_summaries_hold_the_moments_of_the_union(seed, parts, shift):
    rows = make_rows(4, 4, 5, seed)
    rows[["y", "f", "full"]] += shift
    part = np.random.default_rng(seed).integers(parts, size=len(rows))
    merged = sum(summarize(rows[part == index], prediction=["f", "full"]) for index in range(parts)).sample
    for index, (_, own) in enumerate(rows.groupby("g")):
        for moments, values in (
            (merged.labeled, own[["y", "f", "full"]].dropna()),
            (merged.unlabeled, own[own.y.isna()][["f", "full"]]),
        ):
            assert moments.weight[index] == len(values)
            np.testing.assert_allclose(moments.mean[index], values.mean(), rtol=1e-14)
            np.testing.assert_allclose(
                moments.scatter[index] / moments.freedom[index],
                np.cov((values - shift).T),
                atol=1e-5 if shift else 1e-12,
            )


def test_daily_summaries_give_the_estimate_of_their_window(tmp_path, engine):
    days = {f"2026-01-0{day}": make_rows(8 + day, seed=day).assign(size=1.5) for day in (1, 2, 3)}
    days["2026-01-04"] = days["2026-01-01"][:0]
    for day, rows in days.items():
        summarize(rows, covariates="size", output=tmp_path / "s", run_id=day)
    found = pas_spark.estimate(tmp_path / "s", since="2026-01-02", until="2026-01-04", engine=engine)
    assert_same(found.to_pandas(), estimates(pd.concat(list(days.values())[1:3])))
    assert found.diagnostics["summaries"] == ["2026-01-02", "2026-01-03", "2026-01-04"]
    with pytest.raises(PasError, match="no summary with a run id from 2027"):
        pas_spark.estimate(tmp_path / "s", since="2027", engine=engine)


def test_summaries_round_trip_through_a_catalog_table(spark):
    first, second = make_rows(seed=1), make_rows(seed=2)
    summarize(first).write("table:saved_summaries", run_id="1")
    summarize(second).write("table:saved_summaries", run_id="2")
    assert_same(estimates(pas_spark.load_summary("table:saved_summaries")), estimates(pd.concat([first, second])))
    assert_same(estimates("table:saved_summaries", until="1"), estimates(first))


def test_rows_and_a_summary_can_be_given_together():
    first, second = make_rows(seed=1), make_rows(seed=2)
    assert_same(estimates([summarize(first), second]), estimates(pd.concat([first, second])))


def test_the_same_summary_twice_is_refused(tmp_path):
    rows = make_rows()
    summary = summarize(rows, output=tmp_path / "a")
    summary.write(tmp_path / "b")
    later = summary + summarize(make_rows(seed=1))
    for twice in (
        [summary, summary],
        [tmp_path / "a", tmp_path / "b"],
        [later, tmp_path / "a"],
        [summary, summarize(rows[::-1])],
    ):
        with pytest.raises(PasError, match="given twice"):
            pas_spark.estimate(twice, engine="local")


@pytest.mark.parametrize("other", [{"by": "id"}, {"label": "full"}, {"prediction": "full"}, {"covariates": "truth"}])
def test_summaries_of_different_columns_are_refused(other):
    with pytest.raises(PasError, match="different columns"):
        summarize(make_rows()) + summarize(make_rows(seed=1), **other)


def test_a_damaged_or_newer_summary_is_refused():
    table = summarize(make_rows()).to_arrow()
    newer = table.drop_columns("summary_format").append_column("summary_format", pa.repeat(99, table.num_rows))
    cases = [
        (table[:5], "5 of its 12 rows"),
        (table[1:], "not whole"),
        (newer, "Upgrade"),
        (pa.concat_tables([table, table]), "twice"),
    ]
    for damaged, message in cases:
        with pytest.raises(PasError, match=message):
            pas_spark.load_summary(damaged)
    with pytest.raises(PasError, match="made with label 'y'"):
        pas_spark.estimate(table, label="stars")


def test_a_version_1_summary_still_opens():
    """The fixture must never be rewritten. Shop 007 is in the north and the null shop in the south.

    007: labelled (y, f) = (1, 0), (3, 2) and unlabelled f = 2, 4.   null: labelled (5, 4), and unlabelled f = 6.
    """
    path = ROOT / "tests" / "fixtures" / "summary_v1"
    summary = pas_spark.load_summary(path, engine="local")
    assert pq.read_table(path)["summary_format"].to_pylist() == [1, 1]
    found = pas_spark.estimate(summary, method="pt").to_arrow()
    assert found["shop"].to_pylist() == ["007", None]
    assert found["estimate"].to_pylist() == pytest.approx([2.75, 5])
    assert summary.covariates["region"].to_pylist() == ["north", "south"]
    assert summary.sample.labeled.scatter[0].tolist() == [[2, 2], [2, 2]]
    assert [part.run_id for part in summary.parts] == ["2026-12-20"]


def test_a_version_2_summary_still_opens():
    """The fixture must never be rewritten. Its rows, all of shop 007 and cut at 0.5, as (queue, doc, r, π, y, f):

    (new, d1, 1, 0.5, 1, 0), (new, d1, 3, 0.5, 3, 0.25), (new, d2, 2, -, -, 0.25), (old, d2, 2, 0.25, 5, 0.75)
    """
    summary = pas_spark.load_summary(ROOT / "tests" / "fixtures" / "summary_v2", engine="local")
    units = summary.units
    assert summary.schema.design == Design("views", "p", ("queue",), (0.5,), None, "doc")
    assert summary.strata.to_pydict() == {"queue": ["new", "old"], "band": [0, 1]}
    assert summary.clusters.to_pylist() == ["d1", "d2"]
    assert (units.stratum.tolist(), units.cluster.tolist()) == ([0, 0, 1], [-1, 0, 1])
    expected = {
        "unlabeled_squared_weight": [4, 0, 0],
        "labeled_weight": [0, 8, 8],
        "labeled_mean_y": [0, 2.5, 5],
        "labeled_scatter_y_y": [0, 6, 0],
        "labeled_squared_mean_y": [0, 2.8, 5],
        "labeled_rows_weight": [0, 4, 2],
        "labeled_cubed_weight": [0, 224, 512],
        "labeled_mixed_weight": [0, 20, 16],
    }
    for name, values in expected.items():
        assert units.moments.columns[name] == pytest.approx(values), name


@pytest.mark.parametrize("options", [{}, {"prediction": None, "by": None}, {"row_weight": "id"}])
def test_the_same_labelled_rows_summarised_twice_are_refused(options):
    rows = make_rows(3, 10, 0)
    with pytest.raises(PasError, match="given twice"):
        summarize(rows, **options) + summarize(rows[::-1], **options)


def test_two_days_of_coarse_labels_may_agree_by_chance():
    rows = pd.DataFrame({"y": [0, 1] * 100})
    both = pas_spark.summarize(rows, label="y") + pas_spark.summarize(rows[::-1], label="y")
    assert both.counts()["labeled"] == 400 and "same counts, means and variances" in both.warnings[0]


def test_a_multi_label_model_warns_only_beside_a_part_of_the_first_release():
    def saved(seed, **fields):
        summary = summarize(make_rows(seed=seed))
        return pas_spark.load_summary(replace(summary, parts=(replace(summary.parts[0], **fields),)).to_arrow())

    new, old = saved(1, multi_label=True), saved(2, version="0.1.0")
    assert not (new + saved(3, multi_label=True)).warnings and not (old + saved(3)).warnings
    assert "took a softmax" in (new + pas_spark.load_summary((old + saved(3)).to_arrow())).warnings[0]
