"""A task's rows as features, with the text or the images put through the encoder."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.scoring.learned.features import Feature
from pas_spark.scoring.lookup import digest_of
from pas_spark.tables import values
from pas_spark.tables.keys import key_type
from pas_spark.tables.source import Batches, tag

Encoder = Callable[[Batches], Iterator[tuple[pa.RecordBatch, Array]]]


@dataclass(frozen=True)
class Identities:
    """What a task knows of its rows besides their features."""

    group: Array  # a hash of the keys
    series: Array  # a hash of the keys but for the time
    entry: Array  # a hash of the keys, strata and cluster
    label: Array  # NaN where there is no valid one


def encoded_features(features: dict[int, str], types: list[pa.DataType]) -> dict[int, pa.DataType]:
    """What an encoder reads: the first feature that is text or binary, or else all of them."""
    typed = dict(zip(features, map(key_type, types), strict=False))
    first = next((position for position, kind in typed.items() if kind in (pa.string(), pa.binary())), None)
    return typed if first is None else {first: typed[first]}


def check_needs_no_encoder(name: str, kind: pa.DataType) -> None:
    inner = values.innermost_type(key_type(kind))
    if "binary" in str(inner):
        raise PasError(
            f"Feature {name!r} is binary. For images, give an encoder as model, and name this feature first."
        )
    if pa.types.is_nested(inner) or pa.types.is_temporal(inner):
        raise PasError(f"Feature {name!r} has type {kind}. learn takes numbers, arrays of numbers and categories.")


@dataclass(frozen=True)
class FeatureReader:
    features: dict[int, str]  # position in the batch, and name
    encoder: Encoder | None
    encoded: tuple[int, ...]  # the positions that the encoder reads

    def read(self, batch: pa.RecordBatch) -> tuple[list[Feature], Array]:
        """The features of the rows that the encoder could read, with its output first, and a mask of those rows."""
        features = []
        is_valid = np.ones(batch.num_rows, dtype=bool)
        if self.encoder:
            vectors, is_valid = _encode(self.encoder, batch)
            features.append(Feature(self.features[self.encoded[0]], vectors))
            batch = batch if is_valid.all() else batch.filter(pa.array(is_valid))
        features += [self._plain(batch, position) for position in self.features if position not in self.encoded]
        return features, is_valid

    def _plain(self, batch: pa.RecordBatch, position: int) -> Feature:
        column = batch.column(position)
        column = column.storage if isinstance(column, pa.ExtensionArray) else column
        decimal = tag(batch.schema.field(position), "decimal", "") or values.LIKELY_POINT
        return Feature(self.features[position], column, decimal)

    def digests(self, batch: pa.RecordBatch, entry: Array, label: Array) -> list[bytes]:
        """Rows with one digest are alike in all that a head could see, so either may stand for the other."""
        features = [self._plain(batch, position) for position in self.features]
        columns = [_short_values(feature) for feature in features]
        return [digest_of(*row) for row in zip(entry.tolist(), label.tolist(), *columns, strict=True)]


def _short_values(feature: Feature) -> list[Any]:
    """Writing an array out would take ten times as long as hashing it."""
    return [blake2b(row).digest() for row in feature.packed()] if feature.is_array else feature.data.to_pylist()


def _encode(encoder: Encoder, batch: pa.RecordBatch) -> tuple[Array, Array]:
    """The vectors of the rows that could be encoded, and a mask of those."""
    vectors = []
    is_valid: list[Any] = [np.zeros(0, dtype=bool)]
    for _, outputs in encoder(iter([batch])) if batch.num_rows else ():
        is_valid.append(~np.isnan(outputs).any(axis=1))
        if is_valid[-1].any():  # otherwise the encoder does not know its width
            vectors.append(outputs[is_valid[-1]].astype(np.float32))
    return np.vstack(vectors or [np.empty((0, 1), np.float32)]), np.concatenate(is_valid)
