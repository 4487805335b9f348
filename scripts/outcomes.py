"""What shares and several labels gain over the runs that they replace, on fresh random splits.

    python scripts/outcomes.py [--splits 30] [--seed 1000] [--only shares model summeval scales unlike]

The first and the third need the public data sets, in ../shared/data or $PAS_SHARED_DATA.
"""

import argparse
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pas_spark

DATA = Path(os.environ.get("PAS_SHARED_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
Seeds = list[np.random.Generator]


def table_of(rows: pd.DataFrame, **settings: Any) -> pd.DataFrame:
    return pas_spark.estimate(rows, **settings).to_pandas()


def errors(table: pd.DataFrame, truth: pd.Series) -> tuple[float, float]:
    """The mean squared error, and the share of intervals that hold the truth."""
    table = table.set_index(list(truth.index.names)).loc[truth.index]
    covered = (table.ci_lower <= truth + 1e-12) & (truth <= table.ci_upper + 1e-12)
    return float(((table.estimate - truth) ** 2).mean()), float(covered.mean())


def compared(name: str, ours: list[tuple[float, float]], theirs: list[tuple[float, float]]) -> str:
    mse, covered = np.transpose(ours)
    their_mse, they_covered = np.transpose(theirs)
    share = mse.mean() / their_mse.mean()
    error = np.std(mse - share * their_mse, ddof=1) / np.sqrt(len(mse)) / their_mse.mean()
    return f"{name}: MSE {share:.3f} ± {error:.3f}, covering {covered.mean():.1%} against {they_covered.mean():.1%}"


def shares(seeds: Seeds) -> Iterator[str]:
    """Against a run for each class, whose prediction is whether that class was predicted."""
    rows = pd.read_csv(DATA / "amazon.csv")
    truth = pd.crosstab(rows["product"], rows.stars.rename("class"), normalize="index").stack()
    for model in ("bert_base", "bert_tuned"):
        for fraction in (0.2, 0.05):
            ours = []
            theirs = []
            gap = 0.0
            for rng in seeds:
                place = pd.Series(rng.random(len(rows))).groupby(rows["product"]).rank(pct=True)
                seen = rows.assign(stars=rows.stars.where(place <= fraction))
                settings = {"by": "product", "estimand": "table"}
                table = table_of(seen, label="stars", prediction=model, metric="shares", **settings)
                gap = max(gap, (table.groupby("product").estimate.sum() - 1).abs().max())
                runs = []
                for stars in range(1, 6):
                    one = seen.assign(
                        y=(seen.stars == stars).where(seen.stars.notna()).astype(float), f=seen[model] == stars
                    )
                    runs.append(table_of(one, label="y", prediction="f", **settings).assign(**{"class": stars}))
                ours.append(errors(table, truth))
                theirs.append(errors(pd.concat(runs), truth))
            yield f"{compared(f'{model}, {fraction:.0%} labelled', ours, theirs)}; sums within {gap:.0e} of 1"


def model(seeds: Seeds) -> Iterator[str]:
    """The rows that a classifier sees, counted by the classifier."""
    rng = seeds[0]
    size = 200_000
    rows = pd.DataFrame({"group": rng.integers(0, 50, size), "x": rng.normal(size=size)})
    rows["label"] = pd.Series(np.digitize(rows.x + rng.normal(size=size), [-1, 0, 1])).where(rng.random(size) < 0.05)
    seen = []

    def classifier(x: Any) -> Any:
        seen.append(len(x))
        return np.outer(x, [-2, -1, 1, 2])

    one_class = {"label_map": {0: 0, 1: 0, 2: 0, 3: 1}, "output_mode": "probability", "classes": [3]}
    for name, settings in (("four shares", {"metric": "shares"}), ("one class", one_class)):
        seen.clear()
        pas_spark.estimate(rows, by="group", label="label", model=classifier, features="x", **settings)
        yield f"{name}: of {size:,} rows, the model saw {sum(seen):,}"


def summeval(seeds: Seeds) -> Iterator[str]:
    """The labels of 15 documents, with a column for each aspect, against a row for each aspect with `cluster`."""
    long = pd.read_csv(DATA / "summeval.csv").rename(columns={"aspect": "outcome"})
    truth = long.groupby(["system", "outcome"]).score.mean()
    aspects = sorted(long.outcome.unique())
    judges = [name for name in long if name.startswith("judge_")]
    for judge in ("judge_*", "judge_gpt_4o"):
        found: dict[str, list[tuple[float, float]]] = {
            "long": [],
            "with cluster": [],
            "without": [],
            "a run for each": [],
        }
        for rng in seeds:
            seen = long.assign(
                score=long.score.where(long.document.isin(rng.choice(long.document.unique(), 15, False)))
            )
            wide = seen.pivot(index=["document", "system"], columns="outcome", values=["score", *judges])
            wide.columns = [aspect if name == "score" else f"{name}_{aspect}" for name, aspect in wide.columns]
            wide = wide.reset_index()
            settings = {"estimand": "table", "cluster": "document"}
            table = table_of(seen, by=["system", "outcome"], label="score", prediction=judge, **settings)
            found["long"].append(errors(table, truth))
            for name, cluster in (("with cluster", "document"), ("without", None)):
                table = table_of(
                    wide, by="system", label=aspects, prediction=judge + "_{label}", **settings | {"cluster": cluster}
                )
                found[name].append(errors(table, truth))
            runs = [table_of(wide, by="system", label=one, prediction=f"{judge}_{one}", **settings) for one in aspects]
            table = pd.concat([run.assign(outcome=one) for one, run in zip(aspects, runs, strict=True)])
            found["a run for each"].append(errors(table, truth))
        yield from (compared(f"{judge}, {name}", found[name], found["long"]) for name in list(found)[1:])


def _against_a_run_for_each(seeds: Seeds, make: Callable[[np.random.Generator], pd.DataFrame]) -> Iterator[str]:
    ours: dict[str, list[tuple[float, float]]] = {}
    theirs: dict[str, list[tuple[float, float]]] = {}
    for rng in seeds:
        rows = make(rng)
        labels = [name for name in rows if f"judge_{name}" in rows]
        picked = rng.random(len(rows)) < 0.1
        seen = rows.assign(**{name: rows[name].where(picked & (rng.random(len(rows)) < 0.85)) for name in labels})
        table = table_of(seen, by="group", label=labels, prediction="judge_{label}", estimand="table")
        for name in labels:
            truth = rows.groupby("group")[name].mean()
            alone = table_of(seen, by="group", label=name, prediction=f"judge_{name}", estimand="table")
            ours.setdefault(name, []).append(errors(table[table.outcome == name], truth))
            theirs.setdefault(name, []).append(errors(alone, truth))
    yield from (compared(name, ours[name], theirs[name]) for name in ours)


def _simulated(rng: np.random.Generator, noise: list[float], bias: list[float], shared_bias: float) -> tuple[Any, ...]:
    """40 groups of 200 rows, with a quality for each label, and what a judge with that noise and bias makes of it."""
    group = np.repeat(np.arange(40), 200)
    shape = (len(noise), len(group))
    quality = rng.normal(0, 0.4, (len(noise), 40))[:, group] + 0.7 * (
        rng.normal(size=len(group)) + rng.normal(size=shape)
    )
    flattery = np.array(bias)[:, None] * rng.normal(size=(len(noise), 40)) + rng.normal(0, shared_bias, 40)
    return group, quality, quality + flattery[:, group] + np.array(noise)[:, None] * rng.normal(size=shape)


def scales(seeds: Seeds) -> Iterator[str]:
    """Labels of 0 and 1, of 1 to 5 and of 0 to 10,000, against a run for each."""

    def make(rng: np.random.Generator) -> pd.DataFrame:
        group, quality, judged = _simulated(rng, noise=[0.7] * 3, bias=[0.15] * 3, shared_bias=0.2)
        rows = pd.DataFrame({"group": group})
        for prefix, (first, second, third) in (("", quality), ("judge_", judged)):
            rows[f"{prefix}passed"] = 1.0 * (first > 0.5)
            rows[f"{prefix}stars"] = np.clip(np.round(3 + second), 1, 5)
            rows[f"{prefix}cost"] = np.clip(5000 + 2000 * third, 0, 10_000)
        return rows

    return _against_a_run_for_each(seeds, make)


def unlike(seeds: Seeds) -> Iterator[str]:
    """Where sharing could hurt: one scale, but judges whose noise and bias differ, and share nothing."""

    def make(rng: np.random.Generator) -> pd.DataFrame:
        group, quality, judged = _simulated(rng, noise=[0.7, 0.8, 5.0], bias=[0.0, 0.5, 0.2], shared_bias=0.0)
        rows = pd.DataFrame({"group": group})
        for name, label, prediction in zip(("fair", "biased", "useless"), quality, judged, strict=True):
            rows[name] = np.clip(np.round(3 + label), 1, 5)
            rows[f"judge_{name}"] = 3 + prediction
        return rows

    return _against_a_run_for_each(seeds, make)


def main() -> None:
    checks = {check.__name__: check for check in (shares, model, summeval, scales, unlike)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=list(checks), default=list(checks))
    given = parser.parse_args()
    logging.getLogger("pas_spark").setLevel(logging.ERROR)
    for name in given.only:
        print(f"{name}: {checks[name].__doc__}")
        for line in checks[name]([np.random.default_rng(given.seed + split) for split in range(given.splits)]):
            print(f"  {line}", flush=True)


if __name__ == "__main__":
    main()
