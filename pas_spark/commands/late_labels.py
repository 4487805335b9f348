"""Labels that come after their rows, in sheets that serve many runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import Absent, NoRows, PasError, listed
from pas_spark.base.logs import log
from pas_spark.commands.job import Job
from pas_spark.engines.label_count import LabelCount
from pas_spark.outputs.destination import Destination
from pas_spark.settings import Settings
from pas_spark.summary import Summary
from pas_spark.summary.label_ledger import label_counts, saved_counts
from pas_spark.tables import catalog
from pas_spark.tables.inputs import AnySource, open_source
from pas_spark.tables.sheet_join import Scope
from pas_spark.tables.source import MemorySource, Reading

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def sheet_scope(settings: Settings) -> Scope:
    if settings.command == "refresh":
        return Scope.EACH_RUN_IN_TURN
    is_one_of_many = settings.command == "summarize" and (settings.run_id or settings.time)
    return Scope.ONE_OF_MANY_RUNS if is_one_of_many else Scope.WHOLE_INPUT


def open_sheets(job: Job, wanted: Sequence[str], numeric: Sequence[str]) -> list[AnySource]:
    """A job that runs every day starts before its first label, when the sheet may be empty or not there at all."""
    may_be_absent = sheet_scope(job.settings) != Scope.WHOLE_INPUT
    sources = []
    for data in job.settings.labels:
        try:
            _require_table(data, job.engine.session())
            sources.append(job.open_small(data, wanted, numeric))
        except NoRows as error:
            if isinstance(error, Absent) and not may_be_absent:
                raise
            name = f"{data}, which is not there," if isinstance(error, Absent) else str(data)
            sources.append(MemorySource(pa.table({}), name))
    return sources


def _require_table(data: Any, spark: SparkSession | None) -> None:
    if spark and catalog.is_table(data) and not spark.catalog.tableExists(catalog.sql_name(data)):
        raise Absent(f"Cannot read {data}: there is no such table. Check the name.")


def open_output(destination: Destination) -> AnySource | None:
    """All its runs, if it has any."""
    try:
        _require_table(destination.location, destination.spark)
        return open_source(destination.location, Reading(), destination.spark)
    except NoRows:
        return None


def counts_in_output(destination: Destination) -> dict[str, list[LabelCount]]:
    """What the runs that are saved already hold, by run id."""
    source = open_output(destination)
    return saved_counts(source) if source else {}


def check_labels_are_kept(
    job: Job, summaries: Mapping[str, Summary], saved: Mapping[str, Sequence[LabelCount]]
) -> None:
    """A sheet that is being replaced, or has lost its older rows, must not take a run's labels with it."""
    now = {run_id: sum(count.used for count in label_counts(each)) for run_id, each in summaries.items() if len(each)}
    fewer = [run_id for run_id, used in now.items() if used < sum(count.used for count in saved.get(run_id, ()))]
    lost = [run_id for run_id in fewer if not now[run_id]]
    if lost and not job.settings.overwrite:
        raise PasError(
            f"The saved summaries of {listed(lost)} hold labels, and the sheets now have none for them, so nothing "
            "was written. Give labels for every run that is summarised again. To drop those labels, pass --overwrite."
        )
    if fewer:
        log.warning("The runs %s have fewer labels than when they were last summarised.", listed(fewer))


def check_run_keeps_labels(job: Job, summary: Summary, destination: Destination) -> None:
    if destination.run_id and job.settings.labels and not any(count.used for count in label_counts(summary)):
        check_labels_are_kept(job, {destination.run_id: summary}, counts_in_output(destination))


def with_labels_elsewhere(summaries: list[Summary], source: AnySource, job: Job) -> list[Summary]:
    """For a window of saved runs. The labels of the runs outside it are not lost, so they count too."""
    if not (job.settings.since or job.settings.until) or not any(map(label_counts, summaries)):
        return summaries
    inside = {part.run_id for summary in summaries for part in summary.parts}
    outside = [count for run_id, counts in saved_counts(source).items() if run_id not in inside for count in counts]
    return [replace(summaries[0], labels_elsewhere=tuple(outside)), *summaries[1:]]


def config_warnings(summary: Summary, settings: Settings) -> list[str]:
    """One config serves every step, so it may name the sheets in a run that has only summaries."""
    if not settings.labels or label_counts(summary):
        return []
    return ["The config's labels had no effect: a summary has no items left to join them to. Give them to refresh."]
