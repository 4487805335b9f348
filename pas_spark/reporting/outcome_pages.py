"""The report and the sentences for shares, or for several labels. No figure averages over the outcomes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.reporting import pages, sentences, trust
from pas_spark.reporting.cells import number_text, resolution_of, text_rows
from pas_spark.reporting.leaderboard import leaderboard
from pas_spark.reporting.names import PAGE_LENGTH, TERMINAL_LENGTH, group_names, period_names, value_names, visible
from pas_spark.reporting.outcome_view import Breakdown, ClassConfusion, OutcomesView
from pas_spark.reporting.view import Levels

_FIGURES = ("estimate", "ci_lower", "ci_upper")
_MOST_ROWS = 2000
_MOST_BARS = 40
_MOST_ENTRIES = 20
_MOST_NAMED = 8
_LEAST_SHARE_WITH_TEXT = 0.1
# Okabe and Ito's colours, which most readers can tell apart, each with the colour of text on it.
_COLOURS = (
    ("#0072b2", "#fff"), ("#e69f00", "#000"), ("#009e73", "#000"), ("#cc79a7", "#000"),
    ("#56b4e9", "#000"), ("#d55e00", "#000"), ("#f0e442", "#000"), ("#333333", "#fff"),
)  # fmt: skip
_GREY = ("#c4c8cc", "#000")


@dataclass(frozen=True)
class _Segment:
    percent: float
    text: str
    tooltip: str
    colours: tuple[str, str]


def title(view: OutcomesView) -> str:
    if view.diagnostics["settings"]["title"]:
        return visible(view.diagnostics["settings"]["title"])
    subject = f"Share of each {view.schema.label}" if view.are_shares else f"Mean {view.schema.label}"
    return visible(f"{subject} by {', '.join(view.schema.by)}" if view.schema.by else subject)


def _percent(share: float) -> str:
    return f"{share:.2%}" if 0 < share < 0.01 else f"{share:.1%}"


def _texts(view: OutcomesView, levels: Levels, row: int = 0) -> list[str]:
    """An estimate, and the two ends of its interval."""
    figures = (levels.estimate, levels.lower, levels.upper)
    if view.are_shares:
        return [_percent(figure[row]) for figure in figures]
    return [number_text(figure[row], resolution_of(*figures)) for figure in figures]


def _largest(view: OutcomesView) -> list[int]:
    """The outcomes that there is room to name, in their own order."""
    if not (view.are_shares and view.overall):
        return list(range(len(view.names)))
    return sorted(np.argsort([-levels.estimate[0] for levels in view.overall], kind="stable")[:_MOST_NAMED].tolist())


def finding(view: OutcomesView) -> str:
    if view.overall is None:
        return ""
    where = f"In {view.newest}" if view.newest else "Overall"
    if not view.are_shares:
        means = [f"{name} {_texts(view, levels)[0]}" for name, levels in zip(view.names, view.overall, strict=True)]
        return f"{where}, the means are: {', '.join(means)}."
    largest = int(np.argmax([levels.estimate[0] for levels in view.overall]))
    name = view.names[largest] if view.names[largest][:1].isalpha() else f"{view.schema.label} {view.names[largest]}"
    return visible(f"{where}, {name} has the largest estimated share: {_texts(view, view.overall[largest])[0]}.")


def _extent(view: OutcomesView) -> list[str]:
    counts = view.diagnostics["counts"]
    outcomes = f"{len(view.names):,} {'classes' if view.are_shares else 'labels'}" if len(view.names) > 1 else "1 class"
    groups = (
        f"{counts['problems']:,} groups and periods" if view.newest else sentences.counted(counts["problems"], "group")
    )
    lines = [
        f"{outcomes} in {groups}, estimated from {sentences.counted(counts['labeled'], 'labelled row')} and "
        f"{sentences.counted(counts['unlabeled'], 'unlabelled row')}."
    ]
    if view.alerts is not None:
        changed = ", ".join(dict.fromkeys(value_names(view.alerts[view.key])))
        lines.insert(0, f"Clearly changed from the periods before: {changed}." if changed else "None clearly changed.")
    if view.diagnostics["risk_ratio"] and view.diagnostics["method"] != "classical":
        lines.append(
            f"The estimated squared error is {view.diagnostics['risk_ratio']:.0%} of that of the labels alone."
        )
    return lines


def describe(view: OutcomesView) -> list[str]:
    lines = []
    where = f"In {view.newest}," if view.newest else "Overall"
    level = sentences.level_text(view.diagnostics)
    for number in _largest(view) if view.overall else ():
        assert view.overall
        estimate, lower, upper = _texts(view, view.overall[number])
        subject = f"share of {view.names[number]}" if view.are_shares else f"mean {view.names[number]}"
        lines.append(f"{where} {subject}: {estimate} ({level} interval {lower} to {upper}).")
    return [*lines, *_extent(view)]


def first_rows(
    table: pa.Table, view: OutcomesView, most: int, longest: int = TERMINAL_LENGTH
) -> tuple[list[str], list[tuple[str, ...]]]:
    """A header, and rows of text. Each outcome's figures get the decimals that its own scale needs."""
    keys = table.column_names[: view.key_count]
    method = ["method"] if table.num_rows > view.table.num_rows else []
    shown = table.slice(0, most)
    place = view.key_count - 1 - (view.schema.time is not None)
    outcome = np.array(value_names(shown.column(place)))
    figures = [shown[name].to_numpy(zero_copy_only=False) for name in _FIGURES]
    resolution = {name: resolution_of(*(figure[outcome == name] for figure in figures)) for name in set(outcome)}
    if view.are_shares:
        resolution = dict.fromkeys(resolution, resolution_of(*figures))
    counts = text_rows(shown.select(["n_labeled", "n_unlabeled"]), keys=0)
    rows = [
        (*names, *(number_text(figure[row], resolution[outcome[row]]) for figure in figures), *counts[row])
        for row, names in enumerate(text_rows(shown.select([*keys, *method]), view.key_count, longest=longest))
    ]
    return [*map(visible, keys), *method, *_FIGURES, "n_labeled", "n_unlabeled"], rows


