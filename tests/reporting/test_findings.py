"""What the report says must be what the questions answer."""

import html
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pas_spark
from pas_spark import cli
from pas_spark.reporting.leaderboard import leaderboard
from pas_spark.reporting.view import Levels, Standing
from tests.helpers import COLUMNS, ROOT, make_rows
from tests.results.test_strengths import JUDGED, matches

SETTINGS = {"by": ["system", "aspect"], "label": "score", "prediction": "judge_*", "cluster": "document"}


def words(page):
    return " ".join(html.unescape(re.sub(r"(?s)<(style|script|pre).*?</\1>|<[^>]*>", " ", page)).split())


@pytest.fixture(scope="module")
def result():
    return pas_spark.estimate(pd.read_csv(ROOT / "docs" / "examples" / "ratings.csv"), **SETTINGS)


@pytest.mark.parametrize("show", ["report", "_repr_html_"])
def test_the_finding_comes_first_and_agrees_with_the_questions(result, show):
    text, overall = words(getattr(result, show)()), result.rollup().to_pandas().iloc[0]
    parts = ["Overall", "Leaderboard by system", "Heat map", "Who differs", "label next", "trusted", "was worth"]
    assert sorted(parts, key=text.index) == parts and "squared" not in text[: text.index("was worth")]
    shown = re.search(r"Overall (\S+) 90% interval (\S+) to (\S+)", text).groups()
    np.testing.assert_allclose(list(map(float, shown)), overall[["estimate", "ci_lower", "ci_upper"]], atol=0.005)
    ranking = result.rank("system").to_pandas()
    pairs = result.compare("system").to_pandas().query("not different")
    tied = pairs.versus[pairs.level == "birch"].tolist() + pairs.level[pairs.versus == "birch"].tolist()
    assert sorted(tied) == ["atlas", "cedar"] and "birch, atlas and cedar tie for first. Overall" in text
    assert re.search(r"Made on \d{4}-\d\d-\d\d \(UTC\) from a DataFrame in memory", text)
    for row in ranking[ranking.rank_lower < ranking.rank_upper].itertuples():
        ranks = f"{row.rank_lower}–{row.rank_upper}"
        assert (
            f"{row.rank} {row.system} {row.estimate:.2f} {row.ci_lower:.2f} to {row.ci_upper:.2f} rank {ranks}" in text
        )
    assert f"clearly differ: {result.compare('system').to_pandas().different.sum()} of 15" in text
    cells = result.to_pandas().set_index(["system", "aspect"]).estimate
    assert f"fjord {cells['fjord', 'fluency']:.2f} {cells['fjord', 'relevance']:.2f}" in text
    assert "Rows with the same document were picked together" in text and "1 judge_large" in text


def test_no_rank_is_shown_as_certain_beside_a_level_that_it_cannot_be_told_from():
    levels = Levels(pa.table({"g": list("abc")}), *[np.array([3.0, 2.0, 0.0])] * 3, rows=np.ones(3))
    versus = np.array([[0, 0, 1], [0, 0, 1], [-1, -1, 0]])
    board = leaderboard(Standing(levels, (np.array([1, 2, 3]),) * 2, versus), overall=None, most=10)
    assert [entry.rank_range for entry in board.entries] == ["1–2", "1–2", "3"]
    assert board.finding == "a and b tie for first."


def sentiments():
    rng = np.random.default_rng(0)
    brand = np.repeat(["liked", "middling", "disliked"], 300)
    is_negative = rng.random(900) < np.repeat([0.1, 0.4, 0.7], 300)
    return pd.DataFrame({"brand": brand, "sentiment": np.where(is_negative, "negative", "positive")})


@pytest.mark.parametrize("method", ["calibrated_pas", "classical"])
def test_the_title_and_the_ranks_are_in_the_users_terms(method):
    settings = {"by": "brand", "label": "sentiment", "label_map": {"negative": 1, "positive": 0}, "method": method}
    assert "Share of negative by brand disliked is clearly the highest." in words(
        pas_spark.estimate(sentiments(), **settings).report()
    )
    result = pas_spark.estimate(sentiments(), **settings, better="lower", title="<Complaints>")
    text = words(result.report())
    assert "<Complaints> liked is clearly the lowest." in text and "liked is lowest" in text
    ranks = result.rank().to_pandas()
    assert ranks.brand.tolist() == ["liked", "middling", "disliked"]
    assert ranks["rank"].tolist() == ranks.rank_lower.tolist() == ranks.rank_upper.tolist() == [1, 2, 3]


