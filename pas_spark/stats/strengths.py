"""Bradley–Terry strengths, read from the posterior of each pair's share of wins.

The first side of a pair wins with the chance expit(s[first] − s[second] + h), where h is the advantage of going first.
The strengths s solve Σ weight·(share − chance)·x = 0, where x is a pair's row of +1 and −1. That equation is linear in
the shares, so their errors pass through its Jacobian, whatever design or method they come from.

A league is a set of players with strengths of their own, such as those of one category.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr
from scipy.special import expit, ndtri

from pas_spark.base.arrays import Array, ratio
from pas_spark.base.errors import PasError
from pas_spark.stats.posterior import ErrorSource, Independent, Posterior

STATUSES = ("ok", "not_connected", "never_lost", "never_won", "one_sided", "no_labels")
MOST_PLAYERS = 3000  # in one league, whose covariance is a dense matrix

_NO_WINS = 1e-9  # a smaller share of wins is rounding
_MOST_STEPS = 200
_LONGEST_STEP = 2.0  # in log-odds. A full Newton step can overshoot where a chance is near 0 or 1
_SETTLED_STEP = 1e-8
_ADVANTAGE_ALPHA = 0.01  # the chance of reporting an advantage where there is none
# Errors that pairs share are drawn: many times where that is cheap.
_FEWEST_DRAWS = 400
_MOST_DRAWS = 4000
_MOST_DRAWN_VALUES = 4_000_000
_DRAWS_AT_ONCE = 100


@dataclass(frozen=True)
class Pairs:
    """Ordered pairs of players. Players are numbered from 0, league by league."""

    first: Array
    second: Array
    share: Array  # of the matches that the first side wins, with a tie as a half
    weight: Array
    rows: Array
    labels: Array
    labeled_wins: Array  # of the first side

    def take(self, chosen: Array) -> Pairs:
        return Pairs(**{name: column[chosen] for name, column in vars(self).items()})

    def design(self, players: int, second_sign: float = -1.0) -> sparse.csr_matrix:
        """A row for each pair. There is a column for each player, and a last one for going first."""
        count = len(self.first)
        columns = np.concatenate([self.first, self.second, np.full(count, players)])
        values = np.repeat([1.0, second_sign, 1.0], count)
        return sparse.csr_matrix((values, (np.tile(np.arange(count), 3), columns)), shape=(count, players + 1))

    def of_players(self, as_first: Array, as_second: Array, players: int) -> Array:
        """Each player's total over its pairs with others."""
        others = self.first != self.second
        total = np.bincount(self.first, as_first * others, players)
        return np.asarray(total + np.bincount(self.second, as_second * others, players))


@dataclass(frozen=True)
class PlayerStrengths:
    """An entry for each player. One that is not connected has NaN."""

    posterior: Posterior
    win_rate: Array
    status: Array  # positions in STATUSES
    unbounded: Array  # 1 where the matches set no upper limit to the strength, −1 no lower limit, and else 0
    advantages: dict[int, Posterior]  # of going first, for each league that clearly has one


def fit_strengths(pairs: Pairs, shares: Posterior, league: Array) -> PlayerStrengths:
    """`shares` is the posterior of `pairs.share`. `league` is each player's, and is sorted."""
    players = len(league)
    is_known = np.isfinite(pairs.share) & np.isfinite(shares.variance) & (pairs.weight > 0)
    is_connected = _in_largest_set(_sets(pairs.first[is_known], pairs.second[is_known], players, "weak"), league)
    used = np.flatnonzero(is_known & is_connected[pairs.first])
    used = used[np.argsort(league[pairs.first[used]], kind="stable")]
    pairs = pairs.take(used)
    pairs = replace(pairs, share=pairs.share.clip(0, 1))
    pairs, status = _with_finite_strengths(pairs, league)
    unbounded = 1 * (status == STATUSES.index("never_lost")) - (status == STATUSES.index("never_won"))
    status = np.where(status == 0, _status_by_labels(pairs, players), status)
    status[~is_connected] = STATUSES.index("not_connected")

    errors = _ShareErrors(shares.take(used))
    freedom = _freedom(errors.shares)
    mean = np.full(players, np.nan)
    win_rate = np.full(players, np.nan)
    roots = []
    advantages = {}
    league_of_pair = league[pairs.first]
    for number in np.unique(league_of_pair):
        members = np.flatnonzero(is_connected & (league == number))
        entries = np.arange(*np.searchsorted(league_of_pair, [number, number + 1]))
        own = pairs.take(entries)
        own = replace(own, first=np.searchsorted(members, own.first), second=np.searchsorted(members, own.second))
        strength, covariance, advantage = _fit_league(own, len(members), errors, entries)
        mean[members] = strength
        win_rate[members] = _win_rates(strength)
        roots.append((members, _root(covariance)))
        if advantage is not None:
            advantages[int(number)] = replace(advantage, freedom=freedom)
    source = ErrorSource.of(sparse.identity(players, format="csr"), _Leagues(players, roots))
    return PlayerStrengths(Posterior(mean, (source,), freedom), win_rate, status, unbounded, advantages)


