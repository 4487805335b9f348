import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from tests.helpers import COLUMNS, SHARED, make_rows, needs_shared

ROWS = make_rows(40, 50, 0)


def backtest(rows=ROWS, **options):
    return pas_spark.backtest(rows, **COLUMNS | options)


@pytest.mark.parametrize(
    ("estimand", "factor"), [("process", 49 / 50 / 10), ("unlabeled", 1 / 10 + 1 / 40), ("table", 1 / 10 - 1 / 50)]
)
def test_the_label_means_error_matches_sampling_theory(estimand, factor):
    found = backtest(method="classical", estimand=estimand, splits=300).to_pandas().iloc[0]
    assert found.mse == pytest.approx(factor * ROWS.groupby("g").y.var().mean(), abs=3 * found.mse_se)
    assert found.mse_se == pytest.approx(found.mse * np.sqrt(2 / 40 / 300), rel=0.25)
    assert (found.mse_ratio, found.improved) == (pytest.approx(1), 0)


def test_it_reports_every_method_at_every_fraction():
    found = backtest(fraction=[0.1, 0.4], splits=8).to_pandas().set_index(["method", "fraction"]).sort_index()
    assert len(found) == 20 and found.coverage.drop("prediction").between(0.82, 0.98).all()
    ours = found.loc["calibrated_pas"]
    assert ours.mse[0.4] < ours.mse[0.1] < found.mse["classical", 0.1] and ours.improved[0.1] > 0.55
    assert found.width["prediction"].isna().all()


def test_splits_depend_on_the_seed_alone(engine):
    expected = backtest(splits=3, method="pas").to_pandas()
    pd.testing.assert_frame_equal(
        backtest(ROWS.sample(frac=1, random_state=0), splits=3, method="pas", engine=engine).to_pandas(), expected
    )
    assert backtest(splits=3, method="pas", seed=1).to_pandas().mse[0] != expected.mse[0]


def test_unlabelled_rows_are_left_out_with_a_warning():
    outcome = backtest(make_rows(), splits=2, method="pas")
    assert (
        outcome.diagnostics["counts"]["labeled"] == 72
        and "240 rows have no label" in outcome.diagnostics["warnings"][0]
    )
    with pytest.raises(PasError, match="needs the rows"):
        backtest(pas_spark.summarize(ROWS, **COLUMNS))
    with pytest.raises(PasError, match="no label to hide"):
        backtest(ROWS.assign(y=np.nan))


@needs_shared
def test_the_default_beats_pas_on_amazon():
    options = {"by": "product", "label": "stars", "prediction": "bert_base", "method": ["calibrated_pas", "pas"]}
    ours, pas = (
        pas_spark.backtest(SHARED / "amazon.csv", **options, estimand="unlabeled", splits=60, engine="local")
        .to_pandas()
        .mse
    )
    assert 1000 * pas == pytest.approx(8.517, rel=0.04) and ours / pas < 0.74


def test_the_checks_show_a_method_that_always_misses_some_problems():
    rows = ROWS.assign(y=ROWS.y + 50 * (ROWS.g < "p0004") * (np.arange(len(ROWS)) % 50 == 0))
    honest, skewed = (
        backtest(data, method=["classical", "prediction"], fraction=0.1, splits=60).diagnostics["checks"]
        for data in (ROWS, rows)
    )
    assert honest[0]["worst_tenth_coverage"] > 0.75 > skewed[0]["worst_tenth_coverage"]
    assert honest[0]["reported_over_realised"] == pytest.approx(1, abs=0.15)
    assert (honest[1]["method"], honest[1]["fraction"], honest[1]["worst_tenth_coverage"]) == ("prediction", 0.1, None)
