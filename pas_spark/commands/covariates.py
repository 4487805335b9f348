"""Problem-level covariates as columns of numbers."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.tables import values

MOST_COLUMNS = 64


def design(covariates: dict[str, pa.Array], decimal: str | None) -> tuple[Array | None, list[str]]:
    """Numbers stay, and other text gets a column for each value. The second part is warnings."""
    columns: list[Array] = []
    warnings = []
    for name, array in covariates.items():
        numbers = _numbers(name, array, decimal)
        if numbers is None:
            encoded = array.dictionary_encode(null_encoding="encode")
            _check_width(name, len(columns) + len(encoded.dictionary) - 1)
            columns += [encoded.indices.to_numpy() == level for level in range(1, len(encoded.dictionary))]
            continue
        missing = np.isnan(numbers)
        if missing.any():
            warnings.append(
                f"Covariate {name!r} is empty in {missing.sum():,} problems, which get a level of their own."
            )
            columns.append(missing)
        columns.append(np.where(missing, 0.0 if missing.all() else np.nanmean(numbers), numbers))
        _check_width(name, len(columns))
    return (np.column_stack(columns).astype(float) if columns else None), warnings


def _numbers(name: str, array: pa.Array, decimal: str | None) -> Array | None:
    if pa.types.is_temporal(array.type):
        array = array.view(pa.int64() if array.type.bit_width == 64 else pa.int32())
    if values.is_text(array.type):
        mark = decimal or values.evident_mark(pc.unique(array).drop_null()[:2000].to_pylist()) or values.LIKELY_POINT
        parsed = values.parse_numbers(array, mark, None, f"Covariate {name!r}")
        return None if parsed.invalid.any() else parsed.values
    if not values.is_numeric(array.type):
        return None
    parsed = values.parse_numbers(array)
    if parsed.invalid.any():
        raise PasError(
            f"Covariate {name!r} holds {pc.filter(array, parsed.invalid)[0].as_py()!r}. Give finite numbers."
        )
    return parsed.values


def _check_width(name: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise PasError(
            f"With covariate {name!r} there are {columns:,} columns, over the limit of {MOST_COLUMNS}. "
            "Text makes one for each value: group the rare ones, or check that a number is not mistyped."
        )
