"""Dates as people write them, and their periods. The expected values come from Python's own calendar."""

from datetime import date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from pas_spark import PasError
from pas_spark.tables.periods import PERIODS, Time
from pas_spark.tables.time_keys import TimeReading

EVE = date(2026, 12, 24)


def periods_of(values, period="day", zone="UTC", date_format=None):
    column = values if isinstance(values, pa.Array) else pa.array(values)
    reading = TimeReading(Time("when", period, zone), date_format).settled_by(column, "the table")
    keys = reading.keys(column)
    assert keys.type == reading.key_type(column.type)
    return keys.to_pylist()


@pytest.mark.parametrize(
    "value",
    [
        *("2026-12-24", " 2026-12-24 ", "2026/12/24", "2026.12.24", "2026年12月24日", "'2026-12-24", "20261224"),
        *("2026-12-24T23:59:59", "2026-12-24 00:00:00.123456789", "2026-12-25T00:30:00+01:00", "2026-12-24T10:00Z"),
        *("2026-12-23 20:00:00-0500", "2026-12-24 10:00:00 UTC", "2026-12-24 10:00:00+00", "20261224T235960Z"),
        *(
            "24/12/2026",
            "12/24/2026",
            "24.12.26",
            "24-12-2026",
            "12/24/26 11:59 PM",
            "24. 12. 2026",
            "24/12/2026, 9:05",
        ),
        *("Dec 24, 2026", "December 24th 2026", "24 Dec 2026", "24-Dec-26", "24DEC2026", "Thursday, December 24, 2026"),
        *("Thu, 24 Dec 2026 10:00:00 GMT", "Dec 24, 2026 at 12:30\u202fAM", "2026-W52-4", "46380,5", "1798113600"),
        *(20261224, 20261224.0, 2026122423, 202612242359, 20261224235959, 46380, 46380.99),
        *(1798113600, 1798113600.5, 1798113600_000, 1798113600_000_000, 1798113600_000_000_000),
    ],
)
def test_one_day_in_many_spellings(value):
    assert periods_of([value, None]) == [EVE, None]


def test_longer_periods_are_read_as_their_first_day():
    texts = [
        "2026-12",
        "12/2026",
        "Dec 2026",
        "202612",
        "2026-W52",
        "2026Q4",
        "Q4 2026",
        "2026",
        "2026-12-21/2026-12-27",
    ]
    days = [(12, 1)] * 4 + [(12, 21), (10, 1), (10, 1), (1, 1), (12, 21)]
    assert periods_of(texts) == [date(2026, *day) for day in days]


def test_what_is_no_date_has_no_period():
    texts = [
        "",
        "NA",
        "soon",
        "2026-02-30",
        "2026-13",
        "2025-W53",
        "2026-12-24 25:00",
        "9999-12-31",
        "7",
        "Dez 24, 2026",
    ]
    assert periods_of(texts) == [None] * len(texts)
    assert periods_of([float("nan"), float("inf"), 0, 52, -1, 20261232]) == [None] * 6
    assert periods_of([date(1, 1, 1), date(9999, 12, 31)]) == [None] * 2


def test_one_date_settles_the_order_of_the_whole_column():
    assert periods_of(["1/2/2026", "24/12/2026"]) == [date(2026, 2, 1), EVE]
    assert periods_of(["1/2/2026", "12/24/2026"]) == [date(2026, 1, 2), EVE]
    assert periods_of(["1.2.2026"]) == [date(2026, 2, 1)]
    with pytest.raises(PasError, match=r"such as '1/2/26'.*--date-format '%d/%m/%y' or --date-format '%m/%d/%y'"):
        periods_of(["1/2/26", "3/3/26"])
    with pytest.raises(PasError, match="day first, such as '24/12/2026', and with the month first"):
        periods_of(["24/12/2026", "12/24/2026"])


def test_a_format_decides_and_other_plain_forms_still_count():
    texts = ["1/2/2026", "1/2/2026 10:30", "2026-02-01", "12/24/2026"]
    assert periods_of(texts, date_format="%d/%m/%Y") == [date(2026, 2, 1)] * 3 + [None]
    assert periods_of([24122026, 1022026], date_format="%d%m%Y") == [EVE, date(2026, 2, 1)]
    assert periods_of(["Dec-26"], date_format="%b-%y") == [date(2026, 12, 1)]
    assert periods_of([86_400], date_format="%s") == [date(1970, 1, 2)]
    assert periods_of(["26/12/25 00:30 +0100"], date_format="%y/%m/%d %H:%M %z") == [EVE]


@pytest.mark.parametrize(
    "texts, expected",
    [
        (["24/12/2026", "2026-12-24", "x"], [EVE, EVE, None]),
        (["2026-12-24 10:00", "2026-12-24"], [datetime(2026, 12, 24, 10), datetime(2026, 12, 24)]),
        (["9", "10", "10.0", "NA"], [9, 10, 10, None]),
        (["0.5", "1", "1,5"], [0.5, 1, 1.5]),
        (["sprint 9", "sprint 10", "NA"], ["sprint 9", "sprint 10", None]),
    ],
)
def test_with_no_period_texts_are_what_most_of_them_are(texts, expected):
    assert periods_of(texts, period=None) == expected


def start_of(moment, period):
    day = moment.date()
    return {
        "hour": moment.astimezone(timezone.utc) - timedelta(minutes=moment.minute, seconds=moment.second),
        "day": day,
        "week": day - timedelta(days=day.weekday()),
        "month": day.replace(day=1),
        "quarter": date(day.year, (day.month - 1) // 3 * 3 + 1, 1),
        "year": date(day.year, 1, 1),
    }[period]


@pytest.mark.parametrize("zone", ["UTC", "America/New_York", "Asia/Kathmandu", "America/Santiago"])
@pytest.mark.parametrize("period", PERIODS)
@pytest.mark.parametrize("first, span", [(0, 2.5e9), (1772800000, 3e5)], ids=["decades", "days"])
def test_instants_are_cut_on_the_clock_of_the_zone(zone, period, first, span):
    seconds = first + np.random.default_rng(0).integers(-1000, span, 1000)
    expected = [start_of(datetime.fromtimestamp(int(second), ZoneInfo(zone)), period) for second in seconds]
    found = periods_of(pa.array(seconds, pa.timestamp("s", "Asia/Tokyo")), period, zone)
    assert [each.astimezone(timezone.utc) if period == "hour" else each for each in found] == expected


def test_times_with_no_zone_are_what_the_clock_showed():
    late = datetime(2026, 12, 24, 23, 30)
    assert periods_of([late], zone="Asia/Tokyo") == periods_of([late], zone="America/Los_Angeles") == [EVE]
    # In Paris, 02:30 is skipped on 29 March 2026, and comes twice on 25 October.
    clock = [datetime(2026, *day, hour, 30) for day in ((3, 29), (10, 25)) for hour in (1, 2, 3)]
    hours = periods_of(clock, "hour", "Europe/Paris")
    assert [hour.astimezone(timezone.utc).hour for hour in hours] == [0, 1, 1, 23, 0, 2]
