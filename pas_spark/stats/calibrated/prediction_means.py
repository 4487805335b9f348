"""μ: each problem's true mean prediction. Z is a noisy mean of its rows, so it is shrunk along the keys too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array, group_medians
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.mixed_fit import Sources
from pas_spark.stats.calibrated.mixed_model import OWN, fit_mixed_model
from pas_spark.stats.calibrated.noise import RowVariance
from pas_spark.stats.calibrated.terms import covariate_columns, key_terms
from pas_spark.stats.clusters import noise_sources
from pas_spark.stats.fit import Question
from pas_spark.stats.posterior import ErrorSource
from pas_spark.stats.sample import Sample


@dataclass(frozen=True)
class PredictionMeans:
    estimate: Array
    variance: Array
    error_sources: Callable[[Array], tuple[ErrorSource, ...]]  # of a multiple of each estimate


def fit_prediction_means(sample: Sample, question: Question, within: RowVariance) -> PredictionMeans:
    """Z_j = level + covariates + key effects + u_j + noise of variance τ²/rows"""
    means, rows = sample.predictions.mean_of(FIRST_PREDICTION), sample.predictions.weight
    ones, problems = np.ones(len(sample)), question.cells.problem.max() + 1 if question.cells else len(sample)
    if problems <= constants.FEWEST_PROBLEMS or not within.working.all():
        return unshrunk_prediction_means(sample, within)
    everywhere = np.ones(len(sample), dtype=bool)
    centre = group_medians(means, question.strata(len(sample)), everywhere)
    correlation = sample.clusters and sample.clusters.correlation(0, ones)
    sources = Sources(
        means - centre,
        everywhere,
        within.working / rows,
        within.blended / rows,
        max(within.freedom, 1),
        rows,
        0.0,
        correlation,
    )
    columns = {"level": ones, **covariate_columns(question.covariates, everywhere)}
    fit = fit_mixed_model(sources, columns, key_terms(question.factors, everywhere), OWN)
    return PredictionMeans(centre + fit.estimate, fit.variance, fit.error_sources)


def unshrunk_prediction_means(sample: Sample, within: RowVariance) -> PredictionMeans:
    variance, ones = within.blended / sample.predictions.weight, np.ones(len(sample))
    means = sample.predictions.mean_of(FIRST_PREDICTION)
    return PredictionMeans(means, variance, lambda scale: noise_sources(scale**2 * variance, sample.clusters, 0, ones))
