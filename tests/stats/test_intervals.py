import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pas_spark import PasError
from pas_spark.stats.critical import critical_value, robust_half_width
from tests.helpers import estimates, make_rows

# From the R package ebci.
CRITICAL = [
    (0, 3, 0.05, 1.959964), (1, 3, 0.05, 2.811732), (4, 1, 0.05, 3.644854), (4, 3, 0.05, 4.619513),
    (4, np.inf, 0.05, 7.216351), (100, 3, 0.05, 24.861722), (1, np.inf, 0.1, 2.403387), (7.84, 8, 0.1, 7.077975),
]  # fmt: skip


@pytest.mark.parametrize(("m2", "kurtosis", "alpha", "expected"), CRITICAL)
def test_critical_values(m2, kurtosis, alpha, expected):
    assert critical_value(m2, kurtosis, alpha) == pytest.approx(expected, abs=1e-4)
    assert robust_half_width(np.array([4.0]), np.array([4.0 * m2]), kurtosis, alpha)[0] == pytest.approx(
        2 * expected, abs=2e-4
    )


def test_one_problem_gets_students_interval():
    y = [1.0, 2.0, 4.0, 7.0]
    found = estimates(pd.DataFrame({"g": "a", "y": y, "f": 0.0}), method="classical", alpha=0.05).iloc[0]
    assert (found.ci_lower, found.ci_upper) == pytest.approx(stats.t.interval(0.95, 3, np.mean(y), stats.sem(y)))


def test_binary_labels_get_wilsons_interval():
    found = estimates(pd.DataFrame({"g": "a", "y": [0, 0, 1, 0, 0, 1, 0], "f": 0.5}), method="classical").iloc[0]
    assert (found.ci_lower, found.ci_upper) == pytest.approx(stats.binomtest(2, 7).proportion_ci(0.9, "wilson"))


@pytest.mark.parametrize("prediction", [0.0, 0.1, np.linspace(0, 0.3, 10)])
@pytest.mark.parametrize("others", [0, 1, 30])
@pytest.mark.parametrize("others_vary", [False, True])
def test_four_zero_labels_never_give_a_zero_width(prediction, others, others_vary):
    rest = make_rows(max(others, 1))
    rest = rest.assign(y=(rest.y > 3).astype(float).where(rest.y.notna()) * others_vary, f=rest.f / 8 * others_vary)
    zeros = pd.DataFrame({"g": "zeros", "y": [0] * 4 + [np.nan] * 6, "f": prediction})
    found = estimates(pd.concat([rest, zeros]) if others else zeros, method="all").query("method != 'prediction'")
    own = found[found.g == "zeros"]
    assert (own.ci_upper - own.ci_lower > 0.003).all()
    assert (found.ci_lower >= 0).all() and (found.ci_upper <= 1).all()


def test_intervals_cover_in_simulation():
    rows = make_rows(3000, 5, 30)
    found = estimates(rows, method="all").merge(rows.groupby("g").truth.first(), on="g")
    covered = ((found.ci_lower <= found.truth) & (found.truth <= found.ci_upper)).groupby(found.method).mean()
    assert covered.drop("prediction").between(0.88, 0.97).all(), covered
    assert found.query("method == 'prediction'").ci_lower.isna().all()


def test_bounds_hold_intervals_and_the_default_estimate():
    rows = make_rows(40, 3)
    rows = rows.assign(y=rows.y.clip(2.5, 3.5), f=rows.f * 5)
    found = estimates(rows, method="all", bounds=(2.5, 3.5)).query("method != 'prediction'")
    assert (found.ci_lower >= 2.5).all() and (found.ci_upper <= 3.5).all() and (found.ci_lower < found.ci_upper).all()
    assert found.query("method == 'calibrated_pas'").estimate.between(2.5, 3.5).all()
    with pytest.raises(PasError, match=r"label 3\.5 is outside"):
        estimates(rows, bounds=(0, 3))
