"""A look: the servers, and who could be served where, at one moment. Amounts are in seats at the wanted level."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain

from msgspec import Struct

from edgealloc.core.entities import Group, Room, Server, User
from edgealloc.core.model import Amounts, Labels, Model, Status


class Machine(Struct, frozen=True, gc=False):
    """A server, as something to start or stop."""

    id: str
    seats: float
    users: int
    open: bool  # it takes new users now
    status: Status
    cost_per_hour: float = 1.0
    status_by: str | None = None
    status_at: float = 0.0
    status_age_s: float = 0.0
    offline: bool = False
    labels: Labels = ()


class Need(Struct, frozen=True, array_like=True, gc=False):
    """What one user or room asks for."""

    reach: int  # an index into `Look.reaches`
    seats: float
    room: bool = False  # it needs all its seats on one server
    host: int | None = None  # where it is, if it is a room or bound
    bound: bool = False  # it will stay there: it is pinned, or the server is cordoned


class Look(Struct):
    """All that a decision goes by."""

    machines: list[Machine]
    reaches: list[tuple[int, ...]]  # each a set of indexes into `machines`
    needs: list[tuple[Need, int]]  # with how many have each
    doubt: str | None = None  # why this may not be the whole truth


def part_of_a_seat(demand: Amounts, seat: Amounts) -> float:
    return max(a / b for a, b in zip(demand, seat, strict=True) if b)


def seats_on(model: Model, level: int, capacity: Amounts) -> float:
    """One that is too small for the level still counts as half a seat, since a lower level beats the cloud."""
    limits = model.limits(capacity)
    return limits[level] or (0.5 if limits[0] else 0)


class Census:
    """Makes a look. It takes users and rooms one by one, so that the daemon can go on in between."""

    def __init__(self, model: Model, level: int, machines: Mapping[Server, Machine]) -> None:
        self._index: dict[Server | None, int] = {server: index for index, server in enumerate(machines)}
        self._machines = list(machines.values())
        seat = model.levels[level].demand
        self._parts = [min(1.0, part_of_a_seat(each.demand, seat)) for each in model.levels]  # by a user's top level
        self._cordoned = {server for server, machine in machines.items() if machine.status == "cordoned"}
        self._reaches: dict[tuple[int, ...], int] = {}
        self._of_group: dict[Group, int] = {}
        self._of_room: dict[tuple[frozenset[tuple[Group, int]], float], tuple[int, float]] = {}
        self._needs: Counter[Need] = Counter()

    def _reach(self, servers: Iterable[Server]) -> int:
        known = tuple([self._index[server] for server in servers if server in self._index])
        return self._reaches.setdefault(known, len(self._reaches))

    def count_user(self, user: User) -> None:
        """A member of a room is left to `count_room`."""
        if user.party is user and (group := user.group).servers:
            if group not in self._of_group:
                self._of_group[group] = self._reach(group.servers)
            bound = user.terms.pinned or user.server in self._cordoned
            host = self._index.get(user.server) if bound else None
            self._needs[Need(self._of_group[group], self._parts[group.kind.top], False, host, host is not None)] += 1

    def count_room(self, room: Room) -> None:
        if room.shared and (groups := Counter(user.group for user in room.members if user.group.servers)):
            seats = room.missing + sum(self._parts[group.kind.top] * size for group, size in groups.items())
            if (key := (frozenset(groups.items()), seats)) not in self._of_room:
                self._of_room[key] = self._hosts(groups, seats)
            host = self._index.get(room.server)
            bound = host is not None and bool(room.pinned or room.server in self._cordoned)
            self._needs[Need(*self._of_room[key], True, host, bound)] += 1

    def _hosts(self, groups: Counter[Group], seats: float) -> tuple[int, float]:
        """Return the servers that could serve most of a room, and how many of its seats they could hold."""
        able = Counter(chain.from_iterable(group.servers for group in groups.elements()))
        sizes = {s: (n, min(seats, self._machines[self._index[s]].seats)) for s, n in able.items() if s in self._index}
        best = max(sizes.values(), default=(0, 0.0))
        return self._reach(server for server, size in sizes.items() if size == best), best[1]

    def look(self, doubt: str | None = None) -> Look:
        return Look(self._machines, list(self._reaches), list(self._needs.items()), doubt)
