"""Head-to-head matches as a table of players' strengths, in the user's own keys."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.reporting.names import TERMINAL_LENGTH, group_names
from pas_spark.results.answers import Answer
from pas_spark.results.questions import AnswerTables, Names, resolve_key_and_groups, resolve_keys
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.strengths import STATUSES, Pairs, PlayerStrengths, fit_strengths
from pas_spark.tables import keys
from pas_spark.tables.cell_text import as_text

_MEAN_RATING = 1000
_RATING_OF_ONE_LOG_ODDS = 400 / math.log(10)
_STATUS_WARNINGS = {
    "not_connected": "No chain of matches connects {} to the largest set of players, so they have no strength.",
    "never_lost": "No labelled match shows {} losing to the rest, so their strength may be far higher than it says.",
    "never_won": "No labelled match shows {} beating the rest, so their strength may be far lower than it says.",
}


class Strengths(Answer):
    """Each player's Bradley–Terry strength, from head-to-head matches. `Result.strengths` gives it.

    Its rows are sorted by the keys in `within`, and then by rank. `diagnostics["first_advantage"]` lists the advantage
    of going first, in log-odds, wherever the matches clearly show one. The strengths are then free of it.

    Columns:
        the keys in `within`: Under their own names. Each of their values has strengths of its own.
        level: The player, on whichever side of a match.
        estimate: Its strength in log-odds, with mean 0. It beats a player d lower with the chance 1/(1 + exp(−d)).
        ci_lower, ci_upper: The ends of its interval, at the level 1 − `alpha`. An end with no limit is empty.
        rank: The rank of the estimate. 1 is the best.
        rank_lower, rank_upper: The smallest and the largest rank in the interval for the true rank.
        win_rate: Its mean chance of beating each of the other players.
        rating: The strength on Elo's scale, with mean 1,000. A lead of 400 points is odds of 10 to 1.
        status: `ok`, `not_connected`, `never_lost`, `never_won`, `one_sided` or `no_labels`.
    """

    kind: ClassVar[str] = "strengths"

    @property
    def resolutions(self) -> dict[str, float]:
        return super().resolutions | {"win_rate": 0.01, "rating": 10}


def sides_of(answers: AnswerTables) -> list[str] | None:
    """The two keys that could be the sides of a match: they share their values, and the labels could be wins."""
    family = [factor for factor in answers.fit.question.factors if factor.is_key and factor.family is not None]
    if not family or _why_not_wins(answers):
        return None
    return [factor.name for factor in family if factor.family == family[0].family]


def one_side_warnings(answers: AnswerTables, key: Names, within: Names) -> list[str]:
    """A pointer to `strengths`, if a ranking keeps one side of a match and rolls up the other."""
    ranked, outer = resolve_key_and_groups(key, within, answers.summary.schema.by)
    named = [*ranked, *outer]
    sides = sides_of(answers)
    if sides is None or (sides[0] in named) == (sides[1] in named):
        return []
    kept, other = sides if sides[0] in named else sides[::-1]
    return [
        f"{kept!r} and {other!r} share their values, as the two sides of a match do. These figures are for {kept!r} "
        "alone, and ignore who the opponents were. For a leaderboard of matches, use strengths."
    ]


def resolve_sides(key: Names, within: Names, known: list[str]) -> tuple[list[str], list[str]]:
    """The keys that `key` names, which are two or none, and those of `within`."""
    sides = resolve_keys(key, known)
    outer = resolve_keys(within, known)
    resolve_keys([*sides, *outer], known)
    if len(sides) not in (0, 2) or len(known) - len(outer) < 2:
        raise PasError(
            "strengths needs two keys for the two sides of a match. Give both in by, as --by model_a model_b, "
            "and in key either both or none."
        )
    return sides, outer


def _why_not_wins(answers: AnswerTables) -> str | None:
    metric = answers.fit.question.metric
    if metric != "mean":
        return f"strengths needs the metric mean, not {metric}."
    low, high = answers.fit.survey.cells.label_range
    if low < 0 or high > 1:
        return (
            "strengths needs labels of 1 where the first side won, 0 where it lost and 0.5 for a tie, but they run "
            f"from {low:g} to {high:g}. Say which is which with --label-map."
        )
    return None


@dataclass(frozen=True)
class Matches:
    """A result's groups as ordered pairs of players. Any other keys are rolled up."""

    sides: list[str]
    leagues: pa.Table  # the values of `within`
    league: Array  # of each player
    names: pa.ChunkedArray  # of each player
    pairs: Pairs
    shares: Posterior

    @classmethod
    def of(cls, answers: AnswerTables, key: Names, within: Names) -> Matches:
        sides, outer = resolve_sides(key, within, list(answers.summary.schema.by))
        if reason := _why_not_wins(answers):
            raise PasError(reason)
        sides = sides or _default_sides(answers, outer)
        groups = answers.groups([*outer, *sides])
        league_of_pair, leagues = keys.sorted_groups(groups.keys.select(outer))
        both_sides = _both_sides(*(groups.keys[side] for side in sides))
        player, players = keys.sorted_groups(pa.table({"league": np.tile(league_of_pair, 2), "name": both_sides}))
        first, second = player.reshape(2, -1)
        problems = answers.summary.problems
        rows = problems.n_labeled + problems.n_unlabeled
        labeled_wins = problems.n_labeled * np.nan_to_num(answers.summary.sample.label_mean)
        survey = answers.fit.survey
        pairs = Pairs(
            first=first,
            second=second,
            # A match against nobody known says nothing of a strength.
            share=np.where(_has_both_players(both_sides), groups.posterior.mean, np.nan),
            weight=np.bincount(groups.of_problem[survey.problem], survey.mass),
            rows=np.bincount(groups.of_problem, rows[rows > 0]),
            labels=np.bincount(groups.of_problem, problems.n_labeled[rows > 0]),
            labeled_wins=np.bincount(groups.of_problem, labeled_wins[rows > 0]),
        )
        return cls(sides, leagues, players["league"].to_numpy(), players["name"], pairs, groups.posterior)

    @cached_property
    def fitted(self) -> PlayerStrengths:
        return fit_strengths(self.pairs, self.shares, self.league)

    def table(self, answers: AnswerTables) -> pa.Table:
        fitted = self.fitted
        estimate = fitted.posterior.mean
        absent = np.isnan(estimate)
        if absent.all():
            raise PasError(f"No match in {listed(self.sides)} is between two different players. Check those keys.")
        lower, upper = fitted.posterior.interval(answers.alpha)
        rank, rank_lower, rank_upper = answers.ranks(fitted.posterior, self.league)
        columns = {
            "level": self.names,
            "estimate": pa.array(estimate, mask=absent),
            "ci_lower": pa.array(lower, mask=absent | (fitted.unbounded < 0)),
            "ci_upper": pa.array(upper, mask=absent | (fitted.unbounded > 0)),
            "rank": pa.array(rank, pa.int64(), mask=absent),
            "rank_lower": pa.array(rank_lower, pa.int64(), mask=absent),
            "rank_upper": pa.array(rank_upper, pa.int64(), mask=absent),
            "win_rate": pa.array(fitted.win_rate, mask=absent),
            "rating": pa.array(as_rating(estimate), mask=absent),
            "status": pa.array(STATUSES).take(fitted.status),
        }
        within = keys.take_rows(self.leagues, self.league)
        names = [*answers.summary.schema.key_names(list(columns), within.column_names), *columns]
        return pa.table([*within.columns, *columns.values()], names=names).take(np.lexsort([rank, absent, self.league]))

    def first_advantages(self, alpha: float) -> list[dict[str, Any]]:
        names = group_names(self.leagues, TERMINAL_LENGTH)
        found = []
        for league, advantage in self.fitted.advantages.items():
            lower, upper = advantage.interval(alpha)
            within = {"within": names[league]} if self.leagues.num_columns else {}
            figures = {"estimate": advantage.mean, "ci_lower": lower, "ci_upper": upper}
            found.append(within | {name: float(figure[0]) for name, figure in figures.items()})
        return found

    def warnings(self) -> list[str]:
        warnings = []
        for status, text in _STATUS_WARNINGS.items():
            players = self.names.filter(self.fitted.status == STATUSES.index(status)).unique()
            if len(players):
                somewhere = f" in some values of {listed(self.leagues.column_names)}" * bool(self.leagues.num_columns)
                warnings.append(text.format(listed(players.to_pylist()) + somewhere))
        return warnings


def as_rating(strength: Array) -> Array:
    return np.asarray(_MEAN_RATING + _RATING_OF_ONE_LOG_ODDS * strength)


def _default_sides(answers: AnswerTables, outer: list[str]) -> list[str]:
    schema = answers.summary.schema
    sides = sides_of(answers)
    if sides and not set(sides) & set(outer):
        return sides
    left = [name for name in (schema.by[:-1] if schema.time else schema.by) if name not in outer]
    if len(left) == 2:
        first, second = (set(as_text(answers.summary.keys[name].unique()).to_pylist()) for name in left)
        # Where all meet one baseline, no player need be on both sides.
        if first & second or min(len(first), len(second)) == 1:
            return left
    raise PasError(
        f"The keys {listed(left)} do not show which two are the sides of a match. Name them with key, "
        "starting with the side whose win is a label of 1."
    )


def _both_sides(first: pa.ChunkedArray, second: pa.ChunkedArray) -> pa.Array:
    columns = [first, second] if first.type == second.type else [as_text(first), as_text(second)]
    return pa.concat_arrays([keys.as_array(column) for column in columns])


def _has_both_players(both_sides: pa.Array) -> Array:
    return np.asarray(keys.has_value(both_sides).reshape(2, -1).all(axis=0))
