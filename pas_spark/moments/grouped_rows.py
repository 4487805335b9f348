"""Rows of one kind with their groups. What several statistics need of them is computed once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pas_spark.base.arrays import Array

Factors = tuple[str, ...]  # variables whose product weighs each row


class GroupedRows:
    def __init__(self, group: Array, groups: int, variable: Callable[[str], Array]) -> None:
        self.group, self.groups, self.variable = group, groups, variable
        self._centered: dict[str, tuple[Array, Array]] = {}
        self._products: dict[tuple[str, str], Array] = {}
        self._matrices: dict[Factors, Any] = {}

    def centered(self, name: str) -> tuple[Array, Array]:
        """One value of each group, and each row's offset from it. That keeps a variance near 1e9, and a constant's."""
        if name not in self._centered:
            column, anchor = self.variable(name), np.zeros(self.groups)
            anchor[self.group] = column
            offsets = anchor.take(self.group, mode="clip")  # twice as fast as checking the bounds
            self._centered[name] = anchor, np.subtract(column, offsets, out=offsets)
        return self._centered[name]

    def offset_product(self, first: str, second: str) -> Array:
        product = self._products.get((first, second))
        if product is None:
            product = self.centered(first)[1] * self.centered(second)[1]
            self._products = {(first, second): product}  # many predictions have too many pairs to keep
        return product

    def total(self, factors: Factors) -> Array:
        """Each group's weight, or with no factors its number of rows."""
        if not factors:
            return np.bincount(self.group, minlength=self.groups).astype(np.int64, copy=False)
        return self.sum(factors[:-1], self.variable(factors[-1]))

    def sum(self, factors: Factors, values: Array) -> Array:
        if not factors:
            return np.bincount(self.group, values, self.groups).astype(float, copy=False)
        return np.asarray(self._matrix(factors) @ values)

    def _matrix(self, factors: Factors) -> Any:
        """A column for each row, with its weight in its group's place. A product with it weighs and adds in one go."""
        from scipy.sparse import csc_matrix  # a plain pass need not load it

        if factors not in self._matrices:
            weight, rows = self.variable(factors[0]).astype(float, copy=False), len(self.group)
            for name in factors[1:]:
                weight = weight * self.variable(name)
            other = next(iter(self._matrices.values()), None)
            if other is None:
                places = self.group.astype(np.int32), np.arange(rows + 1, dtype=np.int32)
            else:
                places = other.indices, other.indptr
            self._matrices[factors] = csc_matrix((weight, *places), shape=(self.groups, rows))
        return self._matrices[factors]
