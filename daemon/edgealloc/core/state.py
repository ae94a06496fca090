"""Who is where, and the sorted indexes that policies decide from. Nothing here makes a choice of policy.

A server's use follows from its count of users at each level, so it cannot drift.
"""

from bisect import bisect_left, insort
from collections.abc import Callable, Collection, Iterator
from itertools import islice, repeat
from operator import gt

from .coverage import Coverage
from .entities import CLOUD, Choices, Cohort, Group, Queued, Server, User, by_arrival, in_turn
from .ledger import Ledger
from .model import Amounts, Model
from .spare_index import SpareIndex

# A search looks at so many of a server's neighbours or users, and at others the next time. That keeps an
# event's cost bounded beside a server that spans a whole region.
SAMPLE_SIZE = 48


class State:
    """All users and servers. Policies change them only through these methods, which keep the indexes true."""

    def __init__(self, model: Model, ms_per_km: float) -> None:
        self.model = model
        self.now = 0.0
        self.users: dict[str, User] = {}
        self.servers: dict[str, Server] = {}
        self.coverage = Coverage(self.servers, ms_per_km)
        self.groups: dict[Choices, Group] = {}
        self.counts = [0] * len(model.levels)
        self.ledger = Ledger()
        self.spare_index = SpareIndex()
        self.unsettled: dict[Server, None] = {}  # whose levels must be looked at before the event ends
        self.draining: dict[Server, None] = {}
        self.changing: set[Server] = set()  # in slices, the last of which hand out all their spare capacity
        self.withheld: dict[Server, None] = {}  # that have kept a seat for a drain from someone else
        self.missed: dict[Server, int] = {}  # how many users have come or moved within reach while it was cordoned
        self.on_change: Callable[[Server], None] = lambda server: None  # of its users, capacity or status
        self.on_queue_change: Callable[[Group], None] = lambda group: None  # one of its users begins or ends a wait
        self.arrivals = 0
        self._groups_made = 0
        self._samples_taken = 0
        self._least_volume = model.volume(model.levels[0].demand)

    # Groups

    def enter_group(self, user: User, choices: Choices) -> None:
        group = self.groups.get(choices)
        if group is None:
            self._groups_made += 1
            group = self.groups[choices] = Group(*choices, self._groups_made)
        group.size += 1
        user.group = group
        for server in group.servers if self.missed else ():
            if not server.open and server in self.missed:
                self.missed[server] += 1

    def leave_group(self, user: User) -> None:
        group = user.group
        group.size -= 1
        if not group.size:
            del self.groups[group.choices]

    # The cloud

    def enqueue(self, user: User) -> None:
        user.level = CLOUD
        group = user.group
        self.on_queue_change(group)
        if group.waiting is not None:
            insort(group.waiting, user, key=by_arrival)
        elif group.servers:
            group.waiting = [user]
            for server, entry in _queue_entries(group):
                insort(server.waiting.setdefault(group.kind, []), entry)

    def _dequeue(self, user: User) -> None:
        group = user.group
        if group.waiting is None:
            return
        self.on_queue_change(group)
        del group.waiting[bisect_left(group.waiting, user.arrival, key=by_arrival)]
        if not group.waiting:
            group.waiting = None
            for server, entry in _queue_entries(group):
                queue = server.waiting[group.kind]
                del queue[bisect_left(queue, entry)]
                if not queue:
                    del server.waiting[group.kind]

    # Seats

    def seat(self, user: User, server: Server, level: int | None = None) -> None:
        """Put a user who is nowhere on a server. Without a level, the policy gives it one when it settles."""
        group = user.group
        cohort = server.cohorts.get(group.kind)
        if cohort is None:
            cohort = server.cohorts[group.kind] = Cohort(len(self.counts))
        user.server = server
        if level is None:
            cohort.arriving[user] = None
            self.unsettled[server] = None
        else:
            self.give_level(user, server, cohort, level)
        for other in () if group.binding else group.servers:
            if other in server.targets:
                server.targets[other] += 1
            elif other is not server:
                server.targets[other], other.sources[server] = 1, None
        cohort.size += 1
        server.size += 1
        server.tops[group.kind.top] += 1
        self._measure(server)

    def lift(self, user: User) -> None:
        """Take a user off its server or out of the cloud. It is then nowhere, and remembers its level."""
        self.ledger.touch(user)
        server, group = user.server, user.group
        if server is None:
            self._dequeue(user)
            return
        cohort = server.cohorts[group.kind]
        if user in cohort.arriving:
            del cohort.arriving[user]
        else:
            self.take_level(user, server, cohort)
        for other in () if group.binding else group.servers:
            if other is not server:
                server.targets[other] -= 1
                if not server.targets[other]:
                    del server.targets[other], other.sources[server]
        user.server = None
        cohort.size -= 1
        if not cohort.size:
            del server.cohorts[group.kind]
        server.size -= 1
        server.tops[group.kind.top] -= 1
        self.unsettled[server] = None
        self._measure(server)

    def give_level(self, user: User, server: Server, cohort: Cohort, level: int) -> None:
        user.level = level
        insort(cohort.levels[level], user, key=in_turn)
        server.counts[level] += 1
        self.counts[level] += 1

    def take_level(self, user: User, server: Server, cohort: Cohort) -> None:
        self.ledger.touch(user)
        users = cohort.levels[user.level]
        del users[bisect_left(users, in_turn(user), key=in_turn) if len(users) > 8 else users.index(user)]
        server.counts[user.level] -= 1
        self.counts[user.level] -= 1

    def relevel(self, user: User, level: int) -> None:
        server = user.server
        assert server is not None
        cohort = server.cohorts[user.group.kind]
        self.take_level(user, server, cohort)
        self.give_level(user, server, cohort, level)
        self.on_change(server)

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
        server.total = capacity
        self.keep_seats(server, server.kept)

    def keep_seats(self, server: Server, seats: int) -> None:
        """Hide so many seats from the policy."""
        capacity, seat = server.total, self.model.levels[0].demand
        if seats:
            capacity = tuple([max(0, have - seats * need) for have, need in zip(capacity, seat, strict=True)])
        server.kept, server.capacity = seats, capacity
        server.limits, server.volume = self.model.limits(capacity), self.model.volume(capacity)
        self._measure(server)

    def _measure(self, server: Server) -> None:
        server.levels_with_newcomer = self.levels_reached(server, newcomers=1) if server.open else 0
        server.has_seat = server.levels_with_newcomer > 0
        server.spare = server.volume - server.size * self._least_volume
        self.spare_index.stale[server] = None
        self.on_change(server)

    def levels_reached(self, server: Server, newcomers: int = 0) -> int:
        """Return through how many levels all users could rise together, each stopping at its own highest."""
        size = server.size + newcomers
        for level, limit in enumerate(server.limits):
            if size > limit:
                stopped = server.tops[:level]
                if not any(stopped):
                    return level
                counts = [*stopped, size - sum(stopped), *[0] * (len(self.counts) - level - 1)]
                if any(map(gt, self.model.used(counts), server.capacity)):
                    return level
        return len(self.counts)

    def admits(self, server: Server) -> bool:
        """Return whether the server has a seat that no drain needs."""
        if not (server.has_seat and self.draining):
            return server.has_seat
        if server.free_seats > sum(
            self._needed(source, server) for source in self.draining if server in source.targets
        ):
            return True
        self.withheld[server] = None
        return False

    def _needed(self, source: Server, target: Server) -> int:
        """Return how many users of a draining server have nowhere to go but the target."""
        if source.size > SAMPLE_SIZE:  # too many to ask one by one
            return min(
                source.targets[target],
                max(0, source.size - sum(each.free_seats for each in source.targets) + target.free_seats),
            )
        taken: dict[Server, int] = {}
        needed = 0
        for user in source.users:
            if target in user.group.servers and not user.group.binding:
                other = next(
                    (s for s in user.group.servers if s is not target and s.free_seats > taken.get(s, 0)), None
                )
                if other is None:
                    needed += 1
                else:
                    taken[other] = taken.get(other, 0) + 1
        return needed

    def forget(self, server: Server) -> None:
        """Drop a server that has no users and covers none."""
        self.spare_index.forget(server)
        self.withheld.pop(server, None)
        self.on_change(server)
        del self.servers[server.id]

    # Bounded views

    def some_users(self, server: Server, most: int = SAMPLE_SIZE) -> list[User]:
        """Return the server's users, or an even sample of them."""
        if server.size <= most:
            return list(server.users)
        self._samples_taken += 1
        stride, start, sample = -(-server.size // most), self._samples_taken, []
        for cohort in server.cohorts.values():
            for users in cohort.levels:
                sample += users[start % stride :: stride]
                start += stride - len(users) % stride
        return sample

    def nearby_movers(self, source: Server, target: Server) -> list[User] | None:
        """Return who could go from a very wide server to a small one, or None if the source must be searched."""
        if source.size <= SAMPLE_SIZE or len(source.targets) <= max(SAMPLE_SIZE, 2 * len(target.sources)):
            return None
        users = (user for user in self.coverage.covered_by(target) if user.server is source)
        found = [user for user in users if target in user.group.servers and not user.group.binding]
        return found or None  # a target that is moving still has users from where it was

    def some_sources(self, server: Server) -> Collection[Server]:
        sources = server.sources
        if len(sources) <= SAMPLE_SIZE:
            return sources
        some = list(islice(sources, SAMPLE_SIZE))
        for source in some:  # to the back
            sources[source] = sources.pop(source)
        return some


def _queue_entries(group: Group) -> Iterator[tuple[Server, Queued]]:
    if not group.losses:
        return zip(group.servers, repeat(Queued(0.0, group.order, group)), strict=False)
    return ((s, Queued(loss, group.order, group)) for s, loss in zip(group.servers, group.losses, strict=True))
