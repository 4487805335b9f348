"""How tests/fixtures/first_release was written. It means something only when pas_spark is that release.

Copy this folder and the fixtures' configs into a checkout of c36139b, and there run: python -m tests.promises.freeze
"""

import json
import os
import shutil
import tempfile
from importlib.metadata import version

import pyarrow.dataset as ds

import pas_spark
from pas_spark.cli import task
from tests.promises import made_up, models
from tests.promises.made_up import COLUMNS, FROZEN, PAPER_METHODS, RUN_IDS, SUMMARIES, day, days


def store():
    for number, run_id in enumerate(RUN_IDS[:2]):
        for name, settings in SUMMARIES.items():
            pas_spark.summarize(day(number), **settings, output=f"stored/summaries/{name}", run_id=run_id)
        for output in ("stored/estimates", "stored/estimates.csv"):
            pas_spark.estimate(day(number), **COLUMNS, output=output, run_id=run_id)
    pas_spark.plan(day(0), **COLUMNS, budget=12, id="item", output="stored/plan.csv")
    shutil.copytree("stored", FROZEN / "stored")


def config_outputs():
    made_up.write_config_inputs()
    outputs = {}
    for config in sorted((FROZEN / "configs").glob("*.yaml")):
        task([config.stem.partition("_")[0], "--config", str(config)])
        table = ds.dataset("out").to_table()
        shutil.rmtree("out")
        outputs[config.stem] = {"types": made_up.types(table), "values": made_up.lasting_values(table.to_pandas())}
    return outputs


def main():
    store()
    estimates = pas_spark.estimate(days(0, 1), **COLUMNS, method=PAPER_METHODS).to_pandas()
    expected = {
        "estimates": {method: rows.estimate.tolist() for method, rows in estimates.groupby("method")},
        "configs": config_outputs(),
        "fingerprints": {
            kind: pas_spark.score(day(0), **settings()).diagnostics["model"] for kind, settings in models.KINDS.items()
        },
        "versions": {library: version(library).partition("+")[0] for library in ("torch", "transformers")},
        "settings": {
            command: list(getattr(pas_spark, command)(day(0), **settings).diagnostics["settings"])
            for command, settings in {
                "backtest": COLUMNS | {"splits": 2, "fraction": 0.5},
                "score": models.KINDS["factory"](),
            }.items()
        },
    }
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in expected.items()]
    (FROZEN / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # the outputs record their paths, which must be relative
        main()
