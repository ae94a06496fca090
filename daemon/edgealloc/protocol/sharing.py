"""The messages of gateways that stand in for each other: their requests, and the daemon's feed to them.

Such a gateway owns nobody. Each request is stamped with the time at which it was made, and of two that say different
things the later counts, in whatever order and however often they arrive. A stamped `leave` ends any user, owned or
shared. A large `join_room` is cut as a snapshot is, with `part`, `parts` and one `stamp_us`. To get the feed:

1. Send `follow` every second or so, with a `receipt`. A feed ends after 30 s without one.
2. `seq` 1 begins a listing of all users. On a gap in `seq`, and after each connect, follow with a new `feed`.
3. A request's `receipt` is any whole number. When one comes back, send again all earlier requests that have none.
4. Keep your stamps ahead of `clock_us`. If a shared user is not listed, or its stamp goes back, send its join again
   with the stamp that you had: the daemon may have been restored.
"""

from collections.abc import Sequence
from typing import Any, get_args

from msgspec import Struct

from edgealloc.core.entities import Reason
from edgealloc.core.model import Terms, Where

from .lots import MESSAGE_BYTES
from .messages import Assignment, ErrorCode, Fix, Number, Snapshot

MIN_IDLE_S, MAX_IDLE_S = 0.1, 1e9
MAX_STAMP_US = 2**53
NO_SERVER: tuple[str, ...] = get_args(Reason)  # the codes with which a whole room is refused
DECLINED = (*NO_SERVER, "has_left")  # such a request was not wrong


class StampClock:
    """Unix time in microseconds. It runs ahead of the machine's clock as far as any stamp that it has seen."""

    def __init__(self) -> None:
        self.ahead_us = self._last_us = 0

    def read(self, wall: float) -> int:
        """Return a stamp later than all before."""
        self._last_us = max(int(wall * 1e6) + self.ahead_us, self._last_us + 1)
        return self._last_us

    def see(self, stamp_us: int, wall: float) -> None:
        self.ahead_us = max(self.ahead_us, stamp_us + 1 - int(wall * 1e6))


class Request(Struct, frozen=True, gc=False):
    """An event about users who belong to no gateway. Its type says which of the fields it has."""

    type: str
    user: str = ""
    where: Where | None = None  # None: it stays as it is,
    terms: Terms | None = None  # and so do these
    idle_s: float = 0.0  # a renewal's counts if it is the longer, and a follow's for the users that its gateway owned
    stamp_us: int | None = None  # None: it counts as it arrives
    receipt: int | None = None
    number: Number | None = None
    if_absent: bool = False
    fix: Fix | None = None
    device: str | None = None  # a leave with one is only the loss of that device
    users: Sequence[str] = ()  # who are renewed
    room: str = ""
    members: Snapshot | None = None  # who join the room, or a part of them
    feed: str = ""
    message_bytes: int = MESSAGE_BYTES


class Entry(Struct, omit_defaults=True, gc=False):
    """One user in a feed."""

    user: str
    assignment: Assignment | None = None  # None: it has left
    stamp_us: int | None = None  # of the request that last placed it; None if a gateway owns it
    # A shared user's join, from which a gateway can tell it again to a daemon that has lost it.
    lat: float | None = None
    lon: float | None = None
    servers: list[str] | dict[str, float | None] | None = None
    anywhere: bool = False
    terms: dict[str, Any] | None = None
    fix: Fix | None = None  # of its only device; a fix close to its position need not be passed on


class Refused(Struct, gc=False):
    """Why a request has changed nothing."""

    receipt: int
    code: ErrorCode
    field: str
    cause: str


class Feed(Struct, omit_defaults=True):
    """One message of a feed. The first ones list every user, and later ones those who have changed."""

    feed: str
    seq: int
    clock_us: int
    users: list[Entry] = []
    listed: bool = False  # the listing is complete
    receipts: list[int] = []  # of requests that have taken effect, as far as `users` and earlier messages show
    refused: list[Refused] = []
    cloud_endpoint: str | None = None
