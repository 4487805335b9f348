"""A real Iceberg table, written by pyiceberg and read by the Sail session."""

import pyarrow as pa
import pytest

from pas_spark import PasError
from tests.conftest import KIND
from tests.helpers import assert_same, estimates, make_rows

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(KIND != "sail", reason="Iceberg's jars are absent; Sail has Iceberg"),
]


def test_only_the_live_rows_count_and_the_tables_files_are_never_read_as_a_folder(spark, tmp_path):
    from pyiceberg.catalog.sql import SqlCatalog

    catalog = SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri())
    catalog.create_namespace("reviews")
    rows = make_rows()
    table = catalog.create_table("reviews.items", pa.table(rows).schema)
    table.append(pa.table(make_rows(seed=1)))
    table.overwrite(pa.table(rows))
    table.delete("g == 'p0003'")

    frame = spark.read.format("iceberg").load(table.location())
    assert_same(estimates(frame), estimates(rows[rows.g != "p0003"]))
    for path in (table.location(), f"{table.location()}/data/*.parquet"):
        with pytest.raises(PasError, match="Iceberg table"):
            estimates(path, engine="local")
