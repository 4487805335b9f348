"""`rollup`, `compare`, `rank` and `above`: estimate, and answer one question."""

from dataclasses import replace

from pas_spark.commands.answers import QUESTIONS, check_answerable
from pas_spark.commands.estimate import estimate_summary
from pas_spark.commands.job import Job
from pas_spark.commands.question import check_question
from pas_spark.commands.summarize import gather
from pas_spark.outputs.writing import write_table
from pas_spark.results.answers import Answer


def run(job: Job, name: str) -> Answer:
    check_question(job.settings)
    check_answerable(name, job.settings)
    destination = job.destination(QUESTIONS[name].kind.kind)
    answer = QUESTIONS[name].ask(estimate_summary(gather(job), job), job.settings)
    answer = replace(answer, diagnostics=answer.diagnostics | {"settings": job.settings.recorded(name)})
    if destination:
        write_table(answer.table, answer.diagnostics, destination, answer.inputs)
    return answer
