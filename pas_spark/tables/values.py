"""Reading labels, predictions and features as numbers, whatever type they arrive in."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.tables.names import folded

# Beyond this, the fourth powers that intervals need would overflow.
LARGEST = 1e60

# How far a column's decimal mark is known. Only a known mark lets the other one group thousands.
POINT, COMMA, LIKELY_POINT, LIKELY_COMMA, UNKNOWN = ".", ",", "likely .", "likely ,", "unknown"

_WORDS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0, "": np.nan, "na": np.nan, "null": np.nan, "nan": np.nan}
_AMBIGUOUS = r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}"


def _plain(mark: str) -> str:
    return rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}(?:[{_other(mark)} '][0-9]{{3}})+(?:[{mark}][0-9]*)?"


def _other(mark: str) -> str:
    return COMMA if mark == POINT else POINT


@lru_cache(maxsize=1 << 16)
def _readings(text: str) -> dict[str, float]:
    """The number that `text` stands for under each decimal mark that can read it."""
    return {
        mark: float(re.sub(f"[{_other(mark)} ']", "", text).replace(COMMA, POINT))
        for mark in (POINT, COMMA)
        if re.fullmatch(f"{_plain(mark)}|{_grouped(mark)}", text)
    }


def _tidy(text: str) -> str:
    return folded(text).replace("\u2212", "-")


def evident_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark shown by most of the values that can be read in only one way."""
    marks = [next(iter(readings)) for text in texts if len(readings := _readings(_tidy(text))) == 1]
    return max((POINT, COMMA), key=marks.count) if marks else None


@dataclass(frozen=True)
class Numbers:
    values: Array  # float64, NaN where missing or invalid
    invalid: Array


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or str(kind) == "string_view")


def is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    return any(test(kind) for test in tests)


def check_holds_numbers(kind: pa.DataType, column: str, where: str) -> None:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if not (is_numeric(kind) or is_text(kind)):
        raise PasError(f"Column {column!r} of {where} has type {kind}. Give a column of numbers, booleans or text.")


def parse_numbers(
    array: pa.Array, mark: str = LIKELY_POINT, names: Mapping[str, float] | None = None, where: str = "the data"
) -> Numbers:
    """`names` gives numbers to named classes. A value that could be two numbers raises: it must not be dropped."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if names and not is_text(array.type):
        array = array.cast(pa.string())
    if is_text(array.type):
        values = _parse_text(array.cast(pa.string()), mark, {_tidy(k): v for k, v in (names or {}).items()}, where)
    elif pa.types.is_null(array.type):
        values = np.full(len(array), np.nan)
    elif pa.types.is_decimal(array.type):
        # Arrow's direct cast is not correctly rounded, and would turn 1.00 into 0.9999999999999999.
        values = array.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)
    elif pa.types.is_boolean(array.type):
        values = array.cast(pa.float64()).to_numpy(zero_copy_only=False)
    else:
        values = array.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)
    invalid = np.abs(values) > LARGEST
    return Numbers(np.where(invalid, np.nan, values) if invalid.any() else values, invalid)


def _parse_text(array: pa.Array, mark: str, names: Mapping[str, float], where: str) -> Array:
    """Plain numbers are read in bulk. The rest go one distinct value at a time, and unreadable ones give ∞."""
    usual = COMMA if mark in (COMMA, LIKELY_COMMA) else POINT
    plain = pc.match_substring_regex(array, f"^{_plain(usual)}$").fill_null(False)
    if mark == UNKNOWN:
        plain = pc.and_not(plain, pc.match_substring_regex(array, f"^{_AMBIGUOUS}$").fill_null(False))
    if names:
        plain = pc.and_not(plain, pc.is_in(array, pa.array(list(names))))
    is_plain = plain.to_numpy(zero_copy_only=False)
    values = np.empty(len(array))
    digits = pc.utf8_ltrim(array.filter(plain), "+")
    digits = pc.replace_substring(digits, COMMA, POINT) if usual == COMMA else digits
    values[is_plain] = digits.cast(pa.float64()).to_numpy()
    rest = array.filter(pc.invert(plain)).fill_null("").dictionary_encode()
    known = np.array([_parse_one(text, mark, names, where) for text in rest.dictionary.to_pylist()], dtype=float)
    values[~is_plain] = known[rest.indices.to_numpy()]
    return values


def _parse_one(original: str, mark: str, names: Mapping[str, float], where: str) -> float:
    text = _tidy(original)
    if text in names:
        return names[text]
    if text in _WORDS:
        return _WORDS[text]
    readings = _readings(text)
    if mark in (POINT, COMMA):
        return readings.get(mark, np.inf)
    ambiguous = re.fullmatch(_AMBIGUOUS, text)
    if ambiguous and mark != f"likely {ambiguous[1]}":
        raise PasError(
            f"{where} holds {original!r}, which could be {readings[POINT]:g} or {readings[COMMA]:g}. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )
    return readings[ambiguous[1]] if ambiguous else next(iter(readings.values()), np.inf)


def looks_numeric(text: str) -> bool:
    return bool(_readings(_tidy(text)))
