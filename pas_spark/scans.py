"""Matching the settings to the inputs' columns, and judging what a pass found."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.errors import PasError, Replan, listed
from pas_spark.base.task_report import Notes
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import matches
from pas_spark.engines.scan import Scan
from pas_spark.job import Job
from pas_spark.summary import SummarySchema
from pas_spark.tables import keys, values
from pas_spark.tables.inputs import AnySource
from pas_spark.tables.labels import LabelSheet, ids_like, read_label_sheets
from pas_spark.tables.names import find_column, folded, resolve_column

_DROPPED = "They were dropped, which is safe only if they are like the other rows."


def open_rows(job: Job, data: Any, labeled: bool = True) -> AnySource:
    s = job.settings
    label = [s.label] if s.label and labeled else []
    numeric = [*label, *s.prediction, *s.features]
    return job.open(data, [*s.by, *s.covariates, *numeric, *([s.id] if s.id else [])], numeric)


def read_sheet(job: Job) -> LabelSheet | None:
    s = job.settings
    if not (s.labels and s.id and s.label):
        return None
    sources = [job.open_small(data, (s.id, s.label), (s.label,)) for data in s.labels]
    return read_label_sheets(sources, s.id, s.label, s.decimal, s.label_map, s.on_invalid == "drop")


def scan_rows(
    job: Job, source: AnySource, sheet: LabelSheet | None, labeled: bool = True, with_id: bool = False
) -> Scan:
    s, where = job.settings, source.name
    columns: list[str] = []

    def place(name: str) -> int:
        column = resolve_column(name, source.columns, where)
        if column not in columns:
            columns.append(column)
        return columns.index(column)

    key_places = [place(name) for name in s.by]
    if len(set(key_places)) < len(key_places):
        raise PasError(f"by names a column twice: {listed(s.by)}. Give each key once.")
    key_places += [place(name) for name in s.covariates]
    has_label = s.label and labeled and (sheet is None or find_column(s.label, source.columns, where))
    label = place(s.label) if s.label and has_label else None
    predictions, features = [place(name) for name in s.prediction], [place(name) for name in s.features]
    id_place = place(s.id) if s.id and (sheet or with_id) else None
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
        label_map=s.label_map,
        decimal=s.decimal,
    )
    if sheet and id_place is not None:
        row_spec = replace(
            row_spec, sheet_ids=ids_like(sheet, types[id_place], columns[id_place]), sheet_labels=sheet.labels
        )
    return job.scan(source, row_spec)


def check_feature(kind: pa.DataType, column: str, where: str) -> None:
    if pa.types.is_temporal(kind):
        raise PasError(f"Feature {column!r} of {where} has type {kind}. Give numbers, arrays, text or images.")


def meaning_of(scan: Scan, job: Job, notes: Notes) -> SummarySchema:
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
        model_digest(row_spec, notes),
    )


def model_digest(row_spec: RowSpec, notes: Notes) -> str | None:
    weights = [digest for (digest,), _ in notes.of_kind("model")]
    if len(weights) > 1:
        raise PasError(
            "The workers loaded different weights for the model, so a row's prediction would depend on its task. "
            "Have the factory load saved weights, or seed it."
        )
    features = [folded(row_spec.columns[at]) for at in row_spec.features]
    return (
        hashlib.sha256(repr((weights, features, row_spec.options.meaning())).encode()).hexdigest()[:16]
        if weights
        else None
    )


def devices(notes: Notes) -> tuple[dict[str, Any], ...]:
    return tuple(
        {"device": device, "gpu_addresses": gpus, "tasks": tasks} for (device, gpus), tasks in notes.of_kind("device")
    )


def check_shapes(notes: Notes) -> None:
    """Each chunk takes its commonest array length for the right one. They must all have taken the same."""
    worked = sorted((-rows, shapes) for (shapes,), rows in notes.of_kind("shapes"))
    refused = [message for (_, message), _ in notes.of_kind("refused")]
    if refused and not worked:
        raise PasError(refused[0])
    if refused or len(worked) > 1:
        raise Replan("an array feature has different lengths in different parts of the input", shapes=worked[0][1])


def judge(
    job: Job, notes: Notes, invalid_rows: int, sheet: LabelSheet | None = None, fate: str = _DROPPED
) -> list[str]:
    """Raise on what must stop the run, and give the rest as warnings."""
    check_shapes(notes)
    warnings = [text for (text,), _ in notes.of_kind("warning")]
    if invalid_rows:
        faults = notes.faults()
        found = f"{invalid_rows:,} {'row is' if invalid_rows == 1 else 'rows are'} invalid: {'; '.join(faults)}."
        if job.settings.on_invalid == "error":
            names = ", give named classes a number with --label-map" if any("where label" in f for f in faults) else ""
            raise PasError(f"{found} Correct them{names}, or leave them out with --on-invalid drop.")
        warnings.append(f"{found} {fate}")
    return warnings + (_judge_join(sheet, notes, job.settings.id) if sheet else [])


def _judge_join(sheet: LabelSheet, notes: Notes, id_column: str | None) -> list[str]:
    counts = matches(notes, len(sheet.labels))
    if (counts > 1).any():
        raise PasError(
            f"{(counts > 1).sum():,} labelled ids are duplicated among the items, such as "
            f"{listed(pc.filter(sheet.ids, counts > 1)[:5].to_pylist())}. "
            f"Make {id_column!r} unique, so that each label counts once."
        )
    if counts.all():
        return list(sheet.warnings)
    unmatched = (
        f"{(counts == 0).sum():,} of {len(counts):,} labels have an id that matches no item, such as "
        f"{listed(pc.filter(sheet.ids, counts == 0)[:5].to_pylist())}."
    )
    if not counts.any():
        raise PasError(f"{unmatched} Check that {id_column!r} is written the same way in both.")
    return [*sheet.warnings, f"{unmatched} They were not used."]
