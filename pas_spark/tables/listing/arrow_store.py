"""Listing with PyArrow."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import pyarrow as pa
from pyarrow import fs

from pas_spark.base.errors import PasError, first_line, safe_cause
from pas_spark.tables import paths
from pas_spark.tables.file import File
from pas_spark.tables.listing.commit_logs import read_stream_log
from pas_spark.tables.listing.pattern import ANY_DEPTH, Pattern, name_regex
from pas_spark.tables.listing.store import ICEBERG, LOG_FOLDERS, TRANSACTION, Signs, parent
from pas_spark.tables.paths import CannotList
from pas_spark.tables.stores import access

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


class ArrowStore:
    def __init__(self, path: str, spark: SparkSession | None = None) -> None:
        if paths.is_unmounted_volume(path):
            raise CannotList("volumes are not mounted on this machine")
        self._given = path
        self._is_local = paths.local_path(path) is not None
        self._system, root = access.filesystem(path, spark)
        self._root = _normalized(root)
        self._remote = None if self._is_local else paths.LazyFileSystem(self._system)
        self._children: dict[str, list[fs.FileInfo]] = {}
        self.signs = Signs()
        with self._errors():
            if not self._is_local:
                self._root = self._root_as_written(path) or self._root
            self.pattern = Pattern.parse(self._root, self._exists)
            self._base = self._system.get_file_info(self.pattern.base or "/")

    def _root_as_written(self, path: str) -> str | None:
        """PyArrow takes %20 for a blank, but a key may hold those very characters, as Spark's folders do."""
        key = paths.split_uri(path)[1].rstrip("/")
        decoded = paths.unquote(key)
        if decoded == key or not self._root.endswith(decoded):
            return None
        root = self._root.removesuffix(decoded) + key
        return root if self._exists(Pattern.parse(root, self._exists).base) else None

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException) as error:  # Azure's refusals are not OSErrors
            if self._is_local:
                raise PasError(f"Cannot read {self._given}: {first_line(error)}") from safe_cause(error)
            raise CannotList(f"PyArrow cannot list it ({access.explained(error)})") from safe_cause(error)

    def _exists(self, path: str) -> bool:
        if self._is_local:
            return os.path.lexists(path)
        return bool(self._system.get_file_info(path).type != fs.FileType.NotFound)

    def _list(self, folder: str, recursive: bool) -> list[fs.FileInfo]:
        selector = fs.FileSelector(folder or "/", allow_not_found=True, recursive=recursive)
        infos: list[fs.FileInfo] = self._system.get_file_info(selector)
        self.signs.notice(*[info.path for info in infos])
        return infos

    def look_for_log(self, folder: str) -> None:
        if folder == self.pattern.base and self._base.is_file:
            return
        for name in LOG_FOLDERS:
            place = f"{folder}/{name}"
            if self._is_local and not os.path.isdir(place):
                continue
            if self._is_local and name != ICEBERG:
                self.signs.notice(place)
                continue
            with suppress(OSError, pa.ArrowException):
                self._list(place, recursive=False)

    def walk(self) -> list[File] | None:
        with self._errors():
            if self._base.is_file:
                infos = [self._base] if self.pattern.is_plain else []
                if TRANSACTION.search(self._base.base_name):
                    self._list(parent(self.pattern.base), recursive=False)
            elif paths.scheme(self._given) in ("gs", "gcs"):
                infos = self._list(self.pattern.base, recursive=True)  # it may have no folders to step through
            else:
                infos = [info for parts in self.pattern.alternatives for info in self._under(self.pattern.base, parts)]
        if not infos and not (self.pattern.is_plain and self._base.type == fs.FileType.Directory):
            return None
        return [File(info.path, info.size, info.mtime_ns or 0, self._remote) for info in infos if self._is_file(info)]

    def _is_file(self, info: fs.FileInfo) -> bool:
        # A local folder has no size, and asking for that takes a tenth of the time.
        return info.size is not None if self._is_local else bool(info.is_file)

    def _under(self, folder: str, parts: tuple[str, ...]) -> Iterator[fs.FileInfo]:
        """One name at a time, so that folders which cannot match are never listed."""
        if not parts or parts[0] == ANY_DEPTH:
            yield from self._list(folder, recursive=True)
            return
        if folder not in self._children:
            self._children[folder] = self._list(folder, recursive=False)
        matches = re.compile(name_regex(parts[0])).fullmatch
        iceberg_log = f"{folder}/{ICEBERG}"
        if parts[0] in (".", ".."):
            raise PasError(f"{self._given} has {parts[0]} inside a pattern. Write the pattern without it.")
        for info in self._children[folder]:
            path = info.path.rstrip("/")
            if path == iceberg_log:
                self.look_for_log(folder)
            if not matches(path, len(folder)):
                continue
            if not self._is_file(info):
                yield from self._under(path, parts[1:])
            elif len(parts) == 1:
                yield info

    def read_small_files(self, folder: str, wanted: re.Pattern[str]) -> dict[str, bytes]:
        contents = {}
        with self._errors():
            for info in self._list(folder, recursive=False):
                if info.is_file and wanted.fullmatch(info.base_name):
                    with self._system.open_input_stream(info.path, compression=None) as stream:
                        contents[info.base_name] = stream.read()
        return contents

    def stream_files(self, sink: str) -> set[str]:
        return read_stream_log(self, sink)

    def links(self, folders: Iterable[str]) -> dict[str, str]:
        return {link: os.path.realpath(link) for link in filter(os.path.islink, folders)} if self._is_local else {}

    def uri(self, path: str) -> str:
        if self._is_local:
            return f"dbfs:{path}" if paths.scheme(self._given) == "dbfs" else path
        server, place, options = paths.split_uri(self._given)
        # PyArrow's own paths begin with the bucket or container, where there is one.
        extra = len(_names(self._root)) - len(_names(place))
        return "/".join([server, *_names(path)[extra:]]) + options


def _normalized(path: str) -> str:
    """As PyArrow writes the paths that it lists."""
    return os.path.normpath(path).replace(os.sep, "/")


def _names(path: str) -> list[str]:
    return [name for name in path.split("/") if name]
