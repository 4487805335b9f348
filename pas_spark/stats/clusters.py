"""How the errors of means are correlated when their labels come from the same clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.posterior import ErrorSource, Independent

_UNSHOWN_CORRELATION = 0.5  # 0 would make sums too sure, and 1 would make differences so


@dataclass(frozen=True)
class ClusterTotals:
    """What each cluster adds to the error of each cell's labelled means: Σ w·(x − mean) over its rows there."""

    cell: Array
    cluster: Array  # from 0, with no gap
    weight: Array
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
        return self._unit_rows(label * self.totals[:, 0] + slope[self.cell] * self.totals[:, 1], len(slope))

    def overlap(self, cells: int) -> sparse.csr_matrix:
        """The same, if all that varies is common to a cluster's rows."""
        return self._unit_rows(self.weight, cells)

    def _unit_rows(self, terms: Array, cells: int) -> sparse.csr_matrix:
        length = np.sqrt(np.bincount(self.cell, terms**2, cells))
        return sparse.csr_matrix((ratio(terms, length[self.cell]), (self.cell, self.cluster)), (cells, self.count))


def noise_sources(
    variance: Array, clusters: ClusterTotals | None, label: float, slope: Array
) -> tuple[ErrorSource, ...]:
    """Errors of this variance, correlated as the means of label·y + slope·f are.

    Cells that show no variation, as before their first rare event, are taken to be as correlated as the others.
    """
    if clusters is None:
        return (ErrorSource.independent(variance),)
    factor, overlap = clusters.correlation(label, slope), clusters.overlap(len(variance))
    shown = np.asarray(abs(factor).sum(axis=1)).ravel() > 0
    # Each is a sum over the pairs of cells. One more pair has the correlation that is assumed when none shows any.
    seen, most = (np.sum((shown @ own) ** 2) - shown.sum() for own in (factor, overlap))
    common = np.clip((seen + 2 * _UNSHOWN_CORRELATION) / (most + 2), 0, 1) * (~shown & (overlap.getnnz(axis=1) > 0))
    return (
        ErrorSource(sparse.diags(np.sqrt(variance)) @ factor, Independent(clusters.count)),
        ErrorSource(sparse.diags(np.sqrt(variance * common)) @ overlap, Independent(clusters.count)),
        ErrorSource.independent(variance * (~shown - common)),
    )
