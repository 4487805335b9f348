"""The one place that decides how a path is opened: by PyArrow, by deltalake and by Spark.

All three go to the same server. One that would go to another is not given the path.
`spark` is the session whose settings count. Without it, they are those of any Spark that this process has.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING
from urllib.parse import quote

import pyarrow as pa
from pyarrow import fs

from pas_spark.base.errors import PasError, first_line, safe_cause
from pas_spark.tables import paths
from pas_spark.tables.paths import CannotList
from pas_spark.tables.stores import s3
from pas_spark.tables.stores.hadoop import HadoopFiles
from pas_spark.tables.stores.spark_settings import store_settings

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_GOOGLES = "https://storage.googleapis.com"
_ADD_JAR = (
    "Add its jars to Spark. For S3 that is --packages org.apache.hadoop:hadoop-aws:VERSION, "
    "with the version of Spark's own Hadoop."
)
_CURES = {
    r"No FileSystem for scheme|Class org\.apache\.hadoop\.fs\.\S+ not found": _ADD_JAR,
    r"NO_SUCH_BUCKET|NoSuchBucket|UnknownStoreException|[Bb]ucket .*(not found|does not exist)": (
        "Check the bucket's name, or create it."
    ),
    r"ACCESS_DENIED|Access ?Denied|PERMISSION_DENIED|Permission denied|INVALID_ACCESS_KEY|SIGNATURE_DOES|\b403\b": (
        "Check the keys, and that they may list, read, write and delete there."
    ),
    r"NETWORK_CONNECTION|Connection refused|UnknownHost": "Check the endpoint, and that this machine can reach it.",
}


def explained(error: BaseException, summary: str | None = None) -> str:
    """What a store or Spark said, in one line, with the cure if one is known."""
    cause = summary or first_line(error)
    cure = next((cure for sign, cure in _CURES.items() if re.search(sign, str(error)[:2000])), "")
    return cause if cure in cause else f"{cause.rstrip('. ')}. {cure}"


def filesystem(path: str, spark: SparkSession | None = None) -> tuple[fs.FileSystem, str]:
    """PyArrow's file system, and the path as that writes it, with %20 and the like decoded."""
    if (local := paths.local_path(path)) is not None:
        return fs.LocalFileSystem(), local
    if paths.scheme(path) not in (*paths.OBJECT_SCHEMES, "hdfs"):
        raise CannotList(f"PyArrow does not know {paths.scheme(path)}: paths")
    try:
        if not paths.is_s3(path):
            _check_googles_own(path, spark)
            return tuple(fs.FileSystem.from_uri(paths.arrow_uri(path)))
        access = _s3_access(path, spark)
        access = replace(access, region=access.region or fs.resolve_s3_region(access.bucket))
        return s3.connect(access), access.bucket + paths.unquote(paths.split_uri(path)[1]).rstrip("/")
    except (pa.ArrowException, OSError, TypeError) as error:  # the last is for an unknown option
        raise CannotList(f"PyArrow cannot open it ({explained(error)})") from safe_cause(error)


def for_deltalake(path: str, spark: SparkSession | None = None) -> tuple[str, dict[str, str] | None]:
    """The table's URL and its storage options. `path` holds the key as it is stored."""
    if (local := paths.local_path(path)) is not None:
        return local, None
    server, place, _ = paths.split_uri(path)
    if paths.unquote(place) != place:
        raise PasError(f"deltalake would take the % in {path} for the start of a code, and open another. Rename it.")
    try:
        if paths.is_s3(path):
            access = _s3_access(path, spark)
            return f"s3://{access.bucket}{quote(place, safe='/=+:')}", access.delta_options()
        _check_googles_own(path, spark)
    except CannotList as reason:
        raise PasError(f"deltalake cannot open {path}: {reason}.") from reason
    return server + quote(place, safe="/=+:"), None


def for_spark(path: str, spark: SparkSession) -> str:
    """The path under the name that Spark opens it by. It is an error if Spark cannot."""
    scheme = paths.scheme(path)
    if scheme not in paths.OBJECT_SCHEMES:
        return path
    if paths.split_options(path)[1]:
        raise PasError(f"Spark cannot open {path}, as it knows no options in a path. Put them in Spark's settings.")
    if paths.is_s3(path) and not (access := s3.S3Access.of(path, store_settings(spark))).is_sparks_server:
        raise PasError(
            f"Spark would not look for {path} at {access.endpoint}, which the environment names. "
            "Set spark.hadoop.fs.s3a.endpoint to that too."
        )
    hadoop = HadoopFiles.of(spark)
    if hadoop is None or hadoop.knows(scheme):
        return path
    if paths.is_s3(path) and hadoop.knows("s3a"):
        return "s3a" + path[len(scheme) :]
    raise PasError(f"This Spark cannot open {scheme}: paths, such as {path}. {_ADD_JAR}")


def _s3_access(path: str, spark: SparkSession | None) -> s3.S3Access:
    access = s3.S3Access.of(path, store_settings(spark))
    if access.is_only_for_spark:
        raise CannotList(
            "Spark's settings name its endpoint, and neither they nor AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY "
            "give keys for it"
        )
    return access


def _check_googles_own(path: str, spark: SparkSession | None) -> None:
    if paths.scheme(path) in ("gs", "gcs") and "endpoint_override=" not in path:
        named = store_settings(spark).get("fs.gs.storage.root.url", _GOOGLES)
        if named.rstrip("/") != _GOOGLES:
            raise CannotList("Spark's settings name its endpoint")
