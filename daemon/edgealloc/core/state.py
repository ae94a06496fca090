"""Who is where, and the sorted indexes that policies decide from. Nothing here makes a choice of policy.

Within an event a policy only says which server a user is on (`seat`, `unseat`, `shift`, `enqueue`).
Levels are handed out once, at its end (`settle`). A server's use follows from its count of users at
each level, so it cannot drift.
"""

from array import array
from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain
from operator import add, gt

from sortedcontainers import SortedList

from .entities import CLOUD, GROUP_SHIFT, Group, Server, User, by_number, by_rank, by_room
from .model import Model

Before = tuple[Server | None, int, bool]  # server, level, covered
Room = tuple[int, float, int]
_SHORT = 24  # up to so many users, looking at each is quicker than bisecting from group to group


class State:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.users: dict[str, User] = {}
        self.servers: dict[str, Server] = {}
        self.groups: dict[tuple[Server, ...], Group] = {}
        self.counts = [0] * len(model.levels)
        self.rate: Callable[[Server], None] = lambda server: None  # the policy's, after each change of size
        self.unsettled: dict[Server, dict[User, None]] = {}  # with their users that have no level yet
        self.cause: object = None
        self.before: dict[User, Before | None] = {}  # None: never announced, or to be announced again
        self.causes: dict[User, object] = {}
        self._groups_made = 0
        self._least_volume = model.volume(model.levels[0].demand)
        # Servers by available capacity. Entries are brought up to date when the index is read.
        self._by_room: SortedList[tuple[Room, Server]] = SortedList()
        self._indexed: dict[Server, Room] = {}
        self._stale: dict[Server, None] = {}

    def touch(self, user: User) -> None:
        """Remember what the user had, before it first changes."""
        if user not in self.before:
            self.before[user] = user.server, user.level, bool(user.server or user.group.servers)
        self.causes[user] = self.cause

    # Groups

    def enter_group(self, user: User, servers: tuple[Server, ...]) -> None:
        group = self.groups.get(servers)
        if group is None:
            self._groups_made += 1
            group = self.groups[servers] = Group(servers, self._groups_made)
        group.size += 1
        user.group = group

    def leave_group(self, user: User) -> None:
        group = user.group
        group.size -= 1
        if not group.size:
            del self.groups[group.servers]

    def regroup_in_place(self, user: User, server: Server, servers: tuple[Server, ...]) -> None:
        """Change a served user's covering servers. It keeps its server and its level."""
        server.users.drop(user)
        self._close_exits(user, server)
        self.leave_group(user)
        self.enter_group(user, servers)
        self._open_exits(user, server)
        user.rerank(user.level)
        server.users.add(user)

    # The cloud

    def enqueue(self, user: User) -> None:
        user.level, user.rank = CLOUD, user.arrival
        group = user.group
        if group.waiting is not None:
            insort(group.waiting, user, key=by_rank)
        elif group.servers:
            group.waiting = [user]
            for server in group.servers:
                if server.waiting is None:
                    server.waiting = SortedList()
                server.waiting.add(group)

    def dequeue(self, user: User) -> None:
        self.touch(user)
        group = user.group
        if group.waiting is None:
            return
        del group.waiting[bisect_left(group.waiting, user.rank, key=by_rank)]
        if not group.waiting:
            group.waiting = None
            for server in group.servers:
                assert server.waiting is not None
                server.waiting.remove(group)
                if not server.waiting:
                    server.waiting = None

    def admit_first(self, server: Server) -> None:
        """Seat the first, in QoEUA's order, of the cloud users that the server covers."""
        assert server.waiting is not None
        waiting = server.waiting[0].waiting
        assert waiting is not None
        user = waiting[0]
        self.dequeue(user)
        self.seat(user, server)

    # Servers

    def seat(self, user: User, server: Server) -> None:
        user.server = server
        user.rerank(0)
        arriving = self.unsettled.get(server)
        if arriving is None:
            self.unsettled[server] = {user: None}
        else:
            arriving[user] = None
        self._open_exits(user, server)
        server.size += 1
        self.measure(server)

    def unseat(self, user: User, server: Server) -> None:
        self.touch(user)
        arriving = self.unsettled.setdefault(server, {})
        if user in arriving:
            del arriving[user]
        else:
            self._take_level(user, server)
        user.server = None
        self._close_exits(user, server)
        server.size -= 1
        self.measure(server)

    def fill(self, server: Server, users: list[User]) -> None:
        """Seat users, each at the level that it has, on an empty server: `seat` and `settle` in bulk."""
        for user in users:
            user.server = server
            user.rerank(user.level)
            server.counts[user.level] += 1
        self.counts[:] = map(add, self.counts, server.counts)
        server.users.fill(users)
        server.size = len(users)
        covered = Counter(chain.from_iterable([user.group.servers for user in users]))
        covered.pop(server, None)
        server.exits = sorted(covered, key=by_number)
        server.exit_users = array("q", [other.number << 32 | covered[other] for other in server.exits])
        for other in server.exits:
            insort(other.feeders, server, key=by_number)
        self.measure(server)
        if any(map(gt, self.model.used(server.counts), server.capacity)):
            self.unsettled.setdefault(server, {})

    def shift(self, source: Server, target: Server) -> None:
        """Move one user from a server to one of its exits."""
        user = self._mover(source, target)
        self.unseat(user, source)
        self.seat(user, target)

    def evict(self, server: Server) -> None:
        """Send to the cloud a user who has the least to lose."""
        arriving = self.unsettled.get(server)
        user = next(reversed(arriving)) if arriving else server.users[next(filter(None, server.counts)) - 1]
        self.unseat(user, server)
        self.enqueue(user)

    def _mover(self, source: Server, target: Server) -> User:
        # One that arrived in this event costs no further move. After those, the lowest level goes first.
        for user in self.unsettled.get(source, ()):
            if target in user.group.servers:
                return user
        users = source.users
        if source.size <= _SHORT:
            return next(user for user in users if target in user.group.servers)
        user = users[0]
        while target not in user.group.servers:
            next_group = (user.rank >> GROUP_SHIFT) + 1 << GROUP_SHIFT
            user = users[bisect_left(users, next_group, key=by_rank)]
        return user

    def _open_exits(self, user: User, server: Server) -> None:
        counts = server.exit_users
        for other in user.group.servers:
            if other is not server:
                key = other.number << 32
                index = bisect_left(counts, key)
                if index < len(counts) and counts[index] >> 32 == other.number:
                    counts[index] += 1
                else:
                    counts.insert(index, key + 1)
                    server.exits.insert(index, other)
                    insort(other.feeders, server, key=by_number)

    def _close_exits(self, user: User, server: Server) -> None:
        counts = server.exit_users
        for other in user.group.servers:
            if other is not server:
                key = other.number << 32
                index = bisect_left(counts, key)
                counts[index] -= 1
                if counts[index] == key:
                    del counts[index], server.exits[index]
                    del other.feeders[bisect_left(other.feeders, server.number, key=by_number)]

    # Available capacity

    def measure(self, server: Server) -> None:
        size, reached = server.size, 0
        if server.open:
            for limit in server.limits:
                if size >= limit:
                    break
                reached += 1
        server.headroom, server.spare = reached, server.volume - size * self._least_volume
        if not server.stale:
            server.stale, self._stale[server] = True, None
        self.rate(server)

    def by_room(self) -> SortedList[tuple[Room, Server]]:
        """Return all servers by available capacity, least first."""
        for server in self._stale:
            self._unindex(server)
            room = self._indexed[server] = server.headroom, server.spare, -server.number
            self._by_room.add((room, server))
            server.stale = False
        self._stale.clear()
        return self._by_room

    def _unindex(self, server: Server) -> None:
        if server in self._indexed:
            self._by_room.remove((self._indexed.pop(server), server))

    def forget(self, server: Server) -> None:
        """Drop a server that has no users and covers none."""
        self._unindex(server)
        self._stale.pop(server, None)
        del self.servers[server.id]

    def roomiest(self, servers: tuple[Server, ...]) -> Server:
        """Return the one of these servers with the most available capacity."""
        # Of k servers among n, one is met about n / k places from the top of the index.
        if len(servers) ** 2 > len(self.servers):
            index = reversed(self.by_room())
            for _, (_, server) in zip(servers, index, strict=False):
                if server in servers:
                    return server
        return max(servers, key=by_room)

    # Levels

    def settle(self, server: Server, arriving: dict[User, None], wanted: Sequence[int]) -> None:
        """Give the server so many users at each level, changing as few levels as that allows."""
        counts, users = server.counts, server.users
        spare: list[User] = []
        start = 0
        for level, want in enumerate(wanted):
            surplus = counts[level] - want
            if surplus > 0:
                # Those first in QoEUA's order rise first and fall last.
                rising = sum(wanted[level + 1 :]) > sum(counts[level + 1 :])
                first = start if rising else start + want
                for user in users[first : first + surplus]:
                    self.touch(user)
                    self._take_level(user, server)
                    spare.append(user)
            start += counts[level]
        newcomers: list[User] = []
        for user in arriving:
            if user.level != CLOUD and counts[user.level] < wanted[user.level]:
                self._give_level(user, server, user.level)
            else:
                newcomers.append(user)
        # Users already here take the higher places.
        level = 0
        for user in newcomers + spare:
            while counts[level] >= wanted[level]:
                level += 1
            self._give_level(user, server, level)

    def _give_level(self, user: User, server: Server, level: int) -> None:
        user.set_level(level)
        server.users.add(user)
        server.counts[level] += 1
        self.counts[level] += 1

    def _take_level(self, user: User, server: Server) -> None:
        server.users.drop(user)
        server.counts[user.level] -= 1
        self.counts[user.level] -= 1
