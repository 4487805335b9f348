"""`plan`: which labels to buy next."""

from __future__ import annotations

import os

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.base.version import __version__
from pas_spark.commands.cells import cell_keys
from pas_spark.commands.estimate import estimate_summary
from pas_spark.commands.job import Job
from pas_spark.commands.plan_draw import BudgetTooSmall, draw
from pas_spark.commands.plan_sheet import Sheet
from pas_spark.commands.summarize import gather
from pas_spark.moments.design import Design
from pas_spark.moments.units import NO_CLUSTER
from pas_spark.outputs.destination import RUN_ID
from pas_spark.outputs.writing import write_table
from pas_spark.results.plan import Plan
from pas_spark.settings import Settings
from pas_spark.stats.blocks import linked_blocks
from pas_spark.stats.forecast import Forecast
from pas_spark.stats.methods import DEFAULT
from pas_spark.stats.planning import at_one_rate, for_budget, for_width
from pas_spark.summary import Summary
from pas_spark.tables import catalog, keys
from pas_spark.tables.names import free_names

COLUMNS = ("extra_labels", "n_labeled", "n_unlabeled", "mse_before", "mse_after", "width_before", "width_after")


def run(job: Job) -> Plan:
    destination, path = job.destination(Plan.kind), to_label_path(job.settings)
    sheet = Sheet.checked(job, path) if path else None
    outcome = make_plan(job)
    # The sheet goes first: writing the same one again is always allowed, so a crash after it stops no rerun.
    if sheet and outcome.rows is not None:
        sheet.write(outcome.rows, outcome.inputs)
    if destination:
        write_table(outcome.table, outcome.diagnostics, destination, outcome.inputs)
    return outcome


def to_label_path(settings: Settings) -> str | None:
    if settings.to_label and not _can_draw(settings):
        raise PasError("to_label needs id: the column that identifies an item.")
    if settings.to_label or not _can_draw(settings):
        return settings.to_label
    if settings.output in (None, "-") or catalog.is_table(settings.output):
        return None
    return f"{os.path.splitext(str(settings.output).rstrip('/'))[0]}_to_label.csv"


def draws_without_id(settings: Settings) -> bool:
    """Whole clusters can be named without naming their items, unless each item's chance must be revised."""
    return bool(settings.cluster and not settings.label_probability)


def _can_draw(settings: Settings) -> bool:
    return bool(settings.id) or draws_without_id(settings)


def make_plan(job: Job) -> Plan:
    settings = job.settings
    if (settings.budget is None) == (settings.width is None):
        raise PasError("Give either --budget, a number of labels, or --width, the interval width to reach.")
    if settings.method not in ([], [DEFAULT]):
        raise PasError(f"A plan is for the method {DEFAULT}. Leave method out.")
    if settings.estimand == "unlabeled":
        raise PasError("Every new label changes which rows are unlabelled. Plan for the estimand table or process.")
    summary = gather(job)
    result = estimate_summary(summary, job)
    if np.isnan(result.lead.estimate).all():
        raise PasError(f"No group has a {settings.metric} yet, so there is none to plan for. Plan for the mean first.")
    forecast, survey = Forecast.of(result.reading), result.reading.survey
    filled = np.flatnonzero(summary.problems.n_labeled + summary.problems.n_unlabeled)
    cells, rows = cell_keys(summary, filled[survey.problem], survey.stratum), None
    extra, warnings = _extra_labels(settings, forecast), []
    if _can_draw(settings):
        try:
            rows, extra = job.until_settled(lambda: draw(job, cells, forecast, extra))
        except PasError as error:
            if settings.id or settings.to_label or isinstance(error, BudgetTooSmall):
                raise
            warnings.append(f"The plan has numbers of rows, but names no clusters. {error}")
    if rows is None and summary.schema.design.cluster:
        extra = _evened(summary, forecast, extra, settings.width)

    later, counts = forecast.given(extra), (extra, survey.labeled_rows.astype(np.int64), forecast.room)
    columns = [np.bincount(survey.problem, count).astype(np.int64) for count in counts]
    widths = result.lead.upper - result.lead.lower, later.width(extra)
    before = forecast.error(0 * extra)
    figures = before, np.minimum(forecast.error(extra), before), *widths
    columns += [np.where(np.isnan(result.lead.estimate), np.nan, figure) for figure in figures]
    warnings += _warnings(settings, summary.schema.design, forecast, columns[0])
    for warning in warnings:
        log.warning("%s", warning)
    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        "estimand": settings.estimand,
        "metric": settings.metric,
        "extra_labels": int(extra.sum()),
        "problems_with_extra_labels": int((columns[0] > 0).sum()),
        **{name: float(np.nanmean(column)) for name, column in zip(COLUMNS[3:], columns[3:], strict=True)},
        "counts": result.diagnostics["counts"],
        "warnings": [*result.diagnostics["warnings"], *warnings],
        "settings": settings.recorded("plan"),
    }
    design, reserved = summary.schema.design, [*COLUMNS, RUN_ID]
    names = free_names(summary.schema.by, reserved)
    arrays = [pa.array(column, from_pandas=True) for column in columns]
    table = pa.table([*keys.take_rows(summary.keys, filled).columns, *arrays], names=[*names, *COLUMNS])
    by_cell = None
    if design.strata or design.cuts:
        band = ["band"] * bool(design.cuts)
        names = [*free_names([*summary.schema.by, *design.strata], [*reserved, *band]), *band]
        by_cell = pa.table([*cells.columns, *counts], names=[*names, *COLUMNS[:3]])
    return Plan(table, diagnostics, summary.inputs, job.engine.started_session, rows, by_cell)


def _extra_labels(settings: Settings, forecast: Forecast) -> Array:
    if settings.width is not None:
        return for_width(forecast, settings.width)
    if (budget := settings.budget or 0) > (room := forecast.room.sum()):
        cure = "Lower it." if room else "Give the rows that could be labelled too."
        raise PasError(f"The budget is {budget:,} labels, but only {room:,} rows are unlabelled. {cure}")
    return for_budget(forecast, budget)


def _evened(summary: Summary, forecast: Forecast, extra: Array, width: float | None) -> Array:
    """With no draw, the labelled clusters show which cells can only be labelled together."""
    units = summary.units
    filled = units.moments.n_labeled + units.moments.n_unlabeled > 0
    cell = np.unique((units.problem * (units.stratum.max() + 1) + units.stratum)[filled], return_inverse=True)[1]
    cluster = units.cluster[filled]
    block = linked_blocks(cell[cluster != NO_CLUSTER], cluster[cluster != NO_CLUSTER], len(extra))
    running = np.cumsum(at_one_rate(forecast, extra, block, width)).round()
    return np.minimum(np.diff(running, prepend=0).astype(np.int64), forecast.room)


def _warnings(settings: Settings, design: Design, forecast: Forecast, extra: Array) -> list[str]:
    warnings = []
    if settings.width is not None:
        everything = forecast.given(forecast.room).width(forecast.room)
        if short := int((everything > settings.width).sum()):
            warnings.append(
                f"{short:,} groups will not reach a width of {settings.width:g} even with every row labelled."
            )
    if design.label_probability and extra.any() and (settings.unlabeled or not settings.id):
        warnings.append(
            "Another round changes the chances of the earlier labels too, and only the plan's sheet carries them. "
            "Plan with id, give all the rows as the input, and pass the filled sheet to estimate with --labels."
        )
    return warnings
