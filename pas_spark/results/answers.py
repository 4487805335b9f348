"""The tables that answer questions about the groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from pas_spark.reporting.cells import number_text, resolution_of
from pas_spark.results.result_table import ResultTable


@dataclass(frozen=True, repr=False, eq=False)
class Answer(ResultTable):
    key_columns: int  # how many of the first columns are keys
    describe_run: Callable[[], list[str]]  # the one that it was read from

    def _repr_html_(self) -> str:
        return str(self.to_pandas().to_html(index=False, max_rows=60, formatters=self._formatters()))

    def __repr__(self) -> str:
        return str(self.to_pandas().to_string(index=False, max_rows=60, formatters=self._formatters()))

    @property
    def resolutions(self) -> dict[str, float]:
        """For each column of fractions, the size of difference that is worth showing."""
        first, *others = self.table.column_names[self.key_columns :]
        names = [first, "ci_lower", "ci_upper"] if "ci_lower" in others else [first] * 3
        resolutions = dict.fromkeys(names, resolution_of(*(self.table[name].to_numpy() for name in names)))
        return resolutions | ({"probability": 0.01} if "probability" in others else {})

    def _formatters(self) -> dict[str, Any]:
        return {name: partial(number_text, resolution=size) for name, size in self.resolutions.items()}


class Rollup(Answer):
    """A mean for each value of some keys, or one overall."""

    kind: ClassVar[str] = "rollup"


class Comparison(Answer):
    """The difference in each pair of a key's values."""

    kind: ClassVar[str] = "comparison"


class Ranking(Answer):
    """A rank for each value of a key, with an interval."""

    kind: ClassVar[str] = "ranking"


class Exceedance(Answer):
    """Each group's probability of being over a value."""

    kind: ClassVar[str] = "exceedance"
