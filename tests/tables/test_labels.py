import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from tests.helpers import COLUMNS, assert_same, estimates, make_rows

ITEMS = pd.DataFrame({"id": [1, 2, 3, 4], "g": "a", "f": [1.0, 2, 3, 4]})


def joined(ids, labels, items=ITEMS, **options):
    return pas_spark.estimate(items, **COLUMNS, id="id", labels=pd.DataFrame({"id": ids, "y": labels}), **options)


@pytest.mark.parametrize("sheet", ["gold.csv", "gold.xlsx"])
def test_a_sheet_of_labels_equals_a_label_column(tmp_path, engine, sheet):
    rows = make_rows()
    rows.drop(columns="y").to_parquet(tmp_path / "items.parquet", row_group_size=50)
    gold = rows[["id", "y"]].iloc[::-1].rename(columns={"id": "ID "})
    gold.to_excel(tmp_path / sheet) if "xlsx" in sheet else gold.to_csv(tmp_path / sheet, sep=";", decimal=",")
    assert_same(estimates(tmp_path / "items.parquet", labels=tmp_path / sheet, id="id", engine=engine), estimates(rows))


def test_duplicates_count_once_and_strays_are_reported(engine):
    result = joined([1, 1, 2, 99], [5, 5, 3, 0], engine=engine)
    assert result.to_pandas()[["n_labeled", "n_unlabeled", "label_mean"]].values.tolist() == [[2, 2, 4]]
    warnings = " ".join(result.diagnostics["warnings"])
    assert (
        "1 ids are duplicated" in warnings and "1 of 3 labels have an id that matches no item, such as 99" in warnings
    )


def test_an_id_shared_by_two_items_is_refused(engine):
    with pytest.raises(PasError, match="duplicated among the items, such as 1"):
        joined([1], [5], pd.concat([ITEMS, ITEMS]), engine=engine, partitions=3)


@pytest.mark.parametrize(
    ("ids", "labels", "message"),
    [
        ([1, 1, 2], [5, 4, 3], "conflicting labels"),
        ([8, 9], [5, 4], "matches no item"),
        (["001"], [5], "'001' is not a plain whole number"),
        ([1, None], [5, 4], "have no 'id'"),
        ([1], ["five"], "such as 'five'"),
    ],
)
def test_a_faulty_sheet_is_refused(ids, labels, message):
    with pytest.raises(PasError, match=message):
        joined(ids, labels)


def test_the_sheet_adds_to_the_items_own_labels():
    items = ITEMS.assign(y=[1, 2, None, None])
    assert joined([2, 3], [2, 6], items).to_pandas().label_mean[0] == 3
    with pytest.raises(PasError, match="own label conflicts with the sheet's, such as 2"):
        joined([2], [9], items)
