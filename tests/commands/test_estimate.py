import json
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pas_spark
from pas_spark import PasError
from tests.helpers import COLUMNS, SHARED, assert_same, estimates, make_rows, needs_shared, run

REAL = {
    "amazon_base": ("amazon.csv", ["product"], "audited_stars", "bert_base"),
    "amazon_tuned": ("amazon.csv", ["product"], "audited_stars", "bert_tuned"),
    "galaxy": ("galaxy.csv", ["wvt_bin"], "audited_spiral", "resnet"),
    "lmarena": ("lmarena.csv", ["model_a", "model_b"], "audited_winner", "judge"),
}


def assert_matches_the_authors(found, name):
    by = REAL[name][1]
    expected = pd.read_csv(SHARED / "expected" / f"{name}.csv", dtype=dict.fromkeys(by, str)).set_index(by)
    wide = found.pivot(index=by, columns="method", values="estimate")
    assert len(wide) == len(expected)
    for method in ("classical", "prediction", "ppi", "pt", "unipt", "shrink_classical", "pas"):
        tolerance = 1e-4 if method in ("shrink_classical", "pas") else 1e-10
        np.testing.assert_allclose(wide[method][expected.index], expected[method], rtol=0, atol=tolerance)


@needs_shared
@pytest.mark.parametrize("name", REAL)
def test_real_data_matches_the_authors_code(name, engine):
    file, by, label, prediction = REAL[name]
    assert_matches_the_authors(
        estimates(SHARED / file, by=by, label=label, prediction=prediction, method="all", engine=engine), name
    )


def test_the_result_has_the_promised_columns_and_diagnostics():
    result = pas_spark.estimate(pa.table(make_rows(5)), **COLUMNS, method=["pas", "classical"])
    assert result.to_arrow().column_names == [
        "g", "method", "estimate", "ci_lower", "ci_upper", "n_labeled", "n_unlabeled",
        "label_mean", "prediction_mean", "power", "weight", "status", "n_dropped",
    ]  # fmt: skip
    assert result.to_pandas().method.tolist() == ["pas"] * 5 + ["classical"] * 5
    diagnostics = json.loads(json.dumps(result.diagnostics))
    assert diagnostics["counts"] == {"problems": 5, "labeled": 30, "unlabeled": 100, "dropped": 0, "status": {"ok": 5}}
    assert diagnostics["version"] == pas_spark.__version__ and diagnostics["settings"]["by"] == ["g"]
    assert diagnostics["omega"] > 0 and diagnostics["methods"]["classical"]["omega"] is None


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_row_order_does_not_matter(seed):
    rows = make_rows(seed=seed)
    assert_same(estimates(rows.sample(frac=1, random_state=seed), method="all"), estimates(rows, method="all"))


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e6), (0, 1e-6), (0, -1), (0, 1e40), (0, 1e-40)])
def test_shifting_and_scaling_carry_through(shift, scale):
    rows = make_rows(30)
    moved = estimates(rows.assign(y=rows.y * scale + shift, f=rows.f * scale + shift), method="all")
    plain = estimates(rows, method="all")
    np.testing.assert_allclose((moved.estimate - shift) / scale, plain.estimate, atol=1e-5 if shift else 1e-9)
    np.testing.assert_allclose(
        (moved.ci_upper - moved.ci_lower) / abs(scale), plain.ci_upper - plain.ci_lower, atol=1e-5 if shift else 1e-9
    )


def test_statuses_name_each_odd_problem(engine):
    odd = {
        "constant_labels": ([2, 2, None], [1, 2, 3]),
        "constant_predictions": ([1, 2, 4, None, None], [0.1] * 5),
        "no_labels": ([None], [3]),
        "no_rows": ([1], [None]),
        "no_unlabeled": ([1, 2], [1, 2]),
        "one_label": ([1, None], [1, 2]),
    }
    rows = pd.concat(
        [make_rows(), *(pd.DataFrame({"y": y, "f": f}, dtype=float).assign(g=name) for name, (y, f) in odd.items())]
    )
    found = estimates(rows, engine=engine, on_invalid="drop").set_index("g")
    assert found.status[list(odd)].tolist() == list(odd)
    assert found.estimate.drop("no_rows").notna().all() and found.n_dropped["no_rows"] == 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda rows: rows[:0], {}, "no rows"),
        (lambda rows: rows.assign(y=None), {}, "No row has a label"),
        (lambda rows: rows.assign(f=np.nan), {"on_invalid": "drop"}, "All 312 were invalid"),
        (lambda rows: rows.assign(f=pd.Timestamp(0)), {}, "type timestamp"),
        (lambda rows: rows.assign(g=[[1]] * len(rows)), {}, "cannot be a key"),
        (lambda rows: rows, {"label": "ful"}, "Did you mean 'full'"),
        (lambda rows: rows, {"alpha": 1}, "alpha cannot be 1"),
        (lambda rows: rows, {"alpha": float("nan")}, "alpha cannot be nan"),
        (lambda rows: rows, {"method": "pass"}, "Did you mean 'pas'"),
        (lambda rows: rows, {"estimant": "table"}, "Did you mean 'estimand'"),
        (lambda rows: [rows, rows], {}, "given twice"),
        (lambda rows: rows.to_dict(), {}, "Cannot read a dict"),
    ],
)
def test_mistakes_get_a_clear_error(change, options, message):
    with pytest.raises(PasError, match=message):
        estimates(change(make_rows()), **options)


def test_the_prediction_method_needs_no_labels():
    rows = make_rows().assign(y=np.nan)
    np.testing.assert_allclose(estimates(rows, method="prediction").estimate, rows.groupby("g").f.mean())


def test_constant_labels_everywhere_give_that_constant():
    rows = make_rows()
    assert estimates(rows.assign(y=rows.y * 0 + 4)).estimate.tolist() == pytest.approx([4] * 12, abs=1e-6)


def test_the_package_and_the_local_engine_import_neither_pyspark_nor_torch():
    program = (
        "import sys, pandas, pas_spark\n"
        "pas_spark.estimate(pandas.DataFrame({'g': 1, 'y': [1, 2], 'f': 1}), by='g', label='y', prediction='f')\n"
        "print(sorted({'pyspark', 'torch'} & set(sys.modules)))"
    )
    assert run(sys.executable, "-c", program).stdout == "[]\n"
