"""Where a summary's periods lie in time, and which are missing."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.tables.dates import DAY, HOUR, Times, order_signs, read_times
from pas_spark.tables.keys import as_array
from pas_spark.tables.periods import Time, as_column, cut, day_of_step, instants, step_of_day, wall_clock
from pas_spark.tables.run_names import NamedTime, natural_order, times_in_names
from pas_spark.tables.values import is_text

Bounds = Sequence[str | None]
_FIRST_WRITTEN_MONTH = 190_001  # a smaller number is no date such as 202612
_PLAIN_FORMS = ("%Y-%m-%d", "%Y%m%d", "%Y-%m", "%Y%m", "%G-W%V")
_USUAL_SHARE = 0.25  # of the steps may be shorter than the usual one, as when a run is started by hand
_SAME_HOUR = 2 * HOUR  # as when clocks change, or a daily job starts late
_NEARLY_WHOLE = 1e-6


def positions(keys: pa.Array | pa.ChunkedArray, time: Time) -> Array:
    """Each key's distance from the first, in periods.

    >>> positions(pa.array(["2026-01", "2026-04", "2026-02"]), Time("run_id")).tolist()
    [0.0, 3.0, 1.0]
    """
    encoded = as_array(keys).dictionary_encode()
    if not len(encoded):
        return np.zeros(0)
    distinct = encoded.dictionary
    places = _steps(distinct, time) if time.period else _uncut_positions(distinct, time)
    return np.asarray((places - places.min()).astype(float)[encoded.indices.to_numpy()])


def _steps(keys: pa.Array, time: Time) -> Array:
    assert time.period
    micros = read_times(keys).micros
    return micros // HOUR if time.period == "hour" else step_of_day(micros // DAY, time.period)


def _uncut_positions(distinct: pa.Array, time: Time) -> Array:
    places = _places(distinct, time)
    if places is None or len(np.unique(places)) < len(places):
        names = distinct.cast(pa.string()).to_pylist()
        order = sorted(
            range(len(names)), key=lambda at: (0 if places is None else places[at], natural_order(names[at]))
        )
        return np.argsort(order)
    if len(places) == 1:
        return np.zeros(1)
    places = places - places.min()
    scaled = places / _usual_step(np.diff(np.sort(places)))
    return np.asarray(np.where(np.abs(scaled - scaled.round()) < _NEARLY_WHOLE, scaled.round(), scaled))


def _usual_step(steps: Array) -> float:
    """The shortest step, unless that is an odd one."""
    steps = np.sort(steps)
    usual = steps[int(_USUAL_SHARE * len(steps))]
    is_unit = np.allclose(steps / steps[0], np.round(steps / steps[0])) and steps[0] >= usual / 3
    return float(steps[0] if is_unit else usual)


def _places(distinct: pa.Array, time: Time) -> Array | None:
    """The values on an even scale, or None for names that are neither dates nor numbers."""
    times = as_times(distinct)
    if times is not None:
        return _on_calendar(times, time.timezone)
    numbers = _as_numbers(distinct)
    return None if numbers is None else numbers.astype(float)


def _as_numbers(distinct: pa.Array) -> Array | None:
    if is_text(distinct.type) and not pc.all(pc.match_substring_regex(distinct, r"^-?\d+(\.\d+)?$")).as_py():
        return None
    return np.asarray(distinct.cast(pa.float64(), safe=False).to_numpy())


def as_times(distinct: pa.Array) -> Times | None:
    """The values as times, if all are. Numbers count only where their digits are a date's."""
    if pa.types.is_temporal(distinct.type):
        return read_times(distinct)
    numbers = _as_numbers(distinct)
    if numbers is None:
        signs = order_signs(distinct)
        day_first = False if "month_first" in signs else True if {"day_first", "dotted"} & set(signs) else None
        times = times_in_names(distinct, day_first=day_first)
        return times if times.is_valid.all() else None
    if numbers.min() < _FIRST_WRITTEN_MONTH:
        return None
    times = read_times(pa.array(numbers))
    return times if times.is_valid.all() and not times.is_instant.any() else None


def are_names(keys: pa.Array | pa.ChunkedArray) -> bool:
    """Whether the keys are neither dates nor numbers, and so have only an order."""
    distinct = pc.unique(keys)
    return len(distinct) > 0 and as_times(distinct) is None and _as_numbers(distinct) is None


def _whole_days(times: Times, zone: str) -> Array | None:
    """Each one's day, if they are on different days at about the same hour."""
    wall = wall_clock(times, zone)
    days, off_the_hour = np.divmod(wall - wall[0] % DAY + _SAME_HOUR, DAY)
    is_daily = (off_the_hour <= 2 * _SAME_HOUR).all() and len(np.unique(days)) == len(days)
    return days if is_daily else None


