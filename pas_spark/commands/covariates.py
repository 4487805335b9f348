"""Keys and covariates as the numbers and factors along which problems may be alike."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.stats.fit import Factor
from pas_spark.tables import values
from pas_spark.tables.keys import as_array

MOST_COLUMNS = 64


def key_factors(keys: pa.Table, last_is_time: bool = False) -> list[Factor]:
    """Text keys that share most of their values, such as the two sides of a match, are numbered as one family."""
    columns = [as_array(column) for column in keys.columns]
    factors = [Factor(name, _levels(column)) for name, column in zip(keys.column_names, columns, strict=True)]
    if last_is_time:
        factors[-1] = replace(factors[-1], is_time=True)
        columns.pop()
    text_keys = [index for index, column in enumerate(columns) if values.is_text(column.type)]
    for first, second in combinations(text_keys, 2):
        if factors[first].family is not None or factors[second].family is not None:
            continue
        first_levels, second_levels = _levels(pa.concat_arrays([columns[first], columns[second]])).reshape(2, -1)
        fewer_values = min(factors[first].levels.max(), factors[second].levels.max()) + 1
        share_most = 2 * len(np.intersect1d(first_levels, second_levels)) > fewer_values
        # Numbers read from a text file share values by chance.
        if share_most and _numbers("", pc.unique(columns[first]), None) is None:
            factors[first] = replace(factors[first], levels=first_levels, family=first)
            factors[second] = replace(factors[second], levels=second_levels, family=first)
    return factors


def _levels(column: pa.Array) -> Array:
    return np.asarray(column.dictionary_encode(null_encoding="encode").indices.to_numpy(), dtype=np.intp)


def split_covariates(
    covariates: dict[str, pa.Array], decimal: str | None
) -> tuple[dict[str, Array], list[Factor], list[str]]:
    """Numbers become columns of the target, and text a factor. The third part is warnings."""
    columns: dict[str, Array] = {}
    factors = []
    warnings = []
    for name, array in covariates.items():
        numbers = _numbers(name, array, decimal)
        if numbers is None:
            factors.append(Factor(name, _levels(array), is_key=False))
            continue
        missing = np.isnan(numbers)
        columns[name] = np.where(missing, 0.0 if missing.all() else np.nanmean(numbers), numbers)
        if missing.any():
            warnings.append(f"Covariate {name!r} is empty in {missing.sum():,} groups, which get a level of their own.")
            columns[f"{name} is empty"] = missing.astype(float)
    if len(columns) > MOST_COLUMNS:
        raise PasError(f"The covariates make {len(columns):,} columns, over the limit of {MOST_COLUMNS}. Give fewer.")
    return columns, factors, warnings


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
