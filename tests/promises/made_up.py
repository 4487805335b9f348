"""Inputs that are the same on every machine, and where the release's outputs for them are kept."""

import json
from pathlib import Path
from random import Random

import pandas as pd

FROZEN = Path(__file__).resolve().parent.parent / "fixtures" / "first_release"
PAPER_METHODS = ["classical", "prediction", "ppi", "pt", "shrink_classical", "shrink_average", "pas", "unipt", "unipas"]
COLUMNS = {"by": "shop", "label": "stars", "prediction": "guess"}
RUN_IDS = ["2026-01-01", "2026-01-02", "2026-01-03"]  # the release ran the first two
VERDICTS = {"good": 1, "bad": 0}
# The settings of each stored summary.
SUMMARIES = {
    "plain": COLUMNS,
    "rich": {
        "by": ["shop", "floor"],
        "label": "verdict",
        "label_map": VERDICTS,
        "prediction": ["guess", "second"],
        "covariates": ["area", "region"],
    },
    "scored": {"by": "shop", "label": "stars", "model": "tests.promises.models:line", "features": ["guess", "second"]},
}


def day(number):
    """Eight shops with 24 rows each, of which 8 have labels."""
    random, rows = Random(number).random, []
    for shop in range(8):
        for item in range(24):
            stars = round(2 + shop * 3 % 8 / 5 + 2 * (random() - 0.5), 2)
            rows.append(
                {
                    "item": 1000 * number + len(rows),
                    "shop": f"{shop:03}",
                    "floor": shop % 3,
                    "area": 10.0 + shop**2,
                    "region": ["north", "south"][shop % 2],
                    "stars": stars if item < 8 else None,
                    "verdict": ("good" if stars + random() > 3.2 else "bad") if item < 8 else None,
                    "guess": round(1 + 0.6 * stars + 0.5 * random(), 2),
                    "second": round(stars / 4 + random(), 2),
                }
            )
    return pd.DataFrame(rows)


def days(*numbers):
    return pd.concat(map(day, numbers), ignore_index=True)


def write_config_inputs():
    """The files that the stored configs name, in the working folder."""
    rows = day(0)
    labeled = rows.stars.notna()
    rows.to_parquet("rows.parquet")
    rows.drop(columns=["stars", "verdict"]).to_parquet("items.parquet")
    for name, part in {"export.dat": rows[labeled], "unlabeled.dat": rows[~labeled].drop(columns="stars")}.items():
        text = part.to_csv(sep=";", decimal=",", index=False)
        Path(name).write_bytes(f"Café audit\n{text}".encode("windows-1252"))
    with pd.ExcelWriter("audit.xlsx") as book:
        rows[labeled][["item", "verdict"]][:3].to_excel(book, sheet_name="draft", index=False)
        rows[labeled][["item", "verdict"]].to_excel(book, sheet_name="final", index=False)
    pd.DataFrame({"shop": rows.shop.unique(), "sigma2": 0.33, "tau2": 0.14, "gamma": 0.2}).to_parquet("moments.parquet")


def expected(name):
    return json.loads((FROZEN / "expected.json").read_text())[name]


def types(table):
    return [[field.name, str(field.type)] for field in table.schema]


def lasting_values(frame):
    """The numbers of an output that no better estimator or interval would change."""
    names = ["n_labeled", "n_unlabeled", "n_dropped", "label_mean", "prediction_mean", "fraction"]
    if "method" in frame and "estimate" in frame and frame.method.isin(PAPER_METHODS).all():
        names.append("estimate")
    names += [name for name in frame if name.startswith(("labeled_", "unlabeled_", "rating"))]
    return {name: [float(f"{value:.12g}") for value in frame[name][:16]] for name in names if name in frame}
