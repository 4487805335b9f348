"""Names that hold a time or a count, as run ids do: scheduled__2026-12-24T00:00:00+00:00, or run10."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np
import pyarrow as pa

from pas_spark.tables.dates import Times, read_times

# A year, a month, a day or a time, with or without its separators, after a prefix such as Airflow's scheduled__.
_TIME = re.compile(
    r"(?P<prefix>(?:.*?\D)??)(?P<year>(?:19|20)\d\d)(?:-?(?P<month>\d\d)(?:-?(?P<day>\d\d)"
    r"(?:[T_-]?(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:\.(?P<fraction>\d+))?)?)?"
    r"(?P<zone>Z|\+\d\d:?\d\d|(?<=:\d\d)-\d\d:?\d\d|(?<=\.\d{3})-\d\d:\d\d|(?<=\.\d{6})-\d\d:\d\d)?)?)?)?(?!\d)(?P<rest>.*)"
)
_FIELDS = ("year", "month", "day", "hour", "minute", "second", "fraction")


@dataclass(frozen=True)
class NamedTime:
    prefix: str
    start: datetime
    precision: int  # how many of the fields are given
    rest: str

    @classmethod
    def parse(cls, text: str) -> NamedTime | None:
        match = _TIME.fullmatch(text)
        if match is None:
            return None
        try:
            zone = _time_zone(match["zone"]) if match["zone"] else None
            year, month, day = (int(match[name] or 1) for name in _FIELDS[:3])
            hour, minute, second = (int(match[name] or 0) for name in _FIELDS[3:6])
            micros = int((match["fraction"] or "")[:6].ljust(6, "0"))
            start = datetime(year, month, day, hour, minute, second, microsecond=micros, tzinfo=zone)
        except ValueError:
            return None
        return cls(match["prefix"], start, sum(match[name] is not None for name in _FIELDS), match["rest"])

    def fields(self, bound: NamedTime) -> tuple[int, ...]:
        """The year, month and so on, on the bound's clock, and as finely as the bound is given."""
        start = self.start
        if start.tzinfo and bound.start.tzinfo:
            start = start.astimezone(bound.start.tzinfo)
        return (*start.timetuple()[:6], start.microsecond)[: bound.precision]


def _time_zone(offset: str) -> timezone:
    """From Z, +0100 or -05:30."""
    minutes = 0 if offset == "Z" else 60 * int(offset[1:3]) + int(offset[-2:])
    return timezone(timedelta(minutes=-minutes if offset[0] == "-" else minutes))


def natural_order(text: str) -> tuple[tuple[str | int, ...], str]:
    """A sort key by which run9 comes before run10."""
    return tuple(int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", text))), text


def times_in_names(names: pa.Array, date_format: str | None = None, day_first: bool | None = None) -> Times:
    """The time that each name is, or holds among other words. A year alone among words could be any count.

    >>> times_in_names(pa.array(["2026-W52", "daily-20261224-eu", "run2026"])).is_valid.tolist()
    [True, True, False]
    """
    encoded = names.dictionary_encode(null_encoding="encode")
    times = read_times(encoded.dictionary, date_format, day_first)
    for row in np.flatnonzero(~times.is_valid):
        found = NamedTime.parse(encoded.dictionary[int(row)].as_py() or "")
        if found and found.precision > 1:
            times.fill(np.array([row]), read_times(pa.array([found.start.isoformat()])))
    return times.take(encoded.indices.to_numpy())
