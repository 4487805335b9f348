import csv
import gzip
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pas_spark import PasError
from pas_spark.tables.formats import decoding, workbook
from pas_spark.tables.inputs import open_source
from pas_spark.tables.source import Reading
from tests.helpers import assert_same, estimates, make_rows

KEYS = ["007", "7", "NA", "Zürich", 'say "hi", ok; bye', "two\nlines", "€5", "tab\there"]
FORMS = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "delimiter": st.sampled_from(",;\t"),
        "mark": st.sampled_from(".,"),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "title": st.sampled_from(["", "Audit, March 2026", "y"]),
        "blank_rows": st.booleans(),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "empty": st.sampled_from(["", "NA", "null", "NaN", " "]),
        "header": st.sampled_from([str, str.upper, " {} ".format]),
        "order": st.permutations(["g", "y", "f"]),
        "suffix": st.sampled_from([".csv", ".csv.gz", ".xlsx"]),
    }
)


def awkward_rows():
    rows = make_rows(len(KEYS), 4, 5).round(4)
    return rows.assign(g=np.repeat(KEYS, 9))[["g", "y", "f"]]


def write_in_form(rows, folder, form):
    path, in_workbook = folder / f"rows{form['suffix']}", form["suffix"] == ".xlsx"

    def cell(value):
        if isinstance(value, str):
            return value
        return form["empty"] if np.isnan(value) else value if in_workbook else repr(value).replace(".", form["mark"])

    lines = [[form["title"]], []] if form["title"] else []
    lines.append([form["header"](name) for name in form["order"]])
    for index, row in enumerate(rows[form["order"]].values.tolist()):
        lines += [[], ["", "", ""]] if form["blank_rows"] and index % 7 == 0 else []
        lines.append([cell(value) for value in row])
    if in_workbook:
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append(line)
        book.save(path)
        return path
    buffer = io.StringIO()
    for line in lines:
        one = io.StringIO()
        csv.writer(one, delimiter=form["delimiter"], quoting=form["quoting"]).writerow(line)
        buffer.write(one.getvalue().removesuffix("\r\n") + form["line_end"])
    content = buffer.getvalue().encode(form["encoding"])
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def check_form(folder, form, engine):
    found = estimates(write_in_form(awkward_rows(), folder, form), engine=engine, method="pt")
    assert found.g.tolist() == sorted(KEYS)
    assert_same(found, estimates(awkward_rows(), method="pt"))


@settings(max_examples=150)
@given(FORMS)
def test_any_ordinary_form_reads_back_equal(tmp_path_factory, form):
    check_form(tmp_path_factory.mktemp("form"), form, "local")


@settings(max_examples=5)
@given(FORMS)
def test_any_ordinary_form_reads_back_equal_on_spark(spark, tmp_path_factory, form):
    check_form(tmp_path_factory.mktemp("form"), form, "spark")


@pytest.mark.parametrize("kind", ["parquet", "orc", "jsonl"])
def test_typed_formats(tmp_path, engine, kind):
    rows, path = awkward_rows(), tmp_path / f"rows.{kind}"
    rows.to_json(path, orient="records", lines=True) if kind == "jsonl" else getattr(rows, f"to_{kind}")(path)
    assert_same(estimates(path, engine=engine), estimates(rows))


def test_json_that_leaves_out_empty_labels(tmp_path):
    lines = [{"g": "2026-01-01", "f": 1}] * 20_000 + [
        {"g": "2026-01-01", "f": 1.5, "y": "4"},
        {"g": "2026-01-01", "f": 2, "y": 2},
    ]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, lines)))
    found = estimates(tmp_path / "rows.jsonl", engine="local").iloc[0]
    assert (found.g, found.label_mean, found.n_unlabeled) == ("2026-01-01", 3, 20_000)


def test_files_in_a_folder_are_matched_by_name(tmp_path, engine):
    rows = make_rows()
    rows[:100][["g", "y", "f"]].to_csv(tmp_path / "a.csv", index=False)
    rows[100:][["f", "id", "g", "y"]].rename(columns=str.upper).to_csv(
        tmp_path / "b.csv", index=False, sep=";", decimal=","
    )
    assert_same(estimates(tmp_path, engine=engine), estimates(rows))


@pytest.mark.parametrize("note", ["plain", "a note\nthat, looks, like\nrows, of, data\n" * 3, "x,1,2,3\n" * 60])
def test_a_large_file_is_cut_between_rows(spark, tmp_path, monkeypatch, note):
    monkeypatch.setattr(decoding, "SMALLEST_SPAN", 500)
    rows = make_rows(20)[["g", "y", "f"]].assign(note=note)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert (
        len(
            open_source(tmp_path / "rows.csv", Reading(("g", "y", "f"), can_replan=True), None).pieces(
                ["g"], at_least=8
            )
        )
        == 8
    )
    assert_same(estimates(tmp_path / "rows.csv", engine="spark"), estimates(rows))


def test_a_file_of_many_blocks_loses_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 61)
    awkward_rows().to_csv(tmp_path / "rows.csv", index=False, encoding="utf-16")
    assert_same(estimates(tmp_path / "rows.csv", engine="local"), estimates(awkward_rows()))


def partitioned(folder):
    rows = make_rows(3).assign(g=np.repeat(["007", "7", None], 26))
    for name, own in rows.fillna({"g": "__HIVE_DEFAULT_PARTITION__"}).groupby("g"):
        (folder / f"g={name}").mkdir(parents=True)
        pq.write_table(pa.table(own.dropna()[["y", "f"]].to_dict("list")), folder / f"g={name}" / "b.parquet")
        pq.write_table(pa.table({"f": own.f[own.y.isna()].tolist()}), folder / f"g={name}" / "a.parquet")
    return rows


