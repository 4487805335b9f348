"""A file or a folder on another machine, with the few operations that all stores have. A fault is an OSError."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa
from pyarrow import fs

from pas_spark.base.errors import PasError, first_line, safe_cause
from pas_spark.tables import paths
from pas_spark.tables.stores import access
from pas_spark.tables.stores.hadoop import HadoopFiles

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

TEMPORARY = ".pas-tmp-"
_BLOCK_BYTES = 16 << 20
Same = TypeVar("Same", bound="Place")


@dataclass(frozen=True)
class Entry:
    size: int | None  # None for a folder
    modified: float  # in seconds, by the store's clock


def write_id() -> str:
    """Each write has names of its own, so that two at once never mix their files."""
    return uuid.uuid4().hex[:12]


@dataclass(frozen=True)
class Place(ABC):
    path: str  # as the file system writes it, and never a pattern

    def __truediv__(self: Same, name: str) -> Same:
        return replace(self, path=f"{self.path}/{name}")

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    def beside(self: Same, name: str) -> Same:
        return self.folder() / name

    def folder(self: Same) -> Same:
        return replace(self, path=self.path.rpartition("/")[0])

    @abstractmethod
    def size(self) -> int | None:
        """None if this is not a file."""

    @abstractmethod
    def entries(self, recursive: bool = False) -> dict[str, Entry]:
        """What a folder holds, by its path from there. A folder that is not there holds nothing."""

    @abstractmethod
    def download(self, local: str) -> None: ...

    @abstractmethod
    def touch(self) -> None:
        """Make an empty file."""

    @abstractmethod
    def remove(self) -> None:
        """Remove a file, if it is there."""

    @abstractmethod
    def put(self, local: str, last_check: Callable[[], None] = lambda: None) -> None:
        """Replace the file in one step. The content waits beside it until `last_check` has passed."""

    def files(self, recursive: bool = False) -> list[str]:
        return sorted(name for name, entry in self.entries(recursive).items() if entry.size is not None)

    def is_filled(self) -> bool:
        return bool(self.entries())

    def read(self) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            self.download(f"{folder}/file")
            return Path(folder, "file").read_bytes()

    def write(self, content: bytes) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "file").write_bytes(content)
            self.put(f"{folder}/file")

    @contextmanager
    def _temporary(self: Same) -> Iterator[Same]:
        temporary = self.beside(f"{TEMPORARY}{self.name}.{write_id()}")
        try:
            yield temporary
        finally:
            with suppress(OSError):
                temporary.remove()


@contextmanager
def _arrow_errors() -> Iterator[None]:
    try:
        yield
    except pa.ArrowException as error:  # Azure's refusals are not OSErrors
        raise OSError(first_line(error)) from safe_cause(error)


@dataclass(frozen=True)
class ArrowPlace(Place):
    system: Any

    @classmethod
    def of(cls, uri: str, spark: SparkSession | None) -> ArrowPlace:
        """As to Hadoop, %20 is three characters of the name."""
        server, key, options = paths.split_uri(uri)
        try:
            system, root = access.filesystem(f"{server}/{options}", spark)
        except paths.NeedsSpark as reason:
            raise OSError(str(reason)) from reason
        return cls("/".join([root.rstrip("/"), *filter(None, key.split("/"))]), paths.LazyFileSystem(system))

    @_arrow_errors()
    def size(self) -> int | None:
        info = self.system.get_file_info(self.path)
        return int(info.size) if info.is_file else None

    @_arrow_errors()
    def entries(self, recursive: bool = False) -> dict[str, Entry]:
        infos = self.system.get_file_info(fs.FileSelector(self.path, allow_not_found=True, recursive=recursive))
        entries = {
            info.path[len(self.path) :].strip("/"): Entry(
                info.size if info.is_file else None, (info.mtime_ns or 0) / 1e9
            )
            for info in infos
        }
        return {name: entry for name, entry in entries.items() if name}

    @_arrow_errors()
    def check_bucket(self) -> None:
        """Some servers would create a misspelt one."""
        bucket = self.path.partition("/")[0]
        try:
            is_missing = self.system.get_file_info(bucket).type == fs.FileType.NotFound
        except OSError as error:
            if "NETWORK_CONNECTION" in str(error):
                raise
            return  # the keys may be only for a folder in it
        if is_missing:
            raise OSError(f"the bucket {bucket} does not exist")

    def open(self) -> pa.NativeFile:
        return self.system.open_input_file(self.path)

    @_arrow_errors()
    def download(self, local: str) -> None:
        with self.open() as stored, open(local, "wb") as stream:
            shutil.copyfileobj(stored, stream, _BLOCK_BYTES)

    @_arrow_errors()
    def upload(self, local: str) -> None:
        """Only for a name that nobody reads: if this fails, PyArrow still stores the part that it has sent."""
        with open(local, "rb") as stream, self.system.open_output_stream(self.path, compression=None) as stored:
            shutil.copyfileobj(stream, stored, _BLOCK_BYTES)
        if self.size() != os.path.getsize(local):
            raise OSError(f"{self.name} did not arrive whole")

    @_arrow_errors()
    def copy_from(self, other: ArrowPlace) -> None:
        """The store does this itself, in one step."""
        self.system.copy_file(other.path, self.path)

    @_arrow_errors()
    def touch(self) -> None:
        self.system.open_output_stream(self.path, compression=None).close()

    @_arrow_errors()
    def remove(self) -> None:
        with suppress(FileNotFoundError):
            self.system.delete_file(self.path)

    def put(self, local: str, last_check: Callable[[], None] = lambda: None) -> None:
        with self._temporary() as temporary:
            temporary.upload(local)
            last_check()
            self.copy_from(temporary)


@dataclass(frozen=True)
class HadoopPlace(Place):
    hadoop: HadoopFiles

    def size(self) -> int | None:
        return self.hadoop.file_size(self.path)

    def entries(self, recursive: bool = False) -> dict[str, Entry]:
        entries = {name: Entry(size, modified) for name, size, modified in self.hadoop.children(self.path)}
        for name in [name for name, entry in entries.items() if recursive and entry.size is None]:
            entries |= {f"{name}/{below}": entry for below, entry in (self / name).entries(recursive).items()}
        return entries

    def is_filled(self) -> bool:
        return self.hadoop.is_filled_folder(self.path)

    def download(self, local: str) -> None:
        self.hadoop.download(self.path, local)

    def touch(self) -> None:
        self.hadoop.touch(self.path)

    def remove(self) -> None:
        self.hadoop.remove(self.path, recursive=False)

    def put(self, local: str, last_check: Callable[[], None] = lambda: None) -> None:
        if paths.scheme(self.path) in paths.OBJECT_SCHEMES:
            # There a file appears only when it is whole, and a rename is several steps.
            last_check()
            self.hadoop.upload(local, self.path)
            return
        with self._temporary() as temporary:
            self.hadoop.upload(local, temporary.path)
            last_check()
            self.hadoop.rename_over(temporary.path, self.path)


def hadoop_place(uri: str, spark: SparkSession) -> HadoopPlace:
    hadoop = HadoopFiles.of(spark)
    if hadoop is None:
        raise OSError("Spark Connect cannot open single files")
    try:
        return HadoopPlace(access.for_spark(uri, spark).rstrip("/"), hadoop)
    except PasError as error:
        raise OSError(str(error)) from error


def open_place(
    uri: str, spark: SparkSession | None, trial: Callable[[Place], object] = lambda place: place.size()
) -> Place:
    """By PyArrow if the `trial` passes, and else by Spark's own file systems. The error is that of the first to try."""
    failures = []
    ways: list[Callable[[], Place]] = []
    if paths.scheme(uri) in paths.OBJECT_SCHEMES:
        ways.append(lambda: ArrowPlace.of(uri, spark))
    if spark is not None:
        ways.append(lambda: hadoop_place(uri, spark))
    for way in ways:
        try:
            place = way()
            trial(place)
            return place
        except OSError as error:
            failures.append(error)
    raise failures[0] if failures else OSError(f"only Spark can open {paths.scheme(uri)}: paths")
