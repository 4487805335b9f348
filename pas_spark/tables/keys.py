"""Problem keys, kept exactly. They stay in Arrow: NumPy and pandas turn a 64-bit id beside a null into a float."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array, one_member_each
from pas_spark.base.errors import PasError, listed
from pas_spark.tables.lookalikes import lookalike_warnings as lookalike_warnings
from pas_spark.tables.nested import leaf_names
from pas_spark.tables.plain_types import plain_array, plain_type
from pas_spark.tables.values import is_text


def key_type(kind: pa.DataType) -> pa.DataType:
    """One Arrow type for each kind of value, whichever library produced it."""
    kind = plain_type(pa.field("", kind))
    if pa.types.is_dictionary(kind):
        return key_type(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return key_type(kind.storage_type)
    if is_text(kind) or pa.types.is_null(kind):
        return pa.string()
    if pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    return pa.float32() if pa.types.is_float16(kind) else kind


def check_scalar(kind: pa.DataType, column: str, where: str) -> None:
    if pa.types.is_nested(key_type(kind)):
        raise PasError(
            f"Column {column!r} of {where} has type {kind}, which cannot be a key. "
            f"Name a value inside it, such as {listed(leaf_names(column, key_type(kind)))}."
        )


def as_array(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 1:
        return column.chunk(0)  # combining would copy it
    return column.combine_chunks() if column.num_chunks else pa.array([], column.type)


def as_key(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    array = plain_array(as_array(column))
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if isinstance(array, pa.ExtensionArray):
        array = array.storage
    array = array.cast(key_type(array.type))
    if not pa.types.is_floating(array.type):
        return array
    # Spark groups -0.0 with 0.0, and every NaN with every other, whatever its bits.
    return pc.if_else(pc.is_nan(array), pa.scalar(np.nan, array.type), pc.add(array, pa.scalar(0.0, array.type)))


def has_value(key: pa.Array) -> Array:
    """False for null, NaN and empty text."""
    given = pc.not_equal(key, "").fill_null(False) if is_text(key.type) else pc.invert(key.is_null(nan_is_null=True))
    return np.asarray(given.to_numpy(zero_copy_only=False))


def only_where(column: pa.Array, mask: Array) -> pa.Array:
    """The column, with null outside a mask."""
    return pc.if_else(pa.array(mask, pa.bool_()), column, pa.scalar(None, column.type))


def no_columns(rows: int) -> pa.Table:
    """The keys of rows that have none. Most of Arrow's operations on such a table lose its length."""
    return pa.table({"": pa.nulls(rows)}).select([])


def key_table(columns: Sequence[pa.Array], names: Sequence[str], rows: int) -> pa.Table:
    return pa.table(list(columns), names=list(names)) if names else no_columns(rows)


def renamed(keys: pa.Table, names: Sequence[str]) -> pa.Table:
    return key_table(keys.columns, names, keys.num_rows)


def take_rows(keys: pa.Table, rows: Array) -> pa.Table:
    """`rows` holds numbers, or is a mask."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    return keys.take(rows) if keys.num_columns else no_columns(len(rows))


def group_rows(keys: pa.Table) -> tuple[Array, pa.Table]:
    """Each row's group number, and the distinct keys in that numbering. Null is a value like any other."""
    rows = keys.num_rows
    if not keys.num_columns:
        return np.zeros(rows, dtype=np.intp), no_columns(min(rows, 1))
    columns = [as_array(column) for column in keys.columns]
    group, size = _codes(columns[0])
    for column in columns[1:]:
        codes, own_size = _codes(column)
        if size * own_size >= 1 << 62:
            group, size = _without_gaps(group, size)
        group *= own_size
        group += codes
        size *= own_size
    group, size = _without_gaps(group, size)
    member = one_member_each(group, size)
    return group, pa.table([column.take(member) for column in columns], names=keys.column_names)


def _codes(column: pa.Array) -> tuple[Array, int]:
    """A new array with a number for each value, and a bound on them. Integers in a short range need no hashing."""
    if pa.types.is_signed_integer(column.type) and len(column) and not column.null_count:
        numbers = column.to_numpy()
        low = int(numbers.min())
        high = int(numbers.max())
        if high - low < 2 * len(column):
            return np.subtract(numbers, low, dtype=np.intp), high - low + 1
    encoded = column.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy().astype(np.intp), len(encoded.dictionary)


def _without_gaps(codes: Array, size: int) -> tuple[Array, int]:
    if size > 2 * len(codes):
        encoded = pa.array(codes).dictionary_encode()
        return encoded.indices.to_numpy().astype(np.intp), len(encoded.dictionary)
    is_used = np.zeros(size, dtype=bool)
    is_used[codes] = True
    if is_used.all():
        return codes, size
    return (np.cumsum(is_used) - 1).take(codes), int(is_used.sum())


