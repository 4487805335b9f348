"""From a Summary to a Result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark import covariates
from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.base.logs import log
from pas_spark.base.version import __version__
from pas_spark.job import Job
from pas_spark.outputs.destination import RUN_ID
from pas_spark.result import Result
from pas_spark.settings import Settings
from pas_spark.stats import methods
from pas_spark.stats.diagnostics import STATUSES, Shift, classical_risk, population_shift, status_codes
from pas_spark.stats.fit import Fit, Question, SecondMoments
from pas_spark.stats.moments import Problems
from pas_spark.summary import Summary
from pas_spark.tables import keys, values
from pas_spark.tables.inputs import driver_table
from pas_spark.tables.names import folded, free_names, resolve_column

COLUMNS = (
    "method", "estimate", "ci_lower", "ci_upper", "n_labeled", "n_unlabeled",
    "label_mean", "prediction_mean", "power", "weight", "status", "n_dropped",
)  # fmt: skip


def chosen_methods(settings: Settings, k: int = 1, default: tuple[str, ...] = (methods.DEFAULT,)) -> list[str]:
    names = [name for name in settings.method or default if name != "all"]
    if "all" in (settings.method or default):
        names += [methods.DEFAULT, *(methods.METHODS if k == 1 else methods.FOR_SEVERAL_PREDICTIONS)]
    methods.check_predictions(names, k)
    return list(dict.fromkeys(names))


def check_question(settings: Settings) -> None:
    """What can be refused before any row is read."""
    names = chosen_methods(settings, max(len(settings.prediction) + (settings.model is not None), 1))
    if settings.estimand != "process" and (others := [name for name in names if name != methods.DEFAULT]):
        raise PasError(
            f"Method {others[0]} has only the estimand process, not {settings.estimand}. "
            f"Use {methods.DEFAULT} for that."
        )


def pose(summary: Summary, job: Job, filled: Array) -> tuple[Question, list[str]]:
    """The question for the `filled` problems, and warnings."""
    settings = job.settings
    known = {folded(name): name for name in summary.covariates}
    if absent := [name for name in settings.covariates if folded(name) not in known]:
        raise PasError(f"The summary has no covariate {listed(absent)}. Give covariates when summarising.")
    used = [known[folded(name)] for name in settings.covariates] or list(summary.covariates)
    design, warnings = covariates.design(
        {name: pc.filter(summary.covariates[name], filled) for name in used}, settings.decimal
    )
    question = Question(settings.estimand, settings.alpha, settings.bounds, settings.moments, covariates=design)
    if settings.known_moments is not None:
        question = replace(question, known=_known_moments(summary.keys.filter(filled), job))
    return methods.with_bounds(summary.problems, question), warnings


def estimate_summary(summary: Summary, job: Job) -> Result:
    settings, everything = job.settings, summary.problems
    filled = everything.n + everything.N > 0
    if not filled.any():
        dropped = f" All {everything.dropped.sum():,} were invalid." if everything.dropped.any() else ""
        raise PasError(f"There are no rows to estimate from.{dropped} Check the input.")
    problems = everything if filled.all() else everything.take(filled)
    names = chosen_methods(settings, problems.k)
    question, warnings = pose(summary, job, filled)
    key_names = free_names(summary.meaning.by, [*COLUMNS, RUN_ID])
    status, shift = status_codes(everything), population_shift(problems)
    warnings = [
        *summary.warnings,
        *warnings,
        *keys.lookalike_warnings(summary.keys),
        *_shift_warnings(shift, summary.keys.filter(filled)),
        *_total_row_warnings(summary),
        *_setting_warnings(summary, settings, names, key_names),
    ]
    shared = {
        "n_labeled": pa.array(everything.n),
        "n_unlabeled": pa.array(everything.N),
        "label_mean": pa.array(everything.label_mean, mask=everything.n == 0),
        "prediction_mean": _spread(problems.prediction_mean[:, 0], filled),
        "status": pa.array(STATUSES).take(status),
        "n_dropped": pa.array(everything.dropped),
    }
    baseline = classical_risk(problems, question.estimand, question.bounds) if problems.n.any() else None
    tables, by_method, lead = [], {}, None
    for name in names:
        fit = methods.fit(name, problems, question)
        if name == "classical" and baseline is not None:
            fit = replace(fit, risk=baseline)  # its interval's variance is steadied, and would read as 99% of itself
        lead = lead or fit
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
        by_method[name] = _method_diagnostics(fit, problems, baseline)
    assert lead is not None

    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        "method": names[0],
        **by_method[names[0]],
        "methods": by_method,
        "estimand": question.estimand,
        "alpha": question.alpha,
        "bounds": question.bounds and list(question.bounds),
        "counts": {
            "problems": len(everything),
            "labeled": int(everything.n.sum()),
            "unlabeled": int(everything.N.sum()),
            "dropped": int(everything.dropped.sum()),
            "status": {STATUSES[code]: int(count) for code, count in enumerate(np.bincount(status)) if count},
        },
        "shift": {
            "detected": shift.alarm,
            "overall": shift.overall,
            "scattered": shift.scattered,
            "problems": int(shift.odd.sum()),
        },
        "predictions": list(summary.meaning.predictions),
        "model": summary.meaning.model,
        "devices": list(summary.devices),
        "summaries": [part.run_id for part in summary.parts if part.run_id],
        "warnings": warnings,
        "settings": settings.recorded("estimate"),
    }
    for warning in warnings:
        log.warning("%s", warning)
    return Result(
        pa.concat_tables(tables), diagnostics, summary.inputs, job.engine.started_session, summary, lead, shift
    )


def _spread(array: Array, filled: Array) -> pa.Array:
    """Null for a problem with no rows, and for a figure that the method does not have."""
    whole = array
    if not filled.all():
        whole = np.full(len(filled), np.nan)
        whole[filled] = array
    return pa.array(whole, pa.float64(), from_pandas=True)


def _method_diagnostics(fit: Fit, problems: Problems, baseline: float | None) -> dict[str, Any]:
    risk = None if np.isnan(fit.risk) else fit.risk
    share = risk / baseline if risk and baseline else None
    return {
        "omega": fit.omega,
        "risk": risk,
        "classical_risk": baseline,
        "risk_ratio": share,
        # The label means' error falls as 1/n, so this many more labels would have done as well.
        "labels_worth": share and round(float(problems.n.sum()) * (1 / share - 1)),
        **fit.details,
    }


def _shift_warnings(shift: Shift, key_table: pa.Table) -> list[str]:
    if not shift.alarm:
        return []
    worst = int(np.argmax(np.abs(shift.score) + 1e6 * shift.odd))
    direction = (
        f" The labelled rows' are {'higher' if shift.overall > 0 else 'lower'} overall."
        if abs(shift.overall) > 3
        else ""
    )
    return [
        "Labelled and unlabelled rows do not look like one population: their predictions differ by more than chance, "
        f"most in {keys.describe_key(key_table, worst)}.{direction} Unless the labels are a random sample within each "
        "problem, the estimates may be biased and the intervals too narrow."
    ]


def _total_row_warnings(summary: Summary) -> list[str]:
    problems = summary.problems
    sums = problems.n * problems.label_mean
    is_total = (problems.n == 1) & (problems.N == 0) & np.isclose(2 * sums, sums.sum(), rtol=1e-6, atol=0)
    if problems.n.sum() < 5 or is_total.sum() != 1 or np.count_nonzero(sums) < 3:
        return []
    problem = keys.describe_key(summary.keys, int(is_total.argmax()))
    return [f"The one label of {problem} is the sum of all the others. If that row is a total, remove it."]


def _setting_warnings(summary: Summary, settings: Settings, names: list[str], key_names: list[str]) -> list[str]:
    warnings = [
        f"Key {old!r} has the name of an output column, so it is called {new!r}."
        for old, new in zip(summary.meaning.by, key_names, strict=True)
        if old != new
    ]
    if summary.covariates and methods.DEFAULT not in names:
        warnings.append(f"Only {methods.DEFAULT} uses covariates, so they had no effect.")
    if settings.moments != "pooled" and not {"pt", "pas", "shrink_classical", "shrink_average"} & set(names):
        warnings.append(
            f"moments {settings.moments} had no effect: it is for pas, shrink_classical and shrink_average."
        )
    if not summary.problems.N.any():
        warnings.append(
            "Every row has a label, so the predictions add little. To compare methods on such rows, run a backtest."
        )
    return warnings


def _known_moments(key_table: pa.Table, job: Job) -> SecondMoments:
    names = ("sigma2", "tau2", "gamma")
    source = job.open_small(job.settings.known_moments, (*key_table.column_names, *names), names)
    columns = [resolve_column(name, source.columns, source.name) for name in (*key_table.column_names, *names)]
    table, width = driver_table(source, columns), key_table.num_columns
    group, distinct = keys.group_rows(keys.concat_keys([key_table, table.select(range(width))]))
    ours, theirs = group[: key_table.num_rows], group[key_table.num_rows :]
    if len(wrong := np.flatnonzero(np.bincount(theirs, minlength=distinct.num_rows)[ours] != 1)):
        raise PasError(f"known_moments needs exactly one row for {keys.describe_key(key_table, wrong[0])}.")
    row = np.zeros(distinct.num_rows, dtype=np.intp)
    row[theirs] = np.arange(len(theirs))
    mark = job.settings.decimal or values.LIKELY_POINT
    sigma2, tau2, gamma = (
        values.parse_numbers(keys.as_array(column), mark, None, source.name).values[row[ours]]
        for column in table.columns[width:]
    )
    possible = (sigma2 >= 0) & (tau2 >= 0) & (gamma**2 <= sigma2 * tau2 * (1 + 1e-6))
    if not possible.all():
        problem = keys.describe_key(key_table, int(np.argmin(possible)))
        raise PasError(
            f"The known moments of {problem} are impossible. Give variances of 0 or more, with gamma² ≤ sigma2·tau2."
        )
    return SecondMoments(sigma2, tau2, gamma)
