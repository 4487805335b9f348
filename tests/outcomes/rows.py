"""Made-up rows with classes, and with several labels."""

import numpy as np
import pandas as pd

import pas_spark

CLASSES = ["negative", "neutral", "positive"]
SHARES = {"by": "brand", "label": "sentiment", "metric": "shares"}
LABELS = {"by": "system", "label": ["passed", "cost"], "prediction": "judge_{label}"}


def table_of(data, **settings):
    return pas_spark.estimate(data, **settings).to_pandas()


def with_design(rows, rng):
    size = len(rows)
    return rows.assign(
        id=np.arange(size),
        day=rng.integers(1, 5, size),
        weight=rng.choice([1.0, 2.0, 5.0], size),
        queue=rng.choice(["a", "b"], size),
        document=np.arange(size) // 3,
    )


def tweets(size=1200, brands=4, labeled=0.3, seed=0):
    rng = np.random.default_rng(seed)
    brand = rng.integers(0, brands, size)
    mood = rng.normal(size=size) + brand / brands - 0.5
    judged = mood + 0.5 * rng.normal(size=size)
    chances = np.exp(np.outer(judged, [-2, 0, 2]) + np.array([0, 1, 0]))
    rows = pd.DataFrame(chances / chances.sum(axis=1, keepdims=True), columns=[f"p_{name}" for name in CLASSES])
    rows["brand"] = [f"b{number}" for number in brand]
    rows["x"] = judged
    rows["truth"] = np.array(CLASSES)[np.digitize(mood, [-0.5, 0.5])]
    rows["guess"] = np.array(CLASSES)[np.digitize(judged, [-0.5, 0.5])]
    rows["sentiment"] = rows.truth.where(rng.random(size) < labeled)
    return with_design(rows, rng).assign(chance=labeled)


def reviews(size=900, seed=0):
    """A label of 0 and 1 and one in the thousands. Each is missing on rows of its own."""
    rng = np.random.default_rng(seed)
    quality = rng.normal(size=size)
    rows = pd.DataFrame({"system": rng.choice(list("abcde"), size), "judge_passed": 1 / (1 + np.exp(-quality))})
    rows["judge_cost"] = 5000 + 900 * quality + 500 * rng.normal(size=size)
    picked = rng.random(size) < 0.4
    rows["passed"] = np.where(picked & (rng.random(size) < 0.8), quality + rng.normal(size=size) > 0, np.nan)
    rows["cost"] = np.where(picked & (rng.random(size) < 0.7), 5200 + 1000 * quality, np.nan)
    return with_design(rows, rng).assign(chance=0.3)