def _segments(view: OutcomesView, of_outcomes: list[Levels], row: int) -> list[_Segment]:
    segments = []
    named = _largest(view)
    for colours, number in zip(_COLOURS, named, strict=False):
        share = float(of_outcomes[number].estimate[row])
        estimate, lower, upper = _texts(view, of_outcomes[number], row)
        text = f"{share:.0%}" if share >= _LEAST_SHARE_WITH_TEXT else ""
        segments.append(_Segment(100 * share, text, f"{view.names[number]}: {estimate} ({lower} to {upper})", colours))
    if len(named) < len(view.names):
        rest = max(100 - sum(segment.percent for segment in segments), 0)
        segments.append(_Segment(rest, "", f"all others: {_percent(rest / 100)}", _GREY))
    return segments


def _chosen(view: OutcomesView, breakdown: Breakdown) -> tuple[Array, str]:
    """The rows to draw, in order, and a note on those left out."""
    count = breakdown.keys.num_rows
    if breakdown.is_time:
        return np.arange(count)[-_MOST_BARS:], f"These are the last {_MOST_BARS} of {count:,}." * (count > _MOST_BARS)
    first = _largest(view)[0]
    levels = breakdown.of_outcomes[first]
    chosen = np.sort(np.argsort(-levels.rows, kind="stable")[:_MOST_BARS])
    note = f"These are the {_MOST_BARS} of {count:,} with the most rows. " * (count > _MOST_BARS)
    note += f"They are in the order of their share of {view.names[first]}."
    return chosen[np.argsort(-levels.estimate[chosen], kind="stable")], note


