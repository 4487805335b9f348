import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pas_spark import synthetic
from pas_spark.stats.fit import Question
from pas_spark.stats.paper import estimators as paper
from pas_spark.stats.paper.cure import Cure
from pas_spark.stats.sample import Sample


@pytest.mark.parametrize("omega", [0.0, 0.002, 0.05])
def test_cure_is_unbiased(omega):
    # With few unlabelled rows the covariance term is large, so leaving it out would fail.
    sample = synthetic.draw(np.random.default_rng(1), 100_000, labeled=4, unlabeled=4)
    known = synthetic.moments_of_square(sample.eta)
    problems = Sample.of_rows(sample.problem, sample.label, [sample.x**2], 100_000)
    cure = paper.pas(problems, Question(known=known)).risk_at
    w = omega / (omega + cure.variance)
    loss = (
        w * paper.pt(problems, Question(known=known)).estimate + (1 - w) * problems.prediction_mean[:, 0] - sample.truth
    ) ** 2
    assert cure(omega) == pytest.approx(loss.mean(), abs=3e-4)
    assert 2 * np.mean((1 - w) * cure.covariance) > 6e-4


@settings(max_examples=120)
@given(st.integers(0, 2**32 - 1), st.integers(1, 40), st.floats(0, 8), st.sampled_from([1e-12, 1.0, 1e12]))
def test_no_dense_grid_beats_the_tuner(seed, problems, decades, scale):
    rng = np.random.default_rng(seed)
    v = scale * 10 ** rng.uniform(-decades, 0, problems)
    distance = rng.normal(size=problems) * np.sqrt(v) * 10 ** rng.uniform(-1, 1.5, problems)
    c = v * rng.uniform(-0.3, 1.2, problems)
    omega = scale * np.geomspace(1e-16, 1e8, 5000)[:, None]
    w = np.vstack([omega / (omega + v), np.zeros(problems), np.ones(problems)])
    on_grid = np.mean((2 * w - 1) * v + 2 * (1 - w) * c + ((1 - w) * distance) ** 2, axis=1).min()
    cure = Cure(distance, v, c, v)
    assert cure(cure.minimiser()) <= on_grid + 1e-12 * v.mean()


def test_the_minimum_can_lie_at_either_end():
    one = np.ones(3)
    assert Cure(0 * one, one, 0 * one, one).minimiser() == 0
    assert Cure(one, one, 2 * one, one).minimiser() == np.inf
    assert Cure(2 * one, one, 0 * one, one).minimiser() == pytest.approx(3)  # d² − v
