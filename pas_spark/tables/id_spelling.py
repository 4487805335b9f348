"""Whether a sheet writes its ids as the items do.

A sheet for many days may have no label for today's items. Only the way in which its ids are written tells that from
a sheet whose ids could never match.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.tables.cell_text import as_text
from pas_spark.tables.keys import as_key, has_value


def sample_of(ids: pa.Array, size: int) -> tuple[str, ...]:
    """Evenly spaced ids, as text."""
    places = np.unique(np.linspace(0, len(ids) - 1, min(size, len(ids))).astype(np.int64))
    chosen = as_key(ids.take(places))
    chosen = chosen.filter(pa.array(has_value(chosen)))
    if pa.types.is_floating(chosen.type) and pc.all(pc.equal(pc.floor(chosen), chosen)).as_py():
        chosen = chosen.cast(pa.int64(), safe=False)  # pandas turns whole numbers with a gap into floats
    return tuple(as_text(chosen).to_pylist())


def are_spelt_alike(of_items: Sequence[str], of_sheet: Sequence[str]) -> bool:
    """False if no id of one is made of the same kinds of character as an id of the other, or zeros have been lost.

    >>> are_spelt_alike(["mon-9"], ["tue-10"]), are_spelt_alike(["item-9"], ["9"]), are_spelt_alike(["009"], ["9"])
    (True, False, False)
    """
    if not set(map(_kinds_of_character, of_items)) & set(map(_kinds_of_character, of_sheet)):
        return False
    return not (_lost_zeros(padded=of_items, bare=of_sheet) or _lost_zeros(padded=of_sheet, bare=of_items))


def _kinds_of_character(text: str) -> frozenset[str]:
    return frozenset("0" if c.isdigit() else "A" if c.isupper() else "a" if c.isalpha() else c for c in text)


def _lost_zeros(padded: Sequence[str], bare: Sequence[str]) -> bool:
    """One side fills its numbers up to one length with zeros, and the other has shorter ones."""
    lengths = {len(_last_number(text)) for text in padded}
    if len(lengths) > 1 or not any(map(_is_padded, padded)) or any(map(_is_padded, bare)):
        return False
    return min(len(_last_number(text)) for text in bare) < min(lengths)


def _is_padded(text: str) -> bool:
    return bool(re.match(r"0\d", _last_number(text)))


def _last_number(text: str) -> str:
    numbers = re.findall(r"\d+", text)
    return str(numbers[-1]) if numbers else ""
