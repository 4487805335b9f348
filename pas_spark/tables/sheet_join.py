"""Joining a sheet's labels to the items, on the id and on whichever key columns the sheet has.

An address is an id with a spelling of each key. Addresses are numbered one key at a time, so that a row is only ever
tried against the spellings of its own keys, however many groups share its id.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import listed
from pas_spark.tables import keys
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.corrections import is_superseded
from pas_spark.tables.id_index import IdIndex
from pas_spark.tables.ratings import combine_ratings
from pas_spark.tables.respelling import meanings_in_items, meanings_in_sheet, writes_day_first


class Scope(Enum):
    """How many of the items that a sheet is for are in one pass. It decides what a label with no item means."""

    WHOLE_INPUT = auto()
    ONE_OF_MANY_RUNS = auto()
    EACH_RUN_IN_TURN = auto()  # such labels are judged after the last pass


@dataclass(frozen=True)
class SheetKey:
    """A key column that some of the sheets have."""

    name: str
    position: int  # among the keys in `by`
    spellings: list[str | None]  # None fits any item: the sheet does not give the key
    sheets: list[set[int]]  # for each spelling, the sheets that use it
    known: Array  # sorted: the address so far × the number of spellings + the spelling

    @cached_property
    def _numbers(self) -> dict[str | None, int]:
        return {text: number for number, text in enumerate(self.spellings)}

    @cached_property
    def _by_meaning(self) -> dict[Hashable, set[int]]:
        texts = {text: number for text, number in self._numbers.items() if text is not None}
        day_first = writes_day_first(texts)
        found = defaultdict(set)
        for text, number in texts.items():
            for meaning in meanings_in_sheet(text, day_first):
                found[meaning].add(number)
        return dict(found)

    def spellings_of(self, text: str) -> list[int]:
        """The numbers of the spellings that can stand for an item's key."""
        exact = {self._numbers[known] for known in (text, None) if known in self._numbers}
        # A sheet that has the key as the items write it has not respelled it, so its look-alikes are other keys.
        faithful = self.sheets[self._numbers[text]] if text in self._numbers else set()
        alike = {number for meaning in meanings_in_items(text) for number in self._by_meaning.get(meaning, ())}
        return sorted(exact | {number for number in alike if not self.sheets[number] <= faithful})

    def narrow(self, row: Array, address: Array, column: pa.Array) -> tuple[Array, Array]:
        """Extend each row's address by its value of this key. A row can get several addresses, or none."""
        encoded = as_text(column.take(row)).fill_null("").dictionary_encode()
        fitting = [self.spellings_of(text) for text in encoded.dictionary.to_pylist()]
        pair, place = _members(np.cumsum([0, *map(len, fitting)]), encoded.indices.to_numpy())
        spelling = np.array([number for numbers in fitting for number in numbers], dtype=np.int64)[place]
        wanted = address[pair] * len(self.spellings) + spelling
        found = np.minimum(np.searchsorted(self.known, wanted), len(self.known) - 1)
        exists = self.known[found] == wanted
        return row[pair[exists]], found[exists]


