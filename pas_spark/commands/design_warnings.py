"""Warnings about how the labels were drawn."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.moments.design import Design
from pas_spark.moments.units import NO_CLUSTER
from pas_spark.stats.shift import Shift
from pas_spark.stats.survey import Survey
from pas_spark.summary import Summary
from pas_spark.tables import keys

_FEWEST_CLUSTERS = 10
# A few weights dominate if they leave under this share of at least this many rows.
_LEAST_EFFECTIVE_SHARE, _FEWEST_ROWS = 0.2, 8
_MOST_EFFECTIVE_ROWS = 30  # with more than this left, the usual intervals hold
_MOST_UNLIKELY_PICKS = 15  # Σ(1 − π) over a group's rows. Chance would pick them all once in e¹⁵ times


def shift_warnings(shift: Shift, key_table: pa.Table, design: Design) -> list[str]:
    if not shift.alarm:
        return []
    worst = keys.describe_key(key_table, int(np.argmax(np.abs(shift.score) + 1e6 * shift.odd)))
    direction = f" The labelled rows' are {'higher' if shift.overall > 0 else 'lower'} overall."
    cures = {
        f"by their prediction, give {'more ' if design.cuts else ''}--bands": True,
        "from queues or other kinds of row, --strata": not design.strata,
        "with known chances, --label-probability": not design.label_probability,
        "with chances other than those given, correct --label-probability": bool(design.label_probability),
        "a whole document or conversation at a time, --cluster": not design.cluster,
    }
    return [
        "Labelled and unlabelled rows do not look like one population: their predictions differ by more than chance, "
        f"most in {worst}.{direction if abs(shift.overall) > 3 else ''} The estimates may be biased and the intervals "
        f"too narrow. If rows were picked {'; if '.join(cure for cure, applies in cures.items() if applies)}."
    ]


def design_warnings(survey: Survey, summary: Summary, key_table: pa.Table) -> list[str]:
    """`key_table` has the problems that have rows."""
    design = summary.schema.design
    warnings: list[str] = []
    if not survey.labeled_rows.any():
        return warnings
    warnings += _missing_rows_warnings(summary)
    if len(strata := np.unique(survey.stratum[survey.in_unlabeled_stratum])):
        share = survey.mass @ survey.in_unlabeled_stratum / survey.mass.sum()
        warnings.append(
            f"{len(strata):,} {'stratum has' if len(strata) == 1 else 'strata have'} no labels in any group, such as "
            f"{keys.describe_key(summary.strata, strata[0])}. That is {share:.0%} of the rows, for which the intervals "
            "allow any mean. Label some of them."
        )
    if (clusters := survey.cluster_count) is not None and clusters < _FEWEST_CLUSTERS:
        warnings.append(
            f"The labels come from only {clusters} {'cluster' if clusters == 1 else 'clusters'} "
            f"of {design.cluster!r}, so the intervals are wide and rough. Label at least {_FEWEST_CLUSTERS}."
        )
    if design.is_weighted:
        moments = summary.problems.take(summary.problems.n_labeled + summary.problems.n_unlabeled > 0)
        for side, rows in (("labeled", moments.n_labeled), ("unlabeled", moments.n_unlabeled)):
            total, squares = moments.columns[f"{side}_weight"], moments.columns[f"{side}_squared_weight"]
            effective = total**2 / np.where(rows > 0, squares, 1)
            dominated = (rows >= _FEWEST_ROWS) & (
                effective < np.minimum(_LEAST_EFFECTIVE_SHARE * rows, _MOST_EFFECTIVE_ROWS)
            )
            if dominated.any():
                row, kind = int(np.argmin(np.where(dominated, effective, np.inf))), side.replace("eled", "elled")
                warnings.append(
                    f"A few weights dominate the {kind} rows of {dominated.sum():,} groups, so their intervals are "
                    f"wide. In {keys.describe_key(key_table, row)}, {rows[row]:,} rows count as {effective[row]:.1f}. "
                    "Label the heaviest rows, and give their chances with --label-probability."
                )
    return warnings


def _missing_rows_warnings(summary: Summary) -> list[str]:
    """Beside groups that have unlabelled rows, one with none is taken to be complete."""
    if not summary.schema.design.label_probability:
        return []
    units, is_complete = summary.units, summary.problems.n_unlabeled == 0
    picks = units.cluster != NO_CLUSTER if summary.schema.design.cluster else units.moments.n_labeled
    unlikely = np.bincount(units.problem, picks, len(summary)) * summary.share_left_out > _MOST_UNLIKELY_PICKS
    if is_complete.all() or not (lacking := is_complete & unlikely).any():
        return []
    return [
        f"In {lacking.sum():,} groups, such as {keys.describe_key(summary.keys, int(lacking.argmax()))}, every row has "
        "a label, though the chances say that there are others. Those groups are taken as complete, so they count for "
        "too little, and their weights are ignored. Give the unlabelled rows of every group, or of none."
    ]


def threshold_warnings(summary: Summary, positive: Array | None) -> list[str]:
    """`positive` says which strata are at or over the threshold."""
    if positive is None or positive.min() < positive.max():
        return []
    which, cure = ("Every", "Raise") if positive[0] else ("No", "Lower")
    return [
        f"{which} row's {summary.schema.predictions[0]!r} reaches the threshold {summary.schema.design.threshold:g}. "
        f"{cure} it, or check that it is on the prediction's scale."
    ]
