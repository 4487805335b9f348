import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit

import pas_spark
from pas_spark import PasError, cli

SKILL = {"a": -0.75, "b": -0.25, "c": 0.25, "d": 0.75}
SIDES = {"by": ["left", "right"], "label": "won"}
JUDGED = SIDES | {"prediction": "judge"}


def matches(skill=SKILL, each=200, advantage=0.0, both_orders=True, labeled=1.0, seed=0):
    rng = np.random.default_rng(seed)
    pairs = (itertools.permutations if both_orders else itertools.combinations)(skill, 2)
    rows = pd.DataFrame([pair for pair in pairs for _ in range(each)], columns=["left", "right"])
    won = rng.random(len(rows)) < expit(rows.left.map(skill) - rows.right.map(skill) + advantage)
    rows["judge"] = 1.0 * (won ^ (rng.random(len(rows)) < 0.2))
    rows["full"] = 1.0 * won
    return rows.assign(won=rows.full.where(rng.random(len(rows)) < labeled))


def played(*games):
    return pd.DataFrame(games, columns=["left", "right", "won"])


def by_likelihood(rows, with_advantage=False, weight=1.0):
    """The strengths in the order of the names, and the advantage, by a general optimiser on the single matches."""
    players = pd.Index(sorted({*rows.left, *rows.right}))

    def loss(x):
        lead = x[players.get_indexer(rows.left)] - x[players.get_indexer(rows.right)] + with_advantage * x[-1]
        return -np.mean(weight * (rows.full * log_expit(lead) + (1 - rows.full) * log_expit(-lead)))

    x = minimize(loss, np.zeros(len(players) + 1), tol=1e-9).x
    return x[:-1] - x[:-1].mean(), x[-1]


def by_name(strengths):
    return strengths.to_pandas().set_index("level").sort_index()


def test_two_players_by_hand():
    # a scores 3 of 4 with two ties, in both orders: odds of 3 to 1.
    rows = played(("a", "b", 1), ("a", "b", 0.5), ("b", "a", 0), ("b", "a", 0.5))
    found = pas_spark.estimate(rows, **SIDES, estimand="table").strengths().to_pandas()
    assert " ".join(found) == "level estimate ci_lower ci_upper rank rank_lower rank_upper win_rate rating status"
    assert found.level.tolist() == ["a", "b"] and found.rank_upper.tolist() == [1, 2]
    np.testing.assert_allclose(found.estimate, [np.log(3) / 2, -np.log(3) / 2])
    np.testing.assert_allclose(found.win_rate, [0.75, 0.25])
    np.testing.assert_allclose(found.rating, [1000 + 200 * np.log10(3), 1000 - 200 * np.log10(3)])


@pytest.mark.parametrize(("both_orders", "advantage"), [(False, 0), (True, 0), (True, 0.5)])
def test_a_fully_labelled_table_has_the_strengths_of_greatest_likelihood(both_orders, advantage):
    rows = matches(both_orders=both_orders, advantage=advantage).sample(frac=0.7, random_state=0)
    found = pas_spark.estimate(rows, **JUDGED, estimand="table").strengths()
    expected, expected_advantage = by_likelihood(rows, with_advantage=advantage > 0)
    np.testing.assert_allclose(by_name(found).estimate, expected, atol=1e-4)
    reported = [each["estimate"] for each in found.diagnostics["first_advantage"]]
    assert reported == pytest.approx([expected_advantage] if advantage else [], abs=1e-4)


def test_rows_count_by_their_weight():
    rows = matches(each=40).assign(w=lambda rows: 1 + 5 * (rows.left == "a") + rows.judge)
    found = pas_spark.estimate(rows, **JUDGED, row_weight="w", estimand="table").strengths()
    np.testing.assert_allclose(by_name(found).estimate, by_likelihood(rows, weight=rows.w)[0], atol=1e-4)


def test_the_intervals_of_the_labels_alone_are_the_textbook_ones():
    rows = matches(each=500, both_orders=False)
    found = by_name(pas_spark.estimate(rows, **SIDES, method="classical").strengths())
    design = pd.get_dummies(rows.left).reindex(columns=list(SKILL), fill_value=0).astype(float).to_numpy()
    design = design - pd.get_dummies(rows.right).reindex(columns=list(SKILL), fill_value=0).astype(float).to_numpy()
    chance = expit(design @ found.estimate.to_numpy())
    errors = np.sqrt(np.diag(np.linalg.pinv(design.T * (chance * (1 - chance)) @ design, 1e-10)))
    np.testing.assert_allclose(found.ci_upper - found.estimate, 1.645 * errors, rtol=0.03)


