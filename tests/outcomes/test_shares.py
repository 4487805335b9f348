import json

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main
from tests.helpers import assert_same
from tests.outcomes.rows import CLASSES, SHARES, table_of, tweets

ROWS = tweets()
DESIGNS = [
    {},
    {"row_weight": "weight"},
    {"label_probability": "chance"},
    {"strata": "queue"},
    {"cluster": "document", "row_weight": "weight", "strata": "queue"},
]


def assert_are_shares(table, keys):
    assert table.estimate.between(0, 1).all()
    totals = table.groupby(keys).estimate.sum() if keys else table.estimate.sum()
    assert np.abs(totals - 1).max() < 1e-9


def test_fully_labelled_rows_give_their_own_shares():
    table = table_of(ROWS.assign(sentiment=ROWS.truth), **SHARES, prediction="guess", estimand="table")
    expected = pd.crosstab(ROWS.brand, ROWS.truth, normalize="index")
    assert list(table.columns[:3]) == ["brand", "class", "method"]
    np.testing.assert_allclose(table.pivot(index="brand", columns="class", values="estimate"), expected, atol=1e-12)


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: "-".join(design))
def test_each_class_has_the_figures_of_a_run_for_it(design):
    """The classical shares add up to 1 by themselves, so nothing is moved."""
    table = table_of(ROWS, **SHARES, prediction="p_{class}", method="classical", **design)
    for name in CLASSES:
        numbers = {other: int(other == name) for other in CLASSES}
        alone = table_of(
            ROWS, by="brand", label="sentiment", label_map=numbers, prediction=f"p_{name}", method="classical", **design
        )
        assert_same(table[table["class"] == name].drop(columns="class").reset_index(drop=True), alone)


@pytest.mark.parametrize("prediction", [None, "guess", "p_{class}", ["guess", "p_{class}"]], ids=str)
def test_shares_add_up_in_the_table_and_in_every_rollup(prediction):
    result = pas_spark.estimate(ROWS, **SHARES | {"by": ["brand", "queue"]}, prediction=prediction)
    assert_are_shares(result.to_pandas(), ["brand", "queue"])
    assert_are_shares(result.rollup("brand").to_pandas(), ["brand"])
    overall = result.rollup().to_pandas()
    assert_are_shares(overall, [])
    assert overall.n_labeled.tolist() == [ROWS.sentiment.count()] * 3
    assert result.diagnostics["counts"]["labeled"] == ROWS.sentiment.count()
    np.testing.assert_allclose(overall.estimate, ROWS.truth.value_counts(normalize=True)[CLASSES], atol=0.06)
    np.testing.assert_array_equal(result.posterior.mean, result.to_pandas().estimate)


def test_every_method_gives_shares():
    table = table_of(ROWS, **SHARES, prediction="p_{class}", method="all")
    assert table.method.nunique() == 10
    assert_are_shares(table, ["method", "brand"])


def test_each_period_adds_up_and_a_jump_is_flagged():
    rows = tweets(size=4000, brands=2)
    turned = (rows.day == 4) & (rows.truth == "neutral")
    rows.loc[turned, "guess"] = "negative"
    rows.loc[turned & rows.sentiment.notna(), "sentiment"] = "negative"
    result = pas_spark.estimate(rows, **SHARES, prediction="guess", time="day")
    assert list(result.to_pandas().columns[:3]) == ["brand", "class", "day"]
    assert_are_shares(result.to_pandas(), ["brand", "day"])
    assert_are_shares(result.rollup("day").to_pandas(), ["day"])
    changes = result.changes().to_pandas()
    assert changes[changes.changed][["class", "day"]].values.tolist() == [["negative", 4], ["neutral", 4]]
    assert "Clearly changed from the periods before: negative, neutral." in result.report()


