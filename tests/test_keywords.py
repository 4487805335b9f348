"""Each setting is a keyword that `help`, an editor and mypy can see."""

import inspect
import re
import sys
import typing

import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.base.converters import Whole
from pas_spark.base.declarations import Declaration
from pas_spark.settings import DECLARATIONS, names_for, validate
from scripts import update_keywords
from tests.helpers import COLUMNS, ROOT, make_rows, run

COMMANDS = ["estimate", "summarize", "refresh", "score", "backtest", "plan"]


def test_the_functions_have_the_settings_as_they_are_declared():
    source = update_keywords.API.read_text()
    assert update_keywords.with_keywords(source) == source, "run scripts/update_keywords.py"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_setting_is_a_typed_and_documented_keyword(command):
    function = getattr(pas_spark, command)
    names = {"data", *names_for(command)} - {"input"}
    assert set(inspect.signature(function).parameters) == names
    assert set(typing.get_type_hints(function)) == {*names, "return"}
    assert names <= set(re.findall(r"^    (\w+): \S", inspect.getdoc(function), re.MULTILINE))


@pytest.mark.parametrize("command", COMMANDS)
def test_a_default_and_none_are_as_good_as_leaving_a_keyword_out(command):
    parameters = inspect.signature(getattr(pas_spark, command)).parameters.values()
    defaults = {one.name: one.default for one in parameters if one.default is not one.empty}
    assert validate(command, defaults) == validate(command, dict.fromkeys(defaults)) == validate(command, {})


def test_none_reaches_the_run_as_the_default():
    assert pas_spark.estimate(data=make_rows(), **COLUMNS, alpha=None).diagnostics["alpha"] == 0.1


@pytest.mark.parametrize("function", [*COMMANDS, "load_summary"])
def test_an_unknown_keyword_is_told_the_nearest(function):
    with pytest.raises(PasError, match=rf"{function} has no setting 'enginr'\. Did you mean 'engine'"):
        getattr(pas_spark, function)("rows.csv", enginr="local")
    with pytest.raises(PasError, match="first argument"):
        getattr(pas_spark, function)("rows.csv", input="rows.csv")


def test_one_declaration_adds_a_keyword(monkeypatch):
    monkeypatch.setitem(DECLARATIONS, "rounds", Declaration("plan", Whole(1), 3, "How many rounds to plan."))
    before = update_keywords.API.read_text()
    added = [line for line in update_keywords.with_keywords(before).splitlines() if line not in before.splitlines()]
    assert added == ["    rounds: int | None = 3,", "        rounds: How many rounds to plan."]


PROGRAM = """
import datetime
from pathlib import Path

import pandas as pd
import pas_spark

rows = pd.DataFrame()
keys = ["shop", "month"]
methods = ["pas", "ppi"]
result = pas_spark.estimate(rows, by=keys, label="y", prediction=("f", "g"), method=methods, alpha=0.05)
pas_spark.estimate(Path("rows.csv"), by="shop", bounds=(1, 5), bands=0.5, output=Path("out"), report=Path("r.html"))
pas_spark.estimate([rows, "more.csv"], bounds=[0.0, 1.0], bands=[0.5, 1], method="all", estimand="table")
pas_spark.estimate(rows, alpha=None, estimand=None, by=None, overwrite=None, run_id=datetime.date.today())
pas_spark.estimate(rows, moments=rows, label_map={"good": 1, "bad": 0}, missing_labels=-1, baseline=3)
pas_spark.estimate(rows, moments="known", known_moments=Path("m.csv"), label_map={0: 1.0}, missing_labels=["?", -1])
summary = pas_spark.summarize(rows, labels=[Path("a.xlsx")], id="item", run_id=datetime.datetime.now(), sheet="one")
summary += pas_spark.load_summary(Path("summaries"), since=datetime.date.today(), until="2026-12", engine="local")
pas_spark.score(rows, model=pas_spark.Model(len), features="x", classes=[0, 2], class_values=range(5), keep=keys)
pas_spark.score("table:posts", model=Path("rater.pt2"), features=["a", "b"], classes="spam").to_pandas()
pas_spark.backtest(rows, fraction=(0.1, 0.2), splits=50, method=("pas", "ppi")).report("backtest.html")
pas_spark.plan(result, budget=100, to_label=Path("next.csv"), width=None).rows

pas_spark.estimate(rows, clustr="document")  # wrong
pas_spark.estimate(rows, alpha="high")  # wrong
pas_spark.estimate(rows, estimand="tabel")  # wrong
pas_spark.estimate(rows, method="pass")  # wrong
pas_spark.estimate(rows, moments="poled")  # wrong
pas_spark.summarize(rows, alpha=0.05)  # wrong
pas_spark.score(rows, model="rater.pt2")  # wrong
pas_spark.plan(rows, budget=0.5)  # wrong
pas_spark.estimat(rows)  # wrong
result.rolup()  # wrong
"""


@pytest.mark.slow
def test_mypy_flags_the_mistakes_in_a_program_and_nothing_else(tmp_path, monkeypatch):
    pytest.importorskip("mypy")
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    (tmp_path / "program.py").write_text(PROGRAM)
    # The libraries that are slow to analyse are skipped. None of the types under test comes from them.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nignore_missing_imports = True\nfollow_imports = silent\n"
        "[mypy-pyarrow.*,torch.*,transformers.*,pyspark.*,matplotlib.*]\n"
        "follow_imports = skip\nfollow_imports_for_stubs = True\n"
    )
    printed = run(sys.executable, "-m", "mypy", "program.py", cwd=tmp_path, code=1).stdout
    flagged = {int(number) for number in re.findall(r"^program\.py:(\d+): error", printed, re.MULTILINE)}
    assert flagged == {number for number, line in enumerate(PROGRAM.split("\n"), 1) if "# wrong" in line}, printed
