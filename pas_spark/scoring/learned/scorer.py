"""Scoring a stream of rows with the heads that the driver has fitted."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.task_report import ModelLoaded, RowsScored, TaskReport, WarningRaised
from pas_spark.scoring.devices import TaskResources
from pas_spark.scoring.learned.cross_fit import NO_FOLD, Heads
from pas_spark.scoring.learned.features import Coding, matrix
from pas_spark.scoring.learned.reader import FeatureReader, Identities
from pas_spark.scoring.lookup import Lookup
from pas_spark.tables.batches import rechunk
from pas_spark.tables.source import Batches

_CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class Learned:
    """All that the first pass and the fit have given."""

    codings: Sequence[Coding]
    heads: Heads
    groups: Array  # the sorted hashes of the groups that have a fold
    folds: Array
    held_out: Lookup  # each labelled row's prediction, so that none is encoded again, or meets a head that saw it
    encoder_fingerprint: str
    warnings: tuple[str, ...]
    folds_are_series: bool = False  # `groups` then holds the hashes of series

    def fold_of(self, group: Array) -> Array:
        if not len(self.groups):
            return np.full(len(group), NO_FOLD)
        place = np.searchsorted(self.groups, group).clip(max=len(self.groups) - 1)
        return np.where(self.groups[place] == group, self.folds[place], NO_FOLD)


class LearnedScorer:
    def __init__(
        self,
        learned: Learned,
        reader: FeatureReader,
        identify: Callable[[pa.RecordBatch], Identities],
        resources: TaskResources,
        report: TaskReport,
    ) -> None:
        self._learned = learned
        self._reader = reader
        self._identify = identify
        self._resources = resources
        self._report = report
        report.add(ModelLoaded(learned.encoder_fingerprint))
        for warning in learned.warnings:
            report.add(WarningRaised(warning))

    def __call__(self, batches: Batches) -> Iterator[tuple[pa.RecordBatch, Array]]:
        for batch in self._chunks(batches):
            identities = self._identify(batch)
            predictions = np.full(batch.num_rows, np.nan)
            labeled = np.flatnonzero(~np.isnan(identities.label))
            digests = self._reader.digests(batch.take(labeled), identities.entry[labeled], identities.label[labeled])
            is_known, held_out = self._learned.held_out.find(digests)
            rest = np.arange(batch.num_rows)
            if self._reader.encoder:
                rest = np.delete(rest, labeled[is_known])  # with no encoder, copying the others would cost more
            self._predict(batch if len(rest) == batch.num_rows else batch.take(rest), rest, identities, predictions)
            predictions[labeled[is_known]] = held_out
            not_encoded = len(held_out) if self._reader.encoder else batch.num_rows  # the encoder counts its own
            self._report.add(RowsScored(), not_encoded)
            self._resources.count_rows(not_encoded)
            yield batch, predictions[:, None]

    def _chunks(self, batches: Batches) -> Batches:
        if self._reader.encoder:
            return rechunk(batches, _CHUNK_ROWS)
        # Joining batches would copy the features, which costs as much as a linear head does.
        return (part for batch in batches for part in rechunk(iter([batch]), _CHUNK_ROWS))

    def _predict(self, batch: pa.RecordBatch, rows: Array, identities: Identities, predictions: Array) -> None:
        learned = self._learned
        features, is_valid = self._reader.read(batch)
        if not is_valid.any():
            return
        warnings: set[str] = set()
        columns = matrix(learned.codings, features, warnings)
        rows = rows[is_valid]
        group = identities.series if learned.folds_are_series else identities.group
        predictions[rows] = learned.heads.predict(columns, learned.fold_of(group[rows]))
        for warning in warnings:
            self._report.add(WarningRaised(warning))
