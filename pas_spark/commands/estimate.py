"""`estimate`: from a Summary to a Result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.base.version import __version__
from pas_spark.commands.answers import QUESTIONS, answer_destinations
from pas_spark.commands.delivery import checked_outputs, deliver
from pas_spark.commands.design_warnings import design_warnings, shift_warnings, threshold_warnings
from pas_spark.commands.estimate_warnings import (
    convergence_warnings,
    oddity_warnings,
    outside_interval_warnings,
    setting_warnings,
)
from pas_spark.commands.job import Job
from pas_spark.commands.outcomes import estimate_outcomes
from pas_spark.commands.pooled_runs import survey_by_run
from pas_spark.commands.question import answerable, build_question, check_question, chosen_methods, needs_of
from pas_spark.commands.slips import label_slips, setting_slips
from pas_spark.commands.summarize import gather
from pas_spark.commands.time_warnings import time_warnings
from pas_spark.outputs.writing import write_table
from pas_spark.results.result import Result
from pas_spark.stats.diagnostics import STATUSES, UNDEFINED, labels_worth, status_codes, worth_alone
from pas_spark.stats.fit import Fit
from pas_spark.stats.methods import DEFAULT
from pas_spark.stats.shift import Shift, population_shift
from pas_spark.stats.survey import Survey
from pas_spark.stats.survey_fit import SurveyFit, fit_survey
from pas_spark.summary import Summary
from pas_spark.summary.label_ledger import unused_label_warnings
from pas_spark.tables import keys

COLUMNS = (
    "method", "estimate", "ci_lower", "ci_upper", "n_labeled", "n_unlabeled",
    "label_mean", "prediction_mean", "power", "weight", "status", "n_dropped",
)  # fmt: skip


def run(job: Job) -> Result:
    check_question(job.settings)
    destination = checked_outputs(job, Result.kind)
    others = answer_destinations(job)
    result = estimate_summary(gather(job), job)
    # Every answer is worked out first, so that a faulty question leaves no table half a run ahead of the others.
    answers = [(QUESTIONS[name].ask(result, job.settings), place) for name, place in others.items()]
    deliver(job, result, destination)
    for answer, place in answers:
        write_table(answer.table, answer.diagnostics, place, answer.inputs)
    return result


def estimate_summary(summary: Summary, job: Job, pools_runs: bool = True) -> Result:
    """`pools_runs` lets the default method tell apart runs that were labelled at different rates."""
    if summary.schema.outcomes:
        _problems_with_rows(summary)
        result: Result = estimate_outcomes(summary, job, _estimate_one_label)
    else:
        result = _estimate_one_label(summary, job, pools_runs)
    for warning in result.diagnostics["warnings"]:
        log.warning("%s", warning)
    return result


def _estimate_one_label(summary: Summary, job: Job, pools_runs: bool = True) -> Result:
    settings = job.settings
    filled = _problems_with_rows(summary)
    names, left_out = chosen_methods(settings, needs_of(len(summary.schema.predictions), summary.schema.design))
    question, question_warnings = build_question(summary, job, filled)
    question, estimand_warnings = answerable(question, summary)
    key_names = summary.schema.key_names(COLUMNS)
    filled_keys = summary.keys.filter(filled)
    survey = Survey.of(summary.units, chances=summary.schema.design.label_probability is not None)
    surveys = dict.fromkeys(names, (survey, question))
    by_run = survey_by_run(summary, job) if pools_runs and DEFAULT in names else None
    if by_run:
        survey = by_run.survey
        surveys[DEFAULT] = (survey, by_run.question)
    shift = population_shift(survey.unbiased_cells, survey.is_simple).of_problems(survey.problem)
    warnings = [
        *summary.warnings,
        *time_warnings(summary),
        *unused_label_warnings(summary),
        *question_warnings,
        *estimand_warnings,
        *left_out,
        *keys.lookalike_warnings(summary.keys),
        *shift_warnings(shift, filled_keys, summary.schema.design),
        *(by_run.warnings if by_run and names == [DEFAULT] else summary.rate_warnings()),
        *design_warnings(survey, summary, filled_keys),
        *threshold_warnings(summary, question.positive),
        *label_slips(summary),
        *setting_slips(settings),
        *setting_warnings(summary, settings, names, key_names),
    ]

    fits = {name: fit_survey(name, *surveys[name]) for name in names}
    for name, fit in fits.items():
        warnings += convergence_warnings(name, fit.of_problems)
        warnings += outside_interval_warnings(name, fit.of_problems)
        warnings += oddity_warnings(fit.of_problems, filled_keys)

    first = fits[names[0]]
    status = _statuses(summary, filled, first)
    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        **_diagnostics(summary, fits, status, shift),
        **({"runs_told_apart": True} if by_run else {}),
        "warnings": warnings,
        "settings": settings.recorded("estimate"),
        **({"advice": list(summary.advice)} if summary.advice else {}),
    }
    return Result(
        table=_table(summary, filled, fits, status, key_names),
        diagnostics=diagnostics,
        inputs=summary.inputs,
        session=job.engine.started_session,
        summary=summary,
        fit=first,
        shift=shift,
    )


def _problems_with_rows(summary: Summary) -> Array:
    problems = summary.problems
    filled = problems.n_labeled + problems.n_unlabeled > 0
    if not filled.any():
        dropped = f" All {problems.n_dropped.sum():,} were invalid." if problems.n_dropped.any() else ""
        raise PasError(f"There are no rows to estimate from.{dropped} Check the input.")
    return np.asarray(filled)


def _statuses(summary: Summary, filled: Array, fit: SurveyFit) -> Array:
    """Each problem's position in STATUSES."""
    status = status_codes(summary.sample)
    metric = fit.question.metric
    if metric != "mean":
        undefined = np.flatnonzero(filled)[np.isnan(fit.of_problems.estimate)]
        status[undefined] = STATUSES.index(UNDEFINED[metric])
    return status


