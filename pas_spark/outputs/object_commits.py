"""Replacing a folder's Parquet files on an object store, which cannot rename a folder.

One file takes the place of one file in a single request. For more, a commit marker says which files count. Those are
the markers that Databricks writes, so every release reads them. They are removed once the old files are gone.
"""

from __future__ import annotations

import json
import random
import re
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from pas_spark.base.errors import PasError
from pas_spark.tables.listing.commit_logs import MARKER, Commits
from pas_spark.tables.listing.store import TRANSACTION
from pas_spark.tables.stores.places import ArrowPlace

_DATA = re.compile(r"(run_id=[^/]*/)?[^./_][^/]*\.parquet")
_MARKER_ID = re.compile(r"^_(?:started|committed)_(\d+)$")
_ADOPTION = "_committed_0"
_REQUESTS_AT_ONCE = 16


def live_files(folder: ArrowPlace, names: Sequence[str]) -> list[str]:
    """Those of the folder's files that hold its rows now. Files in a run's subfolder count until they are removed."""
    markers = {name: (folder / name).read() for name in names if MARKER.fullmatch(name)}
    commits = Commits(markers, folder.path)
    data = filter(_DATA.fullmatch, names)
    return [name for name in data if (name not in commits.removed if "/" in name else commits.counts(name))]


def replace_files(folder: ArrowPlace, staged: Sequence[ArrowPlace]) -> None:
    """Make copies of the `staged` files the only rows in the folder and in the folders of its runs."""
    names = folder.files(recursive=True)
    old = list(filter(_DATA.fullmatch, names))
    has_markers = any(map(MARKER.fullmatch, names))
    if len(staged) == 1 and len(old) <= 1 and not has_markers and "/" not in "".join(old):
        (folder / (old[0] if old else "part-0.parquet")).copy_from(staged[0])
    else:
        _commit(folder, staged, names)


def _commit(folder: ArrowPlace, staged: Sequence[ArrowPlace], names: Sequence[str]) -> None:
    # Of two writers at once, the one with the higher number wins.
    number = max([time.time_ns(), *map(_write_number, names)]) + random.SystemRandom().randrange(1, 1_000_000)
    added = [f"part-{index:05}-tid-{number}-c000.parquet" for index in range(len(staged))]
    started = folder / f"_started_{number}"
    # While a write is unfinished, a file counts only if its name or a marker says whose it is.
    unnumbered = [name for name in live_files(folder, names) if "/" not in name and not _write_number(name)]
    if unnumbered:
        _write_marker(folder / _ADOPTION, added=unnumbered, removed=[])
    try:
        started.touch()
        _each(lambda pair: (folder / pair[0]).copy_from(pair[1]), zip(added, staged, strict=True))
        names = folder.files(recursive=True)
        if max(map(_write_number, names)) > number or not set(added) <= set(names):
            raise PasError(f"Another run began to write {folder.path}, so this one gave way.")
    except BaseException:
        with suppress(OSError):
            remove_all(folder, added)
            started.remove()
        raise
    removed = sorted(set(filter(_DATA.fullmatch, names)) - set(added))
    _write_marker(folder / f"_committed_{number}", added=added, removed=removed)

    remove_all(folder, removed)
    markers = [name for name in names if re.fullmatch(rf"(run_id=[^/]*/)?{MARKER.pattern}", name)]
    # With its start and no commit, a write would be unfinished again.
    remove_all(folder, [name for name in markers if "_started_" in name])
    remove_all(folder, [*(name for name in markers if "_committed_" in name), f"_committed_{number}"])


def _write_number(name: str) -> int:
    """Of the write that made a file or a marker, or 0."""
    found = TRANSACTION.search(name) or _MARKER_ID.search(name)
    return int(found[1]) if found else 0


def _write_marker(marker: ArrowPlace, added: list[str], removed: list[str]) -> None:
    marker.write(json.dumps({"added": added, "removed": removed}).encode())


def remove_all(folder: ArrowPlace, names: Iterable[str]) -> None:
    _each(lambda name: (folder / name).remove(), names)


def _each(request: Callable[[Any], None], items: Iterable[Any]) -> None:
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(request, items))
