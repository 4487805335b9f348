"""What a path means: its parts, and the partition columns in its folder names."""

from __future__ import annotations

import os
import pickle
import re
from collections.abc import Sequence
from datetime import date
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa
from pyarrow import fs

from pas_spark.base.errors import first_line, safe_cause

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
WORKSPACE = "/Workspace/"
_S3_SCHEMES = ("s3", "s3a", "s3n")
OBJECT_SCHEMES = (*_S3_SCHEMES, "gs", "gcs", "abfs", "abfss")  # the object stores that PyArrow opens
# With no credentials, PyArrow would try Google Cloud Storage for 15 minutes before Spark got its turn.
_GCS_RETRY_SECONDS = 20


class NeedsSpark(Exception):
    """PyArrow cannot read this as Spark would. The message says why."""


class CannotList(NeedsSpark):
    """PyArrow cannot even see the files."""


def scheme(path: str) -> str:
    match = re.match(r"([A-Za-z][A-Za-z0-9+.-]+):/", path)
    return match[1].lower() if match else ""


def is_s3(path: str) -> bool:
    return scheme(path) in _S3_SCHEMES


def local_path(path: str) -> str | None:
    """The absolute path on this machine, or None for another file system."""
    if scheme(path) == "file":
        return re.sub(r"^file:(//[^/]*)?", "", path, flags=re.IGNORECASE)
    if volume := re.fullmatch(r"dbfs:/+(Volumes/.*)", path, re.DOTALL):
        return f"/{volume[1]}"  # Databricks mounts its volumes on every node
    return None if scheme(path) else os.path.abspath(os.path.expanduser(path))


def is_unmounted_volume(path: str) -> bool:
    """A client of Databricks Connect has no volumes of its own, though its Spark has."""
    local = local_path(path) if scheme(path) == "dbfs" else None
    return local is not None and not os.path.isdir("/".join(local.split("/")[:3]))


def in_workspace(path: str | None) -> bool:
    """Executors can read the workspace files of Databricks, but only the driver can write them."""
    return path is not None and path.startswith(WORKSPACE)


def spark_path(path: str) -> str:
    """Databricks takes a volume's path as it is. Any other local path, /Workspace too, needs its scheme."""
    local = local_path(path)
    return path if local is None or path.startswith("/Volumes/") or scheme(path) == "dbfs" else f"file://{local}"


def split_uri(uri: str, has_options: bool = True) -> tuple[str, str, str]:
    """The scheme with the server, the path, and any ?name=value options. Another ? is a wildcard."""
    server_match = re.match(r"[^:/]+:(//[^/?]*)?", uri)
    server = server_match[0] if server_match else ""
    options_match = re.search(r"\?\w+=.*", uri)
    options = options_match[0] if has_options and options_match else ""
    return server, uri[len(server) : len(uri) - len(options)], options


def split_options(path: str) -> tuple[str, str]:
    """The path, and its ?name=value options. Only the stores that PyArrow opens have any."""
    if scheme(path) not in (*OBJECT_SCHEMES, "hdfs"):
        return path, ""
    server, place, options = split_uri(path)
    return server + place, options


def joined(folder: str, name: str) -> str:
    """A path under a folder, with the folder's options."""
    plain, options = split_options(folder)
    return f"{plain.rstrip('/')}/{name}{options}"


def upwards(path: str) -> list[str]:
    """The path, and each folder above it up to its server. The root of a path with no server is left out."""
    server, place, _ = split_uri(path, has_options=False) if scheme(path) else ("", path, "")
    names = place.rstrip("/").split("/")
    folders = [server + "/".join(names[:count]) for count in range(len(names), 0, -1)]
    return [folder for folder in folders if folder and folder != f"{scheme(path)}:"]


def arrow_uri(path: str) -> str:
    server, place, options = split_uri(path)
    if scheme(path) in ("gs", "gcs") and "retry_limit_seconds=" not in options:
        options += f"{'&' if options else '?'}retry_limit_seconds={_GCS_RETRY_SECONDS}"
    # A key may hold blanks and brackets, which a URI may not.
    return server + quote(re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", place), safe="/%=:") + options


class LazyFileSystem:
    """HDFS connects as it is unpickled. Put off until a file is opened, a failure can hand the reading to Spark."""

    def __init__(self, system: fs.FileSystem | bytes) -> None:
        self._system = system

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return LazyFileSystem, (self._system if isinstance(self._system, bytes) else pickle.dumps(self._system),)

    def __getattr__(self, name: str) -> Any:
        if isinstance(self._system, bytes):
            try:
                self._system = pickle.loads(self._system)
            except (ImportError, pa.ArrowException) as error:
                raise OSError(first_line(error)) from safe_cause(error)
        return getattr(self._system, name)


def partition_table(paths: Sequence[str], root: str) -> dict[str, pa.Array]:
    """Each file's values from the `column=value` folders under `root`."""
    base = re.split(r"[^/]*[*?\[{]", local_path(root) or root)[0].rstrip("/")
    above = sum("=" in part for part in base.split("/"))
    rows = []
    for path in paths:
        folders = [part.split("=", 1) for part in path.split("/")[:-1] if "=" in part][above:]
        rows.append({unquote(name): None if text == NULL_PARTITION else unquote(text) for name, text in folders})
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: _typed([row.get(name) for row in rows]) for name in names}


def _typed(texts: list[str | None]) -> pa.Array:
    """Spark's types for partition values, but only where no text changes: 007 stays apart from 7."""
    parsers = ((int, pa.int32()), (int, pa.int64()), (float, pa.float64()), (date.fromisoformat, pa.date32()))
    for parse, kind in parsers:
        try:
            values = [None if text is None else parse(text) for text in texts]
            if all(text is None or str(value) == text for value, text in zip(values, texts, strict=True)):
                return pa.array(values, kind)
        except (ValueError, OverflowError):
            continue
    return pa.array(texts, pa.string())
