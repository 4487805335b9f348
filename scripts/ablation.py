"""Turn off each mechanism of `calibrated_pas`, and halve and double each constant, to see what it earns.

Every variant is fitted to the same made-up tables, those of scenarios.py. A variant's row gives the scenario where it
raises the error most, and the one where it lowers the coverage most.
"""

from __future__ import annotations

import argparse
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import pas_spark
from mechanisms import WITHOUT
from pas_spark.base.arrays import Array
from pas_spark.moments.units import Units
from pas_spark.stats import constants
from pas_spark.stats.fit import Question
from pas_spark.stats.survey import Survey
from pas_spark.stats.survey_fit import fit_survey
from real_data import print_markdown
from scenarios import SCENARIOS, Table

# A mechanism or a constant stays if some scenario needs it by this much.
LEAST_ERROR_RATIO = 1.01
LEAST_COVERAGE_POINTS = 0.5
# accuracy.py shows the first, simulate_plan.py the second, and series.py the others.
NOT_OF_THIS_FIT = ("BORROWED_LABELS", "PILOT_DISTRUST", "ENOUGH_LABELS", "LABELS_SHARE_OF_ALARMS")


@dataclass(frozen=True)
class Trial:
    """One table, summarised once, and its true means."""

    units: Units
    has_chances: bool
    question: Question
    truth: Array
    overall: float

    @classmethod
    def of(cls, table: Table) -> Trial:
        result = pas_spark.estimate(table.rows(), engine="local", **table.all_settings())
        truth, mass = table.truth()
        return cls(
            units=result.summary.units,
            has_chances="label_probability" in table.settings,
            question=result.fit.question,
            truth=truth,
            overall=float(np.average(truth, weights=mass)),
        )

    def figures(self) -> dict[str, float]:
        fit = fit_survey("calibrated_pas", Survey.of(self.units, self.has_chances), self.question)
        groups = fit.of_problems
        (lower,), (upper,) = fit.overall().interval(self.question.alpha)
        return {
            "mse": np.mean((groups.estimate - self.truth) ** 2),
            "width": np.mean(groups.upper - groups.lower),
            "coverage": 100 * np.mean((groups.lower <= self.truth) & (self.truth <= groups.upper)),
            "overall coverage": 100.0 * (lower <= self.overall <= upper),
        }


def draw_tables(scenario: str, seed: int, times: int = 1) -> Iterator[Table]:
    make, draws = SCENARIOS[scenario]
    rng = np.random.default_rng([seed, zlib.crc32(scenario.encode())])
    return (make(rng) for _ in range(times * draws))


def measure(trials: dict[str, list[Trial]], changes: dict[str, Any]) -> pd.DataFrame:
    """Each scenario's mean figures, with each name in `changes` replaced under pas_spark.stats."""
    with ExitStack() as stack:
        for name, value in changes.items():
            stack.enter_context(patch(f"pas_spark.stats.{name}", value))
        means = {name: pd.DataFrame(trial.figures() for trial in own).mean() for name, own in trials.items()}
    return pd.DataFrame(means).T


def compare(variant: pd.DataFrame, product: pd.DataFrame) -> dict[str, Any]:
    error = variant.mse / product.mse
    coverage = variant.coverage - product.coverage
    needed = error.max() >= LEAST_ERROR_RATIO or coverage.min() <= -LEAST_COVERAGE_POINTS
    return {
        "MSE": np.exp(np.log(error).mean()),
        "at worst": f"{error.max():.2f}, {error.idxmax()}" if error.max() >= LEAST_ERROR_RATIO else "",
        "width": np.exp(np.log(variant.width / product.width).mean()),
        "coverage": f"{coverage.mean():+.1f}",
        "at worst ": f"{coverage.min():+.1f}, {coverage.idxmin()}" if coverage.min() <= -LEAST_COVERAGE_POINTS else "",
        "overall": f"{(variant['overall coverage'] - product['overall coverage']).mean():+.1f}",
        "needed": "yes" if needed else "no",
    }


def moved(value: float, factor: float) -> float:
    """A share has its odds multiplied, so that it stays under 1."""
    if 0 < value < 1:
        return factor * value / (1 + (factor - 1) * value)
    return type(value)(factor * value)


def moved_constants() -> dict[str, dict[str, Any]]:
    return {
        f"{name} = {moved(value, factor):.3g}": {f"constants.{name}": moved(value, factor)}
        for name, value in vars(constants).items()
        if name.isupper() and name not in NOT_OF_THIS_FIT
        for factor in (0.5, 2)
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="the constants were chosen with the seed 0")
    parser.add_argument("--times", type=int, default=1, help="multiplies the number of draws")
    parser.add_argument("--scenarios", default="", help="a pattern for the scenarios to draw")
    parser.add_argument("--variants", default="", help="a pattern for the mechanisms and constants to try")
    options = parser.parse_args()
    logging.getLogger("pas_spark").setLevel(logging.ERROR)
    trials = {
        name: [Trial.of(table) for table in draw_tables(name, options.seed, options.times)]
        for name in SCENARIOS
        if re.search(options.scenarios, name)
    }
    product = measure(trials, {})
    print_markdown("The product", product, decimals=4)
    for title, variants in {"Without each mechanism": WITHOUT, "With each constant moved": moved_constants()}.items():
        rows = {
            name: compare(measure(trials, changes), product)
            for name, changes in variants.items()
            if re.search(options.variants, name)
        }
        print_markdown(title, pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
