"""The live user, server and group. They are plain records; `State` keeps them consistent."""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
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
_COVERS_SHIFT = 92
_LEVEL_SHIFT = 104
_BELOW_LEVEL = (1 << _LEVEL_SHIFT) - 1
_MOST_COVERS = (1 << _LEVEL_SHIFT - _COVERS_SHIFT) - 1  # more count as so many
_LAST_HEAD = (1 << 64) - 1

by_rank = attrgetter("rank")
by_number = attrgetter("number")
by_arrival = attrgetter("arrival")
by_room = attrgetter("headroom", "spare")


class Group:
    """The users that the same servers cover. To a policy they are interchangeable."""

    __slots__ = ("rank", "servers", "size", "waiting")

    def __init__(self, servers: tuple[Server, ...], number: int) -> None:
        self.servers = servers
        self.rank = min(len(servers), _MOST_COVERS) << _COVERS_SHIFT | number << GROUP_SHIFT  # QoEUA's order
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

    def rerank(self, level: int) -> None:
        self.rank = level << _LEVEL_SHIFT | self.group.rank | self.rank & ARRIVAL_MASK

    def set_level(self, level: int) -> None:
        """Change the level of a user who is ranked in its group, without reading the group."""
        self.level, self.rank = level, level << _LEVEL_SHIFT | self.rank & _BELOW_LEVEL


class Residents(list[User]):
    """A server's users by rank. Change it only with `fill`, `add` and `drop`.

    The head of each rank is kept in an array, so a search reads no user but those of one group and level.
    """

    __slots__ = ("_heads",)

    def __init__(self) -> None:
        self._heads = array("Q")

    def fill(self, users: Iterable[User]) -> None:
        self.extend(users)
        self.sort(key=by_rank)
        heads = [user.rank >> GROUP_SHIFT for user in self]
        self._heads = array("Q", [head if head < _LAST_HEAD else _LAST_HEAD for head in heads])

    def _find(self, rank: int) -> tuple[int, int]:
        head = rank >> GROUP_SHIFT
        if head > _LAST_HEAD:
            head = _LAST_HEAD
        first = bisect_left(self._heads, head)
        return bisect_left(self, rank, first, bisect_right(self._heads, head, first), key=by_rank), head

    def add(self, user: User) -> None:
        index, head = self._find(user.rank)
        self.insert(index, user)
        self._heads.insert(index, head)

    def drop(self, user: User) -> None:
        index, _ = self._find(user.rank)
        del self[index], self._heads[index]


class _Glanced:
    """What an event reads of the servers around it. As a base, it lies in one line of the processor's cache."""

    __slots__ = ("gain", "headroom", "loss", "number", "spare", "waiting")


class Server(_Glanced):
    __slots__ = (
        "capacity", "counts", "exit_users", "exits", "feeders", "id", "limits", "open", "plan", "size", "spec",
        "stale", "users", "volume",
    )  # fmt: skip

    def __init__(self, spec: ServerSpec, number: int, levels: int) -> None:
        self.id = spec.id
        self.spec = spec
        self.capacity = spec.capacity
        self.number = number  # order of registration, which breaks ties
        self.open = False  # takes new users
        self.volume = 0.0
        self.limits = (0,) * levels
        self.size = 0
        self.counts = [0] * levels
        self.users = Residents()  # by level, then QoEUA's order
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
