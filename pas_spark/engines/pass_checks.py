"""Judging what a pass found: what must stop the run, and what is a warning."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.base.logs import log
from pas_spark.base.replan import Corrections, Replan
from pas_spark.base.task_report import (
    CopiesDiffer,
    DeviceUsed,
    IdentifiersSeen,
    IdsUnmatched,
    InvalidValue,
    ItemsRepeated,
    MissingWordsRead,
    ModelLoaded,
    RowsRepeated,
    ShapesRefused,
    ShapesScored,
    SheetsConflict,
    TaskReport,
    TextsRead,
    WordUnread,
)
from pas_spark.engines.items.shared import shared_id_warnings
from pas_spark.engines.predicted_classes import check_predicted_classes
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import matches
from pas_spark.scoring.spec import model_fingerprint
from pas_spark.tables import id_spelling, identifiers, unnamed_classes
from pas_spark.tables.labels import CONFLICT_CURE, LabelSheet
from pas_spark.tables.names import folded
from pas_spark.tables.ratings import RATINGS_CURE
from pas_spark.tables.sheet_join import Scope

_DROPPED = "They were dropped, which is safe only if they are like the other rows."
_SHEET_IDS_COMPARED = 2000


def model_digest(row_spec: RowSpec, report: TaskReport) -> str | None:
    """The fingerprint that saved summaries hold. It must not change between releases."""
    weights = [record.fingerprint for record in report.records(ModelLoaded)]
    if not weights:
        return None
    if len(weights) > 1:
        raise PasError(
            "The workers loaded different weights for the model, so a row's prediction would depend on its task. "
            "Have the factory load saved weights, or seed it."
        )
    features = [folded(row_spec.columns[at]) for at in row_spec.features]
    return model_fingerprint(weights[0], features, row_spec.options)


def devices_used(report: TaskReport) -> tuple[dict[str, Any], ...]:
    return tuple(
        {"device": record.device, "gpu_addresses": list(record.gpu_addresses), "tasks": tasks}
        for record, tasks in report.records(DeviceUsed).items()
    )


def check_shapes(report: TaskReport) -> None:
    """Each chunk takes its commonest array length for the right one. They must all have taken the same."""
    scored = report.records(ShapesScored)
    refused = list(report.records(ShapesRefused))
    if refused and not scored:
        raise PasError(refused[0].message)
    if refused or len(scored) > 1:
        commonest = max(scored, key=scored.__getitem__)
        raise Replan(
            "an array feature has different lengths in different parts of the input",
            Corrections(shapes=commonest.shapes),
        )


def check_pass(report: TaskReport, invalid_rows: int, on_invalid: str, fate: str = _DROPPED) -> list[str]:
    """Raise on what must stop the run, and give the rest as warnings. `fate` says what became of invalid rows."""
    check_shapes(report)
    identifier_warnings = _check_identifiers(report)
    warnings = [*report.warnings(), *identifier_warnings]
    if not invalid_rows:
        return warnings
    may_be_classes = _check_unnamed_classes(report)
    found = f"{invalid_rows:,} {'row is' if invalid_rows == 1 else 'rows are'} invalid: {report.describe_invalid()}."
    if on_invalid != "error":
        caution = " If they are classes, give each a number with --label-map instead." if may_be_classes else ""
        return [*warnings, f"{found} {fate}{caution}"]
    clauses = (record.cure.split(", ") for record in report.records(InvalidValue) if record.cure)
    cures = ["Correct them", *dict.fromkeys(chain.from_iterable(clauses))]
    if not may_be_classes and RATINGS_CURE not in cures:
        cures.append("leave them out with --on-invalid drop")
    advice = f"{', '.join(cures[:-1])}, or {cures[-1]}." if len(cures) > 1 else f"{cures[0]}."
    raise PasError(" ".join([found, advice, *identifier_warnings]))


def _check_identifiers(report: TaskReport) -> list[str]:
    """Start the pass again if NA is a real id or cluster. Otherwise give warnings on how such words were read."""
    kinds = defaultdict(set)
    assumed = set()
    for seen in report.records(IdentifiersSeen):
        kinds[seen.column].add(seen.kind)
        if seen.na_is_real:
            assumed.add(seen.column)
    real = {column for column in kinds if identifiers.shows_real_na(kinds[column])}
    if real - assumed:
        raise Replan(f"NA is a real value in {listed(sorted(real))}", Corrections(real_na_columns=tuple(sorted(real))))
    warnings = [identifiers.real_na_warning(column) for column in sorted(assumed)]
    words = report.records(MissingWordsRead)
    for column in dict.fromkeys(record.column for record in words):
        examples = {record.example: count for record, count in words.items() if record.column == column}
        warnings.append(
            f"{sum(examples.values()):,} rows have a word such as {min(examples)} in {column!r}, which was read as no "
            "value: such rows are not one item or one cluster. If it is a real value, write it in another way."
        )
    return warnings


def _check_unnamed_classes(report: TaskReport) -> bool:
    """Refuse classes that `label_map` leaves out. Otherwise say whether the invalid values might still be classes."""
    words: defaultdict[str, Counter[str]] = defaultdict(Counter)
    has_label_map = False
    for record, count in report.records(WordUnread).items():
        words[record.column][record.word] += count
        has_label_map = record.has_label_map
    common = [
        column for column in words if unnamed_classes.are_classes(words[column], report.counts[TextsRead(column)])
    ]
    if common and has_label_map:
        raise PasError(" ".join(unnamed_classes.describe_classes(column, words[column]) for column in common))
    return bool(common) or has_label_map


def repeat_warnings(row_specs: Sequence[RowSpec], report: TaskReport, id_column: str | None) -> list[str]:
    """Warnings on how the items and the predictions were read. It may start the pass again."""
    unchecked = [
        f"{row_spec.where} has no column {id_column!r} of plain values, so its items were not checked for repeats."
        for row_spec in row_specs
        if id_column and row_spec.id is None
    ]
    return [
        *check_predicted_classes(row_specs, report),
        *unchecked,
        *(warning for row_spec in row_specs for warning in row_spec.warnings),
        *_repeated_item_warnings(report, id_column),
        *_differing_copy_warnings(report, id_column),
        *shared_id_warnings(report, id_column),
    ]


def _repeated_item_warnings(report: TaskReport, id_column: str | None) -> list[str]:
    """A repeat is no error, as the first release let it pass. One id in several problems is not even a repeat."""
    items = report.total(ItemsRepeated)
    if not items:
        return []
    example = next(iter(report.records(ItemsRepeated))).example
    return [
        f"{items:,} items appear more than once in their group, such as {id_column} {example}. Every row was "
        f"counted, {report.total(RowsRepeated):,} more than there are items, so the estimates may be biased and the "
        "intervals too narrow. To count each item once, with the mean of its labels, pass --ratings mean. If they are "
        "different items, give another id."
    ]


def _differing_copy_warnings(report: TaskReport, id_column: str | None) -> list[str]:
    differing = report.records(CopiesDiffer)
    warnings = []
    for column in dict.fromkeys(record.column for record in differing):
        examples = {record.example: count for record, count in differing.items() if record.column == column}
        warnings.append(
            f"The rows of {sum(examples.values()):,} items differ in {column!r}, such as {id_column} {min(examples)}. "
            "Each item took the values of one of its rows. If those rows are different items, add what tells them "
            "apart to by."
        )
    return warnings


def check_join(sheet: LabelSheet | None, report: TaskReport, id_column: str | None) -> list[str]:
    """Each label of the sheet should have met exactly one item."""
    if sheet is None:
        return []
    addresses = sheet.addresses
    labeled = sheet.labeled_addresses
    counts = matches(report, len(addresses))[labeled]
    if (counts > 1).any():
        raise PasError(
            f"{(counts > 1).sum():,} labelled ids are duplicated among the items, such as "
            f"{addresses.examples(labeled[counts > 1][:5])}. "
            f"Make {id_column!r} unique, so that each label counts once. If groups share ids, give the sheet the key "
            "columns too, written as the items have them. If the rows are copies of one item, pass --ratings mean."
        )
    warnings = [*sheet.warnings, *_conflict_warnings(sheet, report)]
    if counts.all() or sheet.scope == Scope.EACH_RUN_IN_TURN:
        return warnings
    is_used = counts > 0
    if sheet.scope == Scope.ONE_OF_MANY_RUNS and not is_used.any():
        return [*warnings, *no_match_warnings(sheet, unmatched_ids(report), id_column)]
    # A sheet that mostly fits this run was made for it. For any other, `label_ledger.py` keeps the account.
    if sheet.scope == Scope.ONE_OF_MANY_RUNS and 2 * is_used.sum() <= len(is_used):
        log.info("%s of the %s labels are for this run's items.", f"{is_used.sum():,}", f"{len(is_used):,}")
        return warnings
    if not is_used.any():
        raise PasError(f"{_unmatched(sheet, is_used)} {_spelling_cure(sheet, id_column)}")
    return [*warnings, unused_warning(sheet, is_used)]


def unmatched_ids(report: TaskReport) -> list[str]:
    return [text for record in report.records(IdsUnmatched) for text in record.examples]


def unused_warning(sheet: LabelSheet, is_used: Array) -> str:
    """`is_used` has a value for each labelled address."""
    return f"{_unmatched(sheet, is_used)} They were not used.{_key_cure(sheet)}"


def no_match_warnings(sheet: LabelSheet, item_ids: Sequence[str], id_column: str | None) -> list[str]:
    """For items whose labels may still be to come. `item_ids` are a few of them, if there are any."""
    if not item_ids:
        return []
    cure = _spelling_cure(sheet, id_column)
    if not id_spelling.are_spelt_alike(item_ids, id_spelling.sample_of(sheet.addresses.ids, _SHEET_IDS_COMPARED)):
        unmatched = _unmatched(sheet, np.zeros(len(sheet.labeled_addresses), dtype=bool))
        raise PasError(f"{unmatched} The items have ids such as {listed([min(item_ids)])}. {cure}")
    # The words are the same for every run, so that a window of runs says them once.
    return [f"A run has no label from the sheet, whose every id matches no item of it. Its labels may be late. {cure}"]


def _unmatched(sheet: LabelSheet, is_used: Array) -> str:
    key_names = listed([key.name for key in sheet.addresses.keys])
    same_keys = f" with the same {key_names}" if key_names else ""
    return (
        f"{(~is_used).sum():,} of {len(is_used):,} labels have an id that matches no item{same_keys}, such as "
        f"{sheet.addresses.examples(sheet.labeled_addresses[~is_used][:5])}."
    )


def _spelling_cure(sheet: LabelSheet, id_column: str | None) -> str:
    return f"Check that {id_column!r} is written the same way in both.{_key_cure(sheet)}"


def _key_cure(sheet: LabelSheet) -> str:
    return " To join on the id alone, take the key columns out of the sheet." if sheet.addresses.keys else ""


def _conflict_warnings(sheet: LabelSheet, report: TaskReport) -> list[str]:
    conflicts = report.records(SheetsConflict)
    if not conflicts:
        return []
    example = next(iter(conflicts)).example
    fault = (
        f"{sum(conflicts.values()):,} ids have conflicting labels in the sheets, such as {example}. {CONFLICT_CURE}."
    )
    if not sheet.drops_invalid:
        raise PasError(fault)
    return [f"Left unlabelled: {fault}"]
