"""A summary under each design, against sums written out with pandas and NumPy."""

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from tests.helpers import COLUMNS, make_rows

DESIGN = {"row_weight": "views", "label_probability": "p", "strata": "queue", "bands": [3.5, 4], "cluster": "doc"}


def designed_rows(seed=0, shift=0.0, scale=1.0):
    rows, rng = make_rows(3, 30, 40, seed), np.random.default_rng(seed)
    size = len(rows)
    return rows.assign(
        y=rows.y + shift,
        f=rows.f + shift,
        views=scale * rng.lognormal(size=size) * (rng.random(size) > 0.1),
        p=np.where(rows.y.notna(), rng.uniform(0.1, 1, size), rng.choice([0, np.nan], size)),
        queue=rng.choice(["new", "old"], size),
        doc=rng.integers(3, size=size),
    )


def summarize(rows, **options):
    return pas_spark.summarize(rows, **COLUMNS | options)


@pytest.fixture(params=["local", *(pytest.param(name, marks=pytest.mark.spark) for name in ("path", "frame"))])
def routed(request, tmp_path):
    """Summarise in process, in Spark's Python workers, or in its JVM."""

    def summarize_by_route(rows, **options):
        if request.param == "local":
            return summarize(rows, **options)
        spark = request.getfixturevalue("spark")
        rows.to_parquet(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet", row_group_size=50, index=False)
        return summarize(spark.read.parquet(str(path)) if request.param == "frame" else path, **options)

    return summarize_by_route


def assert_holds(summary, rows, cuts, shift=0.0):
    rows = rows[rows.views > 0].assign(w=lambda own: own.views / own.p, band=lambda own: np.digitize(own.f, cuts))
    rows["doc"] = rows.doc.where(rows.y.notna(), -1)
    units = summary.units
    moments = units.moments.take(filled := np.flatnonzero(units.moments.n_labeled + units.moments.n_unlabeled))
    found = summary.descriptors().take(filled).to_pandas().fillna({"doc": -1})
    groups = list(rows.groupby(["g", "queue", "band", "doc"]))
    assert list(found.itertuples(index=False, name=None)) == [key for key, _ in groups]
    assert summary.stratum_band[units.stratum[filled]].tolist() == found.band.tolist()
    for index, (_, own) in enumerate(groups):
        if own.y.isna().all():
            names, weights = ["f"], {"unlabeled": own.views, "unlabeled_squared": own.views**2}
        else:
            names, weights = ["y", "f"], {"labeled": own.w, "labeled_squared": own.w**2, "labeled_rows": own.views}
            assert moments.columns["labeled_cubed_weight"][index] == pytest.approx((own.w**3).sum(), rel=1e-9, abs=0)
            assert moments.columns["labeled_mixed_weight"][index] == pytest.approx(own.w @ own.views, rel=1e-9, abs=0)
        assert moments.n_labeled[index] + moments.n_unlabeled[index] == len(own)
        for name, weight in weights.items():
            side, values = moments.comoments(name), own[names].to_numpy() - shift
            tolerance = 1e-5 if shift else 1e-11
            np.testing.assert_allclose(side.weight[index], weight.sum(), rtol=1e-12)
            np.testing.assert_allclose(side.mean[index] - shift, np.average(values, 0, weight), atol=tolerance)
            covariance = np.cov(values.T, aweights=weight, ddof=0)
            np.testing.assert_allclose(side.scatter[index] / side.weight[index], covariance, atol=tolerance)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-30), (1e9, 1e30)])
def test_each_entry_holds_the_weighted_moments_of_its_rows(routed, shift, scale):
    rows, cuts = designed_rows(0, shift, scale), [3.5 + shift, 4 + shift]
    summary = routed(rows, **DESIGN | {"bands": cuts[1:], "threshold": cuts[0], "max_problems": 3})
    assert_holds(summary, rows, cuts, shift)
    assert summary.problems.n_labeled.tolist() == rows[rows.views > 0].groupby("g").y.count().tolist()


def test_a_weighted_constant_has_no_scatter_at_all(routed):
    labeled = routed(designed_rows().assign(f=0.1), row_weight="views").problems.comoments("labeled")
    assert not labeled.scatter[:, 1].any() and labeled.scatter[:, 0, 0].all()
    assert labeled.mean_of("f1").tolist() == [0.1] * 3


def test_saved_days_merge_exactly_when_clusters_span_them(tmp_path):
    days = [designed_rows(1), designed_rows(2).query("doc > 0 and queue == 'old'"), designed_rows(3)[:0]]
    for number, rows in enumerate(days):
        summarize(rows, **DESIGN, output=tmp_path / "s", run_id=str(number))
    summary = pas_spark.load_summary(tmp_path / "s", engine="local")
    assert_holds(summary, pd.concat(days), DESIGN["bands"])
    assert summary.clusters.to_pylist() == [0, 1, 2] and set(summary.to_pandas().summary_format) == {2}


def test_a_plain_summary_has_one_entry_for_each_problem():
    summary = summarize(make_rows(3))
    assert summary.problems is summary.units.moments and summary.schema.design.is_plain
    assert (summary.strata.shape, summary.stratum_band.tolist(), len(summary.clusters)) == ((1, 0), [0], 0)


