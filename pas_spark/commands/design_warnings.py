"""Warnings about how the labels were drawn."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import listed
from pas_spark.moments.design import Design
from pas_spark.stats.cluster_numbering import numbers_restart
from pas_spark.stats.fitted_predictions import fitted_predictions
from pas_spark.stats.shift import Shift
from pas_spark.stats.survey import Survey
from pas_spark.summary import Summary
from pas_spark.tables import keys

_FEWEST_CLUSTERS = 10
# A few weights dominate if they leave under this share of at least this many rows.
_LEAST_EFFECTIVE_SHARE = 0.2
_FEWEST_ROWS = 8
_MOST_EFFECTIVE_ROWS = 30  # with more than this left, the usual intervals hold
_FEW_BLANKS = 0.05  # as a share of a sample's rows. So few cannot move an estimate far
_CLEAR_DIRECTION = 3  # in standard errors
_NUMBERED = re.compile(r"(?P<before>\D*)(?P<place>\d{1,9})(?:\.0)?(?P<after>\D*)")  # 7, 007, 7.0 or "village 7"
_LETTERED = re.compile(r"(?P<before>(?:.*[\W_])?)(?P<place>.)(?P<after>)")  # B or "block B"
_ROMAN = re.compile(r"(?P<before>(?:.*[\W_])?)(?P<place>[IVXL]+)(?P<after>)", re.IGNORECASE)  # IV or "ward IV"
_ROMAN_DIGITS = {"I": 1, "V": 5, "X": 10, "L": 50}


def shift_warnings(shift: Shift, key_table: pa.Table, design: Design) -> list[str]:
    if not shift.alarm:
        return []
    suspects = shift.odd if shift.odd.any() else np.ones(len(shift.odd), dtype=bool)
    worst = keys.describe_key(key_table, int(np.argmax(np.abs(shift.score) * suspects)))
    direction = ""
    if abs(shift.overall) > _CLEAR_DIRECTION:
        direction = f" The labelled rows' are {'higher' if shift.overall > 0 else 'lower'} overall."
    cures = [f"by their prediction, give {'more ' if design.cuts else ''}--bands"]
    if not design.strata:
        cures.append("from queues or other kinds of row, --strata")
    if design.label_probability:
        cures.append("with chances other than those given, correct --label-probability")
    else:
        cures.append("with known chances, --label-probability")
    if not design.cluster:
        cures.append("a whole document or conversation at a time, --cluster")
    return [
        "Labelled and unlabelled rows do not look like one population: their predictions differ by more than chance, "
        f"most in {worst}.{direction} The estimates may be biased and the intervals "
        f"too narrow. If rows were picked {'; if '.join(cures)}."
    ]


def design_warnings(survey: Survey, summary: Summary, key_table: pa.Table) -> list[str]:
    """Where the rows contradict the design, or it leaves too little. `key_table` has the problems that have rows."""
    if not survey.labeled_rows.any():
        return []
    return [
        *_extent_warnings(summary),
        *_fitted_prediction_warnings(summary),
        *_unlabeled_stratum_warnings(survey, summary),
        *_cluster_numbering_warnings(summary),
        *_few_cluster_warnings(survey, summary.schema.design),
        *_dominant_weight_warnings(summary, key_table),
    ]


def _fitted_prediction_warnings(summary: Summary) -> list[str]:
    warnings = []
    for fitted in fitted_predictions(summary.units, chances=summary.schema.design.label_probability is not None):
        sign = "it repeats every one of them"
        other_cause = ""
        if fitted.spread_ratio is not None:
            sign = f"its spread on the labelled rows is {fitted.spread_ratio:.2g} times that on the rest"
            other_cause = " If instead rows were picked for labelling by their prediction, give --bands."
        warnings.append(
            f"The prediction {summary.schema.predictions[fitted.index]!r} looks fitted to the gold labels: {sign}. If "
            "the model was trained on them, the estimates are biased and the intervals too narrow. Hold the labelled "
            f"rows out of training, or give them out-of-fold predictions.{other_cause}"
        )
    return warnings


def _unlabeled_stratum_warnings(survey: Survey, summary: Summary) -> list[str]:
    strata = np.unique(survey.stratum[survey.in_unlabeled_stratum])
    if not len(strata):
        return []
    share = survey.mass @ survey.in_unlabeled_stratum / survey.mass.sum()
    return [
        f"{len(strata):,} {'stratum has' if len(strata) == 1 else 'strata have'} no labels in any group, such as "
        f"{keys.describe_key(summary.strata, strata[0])}. That is {share:.0%} of the rows, for which the intervals "
        "allow any mean. Label some of them."
    ]


def _cluster_numbering_warnings(summary: Summary) -> list[str]:
    """Bands are left out, since nobody numbers clusters within those."""
    design = summary.schema.design
    if not (design.cluster and design.strata):
        return []
    numbers = _cluster_numbers(summary.clusters)
    if numbers is None:
        return []
    places = list(range(len(design.strata)))
    choices = [[place] for place in places]
    if len(places) > 1:
        choices.append(places)
    for chosen in choices:
        stratum, _ = keys.sorted_groups(summary.strata.select(chosen))
        if numbers_restart(summary.units, stratum[summary.units.stratum], numbers):
            columns = listed([design.strata[place] for place in chosen])
            return [
                f"The numbers in {design.cluster!r} seem to restart in each stratum of {columns}. Rows with the same "
                "number are taken as one cluster, whatever their stratum, so the intervals are wrong if they are not "
                f"one. In that case give as cluster a column that joins {columns} and {design.cluster!r}."
            ]
    return []


def _cluster_numbers(clusters: pa.Array) -> Array | None:
    """Each cluster's place in a numbering or a lettering. None for names, which do not repeat by accident."""
    names = [str(value) for value in clusters.to_pylist()]
    numberings: list[tuple[re.Pattern[str], Callable[[str], int]]] = [
        (_NUMBERED, int),
        (_ROMAN, _roman_number),
        (_LETTERED, ord),
    ]
    for pattern, as_number in numberings:
        matches = [match for match in map(pattern.fullmatch, names) if match]
        if len(matches) == len(names) and len({match.group("before", "after") for match in matches}) == 1:
            return np.array([as_number(match["place"]) for match in matches])
    return None


