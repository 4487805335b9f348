"""From Arrow batches to keys, labels and predictions. Both engines read every row through this."""

from __future__ import annotations

import base64
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import listed
from pas_spark.base.task_report import (
    IdsUnmatched,
    LabelsMatched,
    RowsUnlabeled,
    SheetsConflict,
    TaskReport,
    WarningRaised,
)
from pas_spark.engines.bands import band
from pas_spark.engines.columns import (
    is_identifier,
    is_labeled,
    join_sheet,
    note_identifiers,
    note_predictions,
    read_numbers,
)
from pas_spark.engines.hashing import combined, hash_values
from pas_spark.engines.outcome_rows import read_outcomes
from pas_spark.engines.predicted_classes import note_labels
from pas_spark.engines.row_faults import note_words, report_broken, report_untimed
from pas_spark.engines.row_rules import CHANCE, HAS_CLUSTER, requirements
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.selection import RowLottery, Selection
from pas_spark.moments.variables import FIRST_PREDICTION, LABEL, LABEL_WEIGHT, ROW_WEIGHT, prediction_names
from pas_spark.scoring.devices import TaskResources
from pas_spark.scoring.learned.reader import Identities
from pas_spark.scoring.learned.scorer import LearnedScorer
from pas_spark.scoring.scorer import Scorer, feature_reader, scorer_for
from pas_spark.tables.batches import rechunk
from pas_spark.tables.id_spelling import sample_of
from pas_spark.tables.keys import as_key, has_value, key_table, only_where
from pas_spark.tables.sheet_join import Joined
from pas_spark.tables.source import BATCH_ROWS, LARGE_BATCH_ROWS, Batches, reader_warning, tag

_SAME_LABEL = 1e-6  # the relative gap that is no conflict, as the input's label may be in single precision
_IDS_SHOWN = 16


@dataclass(frozen=True)
class Rows:
    batch: pa.RecordBatch
    keys: pa.Table  # as in `RowSpec.key_schema`
    variables: dict[str, Array]  # those of the layout
    invalid: Array

    @property
    def label(self) -> Array:
        """NaN where there is none."""
        return self.variables[LABEL]

    @property
    def counted(self) -> Array:
        """Whether each row is valid and has some weight."""
        return np.asarray(~self.invalid & (self.variables.get(ROW_WEIGHT, 1) != 0))

    def without_batch(self) -> Rows:
        """Lets go of the features, which may be large."""
        return replace(self, batch=None)


def scored(
    row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport
) -> Iterator[tuple[pa.RecordBatch, Array]]:
    """Chunks of rows with the model's predictions, which have no columns if there is no model."""
    batches = noting_warnings(batches, report)
    if row_spec.model is None:
        for batch in rechunk(batches, LARGE_BATCH_ROWS):
            resources.count_rows(batch.num_rows)
            yield batch, np.empty((batch.num_rows, 0))
        return
    # An empty partition should not pay for importing torch and loading the model.
    batches = (batch for batch in batches if batch.num_rows)
    first = next(batches, None)
    if first is None:
        return
    arguments = (row_spec.model, row_spec.options, row_spec.feature_names, row_spec.feature_types, resources, report)
    scorer: Scorer
    if row_spec.options.learn:
        without_model = replace(row_spec, model=None)
        scorer = LearnedScorer(
            learned=row_spec.model.content,
            reader=feature_reader(*arguments),
            identify=lambda batch: identities(without_model, _unscored_rows(without_model, batch)),
            resources=resources,
            report=report,
        )
    else:
        scorer = scorer_for(*arguments)
    yield from scorer(chain([first], batches))


def noting_warnings(batches: Batches, report: TaskReport) -> Batches:
    for batch in batches:
        warning = reader_warning(batch)
        if warning:
            report.add(WarningRaised(warning))
        else:
            yield batch


def _unscored_rows(without_model: RowSpec, batch: pa.RecordBatch) -> Rows:
    """A look at the keys and labels ahead of the model. Their faults are reported when they are read again."""
    no_outputs = np.empty((batch.num_rows, 0))
    in_sheet = join_sheet(without_model, batch)
    return _read_batch(without_model, batch, outputs=no_outputs, in_sheet=in_sheet, report=TaskReport())


def identities(row_spec: RowSpec, rows: Rows) -> Identities:
    hashes = [hash_values(column) for column in rows.keys.columns]
    size = len(rows.label)
    group = combined(hashes[: len(row_spec.problem_keys)], size)
    return Identities(
        group=group,
        series=combined(hashes[: row_spec.time_place], size) if row_spec.time else group,
        entry=combined(hashes, size),
        label=np.where(rows.counted, rows.label, np.nan),
    )


