"""Arrow tables as pandas frames, with no key changed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyarrow as pa

if TYPE_CHECKING:
    import pandas as pd


def exact_pandas(table: pa.Table, keys: int) -> pd.DataFrame:
    """An integer key beside a null becomes a nullable integer, not a float."""
    import pandas as pd

    frame = table.to_pandas()
    for name, column in zip(table.column_names[:keys], table.columns[:keys], strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            nullable = pd.api.types.pandas_dtype(str(column.type).replace("uint", "UInt").replace("int", "Int"))
            frame[name] = column.to_pandas(types_mapper={column.type: nullable}.get)
    return frame
