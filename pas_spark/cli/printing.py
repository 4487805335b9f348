"""What each command prints when it ends."""

from collections.abc import Sequence
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import highest_first
from pas_spark.commands.plan import to_label_path
from pas_spark.outputs.destination import STDOUT
from pas_spark.reporting import outcome_pages, sentences, trust
from pas_spark.reporting.cells import text_rows
from pas_spark.reporting.leaderboard import leaderboard
from pas_spark.reporting.listing import SHOWN, Listing
from pas_spark.reporting.names import TERMINAL_LENGTH, value_names, visible
from pas_spark.reporting.terminal import print_table
from pas_spark.reporting.trend_chart import period_table
from pas_spark.reporting.view import Trend
from pas_spark.results.answers import Answer
from pas_spark.results.backtest import Backtest
from pas_spark.results.outcomes import OutcomeResult
from pas_spark.results.plan import Plan
from pas_spark.results.result import Result
from pas_spark.results.strengths import Strengths
from pas_spark.settings import Settings

_MOST_ROWS = 200
_SAMPLE_ROWS = 20
_MOST_PERIODS = 10
_MOST_COMPARED = 1000
_MOST_CLUSTERS = 100
_CLOSE_PERCENT = 90  # of the best prediction's worth


def show(outcome: object, settings: Settings, stream: TextIO) -> None:
    """A small table is shown whole. With `--output -` it is on the terminal already."""
    terminal = _Terminal(stream, shows_tables=settings.output != STDOUT, is_written=settings.output is not None)
    if isinstance(outcome, OutcomeResult):
        _show_outcomes(outcome, terminal)
    elif isinstance(outcome, Result):
        _show_result(outcome, terminal)
    elif isinstance(outcome, Answer):
        _show_answer(outcome, terminal)
    elif isinstance(outcome, Plan):
        _show_plan(outcome, settings, terminal)
    elif isinstance(outcome, Backtest):
        terminal.table(outcome.table.column_names, text_rows(outcome.table, 0, sentences.BACKTEST_RESOLUTIONS), 1)
        terminal.say(*sentences.describe_backtest(outcome.diagnostics, outcome.table.to_pylist()))
    else:
        terminal.say(repr(outcome).strip("<>") + ".")


class _Terminal:
    def __init__(self, stream: TextIO, shows_tables: bool, is_written: bool) -> None:
        self._stream = stream
        self._shows_tables = shows_tables
        self._is_written = is_written

    def say(self, *lines: str) -> None:
        for line in lines:
            print(line, file=self._stream)

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]], left_aligned: int, shown: str = "") -> None:
        """The first `left_aligned` columns hold names. `shown` says which rows these are, if they are not all."""
        if self._shows_tables:
            print_table(header, rows, left_aligned, self._stream)
            if shown:
                self.say(f"That is {shown}. {'The output has all' if self._is_written else '--output writes all'}.")


def _show_result(result: Result, terminal: _Terminal) -> None:
    title = result.diagnostics["settings"]["title"]
    if title:
        terminal.say(visible(title))
    trend = result.view().trend
    if trend:
        _show_trend(result, trend, terminal)
    else:
        _say_who_is_first(result, terminal)
        _show_estimates(result, terminal)
        terminal.say(*result.describe())
    _show_prediction_worth(result, terminal)


def _say_who_is_first(result: Result, terminal: _Terminal) -> None:
    """As the report does. With many groups that would cost more than the estimates did."""
    if len(result.summary) > _MOST_COMPARED:
        return
    standings = result.finder.findings.standings
    if standings:
        terminal.say(leaderboard(standings[0], None, _SAMPLE_ROWS, TERMINAL_LENGTH).finding)


def _show_trend(result: Result, trend: Trend, terminal: _Terminal) -> None:
    """The finding, the newest periods, and the newest period's groups. All the rows would push the finding away."""
    finding, *lines = result.describe()
    terminal.say(finding)
    method = result.diagnostics["method"]
    alone = f", by {method} alone" if len(result.diagnostics["methods"]) > 1 else ""
    if trend.overall:
        table = period_table(trend, _MOST_PERIODS)
        rows = text_rows(table, 0, dict.fromkeys(table.column_names, trend.overall.resolution))
        is_all = trend.groups or table.num_rows == len(result)
        shown = f"the last {table.num_rows} of {len(trend.names):,} {trend.unit}s{alone}"
        terminal.table(table.column_names, rows, 1, "" if is_all else shown)
    if trend.groups:
        listing = Listing.of(result.view()).newest()
        table = listing.table
        shown = f"the newest {trend.unit}{alone}"
        if table.num_rows > _SAMPLE_ROWS:
            table = _highest_and_lowest(listing)
            shown = f"the highest and the lowest of {listing.table.num_rows:,} groups in {shown}"
        _show_groups(table, listing, terminal, left_aligned=listing.keys, shown=shown)
    terminal.say(*lines)


