"""The predictions of several model versions, as one prediction on the label's scale.

    f' = level + weights·f        with each version's own level and weights

A version with few labels cannot show its slope. Its prediction is then scaled to spread as much as that of the nearest
version that can. With no labels at all, it takes that version's mean too, so that a new model looks like no change.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.comoments import CoMoments
from pas_spark.moments.variables import FIRST_PREDICTION, LABEL
from pas_spark.stats import constants
from pas_spark.stats.calibrated.combination import combine_predictions
from pas_spark.stats.calibrated.within import fit_within
from pas_spark.stats.fit import Question
from pas_spark.stats.interval_ends import Bounds
from pas_spark.stats.sample import Sample


@dataclass(frozen=True)
class _Line:
    weights: Array  # (k,)
    level: float
    mean: float  # of f', over the version's rows
    spread: float  # the standard deviation of f' inside the cells


def on_one_scale(sample: Sample, question: Question) -> tuple[Sample, Array]:
    """The sample with the one prediction f', and each cell's weights, as an (m, k) array."""
    assert question.version is not None
    _, version = np.unique(question.version, return_inverse=True)
    members = np.split(np.argsort(version, kind="stable"), np.cumsum(np.bincount(version))[:-1])
    labels = np.bincount(version, sample.labeled_size)
    time = question.timeline.position[question.timeline.period] if question.timeline else np.zeros(len(sample))
    usual_time = np.bincount(version, time) / np.bincount(version)

    shown = np.flatnonzero(labels >= min(constants.ENOUGH_LABELS, labels.max()))
    lines = {int(number): _fitted_line(sample.take(members[number]), question.bounds) for number in shown}
    for number in set(range(len(members))) - set(lines):
        nearest = int(shown[np.argmin(np.abs(usual_time[shown] - usual_time[number]))])
        lines[number] = _line_like(lines[nearest], sample.take(members[number]))
    weights = np.array([lines[number].weights for number in range(len(members))])[version]
    level = np.array([lines[number].level for number in range(len(members))])[version]
    return _transformed(sample, weights, level), weights


def _fitted_line(sample: Sample, bounds: Bounds | None) -> _Line:
    combination = combine_predictions(sample)
    slope = fit_within(sample.combined(combination.weights), bounds, combination.parameters).shared.value
    return _line(sample, slope * combination.weights, mean_without_labels=0.0)


def _line_like(other: _Line, sample: Sample) -> _Line:
    scale = float(ratio(other.spread, _spread(sample, other.weights), 1.0))
    return _line(sample, scale * other.weights, mean_without_labels=other.mean)


def _line(sample: Sample, weights: Array, mean_without_labels: float) -> _Line:
    """With the level at which f' has the labels' mean on the labelled rows."""
    mean = float(sample.predictions.pooled().mean[0] @ weights)
    level = mean_without_labels - mean
    if sample.has_labels.any():
        level = float(sample.labeled.pooled().mean[0] @ np.r_[1.0, -weights])
    return _Line(weights, level=level, mean=level + mean, spread=_spread(sample, weights))


def _spread(sample: Sample, weights: Array) -> float:
    rows = sample.predictions
    return float(np.sqrt(ratio(max(weights @ rows.scatter.sum(axis=0) @ weights, 0.0), rows.freedom.sum())))


def _transformed(sample: Sample, weights: Array, level: Array) -> Sample:
    matrices = np.zeros((len(sample), 2, 1 + weights.shape[1]))
    matrices[:, 0, 0] = 1
    matrices[:, 1, 1:] = weights
    clusters = sample.clusters
    if clusters:
        clusters = replace(clusters, totals=np.einsum("eai,ei->ea", matrices[clusters.cell], clusters.totals))
    return replace(
        sample,
        labeled=_moments(sample.labeled, (LABEL, FIRST_PREDICTION), matrices, level),
        unlabeled=_moments(sample.unlabeled, (FIRST_PREDICTION,), weights[:, None], level),
        clusters=clusters,
    )


def _moments(moments: CoMoments, names: tuple[str, ...], matrices: Array, level: Array) -> CoMoments:
    """Under a matrix for each cell. `level` is added to the last variable."""
    mean = np.einsum("mai,mi->ma", matrices, moments.mean)
    mean[:, -1] += level
    scatter = np.einsum("mai,mij,mbj->mab", matrices, moments.scatter, matrices)
    scatter[:, -1, -1] = np.maximum(scatter[:, -1, -1], 0)
    return CoMoments(names, moments.weight, mean, scatter)
