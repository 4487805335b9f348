"""Measure `calibrated_pas` against `pas` on the paper's data, and every method's intervals."""

from pathlib import Path
from typing import Any

import pandas as pd

import pas_spark
from real_data import SETS, load, parser, print_markdown
from reproduce_paper import synthetic_errors

OURS = "calibrated_pas"


def backtest(folder: Path, name: str, **options: Any) -> pd.DataFrame:
    rows, columns = load(folder, name)
    return pas_spark.backtest(rows, **columns | options).to_pandas().set_index(["fraction", "method"])


def main() -> None:
    options = parser(__doc__).parse_args()
    print_markdown(
        "Synthetic MSE × 1000, moments not known", synthetic_errors([OURS, "pas"], options.splits, known=False)
    )
    common = {"fraction": [0.2, 0.05], "splits": options.splits}
    runs = {
        "process": {name: backtest(options.data, name, **common) for name in SETS},
        "unlabeled": {
            name: backtest(options.data, name, **common, estimand="unlabeled", method=[OURS, "pas"]) for name in SETS
        },
    }

    def across(estimand: str, column: str) -> pd.DataFrame:
        return pd.DataFrame({name: table[column] for name, table in runs[estimand].items()})

    for fraction in (0.2, 0.05):
        ratios = {
            estimand: (mse := across(estimand, "mse").loc[fraction]).loc[OURS] / mse.loc["pas"] for estimand in runs
        }
        widths = across("process", "width").loc[fraction]
        coverage = across("process", "coverage").loc[fraction].dropna()
        coverage.loc[f"{OURS}, unlabeled"] = across("unlabeled", "coverage").loc[fraction].loc[OURS]
        print_markdown(f"{fraction:.0%} labelled: MSE over that of pas, by estimand", pd.DataFrame(ratios).T)
        print_markdown(f"{fraction:.0%} labelled: coverage of 90% intervals, in %", 100 * coverage, 1)
        print_markdown(
            f"{fraction:.0%} labelled: width over that of classical", (widths / widths.loc["classical"]).dropna(), 2
        )
    for estimand in runs:
        together = {"prediction": ["bert_base", "bert_tuned"], "method": OURS, "estimand": estimand}
        both = backtest(options.data, "Amazon base", **together, splits=options.splits).mse.iloc[0]
        better = across(estimand, "mse").loc[0.2].loc[OURS][["Amazon base", "Amazon tuned"]].min()
        print(f"\nBoth BERT columns over the better one alone, {estimand}: {both / better:.3f}")


if __name__ == "__main__":
    main()
