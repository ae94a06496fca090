"""The messages of the protocol, as values."""

from typing import Literal

from msgspec import Struct

from edgealloc.core.model import Terms, Where

ONLINE = b'{"status": "online"}'
OFFLINE = b'{"status": "offline"}'
ErrorCode = Literal[
    "bad_payload", "bad_field", "ignored_field", "over_limit", "retained", "unknown_server", "stale_seq", "stale_boot",
    "not_online", "unreported", "superseded",
    "has_left", "no_coverage", "no_match", "no_capacity", "room_elsewhere", "room_full",
]  # fmt: skip
OLD_CALL = b"{}"  # release 19c51a3 makes no announcements, but answers this server state with an error
MARKER = b'{"edgealloc_marker": '


def marker(token: str) -> bytes:
    """Return what the daemon sends to itself through its own subscriptions, and otherwise passes over."""
    return b'%b"%b"}' % (MARKER, token.encode())


class Number(Struct, frozen=True, gc=False):
    """An event's place in its gateway's order."""

    boot: str
    seq: int


class Placement(Struct, frozen=True, gc=False):
    """A join or a move: both say where the user now is."""

    type: Literal["join", "move"]
    user: str
    where: Where
    terms: Terms | None  # None: it keeps them
    number: Number | None = None


class Departure(Struct, frozen=True, gc=False):
    """A leave."""

    user: str
    number: Number | None = None


class Refusal(Struct, frozen=True):
    """What stands for an event, or for one user of a snapshot, that cannot be used."""

    field: str
    cause: str
    user: str | None = None
    number: Number | None = None
    code: ErrorCode = "bad_field"
    receipt: int | None = None  # if its gateway waits for one

    @property
    def remark(self) -> bool:
        """Whether only this key is ignored, and the rest of its message follows."""
        return self.code == "ignored_field"


class Snapshot(Struct, frozen=True):
    """A gateway's whole list of users, or one part of it. All parts have the same number."""

    users: list[object]  # each is decoded when it is applied, so that a long list causes no pause
    path: str
    answers_resync: bool = False
    number: Number | None = None
    beat_s: float | None = None
    part: int = 1
    parts: int = 1


class Beat(Struct, frozen=True, gc=False):
    """An idle gateway's word of how far it has got."""

    boot: str
    last: int
    beat_s: float | None


class Fix(Struct, frozen=True, omit_defaults=True, gc=False):
    """What a device says of a position that it has measured."""

    time: float | None = None  # Unix time, by its own clock
    accuracy_m: float = 0.0
    device: str = ""


class Assignment(Struct, frozen=True, omit_defaults=True, kw_only=True, gc=False):
    """Where a user is served. `server` is None for the cloud, and `reason` then says why."""

    user: str
    server: str | None
    endpoint: str | None
    level: str | None
    qoe: float
    reason: str | None = None
    room: str | None = None
    rev: int


class Announcement(Struct, omit_defaults=True):
    """What daemons say to each other, to find out whether two states share a prefix."""

    state: str
    daemon: str  # new for each term as leader
    since: float  # Unix time
    has_led: bool
    rev: int
    calling: bool = False
    answering: str | None = None  # the daemon that called
    outranks: str | None = None  # a daemon that has proved to lead from another copy of this state

    @property
    def rank(self) -> tuple[bool, float, str]:
        """The lower stays. Clocks differ, so having led counts first."""
        return not self.has_led, self.since, self.daemon


class Roster(Struct, omit_defaults=True):
    """A server's users with their levels: all of them, or the changes, where null is a user who has gone."""

    seq: int
    users: dict[str, str | None]
    full: bool = False
    more: bool = False
    leaving: bool = False  # in a full one: the daemon knows, and sends the server no more users
    rooms: dict[str, str] = {}  # for those of `users` who are in a room
