"""Moments as flat columns: the form in which Spark merges them and a saved summary holds them."""

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.stats.moments import Moments, Problems, pairs

COUNTS = ("n_labeled", "n_unlabeled", "n_dropped")


def variables(side: str, k: int) -> list[str]:
    predictions = [f"f{index + 1}" for index in range(k)]
    return ["y", *predictions] if side == "labeled" else predictions


def means(side: str, k: int) -> list[str]:
    return [f"{side}_mean_{name}" for name in variables(side, k)]


def scatters(side: str, k: int) -> dict[str, tuple[int, int]]:
    names = variables(side, k)
    return {f"{side}_scatter_{names[i]}_{names[j]}": (i, j) for i, j in pairs(len(names))}


def schema(k: int) -> pa.Schema:
    moments = [name for side in ("labeled", "unlabeled") for name in (*means(side, k), *scatters(side, k))]
    floats = [(name, pa.float64()) for name in ("label_min", "label_max", *moments)]
    return pa.schema([*((name, pa.int64()) for name in COUNTS), *floats])


def to_columns(problems: Problems) -> dict[str, pa.Array]:
    unlabeled = problems.n == 0
    arrays = [pa.array(count) for count in (problems.n, problems.N, problems.dropped)]
    arrays += [pa.array(extreme, mask=unlabeled) for extreme in (problems.label_min, problems.label_max)]
    for moments in (problems.labeled, problems.unlabeled):
        arrays += [pa.array(mean) for mean in moments.mean.T]
        arrays += [pa.array(moments.scatter[:, i, j]) for i, j in pairs(moments.mean.shape[1])]
    return dict(zip(schema(problems.k).names, arrays, strict=True))


def from_columns(table: pa.Table, k: int) -> Problems:
    def numbers(name: str, empty: float = 0) -> Array:
        return np.asarray(table[name].fill_null(empty).to_numpy())

    def moments(side: str) -> Moments:
        width = len(variables(side, k))
        scatter = np.empty((table.num_rows, width, width))
        for name, (i, j) in scatters(side, k).items():
            scatter[:, i, j] = scatter[:, j, i] = numbers(name)
        return Moments(numbers(f"n_{side}"), np.column_stack([numbers(name) for name in means(side, k)]), scatter)

    low, high = numbers("label_min", np.inf), numbers("label_max", -np.inf)
    labeled = moments("labeled")
    # A sum divided by a count can round to just outside the labels' own range.
    labeled.mean[:, 0] = np.where(labeled.count > 0, np.minimum(np.maximum(labeled.mean[:, 0], low), high), 0)
    return Problems(labeled, moments("unlabeled"), low, high, numbers("n_dropped"))
