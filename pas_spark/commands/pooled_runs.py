"""A window of runs that were labelled at different rates.

Their summaries add up exactly, but the sum's labels then speak for another mix of runs than its rows are. So the runs
are fitted as a series, and each group's figure is the mean of its runs', weighted by their rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pas_spark.base.errors import listed
from pas_spark.base.logs import log
from pas_spark.commands.job import Job
from pas_spark.commands.question import answerable, build_question
from pas_spark.stats.fit import Question
from pas_spark.stats.survey import Survey
from pas_spark.summary import Summary
from pas_spark.tables import keys

MOST_CELLS = 1_000_000  # groups times runs, which take about 2 GB


@dataclass(frozen=True)
class ByRun:
    survey: Survey
    question: Question
    warnings: list[str]  # of what telling the runs apart does not cure


def survey_by_run(summary: Summary, job: Job) -> ByRun | None:
    """None if the runs were labelled alike, if they can no longer be told apart, or if that would take too much."""
    runs = [run for run in summary.runs if len(run)]
    most_runs = MOST_CELLS // len(summary)
    if most_runs < 2 or not summary.rate_warnings():
        return None
    blocks = runs if len(runs) <= most_runs else _joined_by_rate(runs, most_runs)
    series = replace(summary, runs=tuple(blocks)).by_run()
    if series is None:
        return None
    log.info("The runs were labelled at different rates, so each counts by its rows, and not by its labels.")
    filled = series.problems.n_labeled + series.problems.n_unlabeled > 0
    question, _ = answerable(build_question(series, job, filled)[0], summary)
    group, _ = keys.sorted_groups(series.keys.filter(filled).select(range(summary.keys.num_columns)))
    survey = Survey.of(series.units, chances=series.schema.design.label_probability is not None)
    warnings = [warning for block in blocks for warning in block.rate_warnings()]
    return ByRun(replace(survey, pooled=group), question, warnings=warnings + _late_label_warnings(runs))


def _rows(run: Summary) -> int:
    return int(run.problems.n_labeled.sum() + run.problems.n_unlabeled.sum())


def _joined_by_rate(runs: Sequence[Summary], most: int) -> list[Summary]:
    """Runs with no labels make one block. The others go by equal steps of the logarithm of their rate."""
    rates = np.array([run.problems.n_labeled.sum() / max(_rows(run), 1) for run in runs])
    steps = most - (not rates.all())
    cuts = np.geomspace(rates[rates > 0].min(), rates.max(), steps + 1)[:-1]
    block = np.searchsorted(cuts * (1 - 1e-9), rates)
    return [Summary.merge(list(compress(runs, block == number))) for number in np.unique(block)]


def _late_label_warnings(runs: Sequence[Summary]) -> list[str]:
    unlabeled = [run for run in runs if not run.problems.n_labeled.any()]
    if not unlabeled:
        return []
    share = sum(map(_rows, unlabeled)) / sum(map(_rows, runs))
    names = [part.run_id for run in unlabeled for part in run.parts if part.run_id]
    which = f" ({listed(names)})" if names else ""
    return [
        f"{len(unlabeled):,} of the {len(runs):,} merged runs{which} {'has' if len(unlabeled) == 1 else 'have'} "
        f"{share:.1%} of the rows and no labels. For those rows the model's bias is a forecast from the other runs. "
        "Summarise them again when their labels come."
    ]
