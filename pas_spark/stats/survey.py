"""A sampling design as a stage before the estimators.

A cell is a problem's rows in one stratum. Each cell's weighted or clustered labels become the simple random sample
whose mean has the same value and variance, so the estimators need know nothing of weights. With w = r/π for a row,
or its sum over a cluster:

    mean = Σw·x / Σw        variance = c·Σw²(x − mean)² / (Σw)²        size = (Σw)² / Σw²

The size sets only the degrees of freedom and how cells pool their variances. c is about G/(G − 1) for G rows or
clusters. `Survey.sample` is all that an estimator gets.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.comoments import CoMoments
from pas_spark.moments.layout import UNSCORED
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.moments.sampling import added_variance
from pas_spark.moments.units import NO_CLUSTER, Units
from pas_spark.moments.variables import LABEL
from pas_spark.stats.clusters import ClusterTotals
from pas_spark.stats.extent import Extent, share_left_out, without_blanks
from pas_spark.stats.ratio_bias import Loads, RatioBias, estimate_ratio_bias
from pas_spark.stats.sample import Estimand, Sample
from pas_spark.stats.weighted_means import MeanError, Picks, labeled_mean_error, unlabeled_mean_error


@dataclass(frozen=True)
class KnownPart:
    """The labelled rows as a part of the table, not as a sample of it."""

    share: Array
    label_mean: Array


@dataclass(frozen=True)
class Survey:
    """The cells that have rows, in the order of their problems."""

    cells: Sample  # with the usual weighted means
    stratum: Array  # the summary's numbers
    mass: Array  # the total weight of the cell's rows
    unlabeled_mass: Array
    labeled_rows: Array
    unlabeled_rows: Array
    whole_size: Array  # what the cell's N would be if a model had scored every row
    hidden_size: Array  # the independent rows that the unlabelled ones are worth in their own mean
    row_worth: Array | float = 1.0  # the independent labels that one more label is worth
    known_part: KnownPart | None = None  # with chances, under which the unlabelled rows are no random sample either
    ratio_bias: RatioBias | None = None
    is_simple: bool = True  # it has no weights and no clusters
    pooled: Array | None = None  # if the cells' problems are periods that are reported together: each one's group

    @classmethod
    def of_sample(cls, sample: Sample) -> Survey:
        """Labels drawn at random from independent rows of equal weight."""
        unlabeled = sample.unlabeled_size
        return cls(
            cells=sample,
            stratum=sample.stratum,
            mass=sample.rows,
            unlabeled_mass=unlabeled,
            labeled_rows=sample.labeled_size,
            unlabeled_rows=unlabeled,
            whole_size=unlabeled,
            hidden_size=unlabeled,
        )

    @classmethod
    def of(cls, units: Units, chances: bool = False) -> Survey:
        """`chances` says that the label weights hold more than the row weights."""
        has_rows = units.moments.n_labeled + units.moments.n_unlabeled > 0
        entries = units.moments if has_rows.all() else units.moments.take(has_rows)
        problem = units.problem[has_rows]
        stratum = units.stratum[has_rows]
        cluster = units.cluster[has_rows]
        starts_cell = (np.diff(problem, prepend=-1) != 0) | (np.diff(stratum, prepend=-1) != 0)
        cell = np.cumsum(starts_cell) - 1
        moments = entries if starts_cell.all() else entries.merge(cell, int(starts_cell.sum()))
        extent = Extent.of(units) if chances else None
        if extent:
            moments = without_blanks(moments, extent)

        cells = replace(Sample.of(moments), problem=_ranks(problem[starts_cell]), stratum=_ranks(stratum[starts_cell]))
        survey = replace(cls.of_sample(cells), stratum=stratum[starts_cell])
        clusters = None
        if (in_cluster := cluster != NO_CLUSTER).any():
            clusters = _Clusters(entries.take(in_cluster).comoments("labeled"), cell[in_cluster], cluster[in_cluster])
        if clusters or moments.layout.weighted:
            survey = _with_design(survey, moments, clusters, extent)
        return _with_unscored_rows(survey, moments) if moments.layout.sampled else survey

    def sample(self, estimand: str, unbiased: bool) -> Sample:
        """What an estimator gets. `unbiased` takes the ratio bias out of the weighted means."""
        cells = self.unbiased_cells if unbiased else self.cells
        if estimand == "process":
            return cells
        of_hidden_rows = cells.unlabeled_size > 0
        hidden_share = ratio(self.whole_size, cells.labeled_size + self.whole_size)
        known: Array | float = 0.0
        share: Array | float = 1.0
        if estimand == "table":
            known = (1 - hidden_share) * cells.label_mean
            share = hidden_share
        elif self.known_part:
            # The hidden rows' mean is what is left of the table's once the labelled rows are taken out.
            known_share = self.known_part.share * of_hidden_rows
            hidden_share = np.where(of_hidden_rows, hidden_share, 1.0)
            known = (1 - hidden_share) * cells.label_mean - known_share * self.known_part.label_mean
            known = known / (1 - known_share)
            share = hidden_share / (1 - known_share)
        unscored = ratio(1.0, cells.unlabeled_size) - ratio(1.0, self.whole_size)
        return replace(cells, estimand=Estimand(known, share, of_hidden_rows, self.hidden_size, unscored))

    @cached_property
    def unbiased_cells(self) -> Sample:
        return self.cells.with_labeled_means_moved(-self.ratio_bias.of_means) if self.ratio_bias else self.cells

    @property
    def problem(self) -> Array:
        """Each cell's, from 0, among the problems that have rows and are reported."""
        return self.cells.problem if self.pooled is None else self.pooled[self.cells.problem]

    @property
    def problems(self) -> int:
        return int(self.problem[-1]) + 1

    @property
    def is_stratified(self) -> bool:
        return self.cells.is_stratified

    @property
    def in_unlabeled_stratum(self) -> Array:
        """The cells of strata that have no label in any problem."""
        return np.bincount(self.stratum, self.labeled_rows)[self.stratum] == 0


