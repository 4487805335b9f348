"""Each period against the periods before it, and whether the difference is more than chance.

There are two tests. That of the estimates sees what the model sees, with or without labels. But a jump that the model
misses is shrunk with the noise, so the debiased means are tested too. A period's false alarms are shared between the
two tests, and equally among its groups.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtr, stdtr

from pas_spark.base.arrays import Array, group_means, one_member_each, ratio
from pas_spark.stats import constants
from pas_spark.stats.blend import Blend
from pas_spark.stats.metrics import LinearisedMetric
from pas_spark.stats.no_change import NoChange, noise_without_change
from pas_spark.stats.survey_fit import SurveyFit
from pas_spark.stats.tails import tail_score

_ENTRIES_AT_ONCE = 1_000_000
_FIGURES = ("estimate", "baseline", "lower", "upper")
_ROUNDING = 1e-6  # of a position, in periods


@dataclass(frozen=True)
class Changes:
    """An entry for each group's period that has an earlier one."""

    entry: Array  # its number among the groups' periods
    period: Array
    estimate: Array
    baseline: Array
    lower: Array  # of the estimate less the baseline
    upper: Array
    changed: Array


@dataclass(frozen=True)
class _Test:
    estimate: Array
    baseline: Array
    lower: Array
    upper: Array
    p_value: Array


def find_changes(
    fit: SurveyFit, group: Array, entry: Array, window: int, false_alarm_rate: float, since: int = 0
) -> Changes:
    """For each problem, `group` numbers its group, and `entry` its group's period. Both count from 0.

    Periods before the one numbered `since` serve only as baselines. That saves time, and changes no later row.
    """
    timeline = fit.question.timeline
    assert timeline
    member = one_member_each(entry, int(entry.max()) + 1)
    period = timeline.period[member]
    is_defined = np.isfinite(fit.metric(entry).value)
    mass = np.bincount(entry[fit.survey.problem], fit.survey.mass) * is_defined
    compared, baselines = _windows(group[member], timeline.position[period], mass, window)
    is_asked = period[compared] >= since
    compared = compared[is_asked]
    baselines = baselines[is_asked]
    period = period[compared]
    rate = false_alarm_rate / np.bincount(period, minlength=timeline.periods)[period]
    no_change = noise_without_change(fit, window)

    is_overall = not group.any()
    has_enough = fit.has_enough_labels[period] & is_overall
    labeled = fit.survey.labeled_rows > 0
    of_labels = _test(fit, fit.blend(labeled), no_change, entry, compared, baselines)
    if fit.of_cells.unshrunk is None or (is_overall and fit.has_enough_labels.all()):
        return _changes(compared, period, of_labels, of_labels.p_value < rate)
    of_estimates = _test(fit, fit.blend_for(entry), no_change, entry, compared, baselines)
    # Where a period's figure rests on its own labels, the two tests are one.
    share = constants.LABELS_SHARE_OF_ALARMS * ~has_enough
    by_estimates = of_estimates.p_value < (1 - share) * rate
    by_labels_alone = (of_labels.p_value < share * rate) & ~by_estimates
    shown = {
        name: np.where(by_labels_alone, vars(of_labels)[name], values) for name, values in vars(of_estimates).items()
    }
    return _changes(compared, period, _Test(**shown), by_estimates | by_labels_alone)


def _changes(entry: Array, period: Array, test: _Test, changed: Array) -> Changes:
    return Changes(entry=entry, period=period, changed=changed, **{name: getattr(test, name) for name in _FIGURES})


def _windows(group: Array, position: Array, mass: Array, window: int) -> tuple[Array, sparse.csr_matrix]:
    """The entries that have an earlier one, in order, and for each the weights of its baseline. Rows count equally.

    After a gap that is longer than the window, the baseline is the last period before the gap.
    """
    order = np.lexsort([position, group])
    order = order[mass[order] > 0]
    # The groups lie end to end on one line, further apart than any window.
    place = (position - position.min() + group * (np.ptp(position) + window + 1))[order]
    end = np.flatnonzero(np.diff(group[order], prepend=-1) == 0)
    start = np.minimum(np.searchsorted(place, place[end] - window - _ROUNDING), end - 1)
    first_of_row = np.r_[0, np.cumsum(end - start)]
    row = np.repeat(np.arange(len(end)), end - start)
    earlier = order[start[row] + np.arange(len(row)) - first_of_row[row]]
    weights = mass[earlier] / np.bincount(row, mass[earlier])[row]
    return order[end], sparse.csr_matrix((weights, earlier, first_of_row), (len(end), len(group)))


