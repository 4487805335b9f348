"""A leaderboard's rows, and who differs from whom, ready for the template."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array, highest_first
from pas_spark.reporting.cells import number_text, resolution_of
from pas_spark.reporting.names import PAGE_LENGTH, group_names, visible
from pas_spark.reporting.view import Levels, Standing
from pas_spark.stats.decisions import ranks

_EACH_END = 10  # the levels shown at the top and at the bottom, when not all fit
_MOST_NAMED = 4  # a longer list of levels is given by their ranks
_ROUNDING_SLACK = 1e-9  # so that a value on a round number does not push the axis out by a step


@dataclass(frozen=True)
class Axis:
    """The scale on which a leaderboard or a chart is drawn."""

    low: float
    high: float

    @classmethod
    def around(cls, values: Array) -> Axis:
        """An axis that holds all the values, and whose ends are round numbers."""
        low = float(np.nanmin(values))
        high = float(np.nanmax(values))
        size = (high - low) / 2 or abs(high) or 1
        step = 10.0 ** math.floor(math.log10(size))
        first_step = math.floor(low / step + _ROUNDING_SLACK)
        last_step = max(math.ceil(high / step - _ROUNDING_SLACK), first_step + 1)
        return cls(first_step * step, last_step * step)

    def percent(self, value: float) -> float:
        """How far along the axis a value lies, from 0 to 100."""
        return float(self.percents(np.asarray(value)))

    def percents(self, values: Array) -> Array:
        length = (self.high - self.low) or 1
        return np.asarray(np.clip(100 * (values - self.low) / length, 0, 100).round(2))

    @property
    def ends(self) -> tuple[str, str]:
        return f"{self.low:,.12g}", f"{self.high:,.12g}"


@dataclass(frozen=True)
class Entry:
    """One row of a leaderboard."""

    rank: int
    name: str
    estimate: str
    interval: str
    rank_range: str
    point: float  # these three are per cent of the axis
    start: float
    end: float
    skipped_before: int  # the levels left out between this row and the one above


@dataclass(frozen=True)
class Contrast:
    """The levels that one level is clearly ahead of, and those that it cannot be told from."""

    rank: int
    name: str
    ahead_of: str
    level_with: str


@dataclass(frozen=True)
class Leaderboard:
    title: str
    finding: str  # who is first
    headline: str
    axis: Axis
    overall: float | None  # per cent of the axis
    entries: list[Entry]
    differences: str
    contrasts: list[Contrast]
    without_estimate: int
    lower_is_better: bool


@dataclass(frozen=True)
class _Ranked:
    """The levels of a standing in order. A level is known by its index in the standing."""

    order: Array  # the levels that have an estimate, from the best down
    places: Array  # the positions in `order` that are shown
    rank: Array  # of every level
    names: dict[int, str]  # of the levels that the page may mention

    @classmethod
    def of(cls, standing: Standing, most: int, longest_name: int) -> _Ranked:
        levels = standing.levels
        merit = -levels.estimate if standing.lower_is_better else levels.estimate
        order = highest_first(merit)
        places = np.arange(len(order))
        if len(order) > most:
            places = np.concatenate([places[:_EACH_END], places[-_EACH_END:]])
        named = order[places] if standing.versus_each is None else order
        names = dict(zip(named.tolist(), group_names(levels.keys.take(named), longest_name), strict=True))
        one_block = np.zeros(len(levels.estimate), dtype=np.intp)
        return cls(order=order, places=places, rank=ranks(merit, one_block), names=names)

    @property
    def shown(self) -> Array:
        return np.asarray(self.order[self.places])

    def mention(self, levels: Array) -> str:
        """A few levels by their names, or more by their ranks."""
        if len(levels) <= _MOST_NAMED:
            return ", ".join(self.names[level] for level in levels)
        distinct_ranks = np.unique(self.rank[levels])
        gaps = np.flatnonzero(np.diff(distinct_ranks) > 1) + 1
        spans = [_span(run[0], run[-1]) for run in np.split(distinct_ranks, gaps)]
        return f"the {len(levels)} ranked {', '.join(spans)}"


def leaderboard(standing: Standing, overall: Levels | None, most: int, longest_name: int = PAGE_LENGTH) -> Leaderboard:
    """A standing as a leaderboard. Of more than `most` levels, only the highest and the lowest are shown."""
    levels = standing.levels
    overall = None if standing.matches else overall
    ranked = _Ranked.of(standing, most, longest_name)
    on_the_axis = [levels.estimate[ranked.shown], levels.lower[ranked.shown], levels.upper[ranked.shown]]
    if overall:
        on_the_axis.append(overall.estimate)
    axis = Axis.around(np.concatenate(on_the_axis))
    entries = _entries(standing, ranked, axis)
    contrasts = _contrasts(standing, ranked)
    title = visible(" / ".join(levels.keys.column_names))
    headline = _headline(entries[0], entries[-1], standing.lower_is_better)
    return Leaderboard(
        title=title,
        finding=_finding(standing, ranked, title) or headline,
        headline=headline,
        axis=axis,
        overall=axis.percent(overall.estimate[0]) if overall else None,
        entries=entries,
        differences=_differences(standing, contrasts, len(ranked.order)),
        contrasts=contrasts,
        without_estimate=len(levels.estimate) - len(ranked.order),
        lower_is_better=standing.lower_is_better,
    )


def _entries(standing: Standing, ranked: _Ranked, axis: Axis) -> list[Entry]:
    levels = standing.levels
    shown = ranked.shown
    resolution = resolution_of(levels.estimate[shown], levels.lower[shown], levels.upper[shown])
    skipped = np.diff(ranked.places, prepend=-1) - 1
    entries = []
    for level, skipped_before in zip(shown, skipped, strict=True):
        estimate = levels.estimate[level]
        lower = levels.lower[level]
        upper = levels.upper[level]
        has_interval = bool(np.isfinite(lower))
        entry = Entry(
            rank=int(ranked.rank[level]),
            name=ranked.names[level],
            estimate=number_text(estimate, resolution),
            interval=f"{number_text(lower, resolution)} to {number_text(upper, resolution)}" if has_interval else "",
            rank_range=_rank_range(standing, ranked, level),
            point=axis.percent(estimate),
            start=axis.percent(lower if has_interval else estimate),
            end=axis.percent(upper if has_interval else estimate),
            skipped_before=int(skipped_before),
        )
        entries.append(entry)
    return entries


def _rank_range(standing: Standing, ranked: _Ranked, level: int) -> str:
    """Telling two levels apart is the stricter test. A rank is not shown as certain where that test fails."""
    if not standing.rank_range:
        return ""
    best, worst = (end[level] for end in standing.rank_range)
    if best == worst and standing.versus_each is not None:
        possible = ranked.rank[_level_with(standing, ranked, level)]
        return _span(possible.min(), possible.max())
    return _span(best, worst)


def _level_with(standing: Standing, ranked: _Ranked, level: int) -> Array:
    """The level itself and those that it cannot be told from, from the best down."""
    assert standing.versus_each is not None
    return np.asarray(ranked.order[standing.versus_each[level, ranked.order] == 0])


def _finding(standing: Standing, ranked: _Ranked, title: str) -> str:
    """Who is first, or nothing if the levels were not compared in pairs."""
    if standing.versus_each is None:
        return ""
    if not standing.versus_each.any():
        return f"No two values of {title} can be told apart yet."
    tied = _level_with(standing, ranked, ranked.order[0])
    *others, last = (ranked.names[level] for level in tied)
    direction = ", where lower is better" if standing.lower_is_better else ""
    if not others:
        return f"{last} is clearly the {'lowest' if standing.lower_is_better else 'highest'}."
    if len(tied) <= _MOST_NAMED:
        return f"{', '.join(others)} and {last} tie for first{direction}."
    return f"{len(tied)} of {len(ranked.order)} tie for first{direction}, led by {others[0]}."


def _headline(first: Entry, last: Entry, lower_is_better: bool) -> str:
    if first.estimate == last.estimate:
        return f"All have about the same estimate, {first.estimate}."
    best, worst = ("lowest", "highest") if lower_is_better else ("highest", "lowest")
    return f"{first.name} is {best}, at {first.estimate}, and {last.name} is {worst}, at {last.estimate}."


def _contrasts(standing: Standing, ranked: _Ranked) -> list[Contrast]:
    if standing.versus_each is None:
        return []
    order = ranked.order
    contrasts = []
    for level in ranked.shown:
        versus = standing.versus_each[level, order]
        contrast = Contrast(
            rank=int(ranked.rank[level]),
            name=ranked.names[level],
            ahead_of=ranked.mention(order[versus < 0 if standing.lower_is_better else versus > 0]),
            level_with=ranked.mention(order[(versus == 0) & (order != level)]),
        )
        contrasts.append(contrast)
    return contrasts


def _differences(standing: Standing, contrasts: list[Contrast], count: int) -> str:
    """A sentence on how many of the `count` levels clearly differ, or nothing if the method cannot tell."""
    if standing.versus_overall is not None:
        over = np.count_nonzero(standing.versus_overall > 0)
        under = np.count_nonzero(standing.versus_overall < 0)
        return f"Of {count:,}, {over:,} are clearly above the overall figure, and {under:,} clearly below it."
    if standing.versus_each is None:
        return ""
    clear_pairs = np.count_nonzero(standing.versus_each > 0)
    if not clear_pairs:
        return "No two can be told apart yet, so their order may be chance."
    all_pairs = count * (count - 1) // 2
    leader = contrasts[0]
    side = "below" if standing.lower_is_better else "above"
    verdict = f"cannot be told from {leader.level_with}" if leader.level_with else f"is clearly {side} all the others"
    return f"Pairs that clearly differ: {clear_pairs:,} of {all_pairs:,}. {leader.name} {verdict}."


def _span(first: int, last: int) -> str:
    return f"{first:,}" if first == last else f"{first:,}–{last:,}"
