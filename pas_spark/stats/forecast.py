"""What further labels in each cell would do to each problem's error and interval.

The fit is solved again with the noise that those labels would leave, and with its variances as they were learned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pas_spark.base.arrays import Array, ratio
from pas_spark.stats.fit import ErrorModel
from pas_spark.stats.posterior import ErrorSource, Posterior
from pas_spark.stats.survey_fit import SurveyFit


@dataclass(frozen=True)
class ErrorCurves:
    """With e more labels, a cell adds scale/(held + e) + rest to its problem's squared error."""

    scale: Array
    held: Array  # its labels so far and its prior, counted in rows
    rest: Array

    def at(self, extra: Array) -> Array:
        return np.maximum(self.scale / (self.held + extra) + self.rest, 0)


@dataclass(frozen=True)
class Forecast:
    """It speaks only of `cells` and of their problems, though all the fit's cells take part."""

    fit: SurveyFit
    cells: Array  # all the cells of some problems, in order
    room: Array  # each cell's rows that can still be labelled
    extra: Array  # those of them that are taken to be labelled

    @classmethod
    def of(cls, fit: SurveyFit, room: Array, cells: Array | None = None) -> Forecast:
        cells = np.arange(len(room)) if cells is None else cells
        return cls(fit, cells, room.astype(np.int64), np.zeros(len(room), dtype=np.int64))

    def given(self, extra: Array) -> Forecast:
        return replace(self, extra=extra)

    @property
    def problem(self) -> Array:
        """Each cell's, from 0."""
        return self._problems[1]

    @cached_property
    def _problems(self) -> tuple[Array, Array]:
        return np.unique(self.fit.survey.problem[self.cells], return_inverse=True)

    @cached_property
    def extra_of_all(self) -> Array:
        """For every cell of the fit."""
        extra = np.zeros(len(self.fit.survey.problem), dtype=self.extra.dtype)
        extra[self.cells] = self.extra
        return extra

    @property
    def has_estimate(self) -> Array:
        """For each problem. A metric can be 0/0."""
        return np.asarray(np.isfinite(self.fit.of_problems.estimate[self._problems[0]]))

    @property
    def error(self) -> Array:
        """Each problem's mean squared error."""
        return self._of_problems(for_intervals=False).variance

    @property
    def width(self) -> Array:
        """Of each problem's interval."""
        return self._width_of(self._posterior)

    def width_near(self, extra: Array) -> Array:
        """The widths with other labels than this forecast's, with no new solve: each cell's prior stays as it is."""
        here = self._error_on_curves(self.extra)
        variance = self._error_on_curves(extra) * ratio(self._posterior.variance, here, 1.0)
        return self._width_of(replace(self._posterior, sources=(ErrorSource.independent(variance),)))

    def curves(self, distrust: float = 1.0) -> ErrorCurves:
        """`distrust` multiplies each cell's prior variance."""
        survey = self.fit.survey
        model = self._model
        prior = model.prior_variance + self._in_unlabeled_stratum * (self.fit.label_span / 2) ** 2
        held = (survey.cells.labeled_size + model.residual_variance / (distrust * prior)) / survey.row_worth
        scale = model.residual_variance / survey.row_worth
        if self.fit.question.estimand == "table":
            # The error is that of the rows which stay hidden, so it ends at 0 with the last of them.
            hidden_rows = survey.unlabeled_rows
            hidden_share = ratio(survey.whole_size, survey.cells.labeled_size + survey.whole_size)
            scale = hidden_share**2 * scale * ratio(held + hidden_rows, hidden_rows) ** 2
            rest = -scale / (held + hidden_rows)
        else:
            rest = model.prediction_noise / survey.cells.predictions.weight
        weight = np.asarray(self.fit.metric_of_problems.gradient.sum(axis=0)).ravel()
        return ErrorCurves(*(part[self.cells] for part in (weight**2 * scale, held, weight**2 * rest)))

    @cached_property
    def _model(self) -> ErrorModel:
        survey = self.fit.survey
        model = self.fit.of_cells.error_model
        assert model is not None
        if not self.extra.any():
            return model
        still_hidden = 1 - ratio(self.extra_of_all, survey.unlabeled_rows)
        return model.with_more_labels(self.extra_of_all * survey.row_worth, still_hidden)

    @cached_property
    def _in_unlabeled_stratum(self) -> Array:
        survey = self.fit.survey
        return np.bincount(survey.stratum, survey.labeled_rows + self.extra_of_all)[survey.stratum] == 0

    @cached_property
    def _posterior(self) -> Posterior:
        return self._of_problems(for_intervals=True)

    def _of_problems(self, for_intervals: bool) -> Posterior:
        cells = self.fit.with_design_errors(self._model.posterior(for_intervals), self._in_unlabeled_stratum)
        return self.fit.problems(cells).take(self._problems[0])

    def _width_of(self, posterior: Posterior) -> Array:
        lower, upper = posterior.interval(self.fit.question.alpha)
        return np.asarray(upper - lower)

    @cached_property
    def _curves(self) -> ErrorCurves:
        return self.curves()

    def _error_on_curves(self, extra: Array) -> Array:
        of_mix = self.fit.metric_of_problems.mix_variance[self._problems[0]]
        return np.asarray(np.bincount(self.problem, self._curves.at(extra)) + of_mix)
