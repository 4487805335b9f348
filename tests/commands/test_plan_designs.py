import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from tests.helpers import COLUMNS, ROOT, estimates, make_rows

ROWS = make_rows(8, 24, 96).assign(
    doc=lambda rows: "d" + (rows.id % 120 // 2).astype(str),
    side=lambda rows: np.where(rows.id % 2, "left", "right"),
    views=lambda rows: 1 + rows.id % 3,
    p=lambda rows: np.where(rows.y.notna(), 0.2, np.nan),
)
EVERYTHING = {
    "row_weight": "views",
    "label_probability": "p",
    "strata": "side",
    "bands": [3.8],
    "cluster": "doc",
    "ratings": "mean",
}


def plan(rows=ROWS, **options):
    return pas_spark.plan(rows, **COLUMNS | {"id": "id"} | options)


def fill(outcome, rows=ROWS):
    sheet = outcome.rows.to_pandas()
    return sheet.assign(y=rows.full.to_numpy()[sheet.id])


@pytest.mark.parametrize(
    "design",
    [
        *({name: value} for name, value in EVERYTHING.items()),
        EVERYTHING,
        EVERYTHING | {"by": None, "estimand": "table"},
        EVERYTHING | {"prediction": None, "bands": []},
        {"by": None, "prediction": None},
        {"covariates": "truth", "strata": "side"},
    ],
    ids=" ".join,
)
def test_three_rounds_of_sheets_go_back_in(tmp_path, design):
    sheets, labeled = [], 192
    for name in "abc":
        outcome = plan(**design, budget=64, labels=sheets, to_label=tmp_path / f"{name}.csv")
        sheet = pd.read_csv(tmp_path / f"{name}.csv")
        sheet.assign(y=ROWS.full.to_numpy()[sheet.id]).to_csv(tmp_path / f"{name}.csv", index=False)
        sheets, labeled = [*sheets, tmp_path / f"{name}.csv"], labeled + 64
        result, table = pas_spark.estimate(ROWS, **COLUMNS | design, id="id", labels=sheets), outcome.to_pandas()
        assert result.to_pandas().n_labeled.tolist() == (table.n_labeled + table.extra_labels).tolist()
        assert table.n_labeled.sum() + 64 == labeled and table.mse_after.mean() < table.mse_before.mean()
        assert not [text for text in result.diagnostics["warnings"] if "duplicated" in text or "no item" in text]


def test_the_draw_is_the_same_on_both_engines(engine):
    expected = plan(**EVERYTHING, budget=64).rows
    assert plan(ROWS[::-1], **EVERYTHING, budget=64, engine=engine).rows.equals(expected)


def test_strata_get_labels_as_neyman_would_give_them():
    rng, side = np.random.default_rng(0), np.arange(40_000) % 4 == 0
    y = np.where(np.arange(len(side)) < 400, rng.normal(size=len(side)) * np.where(side, 6, 1), np.nan)
    cells = pas_spark.plan(
        pd.DataFrame({"y": y, "side": side}), label="y", strata="side", budget=2600
    ).cells.to_pandas()
    # 3/4 of the rows with a deviation of 1, and 1/4 with 6
    assert (cells.n_labeled + cells.extra_labels).tolist() == pytest.approx([1000, 2000], rel=0.12)


def test_a_stratum_with_no_labels_gets_some_in_every_problem():
    cells = plan(ROWS.assign(y=ROWS.y.where(ROWS.side == "left")), strata="side", budget=40).cells.to_pandas()
    assert cells.extra_labels[cells.side == "right"].min() >= 3


def test_clusters_that_span_problems_are_drawn_whole_and_evenly():
    drawn = pd.concat(
        [plan(cluster="doc", budget=200, seed=seed).rows.to_pandas().doc.value_counts() for seed in range(40)]
    )
    assert (drawn == 16).all() and len(drawn) == 40 * 12
    times = drawn.index.value_counts()  # each of 48 has a chance of 1/4, so 10 ± 2.7
    assert len(times) == 48 and times.max() <= 20


def test_clusters_inside_problems_go_where_the_noise_is():
    rows = ROWS.assign(doc=ROWS.id // 2, y=ROWS.y * np.where(ROWS.g == "p0000", 5, 1))
    outcome = plan(rows, cluster="doc", budget=101, prediction=None)
    extra = outcome.to_pandas().extra_labels
    assert extra.sum() == 100 and extra[0] > 2 * extra[1:].mean()
    assert (outcome.rows.to_pandas().doc.value_counts() == 2).all()


def test_whole_clusters_reach_a_width():
    rows = make_rows(30, 40, 600).assign(doc=lambda rows: rows.id % 640 // 4)
    sheet = fill(plan(rows, cluster="doc", width=0.2, estimand="table"), rows)
    after = estimates(rows, cluster="doc", estimand="table", id="id", labels=sheet)
    assert 0.14 < (after.ci_upper - after.ci_lower).median() < 0.2


def test_rounds_after_an_uneven_pilot_leave_no_bias():
    rng, rows = np.random.default_rng(0), make_rows(300, 0, 200)
    chance = np.where(rows.full > rows.truth, 0.45, 0.05)
    sheets = [rows.assign(y=rows.full, p=chance)[rng.random(len(rows)) < chance][["id", "y", "p"]]]
    settings, items = {"id": "id", "label_probability": "p", "prediction": None}, rows.drop(columns="y")
    for _ in range(2):
        sheets.append(fill(plan(items, **settings, labels=sheets, budget=9000, estimand="table"), rows))
        found = estimates(items, **settings, labels=sheets, method="classical")
        error = found.estimate - rows.groupby("g").full.mean().to_numpy()
        assert abs(error.mean()) < 0.025  # the pilot's own labels are 0.64 too high
    assert (error**2).mean() < 0.012


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"cluster": "doc", "budget": 3}, "No whole cluster"),
        (ROWS.assign(doc=ROWS.doc.where(ROWS.y.notna())), {"cluster": "doc"}, "no value in 'doc'"),
        (ROWS.drop(columns=["doc", "y"]), {"cluster": "doc", "labels": ROWS}, "Add it to the items"),
        (ROWS, {"label_probability": "p", "labels": ROWS.assign(earlier_labels="[[1,")}, "no longer as plan wrote"),
        (ROWS, {"estimand": "unlabeled"}, "table or process"),
    ],
)
def test_what_cannot_be_drawn_is_refused(rows, options, message):
    with pytest.raises(PasError, match=message):
        plan(rows, **{"budget": 64} | options)


