"""The one place that decides which files count."""

from __future__ import annotations

import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from urllib.parse import unquote

from pas_spark.base.errors import Absent, PasError, listed
from pas_spark.tables.file import File, format_of
from pas_spark.tables.listing.commit_logs import Commits, committed_by_stream
from pas_spark.tables.listing.pattern import ANY_DEPTH, wildcard_regex
from pas_spark.tables.listing.store import DELTA, HUDI, ICEBERG, STREAM, Store, parent, upwards

_NAMES = {DELTA: "Delta table", STREAM: "sink of a stream", HUDI: "Hudi table", ICEBERG: "Iceberg table"}
_EVERY_FILE = re.compile(r"\*+|(part-?)?\*(\.parquet|\.\*)?")


@dataclass(frozen=True)
class Files:
    files: list[File]
    is_as_spark_lists: bool  # then Spark can be given the path, which is quicker than giving it each file


@dataclass(frozen=True)
class DeltaRows:
    """The rows of a Delta table that meet any one of the `partitions`: a regex for each column that it names."""

    table: str
    partitions: tuple[dict[str, str], ...] = ({},)


def select(store: Store, given: str) -> Files | DeltaRows:
    """What a file, folder or pattern stands for. `given` is the path as the user wrote it."""
    pattern = store.pattern
    logs = store.signs.logs
    store.look_for_log(pattern.base)
    if pattern.is_plain and logs.get(pattern.base) == DELTA:
        return DeltaRows(store.uri(pattern.base))
    is_data = pattern.data_files().fullmatch
    is_visible = pattern.visible_files().fullmatch
    walked = store.walk()
    everything = {file.path: file for file in walked or ()}
    data = list(filter(is_data, everything))
    strays = {path for path in everything.keys() - data if is_visible(path) and everything[path].size}
    if walked is None or not (pattern.is_plain or data or strays):
        raise Absent(f"{given} {'does not exist' if pattern.is_plain else 'matches no file'}. Check the path.")
    files = [everything[path] for path in sorted([*data, *strays])]

    by_table = _by_table(store, given, files)
    for table in by_table:
        if table is not None and logs[table] in (HUDI, ICEBERG):
            raise _needs_own_reader(store, given, table)
        if table is not None and logs[table] == DELTA:
            return _delta_rows(store, given, table, is_alone=len(by_table) == 1)
    if strays:
        # A folder such as "old" may or may not be data, and Spark would skip it without a word.
        raise PasError(
            f"{given} holds {min(strays)[len(pattern.base) + 1 :]}, in a subfolder that is not named column=value. "
            f"Say which files to read with a pattern: '{given.rstrip('/')}/**' takes them all."
        )
    counted = _committed_by_markers(store, by_table.pop(None, []))
    for sink, sink_files in by_table.items():
        is_whole = pattern.is_plain and sink == pattern.base
        counted += committed_by_stream(store, str(sink), sink_files, is_whole=is_whole)

    left_out = everything.keys() - {file.path for file in counted}
    as_spark = pattern.is_plain and not by_table and all(_spark_skips(path[len(pattern.base) :]) for path in left_out)
    filled = [file for file in counted if file.size or file.path == pattern.base]
    return Files(sorted(filled, key=lambda file: file.path), as_spark)


def _spark_skips(below: str) -> bool:
    return bool(re.search(r"/(\.|_(?!metadata|common_metadata)[^/=]*(/|$))", below))


