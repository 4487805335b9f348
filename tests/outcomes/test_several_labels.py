import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.cli import main
from tests.helpers import assert_same
from tests.outcomes.rows import LABELS, reviews, table_of

ROWS = reviews()
DESIGNS = [
    {},
    {"estimand": "table", "row_weight": "weight"},
    {"label_probability": "chance"},
    {"strata": "queue", "cluster": "document"},
    {"time": "day"},
    {"method": ["ppi", "pas"]},
]


def twins(seed, flattery=(0.4, 0.4), systems=20, size=100):
    """Two labels on one scale, whose noise is nearly the same. The judges flatter each system alike in both."""
    rng = np.random.default_rng(seed)
    system = np.repeat(np.arange(systems), size)
    judged = rng.normal(size=(2, len(system)))
    noise = rng.normal(size=len(system)) + 0.3 * rng.normal(size=judged.shape)
    first, second = judged + noise + np.outer(flattery, rng.normal(size=systems))[:, system]
    rows = pd.DataFrame({"system": system, "judge_a": judged[0], "judge_b": judged[1], "a": first, "b": second})
    return rows, rows.assign(a=rows.a.where(rows.index % 5 == 0), b=rows.b.where(rows.index % 5 == 0))


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: "-".join(design))
def test_labels_of_different_scales_have_the_figures_of_a_run_for_each(design):
    table = table_of(ROWS, **LABELS, **design)
    for name in LABELS["label"]:
        alone = table_of(ROWS, by="system", label=name, prediction=f"judge_{name}", **design)
        assert_same(table[table.outcome == name].drop(columns="outcome").reset_index(drop=True), alone, 1e-6)


def test_no_figure_averages_the_labels():
    result = pas_spark.estimate(ROWS, **LABELS)
    overall = result.rollup().to_pandas()
    assert overall.outcome.tolist() == ["cost", "passed"]
    assert overall.n_labeled.tolist() == [ROWS.cost.count(), ROWS.passed.count()]
    assert result.diagnostics["counts"]["labeled"] == (ROWS.cost.notna() | ROWS.passed.notna()).sum()
    assert result.rank("system").to_pandas()["rank"].tolist() == [1, 2, 3, 4, 5] * 2
    assert "on another scale" in result.compare("outcome").diagnostics["warnings"][-1]
    page = result.report()
    assert "<h1>Mean passed, cost by system</h1>" in page
    assert page.count('class="leaderboard') == 2


