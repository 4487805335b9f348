"""The tables that answer questions about the groups."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import pyarrow as pa

from pas_spark.reporting.cells import number_text, resolution_of
from pas_spark.results.result_table import ResultTable

_MOST_PRINTED_ROWS = 60
_PROBABILITY_RESOLUTION = 0.01


@dataclass(frozen=True, repr=False, eq=False)
class Answer(ResultTable):
    """A table that answers one question about a `Result`. Its key columns come first.

    It has `to_pandas`, `to_arrow`, `to_spark` and `write`. Its `diagnostics` say which run it was read from.
    """

    key_columns: int  # how many of the first columns say what a row is about
    describe_run: Callable[[], list[str]]  # gives the sentences about the Result that it was read from

    def _repr_html_(self) -> str:
        return str(self.to_pandas().to_html(index=False, max_rows=_MOST_PRINTED_ROWS, formatters=self._formatters()))

    def __repr__(self) -> str:
        return str(self.to_pandas().to_string(index=False, max_rows=_MOST_PRINTED_ROWS, formatters=self._formatters()))

    @property
    def resolutions(self) -> dict[str, float]:
        """For each column of decimal numbers, the size of difference that is worth showing."""
        figure, *others = self.table.column_names[self.key_columns :]
        # With no interval, the figure stands for both its ends, and its own spread sets the resolution.
        figure = "change" if "change" in others else figure
        names = [figure, "ci_lower", "ci_upper"] if "ci_lower" in others else [figure, figure, figure]
        estimate, lower, upper = (self.table[name].to_numpy() for name in names)
        resolutions = dict.fromkeys(names, resolution_of(estimate, lower, upper))
        if figure == "change":
            resolutions |= dict.fromkeys(["estimate", "baseline"], resolutions[figure])
        if "probability" in others:
            resolutions["probability"] = _PROBABILITY_RESOLUTION
        return resolutions

    def _formatters(self) -> dict[str, Any]:
        return {name: partial(number_text, resolution=size) for name, size in self.resolutions.items()}


class Rollup(Answer):
    """The mean for each value of some keys, or one overall mean. `Result.rollup` gives it.

    Its rows are sorted by key. Groups count by their rows, or by `row_weight`.

    Columns:
        the keys in `to`: Under their own names. The overall mean has none.
        estimate: The mean over the groups that share those keys.
        ci_lower, ci_upper: The ends of its interval, at the level 1 − `alpha`.
        n_labeled, n_unlabeled: The valid rows of those groups, with and without a label.
    """

    kind: ClassVar[str] = "rollup"


class Comparison(Answer):
    """The difference between two values of a key, for each pair. `Result.compare` gives it.

    With a `baseline` there is a row for each other value. With none there is a row for every pair.

    Columns:
        the keys in `within`: Under their own names. Values are compared only where these are equal.
        level: A value of the key.
        versus: The value that it is compared with: the baseline, if there is one.
        difference: The mean of `level` less the mean of `versus`.
        ci_lower, ci_upper: The ends of its interval, at the level 1 − `alpha` for this pair alone.
        different: Whether the two clearly differ, with a false discovery rate of at most `alpha` over the whole
            table. It can be false where the interval leaves out 0.
    """

    kind: ClassVar[str] = "comparison"


class Ranking(Answer):
    """The rank of each value of a key, with an interval. `Result.rank` gives it.

    Its rows are sorted by the keys in `within`, and then by rank. A value with no estimate comes last, with no rank.

    Columns:
        the keys in `within`: Under their own names. Each of their values has a ranking of its own.
        the keys in `key`: Under their own names. These are what is ranked.
        estimate: The value's mean.
        ci_lower, ci_upper: The ends of its interval, at the level 1 − `alpha`.
        rank: The rank of the estimate. 1 is the highest, or with `better="lower"` the lowest.
        rank_lower, rank_upper: The smallest and the largest rank in the interval for the true rank.
    """

    kind: ClassVar[str] = "ranking"


class Exceedance(Answer):
    """Each group's probability of being over a value. `Result.above` gives it.

    It has a row for each group that has rows, sorted by key. `diagnostics["value"]` is the value.

    Columns:
        the keys in `by`: Under their own names.
        estimate: The group's mean.
        probability: The probability that the true mean is over the value. For a method that does not shrink, it is
            one minus a one-sided p-value.
        flagged: Whether the group is clearly over the value, with a false discovery rate of at most `alpha`.
    """

    kind: ClassVar[str] = "exceedance"


@dataclass(frozen=True, repr=False, eq=False)
class Changes(Answer):
    """Each period against the periods before it. `Result.changes` gives it.

    Its rows are sorted by key, and then by time. A group's first period has nothing before it, and so has no row.

    Columns:
        the keys in `to`: Under their own names. The overall figure has none.
        the time: Under its own name.
        estimate: The period's mean.
        baseline: The mean of the `window` periods before it, weighted by their rows.
        change: The estimate less the baseline.
        ci_lower, ci_upper: The ends of the change's interval, at the level 1 − `alpha` for this row alone.
        changed: Whether the change is more than chance. With nothing changing, at most `false_alarm_rate` of the
            periods have any such row. It is often false where the interval leaves out 0.

    Attributes:
        alerts: The changed rows that `fail_on_change` acts on, as an Arrow table. They are those of the newest period
            and, while its labels are late, those of the newest period that has its labels.
    """

    alerts: pa.Table

    kind: ClassVar[str] = "changes"