def _by_table(store: Store, given: str, files: list[File]) -> dict[str | None, list[File]]:
    """The files under the nearest folder that has a log. Those of no table are under None."""
    logs = store.signs.logs
    for folder in upwards(parent(store.pattern.base)):
        store.look_for_log(folder)

    folders: set[str] = set()
    level = {file.path.rpartition("/")[0] for file in files}
    while level := level - folders - {""}:
        folders |= level
        level = {folder.rpartition("/")[0] for folder in level}

    @cache
    def table_of(folder: str) -> str | None:
        return next((above for above in upwards(folder) if above in logs), None)

    for link, target in store.links(folders).items():
        for above in upwards(parent(target)):
            store.look_for_log(above)
        if link not in logs and (table := table_of(target)) is not None:
            raise PasError(f"{given} has a link into the {_NAMES[logs[table]]} {table}. Give the path {target}.")
    if not logs:
        return {None: files}
    by_table = defaultdict(list)
    for file in files:
        table = table_of(parent(file.path))
        # A sheet of labels may be kept in a table's folder. Only a stream's log speaks of text files.
        if table is not None and logs[table] != STREAM and format_of(file.path) in ("csv", "xlsx", "jsonl"):
            table = table if file.path.startswith(f"{table}/{logs[table]}/") else None
        by_table[table].append(file)
    return dict(by_table)


def _committed_by_markers(store: Store, files: list[File]) -> list[File]:
    if not store.signs.commit_folders:
        return files
    folders = {above for folder in {parent(file.path) for file in files} for above in upwards(folder)}
    marked = sorted(store.signs.commit_folders & folders)
    with ThreadPoolExecutor(8) as pool:
        commits = dict(zip(marked, pool.map(partial(Commits.of, store), marked), strict=True))
    # A write that replaces a whole table also removes the files in its subfolders.
    removed = {f"{folder}/{name}" for folder in marked for name in commits[folder].removed}

    def counts(path: str) -> bool:
        folder, _, name = path.rpartition("/")
        return path not in removed and (folder not in commits or commits[folder].counts(name))

    return [file for file in files if counts(file.path)]


def _needs_own_reader(store: Store, given: str, table: str) -> PasError:
    name = _NAMES[store.signs.logs[table]]
    uri = store.uri(table)
    return PasError(
        f"{given} has files of the {name} {uri}, and only that table's log says which of them count. Give table:NAME "
        f"with --engine spark, or the DataFrame spark.read.format({name.split()[0].lower()!r}).load({uri!r})."
    )


def _delta_rows(store: Store, given: str, table: str, is_alone: bool) -> DeltaRows:
    """Files say nothing of deleted rows or renamed columns, so a path becomes a condition on the table's partitions."""
    pattern = store.pattern
    uri = store.uri(table)
    depth = table.count("/") - pattern.base.count("/")
    if not is_alone or any(len(parts) < depth and ANY_DEPTH not in parts for parts in pattern.alternatives):
        raise PasError(
            f"{given} holds the Delta table {uri}, and only that table's log says which of its files count. "
            "Give each table's own folder as an input, and any other files as another."
        )
    conditions = []
    for parts in pattern.alternatives:
        if depth <= 0:
            inside = [*(re.sub(r"[*?\[]", r"\\\g<0>", n) for n in pattern.base[len(table) :].split("/")[1:]), *parts]
        else:
            inside = list(parts[min(depth, parts.index(ANY_DEPTH) if ANY_DEPTH in parts else depth) :])
        named = [name for name in inside if not _EVERY_FILE.fullmatch(name)]
        if odd := [name for name in named if not re.match(r"[^*?\[=]+=", name)]:
            raise PasError(
                f"{given} picks files inside the Delta table {uri} by the name {listed(odd[:1])}, but only the table's "
                f"log says which rows count. Give {uri}, or its folders named column=value."
            )
        pairs = (name.split("=", 1) for name in named)
        conditions.append({unquote(column): _value_regex(value) for column, value in pairs})
    return DeltaRows(uri, tuple(conditions))


def _value_regex(text: str) -> str:
    """A folder's name has %2F for a slash and the like. What is written that way is never a wildcard."""
    plain = re.sub(r"(%[0-9A-Fa-f]{2})+", lambda codes: "".join(f"\\{char}" for char in unquote(codes[0])), text)
    return rf"(?s)\A{wildcard_regex(plain, '.')}\z"
