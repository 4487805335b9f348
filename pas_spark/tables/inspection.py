"""Telling the format of a set of files, and reading the head or footer of each."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pyarrow as pa

from pas_spark.base.errors import NoRows, PasError, first_line, listed
from pas_spark.tables.file import File, format_of
from pas_spark.tables.file_source import Layout
from pas_spark.tables.formats import decoding
from pas_spark.tables.formats.delimited import DelimitedLayout
from pas_spark.tables.formats.feather import FeatherLayout
from pas_spark.tables.formats.jsonl import JsonLayout
from pas_spark.tables.formats.orc import OrcLayout
from pas_spark.tables.formats.parquet import ParquetLayout
from pas_spark.tables.formats.workbook import SheetLayout
from pas_spark.tables.names import folded
from pas_spark.tables.source import Reading

_INSPECT: dict[str, Callable[[File, Reading], Layout]] = {
    "parquet": ParquetLayout.inspect,
    "orc": lambda file, _: OrcLayout.inspect(file),
    "feather": lambda file, _: FeatherLayout.inspect(file),
    "csv": DelimitedLayout.inspect,
    "jsonl": JsonLayout.inspect,
    "xlsx": SheetLayout.inspect,
}
_THREADS = 8
_SNIFFED_BYTES = 4096
_SIGNATURES = {
    "parquet": rb"PAR1",
    "orc": rb"ORC[^ -~]|ORC[ -~]{0,8}[\0-\x08]",
    "feather": rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff",
    "xlsx": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
}


def detect_format(path: str, files: list[File]) -> str:
    kinds = {_format(file, trust_suffix=len(files) > 1) for file in files if file.size} or {"parquet"}
    if len(kinds) > 1 or None in kinds:
        raise PasError(
            f"Cannot tell the format of {path} from {listed(os.path.basename(file.path) for file in files)}. "
            f"Give files of one kind ({', '.join(_INSPECT)} or delta), and name it by their suffix or, for the main "
            "input, with --input-format."
        )
    return str(kinds.pop())


def _format(file: File, trust_suffix: bool) -> str | None:
    """Exports are often misnamed: JSON as .txt, or tab-separated text as .xls."""
    by_suffix = format_of(file.path)
    if by_suffix and trust_suffix:
        return by_suffix
    try:
        with file.stream() as stream:
            head = stream.read(_SNIFFED_BYTES)
    except (OSError, pa.ArrowException) as error:
        raise PasError(f"Cannot read {file.path}: {first_line(error)}") from error
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    encoding = decoding.guess_encoding(head)
    text = head.decode(encoding if encoding.startswith("utf") else "latin-1", "replace").lstrip("\ufeff \t\r\n")
    if re.match(r'(\[\s*)?\{\s*"', text):
        return "jsonl"
    is_plain_text = text and not re.search(r"^<[!?a-zA-Z]|[\0-\x08]{2}|\0", text)
    return by_suffix or ("csv" if is_plain_text else None)


@contextmanager
def _unreadable(file: File, kind: str) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise PasError(f"Cannot read {file.path} as {kind}: {first_line(error)}") from error


def inspect_files(path: str, kind: str, files: list[File], reading: Reading) -> list[Layout]:
    def inspect(file: File) -> Layout:
        with _unreadable(file, kind):
            return _INSPECT[kind](file, reading)

    if not any(file.size for file in files):
        raise NoRows(f"{path} is empty: there are no rows to read.")
    with ThreadPoolExecutor(1 if kind == "xlsx" else _THREADS) as pool:
        layouts = list(pool.map(inspect, files))
    return _with_late_fields(files, layouts, reading) if kind == "jsonl" else layouts


def _with_late_fields(files: list[File], layouts: list[Layout], reading: Reading) -> list[Layout]:
    """Search beyond the heads of JSON files: for numbers until some file has them, and for keys in every file."""
    in_any_file = {folded(name) for layout in layouts for name in layout.schema.names}
    for index, file in enumerate(files):
        in_this_file = {folded(name) for name in layouts[index].schema.names}
        absent = []
        for name in reading.wanted:
            is_found = folded(name) in (in_any_file if name in reading.numeric else in_this_file)
            is_partition = f"/{folded(name)}=" in folded(file.path)
            if not (is_found or is_partition):
                absent.append(name)
        if absent:
            with _unreadable(file, "jsonl"):
                layouts[index] = JsonLayout.inspect(file, reading, absent)
            in_any_file |= {folded(name) for name in layouts[index].schema.names}
    return layouts
