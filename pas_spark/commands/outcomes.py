"""`estimate` for shares or several labels: a run for each outcome, from the one summary, and then one table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.commands.job import Job
from pas_spark.commands.outcome_sharing import share_strength
from pas_spark.commands.question import chosen_methods, needs_of
from pas_spark.commands.slips import setting_slips
from pas_spark.moments.outcomes import SHARES
from pas_spark.results.outcome_fits import OutcomeFit, OutcomeFits
from pas_spark.results.outcomes import OutcomeResult
from pas_spark.results.result import Result
from pas_spark.stats.methods import DEFAULT
from pas_spark.summary import Summary
from pas_spark.summary.outcome_lists import ClassList, LabelList, outcome_list
from pas_spark.summary.unfolding import Folded, Outcome
from pas_spark.tables.names import folded as folded_name
from pas_spark.tables.names import free_names

Estimator = Callable[[Summary, Job], Result]

_MOST_WARNINGS_OF_OUTCOMES = 20
_OF_THE_RUN = ("version", "run_id", "method", "estimand", "alpha", "design", "model", "devices", "summaries")


def estimate_outcomes(summary: Summary, job: Job, estimate: Estimator) -> OutcomeResult:
    """`estimate` takes the summary of one label."""
    assert summary.schema.outcomes
    listing = outcome_list(Folded(summary))
    if len(summary) * len(listing.names) > job.settings.max_problems:
        raise PasError(
            f"The {len(summary):,} groups and {len(listing.names):,} outcomes make more than "
            f"{job.settings.max_problems:,} figures. Raise --max-problems, and give the driver 2 GB for each million."
        )
    (key,) = free_names([summary.schema.outcomes.key], summary.schema.by)
    outcomes = {name: listing.outcome(name) for name in listing.names.to_pylist()}
    counts = [len(outcome.predictions) for outcome in outcomes.values()]
    # The paper's methods take one prediction, which for a share is that of its own class.
    predictions = min(counts) and (1 if isinstance(listing, ClassList) else max(counts))
    methods, left_out = chosen_methods(job.settings, needs_of(predictions, listing.folded.schema.design))
    by_method = {}
    for method in methods:
        fits = [
            _fit(listing, name, outcome, _job_for(job, listing, method), estimate) for name, outcome in outcomes.items()
        ]
        if isinstance(listing, LabelList) and method == DEFAULT:
            fits = share_strength(listing.folded, fits, key, _job_for(job, listing, method))
        by_method[method] = OutcomeFits(listing, key, fits)

    first = by_method[methods[0]]
    warnings = [*summary.warnings, *listing.warnings(), *left_out, *setting_slips(job.settings)]
    warnings += _label_slips(job)
    warnings += [warning for fits in by_method.values() for warning in _warnings(fits)]
    result = first.fits[0].result
    return OutcomeResult(
        table=pa.concat_tables([fits.table for fits in by_method.values()]),
        diagnostics=_diagnostics(summary, job, by_method, warnings),
        inputs=summary.inputs,
        session=result.session,
        summary=summary,
        fit=result.fit,
        shift=result.shift,
        outcomes=first,
        estimate_agreement=lambda: _agreement(listing, job, estimate),
    )


def _job_for(job: Job, listing: ClassList | LabelList, method: str) -> Job:
    bounds = (0.0, 1.0) if isinstance(listing, ClassList) else job.settings.bounds
    return job.with_settings(method=[method], metric="mean", several_labels=(), bounds=bounds)


def _fit(listing: ClassList | LabelList, name: Any, outcome: Outcome, job: Job, estimate: Estimator) -> OutcomeFit:
    is_class = isinstance(listing, ClassList)
    label = f"{listing.folded.schema.label} = {name}" if is_class else name
    count = 1 if is_class and job.settings.method != [DEFAULT] else len(outcome.predictions)
    outcome = outcome.with_first_predictions(count)
    summary, _ = listing.folded.unfolded(outcome, label)
    if not summary.problems.n_labeled.any() and job.settings.method != ["prediction"]:
        raise PasError(f"No row has a label in {name!r}, so it cannot be estimated. Leave it out of label.")
    if summary.schema.time is None and summary.rate_warnings():
        # The default method then tells the runs apart.
        runs = [Folded(run) for run in listing.folded.summary.runs if len(run)]
        runs_alike = [run.unfolded(listing.outcome(name, run).with_first_predictions(count), label) for run in runs]
        summary = replace(summary, runs=tuple(run for run, _ in runs_alike))
    return OutcomeFit(name, outcome, estimate(summary, job))


def _agreement(listing: ClassList | LabelList, job: Job, estimate: Estimator) -> Result:
    assert isinstance(listing, ClassList)
    summary, _ = listing.folded.unfolded(listing.agreement(), "agreement")
    return estimate(summary, _job_for(job, listing, DEFAULT))


def _label_slips(job: Job) -> list[str]:
    """`setting_slips` looks at the first label only."""
    settings = job.settings
    others = set(map(folded_name, [*settings.keys, *settings.covariates, *settings.features, *settings.prediction]))
    return [
        f"The label {label!r} is also a key, a covariate, a feature or a prediction, so its estimates mean little."
        for label in settings.several_labels[1:]
        if folded_name(label) in others
    ]


def _warnings(fits: OutcomeFits) -> list[str]:
    """One that every outcome has is given once."""
    of_each = [[*fit.result.diagnostics["warnings"], *fit.warnings] for fit in fits.fits]
    common = [warning for warning in of_each[0] if all(warning in warnings for warnings in of_each)]
    own = [
        f"For the {fits.key} {fit.name!r}: {warning}"
        for fit, warnings in zip(fits.fits, of_each, strict=True)
        for warning in warnings
        if warning not in common
    ]
    if len(own) > _MOST_WARNINGS_OF_OUTCOMES:
        more = len(own) - _MOST_WARNINGS_OF_OUTCOMES
        own[_MOST_WARNINGS_OF_OUTCOMES:] = [f"The diagnostics have {more:,} more warnings, under outcomes."]
    return [*common, *own]


def _diagnostics(
    summary: Summary, job: Job, by_method: dict[str, OutcomeFits], warnings: Sequence[str]
) -> dict[str, Any]:
    first = next(iter(by_method.values()))
    of_one = first.fits[0].result.diagnostics
    methods = {name: _errors(fits) for name, fits in by_method.items()}
    statuses, counts = np.unique(first.table["status"].to_numpy(zero_copy_only=False), return_counts=True)
    assert summary.schema.outcomes
    return {
        **{name: of_one[name] for name in _OF_THE_RUN},
        **methods[of_one["method"]],
        "methods": methods,
        "metric": SHARES if first.are_shares else "mean",
        "counts": {**summary.counts(), "status": dict(zip(statuses.tolist(), counts.tolist(), strict=True))},
        "predictions": [*summary.schema.predictions, *summary.schema.outcomes.class_columns],
        "outcomes": {str(fit.name): _of_one_outcome(fit) for fit in first.fits},
        "warnings": list(dict.fromkeys(warnings)),
        "settings": job.settings.recorded("estimate"),
    }


def _errors(fits: OutcomeFits) -> dict[str, float | None]:
    """Means over the classes. Labels may have different scales, so they have none."""
    figures = [(fit.result.diagnostics["risk"], fit.result.diagnostics["classical_risk"]) for fit in fits.fits]
    if not fits.are_shares or any(None in pair for pair in figures):
        return dict.fromkeys(("risk", "classical_risk", "risk_ratio"))
    risk, classical = np.mean(figures, axis=0).tolist()
    return {"risk": risk, "classical_risk": classical, "risk_ratio": risk / classical if classical else None}


def _of_one_outcome(fit: OutcomeFit) -> dict[str, Any]:
    """The figures are those of the outcome's fit by itself."""
    left_out = (*_OF_THE_RUN, "methods", "metric", "settings", "advice")
    diagnostics = {name: value for name, value in fit.result.diagnostics.items() if name not in left_out}
    return diagnostics | ({"shares_strength_with": list(fit.shared.others)} if fit.shared else {})
