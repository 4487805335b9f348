"""From a 5% pilot up to 20% labelled: the plan against equal and proportional allocation.

Each problem's rows are drawn again with replacement, so that the data set's own means are the truth.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import pas_spark
from pas_spark.base.arrays import Array
from real_data import SETS, load, parser, print_markdown


def shares(weights: Array, room: Array, budget: int) -> Array:
    """Whole numbers in proportion to the weights, as far as the room allows."""
    owner = np.repeat(np.arange(len(room)), room)
    turn = np.arange(len(owner)) - (np.cumsum(room) - room)[owner] + 0.5
    return np.bincount(owner[np.argsort(turn / weights[owner], kind="stable")[:budget]], minlength=len(room))


def simulate(folder: Path, name: str, splits: int) -> dict[str, float]:
    data, columns = load(folder, name)
    data = data.assign(problem=data.groupby(columns["by"]).ngroup()).sort_values("problem")
    problem, y, f = (data[column].to_numpy() for column in ("problem", columns["label"], columns["prediction"]))
    rows = np.bincount(problem)
    start, truth = (np.cumsum(rows) - rows)[problem], np.bincount(problem, y) / rows
    pilot, rng, errors = rows // 20, np.random.default_rng(0), []
    budget = int((rows // 5 - pilot).sum())
    roles = {"by": "problem", "label": "y", "prediction": "f"}

    def showing(drawn: Array, labels: Array) -> pas_spark.Summary:
        shown = np.arange(len(problem)) - start < labels[problem]
        return pas_spark.summarize(
            pd.DataFrame({"problem": problem, "y": np.where(shown, y[drawn], np.nan), "f": f[drawn]}), **roles
        )

    for _ in range(splits):
        drawn = start + rng.integers(rows[problem])
        plan = pas_spark.plan(showing(drawn, pilot), budget=budget)
        allocations = {
            "plan": plan.to_pandas().extra_labels.to_numpy(),
            "equal": shares(np.ones(len(rows)), rows - pilot, budget),
            "proportional": shares(rows, rows - pilot, budget),
        }
        found = {
            way: pas_spark.estimate(showing(drawn, pilot + extra)).to_pandas().estimate
            for way, extra in allocations.items()
        }
        errors.append({way: np.mean((estimate - truth) ** 2) for way, estimate in found.items()})
        errors[-1]["predicted"] = plan.diagnostics["mse_after"]
    mse = pd.DataFrame(errors).mean()
    return {
        "MSE × 1000 with the plan": 1000 * mse.plan,
        "over equal allocation": mse.plan / mse.equal,
        "over proportional allocation": mse.plan / mse.proportional,
        "predicted over realised": mse.predicted / mse.plan,
    }


def main() -> None:
    options = parser(__doc__).parse_args()
    print_markdown("Label plans", pd.DataFrame({name: simulate(options.data, name, options.splits) for name in SETS}))


if __name__ == "__main__":
    main()
