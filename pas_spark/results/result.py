"""The estimates of one run."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

from pas_spark.base.errors import PasError
from pas_spark.reporting import pages
from pas_spark.reporting.sentences import describe_result
from pas_spark.reporting.view import EstimatesView
from pas_spark.results.result_table import ResultTable
from pas_spark.stats.fit import Fit
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.shift import Shift
from pas_spark.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Result(ResultTable):
    """One row for each problem and method, and `diagnostics`, a dict."""

    summary: Summary
    lead: Fit  # the first method's, over the problems that have rows; the report shows it
    shift: Shift

    kind: ClassVar[str] = "estimates"

    @cached_property
    def posterior(self) -> Posterior:
        """The joint uncertainty of the first method's estimates, in the table's order, less problems with no rows."""
        if self.lead.posterior is None:
            raise PasError(
                f"Method {self.diagnostics['method']} has no posterior. "
                "Use calibrated_pas, classical, ppi, pt or unipt."
            )
        return self.lead.posterior()

    def view(self) -> EstimatesView:
        return EstimatesView(self.table, self.diagnostics, self.summary, self.lead, self.shift)

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """A self-contained HTML page, also written to `path` if one is given."""
        return pages.save(pages.result_page(self.view()), path)

    def figures(self) -> dict[str, Figure]:
        """The report's matplotlib figures, by name."""
        return pages.charts().result_figures(self.view())

    def _repr_html_(self) -> str:
        return pages.result_card(self.view())

    def __repr__(self) -> str:
        return "\n".join([*describe_result(self.diagnostics), *(f"Warning: {w}" for w in self.diagnostics["warnings"])])
