import datetime as dt
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.tables.frames import collect_frame, to_frame
from tests.helpers import COLUMNS, assert_same, estimates, make_rows

LABELS = {
    "boolean": pd.array([True, False, True, None], "boolean"),
    "nullable integer": pd.array([1, 0, 1, None], "Int8"),
    "decimal": [Decimal("1.00"), Decimal("0.00"), Decimal("1.00"), None],
    "words": ["TRUE", "no", " Yes ", "NA"],
    "numeric text": ["1", "0,0", "1e0", "null"],
    "mixed objects": [True, "0", 1.0, np.nan],
    "categories": pd.Categorical(["1", "0", "1", None]),
}


@pytest.mark.parametrize("form", LABELS)
def test_labels_and_predictions_in_any_type(form):
    rows = pd.DataFrame({"g": "a", "y": LABELS[form]})
    found = estimates(rows.assign(f=rows.y.iloc[[0, 1, 1, 2]].values)).iloc[0]
    assert (found.n_labeled, found.n_unlabeled, found.prediction_mean) == (3, 1, 1)
    assert found.label_mean == pytest.approx(2 / 3)


def test_booleans_and_decimals_in_a_dataframe(spark):
    rows = [("a", True, Decimal("0.25")), ("a", False, Decimal("0.50")), ("a", None, Decimal("0.75"))]
    found = estimates(spark.createDataFrame(rows, "g string, y boolean, f decimal(4,2)"), method="ppi")
    assert found.estimate[0] == 0.5 + 0.75 - 0.375


def test_named_classes_are_mapped(engine):
    rows = pd.DataFrame({"g": "a", "y": ["Spam", "ham ", "spam", ""], "f": ["spam", "ham", "0.5", "spam"]})
    found = estimates(rows, label_map={"spam": 1, "ham": 0}, engine=engine, method="ppi")
    assert found.estimate[0] == pytest.approx(2 / 3 + 1 - 0.5)


def test_invalid_rows_are_reported_or_counted_for_each_problem(engine):
    rows = pd.DataFrame(
        {"g": list("aaabbb"), "y": ["1", "inf", "?", "2", None, "?"], "f": ["1", "1", "1", "1", "", "x"]}
    )
    with pytest.raises(PasError, match=r"4 rows are invalid: 3 where label 'y'.*2 where prediction 'f'"):
        estimates(rows, engine=engine)
    result = pas_spark.estimate(rows, **COLUMNS, engine=engine, on_invalid="drop")
    assert result.to_pandas()[["n_dropped", "label_mean"]].values.tolist() == [[2, 1], [2, 2]]
    assert "4 rows are invalid" in result.diagnostics["warnings"][0]


def test_awkward_names(spark):
    rows = make_rows()[["g", "y", "f"]]
    odd = rows.set_axis(["shop.`id`; DROP TABLE x", " Étoiles ", "bert score"], axis=1)
    names = {"by": "SHOP.`id`; drop table x", "label": "e\u0301toiles", "prediction": "bert  score"}
    for data in (odd, to_frame(spark, pa.table(odd))):
        result = pas_spark.estimate(data, **names)
        assert_same(result.to_pandas(), estimates(rows))
    assert result.to_spark().columns[0] == names["by"]


def test_a_key_named_like_an_output_column_is_renamed():
    result = pas_spark.estimate(make_rows().rename(columns={"g": "Status"}), by="Status", label="y", prediction="f")
    assert result.to_pandas().Status_key[0] == "p0000" and result.to_pandas().status[0] == "ok"
    assert "'Status_key'" in result.diagnostics["warnings"][0]


KEYS = pa.table(
    {
        "id": pa.array([2**63 - 2, 2**63 - 1, None]),
        "instant": pa.array([0, 3_600_000_001, None], pa.timestamp("us", "UTC")),
        "wall": pa.array([dt.datetime(2026, 3, 29, 2, 30), dt.datetime(2026, 3, 29, 3, 30), None], pa.timestamp("us")),
        "day": pa.array([dt.date(2026, 1, 1), dt.date(1999, 1, 1), None]),
        "text": ["", "NA", None],
        "flag": [True, False, None],
        "money": pa.array([Decimal("1.10"), Decimal("1.11"), None], pa.decimal128(5, 2)),
        "real": [0.1, 0.30000000000000004, None],
        "bytes": [b"\0", b"\xff", None],
    }
)


@pytest.mark.parametrize(
    "route",
    [
        "arrow",
        "parquet",
        pytest.param("dataframe", marks=pytest.mark.spark),
        pytest.param("parquet on spark", marks=pytest.mark.spark),
    ],
)
def test_keys_of_every_type_are_kept_exactly(route, tmp_path, request):
    data = pa.concat_tables([KEYS, KEYS]).append_column("y", [[1.0, 2, 3, 1, 2, 3]]).append_column("f", [[1.0] * 6])
    spark = request.getfixturevalue("spark") if route in ("dataframe", "parquet on spark") else None
    if "parquet" in route:
        pq.write_table(data, data := tmp_path / "rows.parquet")
    data = to_frame(spark, data) if route == "dataframe" else data
    result = pas_spark.estimate(
        data, by=KEYS.column_names, label="y", prediction="f", engine="spark" if spark else "local"
    )
    table = collect_frame(result.to_spark()) if spark else result.to_arrow()
    assert table.select(KEYS.column_names).equals(KEYS)
    assert table["label_mean"].to_pylist() == [1, 2, 3]
    assert result.to_pandas().id[:2].tolist() == [2**63 - 2, 2**63 - 1]


def test_timestamps_that_spark_wrote_do_not_move(spark, tmp_path):
    spark.sql("SELECT timestamp_seconds(86400) AS g, 1.0 AS y, 1.0 AS f").write.parquet(str(tmp_path / "rows"))
    for options in ({"engine": "local"}, {"direct_read": False}):
        assert estimates(tmp_path / "rows", **options).g[0] == pd.Timestamp("1970-01-02", tz="UTC")


def test_keys_that_look_alike_get_a_warning():
    result = pas_spark.estimate(pd.DataFrame({"g": ["Oslo", "oslo ", "Rome"], "y": 1.0, "f": 1.0}), **COLUMNS)
    assert len(result) == 3 and "'Oslo', 'oslo '" in result.diagnostics["warnings"][0]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (pd.PeriodIndex(["2026-01", "2026-02", None], freq="M"), ["2026-01", "2026-02", None]),
        (pd.cut([1, 3], [0, 2, 4]), ["(0, 2]", "(2, 4]"]),
        ([UUID(int=1), UUID(int=2), None], [str(UUID(int=1)), str(UUID(int=2)), None]),
    ],
)
def test_keys_that_only_pandas_has_become_text(keys, expected):
    assert estimates(pd.DataFrame({"g": keys, "y": 1.0, "f": 1.0})).g.tolist() == expected


def test_numeric_codes_can_be_mapped():
    rows = pd.DataFrame({"g": "a", "y": [1.0, 2.0, 2.0, 2.0, None], "f": 2.0})
    found = estimates(rows, label_map={1.0: 0, 2: 1})
    assert (found.label_mean[0], found.prediction_mean[0]) == (0.75, 2)
