"""Settings for rows that are given beside saved summaries, which have no rows left for them to act on.

One config often serves both `summarize` and `estimate`, so such a setting is fine if the summary was made with it.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import replace

from pas_spark.base.errors import PasError, first_line, listed
from pas_spark.commands import patterns
from pas_spark.commands.job import Job
from pas_spark.commands.outcome_scans import as_for_one_label
from pas_spark.scoring.devices import TaskResources
from pas_spark.scoring.functions import function_fingerprint, function_of
from pas_spark.scoring.spec import ModelSource, folder_sample_digest, model_fingerprint
from pas_spark.settings import DECLARATIONS, Settings, defaults_of
from pas_spark.summary import Summary
from pas_spark.summary.schema import design_differences, shown
from pas_spark.tables.names import folded

_GROUPS_FOR_ROWS = ("input", "columns", "model", "sampling")
_NOT_RECORDED = {
    # These act on saved summaries too.
    *("input", "input_format", "engine", "partitions", "direct_read", "max_problems"),
    # A summary's schema or its model's fingerprint holds these, or they are refused beside a summary.
    *("by", "label", "prediction", "covariates", "label_map", "labels", "unlabeled", "model", "features"),
    *("output_mode", "class_values", "classes", "softmax", "max_length", "image_size", "score_tolerance"),
    *("prompt", "answers", "learn"),
    # These could not have changed a summary that was made without a fault.
    *("on_invalid", "batch_size", "device", "output_count"),
}
_KNOWN_BY_DESCRIPTION = ("factory", "huggingface", "learned")
FROM_SAVED_SCORES = ("model", "saved scores")  # among the `row_settings` of a part
_CURE = "A saved summary has no rows to apply it to. Summarise the rows again with it, or leave it out."


def row_settings(job: Job) -> dict[str, str]:
    """What a summary keeps of its settings, beyond its schema: the JSON of each one that is not the default."""
    recorded = _given_for_rows(job.settings)
    if job.model and job.model.kind in _KNOWN_BY_DESCRIPTION:
        recorded["model"] = _description(job.model, job)
    return recorded


def _given_for_rows(settings: Settings) -> dict[str, str]:
    return {
        name: json.dumps(value, sort_keys=True)
        for name, value in settings.recorded("summarize").items()
        if DECLARATIONS[name].group in _GROUPS_FOR_ROWS and name not in _NOT_RECORDED and not settings.is_default(name)
    }


def check_settings_fit(summary: Summary, settings: Settings) -> None:
    """Refuse keys, columns or a design other than those that the summary was made with."""
    schema, settings = as_for_one_label(summary, settings)
    time = [settings.time, schema.time.name if schema.time else None]
    asked: dict[str, tuple[Sequence[str], Sequence[str]]] = {
        "by": (_without(settings.by, time), _without(schema.by, time)),
        "label": ([settings.label] if settings.label else [], (schema.label,)),
    }
    if not settings.predicts:
        asked["prediction"] = (_predictions_meant(summary, settings), schema.predictions)
    for name, (given, held) in asked.items():
        if given and list(map(folded, given)) != list(map(folded, held)):
            made_with = f"{name} {listed(held)}" if held else f"no {name}"
            raise PasError(f"The summary was made with {made_with}, not {listed(given)}. Leave {name} out.")
    version = [settings.model_version, schema.model_version]
    designs = [replace(design, strata=_without(design.strata, version)) for design in (settings.design, schema.design)]
    for name, given_value, held_value in design_differences(*designs):
        if given_value not in (None, ()):
            raise PasError(
                f"The summary has a different design: its {name} is {shown(held_value)}, and {shown(given_value)} was "
                f"given. Leave {name} out, or summarise the rows again with it."
            )


def _without(names: Sequence[str], left_out: Sequence[str | None]) -> tuple[str, ...]:
    return tuple(name for name in names if folded(name) not in map(folded, filter(None, left_out)))


def _predictions_meant(summary: Summary, settings: Settings) -> list[str]:
    held = summary.schema.predictions
    return patterns.expand(settings.prediction, held, held.__contains__, (), "the summary")


def unused_setting_warnings(summary: Summary, job: Job) -> list[str]:
    """For a job that has only summaries. These are no errors, since the releases accepted them."""
    settings = job.settings
    if not len(summary):
        return []
    if any(FROM_SAVED_SCORES in part.row_settings for part in summary.parts):
        settings = _without_model_of_config(settings)
    unused = _unrecorded_settings(summary, settings)
    label_map = {folded(name): number for name, number in settings.label_map.items()}
    if label_map and label_map != dict(summary.schema.label_map):
        unused.append("label_map")
    if settings.score_tolerance and not summary.schema.sampled:
        unused.append("score_tolerance")
    if settings.model_version and not summary.schema.model_version:
        unused.append("model_version")
    if summary.schema.time is None:
        unused += [name for name in ("period", "timezone", "date_format") if getattr(settings, name)]
    held = set(map(folded, summary.schema.predictions))
    if settings.predicts and any(
        folded(name) not in held and not patterns.has_wildcard(name) for name in settings.prediction
    ):
        unused.append("prediction")
    warnings = [
        f"{name} had no effect, and the summary does not show that it was made with it. {_CURE}" for name in unused
    ]
    if "missing_labels" not in unused:
        warnings += kept_code_warnings(summary, settings)
    doubt = _doubt_about_model(summary, job) if settings.predicts else None
    if doubt:
        warnings.append(
            f"The model was not run, and {doubt}. The estimates use the predictions in the summary. To use this "
            "model, summarise the rows again with it. Otherwise leave out model and features."
        )
    return warnings


def _without_model_of_config(settings: Settings) -> Settings:
    """Those keys of a daily job's one config are for its `score`."""
    groups = ("model", "endpoint", "learning", "sampling")
    return replace(settings, **defaults_of(*groups)) if {"model", "learn"} & settings.from_config else settings


