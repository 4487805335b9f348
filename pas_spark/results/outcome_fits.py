"""The fits of a run's outcomes, read as one table and one posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError
from pas_spark.results.questions import AnswerTables
from pas_spark.results.result import Result
from pas_spark.stats.fit import Fit
from pas_spark.stats.joint_outcomes import as_shares, correlations, joined, onto_simplex
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.survey_fit import SurveyFit
from pas_spark.summary import Summary
from pas_spark.summary.outcome_errors import Shocks
from pas_spark.summary.outcome_lists import ClassList, LabelList
from pas_spark.summary.unfolding import Outcome, Variables

_MOST_CORRELATIONS = 10_000_000


@dataclass(frozen=True)
class SharedFit:
    """A fit of several labels, whose last key says which. One of them is this one."""

    fit: SurveyFit
    number: int
    count: int
    others: tuple[str, ...]

    def of_groups(self, group: Array) -> Posterior:
        of_all = self.fit.of_groups((self.count * group[:, None] + np.arange(self.count)).ravel())
        return of_all.take(np.arange(self.number, len(of_all), self.count))


@dataclass(frozen=True)
class OutcomeFit:
    name: Any
    outcome: Outcome
    result: Result  # of the outcome by itself
    shared: SharedFit | None = None
    warnings: tuple[str, ...] = ()  # of the shared fit

    def of_groups(self, group: Array) -> Posterior:
        """The overall figure rests on the outcome's own labels."""
        return self.shared.of_groups(group) if self.shared and group.any() else self.result.fit.of_groups(group)

    @property
    def slope(self) -> Array:
        """Of the label on each prediction. A method that gives none corrects by the first alone."""
        count = len(self.outcome.predictions)
        slope = np.array(self.result.diagnostics.get("slope", ()), dtype=float).ravel()
        return slope if len(slope) == count else np.eye(1, count).ravel() * np.nan_to_num(self.figure("power")).mean()

    def residual(self, slope: Array) -> Variables:
        return self.outcome.variables.combined(np.r_[1.0, -slope][None])

    def figure(self, name: str) -> Array:
        """One of a `Fit`'s arrays, for the groups that have rows."""
        if self.shared is None:
            return np.asarray(getattr(self.result.lead, name))
        return np.asarray(getattr(self.shared.fit.of_problems, name)[self.shared.number :: self.shared.count])


@dataclass(frozen=True)
class ReadTables(AnswerTables):
    """`fit` gives only the level and the kind of method. The figures come from `read`."""

    read: Callable[[Array], Posterior] = field(kw_only=True)

    def posterior_of(self, group: Array) -> Posterior:
        return self.read(group)


