"""File operations that either happen whole or not at all."""

from __future__ import annotations

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from pas_spark.tables.stores.places import TEMPORARY as TEMPORARY

_CURRENT_FOLDER = -100
_EXCHANGE = 2
OLD = ".pas-old-"


def temporary_beside(path: str) -> str:
    """Hidden, so that no reader takes it for data, and named for its target, so that a later run can clear it."""
    folder, name = os.path.split(path)
    return os.path.join(folder, f"{TEMPORARY}{name}.{uuid.uuid4().hex[:12]}")


def remove(path: str) -> None:
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(FileNotFoundError):
            os.remove(path)


def clear_leftovers(path: str) -> None:
    """Remove what killed writers of this same target left. A live one then fails, and replaces nothing."""
    folder, name = os.path.split(path)
    for entry in os.listdir(folder):
        if entry.rpartition(".")[0] == TEMPORARY + name:
            doomed = temporary_beside(path)
            with suppress(FileNotFoundError):
                os.rename(os.path.join(folder, entry), doomed)
                remove(doomed)


@contextmanager
def locked(folder: str) -> Iterator[None]:
    """One writer at a time, where the file system has locks. The system frees the lock of a killed process."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    temporary = temporary_beside(path)
    try:
        with open(temporary, "wb") as stream:
            yield stream
            stream.flush()
            with suppress(OSError):  # some mounted stores have no fsync
                os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        remove(temporary)


def _aside(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(folder, OLD + name)


def swap_in(staged: str, path: str) -> None:
    """Put a folder in place of another. Afterwards `staged` is gone or holds the old one."""
    if not os.path.exists(path):
        os.rename(staged, path)
    elif not _exchange(staged, path):
        # Between these two the old folder is only under its other name, from which `recover` brings it back.
        os.rename(path, _aside(path))
        os.rename(staged, path)
        os.rename(_aside(path), staged)


def recover(path: str) -> None:
    if os.path.exists(_aside(path)):
        with locked(os.path.dirname(path)), suppress(FileNotFoundError):
            os.rename(_aside(path), temporary_beside(path) if os.path.exists(path) else path)


def _exchange(first: str, second: str) -> bool:
    names = os.fsencode(first), os.fsencode(second)
    try:
        library = ctypes.CDLL(None)
        if sys.platform == "darwin":
            return bool(library.renamex_np(*names, _EXCHANGE) == 0)
        return bool(library.renameat2(_CURRENT_FOLDER, names[0], _CURRENT_FOLDER, names[1], _EXCHANGE) == 0)
    except (AttributeError, OSError, TypeError):
        return False
