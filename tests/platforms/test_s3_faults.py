"""Killed writers, busy servers and runs at once, on a real S3 server."""

import itertools
import json
import os
import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import pas_spark
from pas_spark import PasError
from pas_spark.outputs import object_folders, remote_file
from pas_spark.tables.inputs import driver_table, open_source
from pas_spark.tables.source import Reading
from tests.helpers import COLUMNS, ROOT, assert_same, estimates, make_rows, run
from tests.platforms.doomed_writer import write
from tests.platforms.faults import proxy_to
from tests.platforms.test_s3 import RELEASED

pytestmark = pytest.mark.slow
WRITER = [sys.executable, "-m", "tests.platforms.doomed_writer"]
ROW_FILES = 10  # bytes, so that each row is a file
ONE_FILE = 1 << 30
OTHER = [50]
NEW = [100, 101]


def ids_in(uri):
    """As the job itself reads them."""
    return sorted(map(int, driver_table(open_source(uri, Reading(), None), ["id"])["id"].to_pylist()))


def changes_what_is_stored(method, path):
    """What a reader or another writer can see. A kill before such a step also leaves the files staged for it."""
    is_hidden = (".pas-tmp-" in path and ".lock" not in path) or path.endswith("/")
    return method not in ("GET", "HEAD") and not (is_hidden or "?uploads" in path or "partNumber=" in path)


@pytest.mark.parametrize(
    ("name", "start", "run_id", "file_bytes"),
    [
        ("out", "run", "a", ONE_FILE),
        ("out", "nothing", "a", ROW_FILES),
        ("out", "released", "a", ROW_FILES),
        ("out", "run", None, ROW_FILES),
        ("out.csv", "run", "a", ONE_FILE),
        ("out.delta", "run", "a", ONE_FILE),
    ],
    ids=["one file", "first write", "many files", "all runs", "csv", "delta"],
)
def test_a_writer_killed_at_each_step_leaves_the_old_rows_or_the_new(s3, monkeypatch, name, start, run_id, file_bytes):
    monkeypatch.setattr(remote_file, "TURN_SECONDS", -1.0)  # or each rerun would wait for the dead writer's lock
    if start == "released":
        s3.put_folder(f"start/{name}", RELEASED / "scores")
    elif start == "run":
        write(s3.uri(f"start/{name}"), "scores", "a", range(5))
    if start != "nothing":
        write(s3.uri(f"start/{name}"), "scores", "other", OTHER)
    before = s3.contents()
    others = OTHER if run_id and start != "nothing" else []
    old = [] if start == "nothing" else [*range(5), *OTHER]
    new = [*others, *NEW]

    victim = {}
    is_known = threading.Event()
    one_at_a_time = threading.Lock()

    def kill_at_step(method, path):
        is_known.wait()
        with one_at_a_time:
            victim["steps"] -= changes_what_is_stored(method, path)
            if victim["steps"] < 0 and "pid" in victim:
                os.kill(victim.pop("pid"), signal.SIGKILL)
            return victim["steps"] >= 0

    seen = []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    with (
        proxy_to(s3.server, kill_at_step) as endpoint,
        subprocess.Popen(WRITER, env=os.environ | {"AWS_ENDPOINT_URL": endpoint}, **pipes) as writers,
    ):
        for step in itertools.count():
            key = f"{step}/{name}"
            for stored, content in before.items():
                s3.put(stored.replace("start", str(step), 1), content)
            is_known.clear()
            order = {"output": s3.uri(key), "kind": "scores", "run_id": run_id, "ids": NEW, "file_bytes": file_bytes}
            print(json.dumps(order), file=writers.stdin, flush=True)
            victim.update(pid=int(writers.stdout.readline()), steps=step)
            is_known.set()
            code = int(writers.stdout.readline())
            assert code in (0, -signal.SIGKILL)

            try:
                found = ids_in(s3.uri(key))
            except PasError as error:
                assert start == "nothing" and any(word in str(error) for word in ("not exist", "empty", "no ")), error
                found = []
            assert found in (old, new), step
            seen.append(found)

            write(s3.uri(key), "scores", run_id, NEW)
            assert ids_in(s3.uri(key)) == sorted(s3.table(key).id) == new, step
            assert not [left for left in s3.keys(str(step)) if "_started_" in left or "_committed_" in left]
            if code == 0:
                break
    assert seen[0] == old and seen[-2] == new and seen == sorted(seen, key=new.__eq__)
    assert not [left for left in s3.keys(str(step)) if ".pas-" in left]


