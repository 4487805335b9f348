"""The four questions, asked with a run's settings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from pas_spark.base.errors import PasError
from pas_spark.commands.job import Job
from pas_spark.commands.question import chosen_methods
from pas_spark.outputs.destination import STDOUT, Destination
from pas_spark.outputs.writing import check_destination
from pas_spark.results.answers import Answer, Comparison, Exceedance, Ranking, Rollup
from pas_spark.results.questions import resolve_key_and_groups, resolve_keys
from pas_spark.results.result import Result
from pas_spark.settings import Settings
from pas_spark.stats import methods


@dataclass(frozen=True)
class Asked:
    kind: type[Answer]
    ask: Callable[[Result, Settings], Answer]


QUESTIONS = {
    "rollup": Asked(Rollup, lambda result, settings: result.rollup(settings.to)),
    "compare": Asked(
        Comparison, lambda result, settings: result.compare(settings.key, settings.baseline, settings.within)
    ),
    "rank": Asked(Ranking, lambda result, settings: result.rank(settings.key, settings.within)),
    "above": Asked(Exceedance, lambda result, settings: result.above(settings.value or 0.0)),
}


def check_answerable(name: str, settings: Settings) -> None:
    """What can be refused before any row is read. A saved summary's keys are known only later."""
    methods.check_can_answer(chosen_methods(settings, methods.Needs())[0][0], methods.Needs(posterior=name))
    if name == "above":
        settings.require("value")
    elif settings.by and name == "rollup":
        resolve_keys(settings.to, settings.by)
    elif settings.by:
        resolve_key_and_groups(settings.key, settings.within, settings.by)


def answer_destinations(job: Job) -> dict[str, Destination]:
    """The tables that `estimate` writes beside its own. Each takes the run id, and its format from its name."""
    settings, destinations = job.settings, {}
    taken = [settings.output] if settings.output else []
    for name, question in QUESTIONS.items():
        if (output := getattr(settings, f"{name}_output")) is None:
            continue
        check_answerable(name, settings)
        if output in taken:
            raise PasError(f"Two tables would go to {output}. Give each an output of its own.")
        destination = Destination.of(
            output, question.kind.kind, None, settings.run_id, settings.overwrite, job.engine.session()
        )
        check_destination(destination, (*job.inputs, *(other for other in taken if other != STDOUT)))
        destinations[name], taken = destination, [*taken, output]
    return destinations
