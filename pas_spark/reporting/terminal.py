"""Short summaries on the terminal."""

from collections.abc import Sequence
from typing import TextIO

import pyarrow.compute as pc
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pas_spark.backtesting import Backtest
from pas_spark.planning import Plan
from pas_spark.reporting import sentences
from pas_spark.reporting.cells import text_rows, visible
from pas_spark.reporting.problems import Listing
from pas_spark.result import Result

_ROWS = 10


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], left: int, stream: TextIO) -> None:
    """The first `left` columns are aligned left. No number is ever cut to fit the window."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(Text(visible(name)), justify="left" if index < left else "right", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row))
    Console(file=stream, width=1000).print(table)


def show(outcome: object, written: bool, stream: TextIO) -> None:
    if isinstance(outcome, Result):
        lines = sentences.describe_result(outcome.diagnostics)
        if not written:
            listing = Listing.of(outcome)
            print_table(listing.table.column_names, listing.rows(listing.choose(_ROWS)), listing.keys, stream)
    elif isinstance(outcome, Backtest):
        lines = sentences.describe_backtest(outcome.diagnostics, outcome.table.to_pylist())
        shares = dict.fromkeys(("mse_ratio", "improved", "coverage"), 0.1)
        print_table(outcome.table.column_names, text_rows(outcome.table, 0, shares), 1, stream)
    elif isinstance(outcome, Plan):
        lines = sentences.describe_plan(outcome.diagnostics)
        keys = outcome.table.column_names.index("extra_labels")
        if not written:
            largest = outcome.table.take(
                pc.array_sort_indices(outcome.table["extra_labels"], order="descending")[:_ROWS]
            )
            print_table(largest.column_names, text_rows(largest, keys), keys, stream)
    else:
        lines = [repr(outcome).strip("<>") + "."]
    if not written and not isinstance(outcome, Backtest):
        lines.append("Nothing was written. Pass --output for the whole table.")
    print("\n".join(lines), file=stream)
