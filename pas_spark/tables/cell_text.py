"""Values as the text of a cell, which a spreadsheet will not run as a formula."""

import base64

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.tables.keys import as_key

# Apostrophes already in front count too, so that adding one can always be undone.
_FORMULA = r"'*(?:\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"


def inert(text: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run."""
    risky = pc.and_not(pc.match_substring_regex(text, f"^{_FORMULA}"), pc.match_substring_regex(text, _NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def restore_formulas(text: pa.Array) -> pa.Array:
    return pc.if_else(pc.match_substring_regex(text, f"^'{_FORMULA}"), pc.utf8_slice_codeunits(text, 1), text)


def as_text(column: pa.Array) -> pa.Array:
    column = as_key(column)
    if pa.types.is_binary(column.type):
        return pa.array([v and base64.b64encode(v).decode() for v in column.to_pylist()], pa.string())
    return column.cast(pa.string())
