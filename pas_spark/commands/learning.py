"""`learn`: a pass over the labelled rows, and a fit, which give the model for the usual pass."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError, require
from pas_spark.base.logs import log
from pas_spark.base.task_report import ModelLoaded, RowsInvalid, TaskReport, WarningRaised
from pas_spark.commands.job import Job
from pas_spark.engines import examples as task_side
from pas_spark.engines.examples import DIGEST, GROUP_HASH, SERIES_HASH
from pas_spark.engines.pass_checks import check_join, check_pass, model_digest
from pas_spark.engines.scan import Scan
from pas_spark.moments.variables import LABEL, LABEL_WEIGHT
from pas_spark.scoring.learned.cross_fit import NO_FOLD, CrossFit, Examples, cross_fit
from pas_spark.scoring.learned.features import DRIVER_TYPE, Coding, Feature, matrix
from pas_spark.scoring.learned.reader import check_needs_no_encoder, encoded_features
from pas_spark.scoring.learned.scorer import Learned
from pas_spark.scoring.lookup import Lookup
from pas_spark.stats.splits import Relearn
from pas_spark.tables import keys

_NO_SKILL = (
    "The features did not predict held-out labels better than a constant, so the learned prediction is one, and adds "
    "nothing. More labels or other features may help. A column that is constant in each group belongs in covariates."
)


@dataclass(frozen=True)
class Gathered:
    """The labelled rows on the driver, sorted by their digests."""

    descriptors: pa.Table  # as in `RowSpec.key_schema`
    table: pa.Table  # the variables, the digest and the group's hash
    examples: Examples

    def relearning(self, order: Array) -> Relearn:
        """For a backtest whose rows are those at `order`."""
        return lambda shown, weight: self._predict(order[shown], weight)[order]

    def _predict(self, shown: Array, weight: Array) -> Array:
        """Every row's prediction, by heads fitted to those `shown`. One shown twice stays one example, in one fold."""
        whole = self.examples
        weight = np.bincount(shown, weight, len(whole.label))
        seen = np.flatnonzero(weight)
        if not len(seen):
            return np.zeros(len(weight))
        parts = {name: getattr(whole, name)[seen] for name in ("columns", "label", "group", "unit")}
        series = None if whole.series is None else whole.series[seen]
        fit = cross_fit(replace(whole, weight=weight[seen], series=series, **parts))
        fold = np.full(len(weight), NO_FOLD)
        fold[seen] = fit.fold
        if fit.folds_are_groups:
            lot = whole.series if fit.folds_are_series and whole.series is not None else whole.group
            fold_of_lot = np.full(lot.max() + 1, NO_FOLD)
            fold_of_lot[lot[seen]] = fit.fold
            fold = fold_of_lot[lot]
        return fit.heads.predict(whole.columns, fold)

    def for_backtest(self, prediction: str) -> pa.Table:
        """The keys and variables, with a prediction that was learned from all the labels."""
        learned = self._predict(np.arange(self.table.num_rows), self.examples.weight)
        columns = {name: table[name] for table in (self.descriptors, self.table) for name in table.column_names}
        return pa.table(columns | {prediction: learned})


def with_heads(job: Job, scans: Sequence[Scan], join_report: TaskReport | None = None) -> list[Scan]:
    """The scans, ready to score. `join_report` gets the warnings on a sheet, for a pass that does not check it."""
    if not job.settings.learn:
        return list(scans)
    report = TaskReport()
    gathered = gather_examples(job, scans, report)
    if join_report is not None:
        for warning in check_join(scans[0].row_spec.sheet, report, job.settings.id):
            join_report.add(WarningRaised(warning))
    examples = replace(gathered.examples, weight=gathered.examples.weight * _stratum_weights(job, scans, gathered))
    fit = cross_fit(examples)
    if fit.learner:
        log.info(
            "Learned from %s labels by %s, in folds of %s. It explains %.0f%% of the held-out variance.",
            f"{len(examples.label):,}",
            fit.learner,
            _what_folds_hold(fit, job),
            100 * fit.explained,
        )
    learned = _learned(gathered, fit, report)
    # The heads follow from the rows and their weights. Their own numbers would differ by rounding between machines.
    digests = learned.held_out.digests.tobytes()
    version = hashlib.sha256(digests + np.sort(examples.weight).astype(np.float32).tobytes()).hexdigest()
    return [_with_model(scan, learned, version) for scan in scans]


def _what_folds_hold(fit: CrossFit, job: Job) -> str:
    if fit.folds_are_groups:
        return "series" if fit.folds_are_series else "groups"
    return "clusters" if job.settings.cluster else "rows"


def _with_model(scan: Scan, learned: Learned, version: str) -> Scan:
    row_spec = scan.row_spec
    assert row_spec.model
    model = replace(row_spec.model, content=learned)
    return replace(scan, row_spec=replace(row_spec, model=model, options=replace(row_spec.options, heads=version)))


