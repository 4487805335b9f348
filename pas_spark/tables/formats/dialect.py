"""Guessing how a table was typed: its delimiter, its header row and its decimal marks."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from pas_spark.tables import values
from pas_spark.tables.formats.quoting import Quoting
from pas_spark.tables.names import folded
from pas_spark.tables.source import Reading
from pas_spark.tables.values import DecimalMark

Row = Sequence[str]

_DELIMITERS = (",", ";", "\t", "|")
HEADER_SEARCH_ROWS = 100


def split_rows(text: str, delimiter: str, quoting: Quoting = Quoting.DOUBLED) -> Iterator[tuple[list[str], int]]:
    """Each row, and the offset at which it ends. A field too long for the csv module ends the sample."""
    stream = io.StringIO(text, newline="")
    try:
        for row in csv.reader(iter(stream.readline, ""), delimiter=delimiter, **quoting.python_options):
            yield row, stream.tell()
    except csv.Error:
        return


def is_blank(row: Row) -> bool:
    return not any(cell.strip() for cell in row)


def header_score(row: Row, reading: Reading) -> tuple[int, int]:
    """How much a row looks like the header: the wanted names in it or, with none, its filled cells."""
    cells = {folded(cell) for cell in row} - {""}
    found = len(cells & {folded(name) for name in reading.wanted})
    return found, 0 if found else len(cells)


def find_header(rows: Sequence[Row], reading: Reading) -> int | None:
    if reading.header_row is not None:
        return reading.header_row - 1 if reading.header_row <= len(rows) else None
    filled = [index for index, row in enumerate(rows[:HEADER_SEARCH_ROWS]) if not is_blank(row)]
    return max(filled, key=lambda index: header_score(rows[index], reading), default=None)


def guess_delimiter(text: str, reading: Reading) -> str:
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return declared[1]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for row, _ in islice(split_rows(text, delimiter), HEADER_SEARCH_ROWS)]
        header = find_header(rows, reading)
        return (0, 0) if header is None else (header_score(rows[header], reading)[0], len(rows[header]))

    return max(_DELIMITERS, key=score)


def decimal_marks(header: Row, rows: Sequence[Row], reading: Reading, otherwise: DecimalMark) -> dict[str, DecimalMark]:
    """Each column's mark: by its own values if it is numeric, or else as likely as its neighbours make it."""
    numeric = {folded(name) for name in reading.numeric}
    own = {
        name: reading.decimal or values.evident_mark(dict.fromkeys(row[index] for row in rows if index < len(row)))
        for index, name in enumerate(header)
        if folded(name) in numeric
    }
    evident = {symbol for symbol in own.values() if symbol}
    likely = DecimalMark.likely(evident.pop()) if len(evident) == 1 else otherwise
    marks = {name: DecimalMark(symbol) if symbol else likely for name, symbol in own.items()}
    return dict.fromkeys(header, DecimalMark.LIKELY_POINT) | marks
