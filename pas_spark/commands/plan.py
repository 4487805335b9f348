"""`plan`: which labels to buy next."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.base.version import __version__
from pas_spark.commands.estimate import estimate_summary
from pas_spark.commands.job import Job
from pas_spark.commands.plan_cells import PlanCells, cells_to_plan_for
from pas_spark.commands.plan_draw import BudgetTooSmall, draw
from pas_spark.commands.plan_first import first_labels
from pas_spark.commands.plan_sheet import Sheet
from pas_spark.commands.summarize import gather
from pas_spark.moments.units import NO_CLUSTER
from pas_spark.outputs.writing import write_table
from pas_spark.reporting.names import period_names
from pas_spark.reporting.sentences import counted
from pas_spark.results.plan import Plan
from pas_spark.results.result import Result
from pas_spark.settings import Settings
from pas_spark.stats.blocks import linked_blocks
from pas_spark.stats.constants import ENOUGH_LABELS
from pas_spark.stats.forecast import Forecast
from pas_spark.stats.methods import DEFAULT
from pas_spark.stats.period_plan import PeriodPlan
from pas_spark.stats.planning import at_one_rate, for_budget, for_width
from pas_spark.summary import Summary
from pas_spark.tables import catalog, keys

COUNTS = ("extra_labels", "n_labeled", "n_unlabeled")
FIGURES = ("mse_before", "mse_after", "width_before", "width_after")
COLUMNS = (*COUNTS, *FIGURES)


def run(job: Job) -> Plan:
    destination = job.destination(Plan.kind)
    path = to_label_path(job.settings)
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


@dataclass(frozen=True)
class _Allocation:
    """The labels that each cell should get, before any row is drawn."""

    cells: PlanCells
    extra: Array
    width: float | None
    forecast: Forecast | None  # for the available rows. There is none before the first label
    warnings: list[str]
    period: PeriodPlan | None = None  # if there is a time, and a forecast

    def evened(self, block: Array) -> Array:
        """About as many labels, with all the cells of a block labelled at one rate."""
        if self.forecast is not None:
            return at_one_rate(self.forecast, self.extra, block, self.width)
        rate = ratio(np.bincount(block, self.extra), np.bincount(block, self.cells.available))
        return np.asarray(rate[block] * self.cells.available)


def make_plan(job: Job) -> Plan:
    settings = job.settings
    _check_settings(settings)
    summary = gather(job)
    pilot = _pilot(summary, job)
    cells, warnings = cells_to_plan_for(job, summary)
    allocation = _allocate(settings, summary, cells, pilot)
    rows, extra, draw_warnings = _drawn(job, summary, allocation)
    warnings += [*draw_warnings, *allocation.warnings]
    if summary.schema.design.label_probability and extra.any() and (settings.unlabeled or not settings.id):
        warnings.append(
            "Another round changes the chances of the earlier labels too, and only the plan's sheet carries them. "
            "Plan with id, give all the rows as the input, and pass the filled sheet to estimate with --labels."
        )
    warnings += _few_label_warnings(summary, cells, extra)
    if pilot is None:
        warnings = [*summary.warnings, *keys.lookalike_warnings(summary.keys), *warnings]
    for warning in warnings:
        log.warning("%s", warning)

    counts = dict(zip(COUNTS, (extra, cells.labeled, cells.available), strict=True))
    columns = {name: np.bincount(cells.problem, count).astype(np.int64) for name, count in counts.items()}
    columns |= _figures(allocation, extra)
    found: dict[str, Any] = {"counts": summary.counts(), "warnings": []} if pilot is None else pilot.diagnostics
    skipped = {"skipped": int(cells.skipped.sum())} if cells.skipped.any() else {}
    diagnostics: dict[str, Any] = {
        "version": __version__,
        "run_id": settings.run_id,
        "estimand": settings.estimand,
        "metric": settings.metric,
        "extra_labels": int(extra.sum()),
        "problems_with_extra_labels": int(np.count_nonzero(columns["extra_labels"])),
        **{name: None if pilot is None else float(np.nanmean(columns[name])) for name in FIGURES},
        **({"period": _period_diagnostics(summary, allocation, extra)} if summary.schema.time else {}),
        "counts": {**found["counts"], **skipped},
        "warnings": [*found["warnings"], *warnings],
        "settings": settings.recorded("plan"),
    }
    return Plan(
        _group_table(summary, cells, columns),
        diagnostics,
        summary.inputs,
        job.engine.started_session,
        rows=rows,
        cells=_cell_table(summary, cells, counts),
    )


def _check_settings(settings: Settings) -> None:
    if (settings.budget is None) == (settings.width is None):
        raise PasError("Give either --budget, a number of labels, or --width, the interval width to reach.")
    if settings.method not in ([], [DEFAULT]):
        raise PasError(f"A plan is for the method {DEFAULT}. Leave method out.")
    if settings.estimand == "unlabeled":
        raise PasError("Every new label changes which rows are unlabelled. Plan for the estimand table or process.")


def _pilot(summary: Summary, job: Job) -> Result | None:
    """The estimates from the labels so far, or None if there are rows but no label yet."""
    if summary.problems.n_unlabeled.any() and not summary.problems.n_labeled.any():
        return None
    result = estimate_summary(summary, job, pools_runs=False)
    if np.isnan(result.lead.estimate).all():
        metric = job.settings.metric
        raise PasError(f"No group has a {metric} yet, so there is none to plan for. Plan for the mean first.")
    return result


def _allocate(settings: Settings, summary: Summary, cells: PlanCells, pilot: Result | None) -> _Allocation:
    _check_budget(settings.budget or 0, summary, cells)
    if pilot is None:
        extra, warnings = first_labels(settings, summary, cells)
        return _Allocation(cells, extra, width=settings.width, forecast=None, warnings=warnings)
    forecast = Forecast.of(pilot.fit, cells.available, cells.in_survey)
    period = PeriodPlan(forecast) if summary.schema.time else None
    warnings = _width_warnings(settings.width, forecast, cells)
    if settings.width is None:
        budget = settings.budget or 0
        extra = period.for_budget(budget) if period else for_budget(forecast, budget)
    else:
        extra = period.for_width(settings.width) if period else for_width(forecast, settings.width)
    return _Allocation(cells, extra, width=settings.width, forecast=forecast, warnings=warnings, period=period)


def _check_budget(budget: int, summary: Summary, cells: PlanCells) -> None:
    available = cells.available.sum()
    if budget <= available:
        return
    besides = f", besides {cells.skipped.sum():,} that could not be judged" if cells.skipped.any() else ""
    cure = "Lower it." if available else "Give the rows that could be labelled too."
    rows = f"rows of the newest period, {_period_name(summary, cells)}," if summary.schema.time else "rows"
    raise PasError(f"The budget is {budget:,} labels, but only {available:,} {rows} are unlabelled{besides}. {cure}")


def _period_name(summary: Summary, cells: PlanCells) -> str:
    time = summary.schema.time
    assert time
    return "".join(period_names(summary.keys.select([summary.schema.by[-1]]).take(cells.in_summary[:1]), time.period))


def _few_label_warnings(summary: Summary, cells: PlanCells, extra: Array) -> list[str]:
    labels = int(cells.labeled.sum() + extra.sum())
    if summary.schema.time is None or labels >= min(ENOUGH_LABELS, cells.labeled.sum() + cells.available.sum()):
        return []
    return [
        f"The newest period will have {counted(labels, 'label')}. With fewer than {ENOUGH_LABELS}, its overall figure "
        "leans on the earlier periods, and a change that the model misses will hardly show."
    ]


def _period_diagnostics(summary: Summary, allocation: _Allocation, extra: Array) -> dict[str, Any]:
    """The period that is planned for. The widths are those of its overall figure."""
    period = allocation.period
    has_forecast = period is not None and period.labels(extra) >= ENOUGH_LABELS
    return {
        "name": _period_name(summary, allocation.cells),
        "problems": int(allocation.cells.problem.max()) + 1,
        "width_before": period.width(np.zeros_like(extra)) if period else None,
        "width_after": period.width(extra) if period and has_forecast else None,
    }


def _width_warnings(width: float | None, forecast: Forecast, cells: PlanCells) -> list[str]:
    if width is None:
        return []
    narrowest = forecast.given(cells.available).width
    short = np.count_nonzero(narrowest > width)
    return [f"{short:,} groups will not reach a width of {width:g} even with every row labelled."] if short else []


def _drawn(job: Job, summary: Summary, allocation: _Allocation) -> tuple[pa.Table | None, Array, list[str]]:
    """The sheet if one can be drawn, the final number of labels for each cell, and warnings."""
    settings = job.settings
    warnings = []
    if _can_draw(settings):
        try:
            rows, extra = job.until_settled(lambda: draw(job, allocation.cells, allocation.extra, allocation.evened))
            return rows, extra, []
        except PasError as error:
            if settings.id or settings.to_label or isinstance(error, BudgetTooSmall):
                raise
            warnings.append(f"The plan has numbers of rows, but names no clusters. {error}")
    if summary.schema.design.cluster and allocation.forecast is not None:
        return None, _evened_by_labeled_clusters(summary, allocation), warnings
    return None, allocation.extra, warnings


def _evened_by_labeled_clusters(summary: Summary, allocation: _Allocation) -> Array:
    """With no draw, the labelled clusters show which cells can only be labelled together."""
    units = summary.units
    filled = units.moments.n_labeled + units.moments.n_unlabeled > 0
    cell = np.unique((units.problem * (units.stratum.max() + 1) + units.stratum)[filled], return_inverse=True)[1]
    planned = allocation.cells.in_survey
    if summary.schema.time:
        # The newest period may have no labelled cluster yet, so the earlier periods speak for its groups.
        series = keys.group_rows(summary.keys.select(range(summary.keys.num_columns - 1)))[0]
        cell = series[units.problem[filled]]
        planned = series[allocation.cells.in_summary]
    cluster = units.cluster[filled]
    block = linked_blocks(cell[cluster != NO_CLUSTER], cluster[cluster != NO_CLUSTER], cell.max() + 1)[planned]
    running = np.cumsum(allocation.evened(block)).round()
    return np.minimum(np.diff(running, prepend=0).astype(np.int64), allocation.cells.available)


def _figures(allocation: _Allocation, extra: Array) -> dict[str, Array]:
    """Each group's squared error and interval width, now and with the extra labels. NaN where nothing shows them."""
    before = allocation.forecast
    if before is None:
        return {name: np.full(allocation.cells.problem.max() + 1, np.nan) for name in FIGURES}
    after = before.given(extra)
    figures = {
        "mse_before": before.error,
        "mse_after": after.error,
        "width_before": before.width,
        "width_after": after.width,
    }
    period = allocation.period
    if period and period.is_one_series:
        for when, labels in (("before", np.zeros_like(extra)), ("after", extra)):
            if period.labels(labels) >= ENOUGH_LABELS:
                figures[f"mse_{when}"] = np.array([period.error(labels)])
                figures[f"width_{when}"] = np.array([period.width(labels)])
    return {name: np.where(before.has_estimate, figure, np.nan) for name, figure in figures.items()}


def _group_table(summary: Summary, cells: PlanCells, columns: dict[str, Array]) -> pa.Table:
    planned = keys.take_rows(summary.keys, np.unique(cells.in_summary))
    key_names = summary.schema.key_names(COLUMNS)
    arrays = [pa.array(columns[name], from_pandas=True) for name in COLUMNS]
    return pa.table([*planned.columns, *arrays], names=[*key_names, *COLUMNS])


def _cell_table(summary: Summary, cells: PlanCells, counts: dict[str, Array]) -> pa.Table | None:
    design = summary.schema.design
    if not (design.strata or design.cuts):
        return None
    band = ["band"] if design.cuts else []
    key_names = summary.schema.key_names([*COLUMNS, *band], [*summary.schema.by, *design.strata])
    return pa.table([*cells.keys.columns, *counts.values()], names=[*key_names, *band, *counts])
