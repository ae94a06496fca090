"""The model store: SQLite's lock or PostgreSQL's lease, and commits that fail before or after they land."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext

from edgealloc.store.base import Commit, DeposedError, Kind, Records, Row, StoreUnavailableError
from edgealloc.store.memory import MemoryStore

from .processes import Process

_EPOCH = 1 << 32  # as in PostgreSQL, each holder of the lease counts its commits from the next multiple


class Disk:
    """One database, which outlasts the daemons."""

    def __init__(self, name: str, lease_s: float | None) -> None:
        self.content, self.lease_s = MemoryStore(name), lease_s
        self.holder: Process | None = None
        self.expires = 0.0
        self.failing = False
        self.commits: list[Commit] = []
        self.number = 0  # of the last commit
        self.timeline = self.holders_timeline = 0  # the first rises when a copy is promoted
        self.on_commit: Callable[[Records], None] = lambda records: None

    def copy(self) -> "Disk":
        """Return a replica as of now, promoted."""
        disk = Disk(self.content.name, self.lease_s)
        disk.content, disk.commits = MemoryStore(self.content.name, self.content.dump()), self.commits[:]
        disk.holder, disk.expires, disk.number = self.holder, self.expires, self.number
        disk.timeline, disk.holders_timeline = self.timeline + 1, self.holders_timeline
        return disk

    def fail_over_to(self, replica: "Disk") -> None:
        self.content, self.commits, self.number = replica.content, replica.commits, replica.number
        self.timeline += 1


class ModelStore:
    """One daemon's connection to a disk."""

    def __init__(self, disk: Disk, process: Process) -> None:
        self.holder_lapsed = self.may_have_lost_commits = False
        self._number = 0  # of the latest commit that it has made or seen
        self._disk, self._process = disk, process
        self.name, self.lease_s = disk.content.name, disk.lease_s

    @property
    def feed(self) -> "ModelStore | None":
        return None if self.lease_s is None else self

    def _log(self, rows: list[tuple[Kind, str, str | None]], step: int = 1) -> None:
        self._disk.commits.append(Commit(self._disk.number + step, self._disk.number, rows))
        self._number = self._disk.number = self._disk.number + step

    def snapshot(self) -> AbstractContextManager[int]:
        self._reach()
        return nullcontext(self._disk.number)

    def after(self, number: int) -> tuple[list[Commit], int]:
        self._reach()
        start = bisect_right(self._disk.commits, number, key=lambda commit: commit.number)
        return self._disk.commits[start : start + 100], self._disk.number

    def stop(self) -> None:
        """The model keeps every commit."""

    def _reach(self) -> None:
        if not self._process.step() or (self._disk.failing and self._process.random.random() < 0.7):
            raise StoreUnavailableError("the model disk fails")

    def acquire(self, displace: bool = True) -> bool:
        self._reach()
        disk, holder = self._disk, self._disk.holder
        lost = disk.number < self._number or disk.timeline != disk.holders_timeline
        self._number = max(self._number, disk.number)
        if holder is not None and holder is not self._process and holder.running:
            self.holder_lapsed = self.lease_s is not None and disk.expires <= holder.loop.time()
            if not (self.holder_lapsed and displace):
                return False
        disk.holder = self._process
        self.may_have_lost_commits |= lost
        self._log([], _EPOCH - disk.number % _EPOCH)
        self._extend(self.lease_s or 0)
        return True

    def _fence(self) -> None:
        if self._disk.holder is not self._process or self._disk.number < self._number:
            raise DeposedError("another daemon has taken the lease, or the database has lost commits")

    def _extend(self, seconds: float) -> None:
        self._fence()
        self._disk.expires, self._disk.holders_timeline = self._process.loop.time() + seconds, self._disk.timeline

    def renew(self, seconds: float) -> None:
        self._reach()
        self._extend(seconds)

    def load(self, kind: Kind) -> Iterator[tuple[str, str]]:
        return self._disk.content.load(kind)

    def dump(self) -> Iterator[Row]:
        return self._disk.content.dump()

    def commit(self, records: Records) -> None:
        self._reach()
        self._fence()
        # The daemon lists them in the order of a set, which differs between processes. A history must not.
        records = {kind: dict(sorted(rows.items())) for kind, rows in records.items()}
        self._disk.content.commit(records)
        self.may_have_lost_commits = False
        self._log([(kind, key, self._disk.content.tables[kind].get(key)) for kind in records for key in records[kind]])
        self._disk.on_commit(records)
        self._reach()  # it has landed, and the daemon may never know

    def close(self) -> None:
        """The lock goes with the process."""
