"""The figures. They use no pyplot state, so they leave a notebook's settings alone."""

from __future__ import annotations

import base64
import io
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, ScalarFormatter

from pas_spark.base.arrays import Array, highest_first
from pas_spark.reporting.figure_names import figure_names
from pas_spark.reporting.listing import Listing
from pas_spark.reporting.sentences import level_text, subject
from pas_spark.reporting.trend_chart import spans
from pas_spark.reporting.view import EstimatesView, Trend
from pas_spark.stats.methods import DEFAULT
from pas_spark.tables.keys import no_columns

MOST_INTERVALS = 300
MOST_POINTS = 4000
_MOST_NAMED = 100  # with more groups, the axis shows ranks in place of names
_MOST_LARGE_POINTS = 100
_DOTS_PER_INCH = 140
_BACKTEST_INCHES = (5.2, 4.4)
_MARKERS = "osD^v<>phX"

_BLUE = "#1f5fa8"
_LIGHT_BLUE = "#9dbde3"
_ORANGE = "#d9822b"
_RED = "#b3261e"
_GREY = "#70777f"
_LIGHT_GREY = "#e8eaed"
_REFERENCE_LINE: dict[str, Any] = {"color": _GREY, "linestyle": "--", "linewidth": 1}
_MOST_TIME_TICKS = 5
_TIME_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    "unlabeled": ("No labels yet", {"color": _ORANGE, "alpha": 0.2, "linewidth": 0}),
    "missing": ("No rows", {"color": _LIGHT_GREY, "linewidth": 0, "zorder": 3}),
    "model": ("New model", _REFERENCE_LINE),
}


class _Figure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
    return buffer.getvalue()


def data_uri(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def _new_figure(x_label: str, y_label: str, inches: tuple[float, float] = (4.2, 3.4)) -> tuple[Figure, Any]:
    """An empty figure, and its one set of axes."""
    figure = _Figure(figsize=inches, layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=_LIGHT_GREY, linewidth=0.6)
    axes.set_axisbelow(True)
    return figure, axes


def _add_legend(axes: Any) -> None:
    axes.figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)


def _thinned(values: Array, most: int) -> Array:
    """At most `most` of the values, evenly spaced from the first to the last."""
    if len(values) <= most:
        return values
    return np.asarray(values[np.unique(np.linspace(0, len(values) - 1, most).astype(int))])


def result_figures(result: EstimatesView) -> dict[str, Figure]:
    """The ranked estimates or the trend, and the figures of the report's method section, by name."""
    listing = Listing.of(result)
    estimates = _over_time(result, result.trend) if result.trend else _ranked(result, listing)
    return {"estimates": estimates} | method_figures(result, listing)


def method_figures(result: EstimatesView, listing: Listing) -> dict[str, Figure]:
    """The figures of the report's method section, by name.

    A method that does not shrink has no risk curve. A run with strata or with no prediction has no calibration.
    """
    figures = {}
    if result.summary.schema.predictions and not result.is_stratified:
        figures["calibration"] = _calibration(result, listing)
    if result.lead.risk_at is not None:
        figures["risk"] = _risk(result)
    figures["weights"] = _weights(result, listing)
    return figures


def _ranked(result: EstimatesView, listing: Listing) -> Figure:
    """Each group's estimate and interval, from the best down."""
    estimate = listing.column("estimate")
    order = highest_first(-estimate if result.diagnostics["settings"]["better"] == "lower" else estimate)
    places = _thinned(np.arange(len(order)), MOST_INTERVALS)
    rows = order[places]
    ranks = places + 1
    is_named = 0 < len(order) <= _MOST_NAMED
    named_rows = rows if is_named else rows[:0]
    keys = listing.table.select(range(listing.keys)).take(named_rows)
    (*names, title), fonts = figure_names(keys, subject(result))

    if is_named:
        lines_in_a_name = max((name.count("\n") for name in names), default=0) + 1
        row_inches = 0.08 + 0.17 * lines_in_a_name
        figure, axes = _new_figure("", "", inches=(9.0, 1.4 + len(rows) * row_inches))
    else:
        figure, axes = _new_figure("", "Rank", inches=(9.0, 6.0))
    axes.set_xlabel(title, fontfamily=fonts, parse_math=False)
    point_size = 22 if is_named else 8
    lower = listing.column("ci_lower")[rows]
    upper = listing.column("ci_upper")[rows]
    if np.isfinite(lower).any():
        axes.hlines(ranks, lower, upper, color=_LIGHT_BLUE, label=f"{level_text(result.diagnostics)} interval")
    if not result.is_stratified:
        label_mean = listing.column("label_mean")[rows]
        axes.scatter(
            label_mean, ranks, s=point_size, c=_ORANGE, marker="x", linewidths=0.8, label="Labels alone", zorder=2
        )
    axes.scatter(estimate[rows], ranks, s=point_size, c=_BLUE, linewidths=0, label="Estimate", zorder=3)
    if is_named:
        axes.set_yticks(ranks, names, fontfamily=fonts, fontsize=9, parse_math=False)
    axes.set_ylim(len(order) + 0.6, 0.4)  # rank 1 is at the top
    _add_legend(axes)
    return figure


