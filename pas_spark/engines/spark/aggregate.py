"""Moments computed and merged by Spark's own aggregates.

Expressions are SQL text, as building them from Column objects takes most of a second. The text holds only names
made here, never one of the user's.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pas_spark.base.task_report import IdentifiersSeen, InvalidValue, MissingWordsRead, TaskReport
from pas_spark.engines.bands import sql_band
from pas_spark.engines.row_faults import design_example
from pas_spark.engines.row_rules import CHANCE, HAS_CLUSTER, SQL_HAS_LABEL, Requirement, requirements
from pas_spark.engines.row_spec import RowSpec
from pas_spark.engines.scan import Scan, most_entries
from pas_spark.moments.layout import MomentLayout
from pas_spark.moments.variables import LABEL, LABEL_WEIGHT, ROW_WEIGHT, RowKind
from pas_spark.tables import identifiers
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.keys import renamed
from pas_spark.tables.names import folded
from pas_spark.tables.values import is_numeric, is_text

TOO_MANY = "pas_spark: too many groups"
TOO_MANY_ENTRIES = "pas_spark: too many entries"
_HAS_TIME = "has_time"
_ROWS_IN_PARTITION = 1 << 33  # `monotonically_increasing_id` numbers the partition in the bits above these
# How far over its even share a partition may be by chance.
_UNEVEN_HASH = 1.02
_SPARE_DEVIATIONS = 8
_SPARE_ENTRIES = 2000


def stays_in_jvm(scan: Scan) -> bool:
    """With numbers already in columns, moving the rows into Python would be most of the cost."""
    row_spec = scan.row_spec
    numbers = (*row_spec.predictions, row_spec.label, row_spec.row_weight, row_spec.label_probability)
    used = [at for at in numbers if at is not None]
    plain = row_spec.model is None and row_spec.id is None and not (row_spec.label_map or row_spec.missing_labels)
    plain = plain and row_spec.outcomes is None
    plain = plain and row_spec.versions is None and (row_spec.time is None or _sql_time(row_spec) is not None)
    return isinstance(scan.source, FrameSource) and plain and all(is_numeric(row_spec.types[at]) for at in used)


def _sql_time(row_spec: RowSpec) -> str | None:
    if row_spec.time is None:
        return None
    at = row_spec.problem_keys[-1]
    return row_spec.time.sql(f"c{at}", row_spec.types[at])


def _rules(row_spec: RowSpec) -> list[Requirement]:
    if row_spec.time is None:
        return requirements(row_spec)
    return [*requirements(row_spec), Requirement(_HAS_TIME, None, row_spec.time.fault()[0], low=1.0, high=1.0)]


def _grouped(frame: DataFrame, keys: list[str], columns: dict[str, str]) -> DataFrame:
    fields = ", ".join(f"'{name}', {expression}" for name, expression in columns.items())
    return frame.groupBy(*keys).agg(F.expr(f"named_struct({fields}) AS moments")).selectExpr(*keys, "moments.*")


def _rows(scan: Scan, reasons: list[str]) -> DataFrame:
    """Each row's keys, variables and kind, and the number of the first of the `reasons` that makes it invalid."""
    assert isinstance(scan.source, FrameSource)
    row_spec = scan.row_spec
    design = row_spec.design
    rules = _rules(row_spec)
    variables = {LABEL: "NULL", ROW_WEIGHT: "1", CHANCE: "NULL" if design.label_probability else "1"}
    variables |= {rule.variable: f"c{rule.position}" for rule in rules if rule.position is not None}
    cluster = "CAST(NULL AS STRING)" if row_spec.cluster is None else f"c{row_spec.cluster}"
    variables[HAS_CLUSTER] = _sql_has_cluster(cluster, row_spec)
    rows = scan.source.select(row_spec.columns)
    if row_spec.time:
        rows = rows.selectExpr("*", f"{_sql_time(row_spec)} AS period")
        variables[_HAS_TIME] = "period IS NOT NULL"
    rows = rows.selectExpr("*", *(f"CAST({value} AS DOUBLE) AS {name}" for name, value in variables.items()))
    faults = "".join(f" WHEN {rule.sql_broken} THEN {reasons.index(rule.fault)}" for rule in rules)
    rows = rows.selectExpr("*", f"CASE WHEN {ROW_WEIGHT} = 0 THEN CAST(NULL AS INT){faults} END AS fault")
    kind = (
        f"CASE WHEN {ROW_WEIGHT} = 0 THEN NULL WHEN fault IS NOT NULL THEN {RowKind.DROPPED.value} "
        f"WHEN {SQL_HAS_LABEL} THEN {RowKind.LABELED.value} ELSE {RowKind.UNLABELED.value} END"
    )
    keys = [f"c{at}" for at in (*row_spec.keys, *row_spec.strata)]
    if row_spec.time:
        keys[row_spec.time_place] = "period"
    keys += [sql_band(row_spec)] if design.cuts else []
    keys += [f"IF(kind = {RowKind.LABELED.value}, {cluster}, NULL)"] if design.cluster else []
    return rows.selectExpr("*", f"{kind} AS kind").selectExpr(
        *(f"{key} AS k{index}" for index, key in enumerate(keys)),
        *variables,
        f"{ROW_WEIGHT} / nullif({CHANCE}, 0) AS {LABEL_WEIGHT}",
        f"{_sql_cluster_text(cluster, row_spec)} AS cluster_text",
        "fault",
        "kind",
    )


