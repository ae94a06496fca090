"""The one door to the core: events in, changed assignments out.

Each event is decided on its own, so the assignments do not depend on how events fall into batches.
`changes` returns the net difference since it was last called.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import attrgetter

from msgspec import Struct

from .coverage import ServerGrid, UserGrid, coordinates
from .entities import CLOUD, Server, User, Where, by_arrival, by_number, by_rank, by_room
from .model import Model, ServerSpec, shared
from .policy import MOVE_COST, PolicyName, make_policy
from .state import State

_CHUNK = 5_000  # users whose coverage is found in one go
_by_order = attrgetter("order")
Homes = dict[str | None, list[User]]  # by the id of their server


class Change(Struct, gc=False):
    order: int  # what frees capacity sorts before what takes it
    user: User
    left: bool
    moved: bool  # from one server to another
    relevelled: bool  # on the same server
    cause: object


class Allocator:
    def __init__(self, model: Model, policy: PolicyName = "qoeua", move_cost: float = MOVE_COST) -> None:
        self.model = model
        self.state = State(model)
        self.users = self.state.users
        self.servers = self.state.servers
        self.server_grid: ServerGrid[Server] = ServerGrid()
        self.user_grid = UserGrid()
        self._policy = make_policy(policy, self.state, move_cost)
        self.state.rate = self._policy.rate
        self._arrivals = 0
        self._servers_made = 0
        self._departed: dict[str, User] = {}  # since the last call of `changes`, and announced before it
        self._unannounced: set[User] = set()

    @property
    def total_qoe(self) -> float:
        return sum(n * level.qoe for n, level in zip(self.state.counts, self.model.levels, strict=True))

    @property
    def served(self) -> int:
        return sum(self.state.counts)

    # Users

    def place(self, user_id: str, where: Where) -> User:
        """Apply a join or a move."""
        state = self.state
        user = self.users.get(user_id)
        if user is None:
            self._arrivals += 1
            user = self.users[user_id] = User(user_id, self._arrivals)
            state.enter_group(user, self._locate(user, where))
            state.before[user], state.causes[user] = None, state.cause
            if self._departed.pop(user_id, None) is None:
                self._unannounced.add(user)
            self._policy.admit(user)
        else:
            self.user_grid.remove(user)
            home = user.server
            if self._regroup(user, self._locate(user, where)):
                self._policy.admit(user)
                if home is not None:
                    self._policy.refill(home, 1)
        self._settle()
        return user

    def leave(self, user_id: str) -> None:
        state = self.state
        user = self.users.pop(user_id)
        home = user.server
        self._lift(user)
        state.leave_group(user)
        self.user_grid.remove(user)
        del state.before[user], state.causes[user]
        if user in self._unannounced:
            self._unannounced.remove(user)
        else:
            self._departed[user_id] = user
        if home is not None:
            self._policy.refill(home, 1)
            self._settle()

    def _locate(self, user: User, where: Where) -> tuple[Server, ...]:
        """Record where the user is, and return the servers that cover it."""
        user.locate(where)
        self.user_grid.add(user)
        return self.covering(user)

    def covering(self, user: User) -> tuple[Server, ...]:
        if user.named is None:
            return self.server_grid.covering(user.position.real, user.position.imag)
        known = (self.servers.get(name) for name in user.named)
        return tuple(sorted((s for s in known if s and s.spec.status != "removed"), key=by_number))

    def _lift(self, user: User) -> None:
        if user.server is None:
            self.state.dequeue(user)
        else:
            self.state.unseat(user, user.server)

    def _regroup(self, user: User, servers: tuple[Server, ...]) -> bool:
        """Give the user new covering servers. Return whether it is now nowhere, and must be admitted."""
        if servers == user.group.servers:
            return False
        if user.server is not None and user.server in servers:
            self.state.regroup_in_place(user, user.server, servers)
            return False
        self._lift(user)
        self.state.leave_group(user)
        self.state.enter_group(user, servers)
        return True

    def _admit_all(self, users: Iterable[User]) -> None:
        # Those who had a server come first, then QoEUA's order.
        for user in sorted(users, key=lambda u: (u.level == CLOUD, u.group.rank, u.arrival)):
            self._policy.admit(user)

    def _settle(self) -> None:
        state = self.state
        for server, arriving in state.unsettled.items():
            if server.size:
                state.settle(server, arriving, self._policy.levels(server))
        state.unsettled.clear()

    # Servers

    def set_server(self, spec: ServerSpec, number: int | None = None) -> None:
        """Add a server, or apply any change to one, its removal included. A restored one keeps its number."""
        server = self.servers.get(spec.id)
        old = server.spec if server else None
        if spec == old or (old is None and spec.status == "removed"):
            return
        if server is None:
            number = number or self._servers_made + 1
            self._servers_made = max(self._servers_made, number)
            server = self.servers[spec.id] = Server(spec, number, len(self.model.levels))
        self._describe(server, spec)
        if old is not None and old.endpoint != spec.endpoint:
            self.announce(server.users)
        adrift = self._cover(server, old)
        if spec.status == "down":
            for user in list(server.users):
                self.state.unseat(user, server)
                adrift.append(user)
        resized = old is not None and old.capacity != spec.capacity
        if resized:
            self.state.unsettled.setdefault(server, {})
        shrunk = old is not None and any(a < b for a, b in zip(spec.capacity, old.capacity, strict=True))
        if shrunk:
            self._policy.relieve(server)
        self._admit_all(adrift)
        if old is None or resized or (old.disc, old.status) != (spec.disc, spec.status):
            self._policy.refill(server, server.limits[0])
        self._settle()
        if spec.status == "removed":
            self.state.forget(server)

    def _describe(self, server: Server, spec: ServerSpec) -> None:
        if spec.capacity != server.spec.capacity:
            server.plan = None
        server.spec, server.capacity = spec, spec.capacity
        server.open = spec.status == "up"
        server.limits = shared(self.model.limits(spec.capacity))
        server.volume = shared(self.model.volume(spec.capacity))
        self.state.measure(server)

    def _cover(self, server: Server, old: ServerSpec | None) -> list[User]:
        """Bring coverage up to date with the server's disc. Return the users left nowhere."""
        removed = server.spec.status == "removed"
        was, now = old.disc if old else None, None if removed else server.spec.disc
        concerned = self.user_grid.naming(server.id) if old is None or removed else []
        if was != now:
            if was is not None:
                self.server_grid.remove(server, was)
                concerned += self.user_grid.within(was)
            if now is not None:
                self.server_grid.add(server, now)
                concerned += self.user_grid.within(now)
        if not concerned:
            return []
        return [u for u in sorted(set(concerned), key=by_arrival) if self._regroup(u, self.covering(u))]

    def drain(self, server_id: str) -> bool:
        """Move one user off a server, lowering levels elsewhere if need be. Return whether one could go."""
        server = self.servers[server_id]
        targets = [target for target in server.exits if target.headroom]
        if not targets:
            return False
        self.state.shift(server, max(targets, key=by_room))
        self._settle()
        return True

    # Output

    def announce(self, users: Iterable[User]) -> None:
        """Have `changes` report these users even if they keep their server and level."""
        for user in users:
            self.state.before[user], self.state.causes[user] = None, self.state.cause

    def changes(self) -> list[Change]:
        """Return the users whose assignment differs from the last call, those that free capacity first."""
        state = self.state
        changes = [Change(0, user, True, False, False, None) for user in self._departed.values()]
        for user, before in state.before.items():
            server, level = user.server, user.level
            if before is None:
                changes.append(Change(4 if server else 1, user, False, False, False, state.causes[user]))
            elif before != (server, level, bool(server or user.group.servers)):
                moved = server is not None and before[0] is not None and server is not before[0]
                relevelled = server is not None and server is before[0]
                order = 3 if moved else 1 if server is None else 2 if level < before[1] else 4
                changes.append(Change(order, user, False, moved, relevelled, state.causes[user]))
        state.before, state.causes, self._departed, self._unannounced = {}, {}, {}, set()
        changes.sort(key=_by_order)
        return changes

    # Restart

    def restore(self, users: Iterable[tuple[User, str | None]]) -> None:
        """Put users back as they were, once the servers are set, and repair only what is not valid now.

        Each comes with the id of its server, and has its `level` unless that no longer exists. This is
        quickest if servers near each other were set one after another.
        """
        state = self.state
        homes: Homes = defaultdict(list, {name: [] for name in self.servers})
        for user, home in users:
            self.users[user.id] = user
            homes[home].append(user)
        self._arrivals = max(map(by_rank, self.users.values()), default=0)
        adrift, unlevelled = list[User](), list[tuple[User, Server]]()
        for home, own in self._indexed(homes):
            if home is None:
                for user in sorted(own, key=by_rank):
                    state.enqueue(user)
                continue
            server = self.servers.get(home)
            if server is None or server.spec.status == "down":
                adrift += own
                continue
            kept = []
            for user in own:
                if server not in user.group.servers:
                    adrift.append(user)
                elif user.level == CLOUD:
                    unlevelled.append((user, server))
                else:
                    kept.append(user)
            state.fill(server, kept)
        self.announce([*adrift, *(user for user, _ in unlevelled)])
        for user, server in unlevelled:
            state.seat(user, server)
        for server in [server for server in state.unsettled if server.size > server.limits[0]]:
            self._policy.relieve(server)
        self._admit_all(adrift)
        self._settle()

    def _indexed(self, homes: Homes) -> Iterator[tuple[str | None, list[User]]]:
        """Empty `homes` a few thousand users at a time, yielding each home once its users are in their groups."""
        ready, waiting = [], list[User]()
        for home in list(homes):
            ready.append((home, homes.pop(home)))
            waiting += ready[-1][1]
            if len(waiting) >= _CHUNK or not homes:
                for start in range(0, len(waiting), 2 * _CHUNK):
                    self._index(waiting[start : start + 2 * _CHUNK])
                yield from ready
                ready, waiting = [], []

    def _index(self, users: list[User]) -> None:
        located = [user for user in users if user.named is None]
        lats, lons = coordinates(located)
        self.user_grid.add_many(located, lats, lons)
        for user, servers in zip(located, self.server_grid.covering_many(lats, lons), strict=True):
            self.state.enter_group(user, servers)
        for user in users if len(located) < len(users) else ():
            if user.named is not None:
                self.user_grid.add(user)
                self.state.enter_group(user, self.covering(user))

    def admit_waiting(self, server_ids: Iterable[str]) -> None:
        """Offer these servers to their waiting users, after a restore under settings that may make room."""
        for server in map(self.servers.__getitem__, server_ids):
            if server.waiting is not None:
                self._policy.refill(server, 0)
        self._settle()
