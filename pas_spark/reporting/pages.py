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
from pas_spark.reporting import heat_map, sentences, trust
from pas_spark.reporting.cells import text_rows
from pas_spark.reporting.leaderboard import leaderboard
from pas_spark.reporting.listing import Listing
from pas_spark.reporting.names import visible
from pas_spark.reporting.view import EstimatesView, Findings

MOST_ROWS, _MOST_TABLE_BYTES, _BYTES_OF_A_CELL = 5000, 3_000_000, 50
_PAGE_ENTRIES, _FEW_ENTRIES, _LEAST_CERTAIN = 100, 20, 8
_TABLE_WIDTHS, _NAME_PIXELS, _PADDING_PIXELS, _CHARACTER_PIXELS = (800, 1040), 84, 17, 9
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
        return sum(odd for _, odd in self.rows)

    @property
    def width(self) -> int:
        """The least of the page widths at which the columns fit side by side. With none, each row is wrapped."""
        need = _NAME_PIXELS * (len(self.header) - len(self.numeric))
        for at in self.numeric:
            texts = [*self.header[at].split(), *(cells[at] for cells, _ in self.rows)]
            need += _PADDING_PIXELS + _CHARACTER_PIXELS * max(map(len, texts))
        return next((width for width in _TABLE_WIDTHS if need <= width), 0)


def charts() -> ModuleType:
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


def _page(values: dict[str, Any], figures: dict[str, Any]) -> str:
    pictures = [(name, *_CAPTIONS[name], charts().data_uri(figure)) for name, figure in figures.items()]
    details = to_json(values["diagnostics"], indent=2)[:100_000]
    return str(_templates().get_template("page.html").render(values, pictures=pictures, details=details, is_card=False))


def _card(values: dict[str, Any]) -> str:
    return str(_templates().get_template("card.html").render(values, is_card=True))


def _grid(listing: Listing, chosen: Array) -> Grid:
    names, keys = listing.table.column_names, listing.keys
    header = [*map(visible, names[:keys]), *(_HEADINGS.get(name, name) for name in names[keys:])]
    rows = list(zip(listing.rows(chosen), (listing.oddness[chosen] > 0).tolist(), strict=True))
    return Grid(header, range(keys, len(names) - 1), rows)


def _all_that_fit(listing: Listing) -> Grid:
    most = MOST_ROWS
    while True:
        grid = _grid(listing, listing.choose(most))
        cells = [cell for row, _ in grid.rows for cell in row]
        # Escaping makes at most six bytes of a character.
        text = sum(len(cell) * (1 if cell.isascii() and not set(cell) & set("<>&'\"") else 6) for cell in cells)
        if text + _BYTES_OF_A_CELL * len(cells) <= _MOST_TABLE_BYTES:
            return grid
        most //= 2


def _findings(result: EstimatesView, findings: Findings, listing: Listing, most: int) -> dict[str, Any]:
    diagnostics, schema, subject = result.diagnostics, result.summary.schema, sentences.subject(result)
    least_certain = listing.least_certain(_LEAST_CERTAIN) if listing.table.num_rows > 1 else np.empty(0)
    return {
        "lead": "findings.html",
        "title": subject[0].upper() + subject[1:] + visible(f" by {', '.join(schema.by)}" * bool(schema.by)),
        "diagnostics": diagnostics,
        "level": sentences.level_text(diagnostics),
        "overall": findings.overall and sentences.overall_texts(findings.overall),
        "lines": [*sentences.overall_caveats(result, findings.overall), *sentences.describe_result(result)],
        "boards": [
            leaderboard(standing, findings.overall, _FEW_ENTRIES if place else most)
            for place, standing in enumerate(findings.standings)
        ],
        "heat": findings.crossed and heat_map.heat_map(findings.crossed, min(most, heat_map.MOST_ROWS)),
        "shades": heat_map.SHADES,
        "least_certain": len(least_certain) and _grid(listing.without("label_mean", "prediction_mean"), least_certain),
        "label_advice": sentences.label_advice(diagnostics),
        "assumptions": trust.assumptions(schema),
        "how_to_read": trust.how_to_read(diagnostics),
        "worth": trust.prediction_worth(diagnostics),
    }


def result_page(result: EstimatesView, findings: Findings) -> str:
    listing = Listing.of(result)
    grid, count, notes = _all_that_fit(listing), listing.table.num_rows, []
    if len(grid.rows) < count:
        notes.append(
            f"The table shows {len(grid.rows):,} of {count:,} groups: {grid.marked:,} of the "
            f"{np.count_nonzero(listing.oddness):,} that have a note, and others spread evenly by rank. "
            "The output table has all."
        )
    values = _findings(result, findings, listing, _PAGE_ENTRIES) | {
        "listing": grid,
        "listing_title": "Every group",
        "listing_notes": notes,
        "method": sentences.describe_method(result.diagnostics),
    }
    return _page(values, charts().method_figures(result, listing))


def result_card(result: EstimatesView, findings: Findings) -> str:
    listing = Listing.of(result)
    grid = None if findings.standings else _grid(listing, listing.choose(_FEW_ENTRIES))
    return _card(_findings(result, findings, listing, _FEW_ENTRIES) | {"listing": grid})


def _backtest(table: pa.Table, diagnostics: dict[str, Any]) -> dict[str, Any]:
    rows = [(row, False) for row in text_rows(table, 0, sentences.BACKTEST_RESOLUTIONS)]
    return {
        "lead": "backtest.html",
        "title": "Backtest",
        "diagnostics": diagnostics,
        "lines": sentences.describe_backtest(diagnostics, table.to_pylist()),
        "listing": Grid(table.column_names, range(1, table.num_columns), rows),
    }


def backtest_page(table: pa.Table, diagnostics: dict[str, Any]) -> str:
    note = "mse_ratio compares with the label means, and improved is the share of groups in which a method beat them."
    values = _backtest(table, diagnostics) | {"listing_title": "Every method", "listing_notes": [note], "method": []}
    return _page(values, charts().backtest_figures(table, diagnostics))


def backtest_card(table: pa.Table, diagnostics: dict[str, Any]) -> str:
    return _card(_backtest(table, diagnostics))
