"""How the errors of means are correlated when their labels come from the same clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.posterior import ErrorSource, Independent


@dataclass(frozen=True)
class ClusterTotals:
    """What each cluster adds to the error of each cell's labelled means: Σ w·(x − mean) over its rows there."""

    cell: Array
    cluster: Array  # from 0, with no gap
    totals: Array  # (entries, the label and the predictions)

    @property
    def count(self) -> int:
        return int(self.cluster.max()) + 1

    def transform(self, matrix: Array) -> ClusterTotals:
        return replace(self, totals=self.totals @ matrix.T)

    def correlation(self, label: float, slope: Array) -> sparse.csr_matrix:
        """T, such that T·T' is the correlation of the cells' means of label·y + slope·f, for one prediction f.

        A cell that shows no variation between clusters has a row of zeros.
        """
        terms = label * self.totals[:, 0] + slope[self.cell] * self.totals[:, 1]
        length = np.sqrt(np.bincount(self.cell, terms**2, len(slope)))
        return sparse.csr_matrix((ratio(terms, length[self.cell]), (self.cell, self.cluster)), (len(slope), self.count))


def noise_sources(
    variance: Array, clusters: ClusterTotals | None, label: float, slope: Array
) -> tuple[ErrorSource, ...]:
    """Errors of this variance, correlated as the means of label·y + slope·f are."""
    if clusters is None:
        return (ErrorSource.independent(variance),)
    factor = clusters.correlation(label, slope)
    alone = np.asarray(abs(factor).sum(axis=1)).ravel() == 0
    shared = ErrorSource(sparse.diags(np.sqrt(variance)) @ factor, Independent(clusters.count))
    return shared, ErrorSource.independent(variance * alone)
