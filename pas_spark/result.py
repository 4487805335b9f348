"""The estimates of one run."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from pas_spark.stats.diagnostics import Shift
from pas_spark.stats.fit import Fit
from pas_spark.summary import Summary
from pas_spark.tabular import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Result(Tabular):
    """One row for each problem and method, and `diagnostics`, a dict."""

    summary: Summary
    lead: Fit  # the first method's, over the problems that have rows; the report shows it
    shift: Shift

    kind: ClassVar[str] = "estimates"

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """A self-contained HTML page, also written to `path` if one is given."""
        from pas_spark.reporting import pages

        return pages.save(pages.result_page(self), path)

    def figures(self) -> dict[str, Figure]:
        """The report's matplotlib figures, by name."""
        from pas_spark.reporting import pages

        return pages.charts().result_figures(self)

    def _repr_html_(self) -> str:
        from pas_spark.reporting import pages

        return pages.result_card(self)

    def __repr__(self) -> str:
        from pas_spark.reporting.sentences import describe_result

        return "\n".join([*describe_result(self.diagnostics), *(f"Warning: {w}" for w in self.diagnostics["warnings"])])