def _ranks(numbers: Array) -> Array:
    """Whole numbers from 0, renumbered in their order with no gap."""
    return np.asarray((np.cumsum(np.bincount(numbers) > 0) - 1)[numbers])


@dataclass(frozen=True)
class _Clusters:
    """An entry for each labelled cluster's rows in a cell."""

    labeled: CoMoments
    cell: Array
    cluster: Array

    def as_picks(self, cells: int) -> Picks:
        """A cluster's rows in a cell count as one row, with their mean and their total weight."""
        weight = self.labeled.weight
        squared = replace(self.labeled, weight=weight**2, scatter=np.zeros_like(self.labeled.scatter))
        return Picks(
            count=np.bincount(self.cell, minlength=cells),
            weight=np.bincount(self.cell, weight, cells),
            squared=squared.merge(self.cell, cells),
            cubed_weight=np.bincount(self.cell, weight**3.0, cells),
        )

    def totals(self, labeled: CoMoments, picks: Picks) -> ClusterTotals | None:
        """None if no cluster spans several cells."""
        numbers, cluster = np.unique(self.cluster, return_inverse=True)
        if len(numbers) == len(cluster):
            return None
        weight = self.labeled.weight
        apart = (self.labeled.mean - labeled.mean[self.cell]) * (picks.count > 1)[self.cell, None]
        return ClusterTotals(self.cell, cluster, weight, weight[:, None] * apart)


