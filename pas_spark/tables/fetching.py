"""Bringing a remote model, prompt or config to this machine."""

from __future__ import annotations

import atexit
import hashlib
import os
import shutil
import tempfile
from functools import cache

from pas_spark.base.errors import PasError
from pas_spark.tables import paths
from pas_spark.tables.listing.pattern import escaped
from pas_spark.tables.session import active_session
from pas_spark.tables.stores import access
from pas_spark.tables.stores.places import open_place
from pas_spark.tables.stores.spark_settings import session_at_hand


def fetched_by_spark(uri: str) -> bytes | None:
    """A file that PyArrow could not read. None if there is no Spark here, or it cannot either."""
    spark = None if paths.scheme(uri) in ("", "file", "http", "https") else session_at_hand()
    if spark is None:
        return None
    try:
        rows = spark.read.format("binaryFile").load(escaped(access.for_spark(uri, spark))).limit(2).collect()
    except Exception:  # PyArrow's reason is the one to report
        return None
    is_the_file = len(rows) == 1 and rows[0].path.endswith(uri.rpartition("/")[2])  # and not one in such a folder
    return bytes(rows[0].content) if is_the_file else None


def folder_stamp(uri: str, required: str) -> str | None:
    """A digest of the names, sizes and times of a folder's files. None if it has no file named `required`."""
    try:
        entries = open_place(uri, active_session(), lambda place: place.entries()).entries()
    except OSError:
        return None
    files = sorted((name, entry.size, entry.modified) for name, entry in entries.items() if entry.size is not None)
    return hashlib.sha256(repr((uri, files)).encode()).hexdigest() if required in entries else None


@cache
def local_copy(uri: str, stamp: str) -> str:
    """A folder's files, fetched once for each process. `stamp` tells one content from another."""
    # Spark removes its own folders when the application ends. A worker is killed, and could not.
    scratch = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0]
    folder = tempfile.mkdtemp(prefix="pas_spark-", dir=scratch if os.path.isdir(scratch) else None)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    try:
        place = open_place(uri, active_session(), lambda place: place.entries())
        for name in place.files():
            (place / name).download(os.path.join(folder, name))
    except OSError as error:
        raise PasError(f"Cannot fetch {uri}: {access.explained(error)} Or send it with --archives.") from None
    return folder
