"""One step of the daily job in databricks.yml. It works out the step's days, and runs its command."""

import argparse
from collections.abc import Sequence
from datetime import date, timedelta

from pas_spark.cli import task

ROWS_OF_DAY = "pas_rows_of_day"


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("step", choices=["score", "refresh", "series", "alert"])
    parser.add_argument("--started", type=date.fromisoformat, required=True, help="The day on which the run began.")
    parser.add_argument("--day", default="", help="By default, the day before it began.")
    parser.add_argument("--window-days", type=int, default=28)
    parser.add_argument("--rows", help="For score: table:NAME, or a path with {day} in it.")
    parser.add_argument("--day-column", help="For score: a table's column of dates or timestamps.")
    given, flags = parser.parse_known_args(arguments)
    given.flags = flags  # the command's own
    return given


def rows_of(day: date, rows: str, day_column: str) -> str:
    if not rows.startswith("table:"):
        return rows.replace("{day}", day.isoformat())
    from pyspark.sql import SparkSession

    table = SparkSession.builder.getOrCreate().table(rows.removeprefix("table:"))
    table.where(table[day_column].cast("date") == day).createOrReplaceTempView(ROWS_OF_DAY)
    return f"table:{ROWS_OF_DAY}"


def main(arguments: Sequence[str] | None = None) -> None:
    given = parse(arguments)
    day = date.fromisoformat(given.day) if given.day else given.started - timedelta(days=1)
    window = [f"--since={day - timedelta(days=given.window_days - 1)}", f"--until={day}"]
    if given.step == "score":
        command = ["score", f"--run-id={day}", f"--input={rows_of(day, given.rows, given.day_column)}"]
    elif given.step == "refresh":
        command = ["refresh", *window]
    elif given.step == "series":
        command = ["estimate", f"--run-id={day}", "--time=run_id", *window]
    else:
        command = ["changes", "--time=run_id", "--fail-on-change", "--no-output", *window]
    task([*command, *given.flags])


if __name__ == "__main__":
    main()
