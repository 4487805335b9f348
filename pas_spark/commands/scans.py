"""Matching the settings to the inputs' columns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from pas_spark.base.errors import PasError, did_you_mean, listed
from pas_spark.base.task_report import TaskReport
from pas_spark.commands.job import Job
from pas_spark.commands.late_labels import open_sheets, sheet_scope
from pas_spark.commands.outcome_scans import outcome_schema, sheet_classes, with_outcomes
from pas_spark.commands.patterns import has_wildcard
from pas_spark.commands.prediction_columns import matching_predictions
from pas_spark.commands.time_columns import is_one_run, time_column
from pas_spark.engines.pass_checks import model_digest
from pas_spark.engines.predicted_classes import recoded_across_cuts
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.scan import Scan
from pas_spark.settings import Settings
from pas_spark.summary.schema import SummarySchema
from pas_spark.summary.storage import is_summary
from pas_spark.tables import catalog, keys, paths, values
from pas_spark.tables.file import File, format_of
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.inputs import AnySource, is_location
from pas_spark.tables.inspection import inspect_files
from pas_spark.tables.labels import LabelSheet, SheetSpec, for_items, read_label_sheets
from pas_spark.tables.names import find_column, folded
from pas_spark.tables.source import Reading, resolve_field


def _given(*names: str | None) -> list[str]:
    return [name for name in names if name]


def _is_planning(settings: Settings) -> bool:
    return settings.budget is not None or settings.width is not None


def open_rows(job: Job, data: Any, labeled: bool = True) -> AnySource:
    """An input, ready to be scanned. The first one also settles the job's patterns."""
    if any(map(has_wildcard, job.settings.prediction)):
        job.until_settled(lambda: _settle_patterns(job, _open(job, data, labeled)))
    # A text file is read by the names that are wanted of it, so it is opened once those are known.
    source = _open(job, data, labeled)
    if not is_summary(source):
        _require_keys_in_every_file(job.settings, data, source)
    return source


def _open(job: Job, data: Any, labeled: bool) -> AnySource:
    settings = job.settings
    numeric = _given(*settings.prediction, *settings.features, settings.row_weight)
    others = _given(*settings.keys, *settings.covariates, *settings.design.strata, settings.id, *settings.keep)
    if labeled:
        numeric += _given(*settings.label_columns, settings.label_probability)
        others += _given(settings.cluster)
    return job.open(data, [*others, *numeric], numeric)


def _settle_patterns(job: Job, source: AnySource) -> None:
    """Put the matching columns in the job's settings, so that its other inputs must have the same ones."""
    if not is_summary(source):
        job.settings = replace(job.settings, prediction=matching_predictions(job, source))


def _require_keys_in_every_file(settings: Settings, data: Any, source: AnySource) -> None:
    """The rows of a file that lacks a key would all fall into the null problem."""
    files = _local_orc_files(data, source) if isinstance(source, FrameSource) else source
    for key in (*settings.keys, *settings.design.strata):
        if isinstance(files, FileSource) and files.has_field(key):
            files.require_in_every_file(key)


def _local_orc_files(data: Any, source: FrameSource) -> FileSource | None:
    """Spark always scans ORC itself, and merges the files' columns without a word."""
    if not is_location(data) or catalog.is_table(data) or paths.local_path(os.fspath(data)) is None:
        return None
    found = [paths.local_path(unquote(uri)) or "" for uri in source.input_files()]
    if len(found) < 2 or any(format_of(path) != "orc" or not os.path.isfile(path) for path in found):
        return None
    files = [File(path, os.path.getsize(path)) for path in sorted(found)]
    return FileSource(source.name, "orc", files, inspect_files(source.name, "orc", files, Reading()))


