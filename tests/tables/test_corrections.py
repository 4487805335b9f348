import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from tests.helpers import COLUMNS

ITEMS = pd.DataFrame({"id": [1, 2, 3, 4], "g": "a", "f": [1.0, 2, 3, 4]})


def sheet(*rows, columns=("id", "y", "at")):
    return pd.DataFrame(rows, columns=columns)


def labels_used(*sheets, **options):
    """How many, and their mean."""
    summary = pas_spark.summarize(ITEMS, **COLUMNS, id="id", labels=list(sheets), label_time="at", **options)
    assert not summary.warnings
    return summary.counts()["labeled"], summary.sample.label_mean[0]


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ("2026-03-01", "2026-03-01 09:00"),
        ("9", "10"),
        ("13/2/2026", "1/3/2026"),
        ("2026-03-01T12:00+05:00", "2026-03-01T08:00Z"),
        (pd.Timestamp("2026-03-01 10:00:00.001", tz="UTC"), pd.Timestamp("2026-03-01 10:00:00.002", tz="UTC")),
    ],
)
def test_the_latest_label_stands_whatever_the_order_of_the_rows(earlier, later):
    rows = [(1, 10, earlier), (1, 4, later), (2, 2, earlier)]
    assert labels_used(sheet(*rows)) == labels_used(sheet(*rows[::-1])) == (2, 3)


def test_a_correction_may_be_in_another_file_that_lacks_the_keys(tmp_path, engine):
    sheet((1, 10, "2026-03-01"), (2, 2, "2026-03-01")).assign(g="a").to_csv(tmp_path / "first.csv")
    sheet((1, 4, pd.Timestamp("2026-03-05"))).to_excel(tmp_path / "corrections.xlsx")
    assert labels_used(tmp_path / "corrections.xlsx", tmp_path / "first.csv", engine=engine) == (2, 3)


def test_a_later_code_takes_a_label_back_and_a_later_blank_does_not():
    rows = sheet((1, 10, 1), (1, -1, 2), (2, 2, 1), (2, None, 2), (3, -1, 1), (3, 6, 2))
    assert labels_used(rows, missing_labels=-1) == (2, 4)


def test_a_correction_keeps_the_chance_unless_it_gives_another():
    rows = [(1, 9, 1, 0.5), (1, 4, 2, None), (2, 1, 1, 0.9), (2, 1, 2, 0.25)]
    options = {**COLUMNS, "id": "id", "label_probability": "p"}
    found = pas_spark.estimate(ITEMS, labels=sheet(*rows, columns=["id", "y", "at", "p"]), label_time="at", **options)
    assert found.table == pas_spark.estimate(ITEMS.assign(y=[4, 1, None, None], p=[0.5, 0.25, 1, 1]), **options).table


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (sheet((1, 10, "2026-03-01"), (1, 4, "2026-03-01")), "conflicting labels"),
        (sheet((1, 10, "2026-03-01"), (1, 4, None)), "conflicting labels"),
        (sheet((1, 10, "2/3/2026"), (1, 4, "3/2/2026")), "whether the day or the month comes first"),
        (sheet((1, 10, "2026-03-01"), (1, 4, "later")), "not times, such as 'later'"),
        (sheet((1, 10), columns=["id", "y"]), "label_time is 'at', and there is no such column"),
    ],
)
def test_an_order_that_the_times_do_not_give_is_not_guessed(rows, message):
    with pytest.raises(PasError, match=message):
        labels_used(rows)


def test_without_times_the_error_names_the_setting_and_ratings_refuse_it():
    rows = sheet((1, 10, 1), (1, 4, 2))
    with pytest.raises(PasError, match="--label-time"):
        pas_spark.estimate(ITEMS, **COLUMNS, id="id", labels=rows)
    with pytest.raises(PasError, match="only an item's latest rating"):
        labels_used(rows, ratings="mean")