@pytest.mark.parametrize("design", [{}, {"cluster": "document"}, {"row_weight": "weight"}], ids=str)
def test_a_comparison_of_two_labels_is_paired(design):
    _, rows = twins(0, systems=1, size=3000)
    rows = rows.assign(document=rows.index // 20, weight=1 + rows.index % 3)
    rows = rows.assign(a=rows.a - rows.judge_a, b=rows.b - rows.judge_b).assign(apart=lambda rows: rows.a - rows.b)
    found = pas_spark.estimate(rows, label=["a", "b"], method="classical", **design).compare("outcome").to_pandas()
    expected = table_of(rows, label="apart", method="classical", **design)
    assert found.difference[0] == pytest.approx(expected.estimate[0])
    assert (found.ci_upper - found.ci_lower)[0] == pytest.approx((expected.ci_upper - expected.ci_lower)[0], rel=0.03)


def test_shared_fits_and_their_differences_cover():
    """The two labels' noise is nearly the same, which must not pass for an effect of the system."""
    covered = []
    differences_covered = []
    shared = 0
    for seed in range(8):
        whole, rows = twins(seed)
        truth = whole.groupby("system")[["a", "b"]].mean()
        result = pas_spark.estimate(rows, by="system", label=["a", "b"], prediction="judge_{label}", estimand="table")
        shared += "shares_strength_with" in result.diagnostics["outcomes"]["a"]
        table = result.to_pandas()
        apart = result.compare("outcome", within="system").to_pandas()
        covered += pd.Series(truth.to_numpy().ravel()).between(table.ci_lower, table.ci_upper).tolist()
        differences_covered += (truth.a - truth.b).between(apart.ci_lower, apart.ci_upper).tolist()
    assert shared >= 6
    assert 0.85 < np.mean(covered) < 0.96
    assert np.mean(differences_covered) > 0.86


def test_a_judge_with_no_bias_does_not_take_on_that_of_another():
    _, rows = twins(0, flattery=(0, 1), systems=40)
    table = table_of(rows, by="system", label=["a", "b"], prediction="judge_{label}")
    alone = table_of(rows, by="system", label="a", prediction="judge_a")
    np.testing.assert_allclose(table[table.outcome == "a"].estimate, alone.estimate, atol=1e-6)


def test_saved_summaries_add_exactly(tmp_path, engine):
    for day, rows in ROWS.groupby(ROWS.day > 2):
        path = tmp_path / f"{day}.parquet"
        rows.to_parquet(path)
        pas_spark.summarize(
            path, **LABELS, row_weight="weight", output=tmp_path / "s", run_id=f"{day:d}", engine=engine
        )
    assert_same(table_of(tmp_path / "s", **LABELS, engine="local"), table_of(ROWS, **LABELS, row_weight="weight"), 1e-6)
    with pytest.raises(PasError, match="made with label 'passed', 'cost', not 'passed'"):
        table_of(tmp_path / "s", label="passed", engine="local")


def test_a_spark_frame_gives_the_same(spark):
    assert_same(table_of(spark.createDataFrame(ROWS).repartition(3), **LABELS), table_of(ROWS, **LABELS), 1e-6)


def test_a_second_table_of_unlabelled_rows():
    has_label = ROWS.cost.notna() | ROWS.passed.notna()
    others = ROWS[~has_label].drop(columns=LABELS["label"])
    assert_same(table_of(ROWS[has_label], **LABELS, unlabeled=others), table_of(ROWS, **LABELS), 1e-6)


def test_each_label_has_its_own_strengths():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame([(a, b) for a in "xyz" for b in "xyz" if a != b] * 100, columns=["first", "second"])
    better = rng.random(len(rows)) < np.where(rows["first"] < rows.second, 0.8, 0.2)
    rows = rows.assign(helpful=1.0 * better, short=1.0 - better)
    table = pas_spark.estimate(rows, by=["first", "second"], label=["helpful", "short"]).strengths().to_pandas()
    assert table.groupby("outcome")["level"].sum().to_dict() == {"helpful": "xyz", "short": "zyx"}


def test_one_command_from_a_file(tmp_path, capsys):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["--by", "system", "--label", "passed", "--label", "cost", "--prediction", "judge_{label}"]
    assert main(["estimate", "--input", str(tmp_path / "rows.csv"), *flags]) == 0
    printed = capsys.readouterr().out
    assert "Overall mean cost: 5," in printed
    assert "Overall mean passed: 0." in printed


@pytest.mark.parametrize(
    ("rows", "settings", "reason"),
    [
        (ROWS, {"label": ["passed", "costs"], "prediction": None}, "no column 'costs'. Did you mean 'cost'"),
        (ROWS.drop(columns="judge_cost"), {}, "no column 'judge_cost'"),
        (ROWS.assign(cost=np.nan), {}, "No row has a label in 'cost'"),
        (ROWS.assign(cost="high"), {}, "label 'cost' is not a finite number"),
        (ROWS, {"labels": ROWS, "id": "id"}, "a sheet of labels holds one label"),
        (ROWS, {"metric": "shares"}, "metric shares takes one label"),
    ],
)
def test_what_cannot_be_done_is_refused(rows, settings, reason):
    with pytest.raises(PasError, match=reason):
        pas_spark.estimate(rows, **LABELS | settings)
