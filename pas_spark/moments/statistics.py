"""The kinds of per-problem statistic. Each has its stored columns, and its NumPy and SQL forms for rows and merges.

In SQL, rows have a column for each variable and one named `kind`. The text holds only names made here.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.moments.comoments import CoMoments, pairs, pool
from pas_spark.moments.grouped_rows import GroupedRows
from pas_spark.moments.variables import RowKind

Columns = Mapping[str, Array]


class Statistic(Protocol):
    @property
    def rows(self) -> RowKind: ...

    def fields(self) -> list[pa.Field]:
        """Its stored columns."""

    @property
    def empty(self) -> float:
        """The value with no rows. A stored null stands for it."""

    def of_rows(self, rows: GroupedRows, earlier: Columns) -> Columns:
        """From the rows of its kind. `earlier` holds the statistics that are declared before it."""

    def merge(self, group: Array, groups: int, parts: Columns, earlier: Columns) -> Columns:
        """From the stored columns of several parts of each group."""

    def sql_of_rows(self) -> dict[str, str]: ...

    def sql_merge(self) -> dict[str, str]: ...

    def sql_windows(self) -> dict[str, str]:
        """Aggregates over a group's parts, which `sql_merge` reads as columns of each part."""


@dataclass(frozen=True)
class Total:
    """The sum of a product of variables, or with none the number of rows."""

    name: str
    rows: RowKind
    factors: tuple[str, ...] = ()
    empty = 0

    @property
    def sql_term(self) -> str:
        return " * ".join(self.factors)

    def fields(self) -> list[pa.Field]:
        return [pa.field(self.name, pa.float64() if self.factors else pa.int64())]

    def of_rows(self, rows: GroupedRows, earlier: Columns) -> Columns:
        return {self.name: rows.total(self.factors)}

    def merge(self, group: Array, groups: int, parts: Columns, earlier: Columns) -> Columns:
        total = np.bincount(group, parts[self.name], groups)
        return {self.name: total.astype(float if self.factors else np.int64, copy=False)}

    def sql_of_rows(self) -> dict[str, str]:
        return {self.name: f"{f'sum({self.sql_term})' if self.factors else 'count(1)'} {self.rows.sql_filter}"}

    def sql_merge(self) -> dict[str, str]:
        return {self.name: f"sum({self.name})"}

    def sql_windows(self) -> dict[str, str]:
        return {}


@dataclass(frozen=True)
class Extreme:
    name: str
    rows: RowKind
    variable: str
    end: Literal["min", "max"]

    @property
    def empty(self) -> float:
        return np.inf if self.end == "min" else -np.inf

    def fields(self) -> list[pa.Field]:
        return [pa.field(self.name, pa.float64())]

    def of_rows(self, rows: GroupedRows, earlier: Columns) -> Columns:
        return self.merge(rows.group, rows.groups, {self.name: rows.variable(self.variable)}, earlier)

    def merge(self, group: Array, groups: int, parts: Columns, earlier: Columns) -> Columns:
        extreme = np.full(groups, self.empty)
        (np.minimum if self.end == "min" else np.maximum).at(extreme, group, parts[self.name])
        return {self.name: extreme}

    def sql_of_rows(self) -> dict[str, str]:
        return {self.name: f"{self.end}({self.variable}) {self.rows.sql_filter}"}

    def sql_merge(self) -> dict[str, str]:
        return {self.name: f"{self.end}({self.name})"}

    def sql_windows(self) -> dict[str, str]:
        return {}


