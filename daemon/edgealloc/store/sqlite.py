"""The state in a SQLite file, held by a lock on its directory."""

import contextlib
import os
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec
from filelock import FileLock, Timeout

from edgealloc.system.errors import EdgeallocError

from .base import FORMAT_VERSION, Kind, Records, Row, StoreUnavailableError, check_version, damaged

FILE_NAME = "state.sqlite3"
_SCHEMA = f"""
    CREATE TABLE records (
        kind TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (kind, key)
    ) WITHOUT ROWID;
    PRAGMA user_version = {FORMAT_VERSION};
"""
# A batch goes in as one JSON object: row by row, this thread would queue for the interpreter each time.
_PUT = "INSERT OR REPLACE INTO records SELECT ?, key, value FROM json_each(?) WHERE type != 'null'"
_DELETE = "DELETE FROM records WHERE kind = ? AND key IN (SELECT value FROM json_each(?))"


def write_file(path: Path, rows: Iterable[Row]) -> int:
    """Write a new state file, readable by its owner only. Return the number of records."""
    path.unlink(missing_ok=True)
    path.touch(mode=0o600)
    try:
        with contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript(_SCHEMA)
            with db:
                return db.executemany("INSERT INTO records VALUES (?, ?, ?)", rows).rowcount
    except BaseException as error:
        path.unlink(missing_ok=True)
        if isinstance(error, sqlite3.Error):
            raise EdgeallocError(f"cannot write {path} ({error}); is the disk full?") from None
        raise


def move_durably(draft: Path, path: Path) -> None:
    draft.replace(path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _keep_owner(*paths: Path, like: Path) -> None:
    """Root may work on the state of a daemon that runs as another user, and must not lock that user out."""
    if os.name == "posix" and os.geteuid() == 0:
        owner = like.stat()
        for path in paths:
            with contextlib.suppress(FileNotFoundError):
                os.chown(path, owner.st_uid, owner.st_gid)


def read_file(path: Path) -> Iterator[Row]:
    """Yield a state file's records. One query sees one moment, however much is written meanwhile."""
    if not path.is_file():
        raise EdgeallocError(f"there is no state at {path}; check the path")
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            check_version(str(path), db.execute("PRAGMA user_version").fetchone()[0])
            yield from db.execute("SELECT kind, key, value FROM records")
    except sqlite3.DatabaseError as error:
        raise EdgeallocError(f"{path} is not a whole edgealloc state ({error})") from None


class SqliteStore:
    """The default store, for one daemon without a standby."""

    lease_s: float | None = None
    feed = None
    holder_lapsed = may_have_lost_commits = False

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE_NAME
        self.name = str(self._path)
        self._lock = FileLock(folder / "lock", thread_local=False)
        self._db: sqlite3.Connection | None = None

    def acquire(self, displace: bool = True) -> bool:
        if self._db is not None:
            return True
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock.acquire(timeout=1)
            if not self._path.exists():
                self._create()
            _keep_owner(Path(self._lock.lock_file), like=self._path)
            self._open()
        except Timeout:
            raise EdgeallocError(
                f"another daemon has locked the state in {self._path.parent}; "
                "stop it, or give this one its own --prefix and --state"
            ) from None
        except (OSError, sqlite3.OperationalError) as error:
            self.close()
            raise EdgeallocError(
                f"cannot use the state in {self._path.parent} ({error}); free disk space, or give a writable --state"
            ) from None
        except sqlite3.DatabaseError as error:
            self.close()
            raise damaged(self.name, error) from None
        except EdgeallocError:
            self.close()
            raise
        return True

    def _create(self) -> None:
        if Path(f"{self._path}-wal").exists():
            raise damaged(str(self._path.parent), f"{FILE_NAME} is gone, but its log is there")
        # Made under another name, so that a state file without a schema always means damage.
        draft = self._path.with_suffix(".new")
        write_file(draft, ())
        _keep_owner(draft, like=self._path.parent)
        draft.rename(self._path)

    def _open(self) -> None:
        if not self._path.stat().st_size:
            raise damaged(self.name, "the file is empty")
        db = self._db = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False, timeout=1)
        version = db.execute("PRAGMA user_version").fetchone()[0]
        check_version(self.name, version)
        if version < 1 or not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'records'").fetchone():
            raise damaged(self.name, "it is not an edgealloc state")
        verdict = db.execute("PRAGMA quick_check(1)").fetchone()[0]
        if verdict != "ok":
            raise damaged(self.name, " ".join(verdict.split()))
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "cache_size = -8000"):
            db.execute(f"PRAGMA {pragma}")

    def renew(self, seconds: float) -> None:
        """The lock lasts as long as the process."""

    def load(self, kind: Kind) -> Iterator[tuple[str, str]]:
        assert self._db is not None
        try:
            yield from self._db.execute("SELECT key, value FROM records WHERE kind = ?", [kind])
        except sqlite3.DatabaseError as error:
            raise damaged(self.name, error) from None

    def dump(self) -> Iterator[Row]:
        return read_file(self._path)

    def replace(self, rows: Iterable[Row], suffix: str) -> Path | None:
        """Make these rows the state, however damaged the present one is. Return where that one is kept."""
        draft, aside = self._path.with_suffix(".new"), Path(f"{self._path}.{suffix}")
        try:
            self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock.acquire(timeout=1)
        except Timeout:
            raise EdgeallocError(f"a daemon is running on the state in {self._path.parent}; stop it first") from None
        write_file(draft, rows)
        _keep_owner(draft, Path(self._lock.lock_file), like=self._path if self._path.exists() else self._path.parent)
        # The file goes before its log: a start in between is then refused, and never reads one without the other.
        for ending in ("", "-wal", "-shm"):
            with contextlib.suppress(FileNotFoundError):
                Path(f"{self._path}{ending}").rename(f"{aside}{ending}")
        move_durably(draft, self._path)
        return aside if aside.exists() else None

    def commit(self, records: Records) -> None:
        db = self._db
        assert db is not None
        try:
            db.execute("BEGIN IMMEDIATE")
            for kind, values in records.items():
                db.execute(_PUT, (kind, msgspec.json.encode(values).decode()))
                if gone := [key for key, value in values.items() if value is None]:
                    db.execute(_DELETE, (kind, msgspec.json.encode(gone).decode()))
            db.execute("COMMIT")
        except sqlite3.OperationalError as error:
            with contextlib.suppress(sqlite3.Error):
                db.rollback()
            raise StoreUnavailableError(f"cannot write {self.name} ({error}); is the disk full?") from None
        except sqlite3.DatabaseError as error:
            raise damaged(self.name, error) from None

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None
        self._lock.release()
