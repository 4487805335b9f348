"""Running a method on a survey: on its cells, which are then added up into problems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import methods
from pas_spark.stats.diagnostics import classical_variance
from pas_spark.stats.fit import Cells, Factor, Fit, Question
from pas_spark.stats.readings import Reading
from pas_spark.stats.survey import Survey


def fit_survey(name: str, survey: Survey, question: Question) -> tuple[Fit, Reading]:
    """The fit of the problems, and the reading that holds the cells' fit and answers for groups of problems."""
    for_cells = _question_for_cells(survey, question) if survey.is_stratified else question
    corrects = methods.METHODS[name].corrects_ratio_bias
    cell_fit = methods.fit(name, survey.unbiased_cells if corrects else survey.cells, for_cells)
    reading = Reading(survey, cell_fit, question, _left_of_ratio_bias(survey, cell_fit, corrects))
    if survey.is_stratified or question.metric != "mean":
        return _added_up(reading), reading
    return cell_fit, reading


def _left_of_ratio_bias(survey: Survey, fit: Fit, is_corrected: bool) -> Array | None:
    """Its standard deviation in each cell's estimate, which takes the predictions' bias from the label's."""
    if (bias := survey.ratio_bias) is None:
        return None
    if is_corrected:
        return bias.doubt
    if survey.has_only_labels:
        return None
    label, predictions = bias.of_means[:, 0], bias.of_means[:, 1:]
    return np.hypot(bias.doubt, label - fit.power * predictions.sum(axis=1) / max(predictions.shape[1], 1))


def _question_for_cells(survey: Survey, question: Question) -> Question:
    """A stratum is one more key, and so is the problem."""
    problem, stratum = survey.problem, np.unique(survey.stratum, return_inverse=True)[1]
    factors = [replace(factor, levels=factor.levels[problem]) for factor in question.factors]
    factors = [
        factor for factor in factors if len(np.unique(factor.levels)) < survey.problems or factor.family is not None
    ]
    factors += [Factor("group", problem, is_key=False), Factor("stratum", stratum, is_key=False)]
    covariates = {name: column[problem] for name, column in question.covariates.items()}
    means = _averaged(survey, survey.cells.predictions.mean[:, :1].sum(axis=1))[problem]
    return replace(question, covariates=covariates, factors=tuple(factors), cells=Cells(problem, stratum, means))


def _averaged(survey: Survey, values: Array) -> Array:
    return ratio(np.bincount(survey.problem, survey.mass * values), np.bincount(survey.problem, survey.mass))


def _added_up(reading: Reading) -> Fit:
    survey, cells, problems = reading.survey, reading.cell_fit, np.arange(reading.survey.problems)
    posterior = reading.of_groups(problems)
    counted = (np.bincount(survey.problem, survey.labeled_rows) > 0) & np.isfinite(posterior.mean)
    return Fit(
        posterior.mean,
        *posterior.interval(reading.question.alpha),
        power=_averaged(survey, cells.power),
        weight=_averaged(survey, cells.weight),
        risk=float(posterior.variance[counted].mean()) if counted.any() else np.nan,
        omega=cells.omega,
        details=cells.details,
        posterior=lambda: posterior,
        odd={oddity: np.bincount(survey.problem, mask) > 0 for oddity, mask in cells.odd.items()},
    )


def classical_risk(reading: Reading) -> float:
    """The mean squared error that the labels alone would have under the same design, over the problems with labels."""
    survey, question = reading.survey, reading.question
    variance = classical_variance(survey.cells, question.estimand, question.bounds)
    counted = np.bincount(survey.problem, survey.labeled_rows) > 0
    if survey.is_stratified or question.metric != "mean":
        linear = reading.linearised(np.arange(survey.problems), reading.cell_fit.estimate)
        variance, counted = (
            linear.gradient.power(2) @ variance + linear.mix_variance,
            counted & np.isfinite(linear.value),
        )
    return float(ratio(variance @ counted, counted.sum()))
