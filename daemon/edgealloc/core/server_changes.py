"""What a change to a server means for its users. It can concern any number of them, so it is done in steps."""

from collections.abc import Iterator
from operator import lt

from msgspec.structs import replace

from .entities import Server, User
from .events import Describe
from .model import Amounts
from .placer import DECISION, Placer, Steps, first_to_admit
from .state import State

_RESIZED_AT_ONCE, _USERS_A_RESIZE = 200, 10


class ServerChanges:
    """Adds, changes and removes servers."""

    def __init__(self, state: State, placer: Placer) -> None:
        self._state, self._placer = state, placer
        self._servers_made = 0
        self.unannounced: set[User] = set()  # whose server has a new endpoint, which a later step will report

    def describe(self, event: Describe) -> Steps:
        state, spec = self._state, event.spec
        server = state.servers.get(spec.id)
        old = server.spec if server else None
        if spec == old or (old is None and spec.status == "removed"):
            return
        if server is None:
            number = event.number or self._servers_made + 1
            self._servers_made = max(self._servers_made, number)
            server = state.servers[spec.id] = Server(spec, number, len(self._state.model.levels))
        told = list(server.users) if old is not None and old.endpoint != spec.endpoint else []
        self.unannounced.update(told)
        server.spec = spec
        self._placer.rooms.give_way(server, spec.capacity)
        state.resize(server, server.total)
        concerned = state.coverage.update(server, old)
        state.changing.add(server)
        yield from self._resize(server)
        yield from self._recover(server, concerned)
        for user in told:
            self.unannounced.discard(user)
            if self._placer.is_here(user):
                state.ledger.announce(user, event.cause)
            yield 1
        if spec.status == "removed":
            self._placer.rooms.server_changed(server)
            state.forget(server)
        else:
            pulls = not event.resuming and (old is None or replace(old, endpoint=spec.endpoint) != spec)
            yield from self._placer.refill(server, moves=server.limits[0] if pulls else 0)
        state.changing.discard(server)

    def _recover(self, server: Server, concerned: Iterator[User]) -> Steps:
        """Bring the users' choices up to date, and find new places for those who cannot stay on the server."""
        state = self._state
        leaving: dict[User, None] = {}
        for user in concerned:
            if self._placer.is_here(user):
                state.ledger.touch(user)
                choices = self._placer.choices(user)
                if user.server is not None and user.server not in choices[0]:
                    leaving[user] = None
                elif self._placer.regroup(user, choices):
                    state.enqueue(user)
            yield 1
        if server.spec.status == "down":
            leaving |= dict.fromkeys(server.users)
        for user in sorted(leaving, key=first_to_admit):
            if self._placer.is_here(user):
                state.ledger.touch(user)
                home, adrift = user.server, self._placer.regroup(user, self._placer.choices(user))
                if not adrift and user.server is server and server.spec.status == "down":
                    state.lift(user)
                    adrift = True
                if adrift:
                    self._placer.admit(user)
                    if home is not None and home is not server:
                        self._placer.use_spare(home)
            yield DECISION

    def _resize(self, server: Server) -> Steps:
        """Take a large server to its new capacity in steps, each of which concerns only a share of its users."""
        target = server.spec.capacity
        if server.total == target:
            return
        # Capacity that its users could not take up even at the highest level changes nothing for them.
        ample = self._state.model.used([0] * (len(server.counts) - 1) + [server.size + server.kept])
        start, end = tuple(map(min, server.total, ample)), tuple(map(min, target, ample))
        concerned = server.size * max(abs(a - b) / max(a, b, 1) for a, b in zip(start, end, strict=True))
        steps = int(concerned / _USERS_A_RESIZE) if concerned > _RESIZED_AT_ONCE else 1
        for step in range(1, steps):
            self._set_capacity(server, tuple(a + (b - a) * step // steps for a, b in zip(start, end, strict=True)))
            yield 2 * _USERS_A_RESIZE * DECISION
        self._set_capacity(server, target)

    def _set_capacity(self, server: Server, capacity: Amounts) -> None:
        shrinks = any(map(lt, capacity, server.total))
        self._placer.rooms.give_way(server, capacity)
        self._state.resize(server, capacity)
        self._state.unsettled[server] = None
        if shrinks:
            self._placer.policy.relieve(server, least=False)
