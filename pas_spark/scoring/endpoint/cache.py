"""The answers that have been paid for. Each is saved as it arrives, so a killed run loses only its calls in flight."""

from __future__ import annotations

import json
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pas_spark.base.errors import PasError
from pas_spark.scoring.endpoint.replies import Verdict
from pas_spark.scoring.endpoint.stored_answers import StoredAnswers
from pas_spark.tables.paths import scheme
from pas_spark.tables.stores.access import explained

_FILE = "_answers.sqlite"  # readers of a folder of rows pass over such a name
_LOCK_SECONDS = 60  # another run may be writing


class AnswerCache:
    """Threads may share it. With no folder it keeps nothing beyond its own life."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        with self._guarded():
            self._stored = StoredAnswers(folder) if folder and scheme(folder) else None
            folder = None if self._stored else folder
            if folder:
                os.makedirs(folder, exist_ok=True)
            path = os.path.join(folder, _FILE) if folder else ":memory:"
            self._database = sqlite3.connect(path, timeout=_LOCK_SECONDS, isolation_level=None, check_same_thread=False)
            # A write then waits for no disk, and still outlives the process.
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA synchronous = NORMAL")
            self._database.execute("CREATE TABLE IF NOT EXISTS answers (question BLOB PRIMARY KEY, verdict TEXT)")
            if self._stored:
                self._database.executemany("REPLACE INTO answers VALUES (?, ?)", self._stored.load())

    def get(self, question: bytes) -> Verdict | None:
        with self._guarded():
            row = self._database.execute("SELECT verdict FROM answers WHERE question = ?", (question,)).fetchone()
        return Verdict(**json.loads(row[0])) if row else None

    def put(self, question: bytes, verdict: Verdict) -> None:
        with self._guarded():
            self._database.execute("REPLACE INTO answers VALUES (?, ?)", (question, json.dumps(vars(verdict))))
            if self._stored:
                self._stored.add(question, json.dumps(vars(verdict)))

    def close(self) -> None:
        with self._guarded():
            self._database.close()
            if self._stored:
                self._stored.save()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (OSError, sqlite3.Error) as error:
            raise PasError(f"Cannot use the cache {self._folder}: {explained(error)}") from None
