import csv
import random

import pandas as pd
import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.tables.formats import decoding
from pas_spark.tables.inputs import open_source
from pas_spark.tables.source import Reading, reader_warning
from tests.helpers import COLUMNS, estimates

NAMES = ["text", "g", "y", "f", "note"]
PARTS = ['"', '"', "\\", "\\", ",", "\t", "\n", "\r\n", ";", "é", "日本", "a", "b c", "1", '""', '\\"']


def awkward_table(seed, parts=PARTS):
    rng = random.Random(seed)
    own = rng.sample(parts, rng.randint(2, 6))

    def text():
        return "".join(rng.choices(own, k=rng.randint(1, 4))).strip() or "x"  # Spark trims what it writes

    return [[text(), text(), str(row % 2), str(row), text()] for row in range(rng.randint(1, 12))]


def write_with_csv(path, rows, **options):
    with open(path, "w", newline="", encoding="utf-8") as stream:
        csv.writer(stream, **options).writerows([NAMES, *rows])


WRITERS = {
    "csv": write_with_csv,
    "csv, all quoted": lambda path, rows: write_with_csv(path, rows, quoting=csv.QUOTE_ALL),
    "csv, escaped": lambda path, rows: write_with_csv(path, rows, doublequote=False, escapechar="\\"),
    "pandas": lambda path, rows: pd.DataFrame(rows, columns=NAMES).to_csv(path, index=False),
    "pandas, tabs": lambda path, rows: pd.DataFrame(rows, columns=NAMES).to_csv(path, index=False, sep="\t"),
}


def outcome(path, rows):
    """'whole', 'warned' or 'refused'. Anything else fails."""
    try:
        source = open_source(path, Reading(("g", "y", "f"), ("y", "f")), None)
        batches = [batch for piece in source.pieces(NAMES) for batch in piece()]
    except PasError:
        return "refused"
    found = [list(row.values()) for batch in batches for row in batch.to_pylist()]
    assert [row[2:4] for row in found] == [row[2:4] for row in rows], path.read_bytes()
    if any(map(reader_warning, batches)):
        return "warned"
    assert found == rows, path.read_bytes()
    return "whole"


@pytest.mark.parametrize("writer", WRITERS)
def test_awkward_text_reads_back_whole(tmp_path, monkeypatch, writer):
    outcomes = []
    for seed in range(120):
        monkeypatch.setattr(decoding, "BLOCK_BYTES", 40 if seed % 3 == 0 else 1 << 20)
        WRITERS[writer](tmp_path / "rows.csv", rows := awkward_table(seed))
        outcomes.append(outcome(tmp_path / "rows.csv", rows))
    assert outcomes.count("refused") <= 2 and outcomes.count("whole") >= 80


def test_awkward_text_from_sparks_default_writer_reads_back_whole(spark, tmp_path):
    tables = [awkward_table(seed) for seed in range(80)]
    rows = [[number, *row] for number, table in enumerate(tables) for row in table]
    frame = spark.createDataFrame(rows, ["number", *NAMES]).coalesce(1).sortWithinPartitions("number", "f")
    frame.write.partitionBy("number").csv(str(tmp_path / "out"), header=True)
    outcomes = []
    for number, table in enumerate(tables):
        (path,) = (tmp_path / "out" / f"number={number}").glob("*.csv")
        renamed = path.rename(tmp_path / "rows.csv")
        outcomes.append(outcome(renamed, sorted(table, key=lambda row: row[3])))
    assert outcomes.count("refused") <= 2 and outcomes.count("whole") >= 55


def test_unquoted_tabs_lose_no_row(tmp_path):
    outcomes = []
    for seed in range(120):
        rows = awkward_table(seed, ['"Great', 'a 5" screen', 'inch"x', " ", ",", "é", "\\x"])
        (tmp_path / "rows.tsv").write_text("".join("\t".join(row) + "\n" for row in [NAMES, *rows]), "utf-8")
        outcomes.append(outcome(tmp_path / "rows.tsv", rows))
    assert set(outcomes) == {"whole"}


