"""A series' overall figure, and the groups that moved, as the plain data that reports and the terminal show."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.reporting.names import TERMINAL_LENGTH, group_names, period_names
from pas_spark.reporting.view import Series, Trend
from pas_spark.results.changes import ChangeTables
from pas_spark.results.findings import Finder
from pas_spark.results.questions import AnswerTables, resolve_keys
from pas_spark.summary import Summary
from pas_spark.tables import keys

_MOST_SERIES = 12
_MOST_TESTED = 20_000  # problems
_FEWEST_TESTED_PERIODS = 7  # so that those whose labels came late are among them


@dataclass(frozen=True)
class _Entries:
    """The figures of some groups, with an entry for each group and period."""

    keys: pa.Table  # the time is last
    of_problem: Array  # for each problem that has rows
    figures: tuple[Array, ...]  # the estimate, and the two ends of its interval


@dataclass(frozen=True)
class TrendFinder:
    finder: Finder
    settings: dict[str, Any]
    change_tables: ChangeTables | None  # a method with no posterior has none

    @property
    def answers(self) -> AnswerTables:
        return self.finder.answers

    @property
    def _summary(self) -> Summary:
        return self.answers.summary

    @cached_property
    def _rows(self) -> Array:
        """Of each problem that has any."""
        problems = self._summary.problems
        return np.asarray((problems.n_labeled + problems.n_unlabeled)[self.answers.filled])

    @cached_property
    def _periods(self) -> tuple[Array, Array, Array]:
        """Each period's position and first problem, and each problem's period."""
        positions = self._summary.time_positions[self.answers.filled]
        return np.unique(positions, return_index=True, return_inverse=True)

    def trend(self) -> Trend:
        summary = self._summary
        *other_keys, time_key = summary.schema.by
        time = summary.schema.time
        assert time
        position, first_problem, period = self._periods
        times = summary.keys.select([time_key]).take(np.flatnonzero(self.answers.filled)[first_problem])
        asked = [name for name in resolve_keys(self.settings["to"], summary.schema.by) if name != time_key]
        trend = Trend(
            names=period_names(times, time.period),
            unit=time.period or "period",
            position=position,
            labels=np.bincount(period, summary.problems.n_labeled[self.answers.filled]).astype(np.int64),
            rows=np.bincount(period, self._rows).astype(np.int64),
            has_new_model=self._has_new_model(),
            missing=period_names(pa.table({time_key: summary.missing_periods()}), time.period),
            is_tested=self.change_tables is not None and len(position) > 1,
            first_tested=self._first_tested,
            window=self.settings["window"],
            false_alarm_rate=self.settings["false_alarm_rate"],
        )
        if self.change_tables or not other_keys:
            entries = self._entries([])
            overall = self._series("Overall", entries, np.arange(entries.keys.num_rows), self._changes([]))
            trend = replace(trend, overall=overall)
        if other_keys:
            trend = self._with_groups(trend, asked if asked and self.change_tables else other_keys)
        return trend

    def _with_groups(self, trend: Trend, names: list[str]) -> Trend:
        """The groups that changed last come first. If none ever did, those with the most rows are shown."""
        entries = self._entries(names)
        group, group_keys = keys.sorted_groups(entries.keys.select(names))
        changes = self._changes(names)
        last_change = np.full(group_keys.num_rows, -1)
        size = np.zeros(group_keys.num_rows)
        if changes is not None:
            changes = changes.filter(changes.columns[-1])
            changed = _places(changes, entries)
            np.maximum.at(last_change, group[changed], self._period_of(entries)[changed])
            np.maximum.at(size, group[changed], np.abs(changes["change"].to_numpy()))
        rows = np.bincount(group[entries.of_problem], self._rows)
        shown = np.lexsort([-rows, -size, -last_change])[: np.count_nonzero(last_change >= 0) or None][:_MOST_SERIES]
        if last_change.max() < 0:
            shown = np.sort(shown)
        series = []
        for number, name in zip(shown, group_names(group_keys.take(shown), TERMINAL_LENGTH), strict=True):
            own_changes = None if changes is None else changes.filter(group[changed] == number)
            series.append(self._series(name, entries, np.flatnonzero(group == number), own_changes))
        return replace(trend, group_keys=tuple(names), groups=tuple(series), last_change=last_change)

    def _entries(self, names: list[str]) -> _Entries:
        if self.change_tables is None:
            fit = self.answers.fit.of_problems
            problem_keys = self._summary.keys.filter(self.answers.filled)
            return _Entries(problem_keys, np.arange(len(self._rows)), (fit.estimate, fit.lower, fit.upper))
        groups = self.answers.groups([*names, self._summary.schema.by[-1]]) if names else self.finder.of_periods
        return _Entries(groups.keys, groups.of_problem, tuple(self.answers.estimates(groups).values()))

    def _changes(self, names: list[str]) -> pa.Table | None:
        if self.change_tables is None or len(self._periods[0]) < 2:
            return None
        window = self.settings["window"]
        return self.change_tables.changes(names, window, self.settings["false_alarm_rate"], self._first_tested)[0]

    @cached_property
    def _first_tested(self) -> int:
        """Testing every period of a large table would take many times as long as its fit."""
        from_each_on = np.cumsum(np.bincount(self._periods[2])[::-1])[::-1]
        return max(min(int(np.sum(from_each_on > _MOST_TESTED)), len(from_each_on) - _FEWEST_TESTED_PERIODS), 0)

    def _period_of(self, entries: _Entries) -> Array:
        period = np.zeros(entries.keys.num_rows, dtype=np.intp)
        period[entries.of_problem] = self._periods[2]
        return period

    def _series(self, name: str, entries: _Entries, own: Array, changes: pa.Table | None) -> Series:
        """`own` numbers the entries of one group, and `changes` has rows of that group only."""
        period = self._period_of(entries)[own]
        estimate, lower, upper, tested, baseline = np.full((5, len(self._periods[0])), np.nan)
        estimate[period], lower[period], upper[period] = (figure[own] for figure in entries.figures)
        changed = np.zeros(len(estimate), dtype=bool)
        if changes is not None:
            compared = period[_places(changes, replace(entries, keys=entries.keys.take(own)))]
            tested[compared] = changes["estimate"].to_numpy()
            baseline[compared] = changes["baseline"].to_numpy()
            changed[compared] = changes["changed"].to_numpy()
        return Series(name, estimate, lower, upper, tested=tested, baseline=baseline, changed=changed)

    def _has_new_model(self) -> Array:
        """For each period: whether it has a model version that the period before it lacked."""
        summary = self._summary
        position = self._periods[0]
        units = summary.units
        has_rows = units.moments.n_labeled + units.moments.n_unlabeled > 0
        period = np.searchsorted(position, summary.time_positions[units.problem[has_rows]])
        # Each version's periods lie end to end on one line, with a gap between versions.
        place = np.unique(summary.stratum_version[units.stratum[has_rows]] * (len(position) + 1) + period)
        starts = place[np.diff(place, prepend=-2) > 1] % (len(position) + 1)
        return np.isin(np.arange(len(position)), starts[starts > 0])


def _places(changes: pa.Table, entries: _Entries) -> Array:
    """The entry of each row of a table of changes."""
    names = entries.keys.column_names
    changed_keys = keys.renamed(changes.select(range(len(names))), names)
    number, distinct = keys.group_rows(keys.concat_keys([entries.keys, changed_keys]))
    entry = np.zeros(distinct.num_rows, dtype=np.intp)
    entry[number[: entries.keys.num_rows]] = np.arange(entries.keys.num_rows)
    return np.asarray(entry[number[entries.keys.num_rows :]])
