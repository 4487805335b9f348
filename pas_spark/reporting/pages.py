"""Self-contained HTML. Every value goes through the template's escaping, so keys and names are always text."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import require
from pas_spark.outputs.destination import to_json
from pas_spark.reporting import heat_map, sentences, trend_chart, trend_sentences, trust
from pas_spark.reporting.cells import text_rows
from pas_spark.reporting.leaderboard import leaderboard
from pas_spark.reporting.listing import Listing
from pas_spark.reporting.names import visible
from pas_spark.reporting.view import Confusion, EstimatesView, Findings, Standing, Trend

# The table of every group is cut to both of these, so that the page stays small enough to send.
MOST_ROWS = 5000
_MOST_TABLE_BYTES = 3_000_000
_MARKUP_BYTES_OF_A_CELL = 50
_MOST_BYTES_OF_A_CHARACTER = 6  # once it is escaped or encoded
_MOST_DIAGNOSTICS_CHARACTERS = 100_000

_PAGE_ENTRIES = 100  # in a page's first leaderboard
_FEW_ENTRIES = 20  # in its other leaderboards, and in a notebook
_LEAST_CERTAIN_GROUPS = 8

_TABLE_WIDTHS = (800, 1040)  # the page widths, in pixels, for which report.css has a layout
_NAME_PIXELS = 84
_PADDING_PIXELS = 17
_CHARACTER_PIXELS = 9

_HEADINGS = {
    "ci_lower": "from",
    "ci_upper": "to",
    "label_mean": "labels alone",
    "prediction_mean": "first prediction",
    "n_labeled": "labels",
    "n_unlabeled": "unlabelled",
}
_CAPTIONS = {
    "calibration": ("Calibration", "Each group's mean label against its mean prediction. Red groups have a note."),
    "risk": ("Risk curve", "The estimated squared error for each amount of shrinkage."),
    "weights": ("Weights", "A group with more labels leans less on the other groups."),
    "error": ("Error", "Lower is better. Bars are one standard error."),
    "coverage": ("Coverage", "The share of groups whose interval held the truth. The dashed line is the aim."),
}


@dataclass(frozen=True)
class Grid:
    """A table as text."""

    header: list[str]
    numeric: range  # the columns before these hold names
    rows: list[tuple[tuple[str, ...], bool]]  # each with whether it is marked

    @property
    def marked(self) -> int:
        """The number of marked rows."""
        return sum(is_marked for _, is_marked in self.rows)

    @property
    def width(self) -> int:
        """The least page width at which the columns fit side by side, or 0 if each row must always be wrapped."""
        needed = _NAME_PIXELS * (len(self.header) - len(self.numeric))
        for column in self.numeric:
            texts = [*self.header[column].split(), *(cells[column] for cells, _ in self.rows)]
            needed += _PADDING_PIXELS + _CHARACTER_PIXELS * max(map(len, texts))
        return next((width for width in _TABLE_WIDTHS if needed <= width), 0)


def charts() -> ModuleType:
    """The module that draws figures. It is imported only now, because matplotlib is optional."""
    require("matplotlib", "report")
    return import_module("pas_spark.reporting.charts")


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("pas_spark.reporting")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.globals["table_widths"] = _TABLE_WIDTHS
    return environment


def as_page(values: dict[str, Any], figures: dict[str, Any]) -> str:
    pictures = [(name, *_CAPTIONS[name], charts().data_uri(figure)) for name, figure in figures.items()]
    details = to_json(values["diagnostics"], indent=2)[:_MOST_DIAGNOSTICS_CHARACTERS]
    return str(_templates().get_template("page.html").render(values, pictures=pictures, details=details, is_card=False))


def as_card(values: dict[str, Any]) -> str:
    return str(_templates().get_template("card.html").render(values, is_card=True))


def _grid(listing: Listing, chosen: Array) -> Grid:
    """The chosen rows of a listing. Those with a note are marked."""
    names = listing.table.column_names
    header = [visible(name) for name in names[: listing.keys]]
    header += [_HEADINGS.get(name, name) for name in names[listing.keys :]]
    has_note = (listing.oddness[chosen] > 0).tolist()
    rows = list(zip(listing.rows(chosen), has_note, strict=True))
    return Grid(header, range(listing.keys, len(names) - 1), rows)


def _all_that_fit(listing: Listing) -> tuple[Grid, list[str]]:
    """As many rows as the page has room for, and notes on what was left out."""
    most = MOST_ROWS
    while True:
        newest = listing.newest(most)
        grid = _grid(newest, newest.choose(most))
        if sum(_most_bytes(cell) for cells, _ in grid.rows for cell in cells) <= _MOST_TABLE_BYTES:
            break
        most //= 2
    notes = []
    if newest.table.num_rows < listing.table.num_rows:
        notes.append(f"This is the newest {sentences.counted(len(np.unique(newest.time)), 'period')} only.")
    if len(grid.rows) < newest.table.num_rows:
        notes.append(
            f"The table shows {len(grid.rows):,} of {newest.table.num_rows:,} groups: {grid.marked:,} of the "
            f"{np.count_nonzero(newest.oddness):,} that have a note, and others spread evenly by rank."
        )
    return grid, [" ".join([*notes, "The output table has all."])] if notes else []


def _most_bytes(cell: str) -> int:
    """The most that a cell of a table adds to the page."""
    is_plain = cell.isascii() and set(cell).isdisjoint("<>&'\"")
    bytes_of_a_character = 1 if is_plain else _MOST_BYTES_OF_A_CHARACTER
    return _MARKUP_BYTES_OF_A_CELL + bytes_of_a_character * len(cell)


def _title(result: EstimatesView, findings: Findings) -> str:
    if result.diagnostics["settings"]["title"]:
        return visible(result.diagnostics["settings"]["title"])
    if findings.standings and findings.standings[0].matches:
        return f"Ratings from head-to-head matches, by {visible(result.summary.schema.label)}"
    subject = sentences.subject(result)
    title = subject[0].upper() + subject[1:]
    schema = result.summary.schema
    keys = schema.by[:-1] if schema.time else schema.by
    if keys:
        title += f" by {visible(', '.join(keys))}"
    return f"{title}, over time" if schema.time else title


def _least_certain(listing: Listing) -> Grid | None:
    """The groups to label next, if there is a choice."""
    chosen = listing.least_certain(_LEAST_CERTAIN_GROUPS)
    if listing.table.num_rows < 2 or not len(chosen):
        return None
    return _grid(listing.without("label_mean", "prediction_mean"), chosen)


def _match_lines(standing: Standing, diagnostics: dict[str, Any]) -> list[str]:
    if standing.matches is None:
        return []
    return [
        "The figures are Bradley–Terry strengths on Elo's scale. A lead of 100 points wins 64% of matches.",
        *sentences.describe_first_advantages(diagnostics | standing.matches.diagnostics),
        *map(visible, standing.matches.warnings),
    ]


def _confusion_values(confusion: Confusion) -> dict[str, Any]:
    agreement = confusion.agreement
    return {
        "threshold": f"{confusion.threshold:g}",
        "shares": [[f"{share:.1%}" for share in row] for row in confusion.shares],
        "agreement": [f"{figure[0]:.1%}" for figure in (agreement.estimate, agreement.lower, agreement.upper)],
    }


def _result_values(result: EstimatesView, findings: Findings, listing: Listing, most_entries: int) -> dict[str, Any]:
    """The template's values that a result's page and its card in a notebook share."""
    diagnostics = result.diagnostics
    boards = []
    for index, standing in enumerate(findings.standings):
        boards.append(leaderboard(standing, findings.overall, most_entries if index == 0 else _FEW_ENTRIES))
    match_lines = _match_lines(findings.standings[0], diagnostics) if boards else []
    heat = None
    if findings.crossed:
        heat = heat_map.heat_map(findings.crossed, min(most_entries, heat_map.MOST_ROWS))
    values = {
        "lead": "findings.html",
        "trend": None,
        "when": "",
        "title": _title(result, findings),
        "provenance": sentences.provenance(diagnostics),
        "finding": boards[0].finding if boards else None,
        "board_notes": [*map(visible, findings.notes), *match_lines],
        "confusion": _confusion_values(findings.confusion) if findings.confusion else None,
        "diagnostics": diagnostics,
        "level": sentences.level_text(diagnostics),
        "overall": sentences.overall_texts(findings.overall) if findings.overall and not match_lines else None,
        "lines": [*sentences.overall_caveats(result, findings.overall), *sentences.describe_result(result)],
        "boards": boards,
        "heat": heat,
        "shades": heat_map.SHADES,
        "least_certain": _least_certain(listing.newest()),
        "label_advice": sentences.label_advice(diagnostics),
        "assumptions": trust.assumptions(result.summary.schema),
        "how_to_read": trust.how_to_read(diagnostics),
        "worth": trust.prediction_worth(diagnostics),
    }
    trend = result.trend
    if trend is None:
        return values
    finding, *lines = trend_sentences.describe_trend(result, trend)
    return values | {
        "finding": finding,
        "overall": None,
        "lines": sentences.describe_result(result),
        "trend": _trend_values(trend, lines, most_entries),
        "when": ", over all the periods" if match_lines else f", {trend.names[-1]}",
    }


def _trend_values(trend: Trend, lines: list[str], most_periods: int) -> dict[str, Any]:
    overall = trend_chart.chart(trend.overall, trend) if trend.overall else None
    groups = list(filter(None, (trend_chart.chart(series, trend) for series in trend.groups)))
    drawn = [overall, *groups] if overall else groups
    notes = [trend_sentences.how_changes_are_found(trend)] if trend.is_tested else []
    if len(trend.names) > trend_chart.MOST_PERIODS:
        notes.append(f"The charts show the last {trend_chart.MOST_PERIODS:,} of {len(trend.names):,} {trend.unit}s.")
    is_whole = len(trend.names) <= most_periods
    return {
        "lines": lines,
        "unit": trend.unit,
        "overall": overall,
        "notes": notes,
        "table": _period_grid(trend, most_periods) if overall else None,
        "table_title": "The figures" if is_whole else f"The figures of the last {most_periods} {trend.unit}s",
        "groups": groups,
        **_group_chart_texts(trend),
        "has_band": any(chart.band for chart in drawn),
        "has_changes": any(chart.changes for chart in drawn),
        "marks": {kind for chart in drawn for kind, _, _ in chart.stripes},
    }


def _group_chart_texts(trend: Trend) -> dict[str, str]:
    if trend.last_change is None:
        return {}
    keys = visible(", ".join(trend.group_keys))
    moved = np.count_nonzero(trend.last_change >= 0)
    shown = len(trend.groups)
    if not moved:
        count = len(trend.last_change)
        note = f"These are the {shown} of {count:,} with the most rows. " if shown < count else ""
        return {"groups_title": f"By {keys}", "groups_note": note + "None clearly changed." * trend.is_tested}
    note = f"These are the {shown} of {moved:,} that changed last. " if shown < moved else ""
    note += "A dot off its line is what the labels alone show, where only they are clear."
    return {"groups_title": f"What moved, by {keys}", "groups_note": note}


def _period_grid(trend: Trend, most: int) -> Grid:
    assert trend.overall
    table = trend_chart.period_table(trend, most)
    texts = text_rows(table, keys=0, resolutions=dict.fromkeys(table.column_names, trend.overall.resolution))
    header = [_HEADINGS.get(name, name) for name in table.column_names]
    rows = list(zip(texts, trend.overall.changed[-most:].tolist(), strict=True))
    return Grid(header, range(1, len(header) - 1), rows)


def result_page(result: EstimatesView, findings: Findings) -> str:
    """A result's report, as a whole HTML document."""
    listing = Listing.of(result)
    grid, notes = _all_that_fit(listing)
    values = _result_values(result, findings, listing, _PAGE_ENTRIES) | {
        "listing": grid,
        "listing_title": "Every group and period" if result.trend else "Every group",
        "listing_notes": notes,
        "method": sentences.describe_method(result.diagnostics),
    }
    return as_page(values, charts().method_figures(result, listing))


