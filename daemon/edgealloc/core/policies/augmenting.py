"""The policies `max-qoe` and `max-served`: short augmenting paths between servers.

A server's best QoE depends only on how many users it holds, and how high each may go (see `knapsack`). Its gain is
what one more user adds to the concave envelope of that function, and its relief what one user less adds. A path shifts
one user along each step, so only the servers at its two ends change size. `max-served` counts for each user a bonus
that outweighs any QoE.

Where some users have a `max_level`, gain and relief are plain differences, and a path takes the users that it shifts
to have none.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress, count, pairwise
from math import inf
from operator import attrgetter

from edgealloc.core.entities import Group, Server, User, by_spare
from edgealloc.core.model import EPSILON
from edgealloc.core.plan import Plan
from edgealloc.core.samples import some_of
from edgealloc.core.state import State

from .counting import Counting, eligible
from .knapsack import Knapsack

MOVE_COST = 0.02  # QoE; enough to stop moves that gain next to nothing
_HOPS = 2  # users shifted for one event; two come within 0.2% of the optimum

Path = list[Server]  # from the server that grows back to the one that gives a user up
Links = Callable[[Server], dict[Server, int]]
Worth = Callable[[Server], float]


class _Memo(dict[object, float]):
    """A figure for each server, worked out when it is first asked for."""

    def __init__(self, work_out: Callable[[Server], float]) -> None:
        self._work_out = work_out

    def __missing__(self, server: Server) -> float:
        return self.setdefault(server, self._work_out(server))


class Augmenting(Counting):
    """Seeks the highest total QoE; with `serve_all`, only among the ways to serve the most users."""

    def __init__(self, state: State, *, serve_all: bool) -> None:
        super().__init__(state)
        move_cost = self.move_cost = MOVE_COST if state.tuning.move_cost is None else state.tuning.move_cost
        self._cost = move_cost + EPSILON
        top = state.model.levels[-1].qoe
        self._bonus = 1e5 * (top + move_cost) if serve_all else 0.0
        self._ceiling = top + self._bonus
        self._knapsack = Knapsack(state.model)
        self._gain, self._relief = _Memo(self._gain_of), _Memo(self._relief_of)

    # What a user is worth to a server

    def note(self, changed: Iterable[Server | Group]) -> None:
        for each in changed:
            self._gain.pop(each, None)
            self._relief.pop(each, None)

    def _added(self, server: Server, top: int, step: int) -> float:
        """Return what a user with this highest level adds: a further one if `step` is 1, or if -1 one who is there."""
        knapsack, tops = self._knapsack, server.tops.copy()
        if tops[-1] == server.size and top == len(tops) - 1:  # all may have any level
            return knapsack.gain(server.capacity, server.size + min(step, 0)) + self._bonus
        tops[top] += step
        after, before = (knapsack.best(server.capacity, eligible(each))[0] for each in (tops, server.tops))
        return step * (after - before) + self._bonus

    def _gain_of(self, server: Server, top: int = -1) -> float:
        gain = self._added(server, top % len(server.tops), 1) if server.free_seats else -inf
        if -inf < gain <= EPSILON:  # the envelope passes over a seat that harms nobody
            lowest, *higher = self._counts(server)
            if self._state.model.fits([lowest + 1, *higher], server.capacity):
                return 2 * EPSILON
        return gain

    def _relief_of(self, server: Server) -> float:
        if not 0 < server.size <= server.limits[0]:
            return inf if server.size else -inf
        return -self._added(server, max(compress(count(), server.tops)), -1)

    def _counts(self, server: Server) -> Sequence[int]:
        return self._knapsack.levels(server.capacity, eligible(server.tops), server.counts)

    # Decisions

    def admit(self, user: User, servers: Sequence[Server], *, must: bool) -> Plan | None:
        best, value, top = None, EPSILON, user.group.kind.top
        for server in servers:
            gain = self._gain[server] if top == len(server.tops) - 1 else self._gain_of(server, top)
            if gain > value or (gain == value and best and by_spare(server) > by_spare(best)):
                best, value = server, gain
        # Where users like this one are waiting already, no path has been worth taking.
        path = None if user.group.waiting or user.server else self._outward(servers, value)
        if path and (plan := self._shift_along(path)):
            plan.places[user] = path[-1], None
            return plan
        return super().admit(user, [best] if best else servers, must=must) if best or must else None

    def shed(self, server: Server) -> Plan | None:
        path = self._outward([server], max(-self._relief[server], 0.0))
        return (self._shift_along(path) if path else None) or super().shed(server)

    def refill(self, server: Server, *, may_move: bool) -> Plan | None:
        if user := next(self.queue(server), None):
            worth_it = self._gain_of(server, user.group.kind.top) > EPSILON
            return Plan({user: (server, None)}) if worth_it else None
        path = self._inward(server) if may_move and server.sources and self._gain[server] > EPSILON else None
        return self._shift_along(path) if path else None

    def _shift_along(self, path: Path) -> Plan | None:
        moves = [self._shift(source, target) for target, source in pairwise(path)]
        return Plan({user: place for move in moves for user, place in move.items()}) if all(moves) else None

    def _outward(self, starts: Sequence[Server], bar: float) -> Path:
        """Find the best server to push a user on to, if its gain beats the bar after the cost of moves."""
        return self._search(starts, bar, self._ceiling, attrgetter("targets"), self._gain.__getitem__, self._relief)

    def _inward(self, server: Server) -> Path:
        """Find the best server to take a user from: one for which others wait, or whose last user is worth least."""

        def worth(source: Server) -> float:
            return max(self._relief[source], 0.0) if source.open and 0 in source.waiting else self._relief[source]

        return self._search([server], -self._gain[server], 0.0, attrgetter("sources"), worth, self._gain)[::-1]

    def _search(self, ring: Sequence[Server], bar: float, most: float, links: Links, worth: Worth, back: _Memo) -> Path:
        """Return the path to the server whose worth most exceeds the bar, from that server on; or none.

        No worth is above `most`. `back` is what a server would get from a change of size in the other direction.
        """
        paths, best = {server: [server] for server in ring}, Path()
        for hop in range(1, _HOPS + 1):
            if (bar := bar + self._cost) >= most:
                break
            known = len(paths)
            for server in ring:
                paths |= {other: [other, *paths[server]] for other in some_of(links(server)) if other not in paths}
            ring = list(paths)[known:]
            for server in ring:
                if (value := worth(server)) > bar:
                    bar, best = value, paths[server]
            # Had a neighbour been worth more than a server loses by that, a user would have moved already.
            ring = [server for server in ring if server.open and -back[server] > bar] if hop < _HOPS else []
        return best
