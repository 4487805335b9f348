"""Finding the files behind a path, and the partition columns in their folder names."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from datetime import date
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from pas_spark.base.errors import PasError, first_line
from pas_spark.tables.file import File

_ARROW_SCHEMES = ("s3", "gs", "gcs", "hdfs", "abfs", "abfss")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class NeedsSpark(Exception):
    """PyArrow cannot read this as Spark would. The message says why."""


def scheme(path: str) -> str:
    match = re.match(r"([A-Za-z][A-Za-z0-9+.-]+):/", path)
    return match[1].lower() if match else ""


def local_path(path: str) -> str | None:
    """The absolute path on this machine, or None for another file system."""
    if scheme(path) == "file":
        return re.sub(r"^file:(//[^/]*)?", "", path)
    if volume := re.fullmatch(r"dbfs:/+(Volumes/.*)", path, re.DOTALL):
        return f"/{volume[1]}"  # Databricks mounts its volumes on every node
    return None if scheme(path) else os.path.abspath(os.path.expanduser(path))


def is_unmounted_volume(path: str) -> bool:
    """A client of Databricks Connect has no volumes of its own, though its Spark has."""
    local = local_path(path) if scheme(path) == "dbfs" else None
    return local is not None and not os.path.isdir("/".join(local.split("/")[:3]))


def filesystem(path: str) -> tuple[fs.FileSystem, str]:
    if (local := local_path(path)) is not None:
        return fs.LocalFileSystem(), local
    uri = re.sub(r"^s3[an]:", "s3:", path)
    if scheme(uri) not in _ARROW_SCHEMES:
        raise NeedsSpark(f"PyArrow does not know {scheme(path)}: paths")
    try:
        return tuple(fs.FileSystem.from_uri(uri))
    except (pa.ArrowException, OSError) as error:
        raise NeedsSpark(f"PyArrow cannot open it ({first_line(error)})") from error


def _hidden(relative: str) -> bool:
    # The first two are Spark's rule; ~$ marks the lock file of an open workbook.
    parts = [part for part in relative.split("/") if part]
    return any(part.startswith((".", "~$")) or (part.startswith("_") and "=" not in part) for part in parts)


def list_files(path: str) -> tuple[list[File], set[str]]:
    """The data files at a file, folder or glob, and the names of the folder's hidden entries."""
    system, root = filesystem(path)
    try:
        roots = [root]
        if local_path(path) and not os.path.exists(root):
            roots = sorted(name for name in glob.glob(root) if not _hidden(os.path.basename(name)))
        tops = [info for info in system.get_file_info(roots) if info.type != fs.FileType.NotFound]
        if not tops and re.search(r"[*?\[{]", root) and not local_path(path):
            raise NeedsSpark("it is a pattern on a remote file system")
        if not tops:
            raise PasError(f"{path} does not exist. Check the path.")
        found, hidden = [info for info in tops if info.is_file], set()
        for top in (info for info in tops if not info.is_file):
            for info in system.get_file_info(fs.FileSelector(top.path, recursive=True)):
                relative = info.path[len(top.path) :].strip("/")
                if _hidden(relative) or relative.endswith(".diagnostics.json"):
                    hidden.add(relative)
                elif info.is_file and info.size:
                    found.append(info)
                    _check_layout(path, relative)
    except OSError as error:
        if local_path(path):
            raise PasError(f"Cannot read {path}: {first_line(error)}") from error
        raise NeedsSpark(f"PyArrow cannot list it ({first_line(error)})") from error
    remote = None if local_path(path) else system
    files = [File(info.path, info.size, info.mtime_ns or 0, remote) for info in found]
    return sorted(files, key=lambda file: file.path), hidden


def _check_layout(path: str, relative: str) -> None:
    # A folder such as "old" or "metadata" may or may not be data, and Spark would skip it without a word.
    if any("=" not in folder for folder in relative.split("/")[:-1]):
        raise PasError(
            f"{path} holds {relative}, in a subfolder that is not named column=value. "
            f"Say which files to read with a pattern, such as '{path.rstrip('/')}/*'."
        )


def partition_table(paths: Sequence[str], root: str) -> dict[str, pa.Array]:
    """Each file's values from the `column=value` folders under `root`."""
    base = re.split(r"[^/]*[*?\[{]", local_path(root) or root)[0].rstrip("/")
    above = sum("=" in part for part in base.split("/"))
    rows = []
    for path in paths:
        folders = [part.split("=", 1) for part in path.split("/")[:-1] if "=" in part][above:]
        rows.append({unquote(name): None if text == _NULL_PARTITION else unquote(text) for name, text in folders})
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
