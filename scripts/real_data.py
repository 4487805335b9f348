"""The public data sets, which are not part of this project. docs/figures.md says where they are from."""

import argparse
import logging
from pathlib import Path
from typing import Any

import pandas as pd

SETS: dict[str, tuple[str, dict[str, Any]]] = {
    "Amazon base": ("amazon.csv", {"by": ["product"], "label": "stars", "prediction": "bert_base"}),
    "Amazon tuned": ("amazon.csv", {"by": ["product"], "label": "stars", "prediction": "bert_tuned"}),
    "Galaxy": ("galaxy.csv", {"by": ["wvt_bin"], "label": "spiral", "prediction": "resnet"}),
    "LMArena": ("lmarena.csv", {"by": ["model_a", "model_b"], "label": "winner", "prediction": "judge"}),
}
CROSSED: dict[str, tuple[str, dict[str, Any]]] = {
    "SummEval": ("summeval.csv", {"by": ["system", "aspect"], "label": "score", "prediction": "judge_gpt_4o"}),
}


def parser(description: str | None, splits: int = 200) -> argparse.ArgumentParser:
    logging.getLogger("pas_spark").setLevel(logging.ERROR)  # thousands of runs would each warn
    arguments = argparse.ArgumentParser(description=description)
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    arguments.add_argument("--data", type=Path, default=beside, help="the folder of the public data sets")
    arguments.add_argument("--splits", type=int, default=splits)
    return arguments


def load(folder: Path, name: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    file, columns = (SETS | CROSSED)[name]
    if not (folder / file).exists():
        raise SystemExit(f"{folder / file} does not exist. Name the folder of the real data sets with --data.")
    return pd.read_csv(folder / file), columns


def print_markdown(title: str, table: pd.DataFrame, decimals: int = 3) -> None:
    def cell(value: object) -> str:
        return ("" if pd.isna(value) else f"{value:.{decimals}f}") if isinstance(value, float) else str(value)

    rows = [["", *table.columns], ["---"] * (table.shape[1] + 1), *([name, *row] for name, row in table.iterrows())]
    print(f"\n{title}\n", *("| " + " | ".join(map(cell, row)) + " |" for row in rows), sep="\n", flush=True)
