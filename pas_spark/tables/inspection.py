"""Telling the format of a set of files, and reading the head or footer of each."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa

from pas_spark.base.errors import PasError, first_line, listed
from pas_spark.tables.file import File, format_of
from pas_spark.tables.file_source import FileSource, Layout
from pas_spark.tables.formats.columnar import OrcLayout, ParquetLayout
from pas_spark.tables.formats.delimited import DelimitedLayout
from pas_spark.tables.formats.jsonl import JsonLayout
from pas_spark.tables.formats.workbook import SheetLayout
from pas_spark.tables.names import find_column
from pas_spark.tables.source import Reading

_INSPECT: dict[str, Callable[[File, Reading], Layout]] = {
    "parquet": lambda file, _: ParquetLayout.inspect(file),
    "orc": lambda file, _: OrcLayout.inspect(file),
    "csv": DelimitedLayout.inspect,
    "jsonl": JsonLayout.inspect,
    "xlsx": SheetLayout.inspect,
}


def detect_format(path: str, files: list[File]) -> str:
    kinds = {format_of(file.path) or _magic(file) for file in files}
    if len(kinds) > 1 or None in kinds:
        raise PasError(
            f"Cannot tell the format of {path} from {listed(os.path.basename(file.path) for file in files)}. "
            f"Name files of one kind, or pass --input-format ({', '.join(_INSPECT)} or delta)."
        )
    return str(kinds.pop()) if kinds else "parquet"


def _magic(file: File) -> str | None:
    with file.open() as stream:
        head = stream.read(4)
    return "parquet" if head == b"PAR1" else "orc" if head.startswith(b"ORC") else None


def inspect_files(path: str, kind: str, files: list[File], reading: Reading) -> list[Layout]:
    def inspect(file: File) -> Layout:
        try:
            return _INSPECT[kind](file, reading)
        except (OSError, pa.ArrowException) as error:
            raise PasError(f"Cannot read {file.path} as {kind}: {first_line(error)}") from error

    if not any(file.size for file in files):
        raise PasError(f"{path} is empty: there are no rows to read.")
    with ThreadPoolExecutor(1 if kind == "xlsx" else 8) as pool:
        layouts = list(pool.map(inspect, files))
    for index, file in enumerate(files if kind == "jsonl" else ()):
        known = FileSource(path, kind, files, layouts).columns
        if not (absent := [name for name in reading.wanted if find_column(name, known, path) is None]):
            break
        layouts[index] = JsonLayout.inspect(file, reading, absent)
    return layouts