def _on_calendar(times: Times, zone: str) -> Array:
    """Months and days count as equal, though their lengths are not."""
    days = _whole_days(times, zone)
    if days is None:
        return instants(times, zone)
    months = step_of_day(days, "month")
    day_in_month = days - day_of_step(months, "month")
    days_to_next_month = day_of_step(months + 1, "month") - days
    return months if np.ptp(day_in_month) == 0 or np.ptp(days_to_next_month) == 0 else days


def missing(keys: pa.Array | pa.ChunkedArray, time: Time, firsts: Bounds, lasts: Bounds) -> list[Any]:
    """The periods that are not among the keys. Bounds that hold a date put the first earlier, or the last later."""
    distinct = pc.unique(keys)
    if not len(distinct):
        return []
    ends = _ends(firsts, lasts)
    if not time.period:
        return _missing_uncut(distinct, time, ends)
    steps = _steps(distinct, time)
    everything = np.concatenate([steps, *(_steps(cut(end, time), time) for end in ends)])
    absent = np.setdiff1d(np.arange(everything.min(), everything.max() + 1), steps)
    is_valid = np.ones(len(absent), dtype=bool)
    if time.period == "hour":
        past_the_hour = read_times(distinct).micros[0] % HOUR
        return list(as_column(absent * HOUR + past_the_hour, is_valid, time.period_type).to_pylist())
    return list(as_column(day_of_step(absent, time.period).astype(np.int32), is_valid, pa.date32()).to_pylist())


def _ends(firsts: Bounds, lasts: Bounds) -> list[Times]:
    """The first moment of each of the `firsts`, and the last of each of the `lasts`."""
    ends = []
    for bound, is_last in [*product(firsts, [False]), *product(lasts, [True])]:
        named = NamedTime.parse(bound or "")
        if named is None or (named.precision == 1 and str(bound).isdigit()):
            continue
        times = read_times(pa.array([named.start.isoformat()]))
        if is_last and named.precision <= 3:
            period = ("year", "month", "day")[named.precision - 1]
            times.micros[:] = day_of_step(step_of_day(times.micros // DAY, period) + 1, period) * DAY - 1
        ends.append(times)
    return ends


def _missing_uncut(distinct: pa.Array, time: Time, ends: list[Times]) -> list[Any]:
    """Only dates that are plainly daily, weekly or monthly have periods to miss."""
    times = as_times(distinct)
    if times is None or len(distinct) < 2:
        return []
    wall = wall_clock(times, time.timezone)
    days = _whole_days(times, time.timezone)
    if days is None:
        return []
    days = np.sort(days)
    is_monthly = (days == day_of_step(step_of_day(days, "month"), "month")).all()
    steps = step_of_day(days, "month") if is_monthly else days
    gaps = np.diff(steps)
    stride = int(gaps.min())
    if stride not in ((1, 3, 12) if is_monthly else (1, 7)) or (gaps % stride).any() or np.mean(gaps == stride) < 0.5:
        return []
    end_days = np.array([wall_clock(end, time.timezone)[0] // DAY for end in ends], dtype=np.int64)
    everything = np.concatenate([steps, step_of_day(end_days, "month") if is_monthly else end_days])
    span = np.arange(everything.min(), everything.max() + 1)
    absent = np.setdiff1d(span[(span - steps[0]) % stride == 0], steps)
    dates = (day_of_step(absent, "month") if is_monthly else absent).astype("datetime64[D]")
    if pa.types.is_timestamp(distinct.type):
        clock = read_times(pa.array(dates + np.timedelta64(int(wall[0] % DAY), "us")))
        micros = instants(clock, time.timezone) if distinct.type.tz else clock.micros
        return list(as_column(micros, clock.is_valid, distinct.type).to_pylist())
    return list(dates.tolist()) if pa.types.is_date(distinct.type) else _written_alike(dates.tolist(), distinct, wall)


def _written_alike(dates: list[date], keys: pa.Array, wall: Array) -> list[Any]:
    """The dates as the first of the keys writes its own, if that is a plain form, and otherwise in ISO's."""
    first = np.datetime64(int(wall[0] // DAY), "D").tolist()
    written = keys.slice(0, 1).cast(pa.string())[0].as_py()
    form = next((form for form in _PLAIN_FORMS if first.strftime(form) == written), None)
    texts = pa.array([each.strftime(form or _PLAIN_FORMS[0]) for each in dates], pa.string())
    return list((texts.cast(keys.type) if form else texts).to_pylist())