def read_rows(row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport) -> Iterator[Rows]:
    matched: list[Array] = []
    if row_spec.selection:
        batches = _selected(row_spec, row_spec.selection, noting_warnings(batches, report), resources)
    for batch, outputs in scored(row_spec, batches, resources, report):
        in_sheet = join_sheet(row_spec, batch)
        if in_sheet is not None:
            if not matched and not len(in_sheet.addresses):
                report.add(IdsUnmatched(sample_of(batch.column(row_spec.id), _IDS_SHOWN)))
            matched.append(in_sheet.addresses)
            _report_conflicts(row_spec, batch, in_sheet, report)
        yield _read_batch(row_spec, batch, outputs=outputs, in_sheet=in_sheet, report=report)
    if sum(map(len, matched)):
        report.add(LabelsMatched(base64.b64encode(np.concatenate(matched).astype("<i4").tobytes()).decode()))


def _selected(row_spec: RowSpec, selection: Selection, batches: Batches, resources: TaskResources) -> Batches:
    """The choice is made before any feature is decoded, tokenised or fetched."""
    lottery = RowLottery(selection.seed, selection.stream + resources.partition)
    without_model = replace(row_spec, model=None)
    first_stratum = len(row_spec.keys)
    cell_places = [*range(len(row_spec.problem_keys)), *range(first_stratum, first_stratum + len(row_spec.strata))]
    for batch in rechunk(batches, BATCH_ROWS):
        size = batch.num_rows
        rows = _unscored_rows(without_model, batch)
        is_open = np.isnan(rows.label) & rows.counted
        for features in (batch.column(at) for at in row_spec.features if batch.column(at).null_count):
            is_open &= features.is_valid().to_numpy(zero_copy_only=False)  # so that every empty one is reported
        cell_keys = key_table([rows.keys.column(at) for at in cell_places], selection.cells.column_names, size)
        taken = is_open & selection.takes(cell_keys, lottery.draw(batch, row_spec.problem_keys, row_spec.id))
        if selection.is_first:
            # A row of no weight needs no score, but a label in the sheet must still find it.
            taken |= ~is_open & (rows.counted | rows.invalid | ~np.isnan(rows.label))
        if taken.any():
            yield batch.filter(pa.array(taken))


def _read_batch(
    row_spec: RowSpec, batch: pa.RecordBatch, outputs: Array, in_sheet: Joined | None, report: TaskReport
) -> Rows:
    design = row_spec.design
    variables = _read_variables(row_spec, batch, outputs, report)
    has_weight = variables[ROW_WEIGHT] != 0 if design.row_weight else np.ones(batch.num_rows, dtype=bool)
    invalid = np.isnan(outputs).any(axis=1) & has_weight
    if in_sheet is not None:
        labels = np.where(has_weight, variables[LABEL], np.nan)
        invalid |= _conflicts_with_sheet(row_spec, batch, labels=labels, in_sheet=in_sheet, report=report)
        variables |= _from_sheet(variables, in_sheet)
    note_labels(row_spec, variables[LABEL], report)
    outcome_strata: list[pa.Array] = []
    if row_spec.outcomes:
        outcomes = read_outcomes(row_spec, batch, in_sheet=variables[LABEL], has_weight=has_weight, report=report)
        variables |= outcomes.variables
        invalid |= outcomes.invalid
        outcome_strata = outcomes.strata
    has_label = ~np.isnan(variables[LABEL])
    if design.cluster:
        cluster = _clusters(row_spec, batch, in_sheet, needed=has_label & has_weight, report=report)
        variables[HAS_CLUSTER] = has_value(cluster)
    for rule in requirements(row_spec):
        broken = rule.broken(variables, has_label) & has_weight
        if broken.any():
            report_broken(rule, broken, row_spec, batch, variables=variables, report=report)
            invalid |= broken

    keys = row_spec.key_columns(batch)
    keys[len(row_spec.keys) : len(row_spec.keys)] = outcome_strata
    if row_spec.time and keys[row_spec.time_place].null_count:
        untimed = keys[row_spec.time_place].is_null().to_numpy(zero_copy_only=False) & has_weight
        report_untimed(untimed, row_spec, batch, report)
        invalid |= untimed
    if design.cuts:
        keys.append(pa.array(band(variables[FIRST_PREDICTION], row_spec)))
    if design.cluster:
        keys.append(only_where(cluster, ~invalid))
    key_columns = key_table(keys, row_spec.key_schema.names, batch.num_rows)
    return Rows(batch, key_columns, _layout_variables(row_spec, variables), invalid)