def _unrecorded_settings(summary: Summary, settings: Settings) -> list[str]:
    """Parts from the releases record nothing, so those that do record a setting speak for them."""
    given = _given_for_rows(settings)
    if settings.known_moments is not None:
        given = {name: value for name, value in given.items() if DECLARATIONS[name].group != "input"}  # they read it
    if summary.covariates:
        given.pop("decimal", None)  # it reads those that are text
    return [name for name, value in given.items() if _recorded_values(summary, name) != {value}]


def _recorded_values(summary: Summary, name: str) -> set[str]:
    return {value for part in summary.parts for setting, value in part.row_settings if setting == name}


def kept_code_warnings(summary: Summary, settings: Settings) -> list[str]:
    """A code in `missing_labels` that is some group's lowest or highest label was kept by one of the summaries."""
    if not settings.missing_labels:
        return []
    columns = summary.problems.columns
    ends = {*columns["label_min"].tolist(), *columns["label_max"].tolist()}
    ends -= {number for _, number in summary.schema.label_map}
    kept = sorted({f"{end:g}" for end in ends} & set(settings.missing_labels))
    if not kept:
        return []
    return [f"missing_labels had no effect on a summary that holds the label {listed(kept)}. {_CURE}"]


def _doubt_about_model(summary: Summary, job: Job) -> str | None:
    """Why the model may not be the summary's. A factory or a Hugging Face model may be too large to load here."""
    fingerprints = {summary.schema.model, *(use.model for part in summary.parts for use in part.models)} - {None}
    if not fingerprints:
        return "the summary was made with no model"
    try:
        source = job.model
        assert source
        if source.kind in _KNOWN_BY_DESCRIPTION:
            if _description(source, job) in _recorded_values(summary, "model"):
                return None
            return "the summary does not show that it was made with this model, features and output settings"
        weights, code = _digests(source)
    except PasError as error:
        return f"it cannot be checked against the summary ({first_line(error).rstrip('.')})"
    if _fingerprint(weights, job) not in fingerprints:
        return "the summary was made with another model, or other features or output settings"
    if len(fingerprints) == 1 and any(
        part.code_digests and code not in part.code_digests for part in summary.parts if code
    ):
        return "the summary was made with the same weights, but with another preprocess or other code"
    return None


def _digests(source: ModelSource) -> tuple[str, str | None]:
    """Of the weights and of the code. A file holds both, and needs no torch."""
    if source.kind in ("file", "endpoint"):
        return source.digest, None
    function = function_of(source)
    if function:
        return function_fingerprint(function[0]), function[1]
    from pas_spark.scoring.loading import load

    loaded = load(source, "cpu", TaskResources())
    return loaded.fingerprint, loaded.code_digest


def _description(source: ModelSource, job: Job) -> str:
    """What is known of a model without loading it: its name, or a sample of its folder, and how it is used."""
    source = source.encoder or source
    identity = folder_sample_digest(source.name) if source.kind == "huggingface" else None
    return _fingerprint(identity or source.name, job)


def _fingerprint(weights: str, job: Job) -> str:
    return model_fingerprint(weights, [folded(name) for name in job.settings.features], job.model_options)
