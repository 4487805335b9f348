"""What Spark has been told about object stores, under Hadoop's names, such as fs.s3a.endpoint."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

from defusedxml import ElementTree

from pas_spark.base.errors import PasError, first_line
from pas_spark.tables.session import active_session, get_session, launched_by_platform
from pas_spark.tables.stores.hadoop import HadoopFiles

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_WANTED = (
    r"^fs\.(gs\.storage\.root\.url|s3a\.(bucket\..+\.)?(endpoint|endpoint\.region|connection\.ssl\.enabled"
    r"|access\.key|secret\.key|session\.token|aws\.credentials\.provider))$"
)
_PREFIX = "spark.hadoop."
_HIDDEN = "(redacted)"
_from_driver: Mapping[str, str] | None = None  # in a worker, which has no session to ask


def adopt(settings: Mapping[str, str]) -> None:
    """Make a worker open paths as its driver does."""
    global _from_driver
    _from_driver = settings


def session_at_hand() -> SparkSession | None:
    """The session that this process has, or that its platform has set up for it."""
    if (active := active_session()) is not None:
        return active
    # A session keeps the catalog that it starts with, and the run may yet name a table.
    return get_session(catalog=True) if _from_driver is None and launched_by_platform() else None


def store_settings(spark: SparkSession | None = None) -> Mapping[str, str]:
    """With no session, they are read from Spark's files, which needs no JVM."""
    spark = spark or session_at_hand()
    if spark is None:
        return _wanted(_in_files()) if _from_driver is None else _from_driver
    hadoop = HadoopFiles.of(spark)
    return _wanted(hadoop.settings(_WANTED).items() if hadoop else _of_server(spark))


def _wanted(settings: Iterable[tuple[str, str | None]]) -> dict[str, str]:
    """A later value of a name replaces an earlier one."""
    plain = ((name.removeprefix(_PREFIX), (value or "").strip()) for name, value in settings)
    return {name: value for name, value in plain if re.match(_WANTED, name) and value and _HIDDEN not in value}


def _of_server(spark: SparkSession) -> Iterator[tuple[str, str]]:
    """Spark Connect lists the session's settings. One of Hadoop's own files is told only when it is asked for."""
    with suppress(Exception):  # serverless hides its settings, and a stopped session has none
        yield from ((row[0], row[1]) for row in spark.sql("SET fs.s3a.endpoint").collect() if row[1] != "<undefined>")
    with suppress(Exception):
        listed = getattr(spark.conf, "getAll", None) or {row[0]: row[1] for row in spark.sql("SET").collect()}
        yield from listed.items()


def _in_files() -> Iterator[tuple[str, str | None]]:
    """In Spark's order of precedence, from the lowest."""
    spark_folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(os.environ.get("SPARK_HOME", ""), "conf")
    folders = [os.environ.get("YARN_CONF_DIR"), os.environ.get("HADOOP_CONF_DIR"), spark_folder]
    for folder in folders:
        if folder and os.path.isabs(folder):
            yield from _in_file(os.path.join(folder, "core-site.xml"))
    if os.path.isabs(spark_folder):
        yield from _in_file(os.path.join(spark_folder, "spark-defaults.conf"))
    for word in shlex.split(os.environ.get("PYSPARK_SUBMIT_ARGS", "")):
        name, _, value = word.removeprefix("--conf=").partition("=")
        yield name, value


def _in_file(path: str) -> list[tuple[str, str | None]]:
    if not os.path.exists(path):
        return []
    try:
        if path.endswith(".xml"):
            entries = ElementTree.parse(path).iter("property")
            pairs = [(entry.findtext("name", "").strip(), entry.findtext("value", "")) for entry in entries]
        else:
            with open(path, encoding="utf-8", errors="replace") as stream:
                lines = re.findall(r"^[ \t]*([^\s=:#!]+)[ \t]*[=:]?(.*)$", stream.read(), re.MULTILINE)
            pairs = [(name, re.sub(r"\\(.)", r"\1", value)) for name, value in lines]
    except (OSError, ValueError, SyntaxError) as error:
        raise PasError(f"Cannot read {path}, which may name the store's endpoint: {first_line(error)}") from error
    variable = re.compile(r"\$\{env\.(\w+)\}")
    return [(name, variable.sub(lambda found: os.environ.get(found[1], found[0]), value)) for name, value in pairs]
