"""The estimates of one run."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import pyarrow as pa

from pas_spark.base.converters import Number
from pas_spark.base.errors import PasError
from pas_spark.reporting import pages, saving, sentences
from pas_spark.reporting.view import EstimatesView
from pas_spark.results.answers import Answer, Comparison, Exceedance, Ranking, Rollup
from pas_spark.results.findings import Finder
from pas_spark.results.questions import Names, Questions
from pas_spark.results.result_table import ResultTable
from pas_spark.stats import methods
from pas_spark.stats.fit import Fit
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.readings import Reading
from pas_spark.stats.shift import Shift
from pas_spark.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = TypeVar("Kind", bound=Answer)


@dataclass(frozen=True, repr=False, eq=False)
class Result(ResultTable):
    """One row for each group and method, and `diagnostics`, a dict."""

    summary: Summary
    lead: Fit  # the first method's, over the problems that have rows; the report shows it
    shift: Shift
    reading: Reading  # the first method's, for sets of groups

    kind: ClassVar[str] = "estimates"

    @cached_property
    def posterior(self) -> Posterior:
        """The joint uncertainty of the first method's estimates, in the table's order, less groups with no rows."""
        methods.check_can_answer(self.diagnostics["method"], methods.Needs(posterior="a posterior"))
        assert self.lead.posterior
        return self.lead.posterior()

    def rollup(self, to: Names = None) -> Rollup:
        """The mean for each value of the keys `to`, or with none the overall mean. Groups count by their rows."""
        return self._answer(Rollup, self._questions("rollup").rollup(to), "estimate")

    def compare(self, key: Names = None, baseline: Any = None, by: Names = None) -> Comparison:
        """Each value of `key` less the `baseline`, or with none all pairs, within each value of `by`.

        Other keys are rolled up. `different` controls the false discovery rate at `alpha`.
        """
        return self._answer(Comparison, self._questions("compare").compare(key, baseline, by), "difference")

    def rank(self, key: Names = None, by: Names = None) -> Ranking:
        """The values of `key` from the highest down, within each value of `by`. Other keys are rolled up."""
        return self._answer(Ranking, self._questions("rank").rank(key, by), "estimate")

    def above(self, value: float) -> Exceedance:
        """Each group's probability of being over `value`. `flagged` controls the false discovery rate at `alpha`."""
        try:
            value = Number()(value)
        except ValueError as reason:
            raise PasError(f"above cannot take {value!r}: {reason}.") from None
        return self._answer(Exceedance, self._questions("above").above(value), "estimate", value=value)

    def _questions(self, name: str) -> Questions:
        methods.check_can_answer(self.diagnostics["method"], methods.Needs(posterior=name))
        return Questions(self.summary, self.reading, self.lead)

    def _answer(self, kind: type[Kind], table: pa.Table, first_number: str, **details: Any) -> Kind:
        shared = (
            "version",
            "run_id",
            "method",
            "estimand",
            "metric",
            "alpha",
            "counts",
            "design",
            "warnings",
            "settings",
        )
        diagnostics = {name: self.diagnostics[name] for name in shared} | details
        return kind(
            table, diagnostics, self.inputs, self.session, table.column_names.index(first_number), self.describe
        )

    @cached_property
    def finder(self) -> Finder:
        has_posterior = methods.METHODS[self.diagnostics["method"]].has_posterior
        return Finder(Questions(self.summary, self.reading, self.lead), has_posterior)

    def describe(self) -> list[str]:
        """The overall figure, and what the model saved, as sentences."""
        return [*sentences.describe_overall(self.view(), self.finder.overall), *sentences.describe_result(self.view())]

    def view(self) -> EstimatesView:
        return EstimatesView(self.table, self.diagnostics, self.summary, self.lead, self.shift)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """A self-contained HTML page, also written to `path` if one is given."""
        return saving.save(pages.result_page(self.view(), self.finder.findings), path)

    def figures(self) -> dict[str, Figure]:
        """Matplotlib figures by name: the ranked estimates, and those of the report's method section."""
        return pages.charts().result_figures(self.view())

    def _repr_html_(self) -> str:
        return pages.result_card(self.view(), self.finder.findings)

    def __repr__(self) -> str:
        return "\n".join([*self.describe(), *(f"Warning: {w}" for w in self.diagnostics["warnings"])])
