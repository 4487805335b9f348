import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from tests.helpers import COLUMNS, make_rows

ROWS = make_rows(5, 6, 40)


def plan(folder, **options):
    return pas_spark.plan(ROWS, **COLUMNS | {"budget": 5, "id": "id", "output": folder / "plan.csv"} | options)


def filled(sheet):
    return pd.read_csv(sheet).assign(y=1)


def with_note(sheet):
    sheet.write_text(sheet.read_text() + "# all of these are 5\n")


EDITS = {
    "labels": lambda sheet: filled(sheet).to_csv(sheet, index=False),
    "utf-16": lambda sheet: filled(sheet).to_csv(sheet, index=False, sep="\t", encoding="utf-16"),
    "semicolons": lambda sheet: filled(sheet).to_csv(sheet, index=False, sep=";"),
    "words": lambda sheet: pd.read_csv(sheet).assign(y="NA").to_csv(sheet, index=False),
    "another column": lambda sheet: pd.read_csv(sheet).assign(note="hard").to_csv(sheet, index=False),
    "renamed": lambda sheet: filled(sheet).rename(columns={"y": "verdict"}).to_csv(sheet, index=False),
    "parquet": lambda sheet: filled(sheet).to_parquet(sheet),
    "a note": with_note,
    "unreadable": lambda sheet: sheet.write_bytes(b"PK\x03\x04 half a workbook"),
}


@pytest.mark.parametrize("sealed", [True, False])
@pytest.mark.parametrize("edit", EDITS)
def test_a_sheet_with_anything_entered_is_never_replaced(tmp_path, edit, sealed):
    plan(tmp_path)
    sheet = tmp_path / "plan_to_label.csv"
    EDITS[edit](sheet)
    if not sealed:
        (tmp_path / ".plan_to_label.csv.sha256").unlink()
    content = sheet.read_bytes()
    with pytest.raises(PasError, match="will not be replaced"):
        plan(tmp_path, overwrite=True)
    assert sheet.read_bytes() == content


@pytest.mark.parametrize("name", ["sheet.tsv", "sheet.jsonl", "sheet.json", "sheet.parquet"])
@pytest.mark.parametrize("budget", [0, 5])
def test_an_untouched_sheet_of_any_format_is_replaced(tmp_path, name, budget):
    plan(tmp_path, to_label=tmp_path / name, budget=budget)
    plan(tmp_path, to_label=tmp_path / name, budget=7, overwrite=True)
    assert len(plan(tmp_path, to_label=tmp_path / name, budget=7, output=None).rows) == 7
    with pytest.raises(PasError, match="exists"):
        plan(tmp_path, to_label=tmp_path / name, budget=8, output=None)


def test_labels_in_a_folder_are_kept(tmp_path):
    plan(tmp_path, to_label=tmp_path / "sheet")
    (part,) = (tmp_path / "sheet").glob("*.parquet")
    pd.read_parquet(part).assign(y=1.0).to_parquet(part)
    with pytest.raises(PasError, match="holds labels"):
        plan(tmp_path, to_label=tmp_path / "sheet", overwrite=True)


def test_a_run_can_be_repeated_but_another_run_leaves_its_sheet(tmp_path):
    plan(tmp_path, run_id="a")
    content = (tmp_path / "plan_to_label.csv").read_bytes()
    plan(tmp_path, run_id="a", budget=6)
    plan(tmp_path, run_id="a")
    with pytest.raises(PasError, match="exists"):
        plan(tmp_path, run_id="b", seed=1)
    assert (tmp_path / "plan_to_label.csv").read_bytes() == content and len(pd.read_csv(tmp_path / "plan.csv")) == 5


def test_a_plan_that_stopped_after_its_sheet_can_be_run_again(tmp_path):
    plan(tmp_path)
    content = (tmp_path / "plan_to_label.csv").read_bytes()
    for path in tmp_path.iterdir():
        if path.name != "plan_to_label.csv":
            path.unlink()
    plan(tmp_path)
    assert (tmp_path / "plan_to_label.csv").read_bytes() == content and (tmp_path / "plan.csv").exists()
