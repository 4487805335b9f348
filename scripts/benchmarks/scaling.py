"""Time and memory at ten times the rows and ten times the problems. Memory is read from /proc, so this needs Linux."""

import multiprocessing
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pas_spark
from benchmarks import models, moments
from benchmarks.harness import Bench, print_ratio


def peak_mb(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def _descendants(pid: int) -> list[int]:
    children = [
        int(child) for path in Path(f"/proc/{pid}/task").glob("*/children") for child in path.read_text().split()
    ]
    return children + [grandchild for child in children for grandchild in _descendants(child)]


def time_and_peaks(bench: Bench, path: str, options: dict[str, Any]) -> tuple[float, float, float]:
    """Warm seconds, and the peak memory of the Python driver and of the largest Python worker."""
    spark, seconds = bench.spark, []
    for _ in range(min(bench.rounds, 2) + 1):
        started = time.perf_counter()
        pas_spark.estimate(path, by="g", label="y", **options)
        seconds.append(time.perf_counter() - started)
    workers = [
        pid for pid in _descendants(os.getpid()) if b"pyspark.daemon" in Path(f"/proc/{pid}/cmdline").read_bytes()
    ]
    figures = float(np.median(seconds[1:])), peak_mb(os.getpid()), max(map(peak_mb, workers))
    spark.stop()
    return figures


def scaling(bench: Bench) -> None:
    """Each case has a new driver and JVM, so that its peaks are its own. Files have one size, and differ in number."""
    network, column = {"model": models.network_model(bench), "features": "x"}, {"prediction": "f"}
    scored, predicted = partial(models.network_rows, 500_000), partial(moments.predicted_rows, 5_000_000, 10_000, 0.05)
    cases = {
        "1M rows, network": (bench.dataset("network_1m", 2, scored), network),
        "10M rows, network": (bench.dataset("network_10m", 20, scored), network),
        "10M rows, column": (bench.dataset("column_10m", 2, predicted), column),
        "100M rows, column": (bench.dataset("column_100m", 20, predicted), column),
        "100,000 problems": (
            bench.dataset("problems_100k", 4, partial(moments.predicted_rows, 500_000, 100_000, 0.2)),
            column,
        ),
        "1M problems": (moments.million_problems(bench), column),
    }
    figures = []
    for name, (path, options) in cases.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            figures.append(pool.submit(time_and_peaks, bench, path, options).result())
        print("{:20} {:6.2f} s, driver {:4.0f} MB, worker {:4.0f} MB".format(name, *figures[-1]), flush=True)
    for what, small, large in zip(("rows, network", "rows, column"), figures[0:4:2], figures[1:4:2], strict=True):
        for index, measure in enumerate(("time", "driver memory", "worker memory")):
            print_ratio(f"{measure} at ten times the {what}", large[index], small[index])
    print_ratio("time at ten times the problems, 20 rows in each", figures[5][0], figures[4][0])
