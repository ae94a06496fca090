"""The model store: SQLite's lock or PostgreSQL's lease, and commits that fail before or after they land."""

from collections.abc import Callable, Iterator

from edgealloc.store.base import DeposedError, Kind, Records, Row, StoreUnavailableError
from edgealloc.store.memory import MemoryStore

from .processes import Process


class Disk:
    def __init__(self, name: str, lease_s: float | None) -> None:
        self.content, self.lease_s = MemoryStore(name), lease_s
        self.holder: Process | None = None
        self.expires = 0.0
        self.failing = False
        self.on_commit: Callable[[Records], None] = lambda records: None


class ModelStore:
    def __init__(self, disk: Disk, process: Process) -> None:
        self._disk, self._process = disk, process
        self.name, self.lease_s = disk.content.name, disk.lease_s

    def _reach(self) -> None:
        if not self._process.step() or (self._disk.failing and self._process.random.random() < 0.7):
            raise StoreUnavailableError("the model disk fails")

    def acquire(self) -> bool:
        self._reach()
        disk, holder = self._disk, self._disk.holder
        if holder not in (None, self._process) and holder is not None:
            lapsed = not holder.running if self.lease_s is None else disk.expires <= holder.loop.time()
            if not lapsed:
                return False
        disk.holder = self._process
        self._extend()
        return True

    def _extend(self) -> None:
        if self._disk.holder is not self._process:
            raise DeposedError("another daemon has taken the lease")
        self._disk.expires = self._process.loop.time() + (self.lease_s or 0)

    def renew(self) -> None:
        self._reach()
        self._extend()

    def load(self, kind: Kind) -> Iterator[tuple[str, str]]:
        return self._disk.content.load(kind)

    def dump(self) -> Iterator[Row]:
        return self._disk.content.dump()

    def commit(self, records: Records) -> None:
        self._reach()
        self._extend()
        self._disk.content.commit(records)
        self._disk.on_commit(records)
        self._reach()  # it has landed, and the daemon may never know

    def close(self) -> None:
        """The lock goes with the process."""
