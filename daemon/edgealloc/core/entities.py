"""The live user, group, room and server. They are plain records; `State` keeps them consistent."""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from itertools import chain
from math import inf
from operator import attrgetter
from typing import Literal, NamedTuple

from msgspec import Struct, field

from .model import Amounts, ServerSpec, Terms, Where

CLOUD = -1  # the level of a user without a server
NEVER = -inf  # as a time; one object for all users
DRAIN = 1e6  # added to the priority of a party on a draining server, so that it comes before all who wait

by_number = attrgetter("number")
by_arrival = attrgetter("arrival")
by_spare = attrgetter("levels_with_newcomer", "spare")
in_turn = attrgetter("group.order", "arrival")

Reason = Literal["no_coverage", "no_match", "no_capacity", "room_elsewhere", "room_full"]
# What keeps a waiting user from one server that covers it and meets its terms. web/waits.py puts each into words.
Obstacle = Literal["closed", "full", "kept", "claimed", "room", "harms_others", "saved", "edge", "no_value"]


class Kind(NamedTuple):
    """What matters of a user on the server where it is."""

    priority: float
    top: int  # its highest level


class Binding(IntEnum):
    """Who may take a user off its server. A policy may only if it is free."""

    FREE = 0
    DRAINING = 1  # the drain of its server
    MEMBER = 2  # a move of its whole room
    PINNED = 3  # nobody; and when not all fit, it is the last to go


FREE, DRAINING, MEMBER, PINNED = Binding
Losses = tuple[float, ...]  # the QoE lost to the round trip at each server; empty if none, or if the policy ignores it
Choices = tuple[tuple["Server", ...], Kind, Binding, Losses]


class Group(Struct, eq=False):
    """Users who are interchangeable: of one kind, and with the same servers to choose from."""

    servers: tuple[Server, ...]  # those that cover them and meet their terms, by number
    kind: Kind
    binding: Binding
    losses: Losses
    order: tuple[float, int, int]  # the higher priority first, then as in QoEUA those with fewer servers
    choices: Choices  # its first four fields, by which it is found
    size: int = 0
    waiting: list[User] | None = None  # by arrival: those in the cloud, or still to claim a seat for a drain

    def loss(self, server: Server) -> float:
        return self.losses[self.servers.index(server)] if self.losses else 0.0


_NO_GROUP = Group((), Kind(1, 0), FREE, (), (0, 0, 0), ((), Kind(1, 0), FREE, ()))  # until a new user has one


class User(Struct, eq=False):
    """One device's stay: where it is, what it asks for, and what it has."""

    id: str
    arrival: int  # of equals, the lower goes first
    where: Where
    terms: Terms
    group: Group = field(default_factory=lambda: _NO_GROUP)
    covered: bool = False  # by any server, be its terms what they may
    room: Room | None = None
    server: Server | None = None
    level: int = CLOUD
    changed_at: float = NEVER  # when its hold began; a change that had to happen starts none
    passed_over: dict[Server, Obstacle] | None = None  # why the policy last left it waiting for a seat there

    def __repr__(self) -> str:
        return f"<User {self.id} on {self.server and self.server.id} at level {self.level}>"

    @property
    def position(self) -> tuple[float, float] | None:
        return self.where if isinstance(self.where, tuple) else None

    @property
    def party(self) -> Party:
        """What is placed and moved as one. A room of one, which expects nobody, is just its user."""
        return self.room if self.room and self.room.shared else self

    @property
    def reason(self) -> Reason | None:
        """Why it is in the cloud, if it is."""
        if self.server is not None:
            return None
        if not self.group.servers:
            return "no_match" if self.covered else "no_coverage"
        if self.room is None:
            return "no_capacity"
        return "room_full" if self.room.server in (None, *self.group.servers) else "room_elsewhere"