def test_days_with_different_classes_add_exactly(tmp_path, engine):
    rows = ROWS[(ROWS.day > 2) | ((ROWS.truth != "neutral") & (ROWS.guess != "neutral"))]
    for day, of_day in rows.groupby(rows.day > 2):
        of_day.to_parquet(tmp_path / f"{day}.parquet")
        path = tmp_path / f"{day}.parquet"
        pas_spark.summarize(path, **SHARES, prediction="guess", output=tmp_path / "s", run_id=f"{day:d}", engine=engine)
    assert_same(table_of(tmp_path / "s", engine="local"), table_of(rows, **SHARES, prediction="guess"))
    by_run = table_of(tmp_path / "s", **SHARES, time="run_id", engine="local")
    first = by_run[(by_run["class"] == "neutral") & (by_run.run_id.astype(str) == "0")]
    assert first.label_mean.tolist() == [0] * 4
    assert first.n_labeled.sum() == rows[rows.day <= 2].sentiment.count()


def test_days_labelled_at_different_rates_count_by_their_rows():
    busy = tweets(size=3000, labeled=0.03, seed=1)
    quiet = tweets(size=600, labeled=0.9, seed=2).assign(truth="negative")
    quiet["sentiment"] = quiet.truth.where(quiet.sentiment.notna())
    result = pas_spark.estimate([pas_spark.summarize(day, **SHARES, prediction="guess") for day in (busy, quiet)])
    truth = (pd.concat([busy, quiet]).truth == "negative").mean()
    assert result.rollup().to_pandas().estimate[0] == pytest.approx(truth, abs=0.1)  # the labels' own share is 0.9


def test_a_class_that_a_group_lacks_has_an_interval_from_zero():
    rows = ROWS.copy()
    rows.loc[rows[rows.brand == "b0"].sentiment.dropna().index[:1], "sentiment"] = "spam"
    table = table_of(rows, **SHARES, prediction="guess")
    spam = table[(table["class"] == "spam") & (table.brand != "b0")]
    assert (spam.ci_lower < 1e-3).all()
    assert spam.ci_upper.between(1 / rows.sentiment.count(), 0.06).all()


def test_two_classes_differ_twice_as_much_as_one_varies():
    """With p + q = 1, p − q is 2p − 1. Independent errors would give only √2."""
    rows = ROWS.assign(sentiment=ROWS.sentiment.replace("neutral", "positive"))
    result = pas_spark.estimate(rows, label="sentiment", metric="shares", prediction="guess")
    table = result.to_pandas()
    apart = result.compare("class").to_pandas()
    assert (apart.ci_upper - apart.ci_lower)[0] == pytest.approx(2 * (table.ci_upper - table.ci_lower)[0], rel=0.02)


def test_a_difference_of_shares_has_the_multinomial_variance():
    result = pas_spark.estimate(tweets(size=6000), label="sentiment", metric="shares", method="classical")
    (p, q, _), size = result.posterior.mean, result.to_pandas().n_labeled[0]
    variance = result.posterior.weighted_sums(np.array([[1.0, -1.0, 0.0]])).variance[0]
    assert variance == pytest.approx((p + q - (p - q) ** 2) / size, rel=0.01)


def test_questions_hold_the_class_fixed():
    result = pas_spark.estimate(tweets(size=4000), **SHARES, prediction="guess")
    ranks = result.rank("brand").to_pandas()
    assert ranks[ranks["rank"] == 1].set_index("class").brand[["negative", "positive"]].tolist() == ["b0", "b3"]
    assert len(result.compare()) == 3 * 6
    assert result.rank("class", within="brand").to_pandas()["rank"].tolist() == [1, 2, 3] * 4
    assert result.above(0.05).to_pandas().flagged.all()
    with pytest.raises(PasError, match="leave out metric shares"):
        result.strengths()


def test_classes_are_matched_however_they_are_written():
    rows = pd.DataFrame({"y": ["10", "10.0", " 9", "NA", "", "-1", None, "9"], "f": [10, 10, 9, 9, 9, 9, 9, 9]})
    table = table_of(rows, label="y", prediction="f", metric="shares", missing_labels=[-1], method="classical")
    assert table[["class", "estimate", "n_labeled", "n_unlabeled"]].values.tolist() == [[9, 0.5, 4, 4], [10, 0.5, 4, 4]]