def _has_text_cluster(row_spec: RowSpec) -> bool:
    return row_spec.cluster is not None and is_text(row_spec.cluster_type)


def _sql_cluster_text(column: str, row_spec: RowSpec) -> str:
    return column if _has_text_cluster(row_spec) else "CAST(NULL AS STRING)"


def _sql_has_cluster(column: str, row_spec: RowSpec) -> str:
    if row_spec.cluster is not None and is_text(row_spec.cluster_type):
        return identifiers.sql_is_identifier(column, row_spec.na_is_real(row_spec.cluster))
    if pa.types.is_floating(row_spec.cluster_type):
        return f"{column} IS NOT NULL AND NOT isnan({column})"
    return f"{column} IS NOT NULL"


def _cluster_counts() -> dict[str, str]:
    """Aggregates for what `note_identifiers` reports of a cluster column of text."""
    tests = list(identifiers.sql_kinds_of_value("cluster_text").values())
    counts = {f"cluster_kind_{index}": f"count(1) FILTER (WHERE {test})" for index, test in enumerate(tests)}
    is_word = f"fault IS NOT NULL AND {SQL_HAS_LABEL} AND {HAS_CLUSTER} = 0 AND cluster_text != ''"
    return counts | {"cluster_words": f"count(1) FILTER (WHERE {is_word})"}


def _report_clusters(table: pa.Table, row_spec: RowSpec, report: TaskReport) -> None:
    assert row_spec.cluster is not None
    column = folded(row_spec.columns[row_spec.cluster])
    for index, kind in enumerate(identifiers.sql_kinds_of_value("cluster_text")):
        if pc.sum(table[f"cluster_kind_{index}"]).as_py():
            report.add(IdentifiersSeen(column, kind, row_spec.na_is_real(row_spec.cluster)))
    words = pc.sum(table["cluster_words"]).as_py()
    if words:
        report.add(MissingWordsRead(column, "NA or null"), words)


def _reasons(scans: Sequence[Scan]) -> dict[str, Requirement]:
    return {rule.fault: rule for scan in scans for rule in _rules(scan.row_spec)}


