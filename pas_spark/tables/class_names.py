"""Reading a column as classes, which may be text or numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pyarrow as pa

from pas_spark.base.errors import PasError
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.names import folded
from pas_spark.tables.values import MISSING_WORDS

MOST_CLASSES = 200
NONE = "none"  # a usual class, as in none, mild and severe. Anywhere else it means no value
_NO_CLASS = MISSING_WORDS - {NONE}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
_TRUTH = {"true": "1", "false": "0"}
_SPELLINGS_OF_A_CLASS = 5  # before a column is refused, they need not be compared


def class_key(text: str) -> str:
    """What all the ways to write one class have in common.

    >>> [class_key(text) for text in (" Very  good", "5.0", "+5", "2.50", "TRUE", "1.1.0")]
    ['very good', '5', '5', '2.5', '1', '1.1.0']
    """
    key = folded(text)
    if not _NUMBER.fullmatch(key):
        return _TRUTH.get(key, key)
    whole, _, decimals = key.lstrip("+-").partition(".")
    digits = f"{whole.lstrip('0') or '0'}.{decimals}".rstrip("0").rstrip(".")
    return f"-{digits}" if key.startswith("-") and digits != "0" else digits


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def class_texts(column: pa.Array, name: str, missing: Sequence[str], is_label: bool) -> pa.Array:
    """Each row's class as it is written, or null."""
    if pa.types.is_floating(column.type):
        column = pa.array(column.to_numpy(zero_copy_only=False), from_pandas=True)
    encoded = as_text(column).dictionary_encode()
    if len(encoded.dictionary) > _SPELLINGS_OF_A_CLASS * MOST_CLASSES:
        raise too_many_classes(name, is_label)
    absent = _NO_CLASS | set(map(class_key, missing))
    texts = [None if class_key(text) in absent else text.strip() for text in encoded.dictionary.to_pylist()]
    if len({class_key(text) for text in texts if text}) > MOST_CLASSES:
        raise too_many_classes(name, is_label)
    return pa.array(texts, pa.string()).take(encoded.indices)


def too_many_classes(name: str, is_label: bool) -> PasError:
    if is_label:
        return PasError(
            f"Label {name!r} has more than {MOST_CLASSES} classes, which is the most that metric shares takes. Join "
            "the rare ones into one, or leave out metric for the mean of a number."
        )
    return PasError(
        f"Prediction {name!r} has more than {MOST_CLASSES} classes. If it is the probability of one class, name the "
        "columns by a pattern with {class} in it, such as p_{class}."
    )