def _test(
    fit: SurveyFit, blend: Blend, no_change: NoChange, entry: Array, compared: Array, baselines: sparse.csr_matrix
) -> _Test:
    metric = fit.metric(entry, fit.means_for_sums(blend))
    value = np.nan_to_num(np.clip(metric.value, *metric.bounds) if metric.bounds else metric.value)
    contrasts = sparse.identity(len(value), format="csr")[compared] - baselines
    change = contrasts @ value
    if_unchanged, reach = _if_unchanged(fit, blend, no_change, is_overall=fit.are_periods(entry))
    of_rows, skew_of_rows = _chance_of_rows(fit, metric, if_unchanged, no_change, entry, compared, baselines)
    # A cell that the prior takes for far keeps its own value, and so has all the noise of its labels.
    share_of_labels = sparse.diags(np.where(blend.is_debiased, reach, fit.of_cells.weight))

    lower, upper, p_value = np.zeros((3, len(change)))
    for rows in _blocks((contrasts != 0) @ metric.gradient.getnnz(axis=1)):
        weights = contrasts[rows] @ metric.gradient
        errors = blend.weighted_sums(weights)
        of_mix = contrasts[rows].power(2) @ metric.mix_variance
        apart = replace(errors, mean=change[rows], bounds=None).with_variance(of_mix)
        lower[rows], upper[rows] = apart.interval(fit.question.alpha)

        if blend.is_debiased.any():
            errors = if_unchanged.weighted_sums(weights)
        second, third, fourth = no_change.cumulants(weights @ share_of_labels)
        variance = np.maximum(np.maximum(errors.variance, second) + of_rows[rows], no_change.least_variance)
        # Rare labels lie on one side. The rare mistakes of a good model lie on both, and only the kurtosis shows them.
        toward_change = np.sign(change[rows]) * (third + of_rows[rows] * skew_of_rows[rows])
        if fit.question.metric != "mean":
            toward_change = np.abs(third) + of_rows[rows] * np.abs(skew_of_rows[rows])  # a ratio can lean either way
        jump = np.maximum(toward_change / variance, np.sqrt(fourth / variance))
        score = tail_score(variance, jump, change[rows])
        is_clustered = np.isfinite(errors.most_freedom)
        p_value[rows] = 2 * (stdtr(max(errors.most_freedom, 1), -score) if is_clustered else ndtr(-score))
    return _Test(value[compared], baselines @ value, lower=lower, upper=upper, p_value=p_value)


def _if_unchanged(fit: SurveyFit, blend: Blend, no_change: NoChange, is_overall: bool) -> tuple[Blend, Array]:
    """The blend with the errors that it would have if nothing changed, and how many times each cell's error counts.

    In a period's overall figure, the cells with no labels move with the period's labels, which so count for them too.
    """
    if not (is_overall and fit.of_cells.unshrunk):
        debiased = fit.within_periods(fit.with_design_errors(no_change.debiased))
        return replace(blend, debiased=debiased), np.ones(len(blend.is_debiased))
    period = fit.timeline_of_cells.period
    size = fit.survey.cells.labeled_size
    is_moved = fit.has_enough_labels[period] & ~blend.is_debiased
    moved_mass = np.bincount(period, fit.survey.mass * is_moved)
    for_others = ratio(size * ratio(moved_mass, np.bincount(period, size))[period], fit.survey.mass)
    sources = tuple(source.times(1 + for_others) for source in no_change.debiased.sources)
    # The move is the labels less their cells' estimates, so it has those estimates' errors too.
    of_estimates = (for_others**2 + is_moved) * fit.cells.variance
    debiased = fit.with_design_errors(replace(no_change.debiased, sources=sources).with_variance(of_estimates))
    return Blend(fit.cells, fit.within_periods(debiased), blend.is_debiased | is_moved), 1 + for_others


def _chance_of_rows(
    fit: SurveyFit,
    metric: LinearisedMetric,
    blend: Blend,
    no_change: NoChange,
    entry: Array,
    compared: Array,
    baselines: sparse.csr_matrix,
) -> tuple[Array, Array]:
    """The variance that each change has only because other rows came, and its third cumulant over that.

    A period that happens to lack a rare kind of row shows too little of it, so it has at least its baseline's.
    """
    of_entry = metric.whole_mix_variance + metric.gradient.power(2) @ (no_change.of_rows * ~blend.is_debiased)
    entry_of_cell = entry[fit.survey.problem]
    rows = np.bincount(entry_of_cell, fit.survey.cells.rows)
    of_period = np.maximum(of_entry[compared], baselines @ (of_entry * rows) / rows[compared])
    skew = group_means(no_change.skew, entry_of_cell, fit.survey.cells.rows)[one_member_each(entry_of_cell, len(rows))]
    return of_period + baselines.power(2) @ of_entry, (skew / rows)[compared]


def _blocks(sizes: Array) -> list[Array]:
    """Runs of rows whose sizes add up to about `_ENTRIES_AT_ONCE`."""
    block = np.cumsum(sizes) // _ENTRIES_AT_ONCE
    return np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(block)) + 1) if len(sizes) else []
