"""What goes into the core, and what comes out.

Every event says when it happens, in seconds on any clock that only goes forward, and why. The core does
nothing with the cause but hand it back with the changes.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from msgspec import Struct

from .entities import User
from .model import NO_TERMS, ServerSpec, Terms, Tuning, Where

if TYPE_CHECKING:
    from .policies import PolicyName


class Event(Struct, frozen=True, kw_only=True, gc=False):
    at: float = 0.0
    cause: object = None


class Place(Event, frozen=True):
    """A join or a move."""

    user: str
    where: Where
    terms: Terms = NO_TERMS


class Leave(Event, frozen=True):
    user: str


class Describe(Event, frozen=True):
    """A new server, or any change to one, its removal included."""

    spec: ServerSpec
    number: int | None = None  # a restored server keeps its own
    resuming: bool = False  # it is open again after a pause, which is no reason to move anyone


class Drain(Event, frozen=True):
    """Move one user off a draining server, if one has somewhere to go."""

    server: str


class Tick(Event, frozen=True):
    """Time has passed. It is needed once `Allocator.due` has come."""


class Announce(Event, frozen=True):
    """Report these users as changed, though they keep their server and level."""

    users: list[User]


class Saved(Struct, gc=False):
    user: str
    arrival: int
    where: Where
    terms: Terms
    server: str | None
    level: int  # CLOUD also for a level that no longer exists
    changed_at: float


class Restore(Event, frozen=True):
    """Put users back as they were, in place of any of the same id, and repair only what is not valid now."""

    users: Iterable[Saved]


class Review(Event, frozen=True):
    """Offer servers to their waiting users, after a restore under settings that may make room."""

    servers: list[str]
    relevel: bool = False  # and decide their levels again


class Retune(Event, frozen=True):
    """From now on this policy decides. Nobody is moved for it, unless its terms now rule its server out."""

    policy: "PolicyName"
    tuning: Tuning


class Change(Struct, gc=False):
    order: int  # what frees capacity sorts before what takes it
    user: User
    left: bool
    moved: bool  # from one server to another
    relevelled: bool  # on the same server
    cause: object