def sorted_groups(keys: pa.Table) -> tuple[Array, pa.Table]:
    """`group_rows`, numbered in the keys' order, so that the order of the rows does not matter."""
    group, distinct = group_rows(keys)
    order = sort_order(distinct)
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.arange(len(order))
    return rank[group], take_rows(distinct, order)


def one_for_each_group(values: pa.Array, group: Array, groups: int) -> tuple[pa.Array, Array]:
    """Each group's value, which some of its rows may leave empty, and the rows that give another."""
    given = np.flatnonzero(~values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False))
    chosen = np.full(groups, -1)
    chosen[group[given]] = given
    kept = values.take(pa.array(chosen, mask=chosen < 0))
    return kept, given[pc.not_equal(values.take(given), kept.take(group[given])).to_numpy(zero_copy_only=False)]


def sort_order(keys: pa.Table) -> Array:
    if not keys.num_columns:
        return np.arange(keys.num_rows)
    positional = keys.rename_columns([f"c{index}" for index in range(keys.num_columns)])
    for index, field in enumerate(positional.schema):
        if pa.types.is_duration(field.type):
            positional = positional.set_column(index, field.name, positional[index].cast(pa.int64()))
        if is_text(field.type) and pc.all(pc.match_substring_regex(positional[index], "^[0-9]{1,18}$")).as_py():
            # Numbers read from a text file go 1, 2, 10.
            positional = positional.set_column(index, field.name, pc.utf8_lpad(positional[index], 18))
    return np.asarray(pc.sort_indices(positional, [(name, "ascending") for name in positional.column_names]))


def align(columns: Sequence[pa.Array], what: str) -> list[pa.Array]:
    """Bring the same key from several tables to one type, or refuse where that could change which values match."""
    columns = [as_key(column) for column in columns]
    informative = [column for column in columns if column.null_count < len(column)] or columns[:1]
    kinds = list(dict.fromkeys(column.type for column in informative))
    target = _common_type(kinds)
    cure = f"{what} has different types in different tables: {listed(map(str, kinds))}"
    if target is None:
        raise PasError(f"{cure}. Cast them to one type.")
    aligned = []
    for column in columns:
        if column.null_count == len(column):
            aligned.append(pa.nulls(len(column), target))
            continue
        try:
            converted = column.cast(target)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise PasError(f"{cure}, and {error}. Cast them to one type.") from error
        if is_text(column.type) and pa.types.is_integer(target):
            changed = column.filter(pc.not_equal(converted.cast(pa.string()), column))
            if len(changed):
                raise PasError(f"{cure}, and {changed[0].as_py()!r} is not a plain number. Cast them to one type.")
        aligned.append(as_key(converted))
    return aligned


def _common_type(kinds: list[pa.DataType]) -> pa.DataType | None:
    typed = [kind for kind in kinds if not is_text(kind)]
    if len(kinds) == 1:
        return kinds[0]
    if all(pa.types.is_timestamp(kind) for kind in typed):
        zoned = {kind.tz is not None for kind in typed}
        unit = "ns" if any(kind.unit == "ns" for kind in typed) else "us"
        return pa.timestamp(unit, typed[0].tz) if len(zoned) == 1 else None
    if len(typed) == 1:
        wide = pa.types.is_signed_integer(typed[0])
        return None if pa.types.is_floating(typed[0]) else pa.int64() if wide else typed[0]
    if all(pa.types.is_integer(kind) for kind in typed):
        return pa.uint64() if pa.uint64() in typed else pa.int64()
    # pandas turns an integer column with a gap into floats. The cast back fails unless they are whole.
    if any(map(pa.types.is_integer, typed)) and all(
        kind == pa.float64() or pa.types.is_integer(kind) for kind in typed
    ):
        return pa.float64()
    return None


def concat_keys(tables: Sequence[pa.Table]) -> pa.Table:
    names = tables[0].column_names
    columns = [
        pa.concat_arrays(align([table.column(index) for table in tables], f"Key {name!r}"))
        for index, name in enumerate(names)
    ]
    return key_table(columns, names, sum(table.num_rows for table in tables))


def describe_key(keys: pa.Table, row: int) -> str:
    values = (column[row].as_py() for column in keys.columns)
    texts = (str(value) if isinstance(value, date) else repr(value) for value in values)
    return ", ".join(f"{name}={text}" for name, text in zip(keys.column_names, texts, strict=True)) or "the whole input"
