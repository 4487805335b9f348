"""Moments computed and merged by Spark's own aggregates."""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pas_spark import moment_columns
from pas_spark.engines.recipe import Recipe
from pas_spark.engines.rows import label_fault, prediction_fault
from pas_spark.engines.work import Scan
from pas_spark.notes import Notes
from pas_spark.tables.frames import FrameSource
from pas_spark.tables.values import LARGEST, is_numeric

TOO_MANY = "pas_spark: too many problems"
_ROW_IN_PARTITION = (1 << 33) - 1
_UNLABELED, _LABELED, _BAD_LABEL = 0, 1, 2  # then one state for each prediction that can be bad


def stays_in_jvm(scan: Scan) -> bool:
    """With numbers already in columns, moving the rows into Python would be most of the cost."""
    recipe = scan.recipe
    used = [*recipe.predictions, *([] if recipe.label is None else [recipe.label])]
    plain = recipe.model is None and recipe.sheet_ids is None and not recipe.label_map
    return isinstance(scan.source, FrameSource) and plain and all(is_numeric(recipe.types[at]) for at in used)


def partial_moments(scan: Scan) -> DataFrame:
    """The same rows as the reducer gives: a problem's labelled, unlabelled and invalid rows are a partial each."""
    assert isinstance(scan.source, FrameSource)
    recipe, keys = scan.recipe, scan.key_schema.names
    label = F.lit(None) if recipe.label is None else F.col(f"c{recipe.label}")
    numbers = {"y": label} | {f"f{i + 1}": F.col(f"c{at}") for i, at in enumerate(recipe.predictions)}
    rows = scan.source.select(recipe.columns).select(
        *(F.col(f"c{at}").alias(key) for key, at in zip(keys, recipe.keys, strict=True)),
        *(column.cast("double").alias(name) for name, column in numbers.items()),
    )
    y, names = F.col("y"), list(numbers)
    # Spark orders NaN above every number, so one comparison finds it and infinity.
    state = F.when((F.abs(y) > LARGEST) & ~F.isnan(y), _BAD_LABEL)
    for index, name in enumerate(names[1:]):
        state = state.when(F.col(name).isNull() | (F.abs(name) > LARGEST), _BAD_LABEL + 1 + index)
    state = state.when(F.abs(y) <= LARGEST, _LABELED).otherwise(_UNLABELED)
    scatters = moment_columns.scatters("labeled", recipe.k).values()
    grouped = rows.groupBy(*keys, state.alias("state")).agg(
        F.count(F.lit(1)).alias("rows"),
        F.min(y).alias("low"),
        F.max(y).alias("high"),
        *(F.sum(name).alias(f"sum_{name}") for name in names),
        *(
            (F.var_pop(names[i]) if i == j else F.covar_pop(names[i], names[j])).alias(f"cov{i}_{j}")
            for i, j in scatters
        ),
    )
    return grouped.select(*keys, *_partial_columns(recipe.k))


def _partial_columns(k: int) -> list[Column]:
    state, rows = F.col("state"), F.col("rows")
    columns = {
        "n_labeled": F.when(state == _LABELED, rows).otherwise(0),
        "n_unlabeled": F.when(state == _UNLABELED, rows).otherwise(0),
        "n_dropped": F.when(state >= _BAD_LABEL, rows).otherwise(0),
        "label_min": F.when(state == _LABELED, F.col("low")),
        "label_max": F.when(state == _LABELED, F.col("high")),
    }
    for side, code, skip in (("labeled", _LABELED, 0), ("unlabeled", _UNLABELED, 1)):
        for mean, name in zip(moment_columns.means(side, k), moment_columns.variables(side, k), strict=True):
            columns[mean] = F.when(state == code, F.col(f"sum_{name}") / rows).otherwise(0.0)
        for scatter, (i, j) in moment_columns.scatters(side, k).items():
            columns[scatter] = F.when(state == code, F.col(f"cov{i + skip}_{j + skip}") * rows).otherwise(0.0)
    # Invalid rows count under their own problem, with a note that says why.
    columns["note"] = F.when(state >= _BAD_LABEL, F.concat(F.lit('["state", '), state.cast("string"), F.lit("]")))
    columns["note_count"] = F.when(state >= _BAD_LABEL, rows)
    return [column.alias(name) for name, column in columns.items()]


def name_faults(notes: Notes, recipe: Recipe) -> None:
    for (state,), count in list(notes.of_kind("state")):
        if state == _BAD_LABEL and recipe.label is not None:
            notes.add("fault", label_fault(recipe.columns[recipe.label]), "inf", count=count)
        else:
            column = recipe.columns[recipe.predictions[state - _BAD_LABEL - 1]]
            notes.add("fault", prediction_fault(column), "null, NaN or inf", count=count)


def merge_partials(
    partials: DataFrame, key_schema: pa.Schema, k: int, partitions: int, most_problems: int
) -> DataFrame:
    """Chan's formula, with means measured from one partial's so that nothing is lost near 1e9."""
    keys = [*key_schema.names, "note"]
    problem = Window.partitionBy(*keys)
    anchors, totals, results = {}, [], []
    for side in ("labeled", "unlabeled"):
        count, means = F.col(f"n_{side}"), moment_columns.means(side, k)
        offsets = [F.col(mean) - F.col(f"anchor_{mean}") for mean in means]
        drifts = [F.col(f"moved_{mean}") / F.greatest(count, F.lit(1)) for mean in means]
        for mean, offset, drift in zip(means, offsets, drifts, strict=True):
            anchors[f"anchor_{mean}"] = F.max(F.when(count > 0, F.col(mean))).over(problem)
            totals += [F.max(f"anchor_{mean}").alias(f"anchor_{mean}"), F.sum(count * offset).alias(f"moved_{mean}")]
            results.append((F.col(f"anchor_{mean}") + drift).alias(mean))
        for name, (i, j) in moment_columns.scatters(side, k).items():
            totals.append(F.sum(F.col(name) + count * offsets[i] * offsets[j]).alias(name))
            scatter = F.col(name) - count * drifts[i] * drifts[j]
            results.append((F.greatest(scatter, F.lit(0.0)) if i == j else scatter).alias(name))
    counts = [*moment_columns.COUNTS, "note_count"]
    merged = (
        partials.repartition(partitions, *keys)
        .withColumns(anchors)
        .groupBy(*keys)
        .agg(
            *(F.sum(name).alias(name) for name in counts),
            F.min("label_min").alias("label_min"),
            F.max("label_max").alias("label_max"),
            *totals,
        )
        .select(*keys, *counts, "label_min", "label_max", *results)
    )
    # Hashing spreads problems evenly, so a partition far over its share proves that the total is over the limit.
    # Its task fails before it sends the driver anything.
    share = most_problems / partitions
    over = F.monotonically_increasing_id().bitwiseAND(_ROW_IN_PARTITION) > int(1.02 * share + 8 * share**0.5) + 2000
    return merged.withColumn("n_dropped", F.when(over, F.raise_error(F.lit(TOO_MANY))).otherwise(F.col("n_dropped")))
