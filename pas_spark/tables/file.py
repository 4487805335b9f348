"""One file: its format, and how to open it."""

from __future__ import annotations

import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import pyarrow as pa
from pyarrow import fs

from pas_spark.base.errors import PasError, first_line, listed

_SUFFIXES = {
    "parquet": (".parquet", ".pq", ".parq"),
    "orc": (".orc",),
    "feather": (".feather", ".arrow", ".arrows", ".ipc"),
    "csv": (".csv", ".tsv", ".tab", ".txt"),
    "jsonl": (".jsonl", ".ndjson", ".json"),
    "xlsx": (".xlsx", ".xlsm"),
    "delta": (".delta",),
}
_COMPRESSION = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd", ".xz": "xz", ".zip": "zip"}
_CODEC_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](?:1AY|\x17rE)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
}
# The entries by which an Excel or OpenDocument workbook differs from a zipped table.
_WORKBOOK_ENTRIES = {"[Content_Types].xml", "mimetype"}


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
    content: bytes | None = None  # when it came through a pipe, or Spark fetched it because PyArrow cannot

    def open(self) -> pa.NativeFile:
        """The bytes as they are stored."""
        if self.content is not None:
            return pa.BufferReader(self.content)
        return (self.system or fs.LocalFileSystem()).open_input_file(self.path)

    def codec(self) -> str | None:
        """Told by content, as a pipe has no suffix and a browser may unpack a download without renaming it."""
        with self.open() as stored:
            return _codec(stored)

    @contextmanager
    def stream(self) -> Iterator[IO[bytes]]:
        """The bytes, unpacked. Damage shows as an OSError."""
        try:
            with self.open() as stored, self._unpacking(stored) as stream:
                yield stream
        except (EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise OSError(f"it is damaged or cut short ({first_line(error)}). Copy it again.") from error

    def open_unpacked(self) -> pa.NativeFile:
        """For formats that are read out of order. A packed one is held in memory."""
        # Trusting a plain suffix saves a request for each of many files.
        if (format_of(self.path) and not compression(self.path)) or self.codec() is None:
            return self.open()
        with self.stream() as stream:
            return pa.BufferReader(stream.read())

    def _unpacking(self, stored: pa.NativeFile) -> pa.NativeFile:
        codec = _codec(stored)
        if codec == "zip":
            return self._only_entry(zipfile.ZipFile(stored))
        if codec == "xz":
            return lzma.LZMAFile(stored)
        return pa.CompressedInputStream(stored, codec) if codec else stored

    def _only_entry(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX/|_SUCCESS$)", name)]
        if len(names) != 1:
            raise PasError(
                f"{self.path} holds {listed(names) or 'nothing'}, not one file. Unzip it, and give the file or folder."
            )
        try:
            return archive.open(names[0])
        except RuntimeError as error:
            raise PasError(f"{self.path} has a password or an unusual compression. Unzip it first.") from error


def _codec(stored: pa.NativeFile) -> str | None:
    start = stored.read(8)
    codec = next((name for name, signature in _CODEC_SIGNATURES.items() if re.match(signature, start)), None)
    try:
        is_workbook = codec == "zip" and not _WORKBOOK_ENTRIES.isdisjoint(zipfile.ZipFile(stored).namelist())
    except zipfile.BadZipFile:
        is_workbook = False  # reading it will name the damage
    stored.seek(0)
    return None if is_workbook else codec
