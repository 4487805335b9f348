"""`pas-spark demo`: the whole job on the paper's synthetic model, where the truth is known."""

import os
import sys
from importlib.util import find_spec

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pas_spark import synthetic
from pas_spark.base.errors import PasError, require
from pas_spark.base.logs import log
from pas_spark.commands import estimate
from pas_spark.commands.job import Job
from pas_spark.reporting.terminal import print_table
from pas_spark.results.result import Result
from pas_spark.settings import validate

_ROWS_EACH, _MOST_LABELS = 500, 40
_MARK = ".pas_spark_demo"


def save_model(path: str) -> None:
    """A network that computes |x|: the paper's flawed predictor, which ranks well but is far from calibrated."""
    torch = require("torch", "torch")
    network = torch.nn.Sequential(torch.nn.Linear(1, 2, bias=False), torch.nn.ReLU(), torch.nn.Linear(2, 1, bias=False))
    network.load_state_dict({"0.weight": torch.tensor([[1.0], [-1.0]]), "2.weight": torch.ones(1, 2)})
    batch = {0: torch.export.Dim("batch")}
    torch.export.save(torch.export.export(network.eval(), (torch.zeros(4, 1),), dynamic_shapes=(batch,)), path)


def run_demo(output: str, problems: int, engine: str | None, quiet: bool) -> None:
    if problems < 1:
        raise PasError("The demo needs at least one problem.")
    if os.path.exists(output) and not (
        os.path.isdir(output) and (_MARK in os.listdir(output) or not os.listdir(output))
    ):
        raise PasError(f"{output} exists, and the demo did not write it. Give another --output.")
    os.makedirs(output, exist_ok=True)
    open(os.path.join(output, _MARK), "wb").close()
    rows, model, estimates, report = (
        os.path.join(output, name) for name in ("rows.parquet", "model.pt2", "estimates", "report.html")
    )

    rng = np.random.default_rng(0)
    sample = synthetic.draw(rng, problems, _MOST_LABELS, _ROWS_EACH - _MOST_LABELS)
    shown = np.arange(len(sample.x)) % _ROWS_EACH < rng.integers(5, _MOST_LABELS + 1, problems)[sample.problem]
    columns = {
        "item": np.arange(len(sample.x)),
        "problem": sample.problem,
        "x": sample.x,
        "y": pa.array(sample.label, mask=~shown),
    }
    pq.write_table(pa.table(columns), rows, row_group_size=65_536)
    save_model(model)
    log.info("Made %s rows in %s problems, and a torch model.", f"{len(sample.x):,}", f"{problems:,}")

    settings = {
        "input": rows,
        "by": "problem",
        "label": "y",
        "model": model,
        "features": "x",
        "method": "all",
        "engine": engine,
    }
    settings |= {"output": estimates, "report": report if find_spec("matplotlib") else None}
    result = estimate.run(Job(validate("estimate", {**settings, "overwrite": True}), quiet))
    print("\nEach method against the known truth:")
    print_table(
        ("method", "MSE × 1000", "vs classical", "90% coverage", "interval width"),
        _comparison(result, sample.truth),
        1,
        sys.stdout,
    )
    print(result)
    print(f"The estimates are in {estimates}" + (f", and the report is {report}." if settings["report"] else "."))


def _comparison(result: Result, truth: np.ndarray) -> list[list[str]]:
    table = result.to_pandas()
    table["truth"] = truth[table.problem]
    table["error"] = (table.estimate - table.truth) ** 2
    table["covered"] = (
        ((table.ci_lower <= table.truth) & (table.truth <= table.ci_upper)).astype(float).where(table.ci_lower.notna())
    )
    table["width"] = table.ci_upper - table.ci_lower
    means = table.groupby("method")[["error", "covered", "width"]].mean().sort_values("error")
    return [
        [
            str(name),
            f"{1000 * error:.3f}",
            f"{error / means.error['classical']:.2f}",
            *(("-", "-") if np.isnan(width) else (f"{covered:.1%}", f"{width:.3f}")),
        ]
        for name, (error, covered, width) in means.iterrows()
    ]
