"""A look at an input before any engine opens it."""

from __future__ import annotations

import os
from importlib.util import find_spec

import pyarrow as pa

from pas_spark.tables import paths
from pas_spark.tables.inspection import detect_format, inspect_files
from pas_spark.tables.listing.arrow_store import ArrowStore
from pas_spark.tables.listing.selection import DeltaRows, select
from pas_spark.tables.source import Reading
from pas_spark.tables.stores.places import ArrowPlace


def local_bytes(path: str, most: int, kind: str | None) -> int:
    """The stored size. Files of up to `most` bytes in all are looked into, and may raise NeedsSpark."""
    chosen = select(ArrowStore(path), path)
    if isinstance(chosen, DeltaRows):
        if not find_spec("deltalake"):
            raise paths.NeedsSpark("it is a Delta table, and deltalake is not installed")
        local = paths.local_path(chosen.table)
        if local is None:
            return sum(entry.size or 0 for entry in ArrowPlace.of(chosen.table, None).entries(recursive=True).values())
        folders = os.walk(local)
        return sum(os.lstat(os.path.join(folder, name)).st_size for folder, _, names in folders for name in names)
    size = sum(file.size for file in chosen.files)
    if size > most:
        return size
    found = kind or detect_format(path, chosen.files)
    if found in ("parquet", "orc"):
        layouts = inspect_files(path, found, chosen.files, Reading())
        if found == "orc" and any(_has_times(field.type) for layout in layouts for field in layout.schema):
            raise paths.NeedsSpark("ORC times depend on the zone of the program that wrote them")
    return size


def _has_times(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or any(_has_times(kind.field(at).type) for at in range(kind.num_fields))
