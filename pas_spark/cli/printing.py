"""What each command prints when it ends."""

from typing import TextIO

import pyarrow.compute as pc

from pas_spark.reporting import sentences
from pas_spark.reporting.cells import text_rows
from pas_spark.reporting.listing import Listing
from pas_spark.reporting.terminal import print_table
from pas_spark.results.answers import Answer
from pas_spark.results.backtest import Backtest
from pas_spark.results.plan import Plan
from pas_spark.results.result import Result

_ROWS, _ANSWER_ROWS = 10, 200


def show(outcome: object, written: bool, stream: TextIO) -> None:
    if isinstance(outcome, Result):
        lines = sentences.describe_result(outcome.diagnostics)
        if not written:
            listing = Listing.of(outcome.view())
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
    elif isinstance(outcome, Answer):
        lines = [sentences.describe_answer(outcome.diagnostics, len(outcome), _ANSWER_ROWS * (not written))]
        if not written:
            shown = outcome.table.slice(0, _ANSWER_ROWS)
            print_table(shown.column_names, text_rows(shown, outcome.key_columns), outcome.key_columns, stream)
    else:
        lines = [repr(outcome).strip("<>") + "."]
    if not written and not isinstance(outcome, Backtest):
        lines.append("Nothing was written. Pass --output for the whole table.")
    print("\n".join(lines), file=stream)
