"""Values as the text that a table shows."""

import math
import re

import numpy as np
import pyarrow as pa

from pas_spark.tables.cell_text import as_text

_LONGEST = 80
# Control and direction characters could rewrite a terminal, or reorder what a page shows.
_UNSEEN = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def visible(text: str) -> str:
    return _UNSEEN.sub(lambda match: repr(match[0])[1:-1], text)


def key_cells(column: pa.Array | pa.ChunkedArray) -> list[str]:
    cells = [
        "(null)" if text is None else visible(text[: _LONGEST + 1]) or "(empty)" for text in as_text(column).to_pylist()
    ]
    return [cell if len(cell) <= _LONGEST else cell[: _LONGEST - 1] + "…" for cell in cells]


def number_cells(column: pa.Array | pa.ChunkedArray, resolution: float | None = None) -> list[str]:
    """With a `resolution`, enough decimals to show differences of that size, however large the numbers are."""
    if pa.types.is_boolean(column.type):
        return ["yes" if value else "no" for value in column.to_pylist()]
    if pa.types.is_integer(column.type):
        return ["" if value is None else f"{value:,}" for value in column.to_pylist()]
    layout = ".4g"
    if resolution and np.isfinite(resolution):
        layout = f".{max(2 - math.floor(math.log10(resolution)), 0)}f" if resolution > 1e-12 else ".8g"
    return ["" if value is None else format(value, layout) for value in column.to_pylist()]


def text_rows(table: pa.Table, keys: int, resolutions: dict[str, float] | None = None) -> list[tuple[str, ...]]:
    columns = [
        key_cells(column)
        if index < keys
        else column.to_pylist()
        if pa.types.is_string(column.type)
        else number_cells(column, (resolutions or {}).get(name))
        for index, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True))
    ]
    return list(zip(*columns, strict=True))
