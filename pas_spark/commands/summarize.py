"""`summarize`: from any mix of rows and saved summaries to one Summary."""

from __future__ import annotations

import os
import time
from dataclasses import replace
from typing import Any

import numpy as np

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.base.task_report import MultiLabelScored, RowsScored, TaskReport
from pas_spark.commands import late_labels, scans
from pas_spark.commands.early_checks import check_before_scoring
from pas_spark.commands.job import Job
from pas_spark.commands.large_sheets import with_needed_labels
from pas_spark.commands.learning import with_heads
from pas_spark.commands.sampled_scoring import advice, reduce_sample
from pas_spark.commands.saved_scores import with_score_models
from pas_spark.commands.saved_settings import (
    check_settings_fit,
    kept_code_warnings,
    row_settings,
    unused_setting_warnings,
)
from pas_spark.commands.time_columns import is_one_run
from pas_spark.commands.time_warnings import time_warnings
from pas_spark.engines.label_count import LabelTally
from pas_spark.engines.pass_checks import check_join, check_pass, devices_used, repeat_warnings
from pas_spark.engines.reducer import Partial
from pas_spark.engines.scan import Scan, too_many_problems
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.moments.sampling import as_sampled
from pas_spark.results.changes import NEEDS_TIME
from pas_spark.scoring.spec import CodeLoaded
from pas_spark.settings import Settings
from pas_spark.summary import Summary, storage
from pas_spark.tables import keys, paths
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.inputs import AnySource, is_location
from pas_spark.tables.names import find_column
from pas_spark.tables.periods import UTC, Time
from pas_spark.tables.sheet_join import Scope
from pas_spark.tables.time_keys import TimeReading

_SMALLEST_CUBED_WEIGHT = 1e-290  # near the end of the range of a double


def run(job: Job) -> Summary:
    destination = job.destination("summary")
    summary = gather(job)
    if not len(summary):
        summary = summary.with_warnings(f"The input of run {job.settings.run_id or '(no id)'} had no rows.")
    for warning in (*summary.warnings, *summary.rate_warnings(), *time_warnings(summary)):
        log.warning("%s", warning)
    if destination:
        late_labels.check_run_keeps_labels(job, summary, destination)
        summary.save(destination, job.settings.recorded("summarize"))
    return summary


def load_saved(job: Job) -> Summary:
    for data in job.settings.input:
        if isinstance(data, Summary):
            continue
        source = job.open(data, (), ())
        if not storage.is_summary(source):
            raise PasError(f"{source.name} is not a saved summary. Make one with summarize.")
    return gather(job)


def gather(job: Job) -> Summary:
    """One summary of all the inputs, whether they are rows, saved summaries or summaries in memory."""
    settings = job.settings
    settings.require("input")
    summaries = [data for data in settings.input if isinstance(data, Summary)]
    sources = [(data, scans.open_rows(job, data)) for data in settings.input if not isinstance(data, Summary)]
    rows = [(data, source) for data, source in sources if not storage.is_summary(source)]
    saved = [source for _, source in sources if storage.is_summary(source)]
    if (settings.since or settings.until) and not saved:
        raise PasError("since and until select saved summaries, and the input has none. Remove them.")
    for source in saved:
        in_window = storage.load(source, settings.since, settings.until)
        summaries += late_labels.with_labels_elsewhere(in_window, source, job)
    if rows:
        summaries.append(_summarize_rows(job, rows))
    elif (settings.labels and "labels" not in settings.from_config) or settings.unlabeled:
        raise PasError("A summary has no items left to join labels or rows to. Give those when summarising.")
    if not summaries:
        raise PasError(f"{saved[0].name} has no summary with a run id from {settings.since} to {settings.until}.")
    summary = Summary.joined(summaries, _time_asked(settings, summaries, rows), settings.model_version)
    if saved:
        summary = replace(summary, window=(settings.since, settings.until))
    check_settings_fit(summary, job.settings)
    if not rows:
        summary = summary.with_warnings(*unused_setting_warnings(summary, job))
        summary = summary.with_warnings(*late_labels.config_warnings(summary, settings))
    elif len(summaries) > 1:
        summary = summary.with_warnings(*kept_code_warnings(summary, job.settings))
    if len(summary) > settings.max_problems:
        raise too_many_problems(settings.max_problems)
    return replace(summary, inputs=(*summary.inputs, *job.inputs))


