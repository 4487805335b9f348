"""The time of each row, as a task reads it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.errors import PasError
from pas_spark.base.replan import Corrections, Replan
from pas_spark.tables.dates import DAY, FIRST_DAY, HOUR, LAST_DAY, MINUTE, order_signs
from pas_spark.tables.keys import as_key, key_type
from pas_spark.tables.periods import UTC
from pas_spark.tables.time_keys import TextsSeen, TimeReading

SEEN_SCHEMA = pa.schema([("fact", pa.string()), ("example", pa.string()), ("rows", pa.int64())])
_MOST_UNCUT_TIMES = 1000  # in one batch


@dataclass(frozen=True)
class TimeColumn:
    reading: TimeReading
    run_id: str | None = None  # the time of every row, in an input that has no column of run ids

    def key_type(self, source_type: pa.DataType) -> pa.DataType:
        return self.reading.key_type(pa.string() if self.run_id else source_type)

    def keys(self, column: pa.Array) -> pa.Array:
        """Each row's period, or null."""
        reading = self.reading
        if self.run_id:
            return pa.repeat(reading.keys(pa.array([self.run_id]))[0], len(column))
        keys = reading.keys(column)
        if keys.null_count and reading.parses(column.type) and not (reading.is_surveyed or reading.date_format):
            unread = pc.unique(as_key(column).filter(keys.is_null()).drop_null())
            if order_signs(unread):
                raise Replan("the dates' day and month could be either way round", Corrections(surveys_dates=True))
        if not reading.time.period and pa.types.is_timestamp(keys.type):
            self._check_are_periods(keys)
        return keys

    def _check_are_periods(self, keys: pa.Array) -> None:
        """This stops a run at its first batch. A table of whole hours or days may have few rows for each."""
        micros = keys.drop_null().view(pa.int64()).to_numpy()
        within_minutes = micros[micros % MINUTE != 0]
        if len(pc.unique(pa.array(within_minutes))) > max(_MOST_UNCUT_TIMES, len(keys) // 2):
            raise PasError(needs_period(self.reading.time.name))

    def sql(self, column: str, source_type: pa.DataType) -> str | None:
        """`keys` in Spark's SQL, where it has a form that the session's time zone has no part in."""
        time = self.reading.time
        kind = key_type(source_type)
        if self.run_id or self.reading.keeps_names() or self.reading.parses(kind):
            return None
        if pa.types.is_integer(kind) and not time.period:
            return column
        if pa.types.is_timestamp(kind) and kind.tz and time.period:
            # The zone is one of the database's names, so it is safe to write here.
            shifted = column if time.timezone == UTC else f"from_utc_timestamp({column}, '{time.timezone}')"
            wall = f"unix_micros({shifted})"
            day = f"CAST(({wall} - pmod({wall}, {DAY})) div {DAY} AS INT)"
            hour = f"timestamp_micros(unix_micros({column}) - pmod({wall}, {HOUR}))"
            key = hour if time.period == "hour" else _sql_period(f"date_from_unix_date({day})", time.period)
        elif time.period != "hour" and (pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and time.period)):
            day = f"unix_date(CAST({column} AS DATE))"
            key = _sql_period(f"CAST({column} AS DATE)", time.period)
        else:
            return None
        return f"IF({day} BETWEEN {FIRST_DAY} AND {LAST_DAY}, {key}, NULL)"

    def fault(self) -> tuple[str, str]:
        """What is wrong with a row that has no period, and the cure."""
        time = self.reading.time
        wanted = "a date" if time.period or self.reading.kind in ("dates", "clock times", "instants") else "a time"
        cure = "say how dates are written with --date-format"
        if time.period:
            cure += ", leave period out if the values are numbers of periods"
        return f"time {time.name!r} is empty or not {wanted}", cure


def _sql_period(date: str, period: str | None) -> str:
    return date if period in (None, "day") else f"trunc({date}, '{period}')"


def needs_period(name: str) -> str:
    return f"Nearly every row has its own value of {name!r}, and each value is a period. Pass --period, such as day."


def surveyed(reading: TimeReading, batches: Iterator[pa.RecordBatch]) -> pa.Table:
    """What the texts in the first column show, in `SEEN_SCHEMA`."""
    seen = TextsSeen()
    for batch in batches:
        seen.add(reading.survey(batch.column(0)))
    facts = [{"fact": sign, "example": example} for sign, example in seen.signs.items()]
    return pa.Table.from_pylist([*facts, *({"fact": kind, "rows": n} for kind, n in seen.rows.items())], SEEN_SCHEMA)


def texts_seen(facts: pa.Table) -> TextsSeen:
    """Add up the tasks' tables."""
    seen = TextsSeen()
    for fact in facts.to_pylist():
        if fact["example"] is None:
            seen.rows[fact["fact"]] += fact["rows"]
        else:
            seen.add(TextsSeen(signs={fact["fact"]: fact["example"]}))
    return seen
