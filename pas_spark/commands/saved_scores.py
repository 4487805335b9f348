"""Rows whose predictions `score` saved: their models count as those of a run's own model do."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from pas_spark.base.task_report import TaskReport
from pas_spark.commands.job import Job
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.rows import noting_warnings
from pas_spark.engines.run_versions import RUNS_SCHEMA, RunVersions, distinct_runs
from pas_spark.engines.scan import Scan
from pas_spark.outputs.destination import RUN_ID
from pas_spark.scoring.devices import TaskResources
from pas_spark.summary.schema import ModelUse
from pas_spark.summary.series import SHOWN_FINGERPRINT, VERSION_NAME
from pas_spark.tables.inputs import AnySource, is_location
from pas_spark.tables.names import free_names
from pas_spark.tables.source import Batches


def with_score_models(job: Job, inputs: Sequence[Any], scans: Sequence[Scan]) -> tuple[list[Scan], list[ModelUse]]:
    """The scans, and the models behind them. In a series, rows of different models get different versions."""
    settings = job.settings
    found = [_models_of(job, data, scan.source) for data, scan in zip(inputs, scans, strict=True)]
    uses = sorted({ModelUse(model, run_id) for models in found for run_id, model in models.items()})
    if settings.time is None or len({use.model for use in uses}) < 2:
        return list(scans), uses
    name = settings.model_version or free_names([VERSION_NAME], [*settings.keys, *settings.strata])[0]
    return [_with_versions(scan, models, name) for scan, models in zip(scans, found, strict=True)], uses


def _models_of(job: Job, data: Any, source: AnySource) -> dict[str, str]:
    """By run id, for the runs that the source has rows of."""
    if not job.settings.prediction:
        return {}
    origin = job.origin_of(data)
    location = os.fspath(origin) if is_location(origin) else None
    if location is None and any(data is other for other in job.settings.unlabeled):
        return {}
    spark = job.engine.session() if location else None
    models = job.score_notes.models(location, source, job.settings.prediction, spark)
    if len(set(models.values())) < 2:
        # With one model, no pass is needed to see which of its runs these are.
        return {"": min(models.values())} if len(models) > 1 else models
    if RUN_ID not in source.columns:
        return {}
    row_spec = RowSpec(source.name, [RUN_ID], source.types([RUN_ID]), [])
    scan = replace(job.scan(source, row_spec), share_worked=None)
    (runs,) = job.engine.collect([scan], _runs, [RUNS_SCHEMA], TaskReport())
    return {run_id: models[run_id] for run_id in sorted(set(runs["run"].to_pylist())) if run_id in models}


def _runs(row_spec: RowSpec, batches: Batches, resources: TaskResources, report: TaskReport) -> Iterator[pa.Table]:
    return distinct_runs(noting_warnings(batches, report))


def _with_versions(scan: Scan, models: dict[str, str], name: str) -> Scan:
    row_spec = scan.row_spec
    has_column = name in row_spec.design.strata
    if not has_column:
        design = replace(row_spec.design, strata=(*row_spec.design.strata, name))
        row_spec = replace(row_spec, design=design, strata=[*row_spec.strata, row_spec.predictions[0]])
    if len(set(models.values())) > 1:
        if RUN_ID not in row_spec.columns:
            types = [*row_spec.types, *scan.source.types([RUN_ID])]
            row_spec = replace(row_spec, columns=[*row_spec.columns, RUN_ID], types=types)
        row_spec = replace(row_spec, run=row_spec.columns.index(RUN_ID))
    names = {run_id: model[:SHOWN_FINGERPRINT] for run_id, model in models.items()}
    return replace(scan, row_spec=replace(row_spec, versions=RunVersions(names, has_column)))