@pytest.mark.parametrize("direct", [True, False])
def test_partition_columns_and_partial_schemas_match_sparks_scan(spark, tmp_path, direct, caplog):
    rows = partitioned(tmp_path)
    with caplog.at_level("INFO", "pas_spark"):
        found = estimates(tmp_path, engine="spark", direct_read=direct)
    assert found.g.tolist()[:2] == ["7", "007"]
    assert_same(found, estimates(rows))
    assert ("because direct_read is off" in caplog.text) != direct


def test_a_file_system_that_only_spark_knows(spark, tmp_path, remote, caplog):
    rows = partitioned(tmp_path / "parquet")
    rows.to_csv(tmp_path / "rows.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    for name in ("parquet", "rows.csv"):
        with caplog.at_level("INFO", "pas_spark"):
            assert_same(estimates(f"{remote}/{name}"), estimates(rows))
    assert "PyArrow does not know viewfs" in caplog.text


def test_a_file_that_breaks_in_the_middle_is_an_error(tmp_path, engine):
    (tmp_path / "rows.csv.gz").write_bytes(gzip.compress(make_rows(800).to_csv().encode())[:-3000])
    with pytest.raises(PasError, match=r"Cannot read .*rows\.csv\.gz"):
        estimates(tmp_path / "rows.csv.gz", engine=engine)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("g;y;f\na;1,250;2\n", r"'y' of .*rows\.csv holds '1,250', which could be 1250 or 1\.25.*--decimal"),
        ("g,y,f\na,1,5,2\nb,1,2\n", "does not have the header's 3 fields: 'a,1,5,2'"),
        ('g,y,f\n"a,1,2\nb,1,2\n', "never closed"),
        ("g,y,Y,f,f\na,1,2,3,4\n", "several columns that match 'f'"),
        ("g,y,f\na,good,2\n", r"1 where label 'y' is not a finite number, such as 'good' in .*rows\.csv.*--label-map"),
        ("", "is empty"),
        ("g,y,f\n", "no rows"),
    ],
)
def test_an_unclear_file_gets_a_message_with_the_cure(tmp_path, content, message):
    (tmp_path / "rows.csv").write_text(content)
    with pytest.raises(PasError, match=message):
        estimates(tmp_path / "rows.csv", engine="local")


def test_flags_override_each_guess(tmp_path):
    (tmp_path / "rows.dat").write_bytes("g:y:f\ng:y:f\nМосква:1,250:2\n".encode("koi8-r"))
    options = {"input_format": "csv", "encoding": "koi8-r", "delimiter": ":", "header_row": 2, "engine": "local"}
    assert estimates(tmp_path / "rows.dat", decimal=",", **options)[["g", "label_mean"]].values.tolist() == [
        ["Москва", 1.25]
    ]
    assert estimates(tmp_path / "rows.dat", decimal=".", **options).label_mean[0] == 1250


def make_workbook(path, *rows):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in (["g", "y", "f"], *rows):
        sheet.append(row)
    return book, sheet, path


def test_a_workbook_is_read_as_it_looks(tmp_path):
    book, sheet, path = make_workbook(tmp_path / "rows.xlsx", [7, True, 1], [None, "no", 1], [7, 5, 1])
    sheet["A2"].number_format = "000"
    sheet.merge_cells("A2:A3")
    book.save(path)
    assert estimates(path, engine="local")[["g", "label_mean"]].values.tolist() == [["7", 5], ["007", 0.5]]


@pytest.mark.parametrize(
    ("row", "message"),
    [(["a", "=1+1", 1], "formula with no saved value"), ([1234567890123456789, 1, 1], "only 15 digits")],
)
def test_a_workbook_that_has_lost_a_value_is_refused(tmp_path, row, message):
    book, _, path = make_workbook(tmp_path / "rows.xlsx", row)
    book.save(path)
    with pytest.raises(PasError, match=message):
        estimates(path, engine="local")


def test_a_workbook_over_the_limit_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "rows.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(workbook.MOST_UNPACKED_BYTES + 1))
    with pytest.raises(PasError, match="over the limit for a workbook"):
        estimates(tmp_path / "rows.xlsx", engine="local")


def test_a_catalog_table(spark):
    rows = make_rows()[["g", "y", "f"]]
    spark.createDataFrame(pd.DataFrame(rows)).write.saveAsTable("input_rows")
    assert_same(estimates("table:default.input_rows"), estimates(rows))
    with pytest.raises(PasError, match="Cannot read table:absent"):
        estimates("table:absent")


def test_a_space_after_every_delimiter_is_not_part_of_the_key(tmp_path):
    (tmp_path / "rows.csv").write_text('y, g, f\n1, 007, 2\n3, "007", 2\n5, , 2\n')
    assert estimates(tmp_path / "rows.csv", engine="local")[["g", "label_mean"]].values.tolist() == [
        ["007", 2],
        [None, 5],
    ]


def test_one_stray_byte_does_not_garble_a_utf_8_file(tmp_path):
    (tmp_path / "rows.csv").write_bytes(("g,y,f\n" + "Zürich,1,2\n" * 5).encode() + b"Z\xfcrich,1,2\n")
    assert estimates(tmp_path / "rows.csv", engine="local")[["g", "n_labeled"]].values.tolist() == [["Zürich", 6]]


def test_a_row_of_totals_gets_a_warning(tmp_path, caplog):
    (tmp_path / "rows.csv").write_text("g,y,f\na,1,1\na,2,1\nb,4,1\nb,2,1\nTotal,9,4\n")
    estimates(tmp_path / "rows.csv", engine="local")
    assert "g='Total' is the sum of all the others" in caplog.text
