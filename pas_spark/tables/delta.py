"""Reading a Delta table, or some of its partitions, with Spark or with the deltalake package."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from importlib.util import find_spec
from operator import and_, or_
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.errors import PasError, require, safe_cause
from pas_spark.tables import paths
from pas_spark.tables.frames import FrameSource, quoted
from pas_spark.tables.listing.selection import DeltaRows
from pas_spark.tables.source import MemorySource
from pas_spark.tables.stores import access

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

# The types whose values are written in a folder's name just as a cast to text writes them.
_PLAIN_TYPES = (
    pa.types.is_string,
    pa.types.is_large_string,
    pa.types.is_integer,
    pa.types.is_date,
    pa.types.is_boolean,
)


def _check_partitions(rows: DeltaRows, types: Mapping[str, pa.DataType]) -> None:
    for column in {column for condition in rows.partitions for column in condition}:
        if column not in types or not any(is_plain(types[column]) for is_plain in _PLAIN_TYPES):
            raise PasError(
                f"Rows of the Delta table {rows.table} cannot be picked by the folders named {column}=. "
                "Give the whole table, or filter it yourself and give the DataFrame."
            )


def deltalake_opens(table: str) -> bool:
    is_within_reach = paths.local_path(table) is not None or paths.scheme(table) in paths.OBJECT_SCHEMES
    return is_within_reach and find_spec("deltalake") is not None


def obstacle_for_spark(table: str, spark: SparkSession) -> str | None:
    """Why this Spark can neither read nor write the table, with the cure. The table need not exist."""
    try:
        spark.read.format("delta").load(paths.spark_path(access.for_spark(table, spark))).columns  # noqa: B018
    except PasError as error:
        return str(error)
    except Exception as error:  # any other fault shows when the table is used
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            return (
                "This Spark has no Delta. Add delta-spark to it with --packages. For a table on this machine or an "
                "object store, installing pas_spark[delta] is enough."
            )
    return None


def spark_frame(rows: DeltaRows, spark: SparkSession) -> DataFrame:
    from pyspark.sql import functions as F

    frame = spark.read.format("delta").load(paths.spark_path(access.for_spark(rows.table, spark)))
    named = [column for column in frame.columns if any(column in condition for condition in rows.partitions)]
    if not all(rows.partitions):
        return frame
    _check_partitions(rows, dict(zip(named, FrameSource(frame, rows.table).types(named), strict=True)))

    def matches(column: str, regex: str) -> Any:
        return F.coalesce(F.col(quoted(column)).cast("string"), F.lit(paths.NULL_PARTITION)).rlike(regex)

    return frame.where(_any_of(rows, matches))


@contextmanager
def _reading(rows: DeltaRows) -> Iterator[None]:
    try:
        yield
    except PasError:
        raise
    except Exception as error:  # deltalake raises classes of its own, of Arrow's and of Python's
        raise PasError(f"Cannot read the Delta table {rows.table}: {access.explained(error)}") from safe_cause(error)


def memory_source(rows: DeltaRows, name: str, spark: SparkSession | None) -> MemorySource:
    deltalake = require("deltalake", "delta")

    def matches(column: str, regex: str) -> Any:
        return pc.match_substring_regex(pc.coalesce(pc.field(column).cast(pa.string()), paths.NULL_PARTITION), regex)

    def fetch(column: str) -> pa.ChunkedArray:
        """The dataset is one version's files in a fixed order, so columns that are read apart line up."""
        with _reading(rows):
            return dataset.to_table({column: pc.field(column)}, filter=condition).column(0)

    with _reading(rows):
        url, options = access.for_deltalake(rows.table, spark)
        table = deltalake.DeltaTable(url, storage_options=options)
        schema = pa.schema(table.schema().to_arrow())
        condition = None
        if all(rows.partitions):
            _check_partitions(rows, dict(zip(schema.names, schema.types, strict=True)))
            condition = _any_of(rows, matches)
        protocol = table.protocol()
        if protocol.min_reader_version != 2 and set(protocol.reader_features or ()) <= {"timestampNtz"}:
            dataset = table.to_pyarrow_dataset()
            return MemorySource(dataset.schema.empty_table(), name, fetch)
        # Only the query engine knows of renamed columns and deletion vectors.
        whole = pa.table(deltalake.QueryBuilder().register("t", table).execute("SELECT * FROM t").read_all())
        whole = whole.select(schema.names).cast(schema)
        return MemorySource(whole if condition is None else whole.filter(condition), name)


def _any_of(rows: DeltaRows, matches: Any) -> Any:
    """Joined by halves, because a long chain of conditions overflows Spark's stack."""
    terms = [reduce(and_, (matches(*pair) for pair in condition.items())) for condition in rows.partitions]
    while len(terms) > 1:
        terms = [reduce(or_, terms[start : start + 2]) for start in range(0, len(terms), 2)]
    return terms[0]