def _time_asked(settings: Settings, summaries: list[Summary], rows: list[tuple[Any, AnySource]]) -> TimeReading | None:
    """A series that was saved needs none of its settings again, and `period` alone cuts it coarser."""
    held = next((summary.schema.time for summary in summaries if summary.schema.time), None)
    name = settings.time or (held and held.name)
    if not name or (len(summaries) == 1 and _leaves_time_to_run_id(settings, rows)):
        return None
    zone = settings.timezone or (held.timezone if held else UTC)
    return TimeReading(Time(name, settings.period, zone), settings.date_format)


def _leaves_time_to_run_id(settings: Settings, rows: list[tuple[Any, AnySource]]) -> bool:
    """One run's summary is saved with no time key, like those before it, since its run id is saved beside it."""
    return settings.command == "summarize" and bool(rows) and all(is_one_run(settings, source) for _, source in rows)


def require_columns(job: Job) -> None:
    settings = job.settings
    settings.require("label")
    if settings.design.cuts and not settings.prediction and settings.model is None:
        raise PasError("bands and threshold cut the first prediction. Give --prediction, or --model with --features.")
    if not settings.time and (settings.command == "changes" or settings.changes_output or settings.fail_on_change):
        raise PasError(NEEDS_TIME)
    if settings.ratings and not settings.id:
        raise PasError("ratings needs id: the column that tells which ratings are of one item.")


def check_distinct(inputs: list[tuple[Any, AnySource]]) -> None:
    seen: set[object] = set()
    for data, source in inputs:
        places = _places(data, source)
        if places & seen:
            raise PasError(f"Rows of {source.name} are given twice, so they would count twice. Give each input once.")
        seen |= places


def _places(data: Any, source: AnySource) -> set[object]:
    """What two inputs would share if they held the same rows."""
    if isinstance(source, FileSource):
        return {os.path.realpath(file.path) if file.system is None else file.path for file in source.files}
    if is_location(data):
        return {paths.local_path(os.fspath(data)) or data}
    return {id(data)}


def _summarize_rows(job: Job, opened: list[tuple[Any, AnySource]]) -> Summary:
    require_columns(job)
    if _leaves_time_to_run_id(job.settings, opened):
        job = job.with_settings(by=job.settings.keys[:-1], time=None)
    sheet = scans.read_sheet(job)
    return summarize_with_sheet(job, opened, LabelTally(sheet) if sheet else None)


def summarize_with_sheet(job: Job, opened: list[tuple[Any, AnySource]], tally: LabelTally | None) -> Summary:
    sheet = tally.sheet if tally else None

    def attempt() -> Summary:
        inputs = [(data, scans.open_rows(job, data)) for data, _ in opened] if job.is_retrying else opened
        unlabeled = [(data, scans.open_rows(job, data, labeled=False)) for data in job.settings.unlabeled]
        check_distinct(inputs + unlabeled)
        all_scans = [scans.scan_rows(job, source, sheet) for _, source in inputs]
        all_scans += [scans.scan_rows(job, source, None, labeled=False) for _, source in unlabeled]
        all_scans, models = with_score_models(job, [data for data, _ in inputs + unlabeled], all_scans)
        check_before_scoring(job, all_scans, sheet)
        summary = _reduce(job, with_needed_labels(job, with_heads(job, all_scans)), tally)
        return replace(summary, parts=(replace(summary.parts[0], models=tuple(models)),))

    return job.until_settled(attempt)


