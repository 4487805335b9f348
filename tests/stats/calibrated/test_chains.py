"""The drift's linear-time algebra, against dense matrices."""

import numpy as np
import pytest
from scipy import sparse

from pas_spark.stats.calibrated import drift_prior
from pas_spark.stats.calibrated.chains import Chains, Smoother, Tridiagonal
from pas_spark.stats.calibrated.drift_prior import Sights, learn_drift
from pas_spark.stats.calibrated.mixed_model import NoisyMeans, fit_mixed_model
from pas_spark.stats.calibrated.terms import key_terms
from pas_spark.stats.fit import Factor
from pas_spark.stats.timeline import Timeline

SERIES = np.array([0, 0, 0, 0, 1, 1, 1, 2])
TIME = np.array([0.0, 1, 2, 9, 1, 3, 4, 2])
INFORMATION = np.array([2.0, 0, 1, 5, 0.5, 3, 0, 1])
SHOCK = np.array([0.1, 0.2, 0.1, 3, 0.1, 0.1, 0.1, 0.4])
GAP = Chains.of_series(Timeline.of(SERIES, TIME)).gap


def drift_covariance(series, time, variance, memory):
    return variance * np.exp(-np.abs(time[:, None] - time) / memory) * (series[:, None] == series)


@pytest.fixture
def smoother():
    return Smoother(Tridiagonal.precision_of_drift(GAP, 0.7, 4.0), SHOCK, INFORMATION)


@pytest.fixture
def covariance():
    prior = drift_covariance(SERIES, TIME, 0.7, 4.0) + np.diag(SHOCK)
    return np.linalg.inv(np.linalg.inv(prior) + np.diag(INFORMATION))


def test_the_smoother_gives_the_posterior_mean_and_variance(smoother, covariance):
    score = INFORMATION * np.arange(8.0) ** 2
    assert smoother.effects(score) == pytest.approx(covariance @ score)
    assert sum(smoother.solve(score, score)) == pytest.approx(covariance @ score)
    assert smoother.variance == pytest.approx(np.diag(covariance))


def test_any_sum_has_its_exact_variance(smoother, covariance):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(30, 8)) * (rng.random((30, 8)) < 0.4)
    assert smoother.of_sums(sparse.csr_matrix(weights)) == pytest.approx(np.diag(weights @ covariance @ weights.T))


def test_draws_have_the_posterior_covariance(smoother, covariance):
    assert np.cov(smoother.draw(np.random.default_rng(0), 100_000)) == pytest.approx(covariance, abs=0.01)


def test_the_held_out_drift_ignores_its_own_node(smoother):
    seen = np.arange(8.0)
    mean, variance = smoother.held_out_drift(INFORMATION * seen)
    drift = drift_covariance(SERIES, TIME, 0.7, 4.0)
    others = [0, 3, 4, 5, 7]
    gain = drift[2, others] @ np.linalg.inv(drift[others][:, others] + np.diag(SHOCK[others] + 1 / INFORMATION[others]))
    assert (mean[2], variance[2]) == pytest.approx((gain @ seen[others], 0.7 - gain @ drift[others, 2]))


def test_the_likelihood_is_that_of_a_normal_with_vast_levels():
    value = np.random.default_rng(0).normal(size=8)
    sights = Sights(GAP, value, INFORMATION + 1, SHOCK)
    steps = np.array([0.01, 0.5])
    shocks = np.array([0.2, 3.0])

    def dense(step, shock):
        total = drift_covariance(SERIES, TIME, step / (1 - np.exp(-2 / 4)), 4.0) + 1e6 * (SERIES[:, None] == SERIES)
        total += np.diag(shock * SHOCK + 1 / (INFORMATION + 1))
        return -(np.linalg.slogdet(total)[1] + value @ np.linalg.solve(total, value)) / 2

    expected = np.array([[dense(step, shock) for shock in shocks] for step in steps])
    found = drift_prior._log_likelihood(sights, steps, shocks, np.array(4.0))
    assert found - found[0, 0] == pytest.approx(expected - expected[0, 0], abs=1e-4)


def test_a_drift_and_its_shocks_are_learned():
    rng = np.random.default_rng(0)
    days = np.arange(100.0)
    root = np.linalg.cholesky(drift_covariance(0 * days, days, 1.0, 8.0))
    value = (root @ rng.normal(size=(100, 200)) + rng.normal(0, 5, 200)).T.ravel() + rng.normal(size=20_000)
    gap = np.tile(np.r_[np.inf, np.ones(99)], 200)
    learned = learn_drift(Sights(gap, value, information=np.full(20_000, 2.0), shock_shape=np.ones(20_000)))
    step_variance = learned.typical.variance * (1 - np.exp(-2 / learned.typical.memory))
    assert (step_variance, learned.shock) == pytest.approx((1 - np.exp(-2 / 8), 0.5), rel=0.2)
    assert learned.typical.memory == pytest.approx(8, rel=0.5)


def test_the_fit_has_the_exact_means_and_nearly_the_variances_of_its_model():
    rng = np.random.default_rng(1)
    series, day = np.divmod(np.flatnonzero(rng.random(6 * 30) < 0.9), 30)
    value = np.sin(day / 4) + np.cos(day / 5 + 2 * series) + series / 3 + rng.normal(size=len(day))
    seen = (rng.random(len(day)) < 0.8) & (day < 28)
    ones = np.ones(len(day))
    terms = key_terms([Factor("series", series), Factor("day", day)], seen)
    means = NoisyMeans(
        value * seen, seen, noise=ones, own_noise=ones, freedom=1000, size=ones, timeline=Timeline.of(series, day)
    )
    fit = fit_mixed_model(means, {"level": ones}, terms)

    design = fit.system.matrix().toarray()
    own, shared = fit.model.of_series, fit.model.of_periods
    prior = design * fit.variances.coefficients @ design.T + np.diag(fit.variances.own)
    prior += drift_covariance(series, day, own.typical.variance, own.typical.memory)
    prior += drift_covariance(0 * day, day, shared.typical.variance, shared.typical.memory)
    prior += shared.shock[day] * (day[:, None] == day)
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + np.diag(fit.noise[seen]))
    assert fit.estimate == pytest.approx(gain @ value[seen], abs=0.01)
    exact = np.diag(prior - gain @ prior[seen])
    *through_targets, _, _ = fit.error_sources(for_intervals=False)
    found = sum(source.variance for source in through_targets) + fit.share * fit.variances.own
    assert 0.85 < (found / exact).min() < np.median(found / exact) < 1.3
