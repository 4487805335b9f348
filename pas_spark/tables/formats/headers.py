"""Finding the names of a table's columns: in one of its first rows, or in `column_names` if it has no header."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from pas_spark.base.errors import NoRows, PasError, listed
from pas_spark.tables import values
from pas_spark.tables.names import folded
from pas_spark.tables.source import Reading

Row = Sequence[str]

SEARCHED_ROWS = 100
# One cell may equal a column's name by chance, as the label "relevant" does. Two in one row hardly will.
_NAMES_THAT_SHOW_A_HEADER = 2


@dataclass(frozen=True)
class Header:
    names: list[str]
    rows_above_body: int
    is_in_file: bool  # otherwise the names are `column_names`


def rows_to_search(reading: Reading) -> int:
    return SEARCHED_ROWS + (reading.header_row or 0)


def is_blank(row: Row) -> bool:
    return not any(cell.strip() for cell in row)


def filled_width(row: Row) -> int:
    """The number of cells up to the last that holds something."""
    return max((position + 1 for position, cell in enumerate(row) if cell.strip()), default=0)


def wanted_names_in(row: Row, reading: Reading) -> int:
    cells = {folded(cell) for cell in row} - {""}
    return len(cells & {folded(name) for name in reading.wanted})


def likeliest_header(rows: Sequence[Row], reading: Reading) -> int | None:
    """The index of the row with the most wanted names or, if none has any, with the most distinct cells."""
    if reading.header_row is not None:
        return reading.header_row - 1 if reading.header_row <= len(rows) else None

    def score(index: int) -> tuple[int, int]:
        found = wanted_names_in(rows[index], reading)
        return found, 0 if found else len({folded(cell) for cell in rows[index]} - {""})

    filled = [index for index, row in enumerate(rows[:SEARCHED_ROWS]) if not is_blank(row)]
    return max(filled, key=score, default=None)


def takes_given_names(rows: Sequence[Row], reading: Reading) -> bool:
    """Whether `column_names` is for this file. One that has a header keeps it, so that a run may read both kinds."""
    if not reading.column_names:
        return False
    index = likeliest_header(rows, reading)
    if index is None:
        return True
    repeats_the_names = _spelling(rows[index]) == _spelling(reading.column_names)
    return not repeats_the_names and wanted_names_in(rows[index], reading) < _NAMES_THAT_SHOW_A_HEADER


def find_header(rows: Sequence[Row], reading: Reading, path: str) -> Header:
    """`rows` are the first of the file at `path`."""
    if takes_given_names(rows, reading):
        return Header(list(reading.column_names), reading.header_row or 0, is_in_file=False)
    index = likeliest_header(rows, reading)
    if index is None:
        fault = PasError if any(cell.strip() for row in rows for cell in row) else NoRows
        raise fault(f"{path} has no header row. It needs one that names the columns.")
    names = [name.strip() for name in rows[index]]
    if _lacks_every_wanted_name(names, reading, path) and _looks_like_data(names, rows[index + 1 :]):
        raise PasError(
            f"{path} seems to have no header: no row names {listed(reading.wanted)}, and the likeliest, "
            f"{listed(names, 8)}, looks like data. Add a header, or name all of its columns in order with "
            "column_names (--column-names)."
        )
    found = _spelling(names)
    given = _spelling(reading.column_names)
    if found != given and sorted(found) == sorted(given):
        raise PasError(
            f"{path} has the header {listed(names, 20)}, and column_names gives those names in another order. "
            "Leave column_names out, or correct the header."
        )
    return Header(names, index + 1, is_in_file=True)


def check_name_count(names: Sequence[str], rows: Sequence[Row], path: str) -> None:
    """With a name too many or too few, any column might go by its neighbour's name."""
    if not rows:
        return
    widest = max(rows, key=filled_width)
    if filled_width(widest) > len(names) or all(len(row) < len(names) for row in rows):
        raise PasError(
            f"column_names gives {len(names)} names, but {path} has a row of {filled_width(widest)} fields: "
            f"{listed(widest, 8)}. Name every column in order, those that are not used too."
        )


def _spelling(names: Row) -> list[str]:
    return [folded(name) for name in names if name.strip()]


def _lacks_every_wanted_name(names: Row, reading: Reading, path: str) -> bool:
    """A wanted name may be a pattern, or belong to a column=value folder."""
    wanted = [name for name in _spelling(reading.wanted) if f"/{name}=" not in folded(path)]
    is_found = any(name == pattern or fnmatchcase(name, pattern) for name in _spelling(names) for pattern in wanted)
    return bool(wanted) and not is_found


def _looks_like_data(row: Row, rows_below: Sequence[Row]) -> bool:
    """A name is seldom a number, and seldom comes again in its own column."""
    if len(row) == 1:  # the delimiter was not found either
        row = row[0].split()
        rows_below = [" ".join(below).split() for below in rows_below]
    if any(values.looks_numeric(cell) for cell in row):
        return True
    return any(cell and cell == under.strip() for below in rows_below for cell, under in zip(row, below, strict=False))
