"""Who is where, and the sorted indexes that decisions are made from. Nothing here makes a choice.

Only `apply` gives anyone a new place. The other methods follow facts: they take a seat away, or put back what was.
"""

from bisect import bisect_left, bisect_right, insort
from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import count, repeat
from operator import neg
from typing import TypeVar

from .coverage import Coverage
from .entities import CLOUD, DRAIN, DRAINING, NEVER, PINNED, Choices, Entry, Group, Party, Room, Server, User, in_turn
from .events import Deferred
from .ledger import Ledger
from .model import Amounts, Model, Tuning, exact
from .plan import Motive, Plan, check
from .spare_index import SpareIndex

K = TypeVar("K")


class State:
    """All users, rooms and servers, and what has changed of them that the scheduler has yet to look at."""

    def __init__(self, model: Model, tuning: Tuning) -> None:
        self.model, self.tuning = model, tuning
        self.now = self.last_event_at = 0.0  # the second is the time of the event from which the present changes follow
        self.users: dict[str, User] = {}
        self.rooms: dict[str, Room] = {}
        self.servers: dict[str, Server] = {}
        self.groups: dict[Choices, Group] = {}
        self.coverage, self.spare_index, self.ledger = Coverage(self.servers), SpareIndex(), Ledger()
        self.lingering: OrderedDict[User, Deferred] = OrderedDict()  # the oldest first
        self.provisional: dict[User, object] = {}  # whose choices hold only while they have this place
        self.draining: dict[Server, None] = {}
        self.missed: dict[Server, int] = {}  # how many users have come or moved within reach while it was cordoned
        self.idle: set[Server] = set()  # open, with a free seat and no user
        self.counts = [0] * len(model.levels)
        self.arrivals = self.kept = self.room_moves = 0
        self.next_number = count(1).__next__  # for groups and rooms, between which it breaks ties
        self.changed: dict[Server, None] = {}  # whose seats or queue must be looked at,
        self.unsettled: dict[Server, None] = {}  # whose levels,
        self.unexplained: dict[Server, None] = {}  # whose `obstacle`,
        self.changed_rooms: dict[Room, None] = {}  # and whose members
        self.news: dict[Server | Group, None] = {}  # of which the policy has yet to be told: any change, or a wait
        self.on_room_change: Callable[[str], None] = lambda room_id: None  # of what a `SavedRoom` holds
        self._least_volume = model.volume(model.levels[0].demand)

    def apply(self, plan: Plan, motive: Motive | None = None) -> None:
        """Make all of a plan, or raise `PlanError` and make none of it."""
        check(plan, self.model)
        if plan.reservation:
            self.reserve(*plan.reservation)
        for user, (server, level) in plan.places.items():
            if server is None:
                displaced = user.server is not None
                self.lift(user, "displaced" if displaced and user.party is user else motive)
                if displaced:  # its wait begins now
                    self.arrivals = user.arrival = self.arrivals + 1
                    self.changed |= {other: None for other in user.group.servers if other.free_seats}
                self.enqueue(user)
            elif server is not user.server:
                self.lift(user, motive)
                self.put(user, server, level)
            elif level is not None:
                self.ledger.touch(user, motive)
                self._take_level(user, server)
                self._give_level(user, server, level)
                self._note_change(server)
        for user in plan.holds:
            user.changed_at = self.now

    # Groups

    def enter_group(self, user: User, choices: Choices) -> None:
        """The user is nowhere: neither on a server nor in a queue."""
        if (group := self.groups.get(choices)) is None:
            order = -choices[1].priority, len(choices[0]), self.next_number()
            group = self.groups[choices] = Group(*choices, order, choices)
        user.group = group
        group.size += 1
        for server in group.servers if self.missed else ():
            if not server.open and server in self.missed:
                self.missed[server] += 1
        if user.room:
            self._count_member(user.room, group, 1)

    def leave_group(self, user: User) -> None:
        self.lift(user)
        group = user.group
        group.size -= 1
        if not group.size:
            del self.groups[group.choices]
        if user.room:
            self._count_member(user.room, group, -1)

    def _count_member(self, room: Room, group: Group, step: int) -> None:
        _add(room.reach, group.servers, step)
        _add(room.weights, group.servers, step * exact(group.kind.priority))
        _add(room.priorities, group.kind.priority, step)
        self.changed_rooms[room] = None

    # Queues

    def enqueue(self, user: User) -> None:
        """Have a user wait: in the cloud if it is nowhere, or else for a seat that takes it off its draining server."""
        group = user.group
        if user.server is None:
            user.level = CLOUD
        if user.room:
            self.changed_rooms[user.room] = None
        # One who has just lost a draining server is about to get new choices.
        if not group.servers or (user.server is None and group.binding is DRAINING):
            return
        if isinstance(room := user.party, Room):
            insort(room.waiting, user, key=in_turn)
            return
        if group.waiting is None:
            group.waiting = []
            for server, seats, entry in _entries(group):
                self._wait_for(server, seats, entry)
        insort(group.waiting, user, key=in_turn)
        self.news[group] = None

    def _dequeue(self, user: User) -> None:
        group, user.passed_over = user.group, None
        if (room := user.room) and _remove(room.waiting, user):
            self.changed_rooms[room] = None
        elif group.waiting and _remove(group.waiting, user):
            if not group.waiting:
                group.waiting = None
                for server, seats, entry in _entries(group):
                    _stop_waiting(server, seats, entry)
            self.news[group] = None

    def enqueue_room(self, room: Room, queued: dict[Server, tuple[int, Entry]]) -> None:
        """Have a room wait for so many seats on each of these servers, and for no others."""
        for server, (seats, entry) in room.queued.items():
            _stop_waiting(server, seats, entry)
        for server, (seats, entry) in queued.items():
            self._wait_for(server, seats, entry)
        room.queued = queued

    def _wait_for(self, server: Server, seats: int, entry: Entry) -> None:
        insort(server.waiting.setdefault(seats, []), entry)
        if server.obstacle is None:
            self.unexplained[server] = None

    # Seats

    def put(self, user: User, server: Server, level: int | None) -> None:
        """Put a user who is nowhere on a server. Only `apply` calls it, and what puts a user back where it was."""
        group, user.server = user.group, server
        if level is None:
            server.arriving[user] = self.unsettled[server] = None
        else:
            self._give_level(user, server, level)
        self._count(server, group, 1)
        if room := user.room:
            if room.server is not server:
                self.host(room, server)
            room.served[user] = self.changed_rooms[room] = None
            room.pinned += group.binding is PINNED

    def lift(self, user: User, motive: Motive | None = None) -> None:
        """Take a user off its server and out of any queue. It is then nowhere, and remembers its level."""
        self.ledger.touch(user, motive)
        server, group = user.server, user.group
        if server is None or group.binding is DRAINING:
            self._dequeue(user)
        if server is None:
            return
        if claimed := server.claims.get(user):
            self.reserve(user, claimed, 0)
        self._take_level(user, server)
        user.server = None
        self.unsettled[server] = None
        self._count(server, group, -1)
        if room := user.room:
            del room.served[user]
            room.pinned -= group.binding is PINNED
            room.moves_at = NEVER  # a move costs less now
            self.changed_rooms[room] = None

    def _give_level(self, user: User, server: Server, level: int) -> None:
        top, user.level = user.group.kind.top, level
        cohort = server.cohorts.get(top) or server.cohorts.setdefault(top, [[] for _ in range(top + 1)])
        insort(cohort[level], user, key=in_turn)
        server.counts[level] += 1
        self.counts[level] += 1

    def _take_level(self, user: User, server: Server) -> None:
        if user in server.arriving:
            del server.arriving[user]
            return
        _remove(server.cohorts[user.group.kind.top][user.level], user)
        server.counts[user.level] -= 1
        self.counts[user.level] -= 1

    def _count(self, server: Server, group: Group, step: int) -> None:
        server.size += step
        server.tops[group.kind.top] += step
        _add(server.kinds, group.kind, step)
        if _add(server.groups, group, step) and group.binding not in (DRAINING, PINNED):
            targets = server.room_targets if group.binding else server.targets
            for other in group.servers:
                if other is not server and _add(targets, other, step):
                    _add(other.room_sources if group.binding else other.sources, server, step)
        self._measure(server)

    def host(self, room: Room, server: Server | None) -> None:
        """Note where a room's served members are. What it had reserved is given up."""
        if room.server is not None:
            for reserved in filter(None, (room.server.claims.get(room), room.server)):
                self.reserve(room, reserved, 0)
            del room.server.rooms[room]
        for user in room.waiting:  # its reason may change
            self.ledger.touch(user)
        room.server = server
        if server is not None:
            if room.last_host not in (None, server.id):
                room.moved_at, self.room_moves = self.now, self.room_moves + 1
            server.rooms[room], room.last_host = None, server.id
        self.on_room_change(room.id)

    def reserve(self, party: Party, server: Server, seats: int) -> None:
        if not (more := seats - server.reserved.get(party, 0)):
            return
        _add(server.reserved, party, more)
        assert party.server is not None
        if server is party.server:
            server.kept, self.kept = server.kept + more, self.kept + more
            self.on_room_change(party.id)
        else:
            server.claimed += more
            party.server.claims[party] = server
            if not seats:
                del party.server.claims[party]
        if isinstance(party, Room):
            self.changed_rooms[party] = None
        else:
            self._dequeue(party)
        self._measure(server)

    # Capacity

    def resize(self, server: Server, capacity: Amounts) -> None:
        """Follow the status in the server's spec, and give it this capacity."""
        server.open = server.spec.status == "up"
        self.draining.pop(server, None)
        if server.spec.status == "draining":
            self.draining[server] = None
        if server.spec.status == "cordoned":
            self.missed.setdefault(server, 0)
        elif not (server.open and self.missed.get(server)):
            self.missed.pop(server, None)
        server.capacity = capacity
        server.limits, server.volume = self.model.limits(capacity), self.model.volume(capacity)
        self._measure(server)

    def _measure(self, server: Server) -> None:
        booked = server.booked = server.size + server.kept + server.claimed
        free = server.free_seats = max(0, server.limits[0] - booked) if server.open else 0
        server.levels_reached = self.levels_reached(server)
        server.levels_with_newcomer = free and self.levels_reached(server, booked - server.size + 1)
        server.spare = server.volume - booked * self._least_volume
        server.last_event_at = max(server.last_event_at, self.last_event_at)
        self.spare_index.stale[server] = self.changed[server] = None
        self.idle.discard(server)
        if free and not server.size:
            self.idle.add(server)
        self._note_change(server)

    def _note_change(self, server: Server) -> None:
        server.obstacle = None
        if server.waiting:
            self.unexplained[server] = None
        self.news[server] = None

    def levels_reached(self, server: Server, newcomers: int = 0, top: int = -1) -> int:
        """Return through how many levels all users could rise together, each stopping at its own highest."""
        size = server.size + newcomers
        level = bisect_right(server.limits, -size, key=neg)  # so far they would, even if none stopped
        while level < len(self.counts) and (0 <= top < level or any(server.tops[:level])):
            stopped = [n + newcomers * (each == top) for each, n in enumerate(server.tops[:level])]
            if not self.model.fits((*stopped, size - sum(stopped)), server.capacity):
                break
            level += 1
        return level


def _add(counts: dict[K, int], key: K, step: int) -> bool:
    """Keep a count that has no entry for 0. Return whether the entry has come or gone."""
    after = counts[key] = counts.get(key, 0) + step
    if not after:
        del counts[key]
    return not after or after == step


def _remove(users: list[User], user: User) -> bool:
    """Take a user out of a list that is `in_turn`, if it is there."""
    if len(users) > 16:
        index = bisect_left(users, in_turn(user), key=in_turn)
    else:
        index = users.index(user) if user in users else len(users)
    if found := index < len(users) and users[index] is user:
        del users[index]
    return found


def _stop_waiting(server: Server, seats: int, entry: Entry) -> None:
    entries = server.waiting[seats]
    del entries[bisect_left(entries, entry)]
    if not entries:
        del server.waiting[seats]


def _entries(group: Group) -> Iterator[tuple[Server, int, Entry]]:
    rank, servers, number = group.order
    rank, seats = (rank - DRAIN, 1) if group.binding is DRAINING else (rank, 0)
    for server, loss in zip(group.servers, group.losses or repeat(0.0), strict=False):
        yield server, seats, Entry(rank, loss, servers, number, group)
