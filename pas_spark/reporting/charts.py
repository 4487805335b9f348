"""The figures. They use no pyplot state, so they leave a notebook's settings alone."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, ScalarFormatter

from pas_spark.base.arrays import Array, highest_first
from pas_spark.reporting.figure_names import figure_names
from pas_spark.reporting.listing import Listing
from pas_spark.reporting.sentences import level_text, subject
from pas_spark.reporting.view import EstimatesView
from pas_spark.stats.methods import DEFAULT

MOST_INTERVALS, MOST_POINTS, _MOST_NAMED = 300, 4000, 100
_BLUE, _ORANGE, _GREY, _RED = "#1f5fa8", "#d9822b", "#70777f", "#b3261e"


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140)
    return buffer.getvalue()


def data_uri(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def _axes(x: str, y: str, size: tuple[float, float] = (4.2, 3.4)) -> tuple[Figure, Any]:
    figure = _Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8eaed", linewidth=0.6)
    axes.set_axisbelow(True)
    return figure, axes


def _legend(axes: Any, columns: int = 3) -> None:
    axes.figure.legend(loc="outside upper center", ncols=columns, frameon=False, fontsize=9)


def _spread(order: Array, most: int) -> Array:
    return order[np.unique(np.linspace(0, len(order) - 1, most).astype(int))] if len(order) > most else order


def result_figures(result: EstimatesView) -> dict[str, Figure]:
    listing = Listing.of(result)
    return {"estimates": _ranked(result, listing)} | method_figures(result, listing)


def method_figures(result: EstimatesView, listing: Listing) -> dict[str, Figure]:
    """A method that does not shrink has no risk curve, and a run with strata or no prediction no calibration."""
    figures = {}
    if result.summary.schema.predictions and not result.is_stratified:
        figures["calibration"] = _calibration(result, listing)
    if result.lead.risk_at is not None:
        figures["risk"] = _risk(result)
    return figures | {"weights": _weights(result, listing)}


def _ranked(result: EstimatesView, listing: Listing) -> Figure:
    estimate = listing.column("estimate")
    order = highest_first(estimate)
    places = _spread(np.arange(len(order)), MOST_INTERVALS)
    rows, is_named = order[places], 0 < len(order) <= _MOST_NAMED
    keys = listing.table.select(range(listing.keys)).take(rows[: _MOST_NAMED * is_named])
    (*names, title), fonts = figure_names(keys, subject(result))
    lines = max((name.count("\n") for name in names), default=0) + 1
    height = 1.4 + len(rows) * (0.08 + 0.17 * lines) if is_named else 6.0
    figure, axes = _axes("", "" if is_named else "Rank", (9.0, height))
    axes.set_xlabel(title, fontfamily=fonts, parse_math=False)
    size = 22 if is_named else 8
    if np.isfinite(lower := listing.column("ci_lower")[rows]).any():
        label = f"{level_text(result.diagnostics)} interval"
        axes.hlines(places + 1, lower, listing.column("ci_upper")[rows], color="#9dbde3", label=label)
    if not result.is_stratified:
        alone = listing.column("label_mean")[rows]
        axes.scatter(alone, places + 1, size, _ORANGE, marker="x", linewidths=0.8, label="Labels alone", zorder=2)
    axes.scatter(estimate[rows], places + 1, size, _BLUE, linewidths=0, label="Estimate", zorder=3)
    if is_named:
        axes.set_yticks(places + 1, names, fontfamily=fonts, fontsize=9, parse_math=False)
    axes.set_ylim(len(order) + 0.6, 0.4)
    _legend(axes)
    return figure


def _calibration(result: EstimatesView, listing: Listing) -> Figure:
    figure, axes = _axes(
        "Mean of the first prediction" if len(result.summary.schema.predictions) > 1 else "Mean prediction",
        "Mean label",
    )
    x, y, n = (listing.column(name) for name in ("prediction_mean", "label_mean", "n_labeled"))
    labeled = np.flatnonzero(n > 0)
    if not len(labeled):
        return figure
    rows = _spread(labeled[np.argsort(x[labeled])], MOST_POINTS)
    colours = np.where(listing.oddness[rows] > 0, _RED, _ORANGE)
    axes.scatter(x[rows], y[rows], 12 if len(rows) > 100 else 30, colours, alpha=0.6, linewidths=0)
    axes.locator_params(nbins=5)
    low, high = x[rows[0]], x[rows[-1]]
    if low <= y[rows].max() and high >= y[rows].min():
        axes.plot([low, high], [low, high], color=_GREY, linestyle="--", linewidth=1, label="Equal")
    if high > low:
        line = np.polynomial.Polynomial.fit(x[labeled], y[labeled], 1, w=np.sqrt(n[labeled]))
        axes.plot([low, high], line(np.array([low, high])), color=_BLUE, label="Trend")
    if axes.get_legend_handles_labels()[0]:
        _legend(axes)
    return figure


def _risk(result: EstimatesView) -> Figure:
    risk_at, omega = result.lead.risk_at, result.lead.omega
    assert risk_at is not None and omega is not None
    figure, axes = _axes("ω  (higher follows the labels more)", "Risk estimate")
    unit = risk_at(np.inf) or result.diagnostics["classical_risk"]
    inside = omega if 0 < omega < np.inf else unit
    grid = np.geomspace(min(inside / 10, unit / 300), max(inside * 10, unit * 300), 60)
    risks = np.array([risk_at(value) for value in grid])
    axes.semilogx(grid, risks, color=_BLUE)
    axes.axhline(risk_at(np.inf), color=_GREY, linestyle="--", linewidth=1, label="No shrinkage")
    shown = "∞" if np.isinf(omega) else f"{omega:.3g}"
    axes.scatter(np.clip(omega, grid[0], grid[-1]), risk_at(omega), 45, _RED, zorder=3, label=f"Chosen: ω = {shown}")
    if risks.max() > 4 * unit:
        axes.set_ylim(min(risks.min(), 0), 3 * unit)
    _legend(axes)
    return figure


def _weights(result: EstimatesView, listing: Listing) -> Figure:
    figure, axes = _axes("Labels in the group", "Weight on its own data")
    n, weight = listing.column("n_labeled"), result.table["weight"].to_numpy()
    rows = _spread(np.argsort(n, kind="stable"), MOST_POINTS)
    axes.scatter(n[rows], weight[rows], 12, _BLUE, alpha=0.5, linewidths=0, clip_on=False)
    axes.set_ylim(0, 1)
    if n.max() > 50 * max(n.min(), 1):
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter(ScalarFormatter())
    else:
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1, nbins=5)
    axes.set_xlim(0, 1.05 * n.max() + 0.5)
    return figure


def backtest_figures(scores: pa.Table, diagnostics: dict[str, Any]) -> dict[str, Figure]:
    table = scores.to_pandas()
    figures = {}
    for name, column, title in (("error", "mse", "Mean squared error"), ("coverage", "coverage", "Coverage")):
        rows = table[table[column].notna()]
        if table.fraction.nunique() == 1:
            figure, axes = _axes(title, "", (5.2, 4.4))
            errors = rows.mse_se if column == "mse" else None
            axes.errorbar(rows[column], rows.method, xerr=errors, fmt="o", color=_BLUE)
            axes.invert_yaxis()
            scale, line = axes.xaxis, axes.axvline
        else:
            figure, axes = _axes("Share of rows labelled", title, (5.2, 4.4))
            for index, method in enumerate(table.method.unique()):
                if len(own := rows[rows.method == method].sort_values("fraction")):
                    style = {
                        "color": f"C{index}",
                        "marker": "osD^v<>phX"[index % 10],
                        "linewidth": 2.4 if method == DEFAULT else 1,
                    }
                    axes.errorbar(
                        own.fraction,
                        own[column],
                        own.mse_se if column == "mse" else None,
                        markersize=4,
                        label=method,
                        **style,
                    )
            axes.xaxis.set_major_formatter(PercentFormatter(1))
            if column == "mse" and (rows.mse > 0).all() and rows.mse.max() > 10 * rows.mse.min():
                axes.set_yscale("log")
                axes.yaxis.set_major_locator(
                    LogLocator(subs=(1, 2, 5) if rows.mse.max() < 1e3 * rows.mse.min() else (1,))
                )
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter(NullFormatter())
            if len(rows):
                _legend(axes)
            scale, line = axes.yaxis, axes.axhline
        if column == "coverage":
            line(1 - diagnostics["alpha"], color=_GREY, linestyle="--", linewidth=1)
            scale.set_major_formatter(PercentFormatter(1))
        figures[name] = figure
    return figures
