"""What a shared gateway keeps on disk, for a restart during which the daemon cannot be asked."""

import asyncio
import sqlite3
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec

from edgealloc.system.errors import EdgeallocError
from edgealloc.system.sqlite import open_exclusively

_TABLE = "CREATE TABLE IF NOT EXISTS notes (key TEXT, value); CREATE UNIQUE INDEX IF NOT EXISTS keys ON notes (key);"
_EVERY_S, _AFTER_FAILURE_S = 0.25, 10.0
_AT_ONCE = 500


class Notebook:
    """Values as JSON, each under a key `KIND/NAME`. Writing None deletes one."""

    def __init__(self, path: Path, on_error: Callable[[str], None]) -> None:
        self._path, self._db, self._on_error = path, open_exclusively(path, _TABLE), on_error
        self.unsaved: dict[str, object] = {}  # is written in the background, in this order
        self.failures = 0

    def read(self, kind: str, form: type[Any]) -> list[Any]:
        try:
            rows = self._db.execute("SELECT value FROM notes WHERE key GLOB ?", [f"{kind}/*"])
            return [msgspec.json.decode(value, type=form) for (value,) in rows]
        except (sqlite3.Error, msgspec.MsgspecError, TypeError) as error:
            raise EdgeallocError(f"{self._path} is damaged ({error}); move it away") from None

    def write(self, notes: dict[str, object]) -> bool:
        """Write these now, and return whether that worked."""
        try:
            with self._db:
                for key, value in notes.items():
                    if value is None:
                        self._db.execute("DELETE FROM notes WHERE key = ?", [key])
                    else:
                        self._db.execute("REPLACE INTO notes VALUES (?, ?)", (key, msgspec.json.encode(value)))
        except sqlite3.Error as error:
            self.failures += 1
            self._on_error(f"cannot write {self._path} ({error}); is the disk full?")
            return False
        return True

    async def run(self) -> None:
        while True:
            lot = dict(islice(self.unsaved.items(), _AT_ONCE))
            if is_saved := self.write(lot):
                for key in lot:
                    del self.unsaved[key]
            await asyncio.sleep(_AFTER_FAILURE_S if not is_saved else 0 if self.unsaved else _EVERY_S)

    def close(self) -> None:
        self.write(self.unsaved)
        self._db.close()