def look_like_matches(pairs: Pairs) -> bool:
    """Whether what raises a share on one side lowers it on the other, unlike a source and a target language."""
    pairs = pairs.take(np.isfinite(pairs.share))
    if not len(pairs.share):
        return False
    players = max(pairs.first.max(), pairs.second.max()) + 1
    scale = np.sqrt(pairs.weight)
    opposed, alike = (
        lsqr(sparse.diags(scale) @ pairs.design(players, second_sign), scale * (pairs.share - 0.5))[3] ** 2
        for second_sign in (-1.0, 1.0)
    )
    return bool(2 * opposed < alike)


def _sets(start: Array, end: Array, players: int, connection: str) -> Array:
    """For each player, the number of its connected set in the graph of these arrows."""
    graph = sparse.csr_matrix((np.ones(len(start)), (start, end)), shape=(players, players))
    return np.asarray(connected_components(graph, connection=connection)[1])


def _in_largest_set(sets: Array, league: Array) -> Array:
    """Whether a player is in its league's largest set, and that has at least two players."""
    size = np.bincount(sets)[sets]
    order = np.lexsort([-size, league])
    largest = sets[order[np.searchsorted(league, league)]]
    return np.asarray((sets == largest) & (size > 1))


def _with_finite_strengths(pairs: Pairs, league: Array) -> tuple[Pairs, Array]:
    """The pairs, and each player's status. Players that never lost to the rest, or never won, are given one tie."""
    first_won = pairs.share > _NO_WINS
    second_won = pairs.share < 1 - _NO_WINS
    winner = np.concatenate([pairs.first[first_won], pairs.second[second_won]])
    loser = np.concatenate([pairs.second[first_won], pairs.first[second_won]])
    sets = _sets(winner, loser, len(league), "strong")
    is_across = sets[winner] != sets[loser]
    has_won = np.isin(sets, sets[winner[is_across]])
    has_lost = np.isin(sets, sets[loser[is_across]])
    status = np.select(
        [_in_largest_set(sets, league), ~has_lost, ~has_won],
        [STATUSES.index(name) for name in ("ok", "never_lost", "never_won")],
        STATUSES.index("one_sided"),
    )
    rows_across = pairs.rows * (sets[pairs.first] != sets[pairs.second])
    of_set = np.bincount(sets, pairs.of_players(rows_across, rows_across, len(league)))[sets]
    matches = np.minimum(of_set[pairs.first], of_set[pairs.second])
    share = np.where(rows_across > 0, (matches * pairs.share + 0.5) / (matches + 1), pairs.share)
    return replace(pairs, share=share), status


def _status_by_labels(pairs: Pairs, players: int) -> Array:
    """A strength can be finite only because of the predictions and the other players, which is worth saying."""
    labeled_losses = pairs.labels - pairs.labeled_wins
    has_won = pairs.of_players(pairs.labeled_wins, labeled_losses, players) > _NO_WINS
    has_lost = pairs.of_players(labeled_losses, pairs.labeled_wins, players) > _NO_WINS
    return np.select(
        [has_won & has_lost, has_won, has_lost],
        [STATUSES.index(name) for name in ("ok", "never_lost", "never_won")],
        STATUSES.index("no_labels"),
    )


def _fit_league(
    pairs: Pairs, players: int, errors: _ShareErrors, entries: Array
) -> tuple[Array, Array, Posterior | None]:
    """The strengths, their covariance, and the advantage of going first if it is clear."""
    if players > MOST_PLAYERS:
        raise PasError(f"There are {players:,} players, over the limit of {MOST_PLAYERS:,}. Give fewer, or use within.")
    design = pairs.design(players)
    weight = pairs.weight / pairs.weight.mean()
    score_covariance = errors.covariance_of(design.T @ sparse.diags(weight), entries)
    solution = _solve(design, pairs.share, weight, players) if _order_varies(pairs, players) else None
    if solution:
        coefficients, inverse = solution
        covariance = inverse @ score_covariance @ inverse
        # Even a table that is known exactly shows some advantage by chance.
        chance = expit(design @ coefficients)
        by_chance = np.sum((weight * (design @ inverse[-1])) ** 2 * chance * (1 - chance) / pairs.rows)
        if abs(coefficients[-1]) > -ndtri(_ADVANTAGE_ALPHA / 2) * np.sqrt(max(covariance[-1, -1], by_chance)):
            error = ErrorSource.independent(covariance[-1, -1:].clip(0))
            return coefficients[:-1], covariance[:-1, :-1], Posterior(coefficients[-1:], (error,), np.inf)
    solution = _solve(design[:, :-1], pairs.share, weight, players)
    if not solution:
        raise PasError("The strengths did not settle, because some matches are too one-sided. Leave those players out.")
    coefficients, inverse = solution
    return coefficients, inverse @ score_covariance[:-1, :-1] @ inverse, None


