"""Items that appear more than once."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.engines.hashing import hash_values
from tests.helpers import COLUMNS, make_rows


def summarize(rows, **options):
    return pas_spark.summarize(rows, **COLUMNS | {"id": "id"} | options)


def moments(summary):
    return summary.to_pandas().drop(columns=["summary_id", "summary_info", "summary_format"])


def assert_same_moments(found, expected):
    pd.testing.assert_frame_equal(moments(found), moments(expected), rtol=1e-6)


def test_repeats_within_and_across_inputs_of_different_types_are_reported(tmp_path, engine):
    rows = make_rows().assign(g=lambda own: own.id // 26)
    labeled = rows.dropna()
    rows.drop(columns="y").to_csv(tmp_path / "all.csv")
    summary = summarize(pd.concat([labeled, labeled[:5]]), unlabeled=tmp_path / "all.csv", engine=engine)
    assert summary.counts() == {"problems": 12, "labeled": 77, "unlabeled": 312, "dropped": 0}
    (warning,) = summary.warnings
    assert "72 items appear more than once" in warning and "77 more" in warning and "--ratings mean" in warning
    cured = summarize(pd.concat([labeled, labeled[:5]]), unlabeled=tmp_path / "all.csv", engine=engine, ratings="mean")
    assert_same_moments(cured, summarize(rows))
    assert not cured.warnings


@pytest.mark.parametrize("ratings", [None, "mean"])
def test_one_id_in_several_problems_and_rows_with_no_id_are_different_items(ratings):
    rows = make_rows()
    summary = summarize(rows.assign(id=(rows.id % 26).where(rows.id % 26 > 8)), ratings=ratings)
    assert_same_moments(summary, summarize(rows))
    assert not summary.warnings


def test_an_input_without_the_id_is_still_read():
    assert "not checked for repeats" in summarize(make_rows().drop(columns="id")).warnings[0]


@pytest.mark.parametrize(("rule", "labels"), [("mean", [2, 0.5, 2.4]), ("majority", [1, 0.5, 2])])
@pytest.mark.parametrize("place", ["rows", "sheet"])
def test_ratings_become_one_label(rule, labels, place):
    ratings = {1: [1, 4, 1], 2: [0, 1, None], 3: [1, 1, 3, 3, 4], 4: [None, None]}
    rows = pd.DataFrame([(item, item, y, 0.1) for item, own in ratings.items() for y in own], columns=[*"igyf"])
    data = {"rows": rows, "sheet": rows.drop(columns="y").drop_duplicates()}[place]
    found = moments(summarize(data, id="i", ratings=rule, labels=rows if place == "sheet" else None))
    assert found.labeled_mean_y[:3].tolist() == pytest.approx(labels)
    assert found[["n_labeled", "n_unlabeled"]].values.tolist() == [[1, 0], [1, 0], [1, 0], [0, 1]]


def test_a_combined_label_is_not_recoded_and_a_bad_rating_is_dropped_alone():
    rows = pd.DataFrame({"id": 1, "g": "a", "f": 1.0, "y": ["-2", "0", "what", "-1"]})
    found = moments(summarize(rows, ratings="mean", missing_labels=-1, on_invalid="drop"))
    assert found[["n_labeled", "n_unlabeled", "n_dropped", "labeled_mean_y"]].values.tolist() == [[1, 0, 1, -1]]


def test_raters_who_disagree_are_told_of_ratings():
    rows = make_rows()
    with pytest.raises(PasError, match=r"conflicting labels.*--ratings mean"):
        summarize(rows.drop(columns="y"), labels=pd.concat([rows, rows.assign(y=rows.y + 1)]))


def test_a_model_sees_each_item_once(tmp_path, engine):
    torch = pytest.importorskip("torch")
    rows, seen = make_rows(), tmp_path / "seen"
    copies = pd.concat([rows.assign(y=rows.y - 1), rows.assign(y=np.nan), rows.assign(y=rows.y + 1)])
    copies.to_parquet(tmp_path / "rows.parquet", row_group_size=100)

    class Counting(torch.nn.Module):
        def forward(self, x):
            with open(seen, "a") as file:
                file.write("x" * len(x))
            return x

    model = {"prediction": None, "model": Counting(), "features": "f"}
    assert_same_moments(summarize(tmp_path / "rows.parquet", ratings="mean", engine=engine, **model), summarize(rows))
    assert len(rows) <= len(seen.read_text()) < 2 * len(rows)  # a few are scored again, to check the model


def test_copies_that_differ_are_reported_and_their_order_does_not_matter():
    rows = make_rows()
    copies = pd.concat([rows, rows[:9].assign(f=0.0), rows[9:20].assign(f=np.nan)])
    forward, backward = (summarize(own, ratings="mean") for own in (copies, copies[::-1]))
    assert_same_moments(forward, backward)
    assert "The rows of 9 items differ in 'f'" in forward.warnings[0]


def test_backtest_and_plan_take_each_item_once(engine):
    rows = make_rows()
    options, copies = COLUMNS | {"id": "id", "engine": engine, "ratings": "mean"}, [rows, rows.assign(y=np.nan)]
    assert pas_spark.backtest(copies, **options, splits=2, method="ppi").diagnostics["counts"]["labeled"] == 72
    drawn = pas_spark.plan(copies, **options, budget=240).rows["id"].to_pylist()
    assert sorted(drawn) == rows.id[rows.y.isna()].tolist()


def test_a_value_has_one_hash_in_every_type():
    numbers = [7, 10**15, -3]
    forms = [pa.array(numbers), pa.array([*numbers, None]), pa.array(map(float, numbers)), pa.array(map(str, numbers))]
    assert len({tuple(hash_values(form)[:3]) for form in forms}) == 1
    assert len(set(hash_values(pa.array(["7", "007", "7 ", "a\0b", "a\0c", "", None])))) == 7
    texts = ["2026-01-01", "2026-01-01 10:00:00", "2026-01-01 10:00:00.5"]
    times = pa.array(texts).cast(pa.timestamp("ns"))
    assert hash_values(times).tolist() == hash_values(pa.array(texts)).tolist()
