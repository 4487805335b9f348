"""The DAG's own steps, with the arguments that it renders, run in this process on the local engine."""

import json
from collections import Counter
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pas_spark
from pas_spark.cli import main
from tests.helpers import ROOT, assert_same
from tests.jobs import dag_steps, daily_models

pytest.importorskip("jinja2")

DAG = ROOT / "jobs" / "airflow" / "pas_daily.py"
RELEASED = Path(__file__).parent / "released"
DAYS = [(date(2026, 3, 1) + timedelta(days=number)).isoformat() for number in range(30)]
ROWS_A_DAY = 3000
QUOTA = 300
COLUMNS = {"by": "country", "label": "bad", "id": "post"}
FEATURES = ["x", "number"]


def rows_of(number, jump=0.0):
    """With every label. The days differ in size, and `jump` raises the rate in a way that no model sees."""
    rng = np.random.default_rng(number)
    size = ROWS_A_DAY + 2000 * (number % 3)
    numbers = 100_000 * number + np.arange(size)
    country = rng.integers(0, 5, size)
    x = rng.normal(0.1 * country, 1)
    chance = 1 / (1 + np.exp(-(2 * x - 2.5)))
    bad = rng.random(size) < chance + jump * (1 - chance)
    columns = {"post": [f"p{n}" for n in numbers], "number": numbers, "country": [f"c{c}" for c in country]}
    return pd.DataFrame(columns | {"x": x, "bad": bad.astype(float)})


def with_quota(rows):
    return rows.assign(bad=rows.bad.where(rows.index < QUOTA))


class Deployment:
    """A Variable with the keys of an example, a DAG file, and Airflow's rules for which task runs."""

    def __init__(self, folder, dag_file, example, **keys):
        self.folder = folder
        self.names = dag_steps.load(dag_file)
        self.variable = {name: str(folder / name) for name in json.loads(example.read_text())}
        self.variable |= {"jobs": str(ROOT / "jobs"), "rows": f"{folder}/rows/{{day}}", "files": [], **keys}
        self.configure("first")

    def configure(self, model, **more):
        """With an output, as conf/reviews.yaml has. No step may write there."""
        config = COLUMNS | {"model": f"{daily_models.__name__}:{model}", "features": FEATURES}
        (self.folder / "config").write_text(json.dumps(config | {"output": str(self.folder / "never")} | more))

    def add(self, day, rows):
        (self.folder / "rows" / day).mkdir(parents=True)
        rows.to_parquet(self.folder / "rows" / day / "rows.parquet")

    def add_labels(self, name, rows):
        (self.folder / "labels").mkdir(exist_ok=True)
        rows.dropna()[["post", "bad"]].to_csv(self.folder / "labels" / f"{name}.csv", index=False)

    def run(self, day, before_try=None, **params):
        """Each task's exit codes, one for each try. A task that is skipped or held up has none."""
        codes = {}
        failed = set()
        for step in dag_steps.steps(self.names, self.variable, day, **params):
            task = step["task"]
            if failed & set(step["after"]) and step["trigger_rule"] != "all_done":
                failed.add(task)
            elif "arguments" in step:
                codes[task] = self._tries(step, before_try)
                failed |= {task} if codes[task][-1] else set()
        assert not (self.folder / "never").exists()
        return codes

    def _tries(self, step, before_try):
        assert Path(step["application"]).exists()
        codes = []
        while not codes or (codes[-1] and len(codes) <= step["retries"]):
            if before_try:
                before_try(step["task"], len(codes))
            codes.append(main([Path(step["application"]).stem, *step["arguments"], "--engine", "local"]))
        return codes

    def table(self, name, day):
        return pd.read_parquet(self.folder / name).query("run_id == @day").reset_index(drop=True)


@pytest.fixture
def current(tmp_path):
    return Deployment(tmp_path, DAG, DAG.with_name("variable.json"))


