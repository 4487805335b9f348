"""The local engine on a real S3 server."""

import pytest

import pas_spark
from tests.helpers import COLUMNS, make_rows

pytestmark = pytest.mark.slow


def test_rows_on_the_store_give_the_local_result(s3):
    rows = make_rows(5)
    uri = s3.put("rows.parquet", rows.to_parquet())
    assert pas_spark.estimate(uri, **COLUMNS, engine="local").table == pas_spark.estimate(rows, **COLUMNS).table
