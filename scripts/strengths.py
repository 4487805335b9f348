"""The error, coverage and cost of `strengths`, against a Bradley–Terry fit that shares no code with it."""

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pas_spark
import sampling
from real_data import load, parser, print_markdown

SIDES = ["model_a", "model_b"]
_SWEEPS = 3000
_SLIVER = 0.01


def bradley_terry(rows: pd.DataFrame, label: str, virtual_ties: float = 0.0) -> pd.Series:
    """Zermelo's iteration on the labelled rows. `virtual_ties` are spread over each player's opponents."""
    players = pd.Index(sorted({*rows.model_a, *rows.model_b}))
    rows = rows.dropna(subset=[label])
    first = players.get_indexer(rows.model_a)
    second = players.get_indexer(rows.model_b)
    wins = np.full((len(players),) * 2, virtual_ties / 2 / len(players))
    np.add.at(wins, (first, second), rows[label])
    np.add.at(wins, (second, first), 1 - rows[label])
    np.fill_diagonal(wins, 0)
    odds = np.ones(len(players))
    for _ in range(_SWEEPS):
        odds = wins.sum(axis=1) / ((wins + wins.T) / (odds[:, None] + odds)).sum(axis=1)
    return pd.Series(np.log(odds) - np.log(odds).mean(), players)


def strengths(rows: pd.DataFrame, **settings: Any) -> pd.DataFrame:
    return pas_spark.estimate(rows, **settings).strengths().to_pandas().set_index("level").sort_index()


def real_scores(rows: pd.DataFrame, columns: dict[str, Any], share: float, splits: int, seed: int) -> dict[str, float]:
    """By the labels alone, a player that never lost has an infinite error. A sliver of a tie, or one, prevents it."""
    rng = np.random.default_rng(seed)
    truth = bradley_terry(rows, "winner")
    true_rank = truth.rank(ascending=False)
    pair = rows.groupby(SIDES).ngroup().to_numpy()
    scores = []
    for _ in range(splits):
        shown = rows.assign(winner=rows.winner.where(sampling.random_rows(pair, share, rng)))
        found = strengths(shown, **columns, estimand="table")
        scores.append(
            {
                "MSE": ((found.estimate - truth) ** 2).mean(),
                "labels alone": ((bradley_terry(shown, "winner", virtual_ties=_SLIVER) - truth) ** 2).mean(),
                "with a tie each": ((bradley_terry(shown, "winner", virtual_ties=1) - truth) ** 2).mean(),
                "strengths covered": truth.between(found.ci_lower, found.ci_upper).mean(),
                "ranks covered": true_rank.between(found.rank_lower, found.rank_upper).mean(),
                "players": found.estimate.count(),
            }
        )
    means = pd.DataFrame(scores).mean()
    for baseline in ("labels alone", "with a tie each"):
        means[f"over {baseline}"] = means["MSE"] / means.pop(baseline)
    return dict(means)


def made_up_matches(players: int, matches: int, rng: np.random.Generator) -> pd.DataFrame:
    skill = rng.normal(size=players)
    first = rng.integers(players, size=matches)
    second = (first + rng.integers(1, players, size=matches)) % players
    won = rng.random(matches) < expit(skill[first] - skill[second])
    names = np.array([f"player {number}" for number in range(players)])
    return pd.DataFrame(
        {
            "model_a": names[first],
            "model_b": names[second],
            "winner": np.where(rng.random(matches) < sampling.SHARE, won, np.nan),
            "judge": 1.0 * (won ^ (rng.random(matches) < 0.2)),
        }
    )


def cost(matches: int, seed: int) -> dict[str, float]:
    rows = made_up_matches(500, matches, np.random.default_rng(seed))
    summary = pas_spark.summarize(rows, by=SIDES, label="winner", prediction="judge")
    start = time.process_time()
    result = pas_spark.estimate(summary)
    fitted = time.process_time()
    result.strengths()
    answered = time.process_time()
    return {
        "pairs": len(result),
        "fit, s": fitted - start,
        "strengths, s": answered - fitted,
        "ratio": (answered - fitted) / (fitted - start),
    }


def main() -> None:
    arguments = parser(__doc__, splits=100)
    arguments.add_argument("--seed", type=int, default=0)
    given = arguments.parse_args()
    rows, columns = load(given.data, "LMArena")
    scores = {f"{share:.0%}": real_scores(rows, columns, share, given.splits, given.seed) for share in (0.2, 0.05)}
    print_markdown("LMArena, by the share labelled", pd.DataFrame(scores).T, decimals=4)
    gap = (strengths(rows, **columns, estimand="table").estimate - bradley_terry(rows, "winner")).abs().max()
    print(f"\nFully labelled, the largest gap to the independent fit is {gap:.1e}.")
    costs = {f"{matches:,}": cost(matches, given.seed) for matches in (10_000, 100_000, 1_000_000)}
    print_markdown("500 players, by the number of matches", pd.DataFrame(costs).T, decimals=2)


if __name__ == "__main__":
    main()
