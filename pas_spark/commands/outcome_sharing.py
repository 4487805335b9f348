"""Labels that are alike are fitted together, as if each row came once for each of them.

A group that the judges flatter in one label is then expected to be flattered in the others. The fit has one slope, one
noise and one size of effect for all its labels, so only labels that roughly agree in those are put together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.commands.estimate_warnings import convergence_warnings
from pas_spark.commands.job import Job
from pas_spark.commands.question import answerable, build_question
from pas_spark.results.outcome_fits import OutcomeFit, SharedFit
from pas_spark.stats.cells import cell_numbers
from pas_spark.stats.clusters import ClusterTotals
from pas_spark.stats.methods import DEFAULT
from pas_spark.stats.survey import Survey
from pas_spark.stats.survey_fit import fit_survey
from pas_spark.summary import Summary
from pas_spark.summary.outcome_errors import Shocks
from pas_spark.summary.unfolding import Folded, Outcome

_LEAST_SHARED_RANGE = 0.5  # of the range that two labels span together
_MOST_NOISE_RATIO = 4.0  # of their variances around what the predictions say
_MOST_SLOPE_RATIO = 4.0
_MOST_LOSS = 1.5  # a label's variance in the shared fit, over that by itself
_MOST_NUMBERS = 20_000_000  # in the shocks that stand in for the rows
_ENOUGH_FREEDOM = 1000


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float
    is_two_valued: bool
    noise: float
    slope: float  # on all its predictions together
    predictions: int

    @classmethod
    def of(cls, fit: OutcomeFit) -> _Scale:
        survey_fit = fit.result.fit
        cells = survey_fit.survey.cells
        assert survey_fit.of_cells.error_model
        noise = np.average(survey_fit.of_cells.error_model.residual_variance, weights=cells.labeled_size)
        return cls(
            *cells.label_range, cells.two_valued, float(noise), float(fit.slope.sum()), len(fit.outcome.predictions)
        )

    def is_like(self, other: _Scale) -> bool:
        shared = min(self.high, other.high) - max(self.low, other.low)
        spanned = max(self.high, other.high) - min(self.low, other.low)
        return (
            (self.is_two_valued, self.predictions) == (other.is_two_valued, other.predictions)
            and shared >= _LEAST_SHARED_RANGE * spanned > 0
            and max(self.noise, other.noise) <= _MOST_NOISE_RATIO * min(self.noise, other.noise)
            and abs(self.slope - other.slope) <= (1 - 1 / _MOST_SLOPE_RATIO) * max(abs(self.slope), abs(other.slope))
        )


def share_strength(folded: Folded, fits: list[OutcomeFit], key: str, job: Job) -> list[OutcomeFit]:
    """A series is left as it is, since each label's periods already share their strength."""
    width = 1 + folded.entries.layout.prediction_count
    if folded.schema.time or len(folded.entries) * width**2 > _MOST_NUMBERS:
        return fits
    families: list[dict[int, _Scale]] = []
    for number, fit in enumerate(fits):
        if fit.result.fit.of_cells.omega is None or fit.result.fit.survey.pooled is not None:
            continue  # it has too few groups to shrink, or its runs are a series
        scale = _Scale.of(fit)
        family = next((each for each in families if all(map(scale.is_like, each.values()))), None)
        if family is None:
            families.append({number: scale})
        else:
            family[number] = scale
    shared = {fit.name: fit for family in families for fit in _helped(folded, [fits[at] for at in family], key, job)}
    return [shared.get(fit.name, fit) for fit in fits]


def _helped(folded: Folded, fits: list[OutcomeFit], key: str, job: Job) -> list[OutcomeFit]:
    """Those that share their strength. One whose judge needs far less correction than the others' stays out."""
    while len(fits) > 1:
        together = _fitted_together(folded, fits, key, job)
        losses = [ratio(_variance(one), _variance(alone), 1.0) for one, alone in zip(together, fits, strict=True)]
        if max(losses) <= _MOST_LOSS:
            return together
        worst = int(np.argmax(losses))
        fits = [*fits[:worst], *fits[worst + 1 :]]
    return []


def _variance(fit: OutcomeFit) -> float:
    return float(fit.of_groups(np.arange(len(fit.result.lead.estimate))).variance.mean())


def _fitted_together(folded: Folded, fits: list[OutcomeFit], key: str, job: Job) -> list[OutcomeFit]:
    names = [fit.name for fit in fits]
    outcomes = [fit.outcome for fit in fits]
    summary, places = folded.stacked(outcomes, key, pa.array(names))
    filled = summary.problems.n_labeled + summary.problems.n_unlabeled > 0
    question, _ = answerable(build_question(summary, job, filled)[0], summary)
    survey = Survey.of(summary.units, chances=summary.schema.design.label_probability is not None)
    if not summary.schema.design.cluster:
        survey = replace(
            survey, cells=replace(survey.cells, clusters=_rows_as_clusters(folded, outcomes, summary, places))
        )
    together = fit_survey(DEFAULT, survey, question)
    warnings = tuple(convergence_warnings(DEFAULT, together.of_problems))
    return [
        replace(
            fit,
            shared=SharedFit(together, number, len(fits), (*names[:number], *names[number + 1 :])),
            warnings=warnings,
        )
        for number, fit in enumerate(fits)
    ]


def _rows_as_clusters(folded: Folded, outcomes: list[Outcome], stacked: Summary, places: list[Array]) -> ClusterTotals:
    """A row is a cluster that spans its labels. The shocks give the same correlations, and are far fewer."""
    shocks = Shocks(folded)
    moments = stacked.units.moments
    cell = cell_numbers(stacked.units)
    has_rows = np.bincount(cell, moments.n_labeled + moments.n_unlabeled) > 0
    cell = (np.cumsum(has_rows) - 1)[cell]  # a survey leaves out the others
    cells = []
    numbers = []
    totals = []
    for outcome, place in zip(outcomes, places, strict=True):
        used = outcome.is_labeled
        effects = shocks.on_means(outcome.variables, np.maximum(cell[place], 0), used)[used]
        cells.append(np.repeat(cell[place][used], effects.shape[1]))
        numbers.append(shocks.numbers[used].ravel())
        totals.append(effects.reshape(-1, effects.shape[2]))
    cluster = np.unique(np.concatenate(numbers), return_inverse=True)[1]
    # The highest number limits the degrees of freedom, which are really those of the labelled rows.
    unused = max(min(int(folded.entries.n_labeled.sum()), _ENOUGH_FREEDOM) - int(cluster.max()) - 1, 0)
    return ClusterTotals(np.concatenate(cells), cluster + unused, np.ones(len(cluster)), np.concatenate(totals))