@pytest.mark.slow
def test_thirty_days(current, capsys):
    missing, retried, retrained, jumped, delay = 9, 13, 17, 24, 3
    full = {number: rows_of(number, jump=0.17 * (number == jumped)) for number in range(30) if number != missing}
    half_written = current.folder / "labels" / "uploading.csv"

    def spoil_first_try(task, attempt):
        if task == "refresh" and attempt == 0:
            half_written.write_text("post,bad\np1,ye")
        elif task == "refresh":
            half_written.unlink()

    daily_models.SEEN.clear()
    codes = []
    for number, day in enumerate(DAYS):
        current.configure("retrained" if number >= retrained else "first")
        if number in full:
            current.add(day, full[number].drop(columns="bad"))
        if number - delay in full:
            current.add_labels(day, with_quota(full[number - delay]))
        days = {"look_back_days": 5, "window_days": 28 if day == DAYS[-1] else 10}  # short, to be quick
        codes.append(current.run(day, spoil_first_try if number == retried else None, **days))

    expected = [{"score": [0], "refresh": [0], "series": [0], "alert": [0]} for _ in DAYS]
    expected[:delay] = [{"score": [0], "refresh": [0], "series": [2, 2, 2]}] * delay  # no day has a label yet
    expected[missing] = {"score": [2, 2, 2], "refresh": [0], "series": [0]}
    expected[retried]["refresh"] = [2, 0]
    expected[jumped + delay]["alert"] = [3]
    assert dict(zip(DAYS, codes, strict=True)) == dict(zip(DAYS, expected, strict=True))
    assert f"Changed: run_id='{DAYS[jumped]}'" in capsys.readouterr().err

    # Each task gives the model a few rows again, in small batches, to check that it is repeatable.
    times_scored = Counter(np.concatenate([batch for batch in daily_models.SEEN if len(batch) > 4]).tolist())
    assert times_scored == Counter(pd.concat(full.values()).number)

    changes = current.table("changes", DAYS[-1])
    assert changes[changes.changed].run_id_key.tolist() == [DAYS[jumped]]
    truth = {DAYS[number]: rows.bad.mean() for number, rows in full.items()}
    assert np.abs(changes.estimate - changes.run_id_key.map(truth)).max() < 0.06

    # The last day's series is that of a job which had each label from the start, and ran the model itself.
    for number, rows in full.items():
        rows = with_quota(rows) if number + delay < len(DAYS) else rows.assign(bad=np.nan)
        model = daily_models.retrained if number >= retrained else daily_models.first
        place = {"output": current.folder / "direct", "run_id": DAYS[number]}
        pas_spark.summarize(rows, **COLUMNS, model=model, features=FEATURES, **place)
    direct = pas_spark.estimate(current.folder / "direct", time="run_id", since=DAYS[2], engine="local")
    assert_same(current.table("series", DAYS[-1]), direct.to_pandas())
    warnings = pas_spark.read_diagnostics(current.folder / "series", DAYS[-1])["warnings"]
    assert set(warnings) == set(direct.diagnostics["warnings"])
    assert any(DAYS[missing] in warning for warning in warnings)


def pooled(days):
    rows = pd.concat([with_quota(rows_of(3 * number)) for number in range(days)])
    return pas_spark.estimate(rows, **COLUMNS, model=daily_models.first, features=FEATURES).to_pandas()


@pytest.mark.parametrize("dag_file", [RELEASED / "pas_daily.py.txt", DAG], ids=["released DAG", "new DAG"])
def test_the_released_variable_gets_the_released_tables(tmp_path, dag_file):
    deployment = Deployment(tmp_path, dag_file, RELEASED / "variable.json")
    for number in range(2):
        deployment.add(DAYS[number], with_quota(rows_of(3 * number)))
        assert deployment.run(DAYS[number]) == {"summarize": [0], "estimate": [0]}
    assert {path.name for path in tmp_path.iterdir()} == {"config", "rows", "summaries", "estimates"}
    found = deployment.table("estimates", DAYS[1])
    assert list(found.columns) == [*pooled(2).columns, "run_id"]
    assert_same(found, pooled(2))


