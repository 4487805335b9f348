"""A window of runs that were labelled at different rates.

Their summaries add up exactly, but the sum's labels then speak for another mix of runs than its rows are. So the runs
are fitted as a series, and each group's figure is the mean of its runs', weighted by their rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pas_spark.base.errors import listed
from pas_spark.base.logs import log
from pas_spark.commands.job import Job
from pas_spark.commands.question import answerable, build_question
from pas_spark.stats.fit import Question
from pas_spark.stats.survey import Survey
from pas_spark.summary import Summary
from pas_spark.tables import keys


def survey_by_run(summary: Summary, job: Job) -> tuple[Survey, Question] | None:
    """None if the runs were labelled alike, if they can no longer be told apart, or if that would take too much."""
    if not summary.rate_warnings() or sum(map(len, summary.runs)) > job.settings.max_problems:
        return None
    series = summary.by_run()
    if series is None:
        return None
    log.info("The runs were labelled at different rates, so each counts by its rows, and not by its labels.")
    filled = series.problems.n_labeled + series.problems.n_unlabeled > 0
    question, _ = answerable(build_question(series, job, filled)[0], summary)
    group, _ = keys.sorted_groups(series.keys.filter(filled).select(range(summary.keys.num_columns)))
    if not summary.keys.num_columns:
        group = np.zeros(filled.sum(), dtype=np.intp)
    survey = Survey.of(series.units, chances=series.schema.design.label_probability is not None)
    return replace(survey, pooled=group), question


def by_run_warnings(summary: Summary) -> list[str]:
    """What telling the runs apart does not cure."""
    runs = [run for run in summary.runs if len(run)]
    warnings = [warning for run in runs for warning in run.rate_warnings()]
    unlabeled = [run for run in runs if not run.problems.n_labeled.any()]
    if unlabeled:
        share = sum(run.problems.n_unlabeled.sum() for run in unlabeled) / summary.sample.rows.sum()
        names = [part.run_id for run in unlabeled for part in run.parts if part.run_id]
        warnings.append(
            f"{len(unlabeled):,} of the {len(runs):,} merged runs{f' ({listed(names)})' if names else ''} "
            f"{'has' if len(unlabeled) == 1 else 'have'} {share:.1%} of the rows and no labels. For those rows the "
            "model's bias is a forecast from the other runs. Summarise them again when their labels come."
        )
    return warnings
