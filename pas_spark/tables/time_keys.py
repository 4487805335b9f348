"""From a column of times to the key that a summary has for them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.tables import values
from pas_spark.tables.dates import DAY, Times, order_signs, read_times
from pas_spark.tables.keys import as_key, key_type, only_where
from pas_spark.tables.periods import Time, as_column, cut, instants, wall_clock
from pas_spark.tables.run_names import times_in_names

RUN_NAME = "run_id"
Kind = Literal["dates", "clock times", "instants", "whole numbers", "numbers", "names"]
_WHOLE = r"^[+-]?\d{1,18}(?:\.0+)?$"


@dataclass(frozen=True)
class TimeReading:
    """How to read the time column of one input."""

    time: Time
    date_format: str | None = None
    # A look at the whole column settles the next three.
    is_surveyed: bool = False
    day_first: bool | None = None
    kind: Kind = "names"  # of texts, where there is no period

    @property
    def holds_run_ids(self) -> bool:
        return self.time.name.casefold() == RUN_NAME

    def parses(self, source_type: pa.DataType) -> bool:
        """Whether the values are read as texts."""
        kind = key_type(source_type)
        return values.is_text(kind) or bool(self.date_format and not pa.types.is_temporal(kind))

    def keeps_names(self) -> bool:
        return self.holds_run_ids and not self.time.period

    def key_type(self, source_type: pa.DataType) -> pa.DataType:
        return self.keys(pa.array([], key_type(source_type))).type

    def keys(self, column: pa.Array) -> pa.Array:
        """Each value's period, or null where it has none."""
        if self.time.period:
            return cut(self.times(column), self.time)
        if self.keeps_names():
            names = as_key(column).cast(pa.string())
            return pc.if_else(pc.equal(names, ""), pa.scalar(None, pa.string()), names)
        if self.parses(column.type):
            return self._keys_of_texts(as_key(column).cast(pa.string()))
        column = as_key(column)
        if pa.types.is_timestamp(column.type):
            return self.uncut(read_times(column), "instants" if column.type.tz else "clock times")
        if pa.types.is_date(column.type):
            return self.uncut(read_times(column), "dates")
        if pa.types.is_floating(column.type):
            return only_where(column, np.isfinite(column.to_numpy(zero_copy_only=False)))
        return column

    def times(self, column: pa.Array) -> Times:
        if self.holds_run_ids and values.is_text(key_type(column.type)):
            return times_in_names(as_key(column), self.date_format, self.day_first)
        return read_times(column, self.date_format, self.day_first)

    def _keys_of_texts(self, texts: pa.Array) -> pa.Array:
        if self.kind not in ("whole numbers", "numbers", "names"):
            return self.uncut(self.times(texts), self.kind)
        encoded = texts.dictionary_encode()
        distinct = pc.utf8_trim_whitespace(encoded.dictionary)
        if self.kind == "names":
            keys = only_where(distinct, _matches(distinct, r"\d"))
        elif self.kind == "whole numbers":
            digits = pc.replace_substring_regex(only_where(distinct, _matches(distinct, _WHOLE)), r"^\+|\.0+$", "")
            keys = digits.cast(pa.int64())
        else:
            keys = as_key(pa.array(_numbers(distinct), from_pandas=True))
        return keys.take(encoded.indices)

    def uncut(self, times: Times, kind: Kind) -> pa.Array:
        zone = self.time.timezone
        if kind == "instants":
            return as_column(instants(times, zone), times.is_valid, self.time.instant_type)
        if kind == "clock times":
            return as_column(wall_clock(times, zone), times.is_valid, pa.timestamp("us"))
        return as_column((wall_clock(times, zone) // DAY).astype(np.int32), times.is_valid, pa.date32())

    def survey(self, column: pa.Array) -> TextsSeen:
        """What some of the column's texts show."""
        counted = pc.value_counts(as_key(column).cast(pa.string()).drop_null())
        texts = pc.utf8_trim_whitespace(counted.field("values"))
        seen = TextsSeen(signs={} if self.date_format else order_signs(texts))
        if self.time.period:
            return seen
        is_number = np.isfinite(_numbers(texts)) & (self.date_format is None)
        is_whole = is_number & _matches(texts, _WHOLE)
        times = read_times(texts, self.date_format, day_first=True)
        unread = np.flatnonzero(~times.is_valid)
        times.fill(unread, read_times(texts.take(unread), self.date_format, day_first=False))
        is_time = times.is_valid & ~is_number
        has_clock = times.micros % DAY != 0
        kinds = {
            "dates": is_time & ~times.is_instant & ~has_clock,
            "clock times": is_time & ~times.is_instant & has_clock,
            "instants": is_time & times.is_instant,
            "whole numbers": is_whole,
            "numbers": is_number & ~is_whole,
            "names": ~is_time & ~is_number & _matches(texts, r"\d") & (self.date_format is None),
        }
        rows = counted.field("counts").to_numpy()
        seen.rows.update({kind: int(rows[mask].sum()) for kind, mask in kinds.items()})
        return seen

    def settled(self, seen: TextsSeen, where: str) -> TimeReading:
        """The reading that all the column's texts call for."""
        day_first = _day_first(seen.signs, f"Column {self.time.name!r} of {where}")
        return replace(self, is_surveyed=True, day_first=day_first, kind=_commonest_kind(seen.rows))

    def respelled(self, texts: pa.Array) -> pa.Array:
        """A sheet's times, written as the items' periods are. Any other text stays, for the join to make sense of."""
        seen = self.survey(texts)
        orders = [sign == "day_first" for sign in ("day_first", "month_first") if sign in seen.signs]
        day_first = orders[0] if len(orders) == 1 else True if set(seen.signs) == {"dotted"} else None
        reading = replace(self, day_first=day_first, kind=_commonest_kind(seen.rows))
        return pc.coalesce(reading.keys(texts).cast(pa.string()), texts)

    def settled_by(self, column: pa.Array, where: str) -> TimeReading:
        """For a column that is all at hand."""
        if not self.parses(column.type) or self.keeps_names():
            return self
        return self.settled(self.survey(column), where)


@dataclass
class TextsSeen:
    signs: dict[str, str] = field(default_factory=dict)  # as `order_signs` gives them
    rows: Counter[str] = field(default_factory=Counter)  # of each kind

    def add(self, other: TextsSeen) -> None:
        for sign, example in other.signs.items():
            self.signs[sign] = min(example, self.signs.get(sign, example))
        self.rows.update(other.rows)


def _matches(texts: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False))


def _numbers(texts: pa.Array) -> Array:
    """NaN for any other text."""
    plain = only_where(pc.replace_substring(texts, ",", "."), _matches(texts, r"^-?\d+(?:[.,]\d+)?$|" + _WHOLE))
    return np.asarray(plain.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _day_first(signs: Mapping[str, str], column: str) -> bool | None:
    if "day_first" in signs and "month_first" in signs:
        raise PasError(
            f"{column} has dates with the day first, such as {signs['day_first']!r}, and with the month first, such as "
            f"{signs['month_first']!r}. Write them all one way."
        )
    if "day_first" in signs or "month_first" in signs:
        return "day_first" in signs
    if "either" in signs:
        example = signs["either"]
        mark = "/" if "/" in example else "-"
        year = "%Y" if example.split(mark)[2][:4].isdigit() and len(example.split(mark)[2]) >= 4 else "%y"
        raise PasError(
            f"{column} has dates such as {example!r}, and none that shows whether the day or the month comes first. "
            f"Pass --date-format '%d{mark}%m{mark}{year}' or --date-format '%m{mark}%d{mark}{year}'."
        )
    return True if "dotted" in signs else None  # no country writes the month first with dots


def _commonest_kind(rows: Counter[str]) -> Kind:
    """The finest kind in the commonest family. The values of other families are then invalid."""
    families: list[list[Kind]] = [["instants", "clock times", "dates"], ["numbers", "whole numbers"], ["names"]]
    family = max(families, key=lambda kinds: sum(rows[kind] for kind in kinds))
    return next((kind for kind in family if rows[kind]), "dates")