def moments(scans: Sequence[Scan], partitions: int, from_sums: bool) -> DataFrame:
    """One row for each entry, with a count of its invalid rows for each reason."""
    keys = scans[0].key_schema.names
    reasons = _reasons(scans)
    columns = _cluster_counts() if _has_text_cluster(scans[0].row_spec) else {}
    rows = reduce(lambda first, second: first.union(second), (_rows(scan, list(reasons)) for scan in scans))
    for index, rule in enumerate(reasons.values()):
        columns[f"bad_{index}"] = f"count(1) FILTER (WHERE fault = {index})"
        if rule.variable in (ROW_WEIGHT, CHANCE):
            columns[f"bad_value_{index}"] = f"min({rule.variable}) FILTER (WHERE fault = {index})"
    for statistic in scans[0].layout.statistics:
        columns |= statistic.sql_of_rows()
    for statistic in scans[0].layout.scatters if from_sums else ():
        columns |= statistic.sql_from_sums()
    if not scans[0].row_spec.design.label_probability:
        # The two weights are then one, and Spark computes equal aggregates once.
        columns = {name: re.sub(rf"\b{LABEL_WEIGHT}\b", ROW_WEIGHT, sql) for name, sql in columns.items()}
    if not keys:
        # An aggregate of no rows still gives one.
        return _grouped(rows, keys, columns | {"seen": "count(1)"}).where("seen > 0").drop("seen")
    return _grouped(rows, keys, columns).repartition(partitions, *keys)


def report_faults(table: pa.Table, scans: Sequence[Scan], report: TaskReport) -> None:
    row_spec = scans[0].row_spec
    if _has_text_cluster(row_spec):
        _report_clusters(table, row_spec, report)
    names = [row_spec.columns[at] for at in row_spec.problem_keys]
    for index, rule in enumerate(_reasons(scans).values()):
        count = pc.sum(table[f"bad_{index}"]).as_py()
        if not count:
            continue
        example = {LABEL: "inf", _HAS_TIME: "null, or the year 9999"}.get(rule.variable, "null, NaN or inf")
        if rule.variable in (ROW_WEIGHT, CHANCE, HAS_CLUSTER):
            row = int(table[f"bad_{index}"].to_numpy().argmax())
            value = None if rule.variable == HAS_CLUSTER else table[f"bad_value_{index}"][row].as_py()
            example = design_example(rule, value, renamed(table.select(range(len(names))), names), row)
        report.add(InvalidValue(rule.fault, example), count)


def merge_partials(partials: DataFrame, key_names: list[str], layout: MomentLayout, partitions: int) -> DataFrame:
    """One row for each problem, and one for each record of the tasks' reports."""
    keys = [*key_names, "record"]
    windows = []
    columns = {"record_count": "sum(record_count)"}
    for statistic in layout.statistics:
        columns |= statistic.sql_merge()
        windows += [
            f"{sql} OVER (PARTITION BY {', '.join(keys)}) AS {name}" for name, sql in statistic.sql_windows().items()
        ]
    return _grouped(partials.repartition(partitions, *keys).selectExpr("*", *windows), keys, columns)


def within_limit(entries: DataFrame, problem_keys: list[str] | None, partitions: int, most_problems: int) -> DataFrame:
    """Hashing spreads problems evenly, so a partition far over its share proves that the total is over the limit.

    Its task fails before it sends the driver anything. `problem_keys` is None if each entry is a problem.
    """

    def refusing(frame: DataFrame, number: str, most: int, message: str) -> DataFrame:
        share = most / partitions
        allowed = int(_UNEVEN_HASH * share + _SPARE_DEVIATIONS * share**0.5) + _SPARE_ENTRIES
        over = f"{number} > {allowed}"
        return frame.withColumn("n_dropped", F.expr(f"IF({over}, raise_error('{message}'), n_dropped)"))

    row_number = f"monotonically_increasing_id() % {_ROWS_IN_PARTITION}"
    if problem_keys is None:
        return refusing(entries, row_number, most_problems, TOO_MANY)
    entries = refusing(entries, row_number, most_entries(most_problems), TOO_MANY_ENTRIES)
    if not problem_keys:
        return entries
    keys = ", ".join(problem_keys)
    rank = f"dense_rank() OVER (PARTITION BY pmod(hash({keys}), {partitions}) ORDER BY {keys})"
    return refusing(entries, rank, most_problems, TOO_MANY)
