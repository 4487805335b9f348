"""One file: its format by its suffix, and how to open it."""

from __future__ import annotations

import os
from dataclasses import dataclass

import pyarrow as pa
from pyarrow import fs

_SUFFIXES = {
    "parquet": (".parquet", ".pq", ".parq"),
    "orc": (".orc",),
    "csv": (".csv", ".tsv", ".tab", ".txt"),
    "jsonl": (".jsonl", ".ndjson", ".json"),
    "xlsx": (".xlsx", ".xlsm"),
    "delta": (".delta",),
}
_COMPRESSION = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}


def compression(path: str) -> str | None:
    return _COMPRESSION.get(os.path.splitext(path)[1].lower())


def format_of(path: str) -> str | None:
    name = path.rstrip("/").lower()
    name = os.path.splitext(name)[0] if compression(name) else name
    return next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)


@dataclass(frozen=True)
class File:
    path: str
    size: int
    modified: int = 0
    system: fs.FileSystem | None = None
    content: bytes | None = None  # when Spark fetched it, because PyArrow cannot

    def open(self) -> pa.NativeFile:
        if self.content is not None:
            return pa.BufferReader(self.content)
        return (self.system or fs.LocalFileSystem()).open_input_file(self.path)

    def stream(self) -> pa.NativeFile:
        codec = compression(self.path)
        return pa.CompressedInputStream(self.open(), codec) if codec else self.open()
