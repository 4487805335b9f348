"""Reading whole files, such as images and models, from a disk or an object store."""

from __future__ import annotations

import errno
import re
import threading
import time
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from pas_spark.base.errors import PasError, first_line
from pas_spark.tables import paths
from pas_spark.tables.fetching import fetched_by_spark
from pas_spark.tables.stores import access

RETRY_SECONDS = (0.5, 2.0, 5.0)  # between tries, within each of which the store's own client retries too
# A key may hold any character, so only a tail of the form ?name=value is taken for the store's options.
_URL = re.compile(r"(?P<root>[^:]+:(?://[^/]*)?)/?(?P<key>.*?)(?P<options>\?\w+=[^?]*)?", re.DOTALL)
_MISSING = re.compile(r"does not exist|not found|NO_SUCH_|Not a regular file|is a directory", re.IGNORECASE)
_FORBIDDEN = re.compile(r"ACCESS_DENIED|PERMISSION_DENIED|Permission denied|AuthorizationPermissionMismatch")
_BAD_PATH = (errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP, errno.EINVAL)


class Unreadable(Exception):
    """The fault is this file's own, and trying again would not help. The message holds no part of its name."""


class FileFetcher:
    """Keeps one client for each bucket, so that its connections are used again. Threads may share it."""

    def __init__(self) -> None:
        self._stores: dict[str, tuple[fs.FileSystem, str]] = {}
        self._connecting = threading.Lock()

    def read(self, name: str) -> bytes:
        """The file's content. A fault of the store says nothing of the file, so it is waited out, or stops the run."""
        waits = iter(RETRY_SECONDS)
        while True:
            try:
                return self._read_once(name)
            except (OSError, ValueError, pa.ArrowException, paths.NeedsSpark) as error:
                if isinstance(error, MemoryError):
                    raise
                reason = _lasting_fault(error)
                if reason:
                    raise Unreadable(reason) from None
                wait = next(waits, None)
                if wait is None:
                    raise PasError(
                        f"Reading {name} failed {len(RETRY_SECONDS) + 1} times ({first_line(error)}). "
                        "The file may be sound, so it is not left out. Check the store, and run again."
                    ) from None
                time.sleep(wait)

    def _read_once(self, name: str) -> bytes:
        system, folder, key = self._locate(name)
        # Some tools write a URL's spaces as %20, and some keys really hold a per cent sign.
        if paths.scheme(name) and unquote(key) != key:
            spellings = [key, unquote(key)] if isinstance(system, fs.LocalFileSystem) else [unquote(key), key]
            key = spellings[0] if system.get_file_info(folder + spellings[0]).is_file else spellings[1]
        with system.open_input_file(folder + key) as stream:
            return bytes(stream.read())

    def _locate(self, name: str) -> tuple[fs.FileSystem, str, str]:
        local = paths.local_path(name)
        if local is not None:
            return fs.LocalFileSystem(), "", local
        url = _URL.fullmatch(name)
        assert url
        # Arrow refuses a URL with a space in it, so it is shown a plain key in the same bucket.
        plain = f"{url['root']}/key{url['options'] or ''}"
        with self._connecting:
            if plain not in self._stores:
                self._stores[plain] = access.filesystem(plain)
        system, path = self._stores[plain]
        return system, path.removesuffix("key"), url["key"]


def _lasting_fault(error: BaseException) -> str | None:
    """Why the file cannot be read, or None if trying again may help."""
    if isinstance(error, paths.NeedsSpark):
        if not isinstance(error.__cause__, OSError):
            return "PyArrow cannot open such a URL; copy it to a path that the workers can read"
        error = error.__cause__
    number = getattr(error, "errno", None)
    text = "" if number else str(error)
    if isinstance(error, FileNotFoundError) or number in _BAD_PATH or _MISSING.search(text):
        return "there is no such file"
    if isinstance(error, PermissionError) or _FORBIDDEN.search(text):
        return "access is denied"
    return "it is not a valid path" if isinstance(error, ValueError) else None


def read_file(name: str) -> bytes:
    return read_file_anyhow(name)[0]


def read_file_anyhow(name: str) -> tuple[bytes, bool]:
    """The content, and whether only Spark could read it. A worker then cannot."""
    try:
        return FileFetcher().read(name), False
    except (Unreadable, PasError) as error:
        if (content := fetched_by_spark(name)) is not None:
            return content, True
        raise error if isinstance(error, PasError) else PasError(f"Cannot read {name}: {error}.") from None
