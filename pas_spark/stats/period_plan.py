"""Labels for the newest period of a series.

A group's figure leans on its earlier periods, and may seem to need no label at all. But the period's overall figure,
and any change that the model misses, rest on the period's own labels. With n of them in a cell that has the weight g in
that figure, the cell adds g²·s²/n to its variance. So a plan first buys labels for the overall figure, and then for the
groups.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats import constants
from pas_spark.stats.forecast import Forecast
from pas_spark.stats.interval_ends import t_quantile
from pas_spark.stats.planning import allocate, for_budget, for_width
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.survey_fit import SurveyFit

# Neither aim then has much over twice the error that the whole budget would leave it, and most labels serve both.
_SHARE_FOR_OVERALL = 0.5
# With this added to a cell's labels, their numbers are rounded to the nearest, and a tiny cell may get none.
_HALF_A_LABEL = 0.5


@dataclass(frozen=True)
class PeriodPlan:
    forecast: Forecast  # of the newest period's cells

    @property
    def _fit(self) -> SurveyFit:
        return self.forecast.fit

    @cached_property
    def _period(self) -> Array:
        """Each cell's, in all the periods."""
        return self._fit.timeline_of_cells.period

    @cached_property
    def _overall(self) -> tuple[Posterior, Array]:
        """The posterior of the periods' overall figures, and each cell's weight in its period's."""
        timeline = self._fit.question.timeline
        assert timeline
        gradient = self._fit.metric(timeline.period).gradient
        return self._fit.of_groups(timeline.period), np.asarray(gradient.sum(axis=0)).ravel()

    @cached_property
    def _noise(self) -> Array:
        """What each cell would add to its period's variance with one label."""
        model = self._fit.of_cells.error_model
        assert model is not None
        return np.asarray(self._overall[1] ** 2 * model.residual_variance / self._fit.survey.row_worth)

    @property
    def is_one_series(self) -> bool:
        """Then the group's figure is the overall figure."""
        return not self.forecast.problem.any()

    def labels(self, extra: Array) -> int:
        """In the newest period, with the extra ones."""
        return int(self._fit.survey.labeled_rows[self.forecast.cells].sum() + extra.sum())

    def for_budget(self, budget: int) -> Array:
        if self.is_one_series:
            return self._for_overall(budget)
        return for_budget(self.forecast, budget, least=self._for_overall(int(_SHARE_FOR_OVERALL * budget)))

    def for_width(self, width: float) -> Array:
        """The overall figure reaches the width too, on enough labels of its own."""
        too_few = -1
        enough = int(self.forecast.room.sum())
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            extra = self._for_overall(middle)
            if self.labels(extra) >= constants.ENOUGH_LABELS and not self.width(extra) > width:
                enough = middle
            else:
                too_few = middle
        least = self._for_overall(enough)
        return least if self.is_one_series else np.maximum(least, for_width(self.forecast, width))

    def _for_overall(self, budget: int) -> Array:
        cells = self.forecast.cells
        held = self._fit.survey.labeled_rows[cells] + _HALF_A_LABEL
        return allocate(self._noise[cells], held, self.forecast.room, budget)

    def error(self, extra: Array) -> float:
        """The variance of the newest overall figure with the extra labels, if it then rests on its own labels."""
        if not extra.any():
            return float(self._overall[0].variance[-1])
        return float(self._correction * self._variances(self.forecast.given(extra).extra_of_all)[-1])

    def width(self, extra: Array) -> float:
        """Of that figure's interval."""
        overall = self._overall[0]
        alpha = self._fit.question.alpha
        if extra.any():
            freedom = np.max(overall.t_freedom)
            return float(2 * t_quantile(freedom, alpha) * np.sqrt(self.error(extra)))
        lower, upper = overall.interval(alpha)
        return float(upper[-1] - lower[-1])

    def _variances(self, extra: Array) -> Array:
        """Of each period's overall figure. Cells with no label move with the labels of the others."""
        survey = self._fit.survey
        model = self._fit.of_cells.error_model
        assert model is not None
        weight = self._overall[1]
        labels = survey.labeled_rows + extra
        of_labels = ratio(self._noise, labels)
        of_predictions: Array | float = weight**2 * ratio(model.prediction_noise, survey.cells.predictions.weight)
        if self._fit.question.estimand == "table":
            of_labels = of_labels * (1 - labels / (survey.labeled_rows + survey.unlabeled_rows))
            of_predictions = 0.0
        size = np.abs(weight)
        spoken_for = ratio(np.bincount(self._period, size * (labels > 0)), np.bincount(self._period, size))
        of_cells = ratio(of_labels, spoken_for[self._period] ** 2) + of_predictions
        return np.bincount(self._period, of_cells)

    @cached_property
    def _correction(self) -> float:
        """The formula leaves out errors that cells share, as through clusters. Earlier periods show by how much."""
        by_formula = self._variances(np.zeros(len(self._period)))
        actual = self._overall[0].variance
        is_telling = self._fit.has_enough_labels & (by_formula > 0) & (actual > 0)
        return float(np.median(actual[is_telling] / by_formula[is_telling])) if is_telling.any() else 1.0
