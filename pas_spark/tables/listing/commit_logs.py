"""The two logs that only say which files count: that of a stream's sink, and the commit markers of Databricks."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from urllib.parse import unquote

from pas_spark.base.errors import PasError
from pas_spark.tables.file import File
from pas_spark.tables.listing.store import STREAM, TRANSACTION, Store

_BATCH = re.compile(r"\d+(\.compact)?")
MARKER = re.compile(r"_(started|committed)_\w+")


def committed_by_stream(store: Store, sink: str, files: list[File], is_whole: bool) -> list[File]:
    """A batch that failed leaves files, and its retry writes the same rows again."""
    logged = store.stream_files(sink)
    # The log has whole URIs, as the writer saw them, so only the names below the sink are compared.
    below = [tuple(file.path[len(sink) + 1 :].split("/")) for file in files]
    ends = {tuple(path.split("/")[-depth:]) for depth in set(map(len, below)) for path in logged}
    kept = [file for file, names in zip(files, below, strict=True) if names in ends]
    if is_whole and len(kept) < len(logged):
        raise PasError(
            f"The log of the stream that wrote {store.uri(sink)} names {len(logged):,} files, and only {len(kept):,} "
            "are there. Restore the others, or name the folders to read with a pattern."
        )
    return kept


def read_stream_log(store: Store, sink: str) -> set[str]:
    batches = store.read_small_files(f"{sink}/{STREAM}", _BATCH)
    number = {name: int(name.partition(".")[0]) for name in batches}
    # A compact file holds all the batches up to its own.
    first = max((number[name] for name in batches if name.endswith(".compact")), default=0)
    paths: set[str] = set()
    try:
        if not batches or not set(range(first, max(number.values()) + 1)) <= set(number.values()):
            raise ValueError("a batch is missing")
        for name in sorted((name for name in batches if number[name] >= first), key=number.__getitem__):
            version, *entries = batches[name].decode().splitlines()
            if version != "v1":
                raise ValueError("its version is not known")
            for entry in map(json.loads, filter(None, entries)):
                (paths.discard if entry.get("action") == "delete" else paths.add)(unquote(entry["path"]))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise PasError(
            f"A stream wrote {store.uri(sink)}, and its log, {STREAM}, which says which files count, cannot be read "
            f"({error}). Restore the log. If every file is known to count, copy them to another folder."
        ) from error
    return paths


class Commits:
    """A folder's markers, which Databricks writes, and this job too on an object store.

    A write leaves _started_ID, files with -tid-ID- in their names, and at last _committed_ID, which lists them.
    """

    def __init__(self, markers: Mapping[str, bytes], folder: str) -> None:
        self._folder = folder
        self._added: dict[str, set[str]] = {}
        self.removed: set[str] = set()  # paths from the folder
        try:
            for name, content in markers.items():
                if name.startswith("_committed_"):
                    commit = json.loads(content)
                    self._added[name.removeprefix("_committed_")] = set(commit["added"])
                    self.removed.update(commit.get("removed", ()))
        except (ValueError, KeyError, TypeError) as error:
            raise self._unclear(f"{name} cannot be read") from error
        started = {name.removeprefix("_started_") for name in markers if name.startswith("_started_")}
        self._unfinished = started - set(self._added)

    @classmethod
    def of(cls, store: Store, folder: str) -> Commits:
        return cls(store.read_small_files(folder, MARKER), store.uri(folder))

    def counts(self, name: str) -> bool:
        """Whether a file in the folder itself holds rows of the table."""
        match = TRANSACTION.search(name)
        write = match[1] if match else None
        if name in self.removed or write in self._unfinished:
            return False
        if write is None and self._unfinished and not any(name in names for names in self._added.values()):
            raise self._unclear(f"{name} may belong to a write that never finished")
        # Old markers are cleared away, so the files of a write that has none are committed.
        return write not in self._added or name in self._added[write]

    def _unclear(self, why: str) -> PasError:
        return PasError(
            f"Databricks wrote {self._folder}, and its commit markers (_started_ and _committed_) do not show which "
            f"files count: {why}. Read it there with spark.read, and give the DataFrame."
        )
