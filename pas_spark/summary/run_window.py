"""Which run ids lie between `since` and `until`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

from pas_spark.base.errors import listed

# A year, a month, a day or a time, with or without its separators, after a prefix such as Airflow's scheduled__.
_TIME = re.compile(
    r"(?P<prefix>(?:.*?\D)??)(?P<year>(?:19|20)\d\d)(?:-?(?P<month>\d\d)(?:-?(?P<day>\d\d)"
    r"(?:[T_-]?(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)(?:\.(?P<fraction>\d+))?)?)?"
    r"(?P<zone>Z|\+\d\d:?\d\d|(?<=:\d\d)-\d\d:?\d\d|(?<=\.\d{3})-\d\d:\d\d|(?<=\.\d{6})-\d\d:\d\d)?)?)?)?(?!\d)(?P<rest>.*)"
)
_FIELDS = ("year", "month", "day", "hour", "minute", "second", "fraction")


@dataclass(frozen=True)
class _Time:
    prefix: str
    start: datetime
    precision: int  # how many of the fields are given
    rest: str

    @classmethod
    def parse(cls, text: str) -> _Time | None:
        if (match := _TIME.fullmatch(text)) is None:
            return None
        zone = None
        try:
            if offset := match["zone"]:
                minutes = 0 if offset == "Z" else 60 * int(offset[1:3]) + int(offset[-2:])
                zone = timezone(timedelta(minutes=-minutes if offset[0] == "-" else minutes))
            year, month, day = (int(match[name] or 1) for name in _FIELDS[:3])
            hour, minute, second = (int(match[name] or 0) for name in _FIELDS[3:6])
            micros = int((match["fraction"] or "")[:6].ljust(6, "0"))
            start = datetime(year, month, day, hour, minute, second, micros, zone)
        except ValueError:
            return None
        return cls(match["prefix"], start, sum(match[name] is not None for name in _FIELDS), match["rest"])

    def fields(self, bound: _Time) -> tuple[int, ...]:
        """On the bound's clock, and as finely as the bound is given."""
        own = self.start.astimezone(bound.start.tzinfo) if self.start.tzinfo and bound.start.tzinfo else self.start
        return (*own.timetuple()[:6], own.microsecond)[: bound.precision]


def _natural(text: str) -> tuple[tuple[str | int, ...], str]:
    """run9 comes before run10."""
    return tuple(int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", text))), text


def _order(run_id: str, bound: str) -> int:
    """-1, 0 or 1. A time inside the day, month or hour that the bound names is level with it."""
    ours, limit = _Time.parse(run_id), _Time.parse(bound)
    # Two bare numbers, such as 1999 and 200001, may be counters unless one of them is a whole date.
    counters = run_id.isdigit() and bound.isdigit() and max(len(run_id), len(bound)) < 8
    if ours and limit and ours.prefix == limit.prefix and not limit.rest and not counters:
        own, other = ours.fields(limit), limit.fields(limit)
        return (own > other) - (own < other)
    return (_natural(run_id) > _natural(bound)) - (_natural(run_id) < _natural(bound))


def _prefix(text: str) -> str:
    return re.split(r"\d", text)[0]


@dataclass(frozen=True)
class RunWindow:
    since: str | None
    until: str | None

    def holds(self, run_id: str) -> bool:
        return (not self.since or _order(run_id, self.since) >= 0) and (
            not self.until or _order(run_id, self.until) <= 0
        )

    def warnings(self, used: Sequence[str]) -> list[str]:
        """manual__2020-01-01 comes after every bare date, which is seldom what `since` a date was meant to say."""
        prefixes = {_prefix(bound) for bound in (self.since, self.until) if bound and _Time.parse(bound)}
        unlike = sorted(own for own in used if prefixes and _prefix(own) not in prefixes)
        if not unlike:
            return []
        return [
            f"The runs {listed(unlike)} were used, but they do not begin as since and until do, so they were compared "
            "as text and not by date. Write since and until as the run ids are written."
        ]