@dataclass(frozen=True)
class MeansAndScatter:
    """Co-moments of some variables, over the rows of `total` and weighted by its term. Declare `total` first."""

    name: str
    total: Total
    variables: tuple[str, ...]
    empty = 0

    @property
    def rows(self) -> RowKind:
        return self.total.rows

    @property
    def _means(self) -> list[str]:
        return [f"{self.name}_mean_{variable}" for variable in self.variables]

    @property
    def _scatters(self) -> dict[tuple[int, int], str]:
        names = self.variables
        return {(i, j): f"{self.name}_scatter_{names[i]}_{names[j]}" for i, j in pairs(len(names))}

    def fields(self) -> list[pa.Field]:
        return [pa.field(name, pa.float64()) for name in (*self._means, *self._scatters.values())]

    def view(self, columns: Columns) -> CoMoments:
        means, scatters = ([columns[name] for name in names] for names in (self._means, self._scatters.values()))
        return CoMoments.of_columns(self.variables, columns[self.total.name], means, scatters)

    def of_rows(self, rows: GroupedRows, earlier: Columns) -> Columns:
        """The formula of `pool`, for rows."""
        total, factors, names = earlier[self.total.name], self.total.factors, self.variables
        anchors = [rows.centered(name)[0] for name in names]
        drifts = [ratio(rows.sum(factors, rows.centered(name)[1]), total) for name in names]
        scatters = []
        for i, j in pairs(len(names)):
            scatter = rows.sum(factors, rows.offset_product(names[i], names[j])) - total * drifts[i] * drifts[j]
            scatters.append(np.maximum(scatter, 0) if i == j else scatter)
        return self._named([anchor + drift for anchor, drift in zip(anchors, drifts, strict=True)], scatters)

    def merge(self, group: Array, groups: int, parts: Columns, earlier: Columns) -> Columns:
        means, scatters, total = [parts[name] for name in self._means], self._scatters, self.total.name
        return self._named(*pool(group, earlier[total], parts[total], means, lambda i, j: parts[scatters[i, j]]))

    def _named(self, means: list[Array], scatters: list[Array]) -> Columns:
        return dict(zip((*self._means, *self._scatters.values()), (*means, *scatters), strict=True))

    def sql_of_rows(self) -> dict[str, str]:
        """Spark's covar_pop is centred as it goes, so it is safe near 1e9. It has no weights, but with w̄ = Σwa/Σw

        Σ w(a − w̄)(b − b̄) = rows × [covar_pop(wa, b) − w̄·covar_pop(w, b)]
        """
        only, weight, names = self.rows.sql_filter, self.total.sql_term, self.variables
        terms = [f"{weight} * {name}" if weight else name for name in names]
        means = [f"sum({term}) {only} / nullif({self.total.sql_of_rows()[self.total.name]}, 0)" for term in terms]
        columns = dict(zip(self._means, means, strict=True))
        for (i, j), name in self._scatters.items():
            spread = f"var_pop({names[j]})" if terms[i] == names[j] else f"covar_pop({terms[i]}, {names[j]})"
            centring = f" - {means[i]} * covar_pop({weight}, {names[j]}) {only}" if weight else ""
            scatter = f"({spread} {only}{centring}) * count(1) {only}"
            columns[name] = f"greatest({scatter}, 0)" if i == j else scatter
        return columns

    def sql_from_sums(self) -> dict[str, str]:
        """Σwab − ā·Σwb: several times as fast as `sql_of_rows` with weights, but right only if `sums_suffice`.

        A constant's scatter is exactly 0, and any other variable's is above 0.
        """
        only, weight, names = self.rows.sql_filter, self.total.sql_term, self.variables
        varies = [f"min({name}) {only} < max({name}) {only}" for name in names]
        sums = [f"sum({weight} * {name}) {only}" for name in names]
        means = [f"{total} / nullif(sum({weight}) {only}, 0)" for total in sums]
        columns = {
            column: f"IF({varies[i]}, {means[i]}, min({names[i]}) {only})" for i, column in enumerate(self._means)
        }
        for (i, j), column in self._scatters.items():
            products = f"sum({weight} * {names[i]} * {names[j]}) {only}"
            scatter = f"{products} - {means[i]} * {sums[j]}"
            scatter = f"greatest({scatter}, 1e-16 * {products})" if i == j else scatter
            columns[column] = f"IF({varies[i]} AND {varies[j]}, {scatter}, 0D)"
        return columns

    def sums_suffice(self, columns: Columns) -> bool:
        """Whether no mean is over 1,000 standard deviations from 0, where sums of squares lose six digits.

        A few values can be close by chance, so a group's deviation counts as at least the typical one.
        """
        for index, mean in enumerate(self._means):
            scatter = columns[self._scatters[index, index]]
            varies = (scatter > 0) & (columns[self.total.name] > 0)
            variance = scatter[varies] / columns[self.total.name][varies]
            if varies.any() and (columns[mean][varies] ** 2 > 1e6 * np.maximum(variance, np.median(variance))).any():
                return False
        return True

    def sql_merge(self) -> dict[str, str]:
        """The formula of `pool`, with each mean measured from one part's."""
        weight = self.total.name
        offsets = [f"({mean} - anchor_{mean})" for mean in self._means]
        drifts = [f"(sum({weight} * {offset}) / nullif(sum({weight}), 0))" for offset in offsets]
        columns = {mean: f"max(anchor_{mean}) + {drift}" for mean, drift in zip(self._means, drifts, strict=True)}
        for (i, j), name in self._scatters.items():
            scatter = (
                f"sum({name} + {weight} * {offsets[i]} * {offsets[j]}) - sum({weight}) * {drifts[i]} * {drifts[j]}"
            )
            columns[name] = f"greatest({scatter}, 0)" if i == j else scatter
        return columns

    def sql_windows(self) -> dict[str, str]:
        return {f"anchor_{mean}": f"max(IF({self.total.name} > 0, {mean}, NULL))" for mean in self._means}
