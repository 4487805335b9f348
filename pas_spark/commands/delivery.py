"""Writing a command's table and its report."""

from pas_spark.base.logs import log
from pas_spark.commands.job import Job
from pas_spark.outputs.destination import Destination
from pas_spark.outputs.writing import write_table
from pas_spark.reporting import saving
from pas_spark.results.backtest import Backtest
from pas_spark.results.result import Result
from pas_spark.tables import paths


def checked_outputs(job: Job, kind: str) -> Destination | None:
    """Check the report and the main output, and give the latter."""
    report = job.settings.report
    if report and paths.local_path(report) is None:
        job.session_for_outputs()  # its settings say where the store is
    if report:
        saving.check_path(report)
    destination = job.destination(kind)
    if report:
        job.reserve(saving.footprint_of(report))
    return destination


def deliver(job: Job, outcome: Result | Backtest, destination: Destination | None) -> None:
    if destination:
        write_table(outcome.table, outcome.diagnostics, destination, outcome.inputs)
    if job.settings.report:
        outcome.report(job.settings.report)
        log.info("Wrote the report %s.", job.settings.report)
