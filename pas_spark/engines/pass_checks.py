"""Judging what a pass found: what must stop the run, and what is a warning."""

from __future__ import annotations

import hashlib
from itertools import chain
from typing import Any

import pyarrow.compute as pc

from pas_spark.base.errors import Corrections, PasError, Replan, listed
from pas_spark.base.task_report import (
    DeviceUsed,
    InvalidValue,
    ModelLoaded,
    ShapesRefused,
    ShapesScored,
    TaskReport,
)
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import matches
from pas_spark.tables.labels import LabelSheet
from pas_spark.tables.names import folded

_DROPPED = "They were dropped, which is safe only if they are like the other rows."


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
    return hashlib.sha256(repr((weights, features, row_spec.options.meaning())).encode()).hexdigest()[:16]


def devices_used(report: TaskReport) -> tuple[dict[str, Any], ...]:
    return tuple(
        {"device": record.device, "gpu_addresses": list(record.gpu_addresses), "tasks": tasks}
        for record, tasks in report.records(DeviceUsed).items()
    )


def check_shapes(report: TaskReport) -> None:
    """Each chunk takes its commonest array length for the right one. They must all have taken the same."""
    scored, refused = report.records(ShapesScored), list(report.records(ShapesRefused))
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
    if not invalid_rows:
        return report.warnings()
    found = f"{invalid_rows:,} {'row is' if invalid_rows == 1 else 'rows are'} invalid: {report.describe_invalid()}."
    if on_invalid == "error":
        clauses = (record.cure.split(", ") for record in report.records(InvalidValue) if record.cure)
        cures = dict.fromkeys(chain.from_iterable(clauses))
        raise PasError(f"{found} {', '.join(['Correct them', *cures])}, or leave them out with --on-invalid drop.")
    return [*report.warnings(), f"{found} {fate}"]


def check_join(sheet: LabelSheet | None, report: TaskReport, id_column: str | None) -> list[str]:
    """Each label of the sheet should have met exactly one item."""
    if sheet is None:
        return []
    counts = matches(report, len(sheet.labels))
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
