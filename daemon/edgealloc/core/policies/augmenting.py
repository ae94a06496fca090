"""The policies `max-qoe` and `max-served`: short augmenting paths between servers.

A server's best QoE depends only on how many users it holds, and how high each may go (see `knapsack`). Its gain
is what one more user adds to the concave envelope of that function, and its loss what its last user adds. A path
shifts one user along each step, so only the servers at its two ends change size. `max-served` adds to both a
bonus that outweighs any QoE.

Where some users have a `max_level`, gain and loss are plain differences, and a path takes the users that it shifts
to have none. The levels are exact all the same.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import pairwise
from math import inf

from edgealloc.core.entities import Group, Server, User, by_spare
from edgealloc.core.plan import Plan
from edgealloc.core.samples import some_of
from edgealloc.core.state import State

from .counting import Counting, eligible
from .knapsack import Knapsack

MOVE_COST = 0.02  # QoE; enough to stop moves that gain next to nothing
_HOPS = 2  # users shifted for one event; two come within 0.2% of the optimum
_EPSILON = 1e-7  # a path must be better by this much, so that rounding moves nobody

Path = list[Server]  # from the server that grows back to the one that gives a user up


class _Memo(dict[Server, float]):
    """A figure for each server, worked out when it is first asked for."""

    def __init__(self, work_out: Callable[[Server], float]) -> None:
        self._work_out = work_out

    def __missing__(self, server: Server) -> float:
        value = self[server] = self._work_out(server)
        return value


class Augmenting(Counting):
    """Seeks the highest total QoE; with `serve_all`, only among the ways to serve the most users."""

    def __init__(self, state: State, *, serve_all: bool) -> None:
        super().__init__(state)
        move_cost = self.move_cost = MOVE_COST if state.tuning.move_cost is None else state.tuning.move_cost
        self._cost = move_cost + _EPSILON
        top = state.model.levels[-1].qoe
        self._bonus = 1e5 * (top + move_cost) if serve_all else 0.0
        self._ceiling = top + self._bonus
        self._knapsack = Knapsack(state.model)
        self._gain, self._loss = _Memo(self._gain_of), _Memo(self._loss_of)

    # What a user is worth to a server

    def note(self, changed: Server | Group) -> None:
        if isinstance(changed, Server):
            self._gain.pop(changed, None)
            self._loss.pop(changed, None)

    def _best(self, server: Server, top: int = 0, more: int = 0) -> float:
        """Return the server's best QoE, with so many more users whose highest level is `top`."""
        tops = server.tops.copy()
        tops[top] += more
        return self._knapsack.best(server.capacity, eligible(tops))[0]

    def _gain_of(self, server: Server, top: int = -1) -> float:
        if not server.free_seats:
            return -inf
        if not server.capped and top in (-1, len(server.tops) - 1):
            gain = self._knapsack.gain(server.capacity, server.size) + self._bonus
        else:
            gain = self._best(server, top, 1) - self._best(server) + self._bonus
        if gain <= _EPSILON:  # the envelope passes over a seat that harms nobody
            lowest, *higher = self._counts(server)
            if self._state.model.fits([lowest + 1, *higher], server.capacity):
                return 2 * _EPSILON
        return gain

    def _loss_of(self, server: Server) -> float:
        if not 0 < server.size <= server.limits[0]:
            return -inf if server.size else inf
        if not server.capped:
            return self._knapsack.gain(server.capacity, server.size - 1) + self._bonus
        highest = max(top for top, count in enumerate(server.tops) if count)
        return self._best(server) - self._best(server, highest, -1) + self._bonus

    def _counts(self, server: Server) -> Sequence[int]:
        return self._knapsack.levels(server.capacity, eligible(server.tops), server.counts)

    # Decisions

    def admit(self, user: User, servers: Sequence[Server], *, must: bool) -> Plan | None:
        best, value, top = None, _EPSILON, user.group.kind.top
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
        path = self._outward([server], max(self._loss[server], 0.0))
        return (path and self._shift_along(path)) or super().shed(server)

    def refill(self, server: Server, *, may_move: bool) -> Plan | None:
        if user := next(self.queue(server), None):
            worth_it = self._gain_of(server, user.group.kind.top) > _EPSILON
            return Plan({user: (server, None)}) if worth_it else None
        path = self._inward(server) if may_move and server.sources and self._gain[server] > _EPSILON else None
        return self._shift_along(path) if path else None

    def _shift_along(self, path: Path) -> Plan | None:
        moves = [self._shift(source, target) for target, source in pairwise(path)]
        return Plan({user: place for move in moves for user, place in move.items()}) if all(moves) else None

    def _outward(self, starts: Sequence[Server], bar: float) -> Path | None:
        """Find the best server to push a user on to, if its gain beats the bar after the cost of moves."""
        came_from: dict[Server, Server | None] = dict.fromkeys(starts)
        ring, end, gain, loss = starts, None, self._gain, self._loss
        for hop in range(1, _HOPS + 1):
            bar += self._cost
            if bar >= self._ceiling:
                break
            reached = _reach(ring, lambda each: some_of(each.targets), came_from)
            for target in reached:
                if gain[target] > bar:
                    bar, end = gain[target], target
            # Had a target gained more than a server's last user is worth, that user would have moved.
            ring = [server for server in reached if server.open and loss[server] > bar] if hop < _HOPS else []
        return _trace(end, came_from) if end else None

    def _inward(self, server: Server) -> Path | None:
        """Find the best server to take a user from: one for which others wait, or whose last user is worth least."""
        came_from: dict[Server, Server | None] = {server: None}
        ring, end, gain, loss = [server], None, self._gain, self._loss
        bar = gain[server]  # the user given up must be worth less
        for hop in range(1, _HOPS + 1):
            bar -= self._cost
            if bar <= 0:
                break
            reached = _reach(ring, lambda each: some_of(each.sources), came_from)
            for source in reached:
                if source.waiting.get(0, []) and bar > 0 and source.open:
                    bar, end = 0.0, source
                elif loss[source] < bar:
                    bar, end = loss[source], source
            # Likewise, no source's last user is worth less than the server would gain.
            ring = [each for each in reached if each.open and gain[each] < bar] if hop < _HOPS else []
        return _trace(end, came_from)[::-1] if end else None


def _reach(
    ring: Iterable[Server], links: Callable[[Server], Collection[Server]], came_from: dict[Server, Server | None]
) -> list[Server]:
    """Return the servers that are first met one hop further, and note where each was met from."""
    reached = []
    for server in ring:
        for linked in links(server):
            if linked not in came_from:
                came_from[linked] = server
                reached.append(linked)
    return reached


def _trace(end: Server, came_from: dict[Server, Server | None]) -> Path:
    path = [end]
    while before := came_from[path[-1]]:
        path.append(before)
    return path
