"""QoEUA on the affected neighbourhood, worked out on counts instead of user by user.

The rerun is: drop the users of the affected servers to the lowest level in place, admit the waiting,
then raise everyone a level at a time, on its own server first. What the passes reach on one server
depends only on how many users it has, and how high each may go (`_levels`). A user who cannot rise at
home moves to a covering server where it would: one whose `levels_with_newcomer`, the levels that everyone would
reach with one user more, is above the levels that everyone reaches at home.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

from edgealloc.core.entities import Server, User, by_spare
from edgealloc.core.model import Amounts, Tuning
from edgealloc.core.state import State

from .counting import Counting, eligible


class Qoeua(Counting):
    """The paper's heuristic: serve everyone who fits, and raise all levels evenly."""

    def __init__(self, state: State, tuning: Tuning) -> None:
        super().__init__(state, tuning)
        self._reached: dict[Server, int] = {}
        self._steps = [
            [(r, high - low) for r, (low, high) in enumerate(zip(a.demand, b.demand, strict=True)) if high > low]
            for a, b in pairwise(state.model.levels)
        ]
        self._passes = lru_cache(maxsize=1 << 12)(self._run_passes)  # a server keeps returning to the same few sizes

    def forget(self, server: Server) -> None:
        super().forget(server)
        self._reached.pop(server, None)

    def _reach(self, server: Server) -> int:
        if server not in self._reached:
            self._reached[server] = self._state.levels_reached(server)
        return self._reached[server]

    def admit(self, user: User) -> None:
        state, servers = self._state, user.group.servers
        if state.draining:
            servers = tuple(filter(state.admits, servers))
        if not servers or not (server := state.spare_index.most_spare(servers, len(state.servers))).has_seat:
            state.enqueue(user)
            return
        state.seat(user, server)
        reach = self._reach(server)
        if better := [
            target for target in self._targets(server) if target.levels_with_newcomer > reach and state.admits(target)
        ]:
            self._shift(server, max(better, key=by_spare), least_top=reach)

    def refill(self, server: Server, *, may_move: bool) -> bool:
        state = self._state
        if not state.admits(server):
            return False
        if server.waiting:
            self._admit_first(server)
            return True
        if not may_move or server.levels_with_newcomer < 2:
            return False
        behind = [
            s
            for s in state.some_sources(server)
            if self._reach(s) < server.levels_with_newcomer and s not in state.draining
        ]
        for source in sorted(behind, key=self._reach):
            if self._shift(source, server, least_top=self._reach(source)):
                while source.waiting and state.admits(source):
                    self._admit_first(source)
                return True
        return False

    def relieve(self, server: Server, *, least: bool) -> None:
        while server.size > server.limits[0]:
            self._shed(server)

    def _levels(self, server: Server) -> Sequence[int]:
        if server.capped:
            return self._run_passes(server.total, server.size, 0, eligible(server.tops))
        return self._passes(server.total, server.size, self._reach(server) - 1)

    def _run_passes(self, capacity: Amounts, rising: int, start: int, may: Sequence[int] = ()) -> Sequence[int]:
        """Return the users at each level, if all reach `start`. `may` says how many may have each level or more."""
        counts = [0] * len(self._state.model.levels)
        demand = self._state.model.levels[start].demand
        free = [have - rising * need for have, need in zip(capacity, demand, strict=True)]
        for level, step in enumerate(self._steps[start:], start):
            risen = min(rising, may[level + 1]) if may else rising
            for resource, extra in step:
                if free[resource] < risen * extra:
                    risen = free[resource] // extra
            for resource, extra in step:
                free[resource] -= risen * extra
            counts[level], rising = rising - risen, risen
        counts[-1] = rising
        return counts
