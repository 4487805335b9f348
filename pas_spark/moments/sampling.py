"""Moments of which only a random sample of the unlabelled rows was scored.

They are kept as estimates of the moments of all the rows, so they merge as any others do. Beside them stands the
sampling variance of each prediction's total, which adds up over independent samples, whatever their rates.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.layout import UNSCORED, sampling_variance
from pas_spark.moments.problem_moments import ProblemMoments


def as_sampled(moments: ProblemMoments) -> ProblemMoments:
    """Rows that were all scored have no sampling error."""
    layout = replace(moments.layout, sampled=True)
    held = moments.columns
    return ProblemMoments(
        layout, {name: held[name] if name in held else np.zeros(len(moments)) for name in layout.schema.names}
    )


def scaled_up(
    scored: ProblemMoments, unscored: Array, mean_weight: Array, mean_squared_weight: Array
) -> ProblemMoments:
    """Each entry's scored rows stand for `unscored` more. The two means are of r and r² over all its unlabelled rows.

    With n of N rows scored, Var(mean) = (1 − n/N)·Σr²(f − mean)² / (Σr)² over the scored rows.
    """
    sampled, n, is_part = as_sampled(scored), scored.n_unlabeled, unscored > 0
    columns, N = dict(sampled.columns), n + unscored
    plain = scored.comoments("unlabeled")
    squared = scored.comoments("unlabeled_squared") if scored.layout.weighted else plain
    for name in scored.layout.predictions:
        apart = squared.mean_of(name) - plain.mean_of(name)
        seen = ratio(squared.scatter_of(name, name) + squared.weight * apart**2, plain.weight**2)
        # A sample can miss the heaviest rows. The weights of all the rows show what that would hide.
        expected = ratio(plain.scatter_of(name, name), plain.weight * n) * ratio(mean_squared_weight, mean_weight**2)
        variance = np.maximum(seen, expected) * ratio(n, n - 1) * ratio(unscored, N)
        columns[sampling_variance(name)] = variance * (N * mean_weight) ** 2
    for side, each in (("unlabeled", mean_weight), ("unlabeled_squared", mean_squared_weight)):
        if side == "unlabeled" or scored.layout.weighted:
            growth = np.where(is_part, ratio(N * each, scored.comoments(side).weight, 1.0), 1.0)
            for column in columns:
                if column == f"{side}_weight":
                    columns[column] = columns[column] * growth
                elif column.startswith(f"{side}_scatter_"):
                    columns[column] = columns[column] * growth * ratio(n * (N - 1.0), N * (n - 1.0), 1.0)
    return ProblemMoments(sampled.layout, columns | {"n_unlabeled": N, UNSCORED: unscored.astype(float)})


def added_variance(moments: ProblemMoments) -> Array:
    """(m, k): what the sampling adds to the variance of each prediction's mean over the unlabelled rows."""
    totals = np.column_stack([moments.columns[sampling_variance(name)] for name in moments.layout.predictions])
    return ratio(totals, moments.comoments("unlabeled").weight[:, None] ** 2.0)