def test_a_review_queue_is_undone_and_a_saved_summary_gives_the_same(tmp_path):
    rows = matches(each=3000, both_orders=False)
    rows["won"] = rows.full.where(np.random.default_rng(1).random(len(rows)) < np.where(rows.judge > 0, 0.5, 0.05))
    pas_spark.summarize(rows, **JUDGED, bands=[0.5], output=tmp_path / "saved", run_id="one")
    found = by_name(pas_spark.estimate(rows, **JUDGED, bands=[0.5]).strengths())
    np.testing.assert_allclose(found.estimate, list(SKILL.values()), atol=0.1)
    pd.testing.assert_frame_equal(by_name(pas_spark.estimate(tmp_path / "saved", engine="local").strengths()), found)


def test_each_category_has_its_own_strengths_and_they_pool_without_within():
    reversed_skill = {name: -skill for name, skill in SKILL.items() if name != "d"}
    rows = pd.concat([matches().assign(topic="code"), matches(reversed_skill).assign(topic="poems")], ignore_index=True)
    result = pas_spark.estimate(rows, **JUDGED | {"by": ["topic", "left", "right"]}, estimand="table")
    found = result.strengths(within="topic").to_pandas()
    assert "".join(found.level) == "dcbaabc" and found["rank"].tolist() == [1, 2, 3, 4, 1, 2, 3]
    np.testing.assert_allclose(found.estimate[4:], by_likelihood(rows[rows.topic == "poems"])[0], atol=1e-4)
    np.testing.assert_allclose(by_name(result.strengths()).estimate, by_likelihood(rows)[0], atol=1e-4)


def test_periods_are_pooled_or_each_has_its_own_strengths():
    days = [matches(SKILL | {"a": day - 1}, labeled=0.5, seed=day).assign(day=day) for day in range(4)]
    rows = pd.concat(days, ignore_index=True)
    result = pas_spark.estimate(rows, **JUDGED, time="day", estimand="table")
    np.testing.assert_allclose(by_name(result.strengths()).estimate, by_likelihood(rows)[0], atol=0.06)
    daily = result.strengths(within="day").to_pandas().sort_values(["day", "level"])
    np.testing.assert_allclose(daily.estimate, np.concatenate([by_likelihood(day)[0] for day in days]), atol=0.2)


@pytest.mark.parametrize("estimand", ["table", "process"])
def test_players_that_are_apart_or_never_lost_have_a_status(estimand):
    others = played(*[("champion", "d", 1)] * 9, *[("a", "novice", 1)] * 9, ("x", "y", 1), ("x", "y", 0))
    rows = pd.concat([matches(each=30), others, played((None, "a", 1))])
    strengths = pas_spark.estimate(rows, **SIDES, estimand=estimand).strengths()
    found = strengths.to_pandas().dropna(subset="level").set_index("level")
    expected = {"champion": "never_lost", "novice": "never_won", "x": "not_connected", "y": "not_connected"}
    assert found.status[found.status != "ok"].to_dict() == expected
    assert found["rank"]["champion"] == 1 and found.estimate.isna().tolist() == [False] * 6 + [True] * 2
    assert "'champion' losing" in " ".join(strengths.diagnostics["warnings"])
    if estimand == "table":
        # Nine wins and one tie are odds of 19 to 1.
        assert found.estimate["champion"] - found.estimate["d"] == pytest.approx(np.log(19))
        assert np.isnan(found.ci_upper["champion"]) and np.isnan(found.ci_lower["novice"])


def test_ranking_one_side_points_to_strengths():
    result = pas_spark.estimate(matches(both_orders=False, labeled=0.3), **JUDGED)
    assert "use strengths" in result.rank("right").diagnostics["warnings"][-1]
    for other in (result, result.rank(), result.rank("left", within="right")):
        assert "strengths" not in " ".join(other.diagnostics["warnings"])


@pytest.mark.parametrize(
    ("change", "asked", "message"),
    [
        ({"won": lambda rows: 2 * rows.won}, {}, "run from 0 to 2.*label-map"),
        ({"right": lambda rows: rows.right + "!"}, {}, "Name them with key"),
        ({"right": lambda rows: rows.left}, {}, "two different players"),
        ({}, {"key": "left"}, "two keys"),
        ({}, {"within": "left"}, "two keys"),
    ],
)
def test_what_is_no_match_is_refused(change, asked, message):
    with pytest.raises(PasError, match=message):
        pas_spark.estimate(matches(each=10).assign(**change), **JUDGED).strengths(**asked)


def test_the_command_and_the_output_of_estimate_give_the_same_table(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matches(advantage=0.6, labeled=0.5).to_csv("rows.csv", index=False)
    flags = "--input rows.csv --by left right --label won --prediction judge --engine local"
    assert cli.main(f"strengths {flags} --output alone.csv".split()) == 0
    assert "Going first matters: between equals, left wins 6" in capsys.readouterr().err
    assert cli.main(f"estimate {flags} --strengths-output beside.csv --key left right".split()) == 0
    pd.testing.assert_frame_equal(pd.read_csv("alone.csv"), pd.read_csv("beside.csv"))
    assert "".join(pd.read_csv("alone.csv").level) == "dcba"