def _breakdown_values(view: OutcomesView, breakdown: Breakdown) -> dict[str, Any]:
    chosen, note = _chosen(view, breakdown)
    keys = breakdown.keys.take(chosen)
    time = view.schema.time
    names = period_names(keys, time.period) if breakdown.is_time and time else group_names(keys)
    when = f", {view.newest}" if view.newest and not breakdown.is_time else ""
    values: dict[str, Any] = {
        "title": f"By {visible(keys.column_names[0])}{when}",
        "note": note,
        "bars": [],
        "table": None,
    }
    if view.are_shares:
        bars = [(name, _segments(view, breakdown.of_outcomes, row)) for name, row in zip(names, chosen, strict=True)]
        return values | {"bars": bars}
    rows = [
        ((name, *("{} ({} to {})".format(*_texts(view, levels, row)) for levels in breakdown.of_outcomes)), False)
        for name, row in zip(names, chosen, strict=True)
    ]
    header = [visible(keys.column_names[0]), *view.names]
    return values | {"table": pages.Grid(header, range(1, len(header)), rows)}


def _confusion_values(confusion: ClassConfusion) -> dict[str, Any]:
    agreement = confusion.agreement
    rows = []
    for name, of_rows, shares, is_same in zip(
        confusion.predicted, confusion.of_rows, confusion.shares, confusion.is_same, strict=True
    ):
        texts = ["" if np.isnan(share) else f"{share:.0%}" for share in shares]
        rows.append((visible(name), _percent(of_rows), list(zip(texts, is_same.tolist(), strict=True))))
    return {
        "prediction": visible(confusion.prediction),
        "agreement": [_percent(figure[0]) for figure in (agreement.estimate, agreement.lower, agreement.upper)],
        "rows": rows,
    }


def _values(view: OutcomesView) -> dict[str, Any]:
    """The template's values that the page and the card in a notebook share."""
    diagnostics = view.diagnostics
    boards = []
    if not view.are_shares:
        for name, findings in zip(view.names, view.findings(), strict=True):
            boards += [(name, leaderboard(each, findings.overall, _MOST_ENTRIES)) for each in findings.standings[:1]]
    named = _largest(view)
    colours = [colour for colour, _ in _COLOURS] if view.are_shares else [None] * len(named)
    overall = []
    if view.overall:
        overall = [
            (view.names[at], colour, _texts(view, view.overall[at])) for at, colour in zip(named, colours, strict=False)
        ]
    confusion = view.confusion()
    return {
        "lead": "outcomes.html",
        "title": title(view),
        "finding": finding(view),
        "lines": _extent(view),
        "provenance": sentences.provenance(diagnostics),
        "diagnostics": diagnostics,
        "level": sentences.level_text(diagnostics),
        "when": f", {view.newest}" if view.newest else "",
        "classes": view.names,
        "overall": overall,
        "overall_bar": _segments(view, view.overall, 0) if view.overall and view.are_shares else None,
        "others": _GREY[0] if len(named) < len(view.names) else None,
        "breakdowns": [_breakdown_values(view, each) for each in view.breakdowns() if view.are_shares or each.is_time],
        "boards": boards,
        "confusion": confusion and _confusion_values(confusion),
        "assumptions": trust.assumptions(replace(view.schema, predictions=tuple(diagnostics["predictions"]))),
    }


def page(view: OutcomesView) -> str:
    """The report, as a whole HTML document."""
    header, rows = first_rows(view.table, view, _MOST_ROWS, PAGE_LENGTH)
    header[view.key_count :] = ["estimate", "from", "to", "labels", "unlabelled"]
    cut = f"The table shows the first {len(rows):,} of {view.table.num_rows:,} rows. The output table has all."
    diagnostics = view.diagnostics
    method = [f"The method is {diagnostics['method']}, for the estimand {diagnostics['estimand']}."]
    if view.are_shares:
        method.append("Each class is estimated by itself. A group's shares are then moved so that they add up to 1.")
    sharing = [visible(name) for name, each in diagnostics["outcomes"].items() if "shares_strength_with" in each]
    if sharing:
        method.append(f"These labels were fitted together with others on their scale: {', '.join(sharing)}.")
    values = _values(view) | {
        "listing": pages.Grid(header, range(view.key_count, len(header)), [(row, False) for row in rows]),
        "listing_title": f"Every group and {view.key}",
        "listing_notes": [cut] * (len(rows) < view.table.num_rows),
        "method": method,
    }
    return pages.as_page(values, {})


def card(view: OutcomesView) -> str:
    """The findings, as a piece of HTML for a notebook."""
    return pages.as_card(_values(view) | {"listing": None})