def _table(
    summary: Summary, filled: Array, fits: dict[str, SurveyFit], status: Array, key_names: list[str]
) -> pa.Table:
    problems = summary.problems
    sample = summary.sample
    prediction_mean = sample.prediction_mean[:, 0] if sample.prediction_names else np.full(len(sample), np.nan)
    of_all_methods = {
        "n_labeled": pa.array(problems.n_labeled),
        "n_unlabeled": pa.array(problems.n_unlabeled),
        "label_mean": pa.array(sample.label_mean, mask=problems.n_labeled == 0),
        "prediction_mean": _spread(prediction_mean[filled], filled),
        "status": pa.array(STATUSES).take(status),
        "n_dropped": pa.array(problems.n_dropped),
    }
    tables = []
    for name, survey_fit in fits.items():
        fit = survey_fit.of_problems
        columns = of_all_methods | {
            "method": pa.repeat(name, len(problems)),
            "estimate": _spread(fit.estimate, filled),
            "ci_lower": _spread(fit.lower, filled),
            "ci_upper": _spread(fit.upper, filled),
            "power": _spread(fit.power, filled),
            "weight": _spread(fit.weight, filled),
        }
        arrays = [*summary.keys.columns, *(columns[column] for column in COLUMNS)]
        tables.append(pa.table(arrays, names=[*key_names, *COLUMNS]))
    return pa.concat_tables(tables)


def _diagnostics(summary: Summary, fits: dict[str, SurveyFit], status: Array, shift: Shift) -> dict[str, Any]:
    first_name, first = next(iter(fits.items()))
    question = first.question
    labels = int(summary.problems.n_labeled.sum())
    population = labels + int(summary.problems.n_unlabeled.sum()) if question.estimand == "table" else np.inf
    baseline = first.classical_risk if labels else None
    by_method = {}
    for name, survey_fit in fits.items():
        fit = survey_fit.of_problems
        if name == "classical" and baseline is not None:
            fit = replace(fit, risk=baseline)  # its interval's variance is steadied, and would read as 99% of itself
        by_method[name] = _method_diagnostics(fit, labels, population, baseline)
    worth = {}
    if labels:
        worth = dict(zip(summary.schema.predictions, worth_alone(first.survey.cells, labels, population), strict=True))
    return {
        "method": first_name,
        **by_method[first_name],
        "methods": by_method,
        "estimand": question.estimand,
        "metric": question.metric,
        "alpha": question.alpha,
        "bounds": question.bounds and list(question.bounds),
        "counts": {
            **summary.counts(),
            "status": {STATUSES[code]: int(count) for code, count in enumerate(np.bincount(status)) if count},
        },
        "shift": {
            "detected": shift.alarm,
            "overall": shift.overall,
            "scattered": shift.scattered,
            "problems": int(shift.odd.sum()),
        },
        "design": {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(summary.schema.design).items()
            if value not in (None, ())
        },
        "predictions": list(summary.schema.predictions),
        "prediction_worth": worth,
        "model": summary.schema.model,
        "devices": list(summary.devices),
        "summaries": [part.run_id for part in summary.parts if part.run_id],
    }


def _spread(array: Array, filled: Array) -> pa.Array:
    """Null for a problem with no rows, and for a figure that the method does not have."""
    whole = array
    if not filled.all():
        whole = np.full(len(filled), np.nan)
        whole[filled] = array
    return pa.array(whole, pa.float64(), from_pandas=True)


def _method_diagnostics(fit: Fit, labels: int, population: float, baseline: float | None) -> dict[str, Any]:
    risk = None if np.isnan(fit.risk) else fit.risk
    share = risk / baseline if risk and baseline else None
    return {
        "omega": fit.omega,
        "risk": risk,
        "classical_risk": baseline,
        "risk_ratio": share,
        "labels_worth": share and labels_worth(share, labels, population),
        **fit.details,
    }
