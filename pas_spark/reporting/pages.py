"""Self-contained HTML. Every value goes through the template's escaping, so keys and names are always text."""

from __future__ import annotations

import os
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.errors import PasError, first_line, require
from pas_spark.outputs import atomic
from pas_spark.outputs.destination import to_json
from pas_spark.reporting import sentences
from pas_spark.reporting.cells import text_rows, visible
from pas_spark.reporting.listing import Listing
from pas_spark.reporting.view import EstimatesView
from pas_spark.tables import paths

MOST_ROWS, _MOST_TABLE_BYTES, _CARD_ROWS = 5000, 3_000_000, 8
_GENERATOR = '<meta name="generator" content="pas_spark">'
_CAPTIONS = {
    "estimates": ("Estimates and intervals", "Each problem's estimate, beside the mean of its labels alone."),
    "calibration": ("Calibration", "Label mean against prediction mean. Red points are the marked problems."),
    "risk": ("Risk curve", "The estimated error of the shrinkage step, for each amount of shrinkage."),
    "weights": ("Weights", "A problem with more labels leans less on the target."),
    "error": ("Error", "Lower is better. Bars are one standard error."),
    "coverage": ("Coverage", "The share of problems whose interval held the truth. The dashed line is the aim."),
}


def charts() -> ModuleType:
    require("matplotlib", "report")
    return import_module("pas_spark.reporting.charts")


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("pas_spark.reporting")
    return jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )


def _render(template: str, diagnostics: dict[str, Any], figures: dict[str, Any], **values: Any) -> str:
    pictures = [(name, *_CAPTIONS[name], charts().data_uri(figure)) for name, figure in figures.items()]
    values["header"] = [visible(name) for name in values["header"]]
    details = to_json(diagnostics, indent=2)[:100_000]
    return str(
        _templates()
        .get_template(template)
        .render(diagnostics=diagnostics, pictures=pictures, details=details, **values)
    )


def _result_values(result: EstimatesView, listing: Listing, most: int) -> dict[str, Any]:
    while True:
        chosen = listing.choose(most)
        rows = listing.rows(chosen)
        # Escaping makes at most six bytes of a character.
        if (
            sum(
                10 + len(cell) * (1 if cell.isascii() and not set(cell) & set("<>&'\"") else 6)
                for row in rows
                for cell in row
            )
            <= _MOST_TABLE_BYTES
        ):
            break
        most //= 2
    return {
        "lines": sentences.describe_result(result.diagnostics),
        "header": listing.table.column_names,
        "numeric": range(listing.keys, listing.table.num_columns - 1),
        "rows": list(zip(rows, listing.oddness[chosen] > 0, strict=True)),
    }


def result_page(result: EstimatesView) -> str:
    listing, drawing = Listing.of(result), charts()
    values, count = _result_values(result, listing, MOST_ROWS), listing.table.num_rows
    marked, left_out = np.count_nonzero(listing.oddness), []
    if len(values["rows"]) < count:
        left_out.append(
            f"The table shows {len(values['rows']):,} of {count:,} problems: "
            f"{sum(odd for _, odd in values['rows']):,} of the "
            f"{marked:,} marked ones, and others spread evenly by rank. The rest are left out; "
            "the output table has all."
        )
    if count > drawing.MOST_INTERVALS:
        points = f", and the scatter plots {drawing.MOST_POINTS:,}" if count > drawing.MOST_POINTS else ""
        left_out.append(f"The ranked figure shows {drawing.MOST_INTERVALS} evenly spaced problems{points}.")
    if result.lead.omega is None:
        left_out.append("There is no risk curve, because these estimates were not shrunk.")
    schema, by_method = result.summary.schema, result.diagnostics["methods"]
    others = [f"{name} {own['risk_ratio']:.0%}" for name, own in list(by_method.items())[1:] if own["risk_ratio"]]
    notes = [
        f"Intervals are {100 * (1 - result.diagnostics['alpha']):g}%. "
        "For shrunk estimates that is an average over problems: an unusual one is covered less often."
    ]
    notes += [
        f"The page shows the first method. The others' estimated error against labels alone: {', '.join(others)}."
    ] * bool(others)
    title = visible(
        f"{result.diagnostics['metric'].capitalize()}{' for' * (result.diagnostics['metric'] != 'mean')} {schema.label}"
        + f" by {', '.join(schema.by)}" * bool(schema.by)
    )
    return _render(
        "page.html",
        result.diagnostics,
        drawing.result_figures(result, listing),
        title=title,
        notes=notes + left_out,
        table_title="Problems",
        marked=marked,
        **values,
    )


def result_card(result: EstimatesView) -> str:
    listing = Listing.of(result)
    values = _result_values(result, listing, _CARD_ROWS)
    footer = (
        f"{len(values['rows'])} of {listing.table.num_rows:,} problems. See .to_pandas(), .figures() and .report(path)."
    )
    return _render("card.html", result.diagnostics, {}, footer=footer, **values)


def _backtest_values(table: pa.Table, diagnostics: dict[str, Any]) -> dict[str, Any]:
    return {
        "lines": sentences.describe_backtest(diagnostics, table.to_pylist()),
        "header": table.column_names,
        "numeric": range(1, table.num_columns),
        "rows": [
            (row, False) for row in text_rows(table, 0, dict.fromkeys(("mse_ratio", "improved", "coverage"), 0.1))
        ],
    }


def backtest_page(table: pa.Table, diagnostics: dict[str, Any]) -> str:
    notes = [
        "mse_ratio compares with the label means, and improved is the share of problems in which a method beat them."
    ]
    figures = charts().backtest_figures(table, diagnostics)
    return _render(
        "page.html",
        diagnostics,
        figures,
        title="Backtest",
        notes=notes,
        table_title="Methods",
        marked=0,
        **_backtest_values(table, diagnostics),
    )


def backtest_card(table: pa.Table, diagnostics: dict[str, Any]) -> str:
    return _render(
        "card.html", diagnostics, {}, footer="See .figures() and .report(path).", **_backtest_values(table, diagnostics)
    )


def check_path(path: str | os.PathLike[str], output: str | None = None) -> str:
    """A report replaces an earlier report, and nothing else."""
    charts()
    local = paths.local_path(os.fspath(path))
    if local is None or not local.lower().endswith((".html", ".htm")):
        raise PasError(f"The report {path} must be a local file that ends in .html.")
    if output and (folder := paths.local_path(output)) and f"{local}/".startswith(f"{folder}/"):
        raise PasError(f"The report {path} would be inside the output, among its data. Put it beside the output.")
    if os.path.exists(local):
        with open(local if os.path.isfile(local) else os.devnull, "rb") as stream:
            if (head := stream.read(400)) and _GENERATOR.encode() not in head:
                raise PasError(f"{path} exists, and is not a report of this job. Write somewhere else.")
    return local


def save(page: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        try:
            os.makedirs(os.path.dirname(local := check_path(path)), exist_ok=True)
            with atomic.replacing(local) as stream:
                stream.write(page.encode())
        except OSError as error:
            raise PasError(f"Cannot write the report {path}: {first_line(error)}") from error
    return page
