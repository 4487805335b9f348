"""Asking the storage whether two names are one place, where the names themselves do not say.

A mount table, a mounted bucket or a second name of a server can make any two paths the same. The proof is a marker:
a file with a new random name, which is put in the output's folder and then looked for under the other name.
"""

from __future__ import annotations

import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pyarrow import fs

from pas_spark.base.errors import PasError, first_line
from pas_spark.base.logs import log
from pas_spark.outputs import atomic, footprint
from pas_spark.outputs.destination import DIAGNOSTICS
from pas_spark.tables import paths
from pas_spark.tables.listing.pattern import Pattern, escaped
from pas_spark.tables.listing.spark_store import binary_files, remote_exists
from pas_spark.tables.stores import access
from pas_spark.tables.stores.hadoop import HadoopFiles
from pas_spark.tables.stores.places import Place, open_place

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A DataFrame may have thousands of folders, and each look is a request to the store. The highest are looked at.
_MOST_FOLDERS = 20
_Exists = Callable[[str], bool]


@dataclass(frozen=True)
class _Marker:
    folder: str  # the output, or a folder above it
    name: str  # of the file, from that folder


def resolved(places: Sequence[str], spark: SparkSession | None) -> list[str]:
    """Further names of remote places: those that Hadoop's mount tables and links lead to."""
    remote = [place for place in places if paths.scheme(place) not in ("", *paths.OBJECT_SCHEMES)]
    remote = [place for place in remote if not paths.split_options(place)[1]]
    hadoop = HadoopFiles.of(spark) if remote else None
    if hadoop is None:
        return []
    targets = {}
    for place in _fewest_folders(remote):
        with suppress(Exception):  # Spark may not know this file system, or have no right to it
            existing = next(filter(hadoop.exists, paths.upwards(_fixed_part(place))))
            targets[existing] = footprint.absolute(hadoop.resolved(existing)).rstrip("/")
    return _respelt(remote, targets)


def under_outputs_name(
    places: Sequence[str], reader: SparkSession | None, output: str, writer: SparkSession | None
) -> list[str]:
    """Those `places` that prove to be in the same storage as the output, each spelt as the output is.

    `reader` and `writer` are the sessions that open the places and the output.
    """
    same_folders = dict(_same_files(places, output))
    unproven = [place for place in places if not _on_one_device(place, output)]
    if unproven:
        with ExitStack() as cleanup:
            try:
                marker = cleanup.enter_context(_marked(output, writer))
            except Exception as error:  # each store has its own errors. The write itself reports those that matter
                log.debug("No marker could be put near %s: %s", output, first_line(error))
                marker = None
            if marker:
                same_folders |= _folders_that_show(marker, unproven, reader or writer)
    return _respelt(places, same_folders)


def _respelt(places: Sequence[str], new_names: Mapping[str, str]) -> list[str]:
    """The places that are at or under one of the folders in `new_names`, with that folder's new name."""
    return [
        new_names[above] + place[len(above) :]
        for place, _ in map(paths.split_options, places)
        for above in paths.upwards(place)
        if above in new_names
    ]


def _fewest_folders(places: Sequence[str]) -> list[str]:
    """The places if they are few, and else the highest of the folders that hold them."""
    if len(places) <= _MOST_FOLDERS:
        return list(places)
    folders = {place.rpartition("/")[0] for place in places}
    return sorted(folders, key=lambda folder: (folder.count("/"), folder))[:_MOST_FOLDERS]


def _fixed_part(place: str) -> str:
    """What comes before any wildcard."""
    return Pattern.parse(place, os.path.lexists).base


def _identity(path: str) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = os.stat(path)
        return (status.st_dev, status.st_ino) if status.st_ino else None
    return None


def _same_files(places: Sequence[str], output: str) -> Iterator[tuple[str, str]]:
    """Pairs of local names for one file or folder: by a hard link, a second mount, or a disk that ignores case."""
    output_names = {_identity(above): above for above in paths.upwards(output)}
    output_names.pop(None, None)
    if output_names:
        for above in {above for place in places if not paths.scheme(place) for above in paths.upwards(place)}:
            identity = _identity(above)
            if identity in output_names:
                yield above, output_names[identity]


def _on_one_device(first: str, second: str) -> bool:
    """Then the operating system or the bucket has the last word, and no marker is needed."""
    if paths.is_s3(first) and paths.is_s3(second):
        return _bucket(first) == _bucket(second)

    def device(place: str) -> int | None:
        return next((identity[0] for identity in map(_identity, paths.upwards(place)) if identity), None)

    return not (paths.scheme(first) or paths.scheme(second)) and device(first) == device(second)


def _bucket(uri: str) -> tuple[str, str]:
    server, _, options = paths.split_uri(uri)
    return server.partition("://")[2], options


