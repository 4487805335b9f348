"""File operations on any file system that Spark knows. They need the driver's JVM, so Spark Connect has none."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from pas_spark.base.errors import first_line
from pas_spark.tables.paths import split_uri
from pas_spark.tables.session import classic_context

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_PACKAGE = re.compile(r"\b(?:[a-z]\w*\.)+(?=\w+Exception\b)")


@contextmanager
def _java_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in ("py4j", "pyspark"):
            raise
        cause = first_line(Exception(_PACKAGE.sub("", str(error).partition("\n: ")[2] or str(error))))
        raise (FileNotFoundError if "FileNotFoundException" in cause else OSError)(cause) from None


class HadoopFiles:
    """Paths are URIs, and never patterns. A fault is an OSError, with no Java trace."""

    def __init__(self, spark: SparkSession) -> None:
        self._gateway = classic_context(spark)._gateway
        self._classes = self._gateway.jvm.org.apache.hadoop.fs
        self._path_class = self._classes.Path
        self._configuration = spark._jsparkSession.sessionState().newHadoopConf()

    @classmethod
    def of(cls, spark: SparkSession | None) -> HadoopFiles | None:
        """None for a session that has no JVM here, or has been stopped."""
        context = None if spark is None else classic_context(spark)
        return cls(spark) if spark is not None and getattr(context, "_jsc", None) else None

    def settings(self, regex: str) -> dict[str, str]:
        return dict(self._configuration.getValByRegex(regex))

    def knows(self, scheme: str) -> bool:
        """Whether the jars for this kind of file system are there."""
        try:
            with _java_errors():
                self._classes.FileSystem.getFileSystemClass(scheme, self._configuration)
        except OSError:
            return False
        return True

    def _open(self, uri: str) -> tuple[Any, Any]:
        # Hadoop takes a server with no path for the user's home folder on it.
        path = self._path_class(uri if split_uri(uri, has_options=False)[1] else f"{uri}/")
        return path.getFileSystem(self._configuration), path

    @_java_errors()
    def exists(self, uri: str) -> bool:
        system, path = self._open(uri)
        return bool(system.exists(path))

    @_java_errors()
    def is_filled_folder(self, uri: str) -> bool:
        system, path = self._open(uri)
        return bool(system.isDirectory(path) and system.listStatusIterator(path).hasNext())

    @_java_errors()
    def holds_only(self, uri: str, prefix: str) -> bool:
        """Whether this is a folder in which every name begins so."""
        system, path = self._open(uri)
        if not system.isDirectory(path):
            return False
        return all(child.getPath().getName().startswith(prefix) for child in system.listStatus(path))

    @_java_errors()
    def resolved(self, uri: str) -> str:
        """Where an existing path leads, through the file system's mount table and links."""
        system, path = self._open(uri)
        return str(system.resolvePath(path).toString())

    @_java_errors()
    def touch(self, uri: str) -> None:
        system, path = self._open(uri)
        system.create(path).close()

    @_java_errors()
    def remove(self, uri: str, recursive: bool = True) -> None:
        system, path = self._open(uri)
        system.delete(path, recursive)

    def remove_if_empty(self, uri: str) -> None:
        with suppress(OSError):
            self.remove(uri, recursive=False)

    @_java_errors()
    def file_size(self, uri: str) -> int | None:
        system, path = self._open(uri)
        return int(system.getFileStatus(path).getLen()) if system.exists(path) and system.isFile(path) else None

    @_java_errors()
    def children(self, uri: str) -> list[tuple[str, int | None, float]]:
        """The name, size and time in seconds of all that a folder holds. A folder has no size."""
        system, path = self._open(uri)
        statuses = system.listStatus(path) if system.isDirectory(path) else []
        return [
            (child.getPath().getName(), child.getLen() if child.isFile() else None, child.getModificationTime() / 1000)
            for child in statuses
        ]

    @_java_errors()
    def download(self, uri: str, local: str) -> None:
        system, path = self._open(uri)
        system.copyToLocalFile(False, path, self._path_class(f"file://{local}"), True)

    @_java_errors()
    def upload(self, local: str, uri: str) -> None:
        system, path = self._open(uri)
        system.copyFromLocalFile(False, True, self._path_class(f"file://{local}"), path)

    @_java_errors()
    def rename_over(self, old_uri: str, new_uri: str) -> None:
        """Replace a file. HDFS does it in one step."""
        rename_option = getattr(self._classes, "Options$Rename")
        options = self._gateway.new_array(rename_option, 1)
        options[0] = rename_option.OVERWRITE
        new_path = self._path_class(new_uri)
        context = self._classes.FileContext.getFileContext(new_path.toUri(), self._configuration)
        context.rename(self._path_class(old_uri), new_path, options)

    @_java_errors()
    def rename(self, old_uri: str, new_uri: str) -> None:
        system, old_path = self._open(old_uri)
        # Hadoop would move the folder into one that is there already.
        if self.exists(new_uri) or not system.rename(old_path, self._path_class(new_uri)):
            raise OSError(f"{old_uri} could not be renamed to {new_uri}")
