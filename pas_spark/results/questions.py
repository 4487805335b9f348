"""Roll-ups, differences, ranks and thresholds as tables, in the user's own keys."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from pas_spark.base.arrays import Array
from pas_spark.base.errors import PasError, listed
from pas_spark.reporting.names import TERMINAL_LENGTH, value_names
from pas_spark.stats import decisions
from pas_spark.stats.posterior import Posterior
from pas_spark.stats.survey_fit import SurveyFit
from pas_spark.summary import Summary
from pas_spark.tables import keys
from pas_spark.tables.cell_text import as_text
from pas_spark.tables.names import find_column, folded

MOST_PAIRS = 100_000

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Groups:
    keys: pa.Table  # sorted
    of_problem: Array  # for each problem that has rows
    posterior: Posterior


def resolve_keys(given: Names, known: Sequence[str]) -> list[str]:
    """The names as `by` has them."""
    names = [] if given is None else [given] if isinstance(given, str) else list(given)
    found = [find_column(str(name), known, "by") for name in names]
    if unknown := [str(name) for name, match in zip(names, found, strict=True) if match is None]:
        have = f"The keys are {listed(known, 20)}." if known else "There are no keys: give by."
        raise PasError(f"There is no key {unknown[0]!r}.{_near_matches(unknown[0], known)} {have}")
    if len(set(found)) < len(found):
        raise PasError(f"The keys {listed(names)} name one column twice. Give each once.")
    return [name for name in found if name is not None]


def resolve_key_and_groups(key: Names, within: Names, known: Sequence[str]) -> tuple[list[str], list[str]]:
    """With no `key`, it is every key that is not in `within`."""
    outer = resolve_keys(within, known)
    inner = resolve_keys(key, known) or [name for name in known if name not in outer]
    resolve_keys([*outer, *inner], known)
    if not inner:
        raise PasError("There is no key left to compare or rank. Give by, and name a key that is not held fixed.")
    return inner, outer


def _near_matches(word: str, choices: Sequence[str]) -> str:
    by_folded = {folded(choice): choice for choice in choices[:20_000]}
    near = difflib.get_close_matches(folded(word), by_folded, n=5, cutoff=0.5)
    return f" Did you mean {' or '.join(repr(by_folded[match]) for match in near)}?" if near else ""


@dataclass(frozen=True)
class AnswerTables:
    summary: Summary
    fit: SurveyFit
    lower_is_better: bool = False

    @property
    def filled(self) -> Array:
        return np.asarray(self.summary.problems.n_labeled + self.summary.problems.n_unlabeled > 0)

    @property
    def alpha(self) -> float:
        return self.fit.question.alpha

    @property
    def _is_shrunk(self) -> bool:
        return self.fit.of_cells.omega is not None

    def posterior_of(self, group: Array) -> Posterior:
        """`group` numbers the group of each problem that has rows."""
        return self.fit.of_groups(group)

    def groups(self, names: list[str]) -> Groups:
        group, distinct = numbered(self.summary.keys.select(names), self.filled)
        return Groups(distinct, group, self.posterior_of(group))

    def rollup(self, to: Names) -> pa.Table:
        groups = self.groups(resolve_keys(to, self.summary.schema.by))
        problems = self.summary.problems
        counts = {
            name: np.bincount(groups.of_problem, getattr(problems, name)[self.filled]).astype(np.int64)
            for name in ("n_labeled", "n_unlabeled")
        }
        return answer_table(self.summary, groups.keys, self.estimates(groups) | counts)

    def estimates(self, groups: Groups) -> dict[str, Array]:
        lower, upper = groups.posterior.interval(self.alpha)
        return {"estimate": groups.posterior.mean, "ci_lower": lower, "ci_upper": upper}

    def compare(self, key: Names, baseline: Any, within: Names) -> pa.Table:
        inner, outer = resolve_key_and_groups(key, within, self.summary.schema.by)
        if len(inner) > 1:
            raise PasError(f"compare takes one key. Name it: one of {listed(inner)}.")
        problem_group, levels = numbered(self.summary.keys.select([*outer, *inner]), self.filled)
        block, _ = numbered(levels.select(outer))
        values = levels.column(len(outer))
        if baseline is None:
            first, second = _all_pairs(block, inner[0])
        else:
            first, second = _against(_is_baseline(values, baseline, inner[0]), block)
        if not len(first):
            raise PasError(f"Key {inner[0]!r} has no two values to compare{f' within {listed(outer)}' * bool(outer)}.")
        found = decisions.differences(self.posterior_of(problem_group), first, second, self.alpha)
        columns = {"level": values.take(first), "versus": values.take(second), "difference": found.estimate}
        columns |= {"ci_lower": found.lower, "ci_upper": found.upper, "different": found.different}
        return answer_table(self.summary, levels.select(outer).take(first), columns)

    def rank(self, key: Names, within: Names) -> pa.Table:
        inner, outer = resolve_key_and_groups(key, within, self.summary.schema.by)
        groups = self.groups([*outer, *inner])
        block, _ = numbered(groups.keys.select(outer))
        posterior = groups.posterior
        ranks = dict(zip(("rank", "rank_lower", "rank_upper"), self.ranks(posterior, block), strict=True))
        absent = np.isnan(posterior.mean)
        columns = {name: pa.array(column, pa.int64(), mask=absent) for name, column in ranks.items()}
        table = answer_table(self.summary, groups.keys, self.estimates(groups) | columns)
        return table.take(np.lexsort([ranks["rank"], absent, block]))

    def ranks(self, posterior: Posterior, block: Array) -> tuple[Array, Array, Array]:
        """Each entry's rank in its block, and the two ends of that rank's interval."""
        intervals = decisions.rank_intervals_by_draws if self._is_shrunk else decisions.rank_intervals_by_overlap
        if self.lower_is_better:
            posterior = _negated(posterior)
        rank = decisions.ranks(posterior.mean, block)
        lower, upper = intervals(posterior, block, self.alpha)
        return rank, np.minimum(lower, rank), np.maximum(upper, rank)

    def above(self, value: float) -> pa.Table:
        posterior = self.posterior_of(np.arange(self.filled.sum()))
        not_above = decisions.chance_at_most(posterior, value)
        if posterior.bounds and not posterior.bounds[0] <= value < posterior.bounds[1]:
            not_above = np.where(np.isnan(not_above), np.nan, value >= posterior.bounds[1])
        # Under a fitted prior this is each flag's own chance of being wrong, which bounds the false discovery rate.
        flagged = not_above <= self.alpha if self._is_shrunk else decisions.discoveries(not_above, self.alpha)
        columns = {"estimate": posterior.mean, "probability": 1 - not_above, "flagged": flagged}
        return answer_table(self.summary, self.summary.keys.filter(self.filled), columns)


def _negated(posterior: Posterior) -> Posterior:
    """The posterior of −θ. Its sources are symmetric, so they stay."""

    def interval(alpha: float) -> tuple[Array, Array]:
        lower, upper = posterior.interval(alpha)
        return -upper, -lower

    return replace(posterior, mean=-posterior.mean, skewness=-posterior.skewness, bounds=None, closed_form=interval)


def numbered(table: pa.Table, kept: Array | None = None) -> tuple[Array, pa.Table]:
    """Each row's place among the sorted distinct rows, and those rows. With no columns, all rows are one."""
    if not table.num_columns:
        return np.zeros(table.num_rows if kept is None else kept.sum(), dtype=np.intp), table
    group, distinct = keys.group_rows(table if kept is None else table.filter(kept))
    order = keys.sort_order(distinct)
    return np.argsort(order)[group], distinct.take(order)