def _read_variables(row_spec: RowSpec, batch: pa.RecordBatch, outputs: Array, report: TaskReport) -> dict[str, Array]:
    """The numbers that the rows and the model give. An invalid label is infinite, and any other invalid value NaN."""
    numbers = {
        rule.variable: read_numbers(row_spec, batch, rule.position)
        for rule in requirements(row_spec)
        if rule.position is not None and rule.variable != HAS_CLUSTER
    }
    note_words(row_spec, batch, numbers, report)
    note_predictions(row_spec, batch, outputs, report)
    variables = {name: column.values for name, column in numbers.items()}
    variables |= zip(prediction_names(row_spec.k)[len(row_spec.predictions) :], outputs.T, strict=False)
    for name in (LABEL, CHANCE) if row_spec.design.label_probability else (LABEL,):
        if name not in variables:
            variables[name] = np.full(batch.num_rows, np.nan)
    if row_spec.design.ratings:
        variables[LABEL] = batch.columns[-1].to_numpy()  # from all the item's ratings
    if LABEL in numbers and numbers[LABEL].invalid.any():
        variables[LABEL] = np.where(numbers[LABEL].invalid, np.inf, variables[LABEL])
    return variables


def _conflicts_with_sheet(
    row_spec: RowSpec, batch: pa.RecordBatch, labels: Array, in_sheet: Joined, report: TaskReport
) -> Array:
    """A mask of the rows whose own label is not the sheet's. They are reported as invalid."""
    conflict = np.abs(in_sheet.labels - labels) > _SAME_LABEL * np.abs(labels)
    origin = tag(batch.schema.field(0), "origin", "")
    report.add_invalid(
        "the item's own label conflicts with the sheet's",
        conflict,
        values=batch.column(row_spec.id),
        detail=f"in {origin}" if origin else "",
    )
    return np.asarray(conflict)


def _from_sheet(variables: dict[str, Array], in_sheet: Joined) -> dict[str, Array]:
    """The label and the chance, with the sheet's values before the row's own. An invalid label stays invalid."""
    keeps_label = np.isnan(in_sheet.labels) | np.isinf(variables[LABEL])
    joined = {LABEL: np.where(keeps_label, variables[LABEL], in_sheet.labels)}
    if CHANCE in variables:
        joined[CHANCE] = np.where(np.isnan(in_sheet.chances), variables[CHANCE], in_sheet.chances)
    return joined


def _clusters(
    row_spec: RowSpec, batch: pa.RecordBatch, in_sheet: Joined | None, needed: Array, report: TaskReport
) -> pa.Array:
    """The cluster of each row that needs one, and null elsewhere."""
    if row_spec.cluster is None:
        if in_sheet is None or in_sheet.clusters is None:
            return pa.nulls(batch.num_rows, row_spec.cluster_type)
        return only_where(in_sheet.clusters, needed)
    cluster = only_where(as_key(batch.column(row_spec.cluster)), needed)
    is_named = is_identifier(row_spec, cluster, row_spec.cluster)
    note_identifiers(row_spec, batch, row_spec.cluster, unnamed=needed & ~is_named, report=report)
    return only_where(cluster, is_named)


def _layout_variables(row_spec: RowSpec, variables: dict[str, Array]) -> dict[str, Array]:
    """The label and the predictions, and the two weights if the design has any."""
    design = row_spec.design
    kept = {name: variables[name] for name in (LABEL, *prediction_names(row_spec.k))}
    if design.is_weighted:
        kept[ROW_WEIGHT] = variables[ROW_WEIGHT] if design.row_weight else np.ones(len(kept[LABEL]))
        kept[LABEL_WEIGHT] = kept[ROW_WEIGHT]
    if design.label_probability:
        with np.errstate(all="ignore"):  # the chance of an unlabelled or invalid row can be anything
            kept[LABEL_WEIGHT] = kept[ROW_WEIGHT] / variables[CHANCE]
    return kept


def with_labels(row_spec: RowSpec, batches: Batches, report: TaskReport) -> Batches:
    """Only the rows with a label, valid or not, so that a model need not see the others."""
    for batch in noting_warnings(batches, report):
        kept = is_labeled(row_spec, batch)
        report.add(RowsUnlabeled(), int((~kept).sum()))
        yield batch.filter(pa.array(kept))


def _report_conflicts(row_spec: RowSpec, batch: pa.RecordBatch, in_sheet: Joined, report: TaskReport) -> None:
    if in_sheet.conflicting.any():
        example = batch.column(row_spec.id)[int(in_sheet.conflicting.argmax())].as_py()
        report.add(SheetsConflict(listed([example])), int(in_sheet.conflicting.sum()))


def matches(report: TaskReport, addresses: int) -> Array:
    """How many items each of the sheet's addresses was joined to."""
    counts = np.zeros(addresses, dtype=np.int64)
    for record, times in report.records(LabelsMatched).items():
        np.add.at(counts, np.frombuffer(base64.b64decode(record.addresses), "<i4"), times)
    return counts
