"""Having Spark read the files that were chosen."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pas_spark.base.errors import NoRows, PasError, first_line, safe_cause
from pas_spark.tables import paths
from pas_spark.tables.file import File, format_of
from pas_spark.tables.file_source import FileSource
from pas_spark.tables.formats import decoding
from pas_spark.tables.frames import FrameSource, spark_schema
from pas_spark.tables.inspection import detect_format, inspect_files
from pas_spark.tables.listing.pattern import escaped
from pas_spark.tables.listing.selection import Files
from pas_spark.tables.listing.spark_store import binary_files
from pas_spark.tables.listing.store import Store, parent
from pas_spark.tables.source import Reading
from pas_spark.tables.stores import access

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession

_HEAD_BYTES = 4 * decoding.HEAD_BYTES


@contextmanager
def spark_errors(context: str) -> Iterator[None]:
    from pyspark.errors import PySparkException

    try:
        yield
    except Exception as error:
        if not isinstance(error, PySparkException) and type(error).__name__ != "Py4JJavaError":
            raise
        if "pas_spark[" in str(error):
            raise  # a task's own error, which the engine unwraps
        cause = first_line(Exception(str(error).partition("\n: ")[2] or error))
        raise PasError(f"{context}: {access.explained(error, cause)}") from safe_cause(error)


def _head() -> Column:
    """Enough to tell how a text is written, even if it is compressed. A zip file has its index at its end."""
    from pyspark.sql import functions as F

    return F.expr(f"IF(substring(content, 1, 2) = X'504B', content, substring(content, 1, {_HEAD_BYTES}))")


class FetchedSource(FileSource):
    """Text files that only Spark can open. It fetches each one whole, for the same reader to parse."""

    contents: Any  # a DataFrame of path and content

    def fetch(self) -> list[File]:
        fetched = {row.path: bytes(row.content) for row in self.contents.collect()}
        return [replace(file, content=fetched[file.path]) for file in self.files]


@dataclass(frozen=True)
class SparkReader:
    spark: SparkSession
    name: str  # the path as the user wrote it
    store: Store
    chosen: Files

    def open(self, reading: Reading) -> FrameSource | FetchedSource:
        files = self.chosen.files
        if not any(file.size for file in files):
            raise NoRows(f"{self.name} is empty: there are no rows to read.")
        for name in (file.path.rpartition("/")[2] for file in files):
            if name.startswith(".") or (name.startswith("_") and "=" not in name):
                raise PasError(f"Spark skips {name} in {self.name}, as its name begins with {name[0]}. Rename it.")
        kind = reading.format or detect_format(self.name, self._samples())
        with spark_errors(f"Spark cannot read {self.name} as {kind}"):
            return self._scan(kind, reading) if kind in ("parquet", "orc") else self._fetch(kind, reading)

    def _samples(self) -> list[File]:
        """For telling the format. Spark reads a whole file to give its head, so at most one is fetched."""
        files = self.chosen.files
        trusted = ("parquet", "orc") if len(files) == 1 else ("parquet", "orc", "feather", "csv", "jsonl", "xlsx")
        samples = [replace(file, content=b"") for file in files if format_of(file.path) in trusted]
        for file in [file for file in files if format_of(file.path) not in trusted][:1]:
            head = binary_files(self.spark, [self._glob(file.path)]).select(_head()).collect()[0][0]
            samples.append(replace(file, content=bytes(head)))
        return samples

    def _glob(self, path: str) -> str:
        return escaped(self._uri(path))

    def _uri(self, path: str) -> str:
        # The scheme is settled once, since that asks the JVM.
        uri = paths.spark_path(self.store.uri(path))
        return self._scheme + uri[len(paths.scheme(uri)) :] if paths.is_s3(uri) else uri

    @cached_property
    def _scheme(self) -> str:
        return paths.scheme(access.for_spark(self.name, self.spark))

    def _globs(self, files: list[File]) -> list[str]:
        if self.chosen.is_as_spark_lists:
            return [self._glob(self.store.pattern.base)]
        return [self._glob(file.path) for file in files]

    def _scan(self, kind: str, reading: Reading) -> FrameSource:
        from pyspark.sql import functions as F
        from pyspark.sql.types import StructType

        files = self.chosen.files
        partitions = paths.partition_table([file.path for file in files], self.name)
        # Left to itself, Spark would merge the partitions 007 and 7.
        exact = spark_schema(pa.schema([(name, values.type) for name, values in partitions.items()]))
        # Spark finds column=value folders only in an unbroken run below one folder.
        groups = defaultdict(list)
        for index, file in enumerate(files):
            groups[self._above_partitions(file) if partitions else None].append(index)

        def scan(top: str | None, members: list[int]) -> DataFrame:
            def reader() -> Any:
                merging = self.spark.read.format(kind).option("mergeSchema", "true")
                if top is None:
                    return merging.option("recursiveFileLookup", "true")
                return merging.option("basePath", self._uri(top))

            globs = self._globs([files[index] for index in members])
            frame = reader().load(globs)
            if top is None:
                return frame
            fields = [exact[field.name] if field.name in partitions else field for field in frame.schema.fields]
            frame = reader().schema(StructType(fields)).load(globs)
            for name in paths.partition_table([f"{top}/"], self.name):
                frame = frame.withColumn(name, F.lit(partitions[name][members[0]].as_py()).cast(exact[name].dataType))
            return frame

        frames = [scan(top, members) for top, members in groups.items()]
        union = reduce(lambda first, second: first.unionByName(second, allowMissingColumns=True), frames)
        return FrameSource(union, self.name, reading)

    def _above_partitions(self, file: File) -> str:
        folder = parent(file.path)
        while len(folder) > len(self.store.pattern.base) and "=" in folder.rpartition("/")[2]:
            folder = parent(folder)
        return folder

    def _fetch(self, kind: str, reading: Reading) -> FetchedSource:
        from pyspark.sql import functions as F

        listing = binary_files(self.spark, self._globs(self.chosen.files)).where("length > 0")
        head = _head() if kind in ("csv", "jsonl") else F.col("content")
        files = []
        layouts = []
        for row in listing.select("path", "length", head).toLocalIterator():
            files.append(File(row.path, row.length))
            layouts += inspect_files(self.name, kind, [replace(files[-1], content=bytes(row[2]))], reading)
        source = FetchedSource(self.name, kind, files, layouts)
        source.contents = listing.select("path", "content")
        return source
