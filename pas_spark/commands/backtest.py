"""`backtest`: evidence on the user's own data: hide labels, and see how each method does."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.base.task_report import (
    RowsInvalid,
    RowsUnlabeled,
    TaskReport,
)
from pas_spark.base.version import __version__
from pas_spark.commands import scans
from pas_spark.commands.backtest_design import designed_rows
from pas_spark.commands.delivery import checked_outputs, deliver
from pas_spark.commands.job import Job
from pas_spark.commands.learning import gather_examples
from pas_spark.commands.question import build_question, chosen_methods, needs_of
from pas_spark.commands.slips import label_slips, setting_slips
from pas_spark.commands.summarize import check_distinct, require_columns
from pas_spark.engines.pass_checks import check_join, check_pass, repeat_warnings
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import read_rows, with_labels
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.moments.variables import LABEL
from pas_spark.results.backtest import Backtest
from pas_spark.scoring.devices import TaskResources
from pas_spark.stats.fit import Question
from pas_spark.stats.splits import LabeledRows, Splittable, score_methods
from pas_spark.summary import Summary
from pas_spark.summary.entries import sorted_problems
from pas_spark.summary.storage import is_summary
from pas_spark.tables import keys
from pas_spark.tables.source import Batches

MOST_ROWS = 10_000_000
_FRACTION_SLACK = 0.2


def _labeled_rows(
    row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
) -> Iterator[pa.Table]:
    total = 0
    for rows in read_rows(row_spec, with_labels(row_spec, batches, report), resources, report):
        report.add(RowsInvalid(), int(rows.invalid.sum()))
        _check_size(total := total + len(rows.label))
        columns = dict(zip(rows.keys.column_names, rows.keys.columns, strict=True)) | rows.variables
        yield pa.table(columns).filter(rows.counted)


def _check_size(rows: int) -> None:
    if rows > MOST_ROWS:
        raise PasError(
            f"A backtest holds its rows on the driver, and takes at most {MOST_ROWS:,}. Give it some of the groups."
        )


def _read(job: Job) -> tuple[Summary, Splittable]:
    settings = job.settings
    report = TaskReport()
    sheet = scans.read_sheet(job)
    sources = [(data, scans.open_rows(job, data)) for data in settings.input if not isinstance(data, Summary)]
    if len(sources) < len(settings.input) or any(is_summary(source) for _, source in sources):
        raise PasError("A backtest hides single labels, so it needs the rows, not a summary.")
    check_distinct(sources)
    all_scans = [scans.scan_rows(job, source, sheet) for _, source in sources]
    scan = all_scans[0]
    numbers = all_scans[0].layout.variables
    schemas = [
        pa.schema([*each_scan.key_schema, *((name, pa.float64()) for name in numbers)]) for each_scan in all_scans
    ]
    gathered = gather_examples(job, all_scans, report) if settings.learn else None
    if gathered:
        tables = [gathered.for_backtest(scan.layout.predictions[-1])]
    else:
        tables = job.engine.collect(all_scans, _labeled_rows, schemas, report)
    _check_size(sum(table.num_rows for table in tables))
    warnings = check_pass(report, report.total(RowsInvalid), settings.on_invalid) + check_join(
        sheet, report, settings.id
    )
    warnings += repeat_warnings([each_scan.row_spec for each_scan in all_scans], report, settings.id)
    descriptors = keys.concat_keys([table.select(scan.key_schema.names) for table in tables])
    columns = [np.concatenate([table[name].to_numpy() for table in tables]) for name in numbers]
    if skipped := report.total(RowsUnlabeled):
        warnings.append(f"{skipped:,} rows have no label, and were left out of the backtest.")

    schema = scans.summary_schema(scan, job, report)
    group, _ = sorted_problems(descriptors.select(range(len(settings.keys))), schema.time)
    enough = np.bincount(group)[group] >= 2
    if not enough.any():
        cure = "Check the label column, or ask for a longer period." if schema.time else "Check the label column."
        raise PasError(f"No group has two labelled rows, so there is no label to hide. {cure}")
    if not enough.all():
        warnings.append(f"{(~enough).sum():,} groups have one labelled row, and were left out of the backtest.")
    # Sorting by value too makes the splits the same for any row order and engine.
    entry = group if settings.design.is_plain else keys.sorted_groups(descriptors)[0]
    order = np.flatnonzero(enough)[np.lexsort([column[enough] for column in (*columns[::-1], entry)])]
    variables = {name: column[order] for name, column in zip(numbers, columns, strict=True)}
    fine_group, fine_keys = keys.group_rows(descriptors := keys.take_rows(descriptors, order))
    partial = fine_keys, ProblemMoments.of_rows(scan.layout, fine_group, fine_keys.num_rows, variables)
    summary = Summary.of_partials([partial], schema, warnings=tuple(warnings))
    predictions = [variables[name] for name in scan.layout.predictions]
    rows = LabeledRows(np.unique(group[order], return_inverse=True)[1], variables[LABEL], predictions)
    if gathered:
        rows = replace(rows, relearn=gathered.relearning(order))
    if settings.design.is_plain:
        return summary, rows
    designed, notes = designed_rows(job, rows, descriptors, variables, skipped / (skipped + len(group)))
    return summary.with_warnings(*notes), designed


def _fraction_warnings(rows: Splittable, fractions: list[float], cluster: str | None) -> list[str]:
    reached = {fraction: rows.share_shown(fraction) for fraction in fractions}
    return [
        f"The fraction {100 * asked:g}% came out as {100 * shown:.3g}%, because each group keeps a whole number of "
        f"{'clusters' if cluster else 'labels'}, at least one, and hides at least one."
        for asked, shown in reached.items()
        if abs(shown - asked) > _FRACTION_SLACK * asked
    ]


def _extent(question: Question) -> dict[str, int]:
    timeline = question.timeline
    return {"series": int(timeline.series.max()) + 1, "periods": timeline.periods} if timeline else {}


def run(job: Job) -> Backtest:
    destination = checked_outputs(job, Backtest.kind)
    outcome = _backtest(job)
    deliver(job, outcome, destination)
    return outcome


def _backtest(job: Job) -> Backtest:
    settings = job.settings
    settings.require("input")
    require_columns(job)
    if settings.unlabeled:
        raise PasError("A backtest uses only labelled rows. Remove unlabeled.")
    summary, rows = job.until_settled(lambda: _read(job))
    names, left_out = chosen_methods(
        settings, needs_of(len(summary.schema.predictions), summary.schema.design), default=("all",)
    )
    question, warnings = build_question(summary, job, np.ones(len(summary), dtype=bool))
    warnings = [
        *summary.warnings,
        *warnings,
        *left_out,
        *keys.lookalike_warnings(summary.keys),
        *label_slips(summary),
        *setting_slips(settings),
        *_fraction_warnings(rows, settings.fraction, settings.cluster),
    ]
    for warning in warnings:
        log.warning("%s", warning)
    records = []
    checks = []
    for fraction in settings.fraction:
        log.info("Backtest with %g%% labelled: %d splits.", 100 * fraction, settings.splits)
        scores, more_checks = score_methods(
            rows, names, question, fraction=fraction, splits=settings.splits, seed=settings.seed
        )
        records += scores
        checks += more_checks
    table = pa.table(
        {
            name: pa.array(
                [record[name] for record in records],
                from_pandas=True,
                type=pa.string() if name == "method" else pa.float64(),
            )
            for name in records[0]
        }
    )
    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        "estimand": settings.estimand,
        "metric": settings.metric,
        "alpha": settings.alpha,
        "splits": settings.splits,
        "counts": {"problems": len(summary), "labeled": len(rows.group), **_extent(question), **job.usage},
        "checks": checks,
        "warnings": warnings,
        "settings": settings.recorded("backtest"),
    }
    return Backtest(table, diagnostics, job.inputs, job.engine.started_session)
