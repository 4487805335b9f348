"""The released names, methods, columns and diagnostics keys."""

import importlib
import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pas_spark.errors import PasError

import pas_spark
from pas_spark import synthetic
from pas_spark.cli import main, task
from tests.promises.made_up import COLUMNS, FROZEN, PAPER_METHODS, day, expected

ROWS = day(0)
FLAGS = ["--by", "shop", "--label", "stars", "--prediction", "guess", "--engine", "local"]
NUMBER, NOTHING = (int, float), type(None)
RISKS = {
    "omega": (*NUMBER, str),
    "risk": NUMBER,
    "classical_risk": NUMBER,
    "risk_ratio": NUMBER,
    "labels_worth": NUMBER,
}
RECORD = {"version": str, "run_id": NOTHING, "counts": dict, "warnings": list}


def assert_holds(diagnostics, kinds):
    assert [key for key, kind in kinds.items() if not isinstance(diagnostics.get(key, ...), kind)] == []
    json.dumps(diagnostics)


def backtest(**settings):
    return pas_spark.backtest(ROWS, **COLUMNS, fraction=0.5, splits=2, seed=1, **settings)


TABLES = {
    "Result": lambda: pas_spark.estimate(ROWS, **COLUMNS),
    "Backtest": lambda: backtest(method="pas"),
    "Plan": lambda: pas_spark.plan(ROWS, **COLUMNS, budget=9),
}


def test_the_public_names_and_their_modules():
    functions = ["backtest", "estimate", "load_summary", "plan", "read_diagnostics", "score", "summarize"]
    homes = {
        "Backtest": "backtesting", "Model": "scoring.spec", "PasError": "errors", "Plan": "planning",
        "Result": "result", "Scores": "scores", "Summary": "summary", "__version__": "version", "estimate": "api",
    }  # fmt: skip
    assert {*functions, *homes} <= set(pas_spark.__all__)
    assert all(callable(getattr(pas_spark, name)) for name in functions)
    for name, home in homes.items():
        assert getattr(importlib.import_module(f"pas_spark.{home}"), name) is getattr(pas_spark, name)


def test_the_installed_commands():
    project = (FROZEN.parents[2] / "pyproject.toml").read_text()
    assert 'pas-spark = "pas_spark.cli:main"' in project and 'pas-spark-task = "pas_spark.cli:task"' in project


def test_a_mistake_raises_or_exits_with_2(capsys, monkeypatch):
    arguments = ["estimate", "--input", "absent.csv", *FLAGS]
    with pytest.raises(PasError):
        pas_spark.estimate(ROWS, **COLUMNS | {"label": "absent"})
    with pytest.raises(PasError):
        task(arguments)
    assert main(arguments) == 2 and "Traceback" not in capsys.readouterr().err
    assert main([*arguments, "--verbose"]) == 2 and "Traceback" in capsys.readouterr().err
    monkeypatch.setattr(sys, "argv", ["pas_spark", *arguments])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_module("pas_spark", run_name="__main__")


def test_standard_output_holds_only_the_table_and_the_version_is_shown(capsys):
    ROWS.to_csv("rows.csv", index=False)
    assert task(["estimate", "--input", "rows.csv", *FLAGS, "--output", "-"]) is None
    header, *lines = capsys.readouterr().out.splitlines()
    assert header.replace('"', "").startswith("shop,method,estimate,ci_lower,ci_upper,") and len(lines) == 8
    with pytest.raises(SystemExit):
        main(["--version"])
    assert pas_spark.__version__ in capsys.readouterr().out


def test_the_demo():
    pytest.importorskip("torch")
    assert main(["demo", "--output", "demo", "--problems", "8", "--engine", "local"]) == 0
    options = {"by": "problem", "label": "y", "model": "demo/model.pt2", "features": "x", "engine": "local"}
    assert len(pas_spark.estimate("demo/rows.parquet", **options)) == 8
    assert set(PAPER_METHODS) < set(pd.read_parquet("demo/estimates").method)


