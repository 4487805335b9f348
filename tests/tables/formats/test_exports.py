import gzip
import io
import json
import lzma
import random
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl.styles import PatternFill

import pas_spark
from pas_spark import PasError
from pas_spark.tables.formats import decoding, workbook
from tests.helpers import COLUMNS, assert_same, estimates, make_rows

ROWS = make_rows(3, 3, 4)[["id", "g", "y", "f"]].round(4)
RECORDS = json.loads(ROWS.to_json(orient="records"))
CSV = ROWS.to_csv(index=False).encode()
LINES = ROWS.to_json(orient="records", lines=True).encode()


def zipped(entries):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def write_arrow_stream(sink):
    with pa.ipc.new_stream(sink, (table := pa.table(ROWS)).schema) as writer:
        writer.write_table(table)


EXPORTS = {
    "rows.csv.zip": zipped({"rows.csv": CSV, "__MACOSX/._rows.csv": b"\0"}),
    "rows.csv.xz": lzma.compress(CSV),
    "parquet.zip": zipped({"out/rows.parquet": written(ROWS.to_parquet)}),
    "rows.feather": written(ROWS.to_feather),
    "rows.parquet": written(ROWS.to_parquet),
    "rows.xlsx": written(ROWS.to_excel),
    "arrow_stream": written(write_arrow_stream),
    "packed_lines": gzip.compress(LINES),
    "output.manifest": LINES,
    "lines.txt": LINES,
    "tabs.xls": CSV.replace(b",", b"\t"),
    "workbook.csv": written(ROWS.to_excel),
    "array.json": json.dumps(RECORDS, indent=2).encode(),
    "one_line.json": json.dumps(RECORDS).encode("utf-16"),
    "pretty.json": "\n".join(json.dumps(record, indent=1) for record in RECORDS).encode(),
    "wrapped.json": json.dumps({"tasks": [{"name": "x"}], "results": {"samples": RECORDS}}).encode(),
    "columns.json": ROWS.to_json().encode(),
    "split.json": ROWS.to_json(orient="split").encode(),
    "index.json": ROWS.to_json(orient="index").encode(),
    "half_an_emoji.jsonl": LINES.replace(b"{", b'{"text": "cut \\ud83d", '),
    "two_cases.jsonl": LINES[:200] + LINES[200:].replace(b'"y"', b'"Y"'),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_is_read_as_rows_and_as_a_sheet_of_labels(tmp_path, monkeypatch, name):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 100)
    (tmp_path / name).write_bytes(EXPORTS[name])
    assert_same(estimates(tmp_path / name, engine="local"), estimates(ROWS))
    assert_same(estimates(ROWS.drop(columns="y"), labels=tmp_path / name, id="id"), estimates(ROWS))


@pytest.mark.parametrize("name", ["rows.csv.zip", "rows.feather", "array.json"])
def test_an_export_is_read_on_spark(spark, tmp_path, name):
    (tmp_path / name).write_bytes(EXPORTS[name])
    assert_same(estimates(tmp_path / name, engine="spark"), estimates(ROWS))


@pytest.mark.parametrize("name", EXPORTS)
def test_a_damaged_file_never_gives_a_traceback(tmp_path, name):
    content, rng = EXPORTS[name], random.Random(0)
    for attempt in range(6):
        place = rng.randrange(len(content))
        (tmp_path / name).write_bytes(content[:place] + (rng.randbytes(4) + content[place + 4 :]) * (attempt % 2))
        try:
            assert len(estimates(tmp_path / name, engine="local", method="classical"))
        except PasError as error:
            assert str(error)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("two.zip", zipped({"a.csv": CSV, "b.csv": CSV}), "holds 'a.csv', 'b.csv', not one file. Unzip it"),
        ("rows.ods", zipped({"mimetype": "spreadsheet", "content.xml": ""}), "save it as .xlsx or CSV"),
        ("rows.xls", b"\xd0\xcf\x11\xe0" + bytes(600), "save it as .xlsx or CSV"),
        ("short.json", json.dumps(RECORDS).encode()[:-1], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_gets_a_cure(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(PasError, match=message):
        estimates(tmp_path / name, engine="local")


@pytest.mark.parametrize("kind", ["parquet", "feather", "orc", "jsonl", "csv"])
def test_a_file_that_lacks_a_key_is_named(tmp_path, engine, kind):
    for name, rows in {"a": ROWS, "b": ROWS.drop(columns="g")}.items():
        path = tmp_path / f"{name}.{kind}"
        rows.to_json(path, orient="records", lines=True) if kind == "jsonl" else getattr(rows, f"to_{kind}")(path)
    with pytest.raises(PasError, match=rf"b\.{kind} has no column 'g'"):
        estimates(tmp_path, engine=engine)


def small_workbook(*keys):
    book = openpyxl.Workbook()
    for row in (["g", "y", "f"], *([key, 1, 1] for key in keys)):
        book.active.append(row)
    return book


def test_coloured_cells_far_from_the_table_do_not_count(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_CELLS", 100)
    book = small_workbook("a", "a")
    for cell in ("XFD1", "XFD2", "A50000"):
        book.active[cell].fill = PatternFill("solid", fgColor="FFFF00")
    book.save(tmp_path / "rows.xlsx")
    assert estimates(tmp_path / "rows.xlsx", engine="local").n_labeled.tolist() == [2]


def test_too_many_cells_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    small_workbook("a", "a").save(tmp_path / "rows.xlsx")
    monkeypatch.setattr(workbook, "MOST_CELLS", 8)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(PasError, match="over the limit for a workbook"):
        estimates(tmp_path / "rows.xlsx", engine="local")


def test_a_workbooks_escapes_are_undone(tmp_path):
    small_workbook("a_x000D_b", "a_x0020_b", "a b").save(tmp_path / "rows.xlsx")
    found = estimates(tmp_path / "rows.xlsx", engine="local")
    assert found[["g", "n_labeled"]].values.tolist() == [["a\rb", 1], ["a b", 2]]


@pytest.mark.parametrize("keys", [pd.period_range("2026-01", periods=2, freq="M"), pd.interval_range(0, 2)])
@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_pandas_types_in_a_file_give_the_keys_of_the_dataframe(tmp_path, keys, kind):
    rows = pd.DataFrame({"g": keys, "y": 1.0, "f": 1.0})
    getattr(rows, f"to_{kind}")(tmp_path / f"rows.{kind}")
    for data in (tmp_path / f"rows.{kind}", pa.table(rows)):
        assert pas_spark.estimate(data, **COLUMNS, engine="local").to_pandas().g.tolist() == list(map(str, keys))
