"""Sums in which some cells give their debiased means, which hold whatever the prior, and the rest their estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pas_spark.base.arrays import Array
from pas_spark.stats.posterior import Posterior


@dataclass(frozen=True)
class Blend:
    fitted: Posterior
    debiased: Posterior
    is_debiased: Array  # for each cell

    @cached_property
    def mean(self) -> Array:
        return np.where(self.is_debiased, self.debiased.mean, self.fitted.mean)

    def weighted_sums(self, weights: sparse.csr_matrix) -> Posterior:
        """Only its errors count. The means of the sums are `weights @ mean`."""
        if not self.is_debiased.any():
            return self.fitted.weighted_sums(weights)
        on_debiased = (weights @ sparse.diags(1.0 * self.is_debiased)).tocsr()
        sums = self.debiased.weighted_sums(on_debiased)
        if self.is_debiased[weights.indices].all():
            return sums
        # The estimates' variance, and twice their covariance with the labels that they were fitted to.
        whole = self.fitted.weighted_sums(weights)
        of_others = whole.variance - self.fitted.weighted_sums(on_debiased).variance
        sums = sums.with_variance(np.maximum(of_others, 0))
        has_none = on_debiased.getnnz(axis=1) == 0
        return replace(sums, skewness=np.where(has_none, whole.skewness, sums.skewness))