def _over_time(result: EstimatesView, trend: Trend) -> Figure:
    """The overall series in its band. A method that has none gets the series of its largest groups."""
    drawn = [trend.overall] if trend.overall else list(trend.groups)
    ticks = _thinned(np.arange(len(trend.names)), _MOST_TIME_TICKS)
    texts = [subject(result), *(series.name for series in drawn), *(trend.names[tick] for tick in ticks)]
    (_, title, *names), fonts = figure_names(no_columns(1), *texts)
    figure, axes = _new_figure("", "", inches=(9.0, 4.0))
    axes.set_ylabel(title, fontfamily=fonts, parse_math=False)
    axes.set_xticks(trend.position[ticks], names[len(drawn) :], fontfamily=fonts, fontsize=9, parse_math=False)
    for index, series in enumerate(drawn):
        colour = _BLUE if trend.overall else f"C{index}"
        axes.fill_between(trend.position, series.lower, series.upper, color=colour, alpha=0.2, linewidth=0)
        axes.plot(trend.position, series.estimate, color=colour, marker=".", label=names[index].replace("$", r"\$"))
        if series.changed.any():
            axes.scatter(
                trend.position[series.changed], series.tested[series.changed], c=_RED, zorder=3, label="Changed"
            )
    for kind, of_kind in spans(trend).items():
        label, style = _TIME_MARKS[kind]
        for index, (start, end) in enumerate(of_kind):
            draw = partial(axes.axvspan, start, end) if end > start else partial(axes.axvline, start)
            draw(label=None if index else label, **style)
    _add_legend(axes)
    return figure


def _calibration(result: EstimatesView, listing: Listing) -> Figure:
    """Each group's mean label against its mean prediction."""
    has_several = len(result.summary.schema.predictions) > 1
    figure, axes = _new_figure("Mean of the first prediction" if has_several else "Mean prediction", "Mean label")
    prediction = listing.column("prediction_mean")
    label = listing.column("label_mean")
    label_count = listing.column("n_labeled")
    labeled = np.flatnonzero(label_count > 0)
    if not len(labeled):
        return figure
    rows = _thinned(labeled[np.argsort(prediction[labeled])], MOST_POINTS)
    colours = np.where(listing.oddness[rows] > 0, _RED, _ORANGE)
    point_size = 12 if len(rows) > _MOST_LARGE_POINTS else 30
    axes.scatter(prediction[rows], label[rows], s=point_size, c=colours, alpha=0.6, linewidths=0)
    axes.locator_params(nbins=5)
    low = prediction[rows[0]]
    high = prediction[rows[-1]]
    if low <= label[rows].max() and high >= label[rows].min():
        axes.plot([low, high], [low, high], label="Equal", **_REFERENCE_LINE)
    if high > low:
        trend = np.polynomial.Polynomial.fit(prediction[labeled], label[labeled], 1, w=np.sqrt(label_count[labeled]))
        axes.plot([low, high], trend(np.array([low, high])), color=_BLUE, label="Trend")
    drawn_lines, _ = axes.get_legend_handles_labels()
    if drawn_lines:
        _add_legend(axes)
    return figure


