"""Kill a writer before each of its file operations in turn, and print what each attempt left.

This runs as a program of its own, because forking a process that has started a JVM is not safe.
"""

import itertools
import json
import os
import shutil
import signal
import sys

import pandas as pd
import pyarrow as pa

import pas_spark
from pas_spark.outputs import atomic
from tests.helpers import COLUMNS, make_rows

folder, name, run_id, exchange = sys.argv[1:]
output, options = os.path.join(folder, name), {"run_id": run_id} if run_id else {"overwrite": True}
pa.set_cpu_count(1)
old, new, other = (pas_spark.estimate(make_rows(size), **COLUMNS, method="ppi") for size in (5, 3, 2))
if exchange == "no":
    atomic._exchange = lambda *_: False


def in_child(action):
    if (child := os.fork()) == 0:
        try:
            action()
        finally:
            os._exit(int(sys.exc_info()[0] is not None))
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def write_until(step):
    count = itertools.count()

    def hook(event, arguments):
        ours = event == "open" and str(arguments[0]).startswith(folder)
        if (
            (ours or event.startswith(("os.", "shutil.", "ctypes.dlopen")))
            and event != "os.kill"
            and next(count) == step
        ):
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)
    new.write(output, **options)


def rows():
    if name.endswith(".delta"):
        from deltalake import DeltaTable

        return DeltaTable(output).to_pandas()
    return pd.read_csv(output) if name.endswith(".csv") else pd.read_parquet(output)


def report():
    def state():
        if not os.path.exists(output):
            return "aside"
        described = None if "." in name else pas_spark.read_diagnostics(output, run_id or None)["counts"]["problems"]
        return [len(rows()), described]

    after_kill = state()
    new.write(output, **options)
    print(json.dumps([after_kill, state()]), flush=True)


def start():
    old.write(output, **options)
    if run_id:
        other.write(output, run_id="other")


for step in itertools.count():
    shutil.rmtree(folder, ignore_errors=True)
    assert in_child(start) == 0
    code = in_child(lambda step=step: write_until(step))
    assert code in (0, -signal.SIGKILL) and in_child(report) == 0, (step, code)
    if code == 0:
        break
