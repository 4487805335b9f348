import pytest

import pas_spark
from pas_spark.summary.run_window import RunWindow
from tests.helpers import COLUMNS, make_rows


@pytest.mark.parametrize(
    ("since", "until", "inside", "outside"),
    [
        (
            "2026-12-18",
            "2026-12-20",
            "2026-12-18 2026-12-20T23:59:59.5-05:00 2026-12-20_b",
            "2026-12-21T00 2026-12-17T23",
        ),
        ("2026-11", "2026-12", "2026-11-01 2026-12-31T06:00", "2027-01-01 2026-10-31"),
        ("2026", "2026", "2026-01-01 2026-12-31", "2027-01-01 2025-12-31"),
        (None, "2026-12-20T06", "2026-12-20T06:59 2026-12-20", "2026-12-20T07:00"),
        ("2026-12-18T00:00:00+00:00", None, "2026-12-18 2026-12-17T20:00:00-05:00", "2026-12-18T01:00:00+02:00"),
        ("2026-12-18", "20261220", "20261218 2026122023 20261220T060000Z", "2026122100 20261217"),
        ("daily__2026-12-20", "daily__2026-12-20", "daily__2026-12-20T06:00", "manual__2026-12-20T06:00"),
        ("2", "10", "2 9 10", "1 11 100"),
        ("1998", "2001", "1999 2000", "200001 2002"),
        ("run-1", "run-2", "run-1 run-2", "run-10 run-20"),
        ("7", "7", "7", "007"),
        ("b", "c", "b bz c", "a ca"),
    ],
)
def test_both_ends_take_in_all_that_they_name(since, until, inside, outside):
    window = RunWindow(since, until)
    assert [own for own in f"{inside} {outside}".split() if window.holds(own)] == inside.split()


def test_until_a_day_uses_that_days_times(tmp_path, engine):
    run_ids = [f"2026-12-{day}T06:00:00+00:00" for day in (19, 20, 21)]
    for seed, run_id in enumerate(run_ids):
        pas_spark.summarize(make_rows(2, seed=seed), **COLUMNS).write(tmp_path / "s", run_id=run_id)
    result = pas_spark.estimate(tmp_path / "s", until="2026-12-20", engine=engine, direct_read=False)
    assert sorted(result.diagnostics["summaries"]) == run_ids[:2]


def test_runs_that_could_not_be_compared_by_date_get_one_warning(tmp_path):
    for day in (1, 2):
        pas_spark.summarize(make_rows(seed=day), **COLUMNS).write(tmp_path / "s", run_id=f"manual__2020-01-0{day}")
    warnings = pas_spark.estimate(tmp_path / "s", since="2026-12-20", engine="local").diagnostics["warnings"]
    assert sum("compared as text" in warning for warning in warnings) == 1
