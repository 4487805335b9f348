import re
import shlex

import pandas as pd
import pytest

import pas_spark
from pas_spark import cli
from pas_spark.cli import flags
from pas_spark.settings import DECLARATIONS
from pas_spark.stats import methods
from tests.helpers import COLUMNS, ROOT, estimates, make_rows

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(block):
    return [
        words
        for line in block.replace("\\\n", " ").splitlines()
        if (words := shlex.split(re.sub(r"(^| )#.*", "", line)))
    ]


@pytest.mark.parametrize(
    "name", ["README.md", "docs/walkthrough.md", "docs/models.md", "docs/designs.md", "docs/questions.md"]
)
def test_the_examples_run(name, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pas_spark.commands.job.default_engine", lambda: "local")
    scope = {}
    for language, block in blocks(ROOT / name):
        if language == "python":
            exec(block, scope)
        for program, *arguments in commands(block) if language == "sh" else ():
            if program == "scripts/demo.sh":
                assert cli.main(["demo", "--problems", "50"]) == 0
            elif program == "pas-spark":
                assert cli.main(arguments) == 0
    assert len(scope["result"]) > 0


def test_the_cluster_commands_have_valid_flags():
    submits = [
        words
        for _, block in blocks(ROOT / "docs" / "deployment.md")
        for words in commands(block)
        if words[0] == "spark-submit"
    ]
    assert len(submits) == 4
    for words in submits:
        job = next(index for index, word in enumerate(words) if word.endswith("jobs/estimate.py"))
        assert flags.parse(["estimate", *words[job + 1 :]])["output"]
        assert (ROOT / words[words.index("--properties-file") + 1]).exists()


def test_the_reference_describes_every_setting():
    text = (ROOT / "docs" / "reference.md").read_text()
    for name, field in DECLARATIONS.items():
        assert re.search(rf"^\| `{name}` \|.*{re.escape(field.description)}", text, re.MULTILINE), name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or re.search(
            rf"^#+ {anchor.replace('-', '.')}$", target.read_text(), re.MULTILINE | re.IGNORECASE
        ), anchor


def test_the_recipe_adds_an_estimator(monkeypatch):
    scope = {}
    exec(blocks(ROOT / "docs" / "architecture.md")[0][1], scope)
    monkeypatch.setitem(methods.METHODS, "halfway", methods.Method(scope["halfway"]))
    rows = pd.DataFrame({"g": "a", "y": [1, 3, None, None], "f": [0, 2, 5, 7]})
    assert estimates(rows, method="halfway").estimate.tolist() == [(2 + 6) / 2]
    assert "halfway" in set(pas_spark.backtest(make_rows(), **COLUMNS, splits=2).to_pandas().method)