@dataclass(frozen=True)
class OutcomeFits:
    """One method's, in the order of the outcomes' names. Every outcome has the same groups."""

    listing: ClassList | LabelList
    key: str
    fits: list[OutcomeFit]
    _read: dict[bytes, list[Posterior]] = field(default_factory=dict)

    @property
    def are_shares(self) -> bool:
        return isinstance(self.listing, ClassList)

    @cached_property
    def filled(self) -> Array:
        """Whether each of the run's groups has rows."""
        problems = self.listing.folded.summary.problems
        return np.asarray(problems.n_labeled + problems.n_unlabeled > 0)

    @cached_property
    def _stacked(self) -> tuple[Summary, Array]:
        """The keys and counts of the table, and for each of its rows the place among all the outcomes' own rows."""
        folded = self.listing.folded
        bare = [fit.outcome.with_first_predictions(0) for fit in self.fits]
        summary, places = folded.stacked(bare, self.key, self.listing.names)
        origin = np.empty(len(summary), dtype=np.intp)
        for number, place in enumerate(places):
            origin[summary.units.problem[place]] = number * len(self.filled) + folded.summary.units.problem
        return summary, origin

    @property
    def keys(self) -> pa.Table:
        return self._stacked[0].keys

    @cached_property
    def _order(self) -> Array:
        """The same places, among the groups that have rows."""
        is_filled = np.tile(self.filled, len(self.fits))
        origin = self._stacked[1]
        return np.asarray((np.cumsum(is_filled) - 1)[origin[is_filled[origin]]])

    def posteriors(self, group: Array) -> list[Posterior]:
        """Each outcome's, for the same groups."""
        asked = group.astype(np.intp).tobytes()
        if asked not in self._read:
            posteriors = [fit.of_groups(group) for fit in self.fits]
            self._read[asked] = as_shares(posteriors) if self.are_shares else posteriors
        return self._read[asked]

    @cached_property
    def lead(self) -> Fit:
        """In the order of the table, for the groups that have rows."""
        names = ("estimate", "lower", "upper", "power", "weight")
        figures = {name: np.array([fit.figure(name) for fit in self.fits]) for name in names}
        posterior = None
        if self.fits[0].result.lead.posterior:
            posterior = self._joint(np.arange(len(self._order)), across=True)
        elif self.are_shares:
            shares = onto_simplex(figures["estimate"], (figures["upper"] - figures["lower"]) ** 2)
            figures |= {"lower": np.minimum(figures["lower"], shares), "upper": np.maximum(figures["upper"], shares)}
            figures["estimate"] = shares
        ordered: dict[str, Any] = {name: figure.ravel()[self._order] for name, figure in figures.items()}
        if posterior:
            ordered["estimate"] = posterior.mean
            ordered["lower"], ordered["upper"] = posterior.interval(self.fits[0].result.fit.question.alpha)
        return Fit(**ordered, risk=np.nan, posterior=posterior)

    @cached_property
    def table(self) -> pa.Table:
        summary, origin = self._stacked
        key_count = summary.keys.num_columns - 1
        own = pa.concat_tables([fit.result.table for fit in self.fits]).take(origin)
        columns = {name: own[name] for name in own.column_names[key_count:]}
        is_filled = np.tile(self.filled, len(self.fits))[origin]
        lead = self.lead
        changed = {"estimate": lead.estimate, "ci_lower": lead.lower, "ci_upper": lead.upper}
        for name, figure in (changed | {"power": lead.power, "weight": lead.weight}).items():
            whole = np.full(len(origin), np.nan)
            whole[is_filled] = figure
            columns[name] = pa.array(whole, from_pandas=True)
        names = [*summary.schema.key_names(list(columns)), *columns]
        return pa.table([*summary.keys.columns, *columns.values()], names=names)

    def tables(self, lower_is_better: bool, across: bool = False) -> AnswerTables:
        """For groups that each hold one outcome. `across` is for comparing one outcome with another."""
        read = partial(self._joint, across=across)
        return ReadTables(self._stacked[0], self.fits[0].result.fit, lower_is_better, read=read)

    def tables_of(self, number: int, lower_is_better: bool) -> AnswerTables:
        """For one outcome's own groups."""
        result = self.fits[number].result
        return ReadTables(
            result.summary, result.fit, lower_is_better, read=lambda group: self.posteriors(group)[number]
        )

    def _joint(self, group: Array, across: bool) -> Posterior:
        """`group` numbers the groups of the table's rows."""
        by_outcome = group[np.argsort(self._order)].reshape(len(self.fits), -1)
        _, member, shared_group = np.unique(by_outcome[0], return_index=True, return_inverse=True)
        correlation = partial(self._correlations, shared_group) if across else None
        return joined(self.posteriors(shared_group), correlation).take(np.argsort(by_outcome[:, member].ravel()))

    def _correlations(self, group: Array) -> Array:
        """Of the outcomes' errors in each group."""
        groups = int(group.max()) + 1
        if groups * len(self.fits) ** 2 > _MOST_CORRELATIONS:
            raise PasError(
                f"There are too many groups to compare {len(self.fits):,} values of {self.key} in each. Hold fewer "
                f"keys fixed, or hold {self.key} fixed too."
            )
        folded = self.listing.folded
        entries = folded.entries
        of_problem = np.zeros(len(self.filled), dtype=np.intp)
        of_problem[self.filled] = group
        of_entry = of_problem[folded.summary.units.problem]
        shocks = Shocks(folded)
        covariance = shocks.covariances([self._errors(fit, shocks) for fit in self.fits], of_entry, groups)
        labels = np.bincount(of_entry, entries.n_labeled, groups)
        if folded.schema.design.cluster:
            labels = np.minimum(labels, len(folded.summary.clusters))
        from_noise = np.ones((groups, len(self.fits)))
        if groups > 1:
            weights = [np.bincount(group, fit.figure("weight")) / np.bincount(group) for fit in self.fits]
            from_noise = np.column_stack(weights)
        return correlations(covariance, labels, from_noise)

    def _errors(self, fit: OutcomeFit, shocks: Shocks) -> Array:
        """What each shock adds to the debiased mean Ȳ + λ(Z̃ − Z̄) of each cell, times the cell's mass."""
        folded = self.listing.folded
        cell, mass = folded.cells
        outcome = fit.outcome
        slope = fit.slope
        is_process = fit.result.fit.question.estimand == "process"
        if is_process:
            problems = fit.result.summary.problems
            slope = slope * ratio(problems.n_unlabeled.sum(), (problems.n_labeled + problems.n_unlabeled).sum())
        errors = shocks.on_means(fit.residual(slope), cell, outcome.is_labeled)
        if is_process:
            errors += shocks.on_means(outcome.variables.combined(np.r_[0.0, slope][None]), cell, ~outcome.is_labeled)
        return np.asarray(errors[:, :, 0] * mass[cell, None])
