import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError, synthetic
from pas_spark.stats import methods
from pas_spark.stats.fit import Question
from pas_spark.stats.sample import Sample
from tests.helpers import COLUMNS, estimates, make_rows
from tests.stats.paper.reference import reference

PAPER = [name for name in methods.METHODS if name != "calibrated_pas"]


def uneven_rows():
    rows = make_rows(25, 12, 30).sample(frac=0.7, random_state=1)
    return rows.assign(f=(rows.f - 2) / 0.6)


@pytest.mark.parametrize("moments", ["pooled", "per_problem"])
@pytest.mark.parametrize("method", PAPER)
def test_each_method_matches_its_formula(method, moments):
    rows = uneven_rows()
    found = estimates(rows, method=method, moments=moments).estimate
    np.testing.assert_allclose(
        found, reference(rows, method, moments), atol=2e-4 if "shrink" in method or "pas" in method else 1e-12
    )


def test_power_tuning_by_hand():
    # γ = 2, τ² = 8/3 and N/(n + N) = 1/2, so λ = 3/8, and the estimate is 2 + (3/8)(3 − 1).
    rows = pd.DataFrame({"g": "a", "y": [1, 3, None, None], "f": [0, 2, 2, 4]})
    assert estimates(rows, method="pt")[["power", "estimate"]].iloc[0].tolist() == pytest.approx([0.375, 2.75])


def test_known_moments_are_joined_by_key_and_not_clipped():
    rows = pd.DataFrame({"g": ["a"] * 4 + ["b"] * 4, "y": [1, 3, None, None] * 2, "f": [0, 2, 2, 4] * 2})
    known = pd.DataFrame({"g": ["b", "other", "a"], "sigma2": 16.0, "tau2": 1.0, "gamma": [-1.0, 0, 4.0]})
    found = estimates(rows, method="pt", moments="known", known_moments=known)
    assert found.power.tolist() == [2, -0.5]
    with pytest.raises(PasError, match="exactly one row for g='a'"):
        estimates(rows, method="pas", moments=known.iloc[:2])
    with pytest.raises(PasError, match="impossible"):
        estimates(rows, method="pas", moments=known.assign(sigma2=1.0))


def test_the_synthetic_table_of_the_paper():
    rng, errors = np.random.default_rng(0), []
    for _ in range(100):
        sample = synthetic.draw(rng)
        problems = Sample.of_rows(sample.problem, sample.label, [np.abs(sample.x)], 200)
        question = Question(known=synthetic.moments_of_absolute(sample.eta))
        errors.append(
            [np.mean((methods.fit(name, problems, question).estimate - sample.truth) ** 2) for name in ("pt", "pas")]
        )
    np.testing.assert_allclose(1000 * np.mean(errors, axis=0), [2.659, 2.466], rtol=0.05)


@pytest.mark.parametrize("method", PAPER)
def test_odd_problems_spoil_no_other(method):
    rows = uneven_rows()
    odd = pd.DataFrame(
        [
            ("z_no_labels", None, 40.0),
            ("z_no_labels", None, 42.0),
            ("z_one", 9.0, 1.0),
            ("z_one", None, 2.0),
            ("z_all", 1.0, 5.0),
            ("z_all", 2.0, 7.0),
        ],
        columns=["g", "y", "f"],
    ).astype({"y": float})
    found = estimates(pd.concat([rows, odd]), method=method).set_index("g")
    np.testing.assert_allclose(
        found.estimate[:25], estimates(rows, method=method).estimate, atol=0.02 if method == "shrink_average" else 1e-12
    )
    assert found.status[25:].to_dict() == {"z_all": "no_unlabeled", "z_no_labels": "no_labels", "z_one": "one_label"}
    assert found.estimate["z_no_labels"] == 41
    assert np.isfinite(found.estimate).all()


def test_other_estimands_and_several_predictions_are_refused():
    with pytest.raises(PasError, match="pas has only the estimand process"):
        pas_spark.estimate(make_rows(), **COLUMNS, method=["calibrated_pas", "pas"], estimand="table")
    with pytest.raises(PasError, match="takes one prediction"):
        estimates(make_rows(), method="ppi", prediction=["f", "full"])
