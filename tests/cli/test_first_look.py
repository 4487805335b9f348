"""What a new user sees: the terminal, the help and the demo."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from pas_spark import cli
from pas_spark.cli import flags
from pas_spark.cli.help import COMMANDS, flag
from pas_spark.settings import DECLARATIONS, names_for
from pas_spark.stats.methods import METHODS
from tests.helpers import FLAGS, SHARED, make_rows, needs_shared


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed(capsys, *arguments):
    assert cli.main([*arguments, "--engine", "local"]) == 0
    return "".join(reversed(capsys.readouterr()))


@pytest.mark.parametrize(("extra", "rows"), [([], 64), (["--output", "out"], 64), (["--method", "pas", "ppi"], 128)])
def test_every_row_of_a_small_result_is_shown_with_its_level(capsys, extra, rows):
    make_rows(64).to_csv("rows.csv")
    text = printed(capsys, "estimate", "--input", "rows.csv", *FLAGS, "--alpha", "0.05", *extra)
    assert len(re.findall(r"(?m)^ +p\d{4} ", text)) == rows and "95% interval" in text and "more labels" in text


def test_of_a_large_result_the_terminal_says_what_it_left_out(capsys):
    make_rows(201).to_csv("rows.csv")
    text = printed(capsys, "estimate", "--input", "rows.csv", *FLAGS)
    assert len(re.findall(r"(?m)^ +p\d{4} ", text)) == 20 and "the highest and the lowest of 201 groups" in text


@pytest.mark.parametrize("command", COMMANDS)
def test_help_starts_with_a_valid_example_and_names_every_flag(capsys, command):
    texts = []
    for option in ("--help", "--help-all"):
        with pytest.raises(SystemExit):
            cli.main([command, option])
        texts.append(capsys.readouterr().out)
    short, whole = texts
    example = short.split("\n\n")[0].replace("\\", "").split()
    assert example[:3] == ["Example:", "pas-spark", command] and flags.parse(example[2:])["input"]
    assert len(short.splitlines()) <= 70 and not re.search(r"[ (]problem", whole)
    for name in names_for(command):
        assert flag(name) in short.split() or f"{flag(name)}," in short
        assert DECLARATIONS[name].description in " ".join(whole.split())
    assert all(name in short for name in METHODS) == ("method" in names_for(command))


@pytest.mark.slow
def test_the_demo_is_honest(capsys):
    pytest.importorskip("matplotlib")
    text = printed(capsys, "demo")
    table = pd.read_parquet("out/demo/estimates").merge(pd.read_parquet("out/demo/truth.parquet"))
    errors = ((table.estimate - table.truth) ** 2).groupby(table.method).mean()
    ours = table[table.method == "calibrated_pas"]
    assert (ours.n_labeled + ours.n_unlabeled).sum() == 1_000_000
    assert 0.86 <= ours.truth.between(ours.ci_lower, ours.ci_upper).mean() <= 0.95
    assert 0.4 < errors.calibrated_pas / errors.pas < 0.85
    assert 1 / 1.4 < float(re.search(r"error (\S+) times the real", text)[1]) < 1.4
    assert text.endswith("out/demo/report.html\n") and "Warning" not in text
    # The truth comes from a formula, which the mean of the random labels checks.
    labels = pd.read_parquet("out/demo/estimates").query("method == 'shrink_classical'")
    assert np.average(labels.label_mean, weights=labels.n_labeled) == pytest.approx(ours.truth.mean(), abs=0.005)


@needs_shared
def test_three_commands_answer_for_summeval(capsys):
    rows = pd.read_csv(SHARED / "summeval.csv")
    documents = rows.document.unique()
    rows.assign(score=rows.score.where(rows.document.isin(documents[:15]))).to_csv("rows.csv")
    given = shlex.split("--input rows.csv --by system aspect --label score --prediction judge_* --cluster document")
    ranked = printed(capsys, "rank", *given, "--key", "system")
    assert all(f"{system} " in ranked for system in rows.system.unique()) and "rank_lower" in ranked
    assert "The best prediction is judge_" in printed(capsys, "estimate", *given)
    named = re.search(r"is one of: (.*)\.", printed(capsys, "plan", *given, "--budget", "320"))[1].split(", ")
    assert len(named) == 5 and set(named) <= set(map(str, documents[15:]))


def test_a_plan_says_where_its_sheet_should_go_unless_it_can_name_clusters(capsys):
    make_rows().assign(doc=lambda rows: rows.id % 26).to_csv("rows.csv")
    given = ["plan", "--input", "rows.csv", *FLAGS, "--id", "id", "--budget", "24"]
    assert re.search(r"whose doc is one of: \d+, \d+\.\nPut their labels", printed(capsys, *given, "--cluster", "doc"))
    assert cli.main(given) == 2 and "--to-label next.csv" in capsys.readouterr().err


def test_an_overall_figure_outside_the_estimates_is_explained(capsys):
    # The model says 0, and the labels' mean is 0.1, with a standard error of 0.09.
    place = np.arange(400) % 100
    rows = pd.DataFrame({"g": np.arange(400) // 100, "f": 0.01 * (-1) ** (place // 2), "y": 0.1 + (-1.0) ** place})
    rows.assign(y=rows.y.where(place < 32)).to_csv("rows.csv")
    assert "It lies outside the range of the groups' estimates" in printed(
        capsys, "estimate", "--input", "rows.csv", *FLAGS
    )


def test_a_close_second_prediction_is_named(capsys):
    make_rows(40).assign(twin=lambda rows: rows.f + 0.1 * np.sin(rows.id)).to_csv("rows.csv")
    text = printed(capsys, "estimate", "--input", "rows.csv", *FLAGS, "twin")
    assert re.search(r"The best prediction is (f\. twin|twin\. f) is close\.", text)


def test_a_plan_with_chances_needs_its_sheet_even_for_clusters(capsys):
    make_rows().assign(doc=lambda rows: rows.id % 26, p=0.2).to_csv("rows.csv")
    design = ["--id", "id", "--cluster", "doc", "--label-probability", "p"]
    assert cli.main(["plan", "--input", "rows.csv", *FLAGS, *design, "--budget", "24"]) == 2
    assert "--to-label next.csv" in capsys.readouterr().err


def test_a_large_result_with_no_estimate_still_shows_rows(capsys):
    make_rows(201).assign(y=lambda rows: 0 * rows.y).to_csv("rows.csv")
    text = printed(capsys, "estimate", "--input", "rows.csv", *FLAGS, "--metric", "precision", "--threshold", "50")
    assert len(re.findall(r"(?m)^ +p\d{4} .*no predicted positives", text)) == 20
