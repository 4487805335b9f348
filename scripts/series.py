"""What `time` gains, and whether `changes` flags what it should. Name some of the checks, or none for all."""

from __future__ import annotations

import logging
import resource
import tempfile
import time
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from multiprocessing import get_context
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import ndtri

import pas_spark
from made_up_series import COLUMNS, Days
from mechanisms import WITHOUT_IN_SERIES
from real_data import parser, print_markdown

RATE = 0.01
WINDOW = 7


def covers(table: pd.DataFrame, truth: Any) -> Any:
    return ((table.ci_lower <= truth) & (truth <= table.ci_upper)).mean()


def against_a_plain_key(rows: pd.DataFrame, group: str, day: str, **columns: Any) -> dict[str, float]:
    truth = rows.groupby([group, day]).truth.mean().to_numpy()
    plain = pas_spark.estimate(rows, by=[group, day], estimand="table", **columns).to_pandas()
    series = pas_spark.estimate(rows, by=group, time=day, estimand="table", **columns).to_pandas()
    return {
        "plain": np.mean((plain.estimate - truth) ** 2),
        "MSE": np.mean((series.estimate - truth) ** 2),
        "coverage": covers(series, truth),
        "plain width": np.mean(plain.ci_upper - plain.ci_lower),
        "width": np.mean(series.ci_upper - series.ci_lower),
    }


def ratios(draws: list[dict[str, float]]) -> dict[str, float]:
    mean = pd.DataFrame(draws).mean()
    return {"MSE": mean.MSE / mean.plain, "coverage": mean.coverage, "width": mean.width / mean["plain width"]}


