"""How the errors of the outcomes' means are related, because they come from the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.comoments import CoMoments
from pas_spark.moments.units import NO_CLUSTER
from pas_spark.summary.unfolding import Folded, Variables


@dataclass(frozen=True)
class Shocks:
    """Independent errors that the outcomes share, which stand in for the rows.

    A labelled cluster is one shock. Any other entry has one for its mean, and one for each direction of its scatter.
    """

    folded: Folded

    @cached_property
    def _plain(self) -> CoMoments:
        return self.folded.either("labeled", "unlabeled")

    @cached_property
    def _squared(self) -> CoMoments:
        is_weighted = self.folded.entries.layout.weighted
        return self.folded.either("labeled_squared", "unlabeled_squared") if is_weighted else self._plain

    @cached_property
    def _in_cluster(self) -> Array:
        return np.asarray(self.folded.summary.units.cluster != NO_CLUSTER)

    @cached_property
    def _directions(self) -> Array:
        """(entries, variables, directions), whose products are the scatters."""
        scatter = self._squared.scatter * ~self._in_cluster[:, None, None]
        if not scatter.size:
            return scatter
        # On one scale, so that a label in the thousands does not round away one of 0 and 1.
        scale = np.sqrt(np.einsum("eii->ei", scatter))
        spread, rotation = np.linalg.eigh(ratio(scatter, scale[:, :, None] * scale[:, None, :]))
        return np.asarray(scale[:, :, None] * rotation * np.sqrt(np.maximum(spread, 0))[:, None, :])

    @cached_property
    def numbers(self) -> Array:
        """(entries, 1 + directions): which shock each is."""
        summary = self.folded.summary
        shape = (len(self.folded.entries), 1 + self.folded.entries.layout.prediction_count)
        numbers = len(summary.clusters) + np.arange(shape[0] * shape[1]).reshape(shape)
        numbers[self._in_cluster, 0] = summary.units.cluster[self._in_cluster]
        return numbers

    def on_means(self, variables: Variables, cell: Array, used: Array) -> Array:
        """(entries, 1 + directions, variables): what each shock adds to a cell's mean over the `used` entries."""
        weight = self._plain.weight * used
        total = np.bincount(cell, weight)[cell]
        means = self._plain.mean @ variables.weights.T + variables.constants
        centre = np.column_stack([ratio(np.bincount(cell, weight * mean)[cell], total) for mean in means.T])
        under_squares = self._squared.mean @ variables.weights.T + variables.constants
        of_mean = np.where(
            self._in_cluster[:, None],
            weight[:, None] * (means - centre),
            np.sqrt(self._squared.weight)[:, None] * (under_squares - centre),
        )
        of_scatter = np.einsum("vi,eid->edv", variables.weights, self._directions)
        shocks = np.concatenate([of_mean[:, None, :], of_scatter], axis=1)
        return np.asarray(shocks * ratio(1.0 * used, total)[:, None, None])

    def covariances(self, effects: Sequence[Array], group: Array, groups: int) -> Array:
        """(groups, outcomes, outcomes), from what each shock adds to each outcome. `group` is each entry's."""
        count = len(effects)
        pair = group[:, None] * (self.numbers.max() + 1) + self.numbers
        distinct, row = np.unique(pair.ravel(), return_inverse=True)
        totals = np.column_stack([np.bincount(row, effect.ravel()) for effect in effects])
        group_of_row = distinct // (self.numbers.max() + 1)
        members = sparse.csr_matrix(
            (np.ones(len(distinct)), (group_of_row, np.arange(len(distinct)))), (groups, len(distinct))
        )
        return np.stack([members @ (totals * totals[:, [first]]) for first in range(count)], axis=1)
