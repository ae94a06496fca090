"""What goes into the core, and what comes out.

Every event says when it happens, in seconds on any clock that only goes forward, and why. The core does
nothing with the cause but hand it back with the changes.
"""

from collections.abc import Iterable
from enum import IntEnum
from math import inf

from msgspec import Struct

from .entities import User
from .model import NO_TERMS, PolicyName, ServerSpec, Terms, Tuning, Where
from .plan import Motive


class Event(Struct, frozen=True, kw_only=True, gc=False):
    """Something that has happened, with its time and its cause."""

    at: float = 0.0
    cause: object = None


class Place(Event, frozen=True):
    """A join or a move."""

    user: str
    where: Where
    terms: Terms = NO_TERMS


class Gather(Event, frozen=True):
    """Joins or moves into one room, which choose its server together. Those who do not fit wait."""

    members: list[Place]


class Leave(Event, frozen=True):
    """A user has gone."""

    user: str
    at_once: bool = False  # it is no report that another could take back, so the user does not linger


class Deferred(Struct, gc=False):
    """A report that would take a served user off its server. It counts only if no other puts the user back in time."""

    report: Place | Leave
    since: float  # the first of such reports in a row


class Describe(Event, frozen=True):
    """A new server, or any change to one, its removal included."""

    spec: ServerSpec
    number: int | None = None  # a restored server keeps its own
    resuming: bool = False  # it is open again after a pause, which is no reason to move anyone


class Drain(Event, frozen=True):
    """Move one party off a draining server, if any has somewhere to go."""

    server: str


class Tick(Event, frozen=True):
    """Time has passed. It is needed once `Allocator.due` has come."""

    heard_until: float = inf  # reports made after this may still be on their way, so no later deadline counts


class Resume(Event, frozen=True):
    """Reports can be heard again. The time in which they could not has counted against nobody."""


class Announce(Event, frozen=True):
    """Report these users as changed, though they keep their server and level."""

    users: list[User]


class Saved(Struct, gc=False):
    """A user as the store has it."""

    user: str
    arrival: int
    where: Where
    terms: Terms
    server: str | None
    level: int  # CLOUD also for a level that no longer exists
    changed_at: float
    deferred: Place | Leave | None = None  # if it lingers


class SavedRoom(Struct, gc=False):
    """A room as the store has it. Its members say for themselves that they belong to it."""

    room: str
    server: str | None
    size: int
    opened: float | None
    kept: int


class Restore(Event, frozen=True):
    """Put users back as they were, in place of any of the same id, and repair only what is not valid now."""

    users: Iterable[Saved]
    rooms: Iterable[SavedRoom] = ()
    ended_rooms: Iterable[str] = ()


class Review(Event, frozen=True):
    """Offer servers to their waiting users, since capacity may be spare: after a restore, or after a pause."""

    servers: list[str]
    relevel: bool = False  # and decide their levels again
    pull: bool = False  # and bring in users who went next door while they were closed


class Retune(Event, frozen=True):
    """From now on this policy decides. Nobody is moved for it, unless its terms now rule its server out."""

    policy: PolicyName
    tuning: Tuning


class Order(IntEnum):
    """The order of publishing. What frees capacity goes before what takes it, so no server seems overbooked."""

    LEFT = 0
    TO_CLOUD = 1
    LOWERED = 2
    MOVED = 3
    SEATED_OR_RAISED = 4


class Change(Struct, gc=False):
    """A user whose assignment differs from what was last reported."""

    order: Order
    user: User
    left: bool
    moved: bool = False  # from one server to another
    relevelled: bool = False  # on the same server
    cause: object = None  # of the event
    motive: Motive | None = None  # of the decision, if one was needed
