"""Whether a command that names no engine is worth starting Spark for."""

from __future__ import annotations

import os
from importlib.util import find_spec

from pas_spark.base.errors import PasError
from pas_spark.commands.run_outputs import table_outputs
from pas_spark.settings import Settings
from pas_spark.tables import catalog, paths
from pas_spark.tables.file import format_of
from pas_spark.tables.inputs import is_location
from pas_spark.tables.local_size import local_bytes
from pas_spark.tables.session import sign_of_spark

_MOST_MB = 256
# A model can take minutes over a few megabytes, and Spark gives each core and each GPU a copy of its own.
_MOST_MB_WITH_MODEL = 8


def choose_by_size(settings: Settings) -> tuple[str, str]:
    """The engine, and a clause that says why."""
    if reason := sign_of_spark() or _setting_for_spark(settings):
        return "spark", reason
    runs_model = settings.model is not None and not settings.endpoint
    size = 0
    most = _MOST_MB_WITH_MODEL if runs_model else _MOST_MB
    for data in filter(is_location, [*settings.input, *settings.unlabeled, *settings.labels, settings.known_moments]):
        try:
            size += local_bytes(os.fspath(data), (most << 20) - size, settings.input_format)
        except paths.NeedsSpark as cause:
            return "spark", f"only Spark can read {data}: {cause}"
        except (PasError, OSError):
            continue  # the run itself reports it, and needs no JVM for that
        if size > most << 20:
            return "spark", f"the input is over {most} MB" + (" and has a model" if runs_model else "")
    is_remote = any(paths.is_s3(os.fspath(data)) for data in filter(is_location, settings.input))
    return "local", "the input is small" + ("" if is_remote else " and on this machine")


def _setting_for_spark(settings: Settings) -> str | None:
    if settings.partitions or not settings.direct_read:
        return f"{'partitions' if settings.partitions else 'direct_read'} is set"
    read = [*settings.input, *settings.unlabeled, *settings.labels, settings.known_moments]
    if not settings.endpoint:  # a served model's name, such as llama3:8b, is no place
        read.append(settings.model)
    written = table_outputs(settings)
    for place in [*map(os.fspath, filter(is_location, read)), *written]:
        if catalog.is_table(place):
            return f"{place} is a catalog table"
        if paths.scheme(place) not in ("", "file") and not paths.is_s3(place):
            return f"{place} is neither on this machine nor on S3"
    if "delta" in (settings.output_format, *map(format_of, written)) and not find_spec("deltalake"):
        return "the output is a Delta table, and deltalake is not installed"
    return None