def read_sheet(job: Job, further_keys: Sequence[str] = ()) -> LabelSheet | None:
    settings = job.settings
    if not (settings.labels and settings.id and settings.label):
        return None
    numeric = _given(settings.label, settings.label_probability)
    wanted = _given(settings.id, *numeric, settings.cluster, settings.label_time, *settings.keys)
    spec = SheetSpec(
        id=settings.id,
        label=settings.label,
        by=[*settings.keys, *further_keys],
        design=settings.design,
        decimal=settings.decimal,
        label_map=sheet_classes(job) if settings.outcomes else settings.label_map,
        missing_labels=settings.missing_labels,
        drop_invalid=settings.on_invalid == "drop",
        keep_skipped=_is_planning(settings),
        scope=sheet_scope(settings),
        time=settings.time_reading,
        label_time=settings.label_time_reading,
    )
    return read_label_sheets(open_sheets(job, wanted, numeric), spec)


class _Columns:
    """The distinct columns that a scan reads, in the order in which they are asked for."""

    def __init__(self, source: AnySource) -> None:
        self._source = source
        self.names: list[str] = []

    def place(self, name: str) -> int:
        column = resolve_field(name, self._source)
        if column not in self.names:
            self.names.append(column)
        return self.names.index(column)

    def places(self, names: Sequence[str]) -> list[int]:
        return [self.place(name) for name in names]

    def place_if_given(self, name: str | None, may_be_absent: bool = False) -> int | None:
        if not name or (may_be_absent and not find_column(name, self._source.columns, self._source.name)):
            return None
        return self.place(name)


def scan_rows(
    job: Job,
    source: AnySource,
    sheet: LabelSheet | None,
    labeled: bool = True,
    with_id: bool = False,
    kept: Sequence[str] = (),
) -> Scan:
    """The `kept` columns are read first, whether or not they have a role."""
    settings = job.settings
    row_spec = _place_columns(
        settings, source, sheet, labeled=labeled, needs_id=bool(sheet or with_id or settings.ratings), kept=kept
    )
    _check_types(row_spec)
    row_spec = replace(row_spec, time=time_column(job, source))
    if sheet and row_spec.id is not None:
        row_spec = replace(row_spec, sheet=for_items(sheet, row_spec.types[row_spec.id], row_spec.columns[row_spec.id]))
    learned = job._corrections
    row_spec = replace(row_spec, class_predictions=learned.class_predictions, real_na_columns=learned.real_na_columns)
    return job.scan(source, with_outcomes(job, source, row_spec, labeled))


def _place_columns(
    settings: Settings,
    source: AnySource,
    sheet: LabelSheet | None,
    *,
    labeled: bool,
    needs_id: bool,
    kept: Sequence[str],
) -> RowSpec:
    columns = _Columns(source)
    columns.places(kept)

    def place_for_labels(name: str | None, may_be_absent: bool) -> int | None:
        """A column that only labelled rows need, so that a sheet of labels may hold it instead."""
        return columns.place_if_given(name, may_be_absent) if labeled else None

    is_this_run = is_one_run(settings, source)
    key_places = columns.places(settings.keys[:-1] if is_this_run else settings.keys)
    if len(set(key_places)) < len(key_places):
        raise PasError(f"by names a column twice: {listed(settings.by)}. Give each key once.")
    if is_this_run:
        key_places.append(0)  # any column tells how many rows take the run's id
    key_places += columns.places(settings.covariates)
    # Before a plan's first sample, the rows need no column of labels or chances.
    is_planning = _is_planning(settings)
    label = place_for_labels(settings.label, may_be_absent=sheet is not None or is_planning)
    predictions = columns.places(settings.prediction)
    features = columns.places(settings.features)
    reads_id = settings.id and (needs_id or _has_plain_column(source, settings.id))
    id_place = columns.place_if_given(settings.id if reads_id else None)
    if sheet:
        _require_on_items(_given(*settings.design.strata, settings.row_weight), source)
    strata = columns.places(settings.design.strata)
    row_weight = columns.place_if_given(settings.row_weight)
    # A sheet with no labels yet says nothing of its columns.
    is_empty = sheet is not None and not len(sheet.labeled_addresses)
    sheet_has_chances = sheet is not None and sheet.chances is not None
    sheet_has_clusters = sheet is not None and sheet.clusters is not None
    chance = place_for_labels(settings.label_probability, may_be_absent=is_planning or is_empty or sheet_has_chances)
    cluster = place_for_labels(settings.cluster, may_be_absent=is_empty or sheet_has_clusters)
    if not columns.names:
        columns.place(source.columns[0])  # to count the rows by
    warnings = []
    if settings.label and labeled and label is None and sheet is None:
        warnings.append(
            f"{source.name} has no column {settings.label!r}, so its rows count as unlabelled."
            f"{did_you_mean(settings.label, source.columns)}"
        )
    return RowSpec(
        where=source.name,
        columns=columns.names,
        types=source.types(columns.names),
        keys=key_places,
        label=label,
        predictions=predictions,
        features=features,
        id=id_place,
        finds_repeats=id_place is not None,
        covariate_count=len(settings.covariates),
        design=settings.design,
        strata=strata,
        row_weight=row_weight,
        label_probability=chance,
        cluster=cluster,
        label_map=settings.label_map,
        missing_labels=tuple(settings.missing_labels),
        decimal=settings.decimal,
        warnings=tuple(warnings),
    )


