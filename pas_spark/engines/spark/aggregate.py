"""Moments computed and merged by Spark's own aggregates.

Expressions are SQL text, as building them from Column objects takes most of a second. The text holds only names
made here, never one of the user's.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pas_spark.base.task_report import (
    InvalidValue,
    TaskReport,
)
from pas_spark.engines.rows import label_fault, prediction_fault
from pas_spark.engines.scan import Scan
from pas_spark.moments.layout import MomentLayout
from pas_spark.moments.variables import LABEL, RowKind
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.values import LARGEST, is_numeric

TOO_MANY = "pas_spark: too many problems"
_ROWS_IN_PARTITION = 1 << 33


def stays_in_jvm(scan: Scan) -> bool:
    """With numbers already in columns, moving the rows into Python would be most of the cost."""
    row_spec = scan.row_spec
    used = [*row_spec.predictions, *([] if row_spec.label is None else [row_spec.label])]
    plain = (
        row_spec.model is None and row_spec.sheet_ids is None and not (row_spec.label_map or row_spec.missing_labels)
    )
    return isinstance(scan.source, FrameSource) and plain and all(is_numeric(row_spec.types[at]) for at in used)


def _grouped(frame: DataFrame, keys: list[str], columns: dict[str, str]) -> DataFrame:
    fields = ", ".join(f"'{name}', {expression}" for name, expression in columns.items())
    return frame.groupBy(*keys).agg(F.expr(f"named_struct({fields}) AS moments")).selectExpr(*keys, "moments.*")


def _numbers(scan: Scan) -> DataFrame:
    assert isinstance(scan.source, FrameSource)
    row_spec = scan.row_spec
    return scan.source.select(row_spec.columns).selectExpr(
        *(f"c{at} AS k{index}" for index, at in enumerate(row_spec.keys)),
        f"CAST({'NULL' if row_spec.label is None else f'c{row_spec.label}'} AS DOUBLE) AS {LABEL}",
        *(
            f"CAST(c{at} AS DOUBLE) AS {name}"
            for name, at in zip(scan.layout.predictions, row_spec.predictions, strict=True)
        ),
    )


def moments(scans: Sequence[Scan], partitions: int) -> DataFrame:
    """One row for each problem, with a count of its invalid rows for each reason."""
    keys, layout, largest = scans[0].key_schema.names, scans[0].layout, f"{LARGEST}D"
    # Spark orders NaN above every number, so one comparison finds it and infinity.
    faults = [f"abs({LABEL}) > {largest} AND NOT isnan({LABEL})"]
    faults += [f"{name} IS NULL OR abs({name}) > {largest}" for name in layout.predictions]
    fault = " ".join(f"WHEN {condition} THEN {index}" for index, condition in enumerate(faults))
    kind = (
        f"CASE WHEN fault IS NOT NULL THEN {RowKind.DROPPED.value} "
        f"WHEN abs({LABEL}) <= {largest} THEN {RowKind.LABELED.value} ELSE {RowKind.UNLABELED.value} END"
    )
    rows = reduce(lambda first, second: first.union(second), map(_numbers, scans))
    rows = rows.selectExpr("*", f"CASE {fault} END AS fault").selectExpr("*", f"{kind} AS kind")
    columns = {f"bad_{index}": f"count(1) FILTER (WHERE fault = {index})" for index in range(len(faults))}
    for statistic in layout.statistics:
        columns |= statistic.sql_of_rows()
    return _grouped(rows, keys, columns).repartition(partitions, *keys)


def take_faults(table: pa.Table, scan: Scan, report: TaskReport) -> pa.Table:
    row_spec = scan.row_spec
    reasons = [(label_fault(row_spec.columns[row_spec.label or 0]), "inf")]
    reasons += [(prediction_fault(row_spec.columns[at]), "null, NaN or inf") for at in row_spec.predictions]
    for index, (reason, example) in enumerate(reasons):
        if count := pc.sum(table[f"bad_{index}"]).as_py():
            report.add(InvalidValue(reason, example), count)
    return table.drop_columns([f"bad_{index}" for index in range(len(reasons))])


def merge_partials(partials: DataFrame, key_names: list[str], layout: MomentLayout, partitions: int) -> DataFrame:
    """One row for each problem, and one for each record of the tasks' reports."""
    keys, windows, columns = [*key_names, "record"], [], {"record_count": "sum(record_count)"}
    for statistic in layout.statistics:
        columns |= statistic.sql_merge()
        windows += [
            f"{sql} OVER (PARTITION BY {', '.join(keys)}) AS {name}" for name, sql in statistic.sql_windows().items()
        ]
    return _grouped(partials.repartition(partitions, *keys).selectExpr("*", *windows), keys, columns)


def within_limit(problems: DataFrame, partitions: int, most_problems: int) -> DataFrame:
    """Hashing spreads problems evenly, so a partition far over its share proves that the total is over the limit.

    Its task fails before it sends the driver anything.
    """
    share = most_problems / partitions
    most_rows = int(1.02 * share + 8 * share**0.5) + 2000
    over = f"monotonically_increasing_id() % {_ROWS_IN_PARTITION} > {most_rows}"
    return problems.withColumn("n_dropped", F.expr(f"IF({over}, raise_error('{TOO_MANY}'), n_dropped)"))
