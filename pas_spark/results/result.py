"""The estimates of one run."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import pyarrow as pa

from pas_spark.base.converters import Number, Whole
from pas_spark.base.errors import PasError
from pas_spark.base.logs import log
from pas_spark.reporting import pages, saving, sentences
from pas_spark.reporting.cells import resolution_of, text_rows
from pas_spark.reporting.names import TERMINAL_LENGTH
from pas_spark.reporting.trend_sentences import describe_trend
from pas_spark.reporting.view import EstimatesView, Trend
from pas_spark.results.answers import Answer, Changes, Comparison, Exceedance, Ranking, Rollup
from pas_spark.results.changes import ChangeTables
from pas_spark.results.findings import Finder
from pas_spark.results.questions import AnswerTables, Names
from pas_spark.results.result_table import ResultTable
from pas_spark.results.strengths import Matches, Strengths, one_side_warnings
from pas_spark.results.trend import TrendFinder
from pas_spark.stats import methods
from pas_spark.stats.fit import Fit
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.shift import Shift
from pas_spark.stats.survey_fit import SurveyFit
from pas_spark.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = TypeVar("Kind", bound=Answer)

_PRINTED_ROWS = 10
_PRINTED_COLUMNS = ("estimate", "ci_lower", "ci_upper", "n_labeled", "n_unlabeled", "status")
_DIAGNOSTICS_OF_ANSWERS = (
    "version", "run_id", "method", "estimand", "metric", "alpha", "counts", "design", "warnings", "settings",
)  # fmt: skip


@dataclass(frozen=True, repr=False, eq=False)
class Result(ResultTable):
    """The estimates: one row for each group and method. `estimate` gives it.

    It has `to_pandas`, `to_arrow`, `to_spark` and `write`, and `diagnostics`, a dict. Its questions are all answered
    by the first method.
    """

    summary: Summary
    fit: SurveyFit  # the first method's
    shift: Shift

    kind: ClassVar[str] = "estimates"

    @property
    def lead(self) -> Fit:
        """The first method's figures as arrays, for the groups that have rows."""
        return self.fit.of_problems

    @property
    def reading(self) -> SurveyFit:
        """The earlier name of `fit`."""
        return self.fit

    @property
    def posterior(self) -> Posterior:
        """The joint uncertainty of the first method's estimates, in the table's order, less groups with no rows."""
        methods.check_can_answer(self.diagnostics["method"], methods.Needs(posterior="a posterior"))
        assert self.lead.posterior
        return self.lead.posterior

    def rollup(self, to: Names = None) -> Rollup:
        """The mean for each value of some keys. Groups count by their rows.

        Args:
            to: The keys to keep. With none, the result is the overall mean.
        """
        return self._answer(Rollup, self._tables("rollup").rollup(to), "estimate")

    def compare(self, key: Names = None, baseline: Any = None, by: Names = None, *, within: Names = None) -> Comparison:
        """The differences between the values of a key. `different` controls the false discovery rate at `alpha`.

        Args:
            key: The key whose values are compared. Keys in neither `key` nor `within` are rolled up.
            baseline: The value that each other one is compared with. With none, all pairs are compared.
            by: The earlier name of `within`.
            within: The keys to hold fixed.
        """
        table = self._tables("compare").compare(key, baseline, held_fixed(within, by))
        return self._answer(Comparison, table, "difference")

    def rank(self, key: Names = None, by: Names = None, *, within: Names = None) -> Ranking:
        """The values of a key from the best down, each with an interval for its rank. `better` says which that is.

        Args:
            key: The keys whose values are ranked. Keys in neither `key` nor `within` are rolled up.
            by: The earlier name of `within`.
            within: The keys to hold fixed. Each of their values gets a ranking of its own.
        """
        tables = self._tables("rank")
        within = held_fixed(within, by)
        table = tables.rank(key, within)
        return self._answer(Ranking, table, "estimate", **self._warned(one_side_warnings(tables, key, within)))

    def strengths(self, key: Names = None, within: Names = None) -> Strengths:
        """Each player's Bradley–Terry strength. A label is 1 if the first side won, 0 if it lost and 0.5 for a tie.

        Args:
            key: The keys of the first side and the second. By default, the two that share their values.
            within: The keys to hold fixed. Keys in neither `key` nor `within` are rolled up, and so is the time.
        """
        tables = self._tables("strengths")
        matches = Matches.of(tables, key, within)
        table = matches.table(tables)
        details = {"sides": matches.sides, "first_advantage": matches.first_advantages(tables.alpha)}
        return self._answer(Strengths, table, "estimate", **details, **self._warned(matches.warnings()))

    def _warned(self, warnings: list[str]) -> dict[str, list[str]]:
        """Log an answer's own warnings, and give its diagnostics' entry, which also has the run's."""
        for warning in warnings:
            log.warning("%s", warning)
        return {"warnings": [*self.diagnostics["warnings"], *warnings]}

    def above(self, value: float) -> Exceedance:
        """Each group's probability of being over a value. `flagged` controls the false discovery rate at `alpha`.

        Args:
            value: The threshold, on the labels' scale.
        """
        value = checked(value, Number(), "above")
        return self._answer(Exceedance, self._tables("above").above(value), "estimate", value=value)

    def changes(self, to: Names = None, window: int = 7, false_alarm_rate: float = 0.01) -> Changes:
        """Each period against the periods before it, and whether it has changed. The run must have a `time`.

        Args:
            to: The keys whose values each get a series of their own. With none, the overall series.
            window: How many periods before it make each period's baseline.
            false_alarm_rate: The share of periods that may have any flag when nothing changes.
        """
        window = checked(window, Whole(1, 100_000), "window")
        rate = checked(false_alarm_rate, Number(above=0, below=1), "false_alarm_rate")
        table, alerts = self._change_tables.changes(to, window, rate)
        fields = self._answer_fields(table, "estimate", window=window, false_alarm_rate=rate)
        return Changes(**fields, alerts=alerts)

    @cached_property
    def _change_tables(self) -> ChangeTables:
        return ChangeTables(self._tables("changes"))

    def _tables(self, question: str) -> AnswerTables:
        methods.check_can_answer(self.diagnostics["method"], methods.Needs(posterior=question))
        return self.finder.answers

    def _answer(self, kind: type[Kind], table: pa.Table, first_number: str, **details: Any) -> Kind:
        return kind(**self._answer_fields(table, first_number, **details))

    def _answer_fields(self, table: pa.Table, first_number: str, **details: Any) -> dict[str, Any]:
        return {
            "table": table,
            "diagnostics": {name: self.diagnostics[name] for name in _DIAGNOSTICS_OF_ANSWERS} | details,
            "inputs": self.inputs,
            "session": self.session,
            "key_columns": table.column_names.index(first_number),
            "describe_run": self.describe,
        }

    @cached_property
    def finder(self) -> Finder:
        has_posterior = methods.METHODS[self.diagnostics["method"]].has_posterior
        lower_is_better = self.diagnostics["settings"]["better"] == "lower"
        return Finder(AnswerTables(self.summary, self.fit, lower_is_better), has_posterior)

    def describe(self) -> list[str]:
        """The overall figure, and what the model saved, as sentences. With `time`, the first says what changed."""
        view = self.view()
        if view.trend:
            return [*describe_trend(view, view.trend), *sentences.describe_result(view)]
        return [*sentences.describe_overall(view, self.finder.overall), *sentences.describe_result(view)]

    def view(self) -> EstimatesView:
        return EstimatesView(self.table, self.diagnostics, self.summary, self.lead, self.shift, self._trend)

    @cached_property
    def _trend(self) -> Trend | None:
        if self.summary.schema.time is None:
            return None
        change_tables = self._change_tables if self.finder.has_posterior else None
        return TrendFinder(self.finder, self.diagnostics["settings"], change_tables).trend()

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """A self-contained HTML page, also written to `path` if one is given."""
        return saving.save(pages.result_page(self.view(), self.finder.findings), path, self.inputs)

    def figures(self) -> dict[str, Figure]:
        """Matplotlib figures by name: the ranked estimates or the trend, and those of the report's method section."""
        return pages.charts().result_figures(self.view())

    def _repr_html_(self) -> str:
        return pages.result_card(self.view(), self.finder.findings)

    def __repr__(self) -> str:
        warnings = [f"Warning: {warning}" for warning in self.diagnostics["warnings"]]
        if self.summary.schema.time:
            return "\n".join([*self.describe(), *warnings, "", *self._first_rows()])
        return "\n".join([*self._first_rows(), "", *self.describe(), *warnings])

    def _first_rows(self) -> list[str]:
        """As lines of aligned columns, under their names."""
        key_names = self.table.column_names[: self.summary.keys.num_columns]
        method = ["method"] if len(self.diagnostics["methods"]) > 1 else []
        shown = self.table.select([*key_names, *method, *_PRINTED_COLUMNS]).slice(0, _PRINTED_ROWS)
        resolution = resolution_of(self.lead.estimate, self.lead.lower, self.lead.upper)
        resolutions = dict.fromkeys(_PRINTED_COLUMNS, resolution)
        rows = [tuple(shown.column_names), *text_rows(shown, len(key_names), resolutions, TERMINAL_LENGTH)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        if len(self) > _PRINTED_ROWS:
            lines.append(f"… and {len(self) - _PRINTED_ROWS:,} more, in to_pandas()")
        return lines


def checked(value: Any, convert: Callable[[Any], Any], name: str) -> Any:
    try:
        return convert(value)
    except ValueError as reason:
        raise PasError(f"{name} cannot take {value!r}: {reason}.") from None


def held_fixed(within: Names, by: Names) -> Names:
    if within is not None and by is not None:
        raise PasError("by is the earlier name of within. Give only within.")
    return by if within is None else within
