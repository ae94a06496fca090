"""The live user, server and group. They are plain records; `State` keeps them consistent."""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from itertools import chain
from math import inf
from operator import attrgetter
from typing import Literal, NamedTuple

from .model import NO_TERMS, ServerSpec, Where

CLOUD = -1  # the level of a user without a server
NEVER = -inf  # as a time; one object for all users

by_number = attrgetter("number")
by_arrival = attrgetter("arrival")
by_spare = attrgetter("levels_with_newcomer", "spare")
in_turn = attrgetter("group.order", "arrival")  # QoEUA's order, among users of one kind


class Kind(NamedTuple):
    """What matters of a user on the server where it is."""

    priority: float
    top: int  # its highest level


class Binding(IntEnum):
    """How far a user is tied to its server."""

    FREE = 0
    BOUND = 1  # a policy may neither move it nor give its seat to another
    PINNED = 2  # and when not all fit, it is the last to go


Reason = Literal["no_coverage", "no_match", "no_capacity", "room_elsewhere", "room_full"]
Losses = tuple[float, ...]  # the QoE lost to the round trip at each server; empty if none, or if the policy ignores it
# What a policy knows of a user: the servers that may serve it, by number; its kind; its binding; and its losses.
Choices = tuple[tuple["Server", ...], Kind, Binding, Losses]


class Group:
    """Users who are interchangeable: of one kind, and with the same servers to choose from."""

    __slots__ = ("binding", "kind", "losses", "order", "servers", "size", "waiting")

    def __init__(self, servers: tuple[Server, ...], kind: Kind, binding: Binding, losses: Losses, number: int) -> None:
        self.servers = servers  # those that cover them and meet their terms, by number
        self.kind, self.binding, self.losses = kind, binding, losses
        self.order = len(servers), number  # QoEUA takes users with fewer servers first
        self.size = 0
        self.waiting: list[User] | None = None  # its cloud users by arrival, if it has any servers

    @property
    def choices(self) -> Choices:
        return self.servers, self.kind, self.binding, self.losses

    def loss(self, server: Server) -> float:
        return self.losses[self.servers.index(server)] if self.losses else 0.0


class User:
    """One device's stay: where it is, what it asks for, and what it has."""

    __slots__ = ("arrival", "changed_at", "group", "id", "level", "server", "terms", "unserved", "where")
    group: Group
    where: Where

    def __init__(self, user_id: str, arrival: int) -> None:
        self.id = user_id
        self.arrival = arrival  # of equals, the lower goes first
        self.terms = NO_TERMS
        self.unserved: Reason = "no_coverage"  # why it would be in the cloud
        self.server: Server | None = None
        self.level = CLOUD
        self.changed_at = NEVER  # when `steady` last chose to change it; what had to happen does not count

    def __repr__(self) -> str:
        return f"<User {self.id} on {self.server and self.server.id} at level {self.level}>"

    @property
    def position(self) -> tuple[float, float] | None:
        return self.where if isinstance(self.where, tuple) else None

    @property
    def covered(self) -> bool:
        """Whether any server covers it, be its terms what they may."""
        return self.unserved != "no_coverage"

    @property
    def reason(self) -> Reason | None:
        """Why it is in the cloud, if it is."""
        return self.unserved if self.server is None else None


class Cohort:
    """A server's users of one kind."""

    __slots__ = ("arriving", "levels", "size")

    def __init__(self, levels: int) -> None:
        self.levels: list[list[User]] = [[] for _ in range(levels)]  # each `in_turn`
        self.arriving: dict[User, None] = {}  # seated in this event, with their level still to be decided
        self.size = 0

    def __iter__(self) -> Iterator[User]:
        return chain(self.arriving, *self.levels)


class Queued(NamedTuple):
    """A waiting group's place in one server's queue."""

    loss: float
    order: tuple[int, int]
    group: Group


class Server:
    """A server with its users, and the indexes through which a policy finds its neighbours and who waits for it."""

    __slots__ = (
        "capacity", "cohorts", "counts", "has_seat", "id", "kept", "levels_with_newcomer", "limits", "number", "open",
        "size", "sources", "spare", "spec", "targets", "tops", "total", "volume", "waiting",
    )  # fmt: skip

    def __init__(self, spec: ServerSpec, number: int, levels: int) -> None:
        self.id = spec.id
        self.spec = spec
        self.number = number  # order of registration, which breaks ties
        self.open = False  # takes new users
        self.total = spec.capacity  # on a large server it follows the spec's in steps
        self.kept = 0  # seats, for the expected members of rooms
        self.capacity = spec.capacity  # the total less those seats, within which a policy finds seats
        self.volume = 0.0  # of the capacity
        self.limits = (0,) * levels  # how many users fit, if all have that level
        self.size = 0
        self.counts = [0] * levels  # its users by level,
        self.tops = [0] * levels  # and by their highest level
        self.cohorts: dict[Kind, Cohort] = {}
        self.waiting: dict[Kind, list[Queued]] = {}  # sorted
        self.targets: dict[Server, int] = {}  # where its users could move, and how many could
        self.sources: dict[Server, None] = {}  # the servers that have it as a target
        self.has_seat = False  # it is open, and one more user would fit if everyone had the lowest level
        # Servers are compared by spare capacity in two steps: how many levels everyone would reach with one more
        # user here, and then the volume left with everyone at the lowest level.
        self.levels_with_newcomer = 0
        self.spare = 0.0

    def __repr__(self) -> str:
        return f"<Server {self.id}, {self.spec.status}, with {self.counts} users by level>"

    @property
    def users(self) -> Iterator[User]:
        return chain.from_iterable(self.cohorts.values())

    @property
    def free_seats(self) -> int:
        """How many more users it would take, if all had the lowest level."""
        return self.limits[0] - self.size if self.has_seat else 0

    @property
    def capped(self) -> bool:
        """Whether some of its users cannot have the highest level."""
        return self.tops[-1] < self.size