def test_none_is_a_class_and_label_map_joins_classes():
    rows = pd.DataFrame({"y": ["none", "None", "none", "Mild", "severe", None]})
    result = pas_spark.estimate(
        rows, label="y", metric="shares", label_map={"mild": 1, "severe": 1}, method="classical"
    )
    assert result.to_pandas()[["class", "estimate"]].values.tolist() == [["Mild or severe", 0.4], ["none", 0.6]]
    assert any("taken for a class" in warning for warning in result.diagnostics["warnings"])


def test_a_sheet_gives_what_the_column_does(engine, tmp_path):
    ROWS.drop(columns="sentiment").to_csv(tmp_path / "rows.csv", index=False)
    ROWS[["id", "sentiment"]].dropna().to_csv(tmp_path / "gold.csv", index=False)
    joined = table_of(
        tmp_path / "rows.csv", **SHARES, prediction="p_{class}", id="id", labels=tmp_path / "gold.csv", engine=engine
    )
    assert_same(joined, table_of(ROWS, **SHARES, prediction="p_{class}"), 1e-6)


def test_a_label_that_conflicts_with_the_sheet_is_refused():
    sheet = pd.DataFrame({"id": ROWS.id[ROWS.sentiment == "neutral"][:2], "sentiment": ["Neutral", "positive"]})
    with pytest.raises(PasError, match=r"1 row is invalid: .*conflicts with the sheet"):
        table_of(ROWS, **SHARES, id="id", labels=sheet)


def test_a_spark_frame_gives_the_same(spark):
    rows = ROWS.assign(sentiment=ROWS.sentiment.map({"negative": -1.0, "neutral": 0.0, "positive": 1.0}))
    settings = SHARES | {"prediction": "x", "cluster": "document", "row_weight": "weight"}
    rows["x"] = np.digitize(rows.x, [-0.5, 0.5]) - 1
    assert_same(table_of(spark.createDataFrame(rows).repartition(3), **settings), table_of(rows, **settings), 1e-6)


def test_a_classifier_gives_its_probabilities_and_sees_each_row_once():
    seen = []

    def classifier(x):
        seen.append(len(x))
        return np.outer(x, [-2, 0, 2]) + np.array([0, 1, 0])

    assert_same(
        table_of(ROWS, **SHARES, model=classifier, features="x"), table_of(ROWS, **SHARES, prediction="p_{class}"), 1e-5
    )
    assert len(ROWS) <= sum(seen) <= len(ROWS) + 8  # four rows to count the outputs, and four to check that it repeats


def test_a_torch_classifier_on_both_engines(engine, tmp_path):
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(1, 3)
    layer.load_state_dict({"weight": torch.tensor([[-2.0], [0], [2]]), "bias": torch.tensor([0.0, 1, 0])})
    ROWS.to_parquet(tmp_path / "rows.parquet")
    result = pas_spark.estimate(tmp_path / "rows.parquet", **SHARES, model=layer, features="x", engine=engine)
    assert result.diagnostics["counts"]["scored"] <= len(ROWS) + 2 * 32  # two workers check that it repeats
    expected = table_of(ROWS, **SHARES, prediction="p_{class}")
    np.testing.assert_allclose(result.to_pandas().estimate, expected.estimate, atol=0.005)


def test_a_judge_gives_the_chance_of_each_answer(monkeypatch):
    """The server is a mock on loopback, whose chances are known."""
    pytest.importorskip("urllib3")
    from scripts.benchmarks.mock_endpoint import MockEndpoint, chance_of_yes

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    rows = ROWS.assign(
        text=(ROWS.id % 20).astype(str), sentiment=ROWS.sentiment.map({"negative": "no", "positive": "yes"})
    )
    judge = {"model": "judge", "features": "text", "prompt": "Good? {text}", "answers": {"Yes": 1, "No": 0}}
    with MockEndpoint().start() as server:
        result = pas_spark.estimate(rows, **SHARES, **judge, endpoint=server.url)
        server.shutdown()
    table = result.to_pandas()
    unlabeled = rows[rows.sentiment.isna()]
    expected = unlabeled.text.map(lambda text: chance_of_yes(f"Good? {text}")).groupby(unlabeled.brand).mean()
    np.testing.assert_allclose(table[table["class"] == "yes"].prediction_mean, expected, atol=1e-6)
    assert result.diagnostics["counts"]["calls"] == 20


