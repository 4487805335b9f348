"""Finding a batch's ids among a sheet's, in a time that hardly grows with the sheet."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array

# Arrow builds a hash table of the sheet's ids for every batch. Up to here that costs no more than the batch does.
FEW_IDS = 100_000


class IdIndex:
    def __init__(self, ids: pa.Array) -> None:
        self.ids = ids  # distinct

    def __reduce__(self) -> tuple[Any, ...]:
        return IdIndex, (self.ids,)  # a task sorts the hashes again, which costs less than sending them

    def places_of(self, wanted: pa.Array) -> Array:
        """The place of each wanted id, or -1."""
        if len(self.ids) <= FEW_IDS:
            return _places_in(self.ids, wanted)
        hashes, order = self.sorted_hashes
        wanted_hashes = np.unique(short_hashes(wanted.cast(self.ids.type)))
        first = np.searchsorted(hashes, wanted_hashes, side="left")
        sizes = np.searchsorted(hashes, wanted_hashes, side="right") - first
        # Ids may share a hash, so these are only candidates, and the ids themselves decide.
        within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        candidates = order[np.repeat(first, sizes) + within]
        return np.asarray(np.append(candidates, -1)[_places_in(self.ids.take(candidates), wanted)])

    @cached_property
    def sorted_hashes(self) -> tuple[Array, Array]:
        """And the place of each one's id."""
        given = np.flatnonzero(self.ids.is_valid().to_numpy(zero_copy_only=False))
        hashes = short_hashes(self.ids)
        order = np.argsort(hashes)
        return hashes[order], given[order]


def _places_in(ids: pa.Array, wanted: pa.Array) -> Array:
    return np.asarray(pc.index_in(wanted, ids, skip_nulls=True).fill_null(-1).to_numpy())


def short_hashes(ids: pa.Array) -> Array:
    """Four bytes for each id that is not null. They are the same in every process."""
    from pandas.util import hash_array

    return np.asarray(hash_array(ids.drop_null().to_numpy(zero_copy_only=False), categorize=False).astype(np.uint32))
