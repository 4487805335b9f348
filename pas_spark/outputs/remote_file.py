"""One CSV, JSON or JSON Lines file on another machine. It is made from a local copy, and put back in one step."""

from __future__ import annotations

import os
import random
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import pyarrow as pa

from pas_spark.base.logs import log
from pas_spark.outputs.destination import Destination, diagnostics_path
from pas_spark.outputs.single_file import FileWriter
from pas_spark.outputs.writer import Describe, Writer
from pas_spark.tables.inputs import AnySource
from pas_spark.tables.stores.places import TEMPORARY, Place, write_id

# A turn is taken from a writer after so long, and more for a large file. That writer then starts again.
TURN_SECONDS = 30.0
_BYTES_PER_SECOND = 2 << 20
_ATTEMPTS = 3


class _TurnLost(OSError):
    pass


@dataclass
class RemoteFileWriter(Writer):
    destination: Destination
    place: Place

    def check(self, schema: pa.Schema | None = None) -> None:
        with self._local_copy() as copy:
            copy.check(schema)

    @contextmanager
    def _local_copy(self) -> Iterator[FileWriter]:
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(os.path.realpath(folder), "rows")
            if self.place.size() is None:
                if self.place.files(recursive=True):
                    raise self.destination.foreign_error("it is a folder, and the job writes a file")
            elif self.destination.run_id:
                self.place.download(path)
            elif not self.destination.overwrite:
                raise self.destination.exists_error()
            yield FileWriter(self.destination, path)

    def save_stream(self, tables: Iterable[pa.Table], schema: pa.Schema, describe: Describe) -> None:
        # The rows may take hours to come, and other runs must not wait for that.
        with tempfile.TemporaryFile() as spool:
            with pa.ipc.new_stream(spool, schema) as stream:
                for table in tables:
                    stream.write_table(table)
            diagnostics = describe()
            for attempt in range(1, _ATTEMPTS + 1):
                spool.seek(0)
                spooled = (pa.Table.from_batches([batch]) for batch in pa.ipc.open_stream(spool))
                try:
                    return self._replace(spooled, schema, lambda: diagnostics)
                except _TurnLost:
                    if attempt == _ATTEMPTS:
                        raise
                    log.info("Another writer came first; trying again.")

    def _replace(self, tables: Iterable[pa.Table], schema: pa.Schema, describe: Describe) -> None:
        run_id = self.destination.run_id
        with _turn(self.place) as check_turn, self._local_copy() as copy:
            copy.save_stream(tables, schema, describe)
            try:
                self.place.put(str(copy.path), check_turn)
            except OSError:
                check_turn()  # whoever took the turn has removed the staged file
                raise
            notes = diagnostics_path(str(copy.path), run_id)
            if os.path.exists(notes):
                self.place.beside(diagnostics_path(self.place.name, run_id)).put(notes)

    def read_back(self) -> AnySource:
        return FileWriter(self.destination, None).read_back()


@contextmanager
def _turn(place: Place) -> Iterator[Callable[[], None]]:
    """One writer at a time. Each puts a lock beside the file, and goes on only if a listing then shows no other.

    A writer whose lock is taken away can do no harm: either its last check fails, or the file that it was about to
    copy into place has been removed.
    """
    folder = place.folder()
    mine = folder / f"{TEMPORARY}{place.name}.{write_id()}.lock"
    is_staged = re.compile(rf"{re.escape(TEMPORARY + place.name)}(\.(.+\.)?diagnostics\.json)?\.\w{{12}}").fullmatch

    def check_turn() -> None:
        if mine.size() is None:
            raise _TurnLost("other runs kept taking its turn to write")

    try:
        while not _try_lock(place, mine):
            time.sleep(random.SystemRandom().uniform(0.1, 1.0))
        for name in filter(is_staged, folder.files()):
            (folder / name).remove()
        yield check_turn
    finally:
        with suppress(OSError):
            mine.remove()


def _try_lock(place: Place, mine: Place) -> bool:
    is_lock = re.compile(rf"{re.escape(TEMPORARY + place.name)}\.\w{{12}}\.lock").fullmatch
    mine.touch()
    entries = place.folder().entries()
    if mine.name not in entries:
        raise OSError("the store does not list a file that was just written, so runs cannot take turns")
    size = entries[place.name].size or 0 if place.name in entries else 0
    expiry = entries[mine.name].modified - TURN_SECONDS - size / _BYTES_PER_SECOND
    rivals = [name for name in entries if is_lock(name) and name != mine.name]
    if any(entries[name].modified > expiry for name in rivals):
        mine.remove()
        return False
    for name in rivals:
        place.beside(name).remove()
    return True