def test_with_the_released_variable_the_new_dag_submits_what_the_released_one_did():
    def submitted(dag_file):
        variable = json.loads((RELEASED / "variable.json").read_text())
        steps = [step for step in dag_steps.steps(dag_steps.load(dag_file), variable, DAYS[0]) if "arguments" in step]
        for step in steps:
            step["arguments"] = dict(zip(step["arguments"][::2], step["arguments"][1::2], strict=True))
            del step["after"], step["trigger_rule"], step["at_once"]
        return steps

    assert submitted(DAG) == submitted(RELEASED / "pas_daily.py.txt") != []


def test_a_released_deployment_goes_on_with_its_tables_when_it_gains_the_new_keys(tmp_path):
    deployment = Deployment(tmp_path, DAG, RELEASED / "variable.json")
    deployment.add(DAYS[0], with_quota(rows_of(0)))
    deployment.run(DAYS[0])
    deployment.variable |= {name: str(tmp_path / name) for name in ("scores", "labels", "series", "changes")}
    deployment.add(DAYS[1], rows_of(3).drop(columns="bad"))
    deployment.add_labels("late", with_quota(rows_of(3)))
    assert deployment.run(DAYS[1]) == {task: [0] for task in ("score", "refresh", "estimate", "series", "alert")}
    assert_same(deployment.table("estimates", DAYS[1]), pooled(2))
    assert sorted(set(deployment.table("series", DAYS[1]).run_id_key)) == DAYS[:2]
    (warning,) = pas_spark.read_diagnostics(tmp_path / "series", DAYS[1])["warnings"]
    assert "26 periods have no rows" in warning
    assert not pas_spark.read_diagnostics(tmp_path / "estimates", DAYS[1])["warnings"]


def test_rows_that_hold_their_predictions_need_no_saved_scores(current):
    del current.variable["scores"]
    (current.folder / "config").write_text(json.dumps(COLUMNS | {"prediction": "x"}))
    for number in range(2):
        current.add(DAYS[number], rows_of(number).drop(columns="bad"))
    current.add_labels("late", with_quota(rows_of(0)))
    assert current.run(DAYS[1]) == {"refresh": [0], "series": [0], "alert": [0]}
    assert current.table("series", DAYS[1]).groupby("run_id_key").n_labeled.sum().tolist() == [QUOTA, 0]


def test_a_day_with_no_rows_and_a_report_for_each_day(current):
    pytest.importorskip("matplotlib")
    current.add(DAYS[0], rows_of(0).drop(columns="bad"))
    current.add(DAYS[1], rows_of(1).drop(columns="bad")[:0])
    current.add_labels("late", with_quota(rows_of(0)))
    current.run(DAYS[0])
    current.variable["report"] = f"{current.folder}/{{day}}.html"
    assert current.run(DAYS[1]) == {"score": [0], "refresh": [0], "series": [0], "alert": [0]}
    assert set(current.table("series", DAYS[1]).run_id_key) == {DAYS[0]}
    assert (current.folder / f"{DAYS[1]}.html").exists()


def test_the_variable_can_ship_an_environment_and_give_spark_settings(current):
    current.variable |= {"environment": "hdfs:///environment.tar.gz", "conf": {"spark.executor.memory": "8g"}}
    steps = dag_steps.steps(current.names, current.variable, DAYS[0])
    assert {step["at_once"] for step in steps} == {1}
    assert steps[0]["archives"] == "hdfs:///environment.tar.gz#environment"
    assert steps[0]["conf"] == {
        "spark.executorEnv.PYTHONPATH": "environment",
        "spark.yarn.appMasterEnv.PYTHONPATH": "environment",
        "spark.executor.memory": "8g",
    }