def test_the_synthetic_model():
    sample = synthetic.draw(np.random.default_rng(0), problems=3, labeled=2, unlabeled=5)
    assert sample.problem.tolist() == np.repeat(range(3), 7).tolist() and sample.x.shape == (21,)
    assert np.isnan(sample.label).sum() == 15 and np.allclose(sample.truth, sample.eta**2)
    assert (synthetic.PSI, synthetic.NOISE_VARIANCE) == (0.1, 0.05)
    square, absolute = synthetic.moments_of_square(np.ones(1)), synthetic.moments_of_absolute(np.ones(1))
    np.testing.assert_allclose([square.sigma2, square.tau2, square.gamma], [[0.09], [0.0402], [0.04]])
    np.testing.assert_allclose([absolute.sigma2, absolute.tau2, absolute.gamma], [[0.09], [0.01], [0.02]])


@pytest.mark.parametrize("kind", TABLES)
def test_tables_convert_and_write(kind):
    table = TABLES[kind]()
    assert isinstance(table, getattr(pas_spark, kind)) and repr(table)
    assert isinstance(table.to_arrow(), pa.Table) and len(table) == len(table.to_pandas()) > 0
    table.write("runs", run_id="a")
    table.write("runs", run_id="b")
    table.write(Path("once.csv"))
    with pytest.raises(PasError):
        table.write("once.csv")
    table.write("once.csv", overwrite=True, output_format="csv")
    assert len(pd.read_parquet("runs")) == 2 * len(pd.read_csv("once.csv")) == 2 * len(table)
    assert set(pas_spark.read_diagnostics("runs", run_id="b")) >= set(table.diagnostics)
    assert Path("once.csv.diagnostics.json").exists()


def test_spark_frames_and_catalog_tables(spark):
    for make in TABLES.values():
        table = make()
        assert table.to_spark().columns == table.to_spark(spark).columns == table.to_arrow().column_names
    frame = spark.createDataFrame(
        [("a", 1.0, 0.0), ("a", 3.0, 2.0), ("a", None, 3.0)], "shop string, stars double, guess double"
    )
    pas_spark.estimate(frame, **COLUMNS, method="ppi").write("table:promised", run_id="a")
    assert [(row.estimate, row.run_id) for row in spark.table("promised").collect()] == [(4.0, "a")]
    assert set(spark.table("promised_diagnostics").columns) == {"kind", "written_at", "diagnostics", "run_id"}


@pytest.mark.parametrize("kind", ["Result", "Backtest"])
def test_reports_and_figures(kind):
    figure = pytest.importorskip("matplotlib.figure")
    table = TABLES[kind]()
    assert table.report("page.html") == Path("page.html").read_text(encoding="utf-8") != ""
    assert {isinstance(each, figure.Figure) for each in table.figures().values()} == {True}
    assert "<" in table._repr_html_()


def test_the_diagnostics_of_estimates():
    result = pas_spark.estimate(pa.table(ROWS), **COLUMNS, method="all")
    diagnostics, rows = result.diagnostics, result.to_pandas()
    assert set(rows.method) >= {"calibrated_pas", *PAPER_METHODS} and diagnostics["method"] == "calibrated_pas"
    assert rows[rows.method == "prediction"].ci_lower.isna().all()
    chosen = {"form": str, "target_weights": dict, "slope": list, "predictions_used": list}
    asked = {"estimand": str, "alpha": float, "bounds": NOTHING, "predictions": list, "settings": dict}
    run = {"methods": dict, "shift": dict, "devices": list, "model": NOTHING, "summaries": list}
    assert_holds(diagnostics, RISKS | RECORD | chosen | asked | run)
    assert_holds(diagnostics["methods"]["calibrated_pas"], RISKS | chosen)
    assert_holds(diagnostics["methods"]["pas"], RISKS | {"cure": NUMBER})
    assert_holds(diagnostics["shift"], {"detected": bool, "overall": NUMBER, "scattered": NUMBER, "problems": int})
    counts = {"problems": 8, "labeled": 64, "unlabeled": 128, "dropped": 0, "status": {"ok": 8}}
    assert {key: diagnostics["counts"][key] for key in counts} == counts


