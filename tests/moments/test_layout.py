import numpy as np
import pytest

import pas_spark
from pas_spark.moments.layout import MomentLayout
from pas_spark.moments.statistics import Extreme
from pas_spark.moments.variables import RowKind
from tests.helpers import COLUMNS, make_rows


@pytest.mark.parametrize("route", ["in process", pytest.param("in the JVM", marks=pytest.mark.spark)])
def test_a_new_statistic_is_one_declaration(route, monkeypatch, request, tmp_path):
    declared = MomentLayout.statistics.func
    top_score = Extreme("top_score", RowKind.UNLABELED, "f1", "max")
    monkeypatch.setattr(MomentLayout, "statistics", property(lambda layout: (*declared(layout), top_score)))
    rows = make_rows()
    halves = [rows[::2], rows[1::2]]
    if route == "in the JVM":
        halves = list(map(request.getfixturevalue("spark").createDataFrame, halves))
    sum(pas_spark.summarize(half, **COLUMNS) for half in halves).write(tmp_path / "saved")
    found = pas_spark.load_summary(tmp_path / "saved", engine="local").problems.columns["top_score"]
    np.testing.assert_array_equal(found, rows[rows.y.isna()].groupby("g").f.max())
