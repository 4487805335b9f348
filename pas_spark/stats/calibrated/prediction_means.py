"""μ: each problem's true mean prediction. Z is a noisy mean of its rows, so it is shrunk along the keys too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.moments.variables import FIRST_PREDICTION
from pas_spark.stats.calibrated import constants
from pas_spark.stats.calibrated.mixed_fit import MixedFit, Sources
from pas_spark.stats.calibrated.mixed_model import OWN, fit_mixed_model
from pas_spark.stats.calibrated.noise import RowVariance
from pas_spark.stats.calibrated.terms import covariate_columns, key_terms
from pas_spark.stats.fit import Question
from pas_spark.stats.posterior import ErrorSource
from pas_spark.stats.sample import Sample


@dataclass(frozen=True)
class PredictionMeans:
    estimate: Array
    variance: Array
    fit: MixedFit | None = None

    def error_sources(self, scale: Array) -> tuple[ErrorSource, ...]:
        return self.fit.error_sources(scale) if self.fit else (ErrorSource.independent(scale**2 * self.variance),)


def fit_prediction_means(sample: Sample, question: Question, within: RowVariance) -> PredictionMeans:
    """Z_j = level + covariates + key effects + u_j + noise of variance τ²/rows"""
    means, rows = sample.predictions.mean_of(FIRST_PREDICTION), sample.predictions.weight
    if len(sample) <= constants.FEWEST_PROBLEMS or not within.working.all():
        return PredictionMeans(means, within.cautious / rows)
    centre, everywhere = np.median(means), np.ones(len(sample), dtype=bool)
    sources = Sources(means - centre, everywhere, within.working / rows, within.blended / rows, max(within.freedom, 1))
    columns = {"level": np.ones(len(sample)), **covariate_columns(question.covariates, everywhere)}
    fit = fit_mixed_model(sources, columns, key_terms(question.factors, everywhere), OWN)
    return PredictionMeans(centre + fit.estimate, fit.variance, fit)