def _roman_number(numeral: str) -> int:
    digits = [_ROMAN_DIGITS[letter] for letter in numeral.upper()]
    return sum(-digit if digit < following else digit for digit, following in pairwise([*digits, 0]))


def _few_cluster_warnings(survey: Survey, design: Design) -> list[str]:
    clusters = survey.cells.cluster_count
    if clusters is None or clusters >= _FEWEST_CLUSTERS:
        return []
    warning = (
        f"The labels come from only {clusters} {'cluster' if clusters == 1 else 'clusters'} "
        f"of {design.cluster!r}, so the intervals are wide and rough. Label at least {_FEWEST_CLUSTERS}."
    )
    if design.strata:
        warning += " If each stratum has its own clusters under the same names, join the stratum to those names."
    return [warning]


def _dominant_weight_warnings(summary: Summary, key_table: pa.Table) -> list[str]:
    if not summary.schema.design.is_weighted:
        return []
    moments = summary.problems.take(summary.problems.n_labeled + summary.problems.n_unlabeled > 0)
    warnings = []
    for side, word in (("labeled", "labelled"), ("unlabeled", "unlabelled")):
        rows = moments.columns[f"n_{side}"]
        effective = ratio(moments.columns[f"{side}_weight"] ** 2, moments.columns[f"{side}_squared_weight"])
        too_few = np.minimum(_LEAST_EFFECTIVE_SHARE * rows, _MOST_EFFECTIVE_ROWS)
        dominated = (rows >= _FEWEST_ROWS) & (effective < too_few)
        if dominated.any():
            worst = int(np.argmin(np.where(dominated, effective, np.inf)))
            warnings.append(
                f"A few weights dominate the {word} rows of {dominated.sum():,} groups, so their intervals are wide. "
                f"In {keys.describe_key(key_table, worst)}, {rows[worst]:,} rows count as {effective[worst]:.1f}. "
                "Label the heaviest rows, and give their chances with --label-probability."
            )
    return warnings


def _extent_warnings(summary: Summary) -> list[str]:
    """Where the chances and the rows that are there do not tell one plain story."""
    extent = summary.extent
    if extent is None:
        return []
    column = summary.schema.design.label_probability
    warnings = []
    if extent.lacks_rows.any() and extent.unpicked_rows.any():
        problems = np.unique(summary.units.problem[extent.entry[extent.lacks_rows]])
        where = f"In {len(problems):,} groups, such as {keys.describe_key(summary.keys, problems[0])}"
        if summary.strata.num_rows > 1:
            where = f"{where}, in some or all strata" if summary.schema.by else "In some strata"
        warnings.append(
            f"{where}, every row has a label, or nearly, though the chances say that there are others. Those rows are "
            "taken as a sample that stands for the others, and the rest of the input as complete. If that is not so, "
            f"correct label_probability {column!r}."
        )
    blanks = int(extent.blank_rows.sum())
    picked = int(summary.problems.n_labeled.sum()) + blanks
    if blanks > max(_FEW_BLANKS * picked, 1):
        warnings.append(
            f"By the chances in {column!r}, the rows are a sample, and {blanks:,} of them ({blanks / picked:.0%}) have "
            "no label. Those are taken to be like the labelled ones, so the estimates are biased if the hard ones were "
            "skipped. If the rows are a whole table, correct label_probability."
        )
    if extent.contradiction is not None:
        if extent.contradiction > 1:
            causes = "some unlabelled rows are missing, or this is a sample that is still mostly unlabelled"
        else:
            causes = "some rows had no chance of being picked, or many picked rows have no label"
        warnings.append(
            f"The rows contradict label_probability {column!r}: by those chances, the labelled rows stand for "
            f"{extent.contradiction:.3g} times the rows that are there. The input is taken as complete, and the "
            f"chances as relative. If they are wrong, or {causes}, the estimates may be biased. Give each labelled "
            "row's true chance, and either all the unlabelled rows or none."
        )
    return warnings


def threshold_warnings(summary: Summary, positive: Array | None) -> list[str]:
    """`positive` says which strata are at or over the threshold."""
    if positive is None or positive.min() < positive.max():
        return []
    which = "Every" if positive[0] else "No"
    cure = "Raise" if positive[0] else "Lower"
    return [
        f"{which} row's {summary.schema.predictions[0]!r} reaches the threshold {summary.schema.design.threshold:g}. "
        f"{cure} it, or check that it is on the prediction's scale."
    ]
