"""Backups. One is a SQLite state file, whichever store it came from, and it restores into either."""

import contextlib
from datetime import UTC, datetime
from pathlib import Path

import msgspec

from edgealloc.engine.recovery.loading import recover
from edgealloc.settings.schema import Settings
from edgealloc.store.base import KINDS, Records, Store
from edgealloc.store.memory import MemoryStore
from edgealloc.store.opening import open_store
from edgealloc.store.records import RevRecord, read
from edgealloc.store.sqlite import SqliteStore, move_durably, read_file, write_file
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.host import host

_PATIENCE_S = 3600


def backup(settings: Settings, file: Path) -> int:
    """Write the state as of one moment, and return the number of records. The file appears whole or not at all."""
    with contextlib.closing(open_store(settings, _PATIENCE_S)) as store:
        if file.resolve() == Path(store.name).resolve() or Path(f"{file}-wal").exists():
            raise EdgeallocError(f"{file} is a state in use; give the backup another name")
        if file.is_dir():
            raise EdgeallocError(f"{file} is a folder; give the name of a file")
        if not (count := _save(store, file)):
            raise EdgeallocError(f"{store.name} has no state for the prefix {settings.prefix}; check --prefix")
    return count


def _save(store: Store, file: Path) -> int:
    draft = file.with_name(f".{file.name}.{host().token()}")
    try:
        count = write_file(draft, store.dump())
    except OSError as error:
        raise EdgeallocError(f"{file}: cannot be written ({error.strerror})") from None
    if count > 0:
        move_durably(draft, file)
    draft.unlink(missing_ok=True)
    return max(count, 0)


def restore(settings: Settings, file: Path) -> tuple[int, Path | None]:
    """Make a backup the state. Return the number of its users, and the file that keeps the state it replaced."""
    saved = MemoryStore(str(file), read_file(file))
    engine = recover(saved, settings, None)  # which proves that a daemon can start from it
    suffix = f"before-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}"
    with contextlib.closing(open_store(settings, _PATIENCE_S)) as store:
        as_restored(saved, store)
        if isinstance(store, SqliteStore):
            return len(engine.allocator.users), store.replace(saved.dump(), suffix)
        if not store.acquire():
            raise EdgeallocError(
                f"a daemon leads {settings.prefix} in {store.name}; stop it and its standbys first, "
                f"and after a crash wait {settings.lease_s:g} s"
            )
        aside = Path(f"edgealloc-state.{suffix}")
        kept = _save(store, aside)
        records: Records = {kind: {key: None for key, _ in store.load(kind)} for kind in KINDS}
        for kind, key, value in saved.dump():
            records[kind][key] = msgspec.Raw(value)
        store.commit(records)
        return len(engine.allocator.users), aside if kept else None


class _Revision(msgspec.Struct):
    """Any of the state's own records, read only for its rev."""

    rev: int = 0


def as_restored(saved: MemoryStore, replaced: Store) -> None:
    """Mark a backup for the next start: devices have heard later revs than it holds, and of users that it lacks."""
    rev = max(_latest_rev(saved), _latest_rev(replaced))
    saved.commit({"meta": {"rev": RevRecord(rev, host().token(), renumber=True, sweep=True)}})


def _latest_rev(store: Store) -> int:
    with contextlib.suppress(EdgeallocError):  # the state that is being replaced may be damaged, or missing
        meta = MemoryStore(store.name, (row for row in store.dump() if row[0] == "meta"))
        return max((record.rev for _, record in read(meta, "meta", msgspec.json.Decoder(_Revision))), default=0)
    return 0
