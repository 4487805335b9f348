"""A series as a line in its band, ready for the template. Places are per cent of the chart, so it fits any width."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.reporting.cells import number_text
from pas_spark.reporting.leaderboard import Axis
from pas_spark.reporting.trend_sentences import latest_change
from pas_spark.reporting.view import Series, Trend

MOST_PERIODS = 1000  # the newest. More would be finer than a screen
_MOST_DOTS = 60
_HALF_STEP = 0.5
_BAND_OVERHANG = 0.25  # in steps, so that a period with no neighbour has a band too
_LONGEST_STEP = 1.5  # a longer one passes over a missing period


@dataclass(frozen=True)
class Chart:
    name: str
    caption: str
    axis: Axis
    first: str  # the periods at its two ends
    last: str
    line: str  # these three are SVG paths
    band: str
    dots: str
    changes: list[tuple[float, float, str]]  # each from the left and from the top, and its tooltip
    stripes: list[tuple[str, float, float]]  # each one's CSS class, left edge and width


def chart(series: Series, trend: Trend) -> Chart | None:
    """None if the series has no figure in the periods that are drawn."""
    shown = np.arange(len(trend.position))[-MOST_PERIODS:]
    known = shown[np.isfinite(series.estimate[shown])]
    if not len(known):
        return None
    changed = shown[series.changed[shown]]
    axis = Axis.around(np.r_[series.estimate[known], series.lower[known], series.upper[known], series.tested[changed]])
    position = trend.position
    time = Axis(position[shown[0]] - _HALF_STEP, position[-1] + _HALF_STEP)

    def points(times: Array, values: Array) -> str:
        return " ".join(f"{x:g},{y:g}" for x, y in zip(time.percents(times), _from_top(axis, values), strict=True))

    is_break = (np.diff(known) > 1) | _is_gap(trend)[known[:-1]]
    runs = np.split(known, np.flatnonzero(is_break) + 1)
    bands = []
    for run in runs:
        run = run[np.isfinite(series.lower[run] + series.upper[run])]
        if len(run):
            times = np.r_[position[run[0]] - _BAND_OVERHANG, position[run], position[run[-1]] + _BAND_OVERHANG]
            ends = np.r_[run[0], run, run[-1]]
            bands.append(f"M{points(times, series.upper[ends])} {points(times[::-1], series.lower[ends[::-1]])}Z")
    dotted = known if len(shown) <= _MOST_DOTS else [run[0] for run in runs if len(run) == 1]
    tooltips = [f"{trend.names[period]}: {number_text(series.tested[period], series.resolution)}" for period in changed]
    across = time.percents(position[changed]).tolist()
    return Chart(
        name=series.name,
        caption=latest_change(series, trend),
        axis=axis,
        first=trend.names[shown[0]],
        last=trend.names[-1] if len(shown) > 1 else "",
        line="".join(f"M{points(position[run], series.estimate[run])}" for run in runs),
        band="".join(bands),
        dots="".join(f"M{points(position[[period]], series.estimate[[period]])}h0" for period in dotted),
        changes=list(zip(across, _from_top(axis, series.tested[changed]).tolist(), tooltips, strict=True)),
        stripes=_stripes(trend, time),
    )


def spans(trend: Trend) -> dict[str, list[tuple[float, float]]]:
    """Where each kind of mark starts and ends, as positions in time."""
    position = trend.position
    is_gap = _is_gap(trend)
    unlabeled = np.flatnonzero(trend.labels == 0)
    runs = np.split(unlabeled, np.flatnonzero((np.diff(unlabeled) > 1) | is_gap[unlabeled[:-1]]) + 1)
    return {
        "unlabeled": [(position[run[0]] - _HALF_STEP, position[run[-1]] + _HALF_STEP) for run in runs if len(run)],
        "missing": [(position[at] + _HALF_STEP, position[at + 1] - _HALF_STEP) for at in np.flatnonzero(is_gap)],
        "model": [(start, start) for start in position[trend.has_new_model] - _HALF_STEP],
    }


def period_table(trend: Trend, most: int) -> pa.Table:
    """The overall figures of the newest periods, in order. The first column holds their names, and the last a note."""
    assert trend.overall
    overall = trend.overall
    remarks = {"changed": overall.changed, "new model": trend.has_new_model, "no labels": trend.labels == 0}
    shown = np.arange(len(trend.names))[-most:]
    figures = {"estimate": overall.estimate, "ci_lower": overall.lower, "ci_upper": overall.upper}
    if trend.is_tested:
        figures["baseline"] = overall.baseline
    figures |= {"n_labeled": trend.labels, "n_unlabeled": trend.rows - trend.labels}
    notes = ["; ".join(remark for remark, applies in remarks.items() if applies[period]) for period in shown]
    columns = {name: column[shown] for name, column in figures.items()}
    return pa.table({trend.unit: trend.names[-most:], **columns, "note": notes})


def _is_gap(trend: Trend) -> Array:
    """For each period but the last: whether some are missing after it."""
    return np.asarray((np.diff(trend.position) > _LONGEST_STEP) & bool(trend.missing))


def _from_top(axis: Axis, values: Array) -> Array:
    return np.asarray((100 - axis.percents(values)).round(1))


def _stripes(trend: Trend, time: Axis) -> list[tuple[str, float, float]]:
    return [
        (kind, time.percent(start), round(time.percent(end) - time.percent(start), 2))
        for kind, of_kind in spans(trend).items()
        for start, end in of_kind
        if end > time.low
    ]