def test_many_probabilities_are_kept_as_the_likeliest_class():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((500, 40)), columns=[f"p_{number}" for number in range(40)])
    rows["top"] = rows.to_numpy().argmax(axis=1)
    rows["y"] = (rows.top % 3).where(rows.index < 200)
    settings = {"label": "y", "metric": "shares"}
    assert_same(table_of(rows, **settings, prediction="p_{class}"), table_of(rows, **settings, prediction="top"))


def test_the_report_has_bars_and_the_agreement_under_the_design():
    """Rows that the model gets wrong were labelled five times as often."""
    rows = tweets(size=6000)
    rows["queue"] = np.where(rows.guess == rows.truth, "sure", "doubtful")
    chance = rows.queue.map({"sure": 0.1, "doubtful": 0.5})
    rows["sentiment"] = rows.truth.where(np.random.default_rng(5).random(len(rows)) < chance)
    result = pas_spark.estimate(rows, **SHARES, prediction="guess", strata="queue")
    confusion = result.shown.confusion()
    assert confusion.agreement.estimate[0] == pytest.approx((rows.guess == rows.truth).mean(), abs=0.005)
    np.testing.assert_allclose(confusion.shares, pd.crosstab(rows.guess, rows.truth, normalize="index"), atol=0.05)
    page = result.report()
    assert "<h1>Share of each sentiment by brand</h1>" in page
    assert page.count('<span class="stack">') == 1 + 4
    assert "Overall share of negative" in repr(result)


def test_one_command_from_a_file(tmp_path, capsys):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    flags = [
        "--by",
        "brand",
        "--label",
        "sentiment",
        "--metric",
        "shares",
        "--prediction",
        "p_{class}",
        "--key",
        "class",
        "--within",
        "brand",
    ]
    assert (
        main(["estimate", "--input", str(tmp_path / "rows.csv"), *flags, "--rank-output", str(tmp_path / "r.csv")]) == 0
    )
    assert capsys.readouterr().out.startswith("Share of each sentiment by brand\nOverall, ")
    assert len(pd.read_csv(tmp_path / "r.csv")) == 12


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"label": "id"}, "Label 'id' has more than 200 classes"),
        ({"prediction": "p_neutral"}, r"name the columns by a pattern with \{class\}"),
        ({"prediction": "sentiment"}, "prediction 'sentiment' is empty"),
        ({"prediction": "p_{class}", "metric": "mean"}, "is for metric shares"),
        ({"prediction": "guess", "threshold": 0.5}, "no one prediction for bands"),
        ({"ratings": "mean", "id": "id"}, "ratings makes one number"),
    ],
)
def test_what_cannot_be_done_is_refused(settings, reason):
    with pytest.raises(PasError, match=reason):
        pas_spark.estimate(ROWS, **SHARES | settings)


def test_plans_backtests_and_other_summaries_are_refused():
    shares = pas_spark.summarize(ROWS, **SHARES)
    means = pas_spark.summarize(ROWS.assign(sentiment=ROWS.x), by="brand", label="sentiment")
    assert json.loads(shares.to_pandas().summary_info[0])["outcomes"]
    with pytest.raises(PasError, match="backtest works on the mean of one label"):
        pas_spark.backtest("no such file", **SHARES)
    with pytest.raises(PasError, match="plan takes one label"):
        pas_spark.plan(shares, budget=10)
    with pytest.raises(PasError, match="not made with metric shares"):
        pas_spark.estimate(means, metric="shares")
    with pytest.raises(PasError, match="different outcomes"):
        shares + means
