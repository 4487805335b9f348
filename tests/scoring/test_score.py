import numpy as np
import pandas as pd
import pytest
import torch

import pas_spark
from pas_spark import PasError, cli
from tests.helpers import assert_same, estimates, make_rows
from tests.scoring import models

ROWS = models.feature_rows(make_rows())[["id", "g", "y", "f", "v"]]
MODEL = {"model": "tests.scoring.models:line", "features": "v"}


def test_scores_are_kept_and_give_the_same_estimates(tmp_path, engine):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    flags = ["--input", tmp_path / "rows.parquet", "--output", tmp_path / "scores", "--engine", engine]
    assert cli.main(["score", "--model", MODEL["model"], "--features", "v", *map(str, flags)]) == 0
    stored = pd.read_parquet(tmp_path / "scores").sort_values("id")
    assert stored.columns.tolist() == ["id", "g", "y", "f", "prediction"]
    np.testing.assert_allclose(stored.prediction, ROWS.f, atol=1e-5)
    assert_same(estimates(tmp_path / "scores", prediction="prediction", engine=engine), estimates(ROWS), 1e-5)


def test_an_invalid_row_stops_the_run_or_gets_an_empty_prediction(tmp_path, engine):
    options = {**MODEL, "keep": "id", "engine": engine, "output": tmp_path / "scores", "run_id": "1"}
    broken = ROWS.assign(v=ROWS.v.where(ROWS.id != 300, None))
    pas_spark.score(ROWS[:10], **options)
    with pytest.raises(PasError, match="1 where feature 'v' is empty"):
        pas_spark.score(broken, **options)
    assert len(pd.read_parquet(tmp_path / "scores")) == 10
    scores = pas_spark.score(broken, **options, on_invalid="drop")
    assert scores.to_pandas().query("prediction.isna()", engine="python").id.tolist() == [300]
    assert pas_spark.read_diagnostics(tmp_path / "scores", "1")["counts"] == {"rows": 312, "invalid": 1}


def test_scores_in_a_catalog_table(spark):
    scores = pas_spark.score(ROWS, **MODEL, engine="spark", output="table:kept_scores", run_id="a", prediction_name="p")
    assert spark.table("kept_scores").columns == ["id", "g", "y", "f", "p", "run_id"]
    assert_same(estimates(scores, prediction="p"), estimates(ROWS), 1e-5)


def test_without_an_output_spark_scores_are_a_dataframe(spark):
    frame = pas_spark.score(spark.createDataFrame([(1, [1.0, 1.0])], "id int, v array<float>"), **MODEL).to_spark()
    assert [tuple(row) for row in frame.collect()] == [(1, 1.5)]


def test_scores_as_csv(tmp_path, engine):
    pas_spark.score(ROWS, **MODEL, keep="id", output=tmp_path / "scores.csv", engine=engine)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "scores.csv").sort_values("id").prediction, ROWS.f, atol=1e-5)


def test_a_column_is_never_replaced():
    with pytest.raises(PasError, match="already has 'f'"):
        pas_spark.score(ROWS, **MODEL, prediction_name="F")


def test_a_lazy_result_keeps_the_warnings_of_its_trial(spark):
    chances = pd.DataFrame({"a": [0.25] * 64, "b": 0.75})
    options = {"features": ["a", "b"], "output_mode": "probability", "classes": "1"}
    scores = pas_spark.score(chances, model=torch.nn.Identity(), **options, engine="spark")
    assert "look like probabilities already" in scores.diagnostics["warnings"][0]
