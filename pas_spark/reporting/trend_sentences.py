"""What a series shows, in plain words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.reporting.cells import number_text
from pas_spark.reporting.names import visible
from pas_spark.reporting.sentences import counted, level_text, subject
from pas_spark.reporting.view import EstimatesView, Series, Trend

_MOST_NAMED = 3


def describe_trend(result: EstimatesView, trend: Trend) -> list[str]:
    """The newest period's figure and what changed in it. Then earlier changes, and what to watch for."""
    finding = " ".join(filter(None, [_newest_figure(result, trend), _newest_groups(trend), _late_news(trend)]))
    return [finding, *_earlier_changes(trend), *_remarks(trend)]


def latest_change(series: Series, trend: Trend) -> str:
    """Such as "up from 0.12 to 0.31 (2026-01-28)", or nothing if the series never changed."""
    if not series.changed.any():
        return ""
    period = np.flatnonzero(series.changed)[-1]
    return f"{_move(series, period)} ({trend.names[period]})"


def how_changes_are_found(trend: Trend) -> str:
    return (
        f"Each {trend.unit} is compared with the {counted(trend.window, trend.unit)} before it. With nothing changing, "
        f"at most {100 * trend.false_alarm_rate:g}% of {trend.unit}s should be marked overall"
        f"{', and as many in any group' if trend.groups else ''}."
    )


def _move(series: Series, period: int) -> str:
    before = series.baseline[period]
    after = series.tested[period]
    figures = (number_text(figure, series.resolution) for figure in (before, after))
    return f"{'up' if after > before else 'down'} from {' to '.join(figures)}"


def _newest_figure(result: EstimatesView, trend: Trend) -> str:
    overall = trend.overall
    newest = trend.names[-1]
    what = subject(result)
    if overall is None:
        return f"{what[0].upper()}{what[1:]} is estimated for each group, up to {newest}."
    if np.isnan(overall.estimate[-1]):
        return f"{newest}: there is no estimate of the {what} yet."
    estimate, lower, upper, baseline = (
        number_text(figure[-1], overall.resolution)
        for figure in (overall.estimate, overall.lower, overall.upper, overall.baseline)
    )
    line = f"{newest}: {what} is {'' if trend.labels[-1] else 'forecast at '}{estimate}"
    if lower:
        line += f" ({level_text(result.diagnostics)} interval {lower} to {upper})"
    if not baseline:
        return line + "."
    earlier = int(np.sum(trend.position[:-1] >= trend.position[-1] - trend.window))
    before = f"{baseline} in the {counted(earlier, trend.unit) if earlier > 1 else trend.unit} before"
    if not overall.changed[-1]:
        return f"{line}, with no clear change from {before}."
    return f"{line}, clearly {'up' if overall.tested[-1] > overall.baseline[-1] else 'down'} from {before}."


def _newest_groups(trend: Trend) -> str:
    if not trend.is_tested or trend.last_change is None:
        return ""
    count = int(np.sum(trend.last_change == len(trend.names) - 1))
    if not count:
        return "No group clearly changed."
    moves = [f"{series.name} is {_move(series, -1)}" for series in trend.groups[: min(count, _MOST_NAMED)]]
    more = f"; and {count - len(moves):,} more" if count > len(moves) else ""
    return f"{count:,} of {_groups(trend)} changed: {'; '.join(moves)}{more}."


def _late_news(trend: Trend) -> str:
    """While the newest periods wait for their labels, a change in the last one that has some is news too."""
    labeled = np.flatnonzero(trend.labels)
    if not len(labeled) or trend.labels[-1]:
        return ""
    period = labeled[-1]
    changed = ["the overall figure"] if trend.overall and trend.overall.changed[period] else []
    if trend.last_change is not None and (trend.last_change == period).any():
        changed.append(counted(int(np.sum(trend.last_change == period)), "group"))
    if not changed:
        return ""
    return f"The newest {trend.unit} with labels, {trend.names[period]}, shows a change in {' and in '.join(changed)}."


def _groups(trend: Trend) -> str:
    assert trend.last_change is not None
    return f"{counted(len(trend.last_change), 'group')} by {visible(', '.join(trend.group_keys))}"


def _earlier_changes(trend: Trend) -> list[str]:
    lines = []
    newest = len(trend.names) - 1
    if trend.overall and trend.overall.changed[:-1].any():
        periods = np.flatnonzero(trend.overall.changed[:-1])
        also = f" It changed in {counted(len(periods) - 1, trend.unit)} before that." if len(periods) > 1 else ""
        move = _move(trend.overall, periods[-1])
        lines.append(f"Earlier, the overall figure went {move} ({trend.names[periods[-1]]}).{also}")
    if trend.last_change is not None:
        count = np.count_nonzero((trend.last_change >= 0) & (trend.last_change < newest))
        latest = next((series for series in trend.groups if series.changed.any() and not series.changed[-1]), None)
        example = f" The latest is {latest.name}, {latest_change(latest, trend)}." if latest else ""
        if count:
            lines.append(f"{count:,} of {_groups(trend)} last changed in an earlier {trend.unit}.{example}")
    return lines


def _remarks(trend: Trend) -> list[str]:
    remarks = []
    unlabeled = trend.labels == 0
    if unlabeled.any():
        has_figure = trend.overall is not None and np.isfinite(trend.overall.estimate[unlabeled]).any()
        forecast = " A figure with no labels is a forecast, which cannot show a change that the model misses."
        remarks.append(f"No labels yet: {_periods(trend, unlabeled)}.{forecast * bool(has_figure)}")
    if trend.has_new_model.any():
        remarks.append(f"A new model version starts: {_periods(trend, trend.has_new_model)}.")
    if trend.is_tested and trend.first_tested > 1:
        periods = counted(len(trend.names) - trend.first_tested, trend.unit)
        remarks.append(
            f"To save time, only the last {periods} were checked for changes here. The table of changes has all."
        )
    if trend.missing:
        remarks.append(f"Missing, with no rows: {_last_few(trend.missing, trend.unit)}.")
    return remarks


def _periods(trend: Trend, mask: Array) -> str:
    return _last_few([trend.names[period] for period in np.flatnonzero(mask)], trend.unit)


def _last_few(names: Sequence[str], unit: str) -> str:
    named = ", ".join(names[-_MOST_NAMED:])
    return named if len(names) <= _MOST_NAMED else f"{counted(len(names), unit)}, of which the last are {named}"
