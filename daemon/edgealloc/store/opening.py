"""The store that the settings name, and copying one into another."""

import contextlib
from pathlib import Path

import msgspec

from edgealloc.settings.schema import Settings, is_postgres
from edgealloc.system.errors import EdgeallocError

from .base import KINDS, Records, Store
from .sqlite import FILE_NAME, SqliteStore


def open_store(settings: Settings, patience_s: float = 30) -> Store:
    if not is_postgres(settings.state):
        return SqliteStore(Path(settings.state))
    try:
        from .postgres import PostgresStore
    except ImportError:
        raise EdgeallocError("state: PostgreSQL needs the extra postgres; pip install '.[postgres]'") from None
    return PostgresStore(settings.state, settings.prefix, settings.lease_s, patience_s)


def copy_state(folder: Path, settings: Settings) -> int:
    """Copy a SQLite state into an empty store, all or nothing. Return the number of records."""
    if not (folder / FILE_NAME).exists():
        raise EdgeallocError(f"{folder} holds no {FILE_NAME}; give the directory that --state named")
    with (
        contextlib.closing(SqliteStore(folder)) as source,
        contextlib.closing(open_store(settings, patience_s=3600)) as target,
    ):
        source.acquire()
        records: Records = {kind: {k: msgspec.Raw(v) for k, v in source.load(kind)} for kind in KINDS}
        if not target.acquire():
            raise EdgeallocError(f"a daemon leads {settings.prefix} in {target.name}; stop it first")
        if any(next(target.load(kind), None) for kind in KINDS):
            raise EdgeallocError(f"{target.name} has a state for {settings.prefix} already; nothing was copied")
        target.commit(records)
    return sum(map(len, records.values()))
