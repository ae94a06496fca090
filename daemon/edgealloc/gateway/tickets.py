"""The users who came over HTTP, kept in a file.

A player only shows its ticket, so after a restart nothing else would say who it is or where. Devices that publish
their position need no such memory.
"""

import sqlite3
from collections.abc import Iterator
from pathlib import Path

from edgealloc.system.errors import EdgeallocError

_OPEN = """
    PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
    BEGIN EXCLUSIVE;
    CREATE TABLE IF NOT EXISTS users (
        user TEXT PRIMARY KEY, ticket TEXT NOT NULL, place BLOB NOT NULL, assignment BLOB
    ) WITHOUT ROWID;
    COMMIT;
"""
Row = tuple[str, str, bytes, bytes | None]


class TicketFile:
    """Each user's ticket, place and last assignment. What is written outlasts a kill, if not a power cut."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.touch(mode=0o600)
            self._db = sqlite3.connect(path, timeout=1)
            self._db.executescript(_OPEN)
        except (OSError, sqlite3.Error) as error:
            raise EdgeallocError(
                f"cannot use {path} ({error}); stop any other gateway of this name, or give another --state"
            ) from None

    def rows(self) -> Iterator[Row]:
        try:
            yield from self._db.execute("SELECT user, ticket, place, assignment FROM users")
        except sqlite3.Error as error:
            raise EdgeallocError(f"{self._path} is damaged ({error}); move it away, which ends all tickets") from None

    def write(self, kept: list[Row], gone: list[str]) -> None:
        try:
            with self._db:
                self._db.executemany("INSERT OR REPLACE INTO users VALUES (?, ?, ?, ?)", kept)
                self._db.executemany("DELETE FROM users WHERE user = ?", ([user] for user in gone))
        except sqlite3.Error as error:
            raise EdgeallocError(f"cannot write {self._path} ({error}); is the disk full?") from None

    def close(self) -> None:
        self._db.close()
