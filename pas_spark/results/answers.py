"""The tables that answer questions about groups of problems."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from pas_spark.results.result_table import ResultTable


@dataclass(frozen=True, repr=False, eq=False)
class Answer(ResultTable):
    key_columns: int  # how many of the first columns are keys

    def _repr_html_(self) -> str:
        return str(self.to_pandas().to_html(index=False, max_rows=60))

    def __repr__(self) -> str:
        return str(self.to_pandas().to_string(index=False, max_rows=60))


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
    """Each problem's probability of being over a value."""

    kind: ClassVar[str] = "exceedance"