def _show_estimates(result: Result, terminal: _Terminal) -> None:
    listing = Listing.of(result.view())
    table = listing.table
    left_aligned = listing.keys
    shown = ""
    has_several_methods = len(result.diagnostics["methods"]) > 1
    if has_several_methods and len(result) <= _MOST_ROWS:
        names = table.column_names
        table = result.table.select([*names[: listing.keys], "method", *names[listing.keys : -1]])
        left_aligned += 1
    else:
        if table.num_rows > _MOST_ROWS:
            table = _highest_and_lowest(listing)
            shown = f"the highest and the lowest of {listing.table.num_rows:,} groups"
        if has_several_methods:
            shown = f"{shown or 'every group'}, by {result.diagnostics['method']} alone"
    _show_groups(table, listing, terminal, left_aligned=left_aligned, shown=shown)


def _show_groups(table: pa.Table, listing: Listing, terminal: _Terminal, left_aligned: int, shown: str) -> None:
    notes = table.columns[-1]
    if pa.types.is_string(notes.type) and not any(notes.to_pylist()):
        table = table.select(range(table.num_columns - 1))
    rows = text_rows(table, listing.keys, dict.fromkeys(SHOWN, listing.resolution), TERMINAL_LENGTH)
    terminal.table(table.column_names, rows, left_aligned, shown)


def _highest_and_lowest(listing: Listing) -> pa.Table:
    order = highest_first(listing.column("estimate"))
    if not len(order):
        order = np.arange(listing.table.num_rows)  # the notes then say why none has an estimate
    half = _SAMPLE_ROWS // 2
    return listing.table.take(np.concatenate([order[:half], order[half:][-half:]]))


def _show_prediction_worth(result: Result, terminal: _Terminal) -> None:
    worth = trust.prediction_worth(result.diagnostics, TERMINAL_LENGTH)
    if len(worth) < 2:
        return
    best, second = worth[:2]
    verdict = f"The best prediction is {best.name}." if best.percent > second.percent else "None is best."
    if _CLOSE_PERCENT <= second.percent < best.percent:
        verdict += f" {second.name} is close."
    terminal.say(f"{verdict} Each prediction by itself:")
    rows = [(prediction.name, prediction.labels, prediction.explained) for prediction in worth]
    terminal.table(("prediction", "labels saved", "explains"), rows, 1)


def _show_outcomes(result: OutcomeResult, terminal: _Terminal) -> None:
    view = result.shown
    terminal.say(*filter(None, [outcome_pages.title(view), outcome_pages.finding(view)]))
    header, rows = outcome_pages.first_rows(
        result.table, view, _MOST_ROWS if len(result) <= _MOST_ROWS else _SAMPLE_ROWS
    )
    shown = f"the first {len(rows)} of {len(result):,} rows" if len(rows) < len(result) else ""
    terminal.table(header, rows, header.index("estimate"), shown)
    terminal.say(*result.describe())


def _show_answer(answer: Answer, terminal: _Terminal) -> None:
    table = answer.table.slice(0, _MOST_ROWS)
    shown = f"the first {_MOST_ROWS} of {len(answer):,} rows" if len(answer) > _MOST_ROWS else ""
    rows = text_rows(table, answer.key_columns, answer.resolutions, TERMINAL_LENGTH)
    terminal.table(table.column_names, rows, answer.key_columns, shown)
    if isinstance(answer, Strengths):
        terminal.say(*sentences.describe_first_advantages(answer.diagnostics))
    terminal.say(*answer.describe_run())


def _show_plan(plan: Plan, settings: Settings, terminal: _Terminal) -> None:
    """Clusters that are drawn whole say more than their rows in each group."""
    if settings.cluster and plan.rows is not None and plan.rows.num_rows:
        clusters = pc.unique(plan.rows[settings.cluster])
        names = ", ".join(value_names(clusters[:_MOST_CLUSTERS], TERMINAL_LENGTH))
        more = f" and {len(clusters) - _MOST_CLUSTERS:,} more" if len(clusters) > _MOST_CLUSTERS else ""
        terminal.say(f"Label all the rows whose {visible(settings.cluster)} is one of: {names}{more}.")
        if not (settings.id and to_label_path(settings)):
            terminal.say("Put their labels in the input, and estimate again.")
    else:
        table = plan.table
        keys = plan.table.column_names.index("extra_labels")
        order = pc.array_sort_indices(table["extra_labels"], order="descending")
        shown = ""
        if table.num_rows > _MOST_ROWS:
            order = order[:_SAMPLE_ROWS]
            shown = f"the {_SAMPLE_ROWS} of {table.num_rows:,} groups that get most"
        table = table.take(order).drop_columns(["mse_before", "mse_after"])
        widths = dict.fromkeys(("width_before", "width_after"), plan.diagnostics["width_after"] / 2)
        terminal.table(table.column_names, text_rows(table, keys, widths, TERMINAL_LENGTH), keys, shown)
    terminal.say(*sentences.describe_plan(plan.diagnostics))
