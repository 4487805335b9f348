"""From the settings to what the estimators are asked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.commands import covariates
from pas_spark.commands.job import Job
from pas_spark.moments.design import Design
from pas_spark.moments.outcomes import SHARES
from pas_spark.settings import Settings
from pas_spark.stats import methods
from pas_spark.stats.fit import Factor, Question, SecondMoments, Versions
from pas_spark.stats.timeline import Timeline
from pas_spark.summary import Summary
from pas_spark.tables import keys, values
from pas_spark.tables.inputs import driver_table
from pas_spark.tables.names import folded, resolve_column


def chosen_methods(
    settings: Settings, needs: methods.Needs, default: tuple[str, ...] = (methods.DEFAULT,)
) -> tuple[list[str], list[str]]:
    """The methods to run, and warnings that say why `all` left some out."""
    asked = settings.method or default
    names = [name for name in asked if name != "all"]
    for name in names:
        methods.check_can_answer(name, needs)
    left_out: dict[str, list[str]] = {}
    for name in (methods.DEFAULT, *methods.METHODS) if "all" in asked else ():
        if reason := methods.why_not(name, needs):
            left_out.setdefault(reason, []).append(name)
        else:
            names.append(name)
    warnings = [f"Left out {', '.join(left)}: each {reason}." for reason, left in left_out.items()]
    return list(dict.fromkeys(names)), warnings


def needs_of(predictions: int, design: Design) -> methods.Needs:
    # Ratings are merged before the moments are, so every method can take them.
    given = [name for name, value in vars(design).items() if value not in (None, ()) and name != "ratings"]
    return methods.Needs(predictions, " and ".join(given) or None)


def check_question(settings: Settings) -> None:
    """What can be refused before any row is read."""
    predictions = 1 if settings.outcomes else max(len(settings.prediction) + (settings.model is not None), 1)
    names, _ = chosen_methods(settings, needs_of(predictions, settings.design))
    if settings.metric not in ("mean", SHARES) and settings.model is not None:
        settings.require("threshold")  # before the model has run
    if settings.estimand != "process" and (others := [name for name in names if name != methods.DEFAULT]):
        raise PasError(
            f"Method {others[0]} has only the estimand process, not {settings.estimand}. "
            f"Use {methods.DEFAULT} for that."
        )


def build_question(summary: Summary, job: Job, filled: Array) -> tuple[Question, list[str]]:
    """The question for the `filled` problems, and warnings."""
    settings = job.settings
    known = {folded(name): name for name in summary.covariates}
    if absent := [name for name in settings.covariates if folded(name) not in known]:
        raise PasError(f"The summary has no covariate {listed(absent)}. Give covariates when summarising.")
    used = [known[folded(name)] for name in settings.covariates] or list(summary.covariates)
    numbers, factors, warnings = covariates.split_covariates(
        {name: pc.filter(summary.covariates[name], filled) for name in used}, settings.decimal
    )
    question = Question(
        estimand=settings.estimand,
        alpha=settings.alpha,
        bounds=settings.bounds,
        moments=settings.moments,
        covariates=numbers,
        factors=(*covariates.key_factors(summary.keys.filter(filled), summary.schema.time is not None), *factors),
        versions=_versions(summary) if summary.schema.model_version else None,
    )
    if summary.schema.time:
        question = _for_series(question, summary, filled)
    if settings.metric != "mean":
        question = _for_metric(question, summary, settings.metric)
    if settings.known_moments is not None:
        question = replace(question, known=_known_moments(summary.keys.filter(filled), job))
    classes = [number for _, number in summary.schema.label_map]
    return methods.with_bounds(summary.sample, question, classes), warnings


def _versions(summary: Summary) -> Versions:
    version_column = len(summary.schema.design.strata) - 1
    others = [index for index in range(summary.strata.num_columns) if index != version_column]
    return Versions(summary.stratum_version, other_strata=keys.sorted_groups(summary.strata.select(others))[0])


def _for_series(question: Question, summary: Summary, filled: Array) -> Question:
    other_keys = summary.keys.filter(filled).select(range(summary.keys.num_columns - 1))
    series = keys.group_rows(other_keys)[0] if other_keys.num_columns else np.zeros(filled.sum(), dtype=np.intp)
    question = replace(question, timeline=Timeline.of(series, summary.time_positions[filled]))
    if other_keys.num_columns <= 2:
        return question  # each key and each pair of keys has its effects already
    return replace(question, factors=(*question.factors, Factor("series", series, is_key=False)))


def answerable(question: Question, summary: Summary) -> tuple[Question, list[str]]:
    """A sample alone holds too little of its table to answer for that table's own rows."""
    if question.estimand != "table" or not summary.is_sample_alone:
        return question, []
    warning = (
        "Every row has a label, but the chances say that the table has others. So these figures are for the "
        "estimand process. For table, give the other rows too, or leave out label_probability if there are none."
    )
    return replace(question, estimand="process"), [warning]


def _for_metric(question: Question, summary: Summary, metric: str) -> Question:
    design = summary.schema.design
    sample = summary.sample
    if design.threshold is None:
        raise PasError(
            f"metric {metric} needs threshold: the value of the prediction from which a row counts as positive. "
            "A saved summary must have been made with it."
        )
    if sample.label_min.min() < 0 or sample.label_max.max() > 1:
        raise PasError(
            f"metric {metric} needs labels of 0 and 1, but they run from {sample.label_min.min():g} to "
            f"{sample.label_max.max():g}. Say which are positive with --label-map."
        )
    positive = summary.stratum_band > design.cuts.index(design.threshold)
    return replace(question, metric=metric, positive=positive, bounds=(0.0, 1.0))


def _known_moments(key_table: pa.Table, job: Job) -> SecondMoments:
    names = ("sigma2", "tau2", "gamma")
    source = job.open_small(job.settings.known_moments, (*key_table.column_names, *names), names)
    columns = [resolve_column(name, source.columns, source.name) for name in (*key_table.column_names, *names)]
    table = driver_table(source, columns)
    width = key_table.num_columns
    group, distinct = keys.group_rows(keys.concat_keys([key_table, table.select(range(width))]))
    ours, theirs = np.split(group, [key_table.num_rows])
    if len(wrong := np.flatnonzero(np.bincount(theirs, minlength=distinct.num_rows)[ours] != 1)):
        raise PasError(f"known_moments needs exactly one row for {keys.describe_key(key_table, wrong[0])}.")
    row = np.zeros(distinct.num_rows, dtype=np.intp)
    row[theirs] = np.arange(len(theirs))
    mark = job.settings.decimal or values.LIKELY_POINT
    sigma2, tau2, gamma = (
        values.parse_numbers(keys.as_array(column), mark, None, source.name).values[row[ours]]
        for column in table.columns[width:]
    )
    possible = (sigma2 >= 0) & (tau2 >= 0) & (gamma**2 <= sigma2 * tau2 * (1 + 1e-6))
    if not possible.all():
        problem = keys.describe_key(key_table, int(np.argmin(possible)))
        raise PasError(
            f"The known moments of {problem} are impossible. Give variances of 0 or more, with gamma² ≤ sigma2·tau2."
        )
    return SecondMoments(sigma2, tau2, gamma)