def _reduce(job: Job, all_scans: list[Scan], tally: LabelTally | None) -> Summary:
    settings = job.settings
    sheet = tally.sheet if tally else None
    report = TaskReport()
    log.info("Reading %s %s.", ", ".join(scan.source.name for scan in all_scans), job.engine.place)
    started = time.monotonic()
    if settings.score_tolerance:
        partials = reduce_sample(job, all_scans, report, lambda rows: check_pass(report, rows, settings.on_invalid))
    else:
        partials = job.engine.reduce(all_scans, settings.max_problems, report)
    invalid_rows = sum(int(problems.n_dropped.sum()) for _, problems in partials)
    warnings = check_pass(report, invalid_rows, settings.on_invalid) + check_join(sheet, report, settings.id)
    warnings += repeat_warnings([scan.row_spec for scan in all_scans], report, settings.id)
    summary = _summary_of_pass(job, all_scans[0], partials, report)
    if tally and tally.sheet.scope != Scope.WHOLE_INPUT:
        summary = replace(summary, parts=(replace(summary.parts[0], labels=tally.count(report)),))
    _check_weights_are_held(summary)
    if settings.unlabeled:
        warnings += _two_table_warnings(summary, all_scans[-len(settings.unlabeled) :])
    summary = replace(summary, advice=advice(summary, job, time.monotonic() - started))
    for line in summary.advice:
        log.warning("%s", line)
    return summary.with_warnings(*warnings)


def _summary_of_pass(job: Job, scan: Scan, partials: list[Partial], report: TaskReport) -> Summary:
    schema = scans.summary_schema(scan, job, report)
    partials = partials or [_empty(scan)]
    if job.settings.score_tolerance:
        # Even if every row was scored, so that all the runs of a daily job have the same columns.
        schema = replace(schema, sampled=True)
        partials = [(descriptors, as_sampled(moments)) for descriptors, moments in partials]
    summary = Summary.of_partials(
        partials,
        schema,
        multi_label=bool(report.total(MultiLabelScored)),
        devices=devices_used(report),
        scored=report.total(RowsScored),
        usage=job.usage,
    )
    part = replace(
        summary.parts[0],
        code_digests=tuple(record.digest for record in report.records(CodeLoaded)),
        run_id=job.settings.run_id if job.settings.command in ("summarize", "refresh") else None,
        row_settings=tuple(row_settings(job).items()),
    )
    return replace(summary, parts=(part,))


def _check_weights_are_held(summary: Summary) -> None:
    moments = summary.problems
    if not moments.layout.weighted:
        return
    lost = (moments.n_labeled > 0) & (moments.columns["labeled_cubed_weight"] < _SMALLEST_CUBED_WEIGHT)
    if lost.any():
        raise PasError(
            f"The weights of {lost.sum():,} groups, such as {keys.describe_key(summary.keys, int(lost.argmax()))}, "
            "are too small to compute with. Multiply them all by one large number, which changes no estimate."
        )


def _empty(scan: Scan) -> Partial:
    return scan.key_schema.empty_table(), ProblemMoments.from_arrow(scan.layout, scan.layout.schema.empty_table())


def _two_table_warnings(summary: Summary, unlabeled: list[Scan]) -> list[str]:
    label = summary.schema.label
    has_labels = summary.problems.n_labeled > 0
    has_others = summary.problems.n_unlabeled > 0
    if has_labels.any() and not has_labels.all() and not (has_labels & has_others).any():
        ours = keys.describe_key(summary.keys, int(np.argmax(has_labels)))
        theirs = keys.describe_key(summary.keys, int(np.argmin(has_labels)))
        raise PasError(
            f"The labelled and the unlabelled table share no key: one has {ours}, the other {theirs}. "
            "Write the keys the same way in both."
        )
    return [
        f"Column {label!r} of {scan.source.name} was ignored, as that table is given as unlabelled. If it holds the "
        "labelled items too, they count twice: give it as the only input."
        for scan in unlabeled
        if not scan.row_spec.design.ratings and find_column(label, scan.source.columns, scan.source.name)
    ]