@dataclass(frozen=True)
class Addresses:
    index: IdIndex
    keys: tuple[SheetKey, ...]
    constants: Mapping[str, str] = field(default_factory=dict)  # keys that have one value for all the items

    @classmethod
    def of(cls, ids: pa.Array, key_texts: Mapping[str, pa.Array], sheet: Array) -> tuple[Addresses, Array]:
        """The distinct addresses of the sheets' rows, and each row's number among them.

        `key_texts` has every key of `by`, with null where a row does not give it.
        """
        address, distinct = keys.group_rows(pa.table({"id": ids}))
        sheet_keys = []
        for position, (name, texts) in enumerate(key_texts.items()):
            if texts.null_count == len(texts):
                continue
            encoded = texts.dictionary_encode(null_encoding="encode")
            spellings = encoded.dictionary.to_pylist()
            spelling = encoded.indices.to_numpy().astype(np.int64)
            sheets: list[set[int]] = [set() for _ in spellings]
            for pair in np.unique(sheet * len(spellings) + spelling).tolist():
                sheets[pair % len(spellings)].add(pair // len(spellings))
            known, address = np.unique(address * len(spellings) + spelling, return_inverse=True)
            sheet_keys.append(SheetKey(name, position, spellings=spellings, sheets=sheets, known=known))
        return cls(IdIndex(keys.as_array(distinct.column(0))), tuple(sheet_keys)), address

    @property
    def ids(self) -> pa.Array:
        return self.index.ids

    def __len__(self) -> int:
        return len(self.keys[-1].known) if self.keys else len(self.ids)

    def find(self, ids: pa.Array, key_columns: list[pa.Array]) -> tuple[Array, Array]:
        """Pairs of an item's row and an address that names it, in the order of the rows."""
        found = self.index.places_of(keys.as_key(ids))
        row = np.flatnonzero(found >= 0)
        address = found[row].astype(np.int64)
        for key in self.keys:
            is_constant = key.name in self.constants
            column = pa.repeat(self.constants[key.name], len(ids)) if is_constant else key_columns[key.position]
            row, address = key.narrow(row, address, column)
        return row, address

    def id_numbers(self, addresses: Array) -> Array:
        """The place in `ids` of each address's id."""
        for key in reversed(self.keys):
            addresses = key.known[addresses] // len(key.spellings)
        return addresses

    def of_ids(self, is_kept: Array) -> tuple[Addresses, Array]:
        """The addresses of some of the ids, numbered anew in the same order, and a mask of them among these."""
        index = IdIndex(self.ids.filter(pa.array(is_kept)))
        kept_keys = []
        for key in self.keys:
            before, spelling = np.divmod(key.known, len(key.spellings))
            known = (np.cumsum(is_kept) - 1)[before] * len(key.spellings) + spelling
            is_kept = is_kept[before]
            kept_keys.append(replace(key, known=known[is_kept]))
        return replace(self, index=index, keys=tuple(kept_keys)), is_kept

    def examples(self, addresses: Array) -> str:
        """The first few, for a message: each is an id, and then its keys in brackets."""
        shown = []
        for address in addresses[:5].tolist():
            given: list[str] = []
            for key in reversed(self.keys):
                address, spelling = divmod(int(key.known[address]), len(key.spellings))
                if key.spellings[spelling] is not None:
                    given.insert(0, f"{key.name} {listed([key.spellings[spelling]])}")
            shown.append(listed([self.ids[address].as_py()]) + (f" ({', '.join(given)})" if given else ""))
        return ", ".join(shown) + (f" and {len(addresses) - 5:,} more" if len(addresses) > 5 else "")


@dataclass(frozen=True)
class Joined:
    """What the sheets say of each row of a batch."""

    labels: Array  # NaN for none
    chances: Array  # likewise
    clusters: pa.Array | None
    skipped: Array  # a sheet has a value of `missing_labels` for the row
    conflicting: Array  # sheets that address the row in different ways disagree, so it has no label
    addresses: Array  # once for each row that an address was joined to


@dataclass(frozen=True)
class LabelSheet:
    """The rows of all the sheets, sorted by address."""

    addresses: Addresses
    address: Array
    labels: Array  # NaN where the item could not be judged
    is_revision: Array  # the row repeats an earlier label, to give it a new chance
    chances: Array | None  # NaN where a label has none
    clusters: pa.Array | None
    moments: Array | None  # when each row was written, or NaN
    ratings: str | None
    drops_invalid: bool
    warnings: tuple[str, ...]
    scope: Scope = Scope.WHOLE_INPUT
    in_whole: Array | None = None  # for a part of a sheet, each address's number in the whole

    @cached_property
    def labeled_addresses(self) -> Array:
        return np.flatnonzero(np.bincount(self.address[~np.isnan(self.labels)]))

    def with_constant(self, key: str, value: str) -> LabelSheet:
        """For items that all have this value of a key, and need no column for it."""
        return replace(self, addresses=replace(self.addresses, constants={key: value}))

    def of_ids(self, is_kept: Array) -> LabelSheet:
        """The part that joins some of the ids as the whole does."""
        addresses, has_address = self.addresses.of_ids(is_kept)
        rows = np.flatnonzero(has_address[self.address])
        return replace(
            self,
            addresses=addresses,
            address=(np.cumsum(has_address) - 1)[self.address[rows]],
            labels=self.labels[rows],
            is_revision=self.is_revision[rows],
            chances=None if self.chances is None else self.chances[rows],
            clusters=None if self.clusters is None else self.clusters.take(rows),
            moments=None if self.moments is None else self.moments[rows],
            in_whole=np.flatnonzero(has_address),
        )

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.address, np.arange(len(self.addresses) + 1))

    def join(self, ids: pa.Array, key_columns: list[pa.Array]) -> Joined:
        size = len(ids)
        row, addresses = self.addresses.find(ids, key_columns)
        pair, entry = _members(self._starts, addresses)
        row = row[pair]
        rating = self.labels[entry]

        labels = np.full(size, np.nan)
        labels[row[self.is_revision[entry]]] = rating[self.is_revision[entry]]
        is_rating = ~np.isnan(rating) & ~self.is_revision[entry]
        if self.moments is not None:
            # Rows that name an item in different ways meet only here.
            is_rating &= ~is_superseded(self.moments[entry], row)
            labels[row[~np.isnan(self.moments[entry])]] = np.nan  # no revision brings back a label that was withdrawn
        rated, item = np.unique(row[is_rating], return_inverse=True)
        labels[rated] = combine_ratings(rating[is_rating], item, len(rated), self.ratings or "majority")
        conflicting = np.zeros(size, dtype=bool)
        if not self.ratings:
            conflicting[row[is_rating & (rating != labels[row])]] = True
            labels[conflicting] = np.nan

        chances = np.full(size, np.nan)
        if self.chances is not None:
            np.fmax.at(chances, row, self.chances[entry])  # every round raises them, so the highest is the latest
        clusters = None
        if self.clusters is not None:
            clusters, _ = keys.one_for_each_group(self.clusters.take(entry), row, size)
        skipped = np.zeros(size, dtype=bool)
        skipped[row[np.isnan(rating)]] = True
        addresses = addresses if self.in_whole is None else self.in_whole[addresses]
        return Joined(labels, chances, clusters, skipped=skipped, conflicting=conflicting, addresses=addresses)


def _members(starts: Array, wanted: Array) -> tuple[Array, Array]:
    """For lists laid end to end at `starts`: the places of the members of each wanted list, and who wanted each.

    >>> [part.tolist() for part in _members(np.array([0, 2, 2, 3]), np.array([2, 1, 0]))]
    [[0, 2, 2], [2, 0, 1]]
    """
    sizes = np.diff(starts)[wanted]
    asker = np.repeat(np.arange(len(wanted)), sizes)
    within = np.arange(len(asker)) - (np.cumsum(sizes) - sizes)[asker]
    return asker, starts[wanted][asker] + within
