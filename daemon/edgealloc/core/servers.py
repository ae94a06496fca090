"""The facts about servers. A change can concern any number of users, so it is followed in steps."""

from collections.abc import Iterable
from itertools import chain
from operator import attrgetter, lt

from .entities import Server, User, in_turn
from .events import Describe
from .model import Amounts, ServerSpec
from .scheduler import DECISION, Scheduler, Steps
from .state import State
from .users import Users

_RESIZED_AT_ONCE, _USERS_A_RESIZE = 200, 10
_decisive = attrgetter("capacity", "disc", "status", "labels")  # what decisions depend on


class Servers:
    """Adds, changes and removes servers."""

    def __init__(self, state: State, users: Users, scheduler: Scheduler) -> None:
        self._state, self._users, self._scheduler = state, users, scheduler
        self._servers_made = 0
        self.unannounced: set[User] = set()  # whose server has a new endpoint, which a later step will report

    def describe(self, event: Describe) -> Steps:
        state, spec = self._state, event.spec
        server = state.servers.get(spec.id)
        old = server.spec if server else None
        if spec == old or (old is None and spec.status == "removed"):
            return
        if server is None:
            number, levels = event.number or self._servers_made + 1, len(state.model.levels)
            self._servers_made = max(self._servers_made, number)
            server = state.servers[spec.id] = Server(spec.id, spec, number, spec.capacity, [0] * levels, [0] * levels)
        server.changing = True
        try:
            yield from self._change(server, old, event)
        finally:
            server.changing = False

    def _change(self, server: Server, old: ServerSpec | None, event: Describe) -> Steps:
        state, spec = self._state, event.spec
        told = list(server.users) if old is not None and old.endpoint != spec.endpoint else []
        self.unannounced.update(told)
        server.spec = spec
        state.resize(server, server.capacity)
        concerned = state.coverage.update(server, old)
        self._scheduler.fit(server)
        yield from self._resize(server)
        state.changed_rooms |= {room: None for room in server.rooms if room.missing > room.kept}  # they may fit now
        yield from self._follow(server, concerned)
        if old is not None and (old.status == "draining") != (spec.status == "draining"):
            yield from self._follow_drain(server)
        for user in told:
            self.unannounced.discard(user)
            if self._users.is_here(user):
                state.ledger.announce(user, event.cause)
            yield 1
        pulls = not event.resuming and (old is None or _decisive(old) != _decisive(spec))
        yield from self._scheduler.refill(server, moves=server.limits[0] if pulls and server.open else 0)
        if spec.status == "removed":
            self._scheduler.alarms.cancel(server)
            state.spare_index.forget(server)
            del state.servers[server.id]

    def _follow(self, server: Server, concerned: Iterable[User]) -> Steps:
        """Bring the users' choices up to date, and find new places for those who cannot stay on their server."""
        users, leaving = self._users, list[User]()
        for user in filter(users.is_here, concerned):
            choices = users.rechoose(user)
            if user.server is not None and user.server not in choices[0]:
                leaving.append(user)
            else:
                users.regroup(user, choices)
            yield 1
        leaving_all = dict.fromkeys(chain(leaving, server.users if server.spec.status == "down" else ()))
        for user in filter(users.is_here, sorted(leaving_all, key=in_turn)):
            # The members of a room who lose its server need a new one together.
            party = list(user.room.served) if user.room and user.server is server and server.spec.is_lost else [user]
            for each in party:
                self._evict(each, server)
            self._scheduler.place_all(down_to=user.terms.priority)
            yield DECISION * len(party)

    def _evict(self, user: User, server: Server) -> None:
        home = user.server
        self._state.ledger.touch(user, "lost")
        self._users.regroup(user, self._users.rechoose(user))
        if user.server is server and server.spec.status == "down":
            self._state.lift(user)
            self._scheduler.place(user)
        elif home is not None and home is not server and user.server is None:
            self._scheduler.freed(home)

    def _follow_drain(self, server: Server) -> Steps:
        """Have its parties claim seats elsewhere, or give them up."""
        for user in filter(self._users.is_here, sorted(server.users, key=in_turn)):
            self._users.regroup(user, self._users.rechoose(user))
            if user.room:
                self._state.changed_rooms[user.room] = None
            yield DECISION

    def _resize(self, server: Server) -> Steps:
        """Take a large server to its new capacity in steps, each of which concerns only a share of its users."""
        target = server.spec.capacity
        if server.capacity == target:
            return
        # Capacity that its users could not take up even at the highest level changes nothing for them.
        ample = self._state.model.used([0] * (len(server.counts) - 1) + [server.booked])
        start, end = tuple(map(min, server.capacity, ample)), tuple(map(min, target, ample))
        concerned = server.size * max(abs(a - b) / max(a, b, 1) for a, b in zip(start, end, strict=True))
        steps = int(concerned / _USERS_A_RESIZE) if concerned > _RESIZED_AT_ONCE else 1
        for step in range(1, steps):
            self._set_capacity(server, tuple(a + (b - a) * step // steps for a, b in zip(start, end, strict=True)))
            yield 2 * _USERS_A_RESIZE * DECISION
        self._set_capacity(server, target)

    def _set_capacity(self, server: Server, capacity: Amounts) -> None:
        shrinks = any(map(lt, capacity, server.capacity))
        self._state.resize(server, capacity)
        self._state.unsettled[server] = None
        if shrinks:
            self._scheduler.fit(server, for_gain=True)
