"""What a plan for the newest period gains, whether its forecasts come true, and what a long series' report costs."""

import time
from typing import Any

import numpy as np
import pandas as pd

import pas_spark
from made_up_series import COLUMNS, Days
from pas_spark.base.arrays import Array
from real_data import parser, print_markdown

SETTINGS: dict[str, Any] = COLUMNS | {"by": "group", "time": "day", "estimand": "table"}
BUDGET = 150


def uneven_days(rng: np.random.Generator) -> pd.DataFrame:
    """Four weeks whose last day has no labels. One group has half the rows, and ten others share the rest."""
    rows = Days(groups=20, late_days=1, shared_drift=0.2, own_drift=0.3).draw(rng)
    return rows.assign(group=np.maximum(rows.group - 9, 0), item=np.arange(len(rows)))


def scores(rows: pd.DataFrame, bought: Array) -> dict[str, float]:
    newest = rows[rows.day == rows.day.max()]
    result = pas_spark.estimate(rows.assign(y=rows.y.where(~rows.item.isin(bought), rows.truth)), **SETTINGS)
    groups = result.to_pandas().groupby("group").last()
    overall = result.rollup("day").to_pandas().iloc[-1]
    truth = newest.groupby("group").truth.mean()
    return {
        "groups: MSE × 1e4": 1e4 * ((groups.estimate - truth) ** 2).mean(),
        "groups: covered": truth.between(groups.ci_lower, groups.ci_upper).mean(),
        "groups: width": (groups.ci_upper - groups.ci_lower).mean(),
        "overall: MSE × 1e4": 1e4 * (overall.estimate - newest.truth.mean()) ** 2,
        "overall: covered": overall.ci_lower <= newest.truth.mean() <= overall.ci_upper,
        "overall: width": overall.ci_upper - overall.ci_lower,
    }


def one_day(rng: np.random.Generator) -> pd.DataFrame:
    rows = uneven_days(rng)
    newest = rows[rows.day == rows.day.max()].sample(frac=1, random_state=rng)
    plan = pas_spark.plan(rows, **SETTINGS, id="item", budget=BUDGET)
    assert plan.rows is not None
    forecasts = {
        "groups: forecast width": plan.diagnostics["width_after"],
        "overall: forecast width": plan.diagnostics["period"]["width_after"],
    }
    in_turn = np.argsort(newest.groupby("group").cumcount().to_numpy(), kind="stable")
    ways = {
        "plan": scores(rows, plan.rows["item"].to_numpy()) | forecasts,
        "at random": scores(rows, newest.item.to_numpy()[:BUDGET]),
        "equally by group": scores(rows, newest.item.to_numpy()[in_turn[:BUDGET]]),
    }
    return pd.DataFrame(ways, dtype=float)


def cost(series: int, rng: np.random.Generator) -> dict[str, float]:
    rows = Days(groups=series, days=365, rows=10 * series, labels=2 * series, late_days=1).draw(rng)
    summary = pas_spark.summarize(rows, **COLUMNS, by="group", time="day")
    clock = [time.process_time()]
    result = pas_spark.estimate(summary)
    clock.append(time.process_time())
    result.describe()
    clock.append(time.process_time())
    page = result.report()
    clock.append(time.process_time())
    pas_spark.plan(summary, budget=2 * series)
    clock.append(time.process_time())
    steps = ("fit, s", "then describe, s", "then report, s", "plan with its fit, s")
    return dict(zip(steps, np.diff(clock), strict=True)) | {"page, MB": len(page.encode()) / 1e6}


def main() -> None:
    arguments = parser(__doc__, splits=200)
    arguments.add_argument("--seed", type=int, default=0)
    arguments.add_argument("--series", type=int, default=2000, help="for the cost, or 0 to leave that out")
    given = arguments.parse_args()
    rng = np.random.default_rng(given.seed)
    if given.splits:
        runs = pd.concat([one_day(rng) for _ in range(given.splits)])
        print_markdown(f"{BUDGET} labels for the newest day", runs.groupby(level=0).mean())
    if given.series:
        print_markdown("Cost", pd.DataFrame({f"{given.series:,} series of 365 days": cost(given.series, rng)}).T, 1)


if __name__ == "__main__":
    main()
