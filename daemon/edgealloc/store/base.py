"""What the daemon asks of a store. Every call blocks, so the daemon makes them off its event loop."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Literal, NamedTuple, Protocol, get_args

from edgealloc.system.errors import EdgeallocError

FORMAT_VERSION = 1

Kind = Literal["meta", "server", "health", "gateway", "ahead", "user", "inbox", "room", "shared"]
KINDS: tuple[Kind, ...] = get_args(Kind)
Row = tuple[Kind, str, str]  # kind, key and JSON
Records = dict[Kind, dict[str, object]]  # a value is encoded as a JSON array or object; None deletes


class StoreUnavailableError(EdgeallocError):
    """The store cannot be used now, but may be later: a full disk, or a database that is away."""


class DeposedError(EdgeallocError):
    """Another daemon has taken the lease."""


class Commit(NamedTuple):
    """One of the leader's commits, as a standby reads it."""

    number: int  # rises from commit to commit, also from one leader to the next
    previous: int
    rows: list[tuple[Kind, str, str | None]]


class Feed(Protocol):
    """The leader's commits, for a standby."""

    def snapshot(self) -> AbstractContextManager[int | None]:
        """Have the store's `load` see one moment. Yield its last commit, or None if the leader keeps no feed."""

    def after(self, number: int) -> tuple[list[Commit], int]:
        """Return some of the next commits, and the number of the latest. Earlier ones may be dropped."""

    def stop(self) -> None: ...


class Store(Protocol):
    """Keeps the state, and lets one daemon at a time write it."""

    name: str  # fit for a log: no password
    lease_s: float | None  # None where holding the store cannot lapse
    # What the last `acquire` found:
    holder_lapsed: bool  # the leader lives, and has not renewed its lease
    may_have_lost_commits: bool  # the database has gone back in time, or is a promoted copy

    @property
    def feed(self) -> Feed | None: ...

    def acquire(self, displace: bool = True) -> bool:
        """Become the one writer, or return False. Only with `displace` is a living leader's lapsed lease taken."""

    def renew(self, seconds: float) -> None:
        """Have the lease end in so many seconds, or raise `DeposedError`."""

    def load(self, kind: Kind) -> Iterator[tuple[str, str]]:
        """Yield the key and the JSON of every record of a kind."""

    def dump(self) -> Iterator[Row]:
        """Yield every record as of one moment. It needs no `acquire`, and does not hold up the writer."""

    def commit(self, records: Records) -> None:
        """Write all or nothing, durably. After `StoreUnavailableError` it is safe to repeat."""

    def close(self) -> None: ...


def check_version(name: str, version: int) -> None:
    if version > FORMAT_VERSION:
        raise EdgeallocError(
            f"the state in {name} has format {version}, newer than this program's {FORMAT_VERSION}; upgrade edgealloc"
        )


def damaged(name: str, cause: object) -> EdgeallocError:
    return EdgeallocError(f"the state in {name} is damaged ({cause}); restore a backup, or move it away to start empty")
