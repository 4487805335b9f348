"""What would stop a run after its model has scored every row, found before it scores any."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pas_spark.base.task_report import TaskReport
from pas_spark.commands.job import Job
from pas_spark.commands.outcome_scans import count_outputs
from pas_spark.commands.question import chosen_methods, needs_of
from pas_spark.engines.pass_checks import check_join, check_pass
from pas_spark.engines.scan import Scan
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.labels import LabelSheet


def check_before_scoring(job: Job, scans: Sequence[Scan], sheet: LabelSheet | None) -> None:
    settings = job.settings
    row_spec = scans[0].row_spec
    job.check_key_types(scans)
    if row_spec.model is None:
        return
    if row_spec.outcomes and not row_spec.options.output_count:
        count_outputs(job, scans[0])
    # A model with several outputs shows them in its first batch, and the pass then starts again from here.
    if settings.method:
        chosen_methods(settings, needs_of(1 if row_spec.outcomes else row_spec.k, settings.design))
    if settings.known_moments is not None:
        job.open_small(settings.known_moments, (), ())
    # A DataFrame may be costly to compute, and bands are cut from the model's scores.
    is_cheap_to_read = not any(isinstance(scan.source, FrameSource) for scan in scans)
    if row_spec.costly and is_cheap_to_read and not settings.design.cuts:
        _check_rows(job, scans, sheet)


def _check_rows(job: Job, scans: Sequence[Scan], sheet: LabelSheet | None) -> None:
    """A pass with no model finds labels that need a `label_map`, and a sheet whose ids match nothing."""
    settings = job.settings
    if settings.on_invalid == "drop" and sheet is None:
        return
    report = TaskReport()
    bare = [replace(scan, row_spec=scan.row_spec.for_counting()) for scan in scans]
    partials = job.engine.reduce(bare, settings.max_problems, report)
    check_pass(report, sum(int(moments.n_dropped.sum()) for _, moments in partials), settings.on_invalid)
    check_join(sheet, report, settings.id)
