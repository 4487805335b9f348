"""Which run ids lie between `since` and `until`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pas_spark.base.errors import listed
from pas_spark.tables.run_names import NamedTime, natural_order


def _order(run_id: str, bound: str) -> int:
    """-1 before the bound, 1 after it and 0 at it. A time inside the day, month or hour that it names is at it."""
    time = NamedTime.parse(run_id)
    limit = NamedTime.parse(bound)
    # Two bare numbers, such as 1999 and 200001, may be counters unless one of them is a whole date.
    are_counters = run_id.isdigit() and bound.isdigit() and max(len(run_id), len(bound)) < len("YYYYMMDD")
    if time and limit and time.prefix == limit.prefix and not limit.rest and not are_counters:
        return _compare(time.fields(limit), limit.fields(limit))
    return _compare(natural_order(run_id), natural_order(bound))


def _compare(first: tuple[Any, ...], second: tuple[Any, ...]) -> int:
    return (first > second) - (first < second)


def _prefix(text: str) -> str:
    return re.split(r"\d", text)[0]


@dataclass(frozen=True)
class RunWindow:
    since: str | None
    until: str | None

    def holds(self, run_id: str) -> bool:
        if self.since and _order(run_id, self.since) < 0:
            return False
        return not self.until or _order(run_id, self.until) <= 0

    def warnings(self, used: Sequence[str]) -> list[str]:
        """manual__2020-01-01 comes after every bare date, which is seldom what `since` a date was meant to say."""
        prefixes = {_prefix(bound) for bound in (self.since, self.until) if bound and NamedTime.parse(bound)}
        unlike = sorted(run_id for run_id in used if prefixes and _prefix(run_id) not in prefixes)
        if not unlike:
            return []
        return [
            f"The runs {listed(unlike)} were used, but they do not begin as since and until do, so they were compared "
            "as text and not by date. Write since and until as the run ids are written."
        ]
