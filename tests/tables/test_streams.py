import gzip
import io
import os
import sys
import threading

import pyarrow as pa
import pytest

from pas_spark import PasError
from pas_spark.tables.inputs import reopenable
from tests.helpers import assert_same, estimates, make_rows

ROWS = make_rows()
CSV = ROWS.to_csv(index=False).encode()


class Relation:
    """Stands in for a Polars frame or a DuckDB relation, which are not installed."""

    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table(ROWS).__arrow_c_stream__(requested_schema)


def fifo(path, content):
    os.mkfifo(path)
    threading.Thread(target=path.write_bytes, args=(content,), daemon=True).start()
    return path


@pytest.mark.parametrize("make", [Relation, lambda: pa.table(ROWS).to_reader()])
def test_an_arrow_stream_can_be_opened_twice(make):
    data = reopenable(make())
    for _ in range(2):
        assert_same(estimates(data), estimates(ROWS))


def test_a_reader_that_is_used_up_is_refused():
    reader = pa.table(ROWS).to_reader()
    estimates(reader)
    with pytest.raises(PasError, match="only once"):
        estimates([reader, ROWS])


def test_the_same_relation_twice_is_refused():
    with pytest.raises(PasError, match="given twice"):
        estimates([Relation()] * 2)


def test_a_stream_that_is_not_a_table_is_refused():
    with pytest.raises(PasError, match="Cannot read"):
        estimates(pa.chunked_array([[1, 2]]))


@pytest.mark.parametrize(("name", "content"), [("rows.csv", CSV), ("rows", ROWS.to_parquet())], ids=["csv", "parquet"])
def test_a_named_pipe_can_be_opened_twice(tmp_path, engine, name, content):
    data = reopenable(fifo(tmp_path / name, content))
    for direct_read in (True, False):
        assert_same(estimates(data, engine=engine, direct_read=direct_read), estimates(ROWS))


def test_a_pipe_that_breaks_off_is_named_on_spark(spark):
    packed = gzip.compress(make_rows(800).to_csv().encode())
    with pytest.raises(PasError, match="Cannot read the open file"):
        estimates(io.BytesIO(packed[:-3000]), engine="spark")


def test_a_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CSV)))
    assert_same(estimates("-", engine="local"), estimates(ROWS))
    with pytest.raises(PasError, match="read already"):
        estimates("-", engine="local")


def test_a_descriptor_and_an_open_file_are_read(tmp_path):
    (tmp_path / "rows.csv").write_bytes(CSV)
    with open(tmp_path / "rows.csv") as stream:
        assert_same(estimates(stream), estimates(ROWS))
        stream.seek(0)
        assert_same(estimates(f"/dev/fd/{stream.fileno()}", engine="local"), estimates(ROWS))


def test_a_pandas_on_spark_frame_stays_on_spark_and_keeps_a_named_index(spark):
    frame = spark.createDataFrame(ROWS)
    ansi = spark.conf.get("spark.sql.ansi.enabled")
    spark.conf.set("spark.sql.ansi.enabled", "false")  # pandas-on-Spark 4.0 refuses ANSI mode
    try:
        assert_same(estimates(reopenable(frame.pandas_api(index_col="g"))), estimates(ROWS))
    finally:
        spark.conf.set("spark.sql.ansi.enabled", ansi)


def test_a_streaming_frame_is_refused(spark):
    with pytest.raises(PasError, match="foreachBatch"):
        estimates(spark.readStream.format("rate").load())