def test_a_single_precision_prediction_on_a_cut_goes_above_it(routed):
    f = np.array([np.nextafter(np.float32(0.7), np.float32(0)), 0.7, 0.9, 0.1], dtype=np.float32)
    summary = routed(pd.DataFrame({"g": "a", "y": 1.0, "f": f}), bands=[0.1, 0.7, 0.9])
    assert dict(zip(summary.stratum_band, summary.units.moments.n_labeled, strict=True)) == {1: 2, 2: 1, 3: 1}


def test_labels_alone_make_one_problem(routed, tmp_path):
    rows = make_rows()
    routed(rows, by=None, prediction=None).write(tmp_path / "s")
    summary = pas_spark.load_summary(tmp_path / "s", engine="local") + routed(rows[:0], by=None, prediction=None)
    assert summary.keys.shape == (1, 0) and summary.schema.predictions == ()
    assert summary.counts() == {"problems": 1, "labeled": 72, "unlabeled": 240, "dropped": 0}
    assert summary.problems.comoments("labeled").variance_of("y")[0] == pytest.approx(rows.y.var())


def test_bad_weights_chances_and_clusters_are_counted_with_an_example(routed):
    rows = designed_rows().assign(views=1.0, doc="d")
    rows.loc[[40, 41, 42], "views"] = [-2, np.nan, np.inf]
    rows.loc[[0, 1, 2, 3], "p"] = [0, 1.5, np.nan, -1]
    rows.loc[[4, 5, 50], "doc"] = [None, "", None]
    rows.loc[6, ["views", "p", "f"]] = [0, 0, np.nan]
    with pytest.raises(PasError, match="9 rows are invalid") as error:
        routed(rows, **DESIGN)
    for part in ("4 where a labelled row's label_probability 'p'", "3 where row_weight 'views'", "2 where a labelled"):
        assert part in str(error.value)
    assert "no cluster in 'doc', such as an empty value for g='p0000'" in str(error.value)


def test_the_sheet_can_hold_the_chances_and_clusters(tmp_path, engine):
    rows = designed_rows()
    rows.drop(columns=["y", "p", "doc"]).to_parquet(tmp_path / "items.parquet")
    sheet = rows.dropna(subset="y")[["id", "y", "p", "doc"]]
    summary = summarize(tmp_path / "items.parquet", **DESIGN, id="id", labels=[sheet[:40], sheet[40:]], engine=engine)
    assert_holds(summary, rows, DESIGN["bands"])


def test_a_table_of_unlabelled_rows_needs_no_chances_or_clusters(engine):
    rows = designed_rows()
    others = rows[rows.y.isna()].drop(columns=["y", "p", "doc"])
    assert_holds(summarize(rows.dropna(subset="y"), **DESIGN, unlabeled=others, engine=engine), rows, DESIGN["bands"])


def test_bands_are_cut_from_a_models_prediction(engine):
    torch = pytest.importorskip("torch")
    rows = designed_rows().astype({"f": "float32"}).astype({"f": float})
    summary = summarize(rows, **DESIGN, prediction=None, model=torch.nn.Identity(), features="f", engine=engine)
    assert_holds(summary, rows, DESIGN["bands"])


def test_designs_that_do_not_fit_are_refused():
    rows = designed_rows()
    weighted = summarize(rows, row_weight="views")
    with pytest.raises(PasError, match="different designs: row_weight is 'views' in one and not set in another"):
        weighted + summarize(designed_rows(1))
    with pytest.raises(PasError, match=r"its threshold is not set, and 0\.0 was given"):
        pas_spark.summarize(weighted, threshold=0)
    assert len(pas_spark.summarize(weighted, row_weight="Views")) == 3
    with pytest.raises(PasError, match="a sheet of labels cannot give them"):
        summarize(rows.drop(columns="queue"), strata="queue", id="id", labels=rows)
    with pytest.raises(PasError, match="cut the first prediction"):
        summarize(rows, prediction=None, bands=1)
    with pytest.raises(PasError, match="too small to compute with"):
        summarize(designed_rows(scale=1e-200), row_weight="views")


def test_a_pattern_gives_the_columns_that_have_no_other_role(tmp_path):
    rows = make_rows().rename(columns={"y": "judge_gold", "f": "judge_b", "full": "Judge_a"})
    rows.to_csv(path := tmp_path / "rows.csv", sep=";", decimal=",")
    summary = summarize(path, label="judge_gold", prediction="judge_*", engine="local")
    assert summary.schema.predictions == ("judge_b", "Judge_a")
    assert summary.problems.comoments("unlabeled").mean_of("f2")[0] == pytest.approx(rows.Judge_a[6:26].mean())
    assert len(pas_spark.summarize(summary, prediction="judge_*")) == 12
    with pytest.raises(PasError, match="made with prediction"):
        pas_spark.summarize(summary, prediction="*_b")
    exact = summarize(rows.assign(**{"judge_*": 1}), label="judge_gold", prediction="judge_*")
    assert exact.schema.predictions == ("judge_*",)
    with pytest.raises(PasError, match=r"pattern 'judge_g\*' matches no column"):
        summarize(rows, label="judge_gold", prediction="judge_g*")
