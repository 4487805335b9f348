"""Tables as CSV that is safe to open in a spreadsheet."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.errors import PasError
from pas_spark.tables.cell_text import as_text, inert
from pas_spark.tables.keys import as_key
from pas_spark.tables.source import BATCH_ROWS
from pas_spark.tables.values import is_text


def _cells(column: pa.Array, name: str) -> pa.Array:
    if pa.types.is_nested(column.type):
        raise PasError(f"Column {name!r} has type {column.type}, which CSV cannot hold. Write Parquet, or use --keep.")
    column = as_key(column)
    text = as_text(column)
    if is_text(column.type) or pa.types.is_binary(column.type):
        text = inert(text)
        in_quotes = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
        text = pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]|^$'), in_quotes, text)
    return text.fill_null("")


def write_csv(table: pa.Table, write: Callable[[bytes], object], header: bool = True, delimiter: str = ",") -> None:
    if header:
        write((delimiter.join(_cells(pa.array(table.column_names), "").to_pylist()) + "\n").encode())
    for batch in table.to_batches(BATCH_ROWS):
        cells = [_cells(column, name) for column, name in zip(batch.columns, table.column_names, strict=True)]
        lines = pc.binary_join_element_wise(*cells, delimiter).to_pylist()
        # Readers skip a blank line, which is what an empty value in a lone column would be.
        write("".join(f"{line}\n" if line else '""\n' for line in lines).encode())
