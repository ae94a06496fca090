"""A small SQLite file that one process keeps to itself."""

import sqlite3
from pathlib import Path

from .errors import EdgeallocError

_MODES = "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;"


def open_exclusively(path: Path, tables: str) -> sqlite3.Connection:
    """Only its owner can read it. What is written outlasts a kill, if not a power cut."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.touch(mode=0o600)
        db = sqlite3.connect(path, timeout=1)
        db.executescript(f"{_MODES} BEGIN EXCLUSIVE; {tables} COMMIT;")
    except (OSError, sqlite3.Error) as error:
        raise EdgeallocError(
            f"cannot use {path} ({error}); is a gateway of this name running? If not, give another --state"
        ) from None
    return db
