"""What a user should know before trusting the estimates."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from pas_spark.settings import Settings
from pas_spark.stats import methods
from pas_spark.stats.diagnostics import Shift
from pas_spark.summary import Summary
from pas_spark.tables import keys


def shift_warnings(shift: Shift, key_table: pa.Table) -> list[str]:
    if not shift.alarm:
        return []
    worst = int(np.argmax(np.abs(shift.score) + 1e6 * shift.odd))
    direction = (
        f" The labelled rows' are {'higher' if shift.overall > 0 else 'lower'} overall."
        if abs(shift.overall) > 3
        else ""
    )
    return [
        "Labelled and unlabelled rows do not look like one population: their predictions differ by more than chance, "
        f"most in {keys.describe_key(key_table, worst)}.{direction} Unless the labels are a random sample within each "
        "problem, the estimates may be biased and the intervals too narrow."
    ]


def total_row_warnings(summary: Summary) -> list[str]:
    problems = summary.problems
    sums = problems.n_labeled * summary.sample.label_mean
    is_total = (
        (problems.n_labeled == 1) & (problems.n_unlabeled == 0) & np.isclose(2 * sums, sums.sum(), rtol=1e-6, atol=0)
    )
    if problems.n_labeled.sum() < 5 or is_total.sum() != 1 or np.count_nonzero(sums) < 3:
        return []
    problem = keys.describe_key(summary.keys, int(is_total.argmax()))
    return [f"The one label of {problem} is the sum of all the others. If that row is a total, remove it."]


def setting_warnings(summary: Summary, settings: Settings, names: list[str], key_names: list[str]) -> list[str]:
    warnings = [
        f"Key {old!r} has the name of an output column, so it is called {new!r}."
        for old, new in zip(summary.schema.by, key_names, strict=True)
        if old != new
    ]
    if summary.covariates and methods.DEFAULT not in names:
        warnings.append(f"Only {methods.DEFAULT} uses covariates, so they had no effect.")
    if settings.moments != "pooled" and not {"pt", "pas", "shrink_classical", "shrink_average"} & set(names):
        warnings.append(
            f"moments {settings.moments} had no effect: it is for pas, shrink_classical and shrink_average."
        )
    if not summary.problems.n_unlabeled.any():
        warnings.append(
            "Every row has a label, so the predictions add little. To compare methods on such rows, run a backtest."
        )
    return warnings