def accuracy(options: Namespace, rng: np.random.Generator) -> None:
    found = {}
    if (path := options.data / "electricity.csv").exists():
        rows = pd.read_csv(path).rename(columns={"up": "truth", "model": "f"})
        draws = []
        for _ in range(options.splits // 4):
            order = pd.Series(rng.random(len(rows))).groupby([rows.part_of_day, rows.week]).rank()
            labeled = rows.assign(y=rows.truth.where(order <= 3))
            draws.append(against_a_plain_key(labeled, "part_of_day", "week", **COLUMNS))
        found["electricity, 3 labels a cell"] = ratios(draws)
    few = Days(groups=20, rows=1200, labels=60)
    many = Days(groups=20, rows=8000, labels=400)
    for labels, days in {"3 labels a cell": few, "20 labels a cell": many}.items():
        kinds = {
            "no drift": days,
            "shocks alone": replace(days, shared_shocks=0.3, own_shocks=0.3),
            "drift": replace(days, shared_drift=0.4, own_drift=0.4),
        }
        for kind, each in kinds.items():
            draws = [against_a_plain_key(each.draw(rng), "group", "day", **COLUMNS) for _ in range(options.splits // 4)]
            found[f"{kind}, {labels}"] = ratios(draws)
    print_markdown("Over time as a plain key", pd.DataFrame(found).T)


def last_day(rows: pd.DataFrame, result: pas_spark.Result) -> dict[str, float]:
    overall = result.rollup("day").to_pandas().tail(1)
    return {
        "last day covers": covers(overall, rows.truth[rows.day == rows.day.max()].mean()),
        "width": float((overall.ci_upper - overall.ci_lower).iloc[0]),
        "flagged": result.changes().to_pandas().changed.iloc[-1],
    }


def jumps(options: Namespace, rng: np.random.Generator) -> None:
    found = {}
    for groups in (1, 10, 300):
        for seen in (0.0, 0.5):
            draws = []
            for _ in range(options.splits):
                rows = Days(groups=groups, rate=0.06, jump=0.11, jump_seen=seen).draw(rng)
                draws.append(last_day(rows, pas_spark.estimate(rows, by="group", time="day", **COLUMNS)))
            found[f"{groups} groups, {seen:.0%} seen"] = pd.DataFrame(draws).mean()
    print_markdown("A jump of 0.11 on the last day, with 150 labels a day", pd.DataFrame(found).T)


def unipt_scores(rows: pd.DataFrame) -> np.ndarray:
    """Each group's last day against its mean over the window, in standard errors."""
    result = pas_spark.estimate(rows, by=["group", "day"], method="unipt", **COLUMNS)
    table = result.to_pandas().assign(variance=result.posterior.variance)
    last = table[table.day == table.day.max()].set_index("group")
    before = table[table.day.between(table.day.max() - WINDOW, table.day.max() - 1)].groupby("group")
    scores = (last.estimate - before.estimate.mean()) / np.sqrt(last.variance + before.variance.mean() / WINDOW)
    return np.asarray(scores.abs())


def one_group(options: Namespace, rng: np.random.Generator) -> None:
    found = {}
    for labels, jump in ((10, 0.5), (30, 0.3), (100, 0.15)):
        for seen in (0.0, 0.5):
            days = Days(
                groups=50, days=14, rows=15_000, labels=50 * labels, jump=jump, jump_seen=seen, jumping_groups=1
            )
            flags = []
            scores = []
            for _ in range(options.splits):
                rows = days.draw(rng)
                changes = pas_spark.estimate(rows, by="group", time="day", **COLUMNS).changes("group").to_pandas()
                flags.append(changes.changed[changes.day == days.days - 1].to_numpy())
                scores.append(unipt_scores(rows))
            flagged = np.array(flags)
            by_unipt = np.array(scores) > -ndtri(RATE / 2 / days.groups)
            found[f"{labels} labels a cell, a jump of {jump}, {seen:.0%} seen"] = {
                "flagged": flagged[:, 0].mean(),
                "by unipt": by_unipt[:, 0].mean(),
                "any other group": flagged[:, 1:].any(axis=1).mean(),
                "any by unipt": by_unipt[:, 1:].any(axis=1).mean(),
            }
    print_markdown("One of 50 groups jumps", pd.DataFrame(found).T)


def quiet_years(options: Namespace, rng: np.random.Generator) -> None:
    found = {}
    year = Days(days=365 + 27, rows=2000)
    kinds = {
        "one model": year,
        "a new model every 30 days": replace(year, new_model_every=30),
        "the same, and labels three days late": replace(year, new_model_every=30),
    }
    for kind, days in kinds.items():
        flags = []
        for _ in range(max(options.splits // 100, 1)):
            rows = days.draw(rng)
            for today in range(27, days.days):
                window = rows[rows.day.between(today - 27, today)]
                if "late" in kind:
                    window = window.assign(y=window.y.where(window.day <= today - 3))
                result = pas_spark.estimate(window, by="group", time="day", model_version="version", **COLUMNS)
                changes = {name: result.changes(to) for name, to in (("overall", None), ("by group", "group"))}
                flags.append({name: each.alerts.num_rows > 0 for name, each in changes.items()})
        found[kind] = pd.DataFrame(flags).mean()
    print_markdown(f"Daily runs with an alert, when nothing changes, at the rate {RATE}", pd.DataFrame(found).T, 4)


def late_labels(options: Namespace, rng: np.random.Generator) -> None:
    found = {}
    quota = Days(uneven_days=0.7, rows=3000, late_days=3)
    kinds = {
        "a drift": replace(quota, shared_drift=0.5, own_drift=0.2),
        "a trend": replace(quota, trend=1.5),
        "a drift, and no late labels": replace(quota, shared_drift=0.5, own_drift=0.2, late_days=0),
    }
    for kind, days in kinds.items():
        draws = []
        for _ in range(options.splits):
            rows = days.draw(rng)
            runs = [pas_spark.summarize(day, by="group", **COLUMNS) for _, day in rows.groupby("day")]
            window = pas_spark.estimate(runs, estimand="table")
            figures = {
                "window covers": covers(window.rollup().to_pandas(), rows.truth.mean()),
                "its groups": covers(window.to_pandas(), rows.groupby("group").truth.mean().to_numpy()),
            }
            series = pas_spark.estimate(rows, by="group", time="day", estimand="table", **COLUMNS)
            draws.append(figures | last_day(rows, series))
        found[kind] = pd.DataFrame(draws).mean()
    print_markdown("150 labels a day whatever its size, and none in the last three", pd.DataFrame(found).T)


def save_summary(path: str, days: int, with_time: bool) -> None:
    rows = Days(groups=2000, days=days, rows=2000 * 12, labels=2000 * 3, shared_drift=0.4, own_drift=0.4)
    keys: dict[str, Any] = {"by": "group", "time": "day"} if with_time else {"by": ["group", "day"]}
    pas_spark.summarize(rows.draw(np.random.default_rng(0)), output=path, **keys, **COLUMNS)


def time_and_memory(path: str) -> dict[str, float]:
    logging.disable(logging.WARNING)
    summary = pas_spark.load_summary(path, engine="local")
    seconds = []
    for _ in range(3):
        started = time.process_time()
        pas_spark.estimate(summary)
        seconds.append(time.process_time() - started)
    return {"seconds": float(np.median(seconds)), "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def cost(_: Namespace, __: np.random.Generator) -> None:
    found = {}
    for name, case in {"plain key": (365, False), "time": (365, True), "time, 36 days": (36, True)}.items():
        with tempfile.TemporaryDirectory() as folder:
            # Each step has a process of its own, so that the peak is the fit's.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                pool.submit(save_summary, f"{folder}/summary", *case).result()
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                found[name] = pool.submit(time_and_memory, f"{folder}/summary").result()
    print_markdown("The fit of 2,000 series of 365 days", pd.DataFrame(found).T, 2)


CHECKS = {check.__name__: check for check in (accuracy, jumps, one_group, quiet_years, late_labels, cost)}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("checks", nargs="*", help=", ".join(CHECKS))
    arguments.add_argument("--seed", type=int, default=1, help="the model was built with the seed 0")
    arguments.add_argument("--without", choices=WITHOUT_IN_SERIES, help="a mechanism to turn off")
    options = arguments.parse_args()
    with ExitStack() as stack:
        for name, value in WITHOUT_IN_SERIES.get(options.without, {}).items():
            stack.enter_context(patch(f"pas_spark.stats.{name}", value))
        for name in options.checks or CHECKS:
            CHECKS[name](options, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
