"""Each command from start to end, shared by the functions and the command line."""

from __future__ import annotations

from pas_spark import scores, summary_table
from pas_spark.backtesting import Backtest, run_backtest
from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.estimation import check_question, estimate_summary
from pas_spark.job import Job
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import check_destination, write_table
from pas_spark.planning import Plan, check_unfilled, make_plan, to_label_path
from pas_spark.reporting import pages
from pas_spark.result import Result
from pas_spark.results.scores import Scores
from pas_spark.summarizing import gather
from pas_spark.summary import Summary


def estimate(job: Job) -> Result:
    check_question(job.settings)
    destination = _checked_outputs(job, Result.kind)
    result = estimate_summary(gather(job), job)
    _deliver(job, result, destination)
    return result


def summarize(job: Job) -> Summary:
    destination = job.destination("summary")
    summary = gather(job)
    if not len(summary):
        summary = summary.with_warnings(f"The input of run {job.settings.run_id or '(no id)'} had no rows.")
    for warning in summary.warnings:
        log.warning("%s", warning)
    if destination:
        summary_table.save(summary, destination, job.settings.recorded("summarize"))
    return summary


def load_summary(job: Job) -> Summary:
    for data in job.settings.input:
        if not isinstance(data, Summary) and not summary_table.is_summary(source := job.open(data, (), ())):
            raise PasError(f"{source.name} is not a saved summary. Make one with summarize.")
    return gather(job)


def score(job: Job) -> Scores:
    return scores.run(job)


def backtest(job: Job) -> Backtest:
    destination = _checked_outputs(job, Backtest.kind)
    outcome = run_backtest(job)
    _deliver(job, outcome, destination)
    return outcome


def plan(job: Job) -> Plan:
    settings, sheet = job.settings, None
    destination = job.destination(Plan.kind)
    if path := to_label_path(settings):
        sheet = Destination.of(path, "labels", None, None, settings.overwrite, job.engine.started_session)
        check_unfilled(job, sheet)
        check_destination(sheet, (*job.inputs, *([settings.output] if settings.output else [])))
    outcome = make_plan(job)
    if destination:
        write_table(outcome.table, outcome.diagnostics, destination, outcome.inputs)
    if sheet and outcome.rows is not None:
        write_table(outcome.rows, None, sheet, outcome.inputs)
    return outcome


def _checked_outputs(job: Job, kind: str) -> Destination | None:
    if job.settings.report:
        pages.check_path(job.settings.report, job.settings.output)
    return job.destination(kind)


def _deliver(job: Job, outcome: Result | Backtest, destination: Destination | None) -> None:
    if destination:
        write_table(outcome.table, outcome.diagnostics, destination, outcome.inputs)
    if job.settings.report:
        outcome.report(job.settings.report)
        log.info("Wrote the report %s.", job.settings.report)
