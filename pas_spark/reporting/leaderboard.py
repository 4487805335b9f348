"""A leaderboard's rows, and who differs from whom, ready for the template."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pas_spark.base.arrays import Array, highest_first
from pas_spark.reporting.cells import number_text, resolution_of
from pas_spark.reporting.names import group_names, visible
from pas_spark.reporting.view import Levels, Standing
from pas_spark.stats.decisions import ranks

_EACH_END, _MOST_NAMED = 10, 4


@dataclass(frozen=True)
class Axis:
    low: float
    high: float

    @classmethod
    def around(cls, values: Array) -> Axis:
        """Its ends are round numbers."""
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        step = 10.0 ** math.floor(math.log10((high - low) / 2 or abs(high) or 1))
        first = math.floor(low / step + 1e-9)
        return cls(first * step, max(math.ceil(high / step - 1e-9), first + 1) * step)

    def percent(self, value: float) -> float:
        return round(float(np.clip(100 * (value - self.low) / ((self.high - self.low) or 1), 0, 100)), 2)

    @property
    def ends(self) -> tuple[str, str]:
        return f"{self.low:,.12g}", f"{self.high:,.12g}"


@dataclass(frozen=True)
class Entry:
    rank: int
    name: str
    estimate: str
    interval: str
    rank_range: str
    point: float  # these three are per cent of the axis
    start: float
    end: float
    skipped_before: int


@dataclass(frozen=True)
class Contrast:
    rank: int
    name: str
    higher_than: str
    level_with: str


@dataclass(frozen=True)
class Leaderboard:
    title: str
    headline: str
    axis: Axis
    overall: float | None  # per cent of the axis
    entries: list[Entry]
    differences: str
    contrasts: list[Contrast]
    without_estimate: int


def leaderboard(standing: Standing, overall: Levels | None, most: int) -> Leaderboard:
    """Of more than `most` levels, the highest and the lowest are shown."""
    levels = standing.levels
    known = len(order := highest_first(levels.estimate))
    places = np.arange(known) if known <= most else np.r_[:_EACH_END, known - _EACH_END : known]
    shown, rank = order[places], ranks(levels.estimate, np.zeros(len(levels.estimate), dtype=np.intp))
    named = order if standing.versus_each is not None else shown
    names = dict(zip(named.tolist(), group_names(levels.keys.take(named)), strict=True))
    estimate, lower, upper = levels.estimate[shown], levels.lower[shown], levels.upper[shown]
    middle = overall.estimate if overall else np.empty(0)
    axis, resolution = Axis.around(np.r_[estimate, lower, upper, middle]), resolution_of(estimate, lower, upper)
    entries = []
    for at, point, low, high, step in zip(shown, estimate, lower, upper, np.diff(places, prepend=-1), strict=True):
        has_interval = bool(np.isfinite(low))
        entries.append(
            Entry(
                int(rank[at]),
                names[at],
                number_text(point, resolution),
                f"{number_text(low, resolution)} to {number_text(high, resolution)}" if has_interval else "",
                _span(standing.rank_range[0][at], standing.rank_range[1][at]) if standing.rank_range else "",
                axis.percent(point),
                axis.percent(low if has_interval else point),
                axis.percent(high if has_interval else point),
                skipped_before=int(step) - 1,
            )
        )
    first, last = entries[0], entries[-1]
    headline = f"{first.name} is highest, at {first.estimate}, and {last.name} is lowest, at {last.estimate}."
    if first.estimate == last.estimate:
        headline = f"All have about the same estimate, {first.estimate}."
    contrasts = []
    if standing.versus_each is not None:
        for at in shown:
            versus = standing.versus_each[at, order]
            below, alike = order[versus > 0], order[(versus == 0) & (order != at)]
            contrasts.append(Contrast(int(rank[at]), names[at], _some(below, names, rank), _some(alike, names, rank)))
    return Leaderboard(
        visible(" / ".join(levels.keys.column_names)),
        headline,
        axis,
        axis.percent(middle[0]) if overall else None,
        entries,
        _differences(standing, contrasts, known),
        contrasts,
        len(levels.estimate) - known,
    )


def _differences(standing: Standing, contrasts: list[Contrast], count: int) -> str:
    if standing.versus_overall is not None:
        over, under = np.count_nonzero(standing.versus_overall > 0), np.count_nonzero(standing.versus_overall < 0)
        return f"Of {count:,}, {over:,} are clearly above the overall figure, and {under:,} clearly below it."
    if standing.versus_each is None:
        return ""
    pairs, first = count * (count - 1) // 2, contrasts[0]
    if not (clear := np.count_nonzero(standing.versus_each > 0)):
        return "No two can be told apart yet, so their order may be chance."
    lead = f"cannot be told from {first.level_with}" if first.level_with else "is clearly above all the others"
    return f"Pairs that clearly differ: {clear:,} of {pairs:,}. {first.name} {lead}."


def _some(levels: Array, names: dict[int, str], rank: Array) -> str:
    """A few by name, and more by their ranks."""
    if len(levels) <= _MOST_NAMED:
        return ", ".join(names[at] for at in levels)
    own = np.unique(rank[levels])
    runs = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
    return f"the {len(levels)} ranked {', '.join(_span(run[0], run[-1]) for run in runs)}"


def _span(first: int, last: int) -> str:
    return f"{first:,}" if first == last else f"{first:,}–{last:,}"