def test_a_tenth_of_requests_refused_loses_nothing(s3, monkeypatch):
    rng = random.Random(0)
    refused = []

    def mostly(method, path):
        # A request that was refused three times running gets through, so that the test cannot fail by chance.
        is_refused = rng.random() < 0.1 and refused[-3:] != [(method, path)] * 3
        refused.extend([(method, path)] * is_refused)
        return not is_refused

    days = {day: make_rows(seed=day) for day in (1, 2)}
    with proxy_to(s3.server, mostly) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        for day in (1, 2, 1):
            rows = s3.put(f"rows/{day}.parquet", days[day].to_parquet())
            summary = pas_spark.summarize(rows, **COLUMNS, engine="local", output=s3.uri("summaries"), run_id=day)
            for name in ("each.csv", "each.delta"):
                pas_spark.estimate(summary, output=s3.uri(name), run_id=day)
        found = estimates(s3.uri("summaries"), engine="local")
    assert len(refused) > 20
    assert_same(found, estimates(list(days.values())))
    for name in ("each.csv", "each.delta"):
        stored = s3.table(name)
        for day, rows in days.items():
            assert_same(stored[stored.run_id == str(day)].sort_values("g"), estimates(rows))


@pytest.mark.parametrize("name", ["out", "out.csv", "out.delta"])
def test_run_ids_at_once_all_survive(s3, name):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda number: write(s3.uri(name), "scores", f"r{number}", [number]), range(3)))
    assert sorted(s3.table(name).id) == [0, 1, 2]


def interrupt(s3, monkeypatch, sign, first, second):
    """Run `first`, and hold its requests that have the `sign` until another process has written `second`.

    In one process, PyArrow makes no new client while a request is under way.
    """
    is_held = threading.Event()
    is_done = threading.Event()

    def hold(method, path):
        if sign(method, path):
            is_held.set()
            is_done.wait()
        return True

    with proxy_to(s3.server, hold) as endpoint, ThreadPoolExecutor(1) as pool:
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        held = pool.submit(first)
        try:
            while not is_held.wait(0.1):
                assert not held.done(), held.exception()
            order = json.dumps({"kind": "scores", "file_bytes": ROW_FILES} | second)
            done = run(*WRITER, input=order, cwd=ROOT, env=os.environ | s3.server.environment())
            assert done.stdout.split()[-1] == "0", done.stderr
        finally:
            is_done.set()
        return held.exception()


def test_a_stalled_writer_whose_turn_is_taken_undoes_no_other_run(s3, monkeypatch):
    output = s3.uri("out.csv")
    error = interrupt(
        s3,
        monkeypatch,
        sign=lambda method, path: method == "PUT" and path.endswith("/out.csv"),
        first=lambda: write(output, "scores", "slow", [1]),
        second={"output": output, "run_id": "quick", "ids": [2]},
    )
    assert error is None and sorted(s3.table("out.csv").id) == [1, 2]


def test_of_two_writers_of_one_run_the_later_wins_whole(s3, monkeypatch):
    monkeypatch.setattr(object_folders, "_FILE_BYTES", ROW_FILES)
    output = s3.uri("out")
    error = interrupt(
        s3,
        monkeypatch,
        sign=lambda method, path: method == "PUT" and "part-00001-tid" in path,
        first=lambda: write(output, "scores", "a", [1, 2]),
        second={"output": output, "run_id": "a", "ids": [3, 4]},
    )
    assert isinstance(error, PasError) and sorted(s3.table("out").id) == [3, 4]
