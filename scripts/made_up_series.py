"""Made-up days of 0/1 labels and a model's probabilities, with a known truth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pas_spark.base.arrays import Array

COLUMNS: dict[str, Any] = {"label": "y", "prediction": "f"}


@dataclass(frozen=True)
class Days:
    """A row is bad if the model saw it coming, or else by a chance that it knows nothing of."""

    groups: int = 10
    days: int = 28
    rows: int = 4000  # a day
    labels: int = 150  # a day, at random among all its rows
    rate: float = 0.12  # of a usual group
    uneven_days: float = 0.0  # the standard deviation of the logarithm of a day's rows
    late_days: int = 0  # the last ones, which have no labels yet
    shared_drift: float = 0.0  # these four are standard deviations of the model's bias, in log-odds
    own_drift: float = 0.0
    shared_shocks: float = 0.0
    own_shocks: float = 0.0
    trend: float = 0.0  # how much the bias rises over all the days, in log-odds
    jump: float = 0.0  # in the rate, on the last day
    jump_seen: float = 0.0  # the share of it that the model sees
    jumping_groups: int | None = None  # the first ones. By default all
    new_model_every: int | None = None  # days

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The columns are group, day, version, y, f and the hidden truth."""
        sizes = (self.rows * np.exp(self.uneven_days * rng.normal(size=self.days))).astype(int)
        day = np.repeat(np.arange(self.days), sizes)
        group = rng.integers(self.groups, size=len(day))
        score = rng.normal(logit(self.rate) - 1, 0.4, self.groups)[group] + rng.normal(0, 2, len(day))
        truth = rng.random(len(day)) < expit(score + self._bias(rng)[group, day])
        is_jumping = (day == self.days - 1) & (group < (self.jumping_groups or self.groups))
        if self.jump:
            turns = is_jumping & ~truth & (rng.random(len(day)) < self.jump / (1 - truth[is_jumping].mean()))
            is_seen = turns & (rng.random(len(day)) < self.jump_seen)
            score = np.where(is_seen, rng.normal(2, 1, len(day)), score)
            truth |= turns
        version = (day + 3) // (self.new_model_every or 2 * self.days + 3)
        # Each later model is off by more, is flatter, and is wrong in other groups.
        error = rng.normal(0.8, 0.3, (self.groups, version.max() + 1)) * (np.arange(version.max() + 1) > 0)
        prediction = expit(score * np.where(version % 2, 0.6, 1.0) + error[group, version])
        place = np.arange(len(day)) - (np.cumsum(sizes) - sizes)[day]
        is_labeled = (place < self.labels) & (day < self.days - self.late_days)
        label = np.where(is_labeled, truth, np.nan)
        return pd.DataFrame(
            {"group": group, "day": day, "version": version, "y": label, "f": prediction, "truth": 1.0 * truth}
        )

    def _bias(self, rng: np.random.Generator) -> Array:
        bias = rng.normal(0.2, 0.25, (self.groups, 1)) + self.trend * np.linspace(0, 1, self.days)
        bias = bias + self.shared_drift * self._drift(rng, 1) + self.own_drift * self._drift(rng, self.groups)
        bias += self.shared_shocks * rng.normal(size=self.days)
        return np.asarray(bias + self.own_shocks * rng.normal(size=bias.shape))

    def _drift(self, rng: np.random.Generator, series: int) -> Array:
        """With the variance 1, and a memory of ten days."""
        correlation = np.exp(-1 / 10)
        drift = rng.normal(size=(series, self.days))
        for day in range(1, self.days):
            drift[:, day] = correlation * drift[:, day - 1] + np.sqrt(1 - correlation**2) * drift[:, day]
        return drift
