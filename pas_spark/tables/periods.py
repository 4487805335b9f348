"""Cutting times into periods, on the clock of a named time zone and never on the machine's or the session's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.tables.dates import DAY, HOUR, MINUTE, Times, monday_of

UTC = "UTC"
PERIODS = ("hour", "day", "week", "month", "quarter", "year")
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MICROSECOND = timedelta(microseconds=1)
_FINEST_SHIFT = 15 * MINUTE  # zones differ from UTC, and change their clocks, at multiples of this


@dataclass(frozen=True)
class Time:
    """Which key is the time, and how it is cut. With no `period`, each value is one."""

    name: str
    period: str | None = None
    timezone: str = UTC

    @property
    def instant_type(self) -> pa.DataType:
        return pa.timestamp("us", self.timezone)

    @property
    def period_type(self) -> pa.DataType:
        """An hour needs its zone, since a clock shows one hour twice when it is put back."""
        return self.instant_type if self.period == "hour" else pa.date32()


def fits_into(finer: str | None, coarser: str | None) -> bool:
    """Whether each period of the first kind lies within one of the second."""
    if finer is None or finer == coarser:
        return True
    return coarser is not None and finer != "week" and PERIODS.index(finer) < PERIODS.index(coarser)


def cut(times: Times, time: Time) -> pa.Array:
    """The start of each one's period, or null. A week starts on Monday."""
    assert time.period
    wall = wall_clock(times, time.timezone)
    if time.period == "hour":
        return as_column(instants(times, time.timezone) - wall % HOUR, times.is_valid, time.period_type)
    period = time.period
    days = wall // DAY
    if period != "day":
        days = _by_table(days, lambda each: day_of_step(step_of_day(each, period), period))
    return as_column(days.astype(np.int32), times.is_valid, time.period_type)


def as_column(counts: Array, is_valid: Array, kind: pa.DataType) -> pa.Array:
    return pa.array(counts, mask=None if is_valid.all() else ~is_valid).view(kind)


def step_of_day(days: Array, period: str) -> Array:
    """The number of each day's period. Neighbouring periods differ by 1."""
    if period in _MONTHS_IN:
        return np.asarray(days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) // _MONTHS_IN[period])
    return np.asarray(monday_of(days) // 7 if period == "week" else days)


def day_of_step(steps: Array, period: str) -> Array:
    """The first day of each numbered period."""
    if period in _MONTHS_IN:
        return np.asarray((steps * _MONTHS_IN[period]).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64))
    return monday_of(7 * steps + 6) if period == "week" else steps


def wall_clock(times: Times, zone: str) -> Array:
    """What a clock in the zone showed."""
    micros = _valid_micros(times)
    if zone == UTC or not times.is_instant.any():
        return micros
    shifts = _by_table(micros // _FINEST_SHIFT, lambda slots: _shifts_at(slots * _FINEST_SHIFT, zone))
    return np.asarray(micros + shifts * times.is_instant)


def _shifts_at(moments: Array, zone: str) -> Array:
    """How far the zone's clock was ahead of UTC. Only on a day when it changed is each moment looked up."""
    rules = ZoneInfo(zone)

    def looked_up(wanted: Array) -> Array:
        distinct, place = np.unique(wanted, return_inverse=True)
        local = ((_EPOCH + moment * _MICROSECOND).astimezone(rules) for moment in distinct.tolist())
        return np.array([(each.utcoffset() or timedelta()) // _MICROSECOND for each in local], dtype=np.int64)[place]

    midnight = moments - moments % DAY
    shifts = looked_up(midnight)
    is_changing = shifts != looked_up(midnight + DAY)
    shifts[is_changing] = looked_up(moments[is_changing])
    return shifts


def instants(times: Times, zone: str) -> Array:
    """When it was in UTC. A time that the clock showed twice is the first, and one that it skipped moves forward."""
    micros = _valid_micros(times)
    if zone == UTC or times.is_instant.all():
        return micros

    def shifts(slots: Array) -> Array:
        wall = slots * _FINEST_SHIFT
        before = _shifts_at(wall - DAY, zone)
        after = _shifts_at(wall + DAY, zone)
        has_changed = (_shifts_at(wall - before, zone) != before) & (_shifts_at(wall - after, zone) == after)
        return np.where(has_changed, after, before)

    return np.asarray(micros - _by_table(micros // _FINEST_SHIFT, shifts) * ~times.is_instant)


def _valid_micros(times: Times) -> Array:
    """An invalid one takes a valid one's value, which keeps their range short."""
    if times.is_valid.all():
        return times.micros
    return np.where(times.is_valid, times.micros, times.micros[times.is_valid.argmax()] * times.is_valid.any())


def _by_table(numbers: Array, function: Callable[[Array], Array]) -> Array:
    """Calendars are slow, and a batch's times are mostly close together. So each value in their range is done once."""
    if not len(numbers):
        return numbers
    low = int(numbers.min())
    high = int(numbers.max())
    if high - low >= len(numbers):
        return function(numbers)
    return np.asarray(function(np.arange(low, high + 1))[numbers - low])
