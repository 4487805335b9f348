"""What the name of an output promises."""

from __future__ import annotations

import os

from pas_spark.base.errors import PasError
from pas_spark.tables.paths import split_options

_FORMATS = {
    suffix: format
    for format, suffixes in {
        "parquet": (".parquet", ".pq", ".parq"),
        "csv": (".csv", ".tsv", ".tab", ".txt"),
        "jsonl": (".jsonl", ".ndjson"),
        "json": (".json",),
        "delta": (".delta",),
    }.items()
    for suffix in suffixes
}
# The other formats that a name allows, when one is asked for.
_ALSO = {".txt": ("jsonl",), ".json": ("jsonl",), ".parquet": ("delta",)}
# Any other ending, as in estimates.v2, is taken for part of a folder's name.
_CURES = {
    suffix: cure
    for suffixes, cure in {
        ".xlsx .xlsm .xls .xlsb .xslx .ods .numbers .cvs": "End it in .csv, which spreadsheets open",
        ".html .htm .pdf .png .svg .jpg .jpeg": "For a page, use --report with a name that ends in .html",
        ".gz .gzip .bz2 .zst .zstd .xz .lz4 .snappy .zip .tar .tgz .7z": "Leave out the compression suffix",
        ".orc .avro .feather .arrow .arrows .ipc .lance .h5 .hdf5 .pkl .pickle .npy .npz .pt .db .sqlite .sqlite3 "
        ".duckdb .sql .dta .sav .rds .rdata .sas7bdat .mat .xml .yaml .yml .toml .md .rst .tex .rtf .doc .docx .psv "
        ".geojson .ipynb": "End it in .csv, .json or .jsonl, or give a folder for Parquet",
    }.items()
    for suffix in suffixes.split()
}


def suffix_of(location: str) -> str:
    return os.path.splitext(split_options(location)[0].rstrip("/"))[1].lower()


def format_named(location: str) -> str:
    return _FORMATS.get(suffix_of(location), "parquet")


def broken_promise(location: str, format: str) -> PasError | None:
    """Why a new output of this format may not have this name."""
    suffix = suffix_of(location)
    if suffix in _CURES:
        return PasError(f"Cannot write {location} in that format: the job writes no {suffix} files. {_CURES[suffix]}.")
    if format not in (_FORMATS.get(suffix, format), *_ALSO.get(suffix, ())):
        return PasError(
            f"{location} is named as {_FORMATS[suffix]}, but output_format is {format}. Rename it, or leave "
            "output_format out."
        )
    return None
