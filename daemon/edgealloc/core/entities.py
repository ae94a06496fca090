"""The live user, server and group. They are plain records; `State` keeps them consistent."""

from __future__ import annotations

from array import array
from operator import attrgetter
from typing import TYPE_CHECKING

from sortedcontainers import SortedList

from .model import ServerSpec

if TYPE_CHECKING:
    from .knapsack import Plan

Where = tuple[float, float] | list[str]  # a position, or the ids of the servers that can reach the user
CLOUD = -1  # the level of a user without a server

# A rank packs (level, covering servers, group, arrival) into one integer, most significant first.
GROUP_SHIFT = 48
ARRIVAL_MASK = (1 << GROUP_SHIFT) - 1
COVERS_SHIFT = 96
LEVEL_SHIFT = 120

by_rank = attrgetter("rank")
by_number = attrgetter("number")
by_arrival = attrgetter("arrival")
by_room = attrgetter("headroom", "spare")


class Group:
    """The users that the same servers cover. To a policy they are interchangeable."""

    __slots__ = ("rank", "servers", "size", "waiting")

    def __init__(self, servers: tuple[Server, ...], number: int) -> None:
        self.servers = servers
        self.rank = len(servers) << COVERS_SHIFT | number << GROUP_SHIFT  # QoEUA's order
        self.size = 0
        self.waiting: list[User] | None = None  # its cloud users by arrival, if any server covers them

    def __lt__(self, other: Group) -> bool:
        return self.rank < other.rank


class User:
    """There can be millions, so each field counts."""

    __slots__ = (
        "earlier", "gateway", "group", "id", "later", "level", "named", "position", "rank", "rev", "server", "slot",
    )  # fmt: skip
    group: Group

    def __init__(self, user_id: str, arrival: int) -> None:
        self.id = user_id
        self.position = 0j  # latitude and longitude, in half the memory of two floats
        self.named: tuple[str, ...] | None = None  # when set, the position means nothing
        self.slot = 0  # its place in its grid cell
        self.server: Server | None = None
        self.level = CLOUD
        self.rank = arrival  # in the cloud it is the arrival alone
        # Carried for the daemon, which would otherwise need two more tables of all users.
        self.gateway = ""
        self.earlier: User | None = None  # in its gateway's list
        self.later: User | None = None
        self.rev = 0

    @property
    def arrival(self) -> int:
        return self.rank & ARRIVAL_MASK

    @property
    def lat(self) -> float:
        return self.position.real

    @property
    def lon(self) -> float:
        return self.position.imag

    def locate(self, where: Where) -> None:
        if isinstance(where, tuple):
            self.position, self.named = complex(*where), None
        else:
            self.named = tuple(dict.fromkeys(where))

    def rerank(self) -> None:
        self.rank = self.level << LEVEL_SHIFT | self.group.rank | self.rank & ARRIVAL_MASK


class _Valued:
    """What a search reads of each server that it passes. As a base, it lies in one line of the cache."""

    __slots__ = ("gain", "loss", "open", "waiting")


class Server(_Valued):
    __slots__ = (
        "counts", "exit_users", "exits", "feeders", "headroom", "id", "limits", "number", "plan", "size", "spare",
        "spec", "stale", "users", "volume",
    )  # fmt: skip

    def __init__(self, spec: ServerSpec, number: int, levels: int) -> None:
        self.id = spec.id
        self.spec = spec
        self.number = number  # order of registration, which breaks ties
        self.open = False  # takes new users
        self.volume = 0.0
        self.limits = (0,) * levels
        self.size = 0
        self.counts = [0] * levels
        self.users: list[User] = []  # by level, then QoEUA's order
        self.waiting: SortedList[Group] | None = None  # covered groups with cloud users, likewise
        self.exits: list[Server] = []  # the other servers that cover some of its users, by number,
        self.exit_users = array("q")  # and for each its number << 32 | how many, searchable without reading servers
        self.feeders: list[Server] = []  # the servers that have it as an exit, by number
        # Available capacity: how many levels everyone would reach with one more user here, then the
        # volume left with everyone at the lowest level. Of equals, the first by number is taken.
        self.headroom = 0
        self.spare = 0.0
        self.stale = False  # in the index by available capacity
        # The policy's valuation of one more user, and of the last one.
        self.gain = 0.0
        self.loss = 0.0
        self.plan: Plan | None = None
