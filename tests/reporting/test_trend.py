"""A series' report leads with the newest period, and says what `changes` does."""

import re

import numpy as np
import pytest

import pas_spark
from pas_spark import cli
from tests.days import DAILY, make_days
from tests.reporting.test_findings import words
from tests.reporting.test_layout import FAULTS


def eventful():
    """A missing day, a new model, a jump in one group on the last day, and no labels for the last two."""
    rows = make_days(late=2, jumps={(2, 13): 2.0})
    rows["judge"] = np.where(rows.day < 8, "old", "new")
    rows["f"] += rows.day >= 8
    return pas_spark.estimate(rows[rows.day != 4], **DAILY, model_version="judge")


def test_a_quiet_series_says_so_first():
    result = pas_spark.estimate(make_days(), **DAILY)
    newest = result.changes().to_pandas().iloc[-1]
    overall = result.rollup("at").to_pandas().iloc[-1]
    pattern = (
        r"2026-03-14: mean y is (\S+) \(90% interval (\S+) to (\S+)\), with no clear change from (\S+) in the 7 days "
        r"before. No group clearly changed."
    )
    shown = list(map(float, re.fullmatch(pattern, result.describe()[0]).groups()))
    assert shown == pytest.approx([overall.estimate, overall.ci_lower, overall.ci_upper, newest.baseline], abs=0.005)
    for page in (result.report(), result._repr_html_()):
        text = words(page)
        assert f"Mean y by g, over time {result.describe()[0]}" in text
        assert "Leaderboard by g, 2026-03-14" in text and "Leaderboard by at" not in text
    days = re.findall(r"g0 (2026-03-\d\d) ", words(result.report()).partition("Every group and period")[2])
    assert days == [f"2026-03-{day:02}" for day in range(1, 15)]


def test_what_happened_is_said_and_marked():
    result = eventful()
    finding, *lines = result.describe()
    assert "is forecast at" in finding and "1 of 6 groups by g changed: g2 is up from 3." in finding
    for remark in ("No labels yet: 2026-03-13, 2026-03-14.", "version starts: 2026-03-09.", "no rows: 2026-03-05."):
        assert remark in " ".join(lines)
    movers = re.search(r'(?s)<details id="movers".*?</details>', result.report())[0]
    assert re.findall("<b>(.*?)</b>", movers) == ["g2"]
    # Each of the 14 days takes a fourteenth of the width.
    marks = re.findall(r'<i class="(\w+)" style="left:([\d.]+)%', movers)
    expected = {"unlabeled": 12, "missing": 4, "model": 8, "change": 13.5}
    assert {kind: float(left) for kind, left in marks} == pytest.approx(
        {kind: 100 * day / 14 for kind, day in expected.items()}, abs=0.01
    )
    drawn = result.figures()["estimates"].axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, result.rollup("at").to_pandas().estimate)


def test_a_change_that_late_labels_show_is_in_the_first_line():
    finding = pas_spark.estimate(make_days(late=2, jumps={(None, 11): 1.5}), **DAILY).describe()[0]
    assert "The newest day with labels, 2026-03-12, shows a change in the overall figure" in finding


def test_a_large_table_is_checked_for_its_last_periods_only(monkeypatch):
    rows = make_days(jumps={(1, 1): 1.0, (2, 13): 2.0})
    whole = pas_spark.estimate(rows, **DAILY).describe()
    monkeypatch.setattr("pas_spark.results.trend._MOST_TESTED", 48)  # stands in for a table of thousands of groups
    shortened = pas_spark.estimate(rows, **DAILY).describe()
    assert shortened[0] == whole[0] and "g2 is up" in whole[0] and "g1" in " ".join(whole)
    assert "only the last 8 days" in " ".join(shortened) and "g1" not in " ".join(shortened)


def test_days_that_are_timestamps_are_named_as_days():
    rows = make_days(3).assign(at=lambda rows: rows["at"].dt.floor("D"))
    assert pas_spark.estimate(rows, **DAILY | {"period": None}).describe()[0].startswith("2026-03-03: mean y is")


def test_the_runs_own_window_rate_and_keys_are_used():
    rows = make_days(jumps={(None, 13): 1.0, (None, 5): -1.0}).assign(side=lambda rows: rows.id % 2)
    settings = DAILY | {"by": ["g", "side"], "to": "side", "window": 3, "false_alarm_rate": 0.001}
    result = pas_spark.estimate(rows, **settings)
    finding = result.describe()[0]
    assert re.search(r"clearly up from \S+ in the 3 days before. 2 of 2 groups by side changed", finding)
    assert "Earlier, the overall figure went" in result.describe()[1] and "at most 0.1% of days" in result.report()


@pytest.mark.parametrize("method", ["calibrated_pas", "classical", "pas", "prediction"])
@pytest.mark.parametrize(("days", "by"), [(1, "g"), (2, "g"), (2, [])])
def test_a_short_series_has_a_report_with_any_method(method, days, by):
    result = pas_spark.estimate(make_days(days, late=days - 1), **DAILY | {"by": by}, method=method)
    assert f"2026-03-0{days}" in result.describe()[0] and 'class="plot"' in result.report()
    assert ("change" in result.describe()[0]) == (method == "calibrated_pas" and days == 2) or method == "classical"
    assert result.figures()["estimates"]._repr_png_() and repr(result)


def test_the_terminal_starts_with_the_finding(tmp_path, capsys):
    make_days(jumps={(None, 13): 1.0}).to_csv(tmp_path / "rows.csv", index=False)
    flags = f"estimate --input {tmp_path}/rows.csv --by g --label y --prediction f --time at --period day"
    assert cli.main([*flags.split(), "--engine", "local"]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("2026-03-14: mean y is 4.") and "6 of 6 groups by g changed" in printed
    assert re.findall(r"(?m)^ 2026-03-(\d\d) ", printed) == [f"{day:02}" for day in range(5, 15)]
    assert len(re.findall(r"(?m)^ g\d +2026-03-14 ", printed)) == 6


def test_nothing_is_cut_on_a_desk_or_a_phone(browser, tmp_path):
    eventful().report(tmp_path / "report.html")
    for width in (1280, 390):
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        browser.get((tmp_path / "report.html").as_uri())
        assert browser.find_element("id", "table").is_displayed() == (width == 1280)
        assert browser.execute_script(FAULTS) == [], width
        assert browser.get_log("browser") == []
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