def _risk(result: EstimatesView) -> Figure:
    """The estimated risk for each ω, and the ω that was chosen."""
    risk_at = result.lead.risk_at
    omega = result.lead.omega
    assert risk_at is not None and omega is not None
    figure, axes = _new_figure("ω  (higher follows the labels more)", "Risk estimate")
    # The curve bends where ω is near the risk with no shrinkage, so the grid spans that and the chosen ω.
    unshrunk_risk = risk_at(np.inf) or result.diagnostics["classical_risk"]
    finite_omega = omega if 0 < omega < np.inf else unshrunk_risk
    lowest = min(finite_omega / 10, unshrunk_risk / 300)
    highest = max(finite_omega * 10, unshrunk_risk * 300)
    grid = np.geomspace(lowest, highest, num=60)
    risks = np.array([risk_at(value) for value in grid])
    axes.semilogx(grid, risks, color=_BLUE)
    axes.axhline(risk_at(np.inf), label="No shrinkage", **_REFERENCE_LINE)
    omega_text = "∞" if np.isinf(omega) else f"{omega:.3g}"
    omega_on_the_grid = np.clip(omega, grid[0], grid[-1])
    axes.scatter(omega_on_the_grid, risk_at(omega), s=45, c=_RED, zorder=3, label=f"Chosen: ω = {omega_text}")
    if risks.max() > 4 * unshrunk_risk:  # a steep end would flatten the part that matters
        axes.set_ylim(min(risks.min(), 0), 3 * unshrunk_risk)
    _add_legend(axes)
    return figure


def _weights(result: EstimatesView, listing: Listing) -> Figure:
    """Each group's weight on its own data, against its number of labels."""
    figure, axes = _new_figure("Labels in the group", "Weight on its own data")
    label_count = listing.column("n_labeled")
    weight = result.table["weight"].to_numpy()
    rows = _thinned(np.argsort(label_count, kind="stable"), MOST_POINTS)
    axes.scatter(label_count[rows], weight[rows], s=12, c=_BLUE, alpha=0.5, linewidths=0, clip_on=False)
    axes.set_ylim(0, 1)
    needs_log_scale = label_count.max() > 50 * max(label_count.min(), 1)
    if needs_log_scale:
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter(ScalarFormatter())
    else:
        axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1, nbins=5)
    axes.set_xlim(0, 1.05 * label_count.max() + 0.5)
    return figure


def backtest_figures(scores: pa.Table, diagnostics: dict[str, Any]) -> dict[str, Figure]:
    """Each method's error and coverage, by name: as dots for one labelled fraction, and as curves for several."""
    table = scores.to_pandas()
    aim = 1 - diagnostics["alpha"]
    if table.fraction.nunique() == 1:
        error, _ = _dots_by_method(table, "mse", "Mean squared error")
        coverage, axes = _dots_by_method(table, "coverage", "Coverage")
        axes.axvline(aim, **_REFERENCE_LINE)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    else:
        error, axes = _curves_by_fraction(table, "mse", "Mean squared error")
        _use_log_scale_if_spread(axes, table.mse.dropna())
        coverage, axes = _curves_by_fraction(table, "coverage", "Coverage")
        axes.axhline(aim, **_REFERENCE_LINE)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    return {"error": error, "coverage": coverage}


def _dots_by_method(table: pd.DataFrame, column: str, title: str) -> tuple[Figure, Any]:
    figure, axes = _new_figure(title, "", inches=_BACKTEST_INCHES)
    rows = table[table[column].notna()]
    axes.errorbar(rows[column], rows.method, xerr=rows.get(f"{column}_se"), fmt="o", color=_BLUE)
    axes.invert_yaxis()
    return figure, axes


def _curves_by_fraction(table: pd.DataFrame, column: str, title: str) -> tuple[Figure, Any]:
    figure, axes = _new_figure("Share of rows labelled", title, inches=_BACKTEST_INCHES)
    rows = table[table[column].notna()]
    # Methods are numbered in the whole table, so that each looks the same in both figures.
    for index, method in enumerate(table.method.unique()):
        curve = rows[rows.method == method].sort_values("fraction")
        if len(curve):
            axes.errorbar(
                curve.fraction,
                curve[column],
                yerr=curve.get(f"{column}_se"),
                label=method,
                color=f"C{index}",
                marker=_MARKERS[index % len(_MARKERS)],
                markersize=4,
                linewidth=2.4 if method == DEFAULT else 1,
            )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    if len(rows):
        _add_legend(axes)
    return figure, axes


def _use_log_scale_if_spread(axes: Any, errors: pd.Series) -> None:
    """Errors that span over a factor of ten get a log scale, with fewer ticks from a factor of a thousand."""
    if not ((errors > 0).all() and errors.max() > 10 * errors.min()):
        return
    ticks_in_a_decade = (1, 2, 5) if errors.max() < 1000 * errors.min() else (1,)
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=ticks_in_a_decade))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