def _order_varies(pairs: Pairs, players: int) -> bool:
    """Pairs that are stored in a sorted order, such as the alphabet's, say nothing of who went first."""
    has_circle = _sets(pairs.first, pairs.second, players, "strong").max() + 1 < players
    return bool(has_circle or (pairs.first == pairs.second).any())


def _solve(design: sparse.csr_matrix, share: Array, weight: Array, players: int) -> tuple[Array, Array] | None:
    """By Newton's method: the coefficients, and the inverse of the Jacobian. None if they have no finite value."""
    size = design.shape[1]
    # Only differences of strengths count. Adding this to the Jacobian holds their mean at 0.
    anchor = np.zeros((size, size))
    anchor[:players, :players] = 1 / players
    coefficients = np.zeros(size)
    for _ in range(_MOST_STEPS):
        chance = expit(design @ coefficients)
        jacobian = (design.T @ sparse.diags(weight * chance * (1 - chance)) @ design).toarray() + anchor
        try:
            step = np.linalg.solve(jacobian, design.T @ (weight * (share - chance)))
        except np.linalg.LinAlgError:
            return None
        longest = np.abs(design @ step).max()
        coefficients = coefficients + step / max(longest / _LONGEST_STEP, 1)
        if longest < _SETTLED_STEP:
            has_run_off = np.minimum(chance, 1 - chance).max() < _NO_WINS
            return None if has_run_off else (coefficients, np.linalg.inv(jacobian))
    return None


def _win_rates(strength: Array) -> Array:
    """Each player's mean chance against the others."""
    against_itself = 0.5
    return np.asarray((expit(strength[:, None] - strength).sum(axis=1) - against_itself) / (len(strength) - 1))


def _freedom(shares: Posterior) -> float:
    """The degrees of freedom of a sum over all the pairs."""
    freedom = shares.freedom
    if np.ndim(freedom):
        spread = np.sum(shares.variance**2 / np.maximum(freedom, 1))
        freedom = ratio(shares.variance.sum() ** 2, spread, np.inf)
    return min(float(freedom), shares.most_freedom)


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(values.clip(0)))


@dataclass(frozen=True)
class _ShareErrors:
    shares: Posterior

    def covariance_of(self, weights: sparse.spmatrix, entries: Array) -> Array:
        """The covariance matrix of weights·θ[entries]."""
        total = np.zeros((weights.shape[0],) * 2)
        for loading, draws in self._sources:
            loaded = weights @ loading[entries]
            if draws is None:
                total += (loaded @ loaded.T).toarray()
            else:
                drawn = loaded @ draws
                total += drawn @ drawn.T / draws.shape[1]
        return total

    @cached_property
    def _sources(self) -> list[tuple[sparse.csr_matrix, Array | None]]:
        """Each source's loading, and draws of its errors unless they are independent."""
        rng = np.random.default_rng(0)
        sources: list[tuple[sparse.csr_matrix, Array | None]] = []
        for source in self.shares.sources:
            if not source.variance.any():
                continue
            loading = sparse.csr_matrix(source.loading)
            if isinstance(source.covariance, Independent):
                sources.append((loading, None))
                continue
            count = int(np.clip(_MOST_DRAWN_VALUES // loading.shape[1], _FEWEST_DRAWS, _MOST_DRAWS))
            batches = [source.covariance.draw(rng, _DRAWS_AT_ONCE) for _ in range(count // _DRAWS_AT_ONCE)]
            sources.append((loading, np.hstack(batches)))
        return sources


@dataclass(frozen=True)
class _Leagues:
    """The covariance of the strengths. Leagues are never compared, so their errors are taken as independent."""

    players: int
    roots: list[tuple[Array, Array]]  # each league's players, and a square root of their covariance

    def of_sums(self, weights: sparse.csr_matrix) -> Array:
        variance = np.zeros(weights.shape[0])
        by_column = weights.tocsc()
        for members, root in self.roots:
            part = by_column[:, members].tocsr()
            touched = np.flatnonzero(np.diff(part.indptr))
            variance[touched] += np.sum((part[touched] @ root) ** 2, axis=1)
        return variance

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        draws = np.zeros((self.players, count))
        for members, root in self.roots:
            draws[members] = root @ rng.standard_normal((len(members), count))
        return draws