def result_card(result: EstimatesView, findings: Findings) -> str:
    """A result's findings, as a piece of HTML for a notebook. It needs no script and no matplotlib."""
    listing = Listing.of(result)
    grid = None if findings.standings or result.trend else _grid(listing, listing.choose(_FEW_ENTRIES))
    return as_card(_result_values(result, findings, listing, _FEW_ENTRIES) | {"listing": grid})


def _backtest_values(table: pa.Table, diagnostics: dict[str, Any]) -> dict[str, Any]:
    """The template's values that a backtest's page and its card share."""
    rows = [(row, False) for row in text_rows(table, keys=0, resolutions=sentences.BACKTEST_RESOLUTIONS)]
    return {
        "lead": "backtest.html",
        "title": visible(diagnostics["settings"]["title"] or "Backtest"),
        "provenance": sentences.provenance(diagnostics),
        "diagnostics": diagnostics,
        "lines": sentences.describe_backtest(diagnostics, table.to_pylist()),
        "listing": Grid(table.column_names, range(1, table.num_columns), rows),
    }


def backtest_page(table: pa.Table, diagnostics: dict[str, Any]) -> str:
    """A backtest's report, as a whole HTML document."""
    note = "mse_ratio compares with the label means, and improved is the share of groups in which a method beat them."
    values = _backtest_values(table, diagnostics)
    values |= {"listing_title": "Every method", "listing_notes": [note], "method": []}
    return as_page(values, charts().backtest_figures(table, diagnostics))


def backtest_card(table: pa.Table, diagnostics: dict[str, Any]) -> str:
    """A backtest's table, as a piece of HTML for a notebook."""
    return as_card(_backtest_values(table, diagnostics))
