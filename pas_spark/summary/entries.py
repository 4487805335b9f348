"""Putting the partial moments of any number of passes in one order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError
from pas_spark.moments.problem_moments import ProblemMoments
from pas_spark.moments.units import NO_CLUSTER, Units
from pas_spark.summary.schema import SummarySchema
from pas_spark.summary.timeline import positions
from pas_spark.tables import keys as key_columns
from pas_spark.tables.periods import Time
from pas_spark.tables.values import is_text


@dataclass(frozen=True, repr=False, eq=False)
class Entries:
    """The moments of each problem, stratum and cluster, and the values that their numbers stand for."""

    keys: pa.Table  # distinct and sorted. With no `by`, one row and no columns
    covariates: dict[str, pa.Array]
    units: Units  # sorted by problem, stratum and cluster. An entry may have only dropped or weightless rows
    strata: pa.Table  # a row for each stratum: the strata columns and then, if there are cuts, the band
    clusters: pa.Array


def combine(partials: Sequence[tuple[pa.Table, ProblemMoments]], schema: SummarySchema) -> tuple[Entries, Array]:
    """The entries, and the place among them of each row of the partials.

    Each table has the columns of `schema.descriptor_names`, and may repeat an entry.
    """
    names = schema.descriptor_names
    design = schema.design
    descriptors = key_columns.concat_keys([key_columns.renamed(table, names) for table, _ in partials])
    after_keys = len(schema.by)
    after_covariates = after_keys + len(schema.covariates)
    after_strata = len(names) - 1 if design.cluster else len(names)
    problem, keys = sorted_problems(descriptors.select(range(after_keys)), schema.time)
    covariates = {
        name: _one_each(key_columns.as_array(descriptors.column(after_keys + index)), problem, keys, name)
        for index, name in enumerate(schema.covariates)
    }
    stratum, strata = key_columns.sorted_groups(descriptors.select(range(after_covariates, after_strata)))
    cluster = np.full(len(problem), NO_CLUSTER)
    clusters = pa.array([], pa.string())
    if design.cluster:
        cluster, values = key_columns.sorted_groups(descriptors.select([after_strata]))
        clusters = key_columns.as_array(values.column(0)).drop_null()  # null sorts last
        cluster = np.where(cluster < len(clusters), cluster, NO_CLUSTER)

    entry = problem
    count = keys.num_rows
    if design.divides_problems:
        entry, distinct = key_columns.sorted_groups(pa.table([problem, stratum, cluster], names=["p", "s", "c"]))
        count = distinct.num_rows
    member = np.empty(count, dtype=np.intp)
    member[entry] = np.arange(len(entry))
    moments = partials[0][1] if len(partials) == 1 else ProblemMoments.concat([moments for _, moments in partials])
    moments = moments.take(member) if len(entry) == count else moments.merge(entry, count)
    units = Units(moments, problem[member], stratum[member], cluster[member])
    return Entries(keys, covariates, units, strata, clusters), entry


def sorted_problems(table: pa.Table, time: Time | None) -> tuple[Array, pa.Table]:
    problem, keys = key_columns.sorted_groups(table)
    if time is None:
        return problem, keys
    last = keys.num_columns - 1
    periods = keys.column(last)
    if pa.types.is_timestamp(periods.type) and periods.type.tz:
        # Spark hands every instant back in UTC.
        return problem, keys.set_column(last, keys.column_names[last], periods.cast(time.instant_type))
    if not is_text(periods.type):
        return problem, keys
    order = key_columns.sort_order(keys.set_column(last, "", pa.array(positions(periods, time))))
    return np.argsort(order)[problem], keys.take(order)


def without_untimed(
    partials: Sequence[tuple[pa.Table, ProblemMoments]], schema: SummarySchema
) -> tuple[list[tuple[pa.Table, ProblemMoments]], list[tuple[pa.Table, ProblemMoments]]]:
    """The partials' entries that have a period, and those that have none. Those hold only dropped rows."""
    timed = []
    untimed = []
    for table, moments in partials:
        if schema.time is None or not table.column(len(schema.by) - 1).null_count:
            timed.append((table, moments))
            continue
        has_period = key_columns.has_value(key_columns.as_array(table.column(len(schema.by) - 1)))
        timed.append((table.filter(has_period), moments.take(has_period)))
        untimed.append((table.filter(~has_period), moments.take(~has_period)))
    return timed, untimed


def _one_each(values: pa.Array, group: Array, keys: pa.Table, name: str) -> pa.Array:
    """The one value that a covariate has in each group."""
    kept, differs = key_columns.one_for_each_group(values, group, keys.num_rows)
    if len(differs):
        row = differs[0]
        raise PasError(
            f"Covariate {name!r} is both {values[row].as_py()!r} and {kept[group[row]].as_py()!r} in the group "
            f"{key_columns.describe_key(keys, group[row])}. A covariate must be constant within each group."
        )
    return kept