def test_bands_may_be_cut_from_a_model(engine):
    pytest.importorskip("torch")
    rows, options = ROWS.assign(zero=0.0, line=2 * ROWS.f + 0.5), {"bands": [8.0], "budget": 64, "prediction": None}
    found = plan(rows, **options, model="tests.scoring.models:line", features=["f", "zero"], engine=engine)
    assert found.rows.equals(plan(rows, **options | {"prediction": "line"}).rows)


def test_with_no_id_a_plan_names_whole_clusters(engine, tmp_path):
    rows = pd.read_csv(ROOT / "docs" / "examples" / "ratings.csv")
    rows.to_parquet(tmp_path / "rows.parquet")
    settings = {"by": ["system", "aspect"], "label": "score", "prediction": "judge_large", "cluster": "document"}
    pas_spark.plan(tmp_path / "rows.parquet", **settings, budget=40, engine=engine, output=tmp_path / "plan.csv")
    sheet = pd.read_csv(tmp_path / "plan_to_label.csv")
    assert sheet.document.value_counts().tolist() == [12] * 3 and sheet.score.isna().all()
    assert rows.score[rows.document.isin(sheet.document)].isna().all()
    from_summary = pas_spark.plan(pas_spark.summarize(rows, **settings), cluster="document", budget=36)
    assert from_summary.rows is None and "names no clusters" in from_summary.diagnostics["warnings"][-1]
    with pytest.raises(PasError, match="has 12 unlabelled rows"):
        pas_spark.plan(rows, **settings, budget=11)


def classified(problems, rows_each, labeled):
    rows = make_rows(problems, labeled, rows_each - labeled)
    rows = rows.assign(full=1.0 * (rows.full > 3.5), f=rows.f.where(rows.g != "p0000", 0))
    return rows.assign(y=rows.full.where(rows.y.notna()))


@pytest.mark.parametrize("goal", [{"budget": 200}, {"width": 0.2}])
def test_a_plan_for_precision_labels_only_predicted_positives(goal):
    rows = classified(8, 400, 30)
    outcome = plan(rows, metric="precision", threshold=4, **goal)
    assert outcome.rows.num_rows > 50 and (rows.f[outcome.rows["id"].to_numpy()] >= 4).all()
    assert outcome.to_pandas().width_after.isna().tolist() == [True] + [False] * 7


def test_cells_with_no_rare_event_yet_are_not_starved():
    """The problems are alike, and only chance gave some of them an event."""
    group, place = np.indices((6, 3000)).reshape(2, -1)
    rows = pd.DataFrame({"g": group, "y": np.where(place < 200, 1.0 * (place < group % 3), np.nan)})
    extra = pas_spark.plan(rows, by="g", label="y", budget=1200).to_pandas().extra_labels
    assert extra.between(100, 300).all()


def test_a_sheet_that_was_not_filled_in_gets_a_warning(tmp_path):
    plan(budget=10, to_label=tmp_path / "sheet.csv")
    result = pas_spark.estimate(ROWS, **COLUMNS, id="id", labels=tmp_path / "sheet.csv")
    assert "sheet.csv has no label in 'y', so it added nothing" in result.diagnostics["warnings"][0]
