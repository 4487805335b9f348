"""What each task of a DAG file would submit on a day.

Where Airflow is not installed, a few stand-ins take its place, with the real Jinja. test_airflow.py runs this file on
real Airflow too, and checks that both give the same: python dag_steps.py DAG_FILE VARIABLE DAY
"""

import copy
import json
import sys
from contextlib import nullcontext
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

OPERATOR_MODULE = "airflow.providers.apache.spark.operators.spark_submit"


class Skipped(Exception):
    pass


class StandInDag:
    current = None

    def __init__(self, name, default_args, params, user_defined_macros, **_):
        vars(self).update(tasks=[], default_args=default_args, params=params, user_defined_macros=user_defined_macros)

    def __enter__(self):
        StandInDag.current = self
        return self

    def __exit__(self, *_):
        StandInDag.current = None


class StandInOperator:
    template_fields = ("application", "conf", "files", "py_files", "application_args")

    def __init__(self, **options):
        self.dag = StandInDag.current
        self.dag.tasks.append(self)
        self.upstream_task_ids = set()
        unset = {"trigger_rule": "all_success", "max_active_tis_per_dag": None, "conf": None, "_archives": None}
        vars(self).update(unset | self.dag.default_args | options)

    def __rshift__(self, others):
        for other in others if isinstance(others, list) else [others]:
            other.upstream_task_ids.add(self.task_id)

    def __rrshift__(self, others):
        self.upstream_task_ids |= {other.task_id for other in others}

    def render_template_fields(self, context):
        import jinja2

        jinja = jinja2.Environment(undefined=jinja2.StrictUndefined)

        def rendered(value):
            if isinstance(value, list):
                return list(map(rendered, value))
            return value and jinja.from_string(value).render(context | self.dag.user_defined_macros)

        vars(self).update({name: rendered(getattr(self, name)) for name in self.template_fields})

    def execute(self, context):
        raise NotImplementedError


def _stand_ins():
    return {
        OPERATOR_MODULE: SimpleNamespace(SparkSubmitOperator=StandInOperator),
        "airflow.providers.common.compat.sdk": SimpleNamespace(AirflowSkipException=Skipped),
        "airflow.sdk": SimpleNamespace(DAG=StandInDag, Connection=None, Param=lambda default, **_: default),
        "airflow.timetables.interval": SimpleNamespace(CronDataIntervalTimetable=mock.Mock()),
    }


def load(dag_file):
    """The names that the file defines."""
    names = {"__doc__": ""}
    with nullcontext() if find_spec("airflow") else mock.patch.dict(sys.modules, _stand_ins()):
        exec(compile(Path(dag_file).read_text(), dag_file, "exec"), names)
    names["Connection"] = mock.Mock()  # there is no server to ask for it
    return names


def steps(names, variable, day, **params):
    """The tasks in the order in which the file makes them. One that is skipped has no `arguments`."""
    dag = names["dag"]
    context = {
        "var": {"json": SimpleNamespace(pas_spark=variable)},
        "dag_run": SimpleNamespace(logical_date=datetime.fromisoformat(f"{day}T02:00+00:00")),
        "params": {name: dag.params[name] for name in dag.params} | params,
    }
    return [_step(names, copy.copy(task), context) for task in dag.tasks]


def _step(names, task, context):
    step = {
        "task": task.task_id,
        "after": sorted(task.upstream_task_ids),
        "trigger_rule": getattr(task.trigger_rule, "value", task.trigger_rule),
        "retries": task.retries,
        "at_once": task.max_active_tis_per_dag,
    }
    task.render_template_fields(context)
    try:
        with mock.patch.object(names["SparkSubmitOperator"], "execute"):
            task.execute(context)
    except names.get("AirflowSkipException", Skipped):
        return step
    submitted = {name: getattr(task, name) for name in ("application", "files", "py_files")}
    return step | submitted | {"arguments": task.application_args, "archives": task._archives, "conf": task.conf or {}}


if __name__ == "__main__":
    print(json.dumps(steps(load(sys.argv[1]), json.loads(sys.argv[2]), sys.argv[3])))
