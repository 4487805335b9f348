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

from pas_spark import moment_columns
from pas_spark.base.task_report import (
    InvalidValue,
    TaskReport,
)
from pas_spark.engines.rows import label_fault, prediction_fault
from pas_spark.engines.scan import Scan
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.values import LARGEST, is_numeric

TOO_MANY = "pas_spark: too many problems"
_ROWS_IN_PARTITION = 1 << 33
_STATES = {"unlabeled": 0, "labeled": 1}
_BAD_LABEL = 2  # then one state for each prediction that can be bad


def stays_in_jvm(scan: Scan) -> bool:
    """With numbers already in columns, moving the rows into Python would be most of the cost."""
    row_spec = scan.row_spec
    used = [*row_spec.predictions, *([] if row_spec.label is None else [row_spec.label])]
    plain = row_spec.model is None and row_spec.sheet_ids is None and not row_spec.label_map
    return isinstance(scan.source, FrameSource) and plain and all(is_numeric(row_spec.types[at]) for at in used)


def _grouped(frame: DataFrame, keys: list[str], columns: dict[str, str]) -> DataFrame:
    fields = ", ".join(f"'{name}', {expression}" for name, expression in columns.items())
    return frame.groupBy(*keys).agg(F.expr(f"named_struct({fields}) AS moments")).selectExpr(*keys, "moments.*")


def _numbers(scan: Scan) -> DataFrame:
    assert isinstance(scan.source, FrameSource)
    row_spec = scan.row_spec
    return scan.source.select(row_spec.columns).selectExpr(
        *(f"c{at} AS k{index}" for index, at in enumerate(row_spec.keys)),
        f"CAST({'NULL' if row_spec.label is None else f'c{row_spec.label}'} AS DOUBLE) AS y",
        *(f"CAST(c{at} AS DOUBLE) AS f{index + 1}" for index, at in enumerate(row_spec.predictions)),
    )


def moments(scans: Sequence[Scan], partitions: int) -> DataFrame:
    """One row for each problem, with a count of its invalid rows for each reason."""
    keys, k, largest = scans[0].key_schema.names, scans[0].row_spec.k, f"{LARGEST}D"
    # Spark orders NaN above every number, so one comparison finds it and infinity.
    bad = [f"abs(y) > {largest} AND NOT isnan(y)"]
    bad += [f"{name} IS NULL OR abs({name}) > {largest}" for name in moment_columns.variables("unlabeled", k)]
    cases = " ".join(f"WHEN {condition} THEN {_BAD_LABEL + index}" for index, condition in enumerate(bad))
    state = f"CASE {cases} WHEN abs(y) <= {largest} THEN 1 ELSE 0 END AS state"
    rows = reduce(lambda first, second: first.union(second), map(_numbers, scans)).selectExpr("*", state)

    columns = {f"bad_{index}": f"count(1) FILTER (WHERE state = {_BAD_LABEL + index})" for index in range(len(bad))}
    columns["n_dropped"] = " + ".join(columns.values())
    columns |= {f"label_{end}": f"{end}(y) FILTER (WHERE state = 1)" for end in ("min", "max")}
    for side, code in _STATES.items():
        only, names = f"FILTER (WHERE state = {code})", moment_columns.variables(side, k)
        columns[f"n_{side}"] = count = f"count(1) {only}"
        for mean, name in zip(moment_columns.means(side, k), names, strict=True):
            columns[mean] = f"sum({name}) {only} / greatest({count}, 1)"
        for scatter, (i, j) in moment_columns.scatters(side, k).items():
            spread = f"var_pop({names[i]})" if i == j else f"covar_pop({names[i]}, {names[j]})"
            columns[scatter] = f"{spread} {only} * {count}"
    return _grouped(rows, keys, columns).repartition(partitions, *keys)


def take_faults(table: pa.Table, scan: Scan, report: TaskReport) -> pa.Table:
    row_spec = scan.row_spec
    reasons = [(label_fault(row_spec.columns[row_spec.label or 0]), "inf")]
    reasons += [(prediction_fault(row_spec.columns[at]), "null, NaN or inf") for at in row_spec.predictions]
    for index, (reason, example) in enumerate(reasons):
        if count := pc.sum(table[f"bad_{index}"]).as_py():
            report.add(InvalidValue(reason, example), count)
    return table.drop_columns([f"bad_{index}" for index in range(len(reasons))])


def merge_partials(partials: DataFrame, key_names: list[str], k: int, partitions: int) -> DataFrame:
    """Chan's formula, with means measured from one partial's so that nothing is lost near 1e9."""
    keys, anchors = [*key_names, "record"], []
    columns = {name: f"sum({name})" for name in (*moment_columns.COUNTS, "record_count")}
    columns |= {f"label_{end}": f"{end}(label_{end})" for end in ("min", "max")}
    for side in _STATES:
        count, means = f"n_{side}", moment_columns.means(side, k)
        offsets = [f"({mean} - anchor_{mean})" for mean in means]
        drifts = [f"(sum({count} * {offset}) / greatest(sum({count}), 1))" for offset in offsets]
        for mean, drift in zip(means, drifts, strict=True):
            anchors.append(f"max(IF({count} > 0, {mean}, NULL)) OVER (PARTITION BY {', '.join(keys)}) AS anchor_{mean}")
            columns[mean] = f"max(anchor_{mean}) + {drift}"
        for name, (i, j) in moment_columns.scatters(side, k).items():
            total = f"sum({name} + {count} * {offsets[i]} * {offsets[j]}) - sum({count}) * {drifts[i]} * {drifts[j]}"
            columns[name] = f"greatest({total}, 0)" if i == j else total
    return _grouped(partials.repartition(partitions, *keys).selectExpr("*", *anchors), keys, columns)


def within_limit(problems: DataFrame, partitions: int, most_problems: int) -> DataFrame:
    """Hashing spreads problems evenly, so a partition far over its share proves that the total is over the limit.

    Its task fails before it sends the driver anything.
    """
    share = most_problems / partitions
    most_rows = int(1.02 * share + 8 * share**0.5) + 2000
    over = f"monotonically_increasing_id() % {_ROWS_IN_PARTITION} > {most_rows}"
    return problems.withColumn("n_dropped", F.expr(f"IF({over}, raise_error('{TOO_MANY}'), n_dropped)"))
