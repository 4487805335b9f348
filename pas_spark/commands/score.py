"""`score`: keeping each row's predictions, so that an expensive pass is paid for once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyarrow as pa

from pas_spark.base.errors import NoRows, PasError, listed
from pas_spark.base.logs import log
from pas_spark.base.task_report import TaskReport
from pas_spark.base.version import __version__
from pas_spark.commands import scans
from pas_spark.commands.job import Job
from pas_spark.commands.learning import with_heads
from pas_spark.commands.runs import is_saved
from pas_spark.engines.pass_checks import model_digest
from pas_spark.engines.row_scores import ScoreRequest
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.scan import Scan
from pas_spark.outputs import footprint
from pas_spark.outputs.destination import RUN_ID, Destination
from pas_spark.results.scores import Scores
from pas_spark.tables.keys import key_type
from pas_spark.tables.names import folded
from pas_spark.tables.source import resolve_field


def run(job: Job) -> Scores:
    job.settings.require("input", "label" if job.settings.learn else "model")
    destination = job.destination("scores")
    if destination is None and job.engine.session():
        job.forgo_replanning()  # the result is a lazy DataFrame
    try:
        return job.until_settled(lambda: _attempt(job, destination))
    except NoRows:
        scans.open_rows(job, job.settings.input[0])  # an empty folder is still refused: its files may be on their way
        # A day may have no rows. But its earlier scores must not seem to be those of this input.
        if destination is None or not destination.run_id or is_saved(destination):
            raise
        return _no_scores(job)


def _no_scores(job: Job) -> Scores:
    settings = job.settings
    warning = f"The input of run {settings.run_id} had no rows, so no scores were written."
    log.warning("%s", warning)
    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        "predictions": [settings.prediction_name],
        "counts": {"rows": 0, "invalid": 0},
        "warnings": [warning],
    }
    return Scores(lambda: pa.table({settings.prediction_name: pa.array([], pa.float64())}), diagnostics, job.inputs)


def scan_and_kept_columns(job: Job) -> tuple[Scan, list[str]]:
    settings = job.settings
    if len(settings.input) > 1:
        raise PasError("score takes one input. Give a folder or a pattern, or run it once for each.")
    source = scans.open_rows(job, settings.input[0])
    features = [resolve_field(name, source) for name in settings.features]
    asked = settings.keep or [name for name in source.columns if name not in features and name]
    kept = list(dict.fromkeys(resolve_field(name, source) for name in asked))
    if settings.learn:
        scan = scans.scan_rows(job, source, scans.read_sheet(job), kept=kept)
        return replace(scan, row_spec=replace(scan.row_spec, finds_repeats=False)), kept
    columns = list(dict.fromkeys([*kept, *features]))
    types = source.types(columns)
    places = [columns.index(name) for name in features]
    for at in places:
        scans.check_feature(types[at], columns[at], source.name)
    return job.scan(source, RowSpec(source.name, columns, types, [], features=places)), kept


def _attempt(job: Job, destination: Destination | None) -> Scores:
    settings = job.settings
    report = TaskReport()
    scan, kept = scan_and_kept_columns(job)
    (scan,) = with_heads(job, [scan], report)
    scan = job.engine.prepare_scoring(scan, report)
    k = scan.row_spec.k
    name = settings.prediction_name
    predictions = [name] if k == 1 else [f"{name}_{index + 1}" for index in range(k)]
    added = {folded(column) for column in (*predictions, *([RUN_ID] if settings.run_id else []))}
    if clash := [column for column in kept if folded(column) in added]:
        raise PasError(f"The input already has {listed(clash)}. Leave it out with --keep, or pass --prediction-name.")
    types = [*map(key_type, scan.row_spec.types[: len(kept)]), *[pa.float64()] * k]
    schema = pa.schema(zip([*kept, *predictions], types, strict=True))
    diagnostics = {
        "version": __version__,
        "run_id": settings.run_id,
        "predictions": predictions,
        "settings": settings.recorded("score"),
    }

    def describe(rows: int | None, invalid: int, warnings: list[str]) -> dict[str, Any]:
        for warning in warnings:
            log.warning("%s", warning)
        model = model_digest(scan.row_spec, report)
        counts = ({} if rows is None else {"rows": rows, "invalid": invalid}) | job.usage
        diagnostics.update({"counts": counts} if counts else {}, model=model, warnings=warnings)
        return diagnostics

    request = ScoreRequest(scan, schema, settings.on_invalid, destination, job.inputs, describe)
    load = job.engine.score(request, report)
    stored = [footprint.of_output(destination)] if destination else []
    return Scores(load, diagnostics, (*job.inputs, *stored))