def answer_table(summary: Summary, key_table: pa.Table, columns: dict[str, Any]) -> pa.Table:
    arrays = [
        pa.array(column, from_pandas=True) if isinstance(column, np.ndarray) else column for column in columns.values()
    ]
    return pa.table(
        [*key_table.columns, *arrays],
        names=[*summary.schema.key_names(list(columns), key_table.column_names), *columns],
    )


def _all_pairs(block: Array, key: str) -> tuple[Array, Array]:
    """Each entry with every later one of its block. The blocks are sorted."""
    later = np.searchsorted(block, block, side="right") - np.arange(len(block)) - 1
    if later.sum() > MOST_PAIRS:
        raise PasError(
            f"The values of {key!r} make {later.sum():,} pairs, over the limit of {MOST_PAIRS:,}. "
            "Give a baseline to compare each with, or use rank."
        )
    first = np.repeat(np.arange(len(block)), later)
    return first, first + 1 + np.arange(len(first)) - (np.cumsum(later) - later)[first]


def _is_baseline(values: pa.ChunkedArray, baseline: Any, key: str) -> Array:
    """A flag gives every value as text, so the text is tried too, and then the name that a table prints."""
    text = str(baseline)
    for candidates, wanted in ((values, baseline), (as_text(values), text)):
        if any(matches := [candidate == wanted for candidate in candidates.to_pylist()]):
            return np.array(matches)
    if text in (names := value_names(values, TERMINAL_LENGTH)):
        return np.array([name == text for name in names])
    known = list(dict.fromkeys(names))
    raise PasError(
        f"Key {key!r} has no value {baseline!r} to be the baseline.{_near_matches(text, known)} "
        f"Its values are {listed(known, 10)}."
    )


def _against(is_baseline: Array, block: Array) -> tuple[Array, Array]:
    """Each other entry with its block's baseline. A block without one has no pairs."""
    baseline_of_block = np.full(block.max() + 1, -1)
    baseline_of_block[block[is_baseline]] = np.flatnonzero(is_baseline)
    first = np.flatnonzero(~is_baseline & (baseline_of_block[block] >= 0))
    return first, baseline_of_block[block[first]]
