"""The questions, asked with a run's settings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pas_spark.commands.job import Job
from pas_spark.commands.question import chosen_methods
from pas_spark.outputs.destination import Destination
from pas_spark.results.answers import Answer, Changes, Comparison, Exceedance, Ranking, Rollup
from pas_spark.results.questions import resolve_key_and_groups, resolve_keys
from pas_spark.results.result import Result
from pas_spark.results.strengths import Strengths, resolve_sides
from pas_spark.settings import Settings
from pas_spark.stats import methods


@dataclass(frozen=True)
class Asked:
    kind: type[Answer]
    ask: Callable[[Result, Settings], Answer]


QUESTIONS = {
    "rollup": Asked(Rollup, lambda result, settings: result.rollup(settings.to)),
    "compare": Asked(
        Comparison, lambda result, settings: result.compare(settings.key, settings.baseline, within=settings.within)
    ),
    "rank": Asked(Ranking, lambda result, settings: result.rank(settings.key, within=settings.within)),
    "strengths": Asked(Strengths, lambda result, settings: result.strengths(settings.key, settings.within)),
    "above": Asked(Exceedance, lambda result, settings: result.above(settings.value or 0.0)),
    "changes": Asked(
        Changes, lambda result, settings: result.changes(settings.to, settings.window, settings.false_alarm_rate)
    ),
}


def check_answerable(name: str, settings: Settings) -> None:
    """What can be refused before any row is read. A saved summary's keys are known only later."""
    methods.check_can_answer(chosen_methods(settings, methods.Needs())[0][0], methods.Needs(posterior=name))
    if name == "above":
        settings.require("value")
    elif settings.by and name in ("rollup", "changes"):
        resolve_keys(settings.to, settings.result_keys)
    elif settings.by and name == "strengths":
        resolve_sides(settings.key, settings.within, settings.result_keys)
    elif settings.by:
        resolve_key_and_groups(settings.key, settings.within, settings.result_keys)


def answer_destinations(job: Job) -> dict[str, Destination]:
    """The tables that `estimate` writes beside its own. Each takes the run id, and its format from its name."""
    if job.settings.fail_on_change:
        check_answerable("changes", job.settings)
    destinations = {}
    for name, question in QUESTIONS.items():
        location = getattr(job.settings, f"{name}_output")
        if location is not None:
            check_answerable(name, job.settings)
            destinations[name] = job.side_destination(location, question.kind.kind)
    return destinations