@pytest.mark.parametrize(
    ("delimiter", "written", "key"),
    [(",", b'"TV 55\\""', 'TV 55"'), ("\t", b'"TV 55', '"TV 55'), (",", b"Z\xfcrich", "Zürich")],
)
def test_the_first_odd_value_may_come_late(tmp_path, monkeypatch, engine, delimiter, written, key):
    monkeypatch.setattr(decoding, "HEAD_BYTES", 300)
    monkeypatch.setattr(decoding, "SMALLEST_SPAN", 500)
    plain = b"a,1,1\n" * 300
    content = b"g,y,f\n" + plain + (written + b",0,1\n" + plain) * 2
    (tmp_path / "rows.csv").write_bytes(content.replace(b",", delimiter.encode()))
    result = pas_spark.estimate(tmp_path / "rows.csv", **COLUMNS, engine=engine)
    assert dict(result.to_pandas()[["g", "n_labeled"]].values) == {"a": 900, key: 2}
    assert any("Windows-1252" in warning for warning in result.diagnostics["warnings"]) == (key == "Zürich")


@pytest.mark.parametrize("rows_before", [0, 300])
def test_quotes_that_may_or_may_not_swallow_rows_are_refused(tmp_path, monkeypatch, rows_before):
    monkeypatch.setattr(decoding, "HEAD_BYTES", 300)
    text = "text\tg\ty\tf\n" + "ok\ta\t1\t1\n" * rows_before + '"Good\ta\t1\t1\nok\ta\t0\t1\nsize 5"\ta\t1\t1\n'
    (tmp_path / "rows.tsv").write_text(text)
    with pytest.raises(PasError, match=f"two ways: as {rows_before + 1} rows .* or as {rows_before + 3} rows"):
        estimates(tmp_path / "rows.tsv", engine="local")


def test_a_key_that_could_be_read_in_two_ways_gets_a_warning(tmp_path):
    (tmp_path / "rows.csv").write_text('g,y,f\n"a\\\\b, c",1,1\n')
    result = pas_spark.estimate(tmp_path / "rows.csv", **COLUMNS, engine="local")
    assert result.to_pandas().g[0] == "a\\\\b, c" and "could also be read" in result.diagnostics["warnings"][0]


def test_stray_quotes_within_a_line_are_read(tmp_path):
    (tmp_path / "rows.csv").write_text('t,g,y,f\n5" wide,"a",1,1\n"he said "wow" to me",a,0,1\n"x,\ny",a,1,1\n')
    assert estimates(tmp_path / "rows.csv", engine="local")[["g", "n_labeled"]].values.tolist() == [["a", 3]]


@pytest.mark.parametrize("value", ["x" * 5000, '"' + "x\n" * 2500 + '"'], ids=["one line", "many lines"])
def test_a_row_that_is_too_long_is_called_that(tmp_path, monkeypatch, value):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 400)
    monkeypatch.setattr(decoding, "LONGEST_ROW", 2000)
    (tmp_path / "rows.csv").write_text(f"g,y,f,text\na,1,1,{value}\n")
    with pytest.raises(PasError, match="has a row over the limit"):
        estimates(tmp_path / "rows.csv", engine="local")


def test_rows_may_all_leave_out_unused_fields(tmp_path):
    (tmp_path / "rows.csv").write_text("g,y,f,Approve,Reject\na,1,1\na,0,1\na,,1\n")
    result = pas_spark.estimate(tmp_path / "rows.csv", **COLUMNS, engine="local")
    assert result.to_pandas().label_mean[0] == 0.5 and "fewer fields" not in str(result.diagnostics["warnings"])


def test_rows_that_leave_out_an_empty_label_are_read_with_a_warning(tmp_path):
    (tmp_path / "rows.csv").write_text('g,f,y,note\n"a\nb",1,1,x\n"a\nb",1\n"a\nb",1,0\n')
    result = pas_spark.estimate(tmp_path / "rows.csv", **COLUMNS, engine="local")
    assert result.to_pandas()[["n_labeled", "n_unlabeled"]].values.tolist() == [[2, 1]]
    assert "fewer fields" in result.diagnostics["warnings"][0]


def test_a_row_that_leaves_out_its_key_is_refused(tmp_path):
    (tmp_path / "rows.csv").write_text("y,f,g\n1,1,a\n0,1\n")
    with pytest.raises(PasError, match="does not have the header's 3 fields: '0,1'"):
        estimates(tmp_path / "rows.csv", engine="local")