@contextmanager
def _marked(output: str, spark: SparkSession | None) -> Iterator[_Marker | None]:
    """The marker avoids an empty folder, which another run would then take for someone else's."""
    name = f"{atomic.TEMPORARY}marker-{uuid.uuid4().hex}"
    folders = paths.upwards(paths.split_options(output)[0])
    with ExitStack() as cleanup:
        placed = []

        def mark_remote(place: Place) -> None:
            for folder in folders:
                if place.is_filled():
                    (place / name).touch()
                    cleanup.callback(_remove_if_allowed, (place / name).remove)
                    placed.append(_Marker(folder, name))
                    return
                place = place.folder()

        if not paths.scheme(output):
            marker = Path(next(filter(_is_filled_local_folder, folders)), name)
            marker.write_bytes(b"")
            cleanup.callback(_remove_if_allowed, marker.unlink)
            placed.append(_Marker(str(marker.parent), name))
        else:
            try:
                open_place(output, spark, mark_remote)
            except OSError:
                if spark is None or HadoopFiles.of(spark):
                    raise
                placed += filter(None, [_file_as_marker(access.for_spark(output, spark), spark)])
        yield placed[0] if placed else None


def _remove_if_allowed(remove: Callable[[], None]) -> None:
    with suppress(OSError):  # some stores let a job add files, but not remove them
        remove()


def _is_filled_local_folder(path: str) -> bool:
    return os.path.isdir(path) and any(Path(path).iterdir())


def _file_as_marker(output: str, spark: SparkSession) -> _Marker | None:
    """Spark Connect could not remove a marker. A file of an earlier run's diagnostics has a random name too."""
    folder = output.rstrip("/")
    files = binary_files(spark, [escaped(f"{folder}/{DIAGNOSTICS}")]).inputFiles()
    if not files:
        return None
    below = paths.unquote(min(files)).rpartition(f"/{DIAGNOSTICS}/")[2]
    return _Marker(folder, f"{DIAGNOSTICS}/{below}")


def _folders_that_show(marker: _Marker, places: Sequence[str], spark: SparkSession | None) -> dict[str, str]:
    """For each folder that the marker is seen from, the name that it has on the output's side."""
    same_folders = {}
    for place in _fewest_folders(places):
        base = _fixed_part(paths.split_options(place)[0])
        # Either the marker is under the place, or it is in a folder above the place.
        under = [(base, outputs_name) for outputs_name in paths.upwards(marker.folder)]
        over = [(folder, marker.folder) for folder in paths.upwards(base)[1:]]
        for guesses in (under, over):
            same_folders.update(_proven(guesses, marker, _ways_to_look(place, spark)))
    return same_folders


def _proven(guesses: Sequence[tuple[str, str]], marker: _Marker, ways: Iterator[_Exists]) -> dict[str, str]:
    """The first guess that holds, if any. Each is a folder, and the name that it may have on the output's side."""
    with suppress(paths.NeedsSpark):
        for exists in ways:
            try:
                for folder, outputs_name in guesses:
                    candidate = f"{folder}{marker.folder[len(outputs_name) :]}/{marker.name}"
                    # Some stores say that every name exists.
                    if exists(candidate) and not exists(f"{candidate}-absent"):
                        return {folder: outputs_name}
                break
            except Exception as error:  # an unknown file system, or credentials that end below this folder
                log.debug("Could not look for a marker: %s", first_line(error))
    return {}


def _ways_to_look(place: str, spark: SparkSession | None) -> Iterator[_Exists]:
    """Functions that say whether a file near the place exists. Each is tried only if those before it fail."""
    if not paths.scheme(place):
        yield os.path.lexists
        return
    uri, options = paths.split_options(place)
    if spark is not None and (scheme := _scheme_for_spark(place, spark)):
        hadoop = HadoopFiles.of(spark)

        def spark_exists(file: str) -> bool:
            file = scheme + file[len(paths.scheme(file)) :]
            return hadoop.exists(file) if hadoop else remote_exists(escaped(file), spark)

        yield spark_exists
    server = paths.split_uri(uri, has_options=False)[0]
    system, root = access.filesystem(f"{server}/{options}", spark)

    def arrow_exists(file: str) -> bool:
        key = file.removeprefix(server)
        infos = [system.get_file_info(root.rstrip("/") + spelling) for spelling in {key, paths.unquote(key)}]
        return any(info.type != fs.FileType.NotFound for info in infos)

    yield arrow_exists


def _scheme_for_spark(place: str, spark: SparkSession) -> str | None:
    """None if Spark cannot open the place. Only PyArrow knows options, which may name another server."""
    with suppress(PasError):
        return None if paths.split_options(place)[1] else paths.scheme(access.for_spark(place, spark))
    return None
