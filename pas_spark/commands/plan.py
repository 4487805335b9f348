"""`plan`: which labels to buy next."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError, listed
from pas_spark.base.logs import log
from pas_spark.base.task_report import TaskReport
from pas_spark.base.version import __version__
from pas_spark.commands import scans
from pas_spark.commands.estimate import estimate_summary
from pas_spark.commands.job import Job
from pas_spark.commands.summarize import gather
from pas_spark.engines.draw import candidates
from pas_spark.outputs.destination import RUN_ID, Destination
from pas_spark.outputs.writing import check_destination, write_table
from pas_spark.results.plan import Plan
from pas_spark.settings import Settings
from pas_spark.stats.methods import DEFAULT
from pas_spark.stats.planning import allocate, expected_error, labels_for_error
from pas_spark.summary import Summary
from pas_spark.summary.storage import is_summary
from pas_spark.tables import catalog, keys
from pas_spark.tables.inputs import driver_table, open_source
from pas_spark.tables.names import find_column, folded, free_names
from pas_spark.tables.source import Reading

COLUMNS = ("extra_labels", "n_labeled", "n_unlabeled", "mse_before", "mse_after", "width_before", "width_after")


def run(job: Job) -> Plan:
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


def to_label_path(settings: Settings) -> str | None:
    if settings.to_label and not settings.id:
        raise PasError("to_label needs id: the column that identifies an item.")
    if settings.to_label or not settings.id or settings.output in (None, "-") or catalog.is_table(settings.output):
        return settings.to_label
    return f"{os.path.splitext(str(settings.output).rstrip('/'))[0]}_to_label.csv"


def check_unfilled(job: Job, sheet: Destination) -> None:
    """Labels cost money, so not even `overwrite` replaces a sheet in which someone has entered them."""
    label = job.settings.label
    if not (label and sheet.overwrite and sheet.path and os.path.isfile(sheet.path)):
        return
    source = open_source(sheet.path, Reading((label,)), None)
    if (column := find_column(label, source.columns, source.name)) and len(driver_table(source, [column]).drop_null()):
        raise sheet.foreign_error("it holds labels")


def make_plan(job: Job) -> Plan:
    settings = job.settings
    if (settings.budget is None) == (settings.width is None):
        raise PasError("Give either --budget, a number of labels, or --width, the interval width to reach.")
    if settings.estimand != "process" or settings.method not in ([], [DEFAULT]):
        raise PasError(f"A plan is for the method {DEFAULT} and the estimand process. Leave both settings out.")
    summary = gather(job)
    result = estimate_summary(summary, job)
    filled = summary.problems.n_labeled + summary.problems.n_unlabeled > 0
    n, room, model = summary.problems.n_labeled[filled], summary.problems.n_unlabeled[filled], result.lead.error_model
    assert model is not None
    before, warnings = expected_error(model, n), list(result.diagnostics["warnings"])
    # Twice the interval's reach on its longer side, since a bound may have cut the other.
    width = 2 * np.maximum(result.lead.upper - result.lead.estimate, result.lead.estimate - result.lead.lower)
    if settings.width is not None:
        wanted = before * ratio(settings.width, width, np.inf) ** 2
        extra = labels_for_error(model, n, room, wanted)
        if short := int((expected_error(model, n + extra) > wanted * (1 + 1e-9)).sum()):
            warnings.append(
                f"{short:,} problems will not reach a width of {settings.width:g} even with every row labelled."
            )
            log.warning("%s", warnings[-1])
    elif (budget := settings.budget or 0) > room.sum():
        raise PasError(f"The budget is {budget:,} labels, but only {room.sum():,} rows are unlabelled. Lower it.")
    else:
        extra = allocate(model, n, room, budget)
    after = expected_error(model, n + extra)
    columns = (extra, n, room, before, after, width, width * np.sqrt(after / before))
    key_table = keys.take_rows(summary.keys, filled)
    names = free_names(summary.schema.by, [*COLUMNS, RUN_ID])
    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        "extra_labels": int(extra.sum()),
        "problems_with_extra_labels": int((extra > 0).sum()),
        **{name: float(column.mean()) for name, column in zip(COLUMNS[3:], columns[3:], strict=True)},
        "counts": result.diagnostics["counts"],
        "warnings": warnings,
        "settings": settings.recorded("plan"),
    }
    rows = job.until_settled(lambda: _draw(job, summary, key_table, extra, room)) if settings.id else None
    table = pa.table([*key_table.columns, *columns], names=[*names, *COLUMNS])
    return Plan(table, diagnostics, summary.inputs, job.engine.started_session, rows)


def _draw(job: Job, summary: Summary, key_table: pa.Table, extra: Array, room: Array) -> pa.Table:
    """The unlabelled rows with the smallest seeded hashes: a random sample that no row order or engine changes."""
    id_name = str(job.settings.id)
    # Eight standard deviations above the mean, so that enough rows pass and few more reach the driver.
    threshold = np.minimum(ratio(extra + 8 * np.sqrt(extra) + 20, room), 1.0)
    wanted = extra > 0
    found = _candidate_tables(job, keys.take_rows(key_table, wanted), threshold[wanted])
    ids = keys.as_array(keys.concat_keys([table.select(["id"]) for table in found])["id"])
    problem, chance = (np.concatenate([table[name].to_numpy() for table in found]) for name in ("problem", "chance"))
    order = np.lexsort([chance, problem])
    available = np.bincount(problem, minlength=wanted.sum())
    if (available < extra[wanted]).any():
        raise PasError(
            f"Some problems have too few unlabelled rows with a value in {id_name!r}. Give every item an id."
        )
    chosen = order[
        np.arange(len(order)) - (np.cumsum(available) - available)[problem[order]] < extra[wanted][problem[order]]
    ]
    counts = ids.value_counts()
    if len(counts) < len(ids):
        repeated = pc.filter(counts.field("values"), np.asarray(counts.field("counts")) > 1)
        raise PasError(f"Items share the ids {listed(repeated[:5].to_pylist())}. Make {id_name!r} unique.")
    reserved = {folded(id_name), folded(summary.schema.label)}
    context = keys.take_rows(key_table, np.flatnonzero(wanted)[problem[chosen]])
    columns = {id_name: ids.take(chosen)} | {
        name: context[name] for name in context.column_names if folded(name) not in reserved
    }
    return pa.table(columns | {summary.schema.label: pa.nulls(len(chosen), pa.float64())})


def _candidate_tables(job: Job, key_table: pa.Table, threshold: Array) -> list[pa.Table]:
    settings, sheet = job.settings, scans.read_sheet(job)
    all_scans, schemas = [], []
    for data, labeled in [*((data, True) for data in settings.input), *((data, False) for data in settings.unlabeled)]:
        if isinstance(data, Summary) or is_summary(source := scans.open_rows(job, data, labeled)):
            raise PasError("A summary has no items to draw. Give the rows, or leave id out.")
        scan = scans.scan_rows(job, source, sheet, labeled, with_id=True)
        row_spec = scan.row_spec
        assert row_spec.id is not None
        # The draw needs no predictions, so the model does not run again.
        all_scans.append(replace(scan, row_spec=row_spec.without_model()))
        id_type = keys.key_type(row_spec.types[row_spec.id])
        schemas.append(pa.schema([("id", id_type), ("problem", pa.int64()), ("chance", pa.float64())]))
    work = partial(candidates, key_table, threshold, settings.seed)
    return job.engine.collect(all_scans, work, schemas, TaskReport())
