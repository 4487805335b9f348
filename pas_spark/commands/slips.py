"""Settings and labels that are allowed, but are probably a slip."""

from __future__ import annotations

import numpy as np

from pas_spark.base.arrays import Array
from pas_spark.commands.idle_settings import idle_setting_warnings
from pas_spark.settings import Settings
from pas_spark.stats.sample import Sample
from pas_spark.summary import Summary
from pas_spark.tables import keys
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.names import folded
from pas_spark.tables.values import codes_by_value

_USUAL_CODES = (-1, -9, -99, -100, -999, -9999, 99, 255, 999, 9999, 99999)
_FOOTER_WORDS = {"total", "totals", "grand total", "subtotal", "sum", "average", "avg", "mean", "median", "count"}
_TIMES_THE_OTHERS = 5  # a high code is at least this far above every other value
_MOST_FOOTER_ROWS = 5
_LEAST_BODY_ROWS = 3
_MOST_KEYS_READ = 1000
_ROUNDING = 0.01  # a footer may be shown, and exported, with two or three digits


def setting_slips(settings: Settings) -> list[str]:
    warnings = []
    if settings.alpha > 0.5:
        warnings.append(
            f"alpha is {settings.alpha:g}, so these are {100 * (1 - settings.alpha):g}% intervals. "
            f"For {100 * settings.alpha:g}% intervals, give alpha {1 - settings.alpha:g}."
        )
    roles = {
        "a key": settings.keys,
        "a covariate": settings.covariates,
        "a feature": settings.features,
        "a prediction": settings.prediction,
    }
    for role, columns in roles.items():
        if settings.label and folded(settings.label) in map(folded, columns) and not settings.labels:
            warnings.append(f"The label {settings.label!r} is also {role}, so the estimates mean little.")
    return warnings + idle_setting_warnings(settings)


def label_slips(summary: Summary) -> list[str]:
    if not summary.problems.n_labeled.any():
        return []
    return [*_missing_code_warnings(summary), *_partial_map_warnings(summary), *_footer_warnings(summary)]


def _missing_code_warnings(summary: Summary) -> list[str]:
    """The lowest or highest label is a usual code for no label, and nothing else is near it."""
    sample = summary.sample
    lowest = sample.label_min.min()
    highest = sample.label_max.max()
    # A summary has no single labels, so the groups' extremes and mean predictions stand for the other values.
    extremes = np.concatenate([sample.label_min, sample.label_max])
    between = extremes[(extremes > lowest) & (extremes < highest)]
    others = np.concatenate([between, sample.predictions.mean[:, :1].ravel()])
    labels_are_signs = lowest == -1 and highest == 1 and sample.two_valued
    codes = []
    if lowest in _USUAL_CODES and lowest < 0 <= others.min(initial=0) and not labels_are_signs:
        codes.append(lowest)
    if highest in _USUAL_CODES and len(others) and highest > _TIMES_THE_OTHERS * np.abs(others).max():
        codes.append(highest)
    mapped = dict(summary.schema.label_map).values()
    return [
        f"The label {code:g} is unlike the other values. If it means no label, pass --missing-labels {code:g}."
        for code in codes
        if code not in mapped
    ]


def _partial_map_warnings(summary: Summary) -> list[str]:
    """`label_map` turns numbers into a new scale, and a label lies beyond that scale, so it was left as it was."""
    label_map = dict(summary.schema.label_map)
    # One number alone is a code that joins the others' scale, as when -1 becomes 0 beside 1.
    if len(codes_by_value(label_map)) < 2:
        return []
    columns = summary.problems.columns
    lowest = columns["label_min"].min()
    highest = columns["label_max"].max()
    if highest > max(label_map.values()):
        left = highest
    elif lowest < min(label_map.values()):
        left = lowest
    else:
        return []
    return [
        f"label_map recodes some numbers but not the label {left:g}, which counts as it is, beside the new numbers. "
        "Give every class a number, even one that stays the same."
    ]


def _footer_warnings(summary: Summary) -> list[str]:
    """A row of totals or averages under a table shows as a group of one labelled row."""
    problems = summary.problems
    lone = np.flatnonzero((problems.n_labeled == 1) & (problems.n_unlabeled == 0))
    if not len(lone) or problems.n_labeled.sum() <= _LEAST_BODY_ROWS:
        return []
    signs = dict.fromkeys(_highest_with_no_key(summary, lone), "is far above all the others")
    signs |= dict.fromkeys(_named_like_totals(summary, lone), "is named like a row of totals")
    signs |= dict.fromkeys(_equal_to_the_mean(summary.sample, lone), "is the mean of all the others")
    signs |= dict.fromkeys(_equal_to_the_sum(summary.sample, lone), "is the sum of all the others")
    return [
        f"The one label of {keys.describe_key(summary.keys, row)} {sign}. If that row is a footer, remove it."
        for row, sign in list(signs.items())[:_MOST_FOOTER_ROWS]
    ]


def _highest_with_no_key(summary: Summary, lone: Array) -> list[int]:
    """Under weights a summary has no plain sum to compare a total with. But a total's keys are often left empty."""
    highest = summary.problems.columns["label_max"]
    row = int(np.argmax(highest))
    if row not in lone or any(column[row].is_valid for column in summary.keys.columns):
        return []
    return [row] if highest[row] > _TIMES_THE_OTHERS * np.delete(highest, row).max() > 0 else []


def _named_like_totals(summary: Summary, lone: Array) -> list[int]:
    words = [as_text(column.take(lone[:_MOST_KEYS_READ])).to_pylist() for column in summary.keys.columns]
    return [row for row, *cells in zip(lone, *words, strict=False) if _FOOTER_WORDS & set(map(_as_word, cells))]


def _equal_to_the_mean(sample: Sample, lone: Array) -> list[int]:
    if len(lone) > _MOST_FOOTER_ROWS or not np.ptp(sample.label_mean) > 0:
        return []
    sums = sample.labeled_size * sample.label_mean
    mean_of_others = (sums.sum() - sums[lone]) / (sample.labeled_size.sum() - 1)
    is_mean = np.isclose(sample.label_mean[lone], mean_of_others, rtol=_ROUNDING, atol=0)
    # A real label can be near the mean by chance. Its prediction would hardly be too.
    overall = sample.predictions.pooled().mean
    is_mean &= np.isclose(sample.predictions.mean[lone], overall, rtol=_ROUNDING, atol=0).all(axis=1)
    return list(lone[is_mean])


def _equal_to_the_sum(sample: Sample, lone: Array) -> list[int]:
    sums = sample.labeled_size * sample.label_mean
    is_sum = np.isclose(sample.label_mean[lone], sums.sum() - sums[lone], rtol=1e-6, atol=0)
    # With fewer than two others that are not 0, it would only be equal to one of them.
    return list(lone[is_sum]) if is_sum.sum() == 1 and np.count_nonzero(sums) >= 3 else []


def _as_word(cell: str | None) -> str:
    return folded(cell or "").rstrip(":")