def test_the_terminal_starts_with_the_title_and_the_finding(tmp_path, capsys):
    sentiments().to_csv(tmp_path / "rows.csv", index=False)
    flags = "--by brand --label sentiment --label-map negative=1 positive=0 --better lower --title Complaints"
    assert cli.main(["estimate", "--input", str(tmp_path / "rows.csv"), "--engine", "local", *flags.split()]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Complaints\nliked is clearly the lowest.\n")
    assert f"Overall share of negative: {(sentiments().sentiment == 'negative').mean():.3f}" in printed


def test_matches_get_a_leaderboard_of_players_and_language_pairs_do_not():
    result = pas_spark.estimate(matches(advantage=0.5, labeled=0.5), **JUDGED)
    text = words(result.report())
    best = result.strengths().to_pandas().iloc[0]
    assert f"1 d {best.rating:,.0f} " in text and "Going first matters" in text and "Heat map" not in text
    skill = pd.Series({"en": 0.45, "de": 0.35, "zh": 0.2, "sw": 0.05})
    rows = pd.DataFrame(np.random.default_rng(0).choice(skill.index, (5000, 2)), columns=["source", "target"])
    rows["right"] = np.random.default_rng(1).random(5000) < rows.source.map(skill) + rows.target.map(skill)
    assert "Leaderboard by source en" in words(
        pas_spark.estimate(rows, by=["source", "target"], label="right").report()
    )


def test_the_confusion_matrix_undoes_a_review_queue():
    # Of 100 flagged rows 50 are labelled, 40 as 1. Of 900 others 45 are labelled, 5 as 1.
    labels = [1] * 40 + [0] * 10 + [None] * 50 + [1] * 5 + [0] * 40 + [None] * 855
    rows = pd.DataFrame({"y": labels, "f": [1] * 100 + [0] * 900})
    text = words(pas_spark.estimate(rows, label="y", prediction="f", threshold=0.5).report())
    assert "agrees on 88.0% of all rows" in text and "predicted 1 8.0% 2.0% predicted 0 10.0% 80.0%" in text


def test_of_many_groups_the_two_ends_are_ranked():
    rows = make_rows(300)
    result = pas_spark.estimate(rows, **COLUMNS)
    text, ordered = words(result.report()), result.to_pandas().sort_values("estimate").g.tolist()
    assert f"1 {ordered[-1]} " in text and f"300 {ordered[0]} " in text and "280 more in between" in text
    over, under = map(int, re.search(r"(\d+) are clearly above the overall figure, and (\d+)", text).groups())
    assert 0 < over < 150 and 0 < under < 150


def test_the_group_with_the_fewest_labels_is_to_be_labelled_next():
    rows = make_rows(labeled=20)
    rows = rows.assign(y=rows.y.where((rows.g != "p0005") | (rows.id % 40 == 0)))
    assert re.search(r"unlabelled note p0005 ", words(pas_spark.estimate(rows, **COLUMNS).report()))


def test_a_method_with_no_posterior_ranks_but_claims_no_more():
    text = words(pas_spark.estimate(make_rows(), **COLUMNS, method="pas").report())
    assert "Leaderboard by g" in text and "cannot give an overall figure" in text and "Who differs" not in text


def test_the_figures_have_a_straight_trend_and_no_negative_labels():
    rows = make_rows(40, labeled=120, unlabeled=1)
    rows = rows.assign(y=rows.y.where(rows.id % 121 < np.where(rows.g < "p0020", 0, 120)))
    figures = pas_spark.estimate(rows, **COLUMNS).figures()
    assert figures["weights"].axes[0].get_xlim()[0] == 0
    assert {len(line.get_xdata()) for line in figures["calibration"].axes[0].lines} == {2}


def test_an_estimate_beyond_the_labels_comes_with_the_cure():
    rows = make_rows().assign(y=lambda rows: rows.y.clip(2, 4), f=lambda rows: rows.f + 9 * (rows.id % 312 > 291))
    assert "If the scale is 2 to 4, add --bounds 2 4" in repr(pas_spark.estimate(rows, **COLUMNS, method="ppi"))
    assert "bounds" not in repr(pas_spark.estimate(rows, **COLUMNS, bounds=(2, 4)))


def test_columns_that_ignore_the_strata_are_not_shown():
    rows = make_rows().assign(y=lambda rows: (rows.y > 3).where(rows.y.notna()))
    result = pas_spark.estimate(rows, **COLUMNS, metric="precision", threshold=4)
    assert not re.search("labels alone labels|first prediction|Calibration", words(result.report()))
    assert list(result.figures()) == ["estimates", "weights"]


def test_the_model_gets_no_credit_that_it_did_not_earn():
    rows = make_rows(40)
    assert "All the labels are equal" in repr(pas_spark.estimate(rows.assign(y=rows.y * 0), **COLUMNS))
    assert "The model and" not in repr(pas_spark.estimate(rows.assign(f=1.0), **COLUMNS))
    nearly_whole = pas_spark.estimate(make_rows(40, 20, 2), **COLUMNS, estimand="table").diagnostics
    assert 0 < nearly_whole["labels_worth"] < 80 and 0 < nearly_whole["prediction_worth"]["f"]["labels_worth"] < 80


@pytest.mark.parametrize("key", ["probability", "ci_lower", "estimate", "rank", "note", "method"])
def test_a_key_may_have_the_name_of_any_column(key):
    result = pas_spark.estimate(make_rows().rename(columns={"g": key}), **COLUMNS | {"by": key})
    for shown in (result, result.rank(), result.rollup(key), result.above(3), result.compare(baseline="p0000")):
        assert "p0011" in shown._repr_html_() and repr(shown)
