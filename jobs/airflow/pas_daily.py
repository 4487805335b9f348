"""Each day: score that day's rows once, take in late labels, estimate the series, write what changed, and alert.

It needs apache-airflow-providers-apache-spark 6.2.0 or later, the Spark connection `spark_default` and the Variable
`pas_spark`, like variable.json beside this file. A task is skipped unless the Variable has the keys that it works on.
"""

from datetime import date, datetime, timedelta, timezone
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.common.compat.sdk import AirflowSkipException
from airflow.sdk import DAG, Connection, Param
from airflow.timetables.interval import CronDataIntervalTimetable

CONNECTION = "spark_default"
ENVIRONMENT = "environment"  # the folder into which Spark unpacks the archive of `scripts/package.sh --environment`


def day_of(dag_run: Any, params: dict[str, Any], days_back: int = 0) -> str:
    """The day whose rows a run reads, which is also its run id, so any second run for a day replaces the first."""
    if params["day"]:
        day = date.fromisoformat(params["day"])
    elif dag_run.logical_date:
        day = dag_run.logical_date.date()
    else:
        day = dag_run.run_after.date() - timedelta(days=1)  # a manual run takes the last whole day
    return (day - timedelta(days=days_back)).isoformat()


def key(name: str) -> str:
    """An expression for a key of the Variable. It is empty if the Variable lacks it."""
    return f"(var.json.pas_spark.get('{name}') or '')"


def template(expression: str) -> str:
    return "{{ " + expression + " }}"


class Step(SparkSubmitOperator):
    """Adds what SparkSubmitOperator cannot take from a Variable: an archive, any Spark setting, and optional flags."""

    template_fields = (*SparkSubmitOperator.template_fields, "runs_if")
    application_args: list[str]

    def __init__(self, *, runs_if: str, **options: Any) -> None:
        super().__init__(**options)
        self.runs_if = runs_if

    def execute(self, context: Any) -> None:
        if not self.runs_if:
            raise AirflowSkipException("The Variable pas_spark does not ask for this step.")
        Connection.get(CONNECTION)  # without it the operator would quietly submit to YARN
        variable = context["var"]["json"].pas_spark
        self.conf = variable.get("conf", {})
        if variable.get("environment"):
            self._archives = f"{variable['environment']}#{ENVIRONMENT}"
            paths = ("spark.executorEnv.PYTHONPATH", "spark.yarn.appMasterEnv.PYTHONPATH")
            self.conf = dict.fromkeys(paths, ENVIRONMENT) | self.conf
        self.application_args = without_empty_flags(self.application_args)
        super().execute(context)


def without_empty_flags(arguments: list[str]) -> list[str]:
    """Leaves out each empty value, and its flag."""
    following = [*arguments[1:], None]
    return [word for word, after in zip(arguments, following, strict=True) if word and after != ""]


def step(task_id: str, command: str, flags: dict[str, str], *switches: str, runs_if: str, **options: Any) -> Step:
    """A task that submits jobs/COMMAND.py with the config. The flags' values and `runs_if` are expressions."""
    arguments = ["--config", "{{ var.json.pas_spark.config }}"]
    for flag, expression in flags.items():
        arguments += [flag, template(expression)]
    return Step(
        task_id=task_id,
        name=f"pas_spark {task_id}",
        runs_if=template(f"'yes' if {runs_if} else ''"),
        conn_id=CONNECTION,
        application="{{ var.json.pas_spark.jobs }}/" + f"{command}.py",
        py_files=template(key("py_files")),
        files="{{ ([var.json.pas_spark.config] + var.json.pas_spark.get('files', [])) | join(',') }}",
        application_args=[*arguments, *switches],
        durable=False,  # a rerun is safe, and YARN's cluster mode refuses the default
        **options,
    )


DAY = "day_of(dag_run, params)"
ROWS = f"var.json.pas_spark.rows | replace('{{day}}', {DAY})"
LOOKS_BACK = f"({key('scores')} or {key('labels')})"
WINDOW = {
    "--input": "var.json.pas_spark.summaries",
    "--since": "day_of(dag_run, params, params.window_days - 1)",
    "--until": DAY,
}
SERIES = WINDOW | {"--time": "'run_id'"}

with DAG(
    "pas_daily",
    # With this timetable the logical date is the day that has just ended, not the day on which the run fires.
    schedule=CronDataIntervalTimetable("0 2 * * *", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=timezone.utc),
    catchup=False,
    max_active_runs=1,
    default_args={
        "retries": 2,
        "retry_delay": timedelta(minutes=5),
        "trigger_rule": "none_failed",  # a task that the Variable does not ask for holds up no other
        # A backfill runs beside the schedule, whatever max_active_runs says. Each table has only one task that
        # writes it, so with this no two runs write a table at once, and the last to write has read the latest labels.
        "max_active_tis_per_dag": 1,
    },
    params={
        "day": Param(None, type=["null", "string"], format="date", description="The day to run, for a manual run."),
        "window_days": Param(28, type="integer", minimum=1),
        "look_back_days": Param(28, type="integer", minimum=1, description="How many days take in late labels."),
    },
    user_defined_macros={"day_of": day_of},
    doc_md=__doc__,
) as dag:
    score = step(
        "score",
        "score",
        {"--run-id": DAY, "--input": ROWS, "--output": key("scores")},
        runs_if=key("scores"),
    )
    summarize = step(
        "summarize",
        "summarize",
        {"--run-id": DAY, "--input": ROWS, "--output": "var.json.pas_spark.summaries"},
        runs_if=f"not {LOOKS_BACK}",
    )
    refresh = step(
        "refresh",
        "refresh",
        {
            "--input": f"{key('scores')} or var.json.pas_spark.rows",
            "--labels": key("labels"),
            "--since": "day_of(dag_run, params, params.look_back_days - 1)",
            "--until": DAY,
            "--output": "var.json.pas_spark.summaries",
        },
        runs_if=LOOKS_BACK,
        trigger_rule="all_done",  # if the day's rows are missing, the earlier days still get their labels
    )
    estimate = step(
        "estimate",
        "estimate",
        {"--run-id": DAY, **WINDOW, "--output": key("estimates")},
        runs_if=key("estimates"),
    )
    series = step(
        "series",
        "estimate",
        {
            "--run-id": DAY,
            **SERIES,
            "--output": key("series"),
            "--changes-output": key("changes"),
            "--report": f"{key('report')} | replace('{{day}}', {DAY})",
        },
        runs_if=f"{key('series')} or {key('changes')} or {key('report')}",
    )
    # It fails when there is a change, and a retry would only find the same one.
    alert = step("alert", "changes", SERIES, "--fail-on-change", "--no-output", runs_if=key("changes"), retries=0)

    score >> refresh
    for task in (estimate, series):
        [summarize, refresh] >> task
    [score, series] >> alert  # a day that could not be scored fails its run, and repeats no alert of the day before
