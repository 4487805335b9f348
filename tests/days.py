"""Made-up days for the tests of a series' report, plan and backtest."""

import numpy as np
import pandas as pd

DAILY = {"by": "g", "label": "y", "prediction": "f", "time": "at", "period": "day"}


def make_days(days=14, sizes=(120,) * 6, share=0.25, late=0, jumps=None, seed=0):
    """From 2026-03-01. `jumps` has a rise for some (group, day). The model sees it, and `full` has every label."""
    rng = np.random.default_rng(seed)
    group = np.tile(np.repeat(np.arange(len(sizes)), sizes), days)
    day = np.repeat(np.arange(days), sum(sizes))
    signal = 3 + 0.3 * group + rng.normal(0, 0.8, len(day))
    for (jumping, when), rise in (jumps or {}).items():
        signal += rise * (day == when) * (True if jumping is None else group == jumping)
    full = signal + rng.normal(0, 0.6, len(day))
    return pd.DataFrame(
        {
            "id": np.arange(len(day)),
            "g": np.array([f"g{number}" for number in range(len(sizes))])[group],
            "day": day,
            "at": pd.Timestamp("2026-03-01") + pd.to_timedelta(24 * day + rng.integers(24, size=len(day)), "h"),
            "y": np.where((rng.random(len(day)) < share) & (day < days - late), full, np.nan),
            "f": 1 + 0.8 * signal,
            "full": full,
        }
    )
