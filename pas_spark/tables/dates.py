"""Dates and times as people and programs write them: timestamps, texts, and numbers such as 20261224 or Unix time."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.tables.keys import as_key
from pas_spark.tables.values import is_text

# All times are counted in microseconds from 1970.
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
# pandas holds no others. Beyond them lie 0001-01-01 and 9999-12-31, which databases write for no date.
FIRST_DAY = int(np.datetime64("1678-01-01").astype(np.int64))
LAST_DAY = int(np.datetime64("2261-12-31").astype(np.int64))
UNIX_FORMAT = "%s"

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {name: number for number, full in enumerate(_MONTHS, 1) for name in (full, full[:3])} | {"sept": 9}
_MONTH = r"(?P<month_name>[a-z]{3,9})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:[ t_]|, | at )(?P<hour>\d\d?)(?:[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?(?: utc)?)?)?"
)
_YEAR_LAST = rf"{_WEEKDAY}(?P<first>\d\d?)(?P<mark>[-/]|\. ?)(?P<second_part>\d\d?)(?:[-/]|\. ?){_YEAR}{_CLOCK}"
_FORMS = (
    rf"{_WEEKDAY}(?P<year>\d{{4}})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?{_CLOCK}",
    _YEAR_LAST,
    rf"(?P<year>\d{{4}})(?P<month>\d\d)(?P<day>\d\d){_CLOCK}",
    rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_MONTH},?[-/ ]?{_YEAR}{_CLOCK}",
    rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}{_CLOCK}",
    r"(?P<year>\d{4})[-/m](?P<month>\d\d?)",
    r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    rf"{_MONTH},?[-/ ](?P<year>\d{{4}})",
    r"(?P<year>\d{4})[- ]?w(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
    r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])[-/ ](?P<year>\d{4})",
    r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)/\d{4}-\d\d-\d\d",  # how pandas writes a week
)
_NUMBER = r"^[+-]?\d{1,19}(?:[.,]\d+)?(?:e\+?\d\d?)?$"
_FIRST_OF_LAST_CENTURY = 69  # as in strptime, 68 is 2068 and 69 is 1969

_YEARS = (1900, 2200)
_SPREADSHEET_DAYS = (10_000, 80_000)  # 1927 to 2119
_SPREADSHEET_1970 = 25_569
_UNIX_SECONDS = (1e8, 1e10)  # 1973 to 2286. Milliseconds, microseconds and nanoseconds lie in ranges of their own


@dataclass(frozen=True)
class Times:
    micros: Array  # anything where it is not valid
    is_instant: Array  # it is counted in UTC. Any other is what a clock on the wall showed
    is_valid: Array

    @classmethod
    def none(cls, size: int) -> Times:
        return cls(np.zeros(size, dtype=np.int64), np.zeros(size, dtype=bool), np.zeros(size, dtype=bool))

    @classmethod
    def of(cls, micros: Array, is_instant: Array | bool, is_valid: Array) -> Times:
        is_valid = is_valid & (micros >= FIRST_DAY * DAY) & (micros < (LAST_DAY + 1) * DAY)
        if isinstance(is_instant, bool):
            is_instant = np.full(len(micros), is_instant)
        return cls(micros, is_instant, is_valid)

    def take(self, rows: Array) -> Times:
        return Times(self.micros[rows], self.is_instant[rows], self.is_valid[rows])

    def fill(self, rows: Array, others: Times) -> None:
        self.micros[rows] = others.micros
        self.is_instant[rows] = others.is_instant
        self.is_valid[rows] = others.is_valid


def read_times(column: pa.Array, date_format: str | None = None, day_first: bool | None = None) -> Times:
    """Any column as times. With no `day_first`, a date such as 1/2/2026 is not valid.

    >>> times = read_times(pa.array(["1970-01-02", "Jan 3, 1970", "4.1.70", "soon"]), day_first=True)
    >>> (times.micros // DAY)[times.is_valid].tolist()
    [1, 2, 3]
    """
    if not pa.types.is_dictionary(column.type):
        column = as_key(column)
        if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
            return _of_typed(column)
        if not is_text(column.type) and not date_format:
            return _of_numbers(column)
        column = column.dictionary_encode()
    values = as_key(column.dictionary)
    values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    if pa.types.is_temporal(values.type) or not (is_text(values.type) or date_format):
        distinct = read_times(values)
    else:
        distinct = _of_texts(values.cast(pa.string()), date_format, day_first)
    return distinct.take(column.indices.cast(pa.int64()).fill_null(len(values) - 1).to_numpy())


def _is_given(column: pa.Array) -> Array:
    if not column.null_count:
        return np.ones(len(column), dtype=bool)
    return np.asarray(column.is_valid().to_numpy(zero_copy_only=False))


def _of_typed(column: pa.Array) -> Times:
    if pa.types.is_date(column.type):
        days = column.cast(pa.date32()).view(pa.int32()).fill_null(0).to_numpy().astype(np.int64)
        return Times.of(days.clip(FIRST_DAY - 1, LAST_DAY + 1) * DAY, False, _is_given(column))
    counts = column.view(pa.int64())
    counts = (counts.fill_null(0) if counts.null_count else counts).to_numpy()
    unit = column.type.unit
    micros = counts if unit == "us" else counts // 1000 if unit == "ns" else counts * {"s": SECOND, "ms": 1000}[unit]
    return Times.of(micros, column.type.tz is not None, _is_given(column))


def _of_numbers(column: pa.Array) -> Times:
    """Each kind of number has a range of its own, so a value is read alike in any task and on any day."""
    numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    times = Times.none(len(numbers))
    for in_a_second in (1, 10**3, 10**6, 10**9):
        rows = np.flatnonzero((numbers >= _UNIX_SECONDS[0] * in_a_second) & (numbers < _UNIX_SECONDS[1] * in_a_second))
        times.fill(rows, _of_unix_time(numbers[rows] * (SECOND / in_a_second)))
    rows = np.flatnonzero((numbers >= _SPREADSHEET_DAYS[0]) & (numbers < _SPREADSHEET_DAYS[1]))
    seconds = np.round((numbers[rows] - _SPREADSHEET_1970) * (DAY // SECOND)).astype(np.int64)
    times.fill(rows, Times.of(seconds * SECOND, False, np.ones(len(rows), dtype=bool)))
    # From 2026 to 20261224093000. With an hour, only this century is taken, since Unix time gets there only in 2033.
    for parts in range(1, 7):
        scale = 100 ** (parts - 1)
        first, last = _YEARS if parts <= 3 else (2000, 2100)
        rows = np.flatnonzero((numbers >= first * scale) & (numbers < last * scale))
        written = _of_digits(numbers[rows], parts)
        times.fill(rows[written.is_valid], written.take(written.is_valid))
    return times


def _of_unix_time(micros: Array) -> Times:
    is_valid = np.abs(micros) < 2.0**62
    return Times.of(np.floor(np.where(is_valid, micros, 0)).astype(np.int64), True, is_valid)


def _of_digits(numbers: Array, parts: int) -> Times:
    """Numbers that hold a year and then `parts` − 1 pairs of digits."""
    whole = numbers.astype(np.int64)
    pairs = [whole // 100**place % 100 for place in reversed(range(parts - 1))]
    pairs += [np.full(len(whole), first) for first in (1, 1, 0, 0, 0)[len(pairs) :]]
    month, day, hour, minute, second = pairs
    days, exists = _days(whole // 100 ** (parts - 1), month, day)
    exists &= (whole == numbers) & (hour < 24) & (minute < 60) & (second < 60)
    return Times.of(days * DAY + hour * HOUR + minute * MINUTE + second * SECOND, False, exists)


def _days(year: Array, month: Array, day: Array) -> tuple[Array, Array]:
    """The days from 1970, and whether there is such a date."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.int64) + day - 1
    next_month = (months + np.timedelta64(1, "M")).astype("datetime64[D]").astype(np.int64)
    return days, (month >= 1) & (month <= 12) & (day >= 1) & (days < next_month)


def _tidy(texts: pa.Array) -> pa.Array:
    spaced = pc.replace_substring_regex(pc.utf8_lower(texts), r"[\s\p{Z}]+", " ")
    return pc.utf8_trim(spaced, " '\u200e\u200f\ufeff")


def _of_texts(texts: pa.Array, date_format: str | None, day_first: bool | None) -> Times:
    """A text that does not fit `date_format` may still be in a form that needs none."""
    times = _by_format(texts, date_format) if date_format else _of_plain_iso(texts)
    rows = np.flatnonzero(~times.is_valid & _is_given(texts))
    if not len(rows):
        return times
    if date_format:
        day_first = format_is_day_first(date_format)
    texts = _tidy(texts.take(rows))
    is_number = pc.match_substring_regex(texts, _NUMBER).to_numpy(zero_copy_only=False)
    if not date_format:
        numbers = pc.replace_substring(texts.filter(pa.array(is_number)), ",", ".").cast(pa.float64())
        times.fill(rows[is_number], _of_numbers(numbers))
    rows = rows[~is_number]
    texts = texts.filter(pa.array(~is_number))
    for form in _FORMS:
        if not len(rows):
            break
        found = pc.extract_regex(texts, f"^{form}$")
        fits = _is_given(found)
        times.fill(rows[fits], _of_parts(_Parts(found.filter(pa.array(fits))), day_first))
        rows = rows[~fits]
        texts = texts.filter(pa.array(~fits))
    return times


def _of_plain_iso(texts: pa.Array) -> Times:
    """Arrow reads a column that is all in ISO's form many times faster than any pattern does."""
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            texts.slice(0, 1).cast(kind)  # a cast that fails on every value is slow
            times = _of_typed(texts.cast(kind))
            return Times(times.micros.copy(), times.is_instant, times.is_valid)
    return Times.none(len(texts))


def _by_format(texts: pa.Array, date_format: str) -> Times:
    import pandas as pd

    texts = pc.utf8_trim_whitespace(texts)
    if re.fullmatch(r"(%[dmyYHMS])+", date_format):
        # A number has lost its leading zero, and 1022026 would be read as the tenth.
        texts = pc.utf8_lpad(texts, len(date_format.replace("%Y", "YYYY")), "0")
    series = texts.to_pandas()
    if date_format == UNIX_FORMAT:
        return _of_unix_time(pd.to_numeric(series, errors="coerce").to_numpy(dtype=float, na_value=np.nan) * SECOND)
    read = pd.to_datetime(series, format=date_format, errors="coerce", utc=True)
    micros = read.dt.tz_localize(None).to_numpy().astype("datetime64[us]").astype(np.int64)
    return Times.of(micros, "%z" in date_format.lower(), read.notna().to_numpy())


def check_format(date_format: str) -> None:
    """Raise a ValueError that says what is wrong with it."""
    codes = re.findall("%(.?)", date_format)
    is_known = set(codes) <= set("aAbBdfGHIjmMpSuUVwWyYzZ") and len(set(codes)) == len(codes)
    if date_format != UNIX_FORMAT and not (is_known and set(codes) & set("yYG")):
        raise ValueError("write it in strptime's codes and with a year, as in %d/%m/%Y, or give %s for Unix time")
    weeks = "".join(sorted(set(codes) & set("GUVWYyj")))
    is_whole_week_date = weeks in ("GV", "UY", "WY", "Uy", "Wy") and set(codes) & set("aAuw")
    if set(codes) & set("GUVW") and not is_whole_week_date:
        raise ValueError("a week needs its weekday too, as in %G-%V-%u. Weeks written as 2026-W52 need no format")


def format_is_day_first(date_format: str) -> bool | None:
    """None unless the format begins with the day and the month, in either order."""
    codes = re.findall(r"%([dmyY])", date_format)[:2]
    return {"dm": True, "md": False}.get("".join(codes))


class _Parts:
    """What the groups of one of the forms matched."""

    def __init__(self, found: pa.StructArray) -> None:
        self.size = len(found)
        self._groups = dict(zip((field.name for field in found.type), found.flatten(), strict=True))

    def __contains__(self, name: str) -> bool:
        return name in self._groups

    def text(self, name: str) -> pa.Array:
        return self._groups[name] if name in self else pa.repeat("", self.size)

    def equals(self, name: str, text: str) -> Array:
        return np.asarray(pc.equal(self.text(name), text).to_numpy(zero_copy_only=False))

    def number(self, name: str, otherwise: int = 0) -> Array:
        if name not in self:
            return np.full(self.size, otherwise)
        text = self.text(name)
        return np.asarray(pc.if_else(pc.equal(text, ""), str(otherwise), text).cast(pa.int64()).to_numpy())


def _of_parts(parts: _Parts, day_first: bool | None) -> Times:
    days, exists = _days_of_parts(parts, day_first)
    hour = parts.number("hour")
    minute = parts.number("minute")
    second = parts.number("second")
    has_half = ~parts.equals("half", "")
    exists &= (hour <= np.where(has_half, 12, 23)) & (minute < 60) & (second <= 60)
    hour = np.where(has_half, hour % 12 + 12 * parts.equals("half", "p"), hour)
    fraction = pc.utf8_slice_codeunits(pc.utf8_rpad(parts.text("fraction"), 6, "0"), 0, 6).cast(pa.int64()).to_numpy()
    offset = parts.number("zone_hour") * HOUR + parts.number("zone_minute") * MINUTE
    offset = np.where(parts.equals("sign", "-"), -offset, offset)
    # A leap second stays in its day.
    micros = days * DAY + hour * HOUR + minute * MINUTE + np.minimum(second, 59) * SECOND + fraction - offset
    return Times.of(micros, ~parts.equals("zone", ""), exists & (np.abs(offset) <= 18 * HOUR))


def _days_of_parts(parts: _Parts, day_first: bool | None) -> tuple[Array, Array]:
    year = parts.number("year")
    is_short = pc.utf8_length(parts.text("year")).to_numpy() == 2
    year = year + is_short * np.where(year < _FIRST_OF_LAST_CENTURY, 2000, 1900)
    month = parts.number("month", 1)
    day = parts.number("day", 1)
    if "week" in parts:
        return _days_of_weeks(year, parts.number("week"), parts.number("weekday", 1))
    if "quarter" in parts:
        month = 3 * parts.number("quarter") - 2
    if "month_name" in parts:
        place = pc.index_in(parts.text("month_name"), pa.array(list(_MONTH_NUMBERS))).fill_null(-1).to_numpy()
        month = np.array([*_MONTH_NUMBERS.values(), 0])[place]
    if "first" in parts:
        first = parts.number("first")
        second = parts.number("second_part")
        day, month = (first, second) if day_first else (second, first)
        if day_first is None:
            month = np.where(first == second, month, 0)
    return _days(year, month, day)


def _days_of_weeks(year: Array, week: Array, weekday: Array) -> tuple[Array, Array]:
    """ISO's first week is the one with the 4th of January."""
    first_monday = monday_of(_days(year, np.array(1), np.array(4))[0])
    next_first_monday = monday_of(_days(year + 1, np.array(1), np.array(4))[0])
    days = first_monday + 7 * (week - 1) + weekday - 1
    return days, (week >= 1) & (days < next_first_monday)


def monday_of(days: Array) -> Array:
    return np.asarray(days - (days + 3) % 7)  # 1970 began on a Thursday


def order_signs(texts: pa.Array) -> dict[str, str]:
    """What dates with the year last show of their order, with an example of each sign.

    The signs are `day_first`, `month_first`, `either`, and `dotted` for an open one that is written with dots.

    >>> order_signs(pa.array(["2026-12-24", "1/2/2026", "24/12/2026"]))
    {'day_first': '24/12/2026', 'either': '1/2/2026'}
    """
    found = pc.extract_regex(_tidy(texts), f"^{_YEAR_LAST}$")
    texts = texts.filter(found.is_valid())
    parts = _Parts(found.drop_null())
    as_day_first = _days_of_parts(parts, day_first=True)[1]
    as_month_first = _days_of_parts(parts, day_first=False)[1]
    is_open = as_day_first & as_month_first & (parts.number("first") != parts.number("second_part"))
    is_dotted = pc.starts_with(parts.text("mark"), ".").to_numpy(zero_copy_only=False)
    signs = {
        "day_first": as_day_first & ~as_month_first,
        "month_first": as_month_first & ~as_day_first,
        "either": is_open & ~is_dotted,
        "dotted": is_open & is_dotted,
    }
    return {sign: texts[int(rows.argmax())].as_py() for sign, rows in signs.items() if rows.any()}
