"""Matching the settings to the inputs' columns."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from pas_spark.base.errors import PasError, listed
from pas_spark.base.task_report import TaskReport
from pas_spark.commands.job import Job
from pas_spark.engines.pass_checks import model_digest
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.scan import Scan
from pas_spark.summary.schema import SummarySchema
from pas_spark.tables import catalog, keys, paths, values
from pas_spark.tables.file import File, format_of
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.inputs import AnySource, is_location
from pas_spark.tables.inspection import inspect_files
from pas_spark.tables.labels import LabelSheet, ids_like, read_label_sheets
from pas_spark.tables.names import find_column, folded
from pas_spark.tables.source import Reading, resolve_field


def open_rows(job: Job, data: Any, labeled: bool = True) -> AnySource:
    settings = job.settings
    label = [settings.label] if settings.label and labeled else []
    numeric = [*label, *settings.prediction, *settings.features]
    wanted = [*settings.by, *settings.covariates, *numeric, *([settings.id] if settings.id else [])]
    source = job.open(data, wanted, numeric)
    # The rows of a file that lacks a key would all fall into the null problem.
    files = _local_orc_files(data, source) if isinstance(source, FrameSource) else source
    for key in settings.by:
        if isinstance(files, FileSource) and files.has_field(key):
            files.require_in_every_file(key)
    return source


def _local_orc_files(data: Any, source: FrameSource) -> FileSource | None:
    """Spark always scans ORC itself, and merges the files' columns without a word."""
    if not is_location(data) or catalog.is_table(data) or paths.local_path(os.fspath(data)) is None:
        return None
    found = [paths.local_path(unquote(uri)) or "" for uri in source.input_files()]
    if len(found) < 2 or any(format_of(path) != "orc" or not os.path.isfile(path) for path in found):
        return None
    files = [File(path, os.path.getsize(path)) for path in sorted(found)]
    return FileSource(source.name, "orc", files, inspect_files(source.name, "orc", files, Reading()))


def read_sheet(job: Job) -> LabelSheet | None:
    settings = job.settings
    if not (settings.labels and settings.id and settings.label):
        return None
    sources = [job.open_small(data, (settings.id, settings.label), (settings.label,)) for data in settings.labels]
    return read_label_sheets(
        sources,
        settings.id,
        settings.label,
        settings.decimal,
        settings.label_map,
        settings.on_invalid == "drop",
        settings.missing_labels,
    )


def scan_rows(
    job: Job, source: AnySource, sheet: LabelSheet | None, labeled: bool = True, with_id: bool = False
) -> Scan:
    settings, where = job.settings, source.name
    columns: list[str] = []

    def place(name: str) -> int:
        column = resolve_field(name, source)
        if column not in columns:
            columns.append(column)
        return columns.index(column)

    key_places = [place(name) for name in settings.by]
    if len(set(key_places)) < len(key_places):
        raise PasError(f"by names a column twice: {listed(settings.by)}. Give each key once.")
    key_places += [place(name) for name in settings.covariates]
    has_label = settings.label and labeled and (sheet is None or find_column(settings.label, source.columns, where))
    label = place(settings.label) if settings.label and has_label else None
    predictions, features = [place(name) for name in settings.prediction], [place(name) for name in settings.features]
    id_place = place(settings.id) if settings.id and (sheet or with_id) else None
    types = source.types(columns)
    for at in [*key_places, *([] if id_place is None else [id_place])]:
        keys.check_scalar(types[at], columns[at], where)
    for at in [*predictions, *([] if label is None else [label])]:
        values.check_holds_numbers(types[at], columns[at], where)
    for at in features:
        check_feature(types[at], columns[at], where)
    row_spec = RowSpec(
        where,
        columns,
        types,
        key_places,
        label,
        predictions,
        features,
        id_place,
        label_map=settings.label_map,
        missing_labels=tuple(settings.missing_labels),
        decimal=settings.decimal,
    )
    if sheet and id_place is not None:
        row_spec = replace(
            row_spec, sheet_ids=ids_like(sheet, types[id_place], columns[id_place]), sheet_labels=sheet.labels
        )
    return job.scan(source, row_spec)


def check_feature(kind: pa.DataType, column: str, where: str) -> None:
    if pa.types.is_temporal(kind):
        raise PasError(f"Feature {column!r} of {where} has type {kind}. Give numbers, arrays, text or images.")


def summary_schema(scan: Scan, job: Job, report: TaskReport) -> SummarySchema:
    """Columns go by the names in the settings, so that a header in another case gives the same output."""
    row_spec, settings = scan.row_spec, job.settings
    predictions = list(settings.prediction)
    outputs = row_spec.k - len(predictions)
    predictions += ["model"] if outputs == 1 else [f"model_{index + 1}" for index in range(outputs)]
    label_map = tuple(sorted((folded(name), number) for name, number in row_spec.label_map.items()))
    return SummarySchema(
        tuple(settings.by),
        settings.label or "",
        tuple(predictions),
        tuple(settings.covariates),
        label_map,
        model_digest(row_spec, report),
    )