def _with_design(survey: Survey, moments: ProblemMoments, clusters: _Clusters | None, extent: Extent | None) -> Survey:
    """`extent` is None if the design has no chances."""
    is_weighted = moments.layout.weighted
    labeled = moments.comoments("labeled")
    unlabeled = moments.comoments("unlabeled")
    known = moments.comoments("labeled_rows") if is_weighted else labeled
    picks = Picks(
        count=moments.n_labeled,
        weight=labeled.weight,
        squared=moments.comoments("labeled_squared") if is_weighted else labeled,
        cubed_weight=moments.columns.get("labeled_cubed_weight", labeled.weight),
    )
    error = labeled_mean_error(labeled, picks)
    unlabeled_squared = moments.comoments("unlabeled_squared") if is_weighted else unlabeled
    hidden_error = unlabeled_mean_error(unlabeled, unlabeled_squared, moments.n_unlabeled)
    if clusters:
        picks = clusters.as_picks(len(moments))
        error_of_rows = error
        error = labeled_mean_error(labeled, picks)
        hidden_error = _clustered_alike(hidden_error, error_of_rows, error)

    # A cell that is not whole is a sample with its weights. Without chances, so is a table of labelled rows alone.
    is_whole = ~extent.is_sample if extent else np.full(len(moments), unlabeled.weight.any())
    mass = extent.mass if extent else known.weight + unlabeled.weight
    # φ = Σw²π / Σw², with π scaled so that Σw is the mass, is the share of the table that the labels pin down.
    mixed_weight = moments.columns.get("labeled_mixed_weight", picks.squared.weight)
    pinned = np.minimum(ratio(mixed_weight, picks.squared.weight) * ratio(labeled.weight, mass), 1 - 1e-9)
    pinned = np.where(unlabeled.weight > 0, pinned, 1.0)
    other_size = ratio(error.size * (1 - pinned), pinned, hidden_error.size)
    all_labeled = is_whole & (unlabeled.weight == 0)
    mean = np.where(all_labeled[:, None], known.mean, labeled.mean)
    mean[:, 0] = np.where(labeled.weight > 0, np.clip(mean[:, 0], survey.cells.label_min, survey.cells.label_max), 0.0)
    other_mean = unlabeled.mean
    if extent:
        # The other rows' mean is set so that φ·Z̄ + (1 − φ)·Z̃ is the mean over all rows.
        everywhere = unlabeled.mean + ratio(known.weight, mass)[:, None] * (known.mean[:, 1:] - unlabeled.mean)
        other_mean = everywhere + ratio(pinned, 1 - pinned)[:, None] * (everywhere - mean[:, 1:])
    cells = replace(
        survey.cells,
        labeled=_as_simple_sample(labeled.variables, error.size, mean, error.covariance),
        unlabeled=_as_simple_sample(unlabeled.variables, other_size, other_mean, hidden_error.covariance),
        picks=picks.count,
        clusters=clusters.totals(labeled, picks) if clusters else None,
        cluster_count=len(np.unique(clusters.cluster)) if clusters else None,
    )
    hidden_share = np.where(is_whole, 1 - pinned, share_left_out(known.weight, labeled.weight))
    loads = Loads.of(picks, mass, survey.cells.rows, has_chances=extent is not None)
    known_share = known.weight / (known.weight + unlabeled.weight)
    return replace(
        survey,
        cells=cells,
        mass=mass,
        unlabeled_mass=unlabeled.weight * is_whole,
        whole_size=other_size,
        hidden_size=other_size if extent else hidden_error.size,
        row_worth=np.where(hidden_error.size > 0, ratio(hidden_error.size, moments.n_unlabeled), 1.0),
        known_part=KnownPart(known_share, known.mean_of(LABEL)) if extent else None,
        ratio_bias=estimate_ratio_bias(cells, picks, loads, hidden_share, is_whole),
        is_simple=False,
    )


def _clustered_alike(unlabeled: MeanError, of_rows: MeanError, of_clusters: MeanError) -> MeanError:
    """Unlabelled rows are not kept by cluster, so their clusters are taken to be like the labelled ones."""
    shows_variance = of_clusters.size > 1

    def total_variances(error: MeanError) -> Array:
        return np.asarray(np.einsum("mii->i", error.covariance[shows_variance])[1:])

    design_effect = ratio(total_variances(of_clusters), total_variances(of_rows), 1.0)
    clusters_per_row = ratio(of_clusters.size, of_rows.size, ratio(of_clusters.size.sum(), of_rows.size.sum()))
    return MeanError(
        size=unlabeled.size * clusters_per_row,
        covariance=unlabeled.covariance * np.sqrt(np.outer(design_effect, design_effect)),
    )


def _with_unscored_rows(survey: Survey, moments: ProblemMoments) -> Survey:
    """The unlabelled rows count as the fewer rows whose mean has their own variance and the sampling's together."""
    unlabeled = survey.cells.unlabeled
    whole = survey.whole_size
    unscored = moments.columns[UNSCORED]
    added = added_variance(moments)
    if survey.known_part:
        # With chances, an error in the unlabelled rows' mean reaches that of the other rows in this proportion.
        proportion = (1 - survey.known_part.share) * ratio(survey.cells.predictions.weight, whole)
        added = added * proportion[:, None] ** 2
    # A sample that happens to be constant is still only a sample.
    by_count = ratio(unscored, moments.n_unlabeled * (moments.n_unlabeled - unscored))
    added_per_row = ratio(added, unlabeled.variances, by_count[:, None]).max(axis=1)
    size = np.maximum(whole / (1 + whole * added_per_row), np.minimum(whole, 2))
    size = np.where(unscored > 0, size, whole)
    scatter = unlabeled.scatter * ratio(size - 1, whole - 1, 1.0)[:, None, None]
    return replace(survey, cells=replace(survey.cells, unlabeled=replace(unlabeled, weight=size, scatter=scatter)))


def _as_simple_sample(variables: tuple[str, ...], size: Array, mean: Array, covariance: Array) -> CoMoments:
    """The moments of `size` rows whose mean has this value and covariance."""
    return CoMoments(variables, size, mean, covariance * (size * np.maximum(size - 1, 0))[:, None, None])
