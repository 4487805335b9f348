"""The steps of docs/guides/daily-job.md, with every path on the S3 server."""

import pandas as pd

import pas_spark
from tests.helpers import assert_same, make_rows
from tests.scoring import models

DAYS = ("2026-12-19", "2026-12-20")


def check(s3, folder, command, scheme="s3"):
    """`command` runs the words of a command line. The same steps then run on local files, for comparison."""
    rows = models.feature_rows(make_rows(12, labeled=24, unlabeled=60))
    rows.assign(day=[DAYS[number % 2] for number in rows.id]).to_parquet(folder / "posts", partition_cols=["day"])
    models.export(models.line(), folder / "model.pt2")
    root = s3.put_folder("job", folder).replace("s3", scheme, 1)
    config = f"by: [g]\nlabel: y\nmodel: {root}/model.pt2\nfeatures: v\nbands: 3.8\n"
    s3.put("job/daily.yaml", config.encode())

    # The first attempt at the last day is given the wrong rows, which its rerun must replace.
    for day, run_id in [(DAYS[0], DAYS[0]), (DAYS[0], DAYS[1]), (DAYS[1], DAYS[1])]:
        places = ["--input", f"{root}/posts/day={day}", "--output", f"{root}/summaries"]
        command("summarize", "--config", f"{root}/daily.yaml", *places, "--run-id", run_id)
    window = ["--since", "2026-12-01", "--until", DAYS[1], "--run-id", DAYS[1]]
    outputs = ["--output", f"{root}/estimates", "--rollup-output", f"{root}/overall.csv"]
    command("estimate", "--input", f"{root}/summaries", *window, *outputs, "--report", f"{root}/report.html")

    columns = {"by": "g", "label": "y", "model": folder / "model.pt2", "features": "v", "bands": 3.8, "engine": "local"}
    for day in DAYS:
        pas_spark.summarize(folder / f"posts/day={day}", **columns, output=folder / "summaries", run_id=day)
    local = pas_spark.estimate(folder / "summaries", engine="local")
    assert_same(s3.table("job/estimates"), local.to_pandas(), 1e-6)
    overall = [table[["estimate", "ci_lower"]] for table in (s3.table("job/overall.csv"), local.rollup().to_pandas())]
    pd.testing.assert_frame_equal(*overall, atol=1e-6)
    assert s3.get("job/report.html").startswith(b"<!doctype html>")
    assert not [key for key in s3.keys("job") if ".pas-" in key]
