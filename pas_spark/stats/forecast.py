"""What further labels in each cell would do to each problem's error and interval."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.fit import ErrorModel
from pas_spark.stats.interval_ends import interval, t_quantile
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.readings import Reading


@dataclass(frozen=True)
class Forecast:
    """With e more labels, a cell adds scale/(held + e) + rest to its problem's squared error.

    `held` is its labels and its prior, counted in rows. For `table`, the error ends at 0 with the last row.
    """

    reading: Reading
    now: Posterior  # of the problems
    gradient: Array  # each cell's weight in its problem
    mix_variance: Array
    model: ErrorModel
    growth: float = 1.0  # of the degrees of freedom
    start: Forecast | None = None  # before any label was added

    @classmethod
    def of(cls, reading: Reading) -> Forecast:
        survey, model, problems = reading.survey, reading.cell_fit.error_model, np.arange(reading.survey.problems)
        assert model is not None
        linear = reading.linearised(problems, reading.cell_fit.estimate)
        # Nothing shows the mean of a stratum with no labels, so it may be as far off as a single label.
        doubt = survey.in_unlabeled_stratum * np.ptp([survey.cells.label_min.min(), survey.cells.label_max.max()]) ** 2
        model = replace(model, prior=model.prior + doubt / 4, shared=model.shared + doubt / 4)
        gradient = np.asarray(linear.gradient.sum(axis=0)).ravel()
        return cls(reading, reading.of_groups(problems), gradient, linear.mix_variance, model)

    def given(self, extra: Array) -> Forecast:
        """With what the `extra` labels of the other cells will add to each cell's prior."""
        start, survey = self.start or self, self.reading.survey
        model, size = start.model, survey.cells.labeled_size
        own, later = np.maximum(model.prior - model.shared, 0), size + extra * survey.row_worth
        # A cell tells the others as much as the precision of its mean around its target.
        before, after = (
            np.bincount(survey.stratum, ratio(n, n * np.where(n > 0, own, 0) + model.residual)) for n in (size, later)
        )
        left = np.maximum(ratio(before, after, 1.0), 1 / len(size))[survey.stratum]
        # The fit keeps a variance off zero until the labels show better. What the pilot cannot tell from 0 will fall.
        growth, labeled = float(later.sum() / size.sum()), size > 0
        resolution = np.median(model.residual[labeled] / size[labeled]) / np.sqrt(labeled.sum())
        own = own * (1 - (1 - 1 / growth) / (1 + (own / resolution) ** 2))
        model = replace(model, prior=own + model.shared * left, shared=model.shared * left)
        return replace(start, model=model, growth=growth, start=start)

    def with_prior_times(self, factor: float) -> Forecast:
        return replace(self, model=replace(self.model, prior=factor * self.model.prior))

    @property
    def problem(self) -> Array:
        return self.reading.survey.problem

    @cached_property
    def room(self) -> Array:
        return self.reading.survey.unlabeled_rows.astype(np.int64)

    @cached_property
    def held(self) -> Array:
        survey = self.reading.survey
        return np.asarray((survey.cells.labeled_size + self.model.residual / self.model.prior) / survey.row_worth)

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        survey, held, room = self.reading.survey, self.held, self.room
        scale, rest = self.model.residual / survey.row_worth, self.model.rest
        if self.reading.question.estimand == "table":
            hidden_share = ratio(survey.cells.unlabeled_size, survey.cells.predictions.weight)
            scale = ratio(hidden_share**2 * (scale + rest * held) * (held + room), room)
            rest = -scale / (held + room)
        return self.gradient**2 * scale, self.gradient**2 * rest

    @property
    def scale(self) -> Array:
        return self._terms[0]

    def _of_cells(self, extra: Array | int) -> Array:
        errors = self.scale / (self.held + extra) + self._terms[1]
        return np.bincount(self.problem, np.maximum(errors, 0)) + self.mix_variance

    def _exposure(self, extra: Array | int) -> Array:
        """For each problem, the squared share of its estimate that is targets, and the noise of its own labels."""
        survey, weight = self.reading.survey, np.abs(self.gradient)
        if self.reading.question.estimand == "table":
            weight = weight * ratio(self.room - extra, self.room)
        share = self.model.residual / self.model.prior / survey.row_worth / (self.held + extra)
        noise = self.model.residual / (survey.cells.labeled_size + extra * survey.row_worth + 1)
        return np.stack([np.bincount(self.problem, weight * share) ** 2, np.bincount(self.problem, weight**2 * noise)])

    @cached_property
    def _exposure_now(self) -> Array:
        return self._exposure(0)

    @cached_property
    def _covariance_now(self) -> Array:
        """Between the cells of each problem."""
        assert self.reading.cell_fit.posterior
        apart = np.bincount(self.problem, self.gradient**2 * self.reading.cell_fit.posterior().variance)
        has_unknown = np.bincount(self.problem, self.reading.survey.in_unlabeled_stratum) > 0
        return np.asarray((self.now.variance - apart - self.mix_variance) * ~has_unknown)

    @cached_property
    def _caution_now(self) -> Array:
        """All that the intervals add to the cells' errors."""
        return np.asarray(self.now.variance - self._of_cells(0))

    def _with_excess(self, extra: Array, excess: Array) -> Array:
        """What the cells' errors leave out is doubt about the targets. It fades with either kind of exposure."""
        own, fading = self._of_cells(extra), ratio(self._exposure(extra), (self.start or self)._exposure_now, 1.0)
        return np.maximum(own + excess * np.minimum(fading.min(axis=0), 1), own / 4)

    def error(self, extra: Array) -> Array:
        return self._with_excess(extra, (self.start or self)._covariance_now)

    def width(self, extra: Array) -> Array:
        now, alpha = self.now, self.reading.question.alpha
        variance = self._with_excess(extra, (self.start or self)._caution_now)
        half_width = t_quantile(now.t_freedom * self.growth, alpha) * np.sqrt(variance)
        lower, upper = interval(now.mean, half_width, now.bounds, now.skewness * variance, alpha)
        return np.asarray(upper - lower)
