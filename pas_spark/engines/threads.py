"""Sharing a local pass among threads. Arrow, NumPy and SciPy do its work outside the interpreter's lock."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, pairwise
from threading import Event
from typing import TypeVar

import numpy as np

from pas_spark.engines.scan import Scan
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.keys import group_rows, key_table
from pas_spark.tables.source import BATCH_ROWS, MemorySource, Piece

Item = TypeVar("Item")
_SHARE_BYTES = 32 << 20
_LARGEST_REUSED_BYTES = 31 << 20


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shares_of(scan: Scan) -> list[list[Piece]]:
    """Runs of consecutive rows, or none for a small input.

    They depend on the input alone, so the sums are the same with any number of cores.
    """
    source = scan.source
    columns = scan.row_spec.columns
    if not isinstance(source, FileSource | MemorySource):
        return []
    size = source.size if isinstance(source, FileSource) else source.table(columns).nbytes
    count = size // _SHARE_BYTES
    if count < 2:
        return []
    pieces = source.pieces(columns, at_least=count, split=scan.split)
    if not pieces or _has_very_many_keys(scan, pieces[0]):
        return []
    count = min(count, len(pieces))
    return [pieces[start:stop] for start, stop in pairwise(len(pieces) * at // count for at in range(count + 1))]


def _has_very_many_keys(scan: Scan, piece: Piece) -> bool:
    """Each thread would then hold nearly all the problems, and merging them would undo the gain."""
    batch = next(piece(), None)
    if batch is None:
        return False
    batch = batch.slice(0, BATCH_ROWS)
    columns = scan.row_spec.key_columns(batch)
    keys = key_table(columns, list(map(str, range(len(columns)))), batch.num_rows)
    return bool(group_rows(keys)[1].num_rows > 0.8 * BATCH_ROWS)


def in_order(streams: Sequence[Iterator[Item]], stop: Event) -> Iterator[Item]:
    """Each stream's items in turn. Threads run the next few streams ahead, by one item each, so memory stays flat.

    `stop` is set when no more is wanted, and a stream should then end soon.
    """
    threads = usable_cores()
    waiting = iter(streams)
    # After freeing so large a block, glibc reuses the memory of smaller ones, and spares each batch its page faults.
    np.empty(_LARGEST_REUSED_BYTES, np.uint8)
    pool = ThreadPoolExecutor(threads, "pas_spark")
    try:
        ahead = deque((stream, pool.submit(_next, stream)) for stream in islice(waiting, 2 * threads))
        while ahead:
            stream, first = ahead.popleft()
            yield from first.result()
            ahead.extend((later, pool.submit(_next, later)) for later in islice(waiting, 1))
            yield from stream
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def _next(stream: Iterator[Item]) -> list[Item]:
    return list(islice(stream, 1))