def _require_on_items(names: Sequence[str], source: AnySource) -> None:
    for name in names:
        if not find_column(name, source.columns, source.name):
            raise PasError(
                f"{source.name} has no column {name!r}.{did_you_mean(name, source.columns)} Unlabelled rows need "
                "their strata and row weights too, so a sheet of labels cannot give them. It can give each label's "
                "chance of being picked, as label_probability."
            )


def _check_types(row_spec: RowSpec) -> None:
    key_places = (*row_spec.keys, *row_spec.strata, row_spec.id, row_spec.cluster)
    number_places = (*row_spec.predictions, row_spec.label, row_spec.row_weight, row_spec.label_probability)
    checks = [
        (keys.check_scalar, key_places),
        (values.check_holds_numbers, number_places),
        (check_feature, row_spec.features),
    ]
    for check, places in checks:
        for at in places:
            if at is not None:
                check(row_spec.types[at], row_spec.columns[at], row_spec.where)


def _has_plain_column(source: AnySource, name: str) -> bool:
    column = find_column(name, source.columns, source.name)
    return column is not None and not pa.types.is_nested(keys.key_type(source.types([column])[0]))


def check_feature(kind: pa.DataType, column: str, where: str) -> None:
    if pa.types.is_temporal(kind):
        raise PasError(f"Feature {column!r} of {where} has type {kind}. Give numbers, arrays, text or images.")


def model_outputs(count: int) -> list[str]:
    """Their names among a summary's predictions."""
    return ["model"] if count == 1 else [f"model_{index + 1}" for index in range(count)]


def summary_schema(scan: Scan, job: Job, report: TaskReport) -> SummarySchema:
    """Columns go by the names in the settings, so that a header in another case gives the same output."""
    row_spec = scan.row_spec
    settings = job.settings
    predictions = list(settings.prediction)
    outputs = row_spec.k - len(predictions)
    predictions += model_outputs(outputs)
    label_map = [(folded(name), number) for name, number in row_spec.label_map.items()]
    schema = SummarySchema(
        by=tuple(settings.keys),
        label=settings.label or "",
        predictions=tuple(predictions),
        covariates=tuple(settings.covariates),
        label_map=tuple(sorted([*label_map, *recoded_across_cuts(row_spec)])),
        model=model_digest(row_spec, report),
        design=row_spec.design,
        time=row_spec.time.reading.time if row_spec.time else None,
        model_version=row_spec.design.strata[-1] if row_spec.versions else settings.model_version,
        versions_name_models=row_spec.versions is not None,
    )
    return outcome_schema(schema, row_spec, settings, report)
