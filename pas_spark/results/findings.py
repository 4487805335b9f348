"""The questions that a report answers without being asked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError
from pas_spark.reporting import heat_map
from pas_spark.reporting.view import Confusion, Findings, Levels, MatchNotes, Standing
from pas_spark.results.questions import AnswerTables, Groups
from pas_spark.results.strengths import Matches, as_rating, one_side_warnings, sides_of
from pas_spark.stats import decisions
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.strengths import look_like_matches
from pas_spark.tables.keys import no_columns, take_rows

_MOST_KEYS = 3
_MOST_IN_PAIRS = 100
_MOST_DRAWN = 200_000  # problems. Ranges of ranks take hundreds of draws of them all


@dataclass(frozen=True)
class Finder:
    answers: AnswerTables
    has_posterior: bool  # without one, problems cannot be added up or compared

    @cached_property
    def overall(self) -> Levels | None:
        levels = self._levels(self._groups([])) if self.has_posterior else None
        return levels if levels and np.isfinite(levels.estimate).all() else None

    @cached_property
    def findings(self) -> Findings:
        """A standing for each key, and one for the problems themselves unless the heat map shows them all.

        The two sides of a match have one standing between them, of the players.
        """
        keys = self._problems.keys
        sizes = {name: pc.count_distinct(keys[name], mode="all").as_py() for name in keys.column_names}
        varied = [name for name, size in sizes.items() if size > 1]
        sides = sides_of(self.answers) if self.has_posterior else None
        if sides and (players := self._players(sides)):
            return Findings(self.overall, [players], crossed=None, confusion=self._confusion())
        crossed = None
        asked = [[name] for name in varied[:_MOST_KEYS] if self.has_posterior or len(varied) == 1]
        if len(varied) == 2:
            crossed = replace(self._problems, keys=keys.select(varied))
        elif len(varied) > 2 and self.has_posterior:
            crossed = self._levels(self._groups(varied[:2]))
        if len(varied) > 1:
            fewer, more = sorted(sizes[name] for name in varied[:2])
            if len(varied) > 2 or not asked or fewer > heat_map.MOST_COLUMNS or more > heat_map.MOST_ROWS:
                asked.append(varied)
        standings = [each for each in map(self._standing, asked) if np.isfinite(each.levels.estimate).sum() > 1]
        notes = one_side_warnings(self.answers, sides[0], within=None) if sides else []
        return Findings(self.overall, standings, crossed, self._confusion(), tuple(notes))

    @cached_property
    def of_periods(self) -> Groups:
        """The overall figure of each period. With no time there is one."""
        return self.answers.groups(self._time_key)

    @cached_property
    def _time_key(self) -> list[str]:
        schema = self.answers.summary.schema
        return [schema.by[-1]] if schema.time else []

    @cached_property
    def _is_newest(self) -> Array:
        """For each problem that has rows. With no time, all are."""
        position = self.answers.summary.time_positions[self.answers.filled]
        return np.asarray(position == position.max())

    @cached_property
    def _problems(self) -> Levels:
        """Those of the newest period, without their time."""
        summary = self.answers.summary
        lead = self.answers.fit.of_problems
        newest = np.flatnonzero(self.answers.filled)[self._is_newest]
        keys = summary.keys.select(range(summary.keys.num_columns - len(self._time_key)))
        estimate, lower, upper = (figure[self._is_newest] for figure in (lead.estimate, lead.lower, lead.upper))
        rows = summary.problems.n_labeled + summary.problems.n_unlabeled
        return Levels(take_rows(keys, newest), estimate, lower, upper, rows[newest])

    def _groups(self, names: list[str]) -> Groups:
        """The groups of the newest period."""
        groups = self.answers.groups([*names, *self._time_key]) if names else self.of_periods
        if self._time_key:
            newest, of_problem = np.unique(groups.of_problem[self._is_newest], return_inverse=True)
            groups = Groups(take_rows(groups.keys.select(names), newest), of_problem, groups.posterior.take(newest))
        return groups

    def _levels(self, groups: Groups) -> Levels:
        estimate, lower, upper = self.answers.estimates(groups).values()
        return Levels(groups.keys, estimate, lower, upper, np.bincount(groups.of_problem, self._problems.rows))

    def _standing(self, names: list[str]) -> Standing:
        if not self.has_posterior:
            levels = replace(self._problems, keys=self._problems.keys.select(names))
            return Standing(levels, lower_is_better=self.answers.lower_is_better)
        groups = self._groups(names)
        return self._compared(self._levels(groups), groups.posterior, self.overall)

    def _players(self, sides: list[str]) -> Standing | None:
        """The standing of the players on Elo's scale, if the figures are like those of matches."""
        matches = Matches.of(self.answers, sides, within=None)
        if not look_like_matches(matches.pairs):
            return None
        try:
            posterior = matches.fitted.posterior
        except PasError:
            return None  # nobody asked for strengths, and the report then points to them
        lower, upper = posterior.interval(self.answers.alpha)
        levels = Levels(
            keys=pa.table({" and ".join(sides): matches.names}),
            estimate=as_rating(posterior.mean),
            lower=as_rating(lower),
            upper=as_rating(upper),
            rows=matches.pairs.of_players(matches.pairs.rows, matches.pairs.rows, len(posterior)),
        )
        diagnostics = {"sides": sides, "first_advantage": matches.first_advantages(self.answers.alpha)}
        standing = self._compared(levels, posterior, overall=None)
        return replace(standing, matches=MatchNotes(diagnostics, matches.warnings()))

    def _compared(self, levels: Levels, posterior: Posterior, overall: Levels | None) -> Standing:
        standing = Standing(levels, lower_is_better=self.answers.lower_is_better)
        if len(self._is_newest) <= _MOST_DRAWN:
            _, lower, upper = self.answers.ranks(posterior, np.zeros(len(posterior), dtype=np.intp))
            standing = replace(standing, rank_range=(lower, upper))
        if len(posterior) <= _MOST_IN_PAIRS:
            return replace(standing, versus_each=self._versus_each(posterior))
        if overall is None:
            return standing
        below = decisions.chance_at_most(posterior, overall.estimate[0])
        clear = decisions.discoveries(2 * np.minimum(below, 1 - below), self.answers.alpha)
        return replace(standing, versus_overall=np.where(clear, np.sign(0.5 - below), 0))

    def _confusion(self) -> Confusion | None:
        """A summary can give it if it was cut at a threshold, and its labels could be classes."""
        summary = self.answers.summary
        design = summary.schema.design
        fit = self.answers.fit
        low, high = fit.survey.cells.label_range
        if design.threshold is None or not self.has_posterior or not 0 <= low <= high <= 1:
            return None
        positive = summary.stratum_band > design.cuts.index(design.threshold)
        accuracy, precision = (
            replace(fit, question=replace(fit.question, metric=metric, positive=positive, bounds=(0.0, 1.0))).overall()
            for metric in ("accuracy", "precision")
        )
        if np.isnan(accuracy.mean).any():
            return None
        mass = fit.survey.unlabeled_mass if fit.question.estimand == "unlabeled" else fit.survey.mass
        predicted = float(ratio(mass @ positive[fit.survey.stratum], mass.sum()))
        true_positive = predicted * np.nan_to_num(precision.mean[0])
        true_negative = np.clip(accuracy.mean[0] - true_positive, 0, 1 - predicted)
        shares = [[true_negative, 1 - predicted - true_negative], [predicted - true_positive, true_positive]]
        lower, upper = accuracy.interval(self.answers.alpha)
        agreement = Levels(no_columns(1), accuracy.mean, lower, upper, np.array([mass.sum()]))
        return Confusion(design.threshold, np.array(shares), agreement)

    def _versus_each(self, posterior: Posterior) -> Array:
        first, second = np.triu_indices(len(posterior), 1)
        found = decisions.differences(posterior, first, second, self.answers.alpha)
        signs = np.zeros((len(posterior),) * 2)
        signs[first, second] = np.where(found.different, np.sign(found.estimate), 0)
        return signs - signs.T
