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
    oddity_warnings,
    outside_interval_warnings,
    setting_warnings,
)
from pas_spark.commands.job import Job
from pas_spark.commands.question import build_question, check_question, chosen_methods, needs_of
from pas_spark.commands.slips import label_slips, setting_slips
from pas_spark.commands.summarize import gather
from pas_spark.outputs.destination import RUN_ID
from pas_spark.outputs.writing import write_table
from pas_spark.results.result import Result
from pas_spark.stats.diagnostics import STATUSES, UNDEFINED, labels_worth, status_codes, worth_alone
from pas_spark.stats.fit import Fit
from pas_spark.stats.shift import population_shift
from pas_spark.stats.survey import Survey
from pas_spark.stats.survey_fit import classical_risk, fit_survey
from pas_spark.summary import Summary
from pas_spark.tables import keys
from pas_spark.tables.names import free_names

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


def estimate_summary(summary: Summary, job: Job) -> Result:
    settings, everything = job.settings, summary.problems
    filled = everything.n_labeled + everything.n_unlabeled > 0
    if not filled.any():
        dropped = f" All {everything.n_dropped.sum():,} were invalid." if everything.n_dropped.any() else ""
        raise PasError(f"There are no rows to estimate from.{dropped} Check the input.")
    sample = summary.sample if filled.all() else summary.sample.take(filled)
    names, left_out = chosen_methods(settings, needs_of(len(summary.schema.predictions), summary.schema.design))
    question, warnings = build_question(summary, job, filled)
    if question.estimand == "table" and summary.is_sample_alone:
        question = replace(question, estimand="process")
        warnings.append(
            "Every row has a label, but the chances say that the table has others. So these figures are for the "
            "estimand process. For table, give the other rows too, or leave out label_probability if there are none."
        )
    key_names = free_names(summary.schema.by, [*COLUMNS, RUN_ID])
    survey = Survey.of(summary.units, chances=summary.schema.design.label_probability is not None)
    status, shift = status_codes(summary.sample), population_shift(survey.unbiased_cells).of_problems(survey.problem)
    warnings = [
        *summary.warnings,
        *warnings,
        *left_out,
        *keys.lookalike_warnings(summary.keys),
        *shift_warnings(shift, summary.keys.filter(filled), summary.schema.design),
        *design_warnings(survey, summary, summary.keys.filter(filled)),
        *threshold_warnings(summary, question.positive),
        *label_slips(summary),
        *setting_slips(settings),
        *setting_warnings(summary, settings, names, key_names),
    ]
    shared = {
        "n_labeled": pa.array(everything.n_labeled),
        "n_unlabeled": pa.array(everything.n_unlabeled),
        "label_mean": pa.array(summary.sample.label_mean, mask=everything.n_labeled == 0),
        "prediction_mean": _spread(
            sample.prediction_mean[:, 0] if sample.prediction_names else np.full(len(sample), np.nan), filled
        ),
        "n_dropped": pa.array(everything.n_dropped),
    }
    fits = {name: fit_survey(name, survey, question) for name in names}
    lead, reading = fits[names[0]]
    baseline = classical_risk(reading) if sample.labeled_size.any() else None
    if question.metric != "mean":
        status[np.flatnonzero(filled)[np.isnan(lead.estimate)]] = STATUSES.index(UNDEFINED[question.metric])
    shared["status"] = pa.array(STATUSES).take(status)
    tables, by_method, labels = [], {}, int(everything.n_labeled.sum())
    population = labels + int(everything.n_unlabeled.sum()) if question.estimand == "table" else np.inf
    for name, (fit, _) in fits.items():
        if name == "classical" and baseline is not None:
            fit = replace(fit, risk=baseline)  # its interval's variance is steadied, and would read as 99% of itself
        warnings += outside_interval_warnings(name, fit) + oddity_warnings(fit, summary.keys.filter(filled))
        own = {
            "estimate": fit.estimate,
            "ci_lower": fit.lower,
            "ci_upper": fit.upper,
            "power": fit.power,
            "weight": fit.weight,
        }
        columns = shared | {column: _spread(array, filled) for column, array in own.items()}
        columns["method"] = pa.repeat(name, len(everything))
        tables.append(pa.table([*summary.keys.columns, *(columns[c] for c in COLUMNS)], names=[*key_names, *COLUMNS]))
        by_method[name] = _method_diagnostics(fit, labels, population, baseline)

    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        "method": names[0],
        **by_method[names[0]],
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
        "prediction_worth": dict(
            zip(summary.schema.predictions, worth_alone(survey.cells, labels, population), strict=True)
        )
        if sample.labeled_size.any()
        else {},
        "model": summary.schema.model,
        "devices": list(summary.devices),
        "summaries": [part.run_id for part in summary.parts if part.run_id],
        "warnings": warnings,
        "settings": settings.recorded("estimate"),
        **({"advice": list(summary.advice)} if summary.advice else {}),
    }
    for warning in warnings:
        log.warning("%s", warning)
    return Result(
        pa.concat_tables(tables), diagnostics, summary.inputs, job.engine.started_session, summary, lead, shift, reading
    )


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
