import numpy as np
import pytest

import pas_spark
from pas_spark.stats.sample import Sample
from pas_spark.stats.shift import population_shift
from tests.helpers import COLUMNS, make_rows


def test_the_risk_and_the_worth_in_labels_match_what_happens():
    rows = make_rows(4000)
    result = pas_spark.estimate(rows, **COLUMNS)
    realised = np.mean((result.to_pandas().estimate - rows.groupby("g").truth.first().to_numpy()) ** 2)
    assert result.diagnostics["classical_risk"] == pytest.approx(1 / 6, rel=0.03)
    assert result.diagnostics["risk"] == pytest.approx(realised, rel=0.08)
    assert result.diagnostics["labels_worth"] == pytest.approx(4000 * (1 / realised - 6), rel=0.15)
    assert result.diagnostics["warnings"] == []


@pytest.mark.parametrize("pattern", ["all higher", "either way", "one problem"])
def test_labels_chosen_by_prediction_raise_a_warning(pattern):
    rows = make_rows(60, 30, 100)
    number = rows.id // 130
    push = {"all higher": 0.1, "either way": np.where(number % 2, 0.4, -0.4), "one problem": 2.0 * (number == 7)}[
        pattern
    ]
    result = pas_spark.estimate(rows.assign(f=rows.f + push * rows.y.notna()), **COLUMNS)
    assert "one population" in result.diagnostics["warnings"][0]
    assert pattern != "one problem" or "g='p0007'" in result.diagnostics["warnings"][0]


@pytest.mark.parametrize(("problems", "labels"), [(1, 10), (5, 3), (200, 2), (200, 10)])
def test_random_labels_seldom_raise_it_however_skewed(problems, labels):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(problems), 60)
    y = np.where(np.arange(len(group)) % 60 < labels, 0.0, np.nan)
    draws = [rng.lognormal(0, 2, len(y)) if i % 2 else 1.0 * (rng.random(len(y)) < 0.03) for i in range(300)]
    assert sum(population_shift(Sample.of_rows(group, y, [f], problems)).alarm for f in draws) <= 4