def test_the_diagnostics_of_backtests_and_plans():
    diagnostics = backtest().diagnostics
    assert_holds(diagnostics, RECORD | {"estimand": str, "alpha": float, "splits": int})
    assert set(diagnostics["settings"]) >= set(expected("settings")["backtest"])
    plan = pas_spark.plan(pas_spark.estimate(ROWS, **COLUMNS), budget=9)
    gains = dict.fromkeys(["mse_before", "mse_after", "width_before", "width_after"], NUMBER)
    assert_holds(plan.diagnostics, RECORD | gains | {"extra_labels": int, "problems_with_extra_labels": int})
    assert plan.to_pandas().extra_labels.sum() == 9 and plan.rows is None
    rows = pas_spark.plan(ROWS, **COLUMNS, budget=9, id="item").rows
    assert rows.column_names == ["item", "shop", "stars"] and rows["stars"].null_count == 9


def test_each_status():
    odd = {
        "no_rows": [(1, None)],
        "no_labels": [(None, 1), (None, 2)],
        "one_label": [(1, 1), (None, 2)],
        "no_unlabeled": [(1, 1), (2, 3)],
        "constant_predictions": [(1, 2), (2, 2), (None, 2)],
        "constant_labels": [(2, 1), (2, 2), (None, 3)],
    }
    rows = pd.DataFrame([(name, *row) for name in odd for row in odd[name]], columns=["shop", "stars", "guess"])
    found = pas_spark.estimate(pd.concat([ROWS[list(rows)], rows]), **COLUMNS, on_invalid="drop").to_pandas()
    assert dict(zip(found.shop[8:], found.status[8:], strict=True)) == {name: name for name in odd}
    assert found.n_dropped.sum() == 1


def test_summaries_add_and_write():
    halves = [pas_spark.summarize(half, **COLUMNS) for half in (ROWS[::2], ROWS[1::2])]
    assert isinstance(halves[0] + halves[1], pas_spark.Summary) and len(sum(halves)) == sum(halves).to_arrow().num_rows
    sum(halves).write("whole", run_id="a", overwrite=False, output_format="parquet")
    for data in (halves, pas_spark.load_summary("whole", engine="local")):
        assert pas_spark.estimate(data).to_pandas().n_labeled.tolist() == [8] * 8


def test_scores_and_the_record_of_a_model():
    torch = pytest.importorskip("torch")
    model = {"model": torch.nn.Identity(), "features": "second"}
    scores = pas_spark.score(ROWS, **model, keep=["shop", "stars"])
    assert isinstance(scores, pas_spark.Scores) and scores.to_arrow().column_names == ["shop", "stars", "prediction"]
    np.testing.assert_allclose(scores.to_pandas().prediction, ROWS.second, 1e-6)
    assert_holds(scores.diagnostics, RECORD | {"model": str, "predictions": list})
    assert (scores.diagnostics["counts"]["rows"], scores.diagnostics["counts"]["invalid"]) == (192, 0)
    assert set(scores.diagnostics["settings"]) >= set(expected("settings")["score"]) and callable(scores.to_spark)
    assert len(pas_spark.estimate(scores, by="shop", label="stars", prediction="prediction")) == 8
    diagnostics = pas_spark.estimate(ROWS, by="shop", label="stars", **model, device="cpu").diagnostics
    assert diagnostics["model"] == scores.diagnostics["model"]
    assert_holds(diagnostics["devices"][0], {"device": str, "gpu_addresses": list, "tasks": int})


@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_each_kind_of_feature_and_precision(precision):
    torch, image = pytest.importorskip("torch"), pytest.importorskip("PIL.Image")
    image.new("RGB", (3, 2)).save("a.png")
    for kind, value, size in [
        ("numbers", 3.0, lambda x: x),
        ("text", "tea", lambda texts: torch.tensor([len(text) for text in texts])),
        ("image", "a.png", lambda images: torch.tensor([each.width for each in images])),
        ("raw", 3, lambda column: torch.tensor(column.to_pylist())),
    ]:
        options = {"model": pas_spark.Model(torch.nn.Identity(), size), "feature_kind": kind, "precision": precision}
        assert pas_spark.score(pa.table({"x": [value]}), features="x", **options).to_pandas().prediction[0] == 3
