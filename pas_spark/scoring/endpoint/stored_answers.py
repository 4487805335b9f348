"""A cache on an object store, where no file can be added to. Each few seconds' answers become a file of their own."""

from __future__ import annotations

import json
import time
from contextlib import suppress

from pas_spark.outputs.writer_choice import writable_file
from pas_spark.tables import paths
from pas_spark.tables.session import active_session
from pas_spark.tables.stores.places import write_id

SAVE_SECONDS = 5.0
MOST_FILES = 32  # with more, they are merged into one
_PREFIX = "_answers-"  # readers of a folder of rows pass over such a name


class StoredAnswers:
    """Pairs of a question's digest and its verdict as JSON. Runs at once never write the same file."""

    def __init__(self, folder: str) -> None:
        self._folder = writable_file(paths.joined(folder, _PREFIX), active_session()).folder()
        self._unsaved: dict[str, str] = {}
        self._saved_at = time.monotonic()

    def load(self) -> list[tuple[bytes, str]]:
        answers: dict[str, str] = {}
        read: set[str] = set()
        # Another run may merge a file into a new one while this reads.
        while unread := {name for name in self._folder.files() if name.startswith(_PREFIX)} - read:
            for name in unread:
                with suppress(FileNotFoundError):
                    answers |= json.loads((self._folder / name).read())
            read |= unread
        if len(read) > MOST_FILES:
            self._write(answers)
            for name in read:
                (self._folder / name).remove()
        return [(bytes.fromhex(question), verdict) for question, verdict in answers.items()]

    def add(self, question: bytes, verdict: str) -> None:
        self._unsaved[question.hex()] = verdict
        if time.monotonic() - self._saved_at >= SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            self._write(self._unsaved)
        self._unsaved = {}
        self._saved_at = time.monotonic()

    def _write(self, answers: dict[str, str]) -> None:
        (self._folder / f"{_PREFIX}{write_id()}.json").write(json.dumps(answers).encode())