class Room(Struct, eq=False):
    """A match, a call or a shared scene, with counts that let a join be decided without looking at its members."""

    id: str
    number: int
    server: Server | None = None  # where its served members are
    size: int = 0  # how many members are expected
    opened: float | None = None  # its first join; None once it no longer waits for anyone
    shared: bool = False  # it has several members, or expects more
    members: dict[User, None] = {}
    served: dict[User, None] = {}
    waiting: list[User] = []  # `in_turn`; only those whom some server could serve
    pinned: int = 0  # of its served members
    reach: dict[tuple[Server, ...], int] = {}  # its members by the servers that could serve them,
    weights: dict[tuple[Server, ...], int] = {}  # and their summed priority, in millionths
    priorities: dict[float, int] = {}
    queued: dict[Server, tuple[int, Entry]] = {}  # where it waits, and for how many seats
    last_event_at: float = NEVER  # when a member last came or went
    last_host: str | None = None
    moved_at: float = NEVER
    lacking_since: float = inf  # since when a move could have served more of it,
    moves_at: float = NEVER  # and when the policy will find that worth its cost

    def __repr__(self) -> str:
        return f"<Room {self.id} on {self.server and self.server.id}, {len(self.served)} of {len(self.members)} served>"

    @property
    def priority(self) -> float:
        return max(self.priorities)

    @property
    def missing(self) -> int:
        """How many members it still expects."""
        return 0 if self.opened is None else max(0, self.size - len(self.members))

    @property
    def kept(self) -> int:
        """How many seats are kept for them."""
        return self.server.reserved.get(self, 0) if self.server else 0


Party = User | Room


class Entry(NamedTuple):
    """A place in a server's queue. The lowest is the first."""

    rank: float  # the priority, negated
    loss: float
    servers: int  # that it could go to
    number: int
    waiter: Group | Room


class Server(Struct, eq=False):
    """A server with its users, and the indexes through which a policy finds its neighbours and who waits for it."""

    id: str
    spec: ServerSpec
    number: int  # order of registration, which breaks ties
    capacity: Amounts  # on a large server it follows the spec's in steps
    counts: list[int]  # its users by level,
    tops: list[int]  # and by their highest level
    volume: float = 0.0  # of the capacity
    limits: tuple[int, ...] = ()  # how many users fit, if all have that level
    open: bool = False  # takes new users
    changing: bool = False  # in slices, the last of which hand out its spare capacity
    last_event_at: float = NEVER  # of the latest event that has led to a change here

    size: int = 0
    kinds: dict[Kind, int] = {}
    groups: dict[Group, int] = {}
    cohorts: dict[int, list[list[User]]] = {}  # its users by highest level, then by level, each list `in_turn`
    arriving: dict[User, None] = {}  # seated in this event, with their level still to be decided
    rooms: dict[Room, None] = {}
    samples: int = 0  # taken of its users, so that each is another

    # A reserved seat is given to nobody else, but its capacity may raise others' levels meanwhile.
    reserved: dict[Party, int] = {}
    kept: int = 0  # of those seats: for its rooms' expected members,
    claimed: int = 0  # and for parties on draining servers
    claims: dict[Party, Server] = {}  # where its own parties have claimed seats
    booked: int = 0  # seats that are taken or reserved
    free_seats: int = 0  # how many more users it would take, if all had the lowest level
    # Its queue, by the seats that an entry needs, so that those who need more than are free cost nothing to pass.
    # Under 0 are the lone users in the cloud, who need one, and whom the policy may leave waiting.
    waiting: dict[int, list[Entry]] = {}
    obstacle: Obstacle | None = None  # why they were left waiting

    targets: dict[Server, int] = {}  # where its free users could move, with a count of their groups
    sources: dict[Server, int] = {}  # the servers that have it as a target
    room_targets: dict[Server, int] = {}  # likewise for members of rooms
    room_sources: dict[Server, int] = {}
    levels_reached: int = 0  # by all its users together, each stopping at its own highest
    # Servers are compared by spare capacity in two steps: how many levels everyone would reach with one more
    # user here, and then the volume left with everyone at the lowest level.
    levels_with_newcomer: int = 0
    spare: float = 0.0

    def __repr__(self) -> str:
        return f"<Server {self.id}, {self.spec.status}, with {self.counts} users by level>"

    @property
    def users(self) -> Iterator[User]:
        return chain(self.arriving, *chain.from_iterable(self.cohorts.values()))

    @property
    def excess(self) -> int:
        """How many more seats are taken or reserved than there are."""
        return self.booked - self.limits[0]

    def first_entitled(self, seats: int) -> Entry | None:
        """Return the first in its queue who needs at most so many seats, and gets them whatever the policy thinks."""
        return min([entries[0] for needed, entries in self.waiting.items() if 0 < needed <= seats], default=None)
