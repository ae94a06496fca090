"""What a shared gateway keeps on disk, for a restart during which the daemon cannot be asked."""

import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import msgspec

from edgealloc.system.errors import EdgeallocError
from edgealloc.system.sqlite import open_exclusively

Table = Literal["requests", "users", "clock"]
_TABLES = """
    CREATE TABLE IF NOT EXISTS requests (key INTEGER PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE IF NOT EXISTS users (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS clock (key TEXT PRIMARY KEY, value BLOB NOT NULL);
"""


class Notebook:
    """The requests that have no receipt yet, each user's last assignment, and how far ahead the stamps run."""

    def __init__(self, path: Path) -> None:
        self._path, self._db = path, open_exclusively(path, _TABLES)

    def read(self, table: Table, kind: type[Any]) -> Iterator[Any]:
        decode = msgspec.json.Decoder(kind).decode
        try:
            for (value,) in self._db.execute(f"SELECT value FROM {table} ORDER BY key"):
                yield decode(value)
        except (sqlite3.Error, msgspec.MsgspecError, TypeError) as error:
            raise EdgeallocError(f"{self._path} is damaged ({error}); move it away") from None

    def write(self, table: Table, rows: Iterable[tuple[int | str, object]]) -> None:
        """A value of None deletes."""
        try:
            with self._db:
                for key, value in rows:
                    if value is None:
                        self._db.execute(f"DELETE FROM {table} WHERE key = ?", [key])
                    else:
                        self._db.execute(f"REPLACE INTO {table} VALUES (?, ?)", (key, msgspec.json.encode(value)))
        except sqlite3.Error as error:
            raise EdgeallocError(f"cannot write {self._path} ({error}); is the disk full?") from None

    def close(self) -> None:
        self._db.close()
