import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from tests.helpers import COLUMNS, make_rows

RNG = np.random.default_rng(1)
ROWS = make_rows(30, 60, 0).assign(
    doc=lambda rows: rows.id % 60 // 3,
    side=lambda rows: rows.id % 2,
    views=RNG.lognormal(0, 0.5, 1800),
    p=lambda rows: np.where(rows.y > rows.truth, 0.6, 0.15),
)


def backtest(rows=ROWS, **options):
    return pas_spark.backtest(rows, **COLUMNS | {"method": "classical", "estimand": "table", "splits": 60} | options)


def scores(rows=ROWS, **options):
    return backtest(rows, **options).to_pandas().iloc[0]


@pytest.mark.parametrize(("estimand", "factor"), [("table", 1 / 4 - 1 / 20), ("process", 19 / 20 / 4)])
def test_whole_clusters_have_the_error_of_sampling_theory(estimand, factor):
    rows = ROWS.assign(doc=ROWS.id // 3, y=ROWS.y + RNG.normal(0, 2, 600)[ROWS.id // 3])
    found, between = scores(rows, cluster="doc", estimand=estimand), rows.groupby(["g", "doc"]).y.mean().groupby("g")
    assert found.mse == pytest.approx(factor * between.var().mean(), abs=3 * found.mse_se)


def test_strata_have_the_error_of_sampling_theory():
    rows = ROWS.assign(y=ROWS.y + 10 * ROWS.side)
    found = scores(rows, strata="side")
    expected = (1 / 12 - 1 / 60) * rows.groupby(["g", "side"]).y.var().mean()
    assert found.mse == pytest.approx(expected, abs=3 * found.mse_se)


def test_chances_hide_labels_unevenly_and_are_allowed_for():
    uneven, even = scores(label_probability="p"), scores(ROWS.assign(p=0.5), label_probability="p")
    assert 1.2 < uneven.mse / even.mse < 2.2 and uneven.coverage > 0.85
    assert scores(ROWS.assign(p=ROWS.p / 4), label_probability="p").mse == pytest.approx(uneven.mse)


def test_the_truth_is_weighted():
    rows = ROWS.assign(y=1.0 * ROWS.side, views=1 + 3 * ROWS.side)
    assert scores(rows, row_weight="views", strata="side").mse == pytest.approx(0, abs=1e-20)


@pytest.mark.parametrize("design", [{"strata": "side"}, {"label_probability": "p"}])
def test_rows_that_are_a_sample_stand_for_the_whole_table(design):
    rows = make_rows(30, 400, 0).assign(side=lambda rows: 1 * (rows.id % 400 < 40))
    rows = rows.assign(y=(rows.y * (1 - rows.side)).where(rows.id % 400 < 80), p=np.where(rows.side, 1, 1 / 9))
    rows["y"] -= rows.y.where(rows.side == 0).groupby(rows.g).transform("mean") * (1 - rows.side)
    outcome = backtest(rows, **design)
    found = outcome.to_pandas().iloc[0]
    # Only the 40 labels that stand for 90% of the rows vary, and about 8 of them are shown.
    assert found.mse == pytest.approx(0.9**2 * (1 / 8 - 1 / 40), rel=0.2)
    assert any("stands for" in warning for warning in outcome.diagnostics["warnings"])


@pytest.mark.parametrize("estimand", ["process", "table", "unlabeled"])
def test_everything_at_once_covers(estimand):
    design = {"row_weight": "views", "strata": "side", "bands": [3.8], "cluster": "doc", "label_probability": "p"}
    outcome = backtest(**design, method="all", estimand=estimand, fraction=0.5, splits=4)
    found = outcome.to_pandas().set_index("method")
    assert set(found.index) == {"calibrated_pas", "classical", "ppi", "unipt"} and found.mse.notna().all()
    assert found.coverage["calibrated_pas"] > 0.8 and "Left out" in " ".join(outcome.diagnostics["warnings"])


def test_designed_splits_depend_on_the_seed_alone(engine):
    options = {"cluster": "doc", "strata": "side", "row_weight": "views", "splits": 3, "id": "id", "ratings": "mean"}
    twice = pd.concat([ROWS.assign(y=ROWS.y + 1), ROWS.assign(y=ROWS.y - 1)]).sample(frac=1, random_state=0)
    assert scores(twice, **options, engine=engine).mse == pytest.approx(scores(**options).mse)


def test_one_cluster_for_each_problem_is_refused():
    with pytest.raises(PasError, match="no cluster to hide"):
        backtest(ROWS.assign(doc=ROWS.g), cluster="doc")


@pytest.mark.parametrize("design", [{}, {"row_weight": "views"}, {"cluster": "doc"}, {"strata": "side"}])
def test_it_needs_no_keys_and_no_prediction(design):
    assert scores(by=None, prediction=None, method="calibrated_pas", splits=30, **design).coverage > 0.75


def test_a_backtest_of_precision_has_the_error_of_sampling_theory():
    # Half of each problem's 60 rows are predicted positive, and 6 of those are shown.
    rows = ROWS.assign(y=1.0 * (ROWS.y > ROWS.truth), f=ROWS.side)
    found, positives = scores(rows, metric="precision", threshold=0.5), rows[rows.side == 1].groupby("g").y
    assert found.mse == pytest.approx((1 / 6 - 1 / 30) * positives.var().mean(), abs=3 * found.mse_se)
    every_method = backtest(rows, metric="recall", threshold=0.5, method="all", splits=5, fraction=0.1).to_pandas()
    assert len(every_method) == 4 and every_method.mse.notna().all()