def _learned(gathered: Gathered, fit: CrossFit, report: TaskReport) -> Learned:
    examples = gathered.examples
    # Rows that are alike in everything may be in different folds. Their mean changes no sum that an estimate uses.
    digests = gathered.table[DIGEST].combine_chunks().dictionary_encode()
    alike = digests.indices.to_numpy()
    predictions = fit.heads.predict(examples.columns, fit.fold)
    origin = predictions[np.unique(alike, return_index=True)[1]]  # so that the mean of equal numbers is exact
    held_out = origin + np.bincount(alike, predictions - origin[alike]) / np.bincount(alike)
    hashes = gathered.table[SERIES_HASH if fit.folds_are_series else GROUP_HASH]
    groups, first = np.unique(hashes.to_numpy().view(np.uint64), return_index=True)
    has_fold = slice(None if fit.folds_are_groups else 0)
    return Learned(
        codings=examples.codings,
        heads=fit.heads,
        groups=groups[has_fold],
        folds=fit.fold[first][has_fold],
        held_out=Lookup.of(digests.dictionary.to_pylist(), held_out),
        encoder_fingerprint=next((record.fingerprint for record in report.records(ModelLoaded)), "none"),
        warnings=(*report.warnings(), *([] if fit.learner else [_NO_SKILL])),
        folds_are_series=fit.folds_are_series,
    )


def gather_examples(job: Job, scans: Sequence[Scan], report: TaskReport) -> Gathered:
    settings = job.settings
    require("sklearn", "learn")
    for scan in scans:
        _check_features(scan)
    row_spec = scans[0].row_spec
    labeled = [
        replace(scan, share_worked=None) for scan in scans if scan.row_spec.label is not None or scan.row_spec.sheet
    ]
    schemas = [task_side.example_schema(scan.row_spec) for scan in labeled]
    tables = job.engine.collect(labeled, task_side.labeled_examples, schemas, report) if labeled else []
    task_side.check_size(sum(table.nbytes for table in tables))
    check_pass(report, report.total(RowsInvalid), settings.on_invalid)
    check_join(row_spec.sheet, report, settings.id)
    model_digest(row_spec, report)  # refuses workers that loaded different encoders
    if not any(table.num_rows for table in tables):
        raise PasError(f"No row has a label in {settings.label!r}, so learn has nothing to learn from. Leave it out.")

    key_names = row_spec.key_schema.names
    table = pa.concat_tables([table.drop_columns(key_names) for table in tables])
    order = keys.sort_order(table.select([DIGEST, *replace(row_spec, model=None).layout.variables]))
    descriptors = keys.key_table([], [], len(order))
    if key_names:
        descriptors = keys.take_rows(keys.concat_keys([table.select(key_names) for table in tables]), order)
    table = table.take(order)
    codings, features = zip(*_codings(table, task_side.feature_names(row_spec)), strict=True)
    warnings: set[str] = set()
    examples = Examples(
        columns=matrix(codings, features, warnings),
        codings=codings,
        label=table[LABEL].to_numpy(),
        weight=table[LABEL_WEIGHT].to_numpy() if settings.design.is_weighted else np.ones(len(order)),
        group=np.unique(table[GROUP_HASH].to_numpy(), return_inverse=True)[1],
        unit=keys.sorted_groups(descriptors.select(key_names[-1:]))[0] if settings.cluster else np.arange(len(order)),
        series=np.unique(table[SERIES_HASH].to_numpy(), return_inverse=True)[1] if row_spec.time else None,
    )
    for warning in warnings:
        report.add(WarningRaised(warning))
    return Gathered(descriptors, table.select(range(table.column_names.index(DIGEST) + 1)), examples)


def _check_features(scan: Scan) -> None:
    row_spec = scan.row_spec
    assert row_spec.model
    encoded = encoded_features(row_spec.feature_names, row_spec.feature_types) if row_spec.model.encoder else {}
    for position, name in row_spec.feature_names.items():
        # Only the labelled rows have these, so the heads would treat them unlike the others.
        if position in (row_spec.label, row_spec.label_probability):
            raise PasError(f"Column {name!r} describes the labels, so it cannot be a feature to learn them from.")
        if position not in encoded:
            check_needs_no_encoder(name, row_spec.types[position])


def _codings(table: pa.Table, names: list[str]) -> list[tuple[Coding, Feature]]:
    codings = []
    for number, name in enumerate(names):
        parts = [keys.as_array(table[column]) for column in task_side.feature_columns(number)]
        codings.append(Coding.of(name, pa.StructArray.from_arrays(parts, fields=list(DRIVER_TYPE))))
    return codings


def _stratum_weights(job: Job, scans: Sequence[Scan], gathered: Gathered) -> Array:
    """The rows that each label stands for in its stratum and band, which takes a pass. Chances say that already."""
    design = job.settings.design
    weight = gathered.examples.weight
    if design.label_probability or not (design.strata or design.cuts):
        return np.ones(len(weight))
    bare = [replace(scan, row_spec=scan.row_spec.for_counting()) for scan in scans]
    partials = job.engine.reduce(bare, job.settings.max_problems, TaskReport())
    row_spec = scans[0].row_spec
    names = row_spec.key_schema.names[len(row_spec.keys) : -1 if design.cluster else None]
    tables = [gathered.descriptors, *(descriptors for descriptors, _ in partials)]
    stratum, distinct = keys.group_rows(keys.concat_keys([table.select(names) for table in tables]))
    of_labels, of_entries = np.split(stratum, [len(weight)])
    counted = "unlabeled_weight" if design.is_weighted else "n_unlabeled"
    unlabeled = np.bincount(of_entries, np.concatenate([moments.columns[counted] for _, moments in partials]))
    return np.asarray(1 + ratio(unlabeled, np.bincount(of_labels, weight, distinct.num_rows))[of_labels])
