"""The policies `max-qoe` and `max-served`: short augmenting paths between servers.

Users differ only in which servers cover them, so a server's best QoE depends only on how many users
it holds (see `knapsack`). A server's `gain` is what one more user adds to the concave envelope of that
function, and its `loss` what its last user adds. A path shifts one user along each step, so only the
servers at its two ends change size. `max-served` adds to both a bonus that outweighs any QoE.

A server's plan is worked out when a search first needs it. Until then the server looks infinitely
attractive, which makes the search stop and look.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from math import inf
from operator import attrgetter

from .entities import Server, User, by_room
from .knapsack import Plan, Planner
from .state import State

_HOPS = 2
_EPSILON = 1e-7  # a path must be better by this much, so that rounding moves nobody

Links = Callable[[Server], list[Server]]
_exits: Links = attrgetter("exits")
_feeders: Links = attrgetter("feeders")


class Augmenting:
    def __init__(self, state: State, move_cost: float, *, serve_all: bool) -> None:
        self._state = state
        self._cost = move_cost + _EPSILON
        top = state.model.levels[-1].qoe
        bonus = 1e5 * (top + move_cost) if serve_all else 0.0
        self._planner = Planner(state.model, bonus)
        self._ceiling = top + bonus

    def rate(self, server: Server) -> None:
        size, limit = server.size, server.limits[0]
        if server.plan is None:
            server.gain, server.loss = inf, -inf
            return
        server.gain = server.plan.gain(size) if server.headroom else -inf
        server.loss = -inf if size > limit else server.plan.gain(size - 1) if size else inf

    def _plan(self, server: Server) -> Plan:
        if server.plan is None:
            server.plan = self._planner.plan(server.spec.capacity)
            self.rate(server)
        return server.plan

    def levels(self, server: Server) -> Sequence[int]:
        return self._plan(server).levels(server.size, server.counts)

    def admit(self, user: User) -> None:
        best, value = None, _EPSILON
        starts = [server for server in user.group.servers if server.open]
        for server in starts:
            if server.gain >= value:
                self._plan(server)
                if server.gain > value or (server.gain == value and best and by_room(server) > by_room(best)):
                    best, value = server, server.gain
        # Where users like this one are waiting already, no path has been worth taking.
        path = self._outward(starts, value) if user.group.waiting is None else None
        if path:
            self._shift_along(path)
            best = path[-1]
        if best is None:
            self._state.enqueue(user)
        else:
            self._state.seat(user, best)

    def relieve(self, server: Server) -> None:
        self._plan(server)
        while server.size:
            path = self._outward([server], max(server.loss, 0.0))
            if path:
                self._shift_along(path)
            elif server.loss < -_EPSILON:
                self._state.evict(server)
            else:
                return

    def refill(self, server: Server, places: int) -> None:
        if server.waiting is None and not server.feeders:
            return
        self._plan(server)
        while server.gain > _EPSILON:
            if server.waiting is not None:
                self._state.admit_first(server)
            elif places <= 0 or not self._pull(server):
                return
            places -= 1

    def _shift_along(self, path: list[Server]) -> None:
        """Shift a user over each step. The path starts with the server that grows."""
        for target, source in pairwise(path):
            self._state.shift(source, target)

    def _outward(self, starts: list[Server], bar: float) -> list[Server] | None:
        """Find the best server to push a user on to, if its gain beats the bar after the cost of moves."""
        rings, seen, end = [starts], set(starts), None
        for hop in range(1, _HOPS + 1):
            bar += self._cost
            if bar >= self._ceiling:
                break
            reached = _reach(rings[-1], _exits)
            for target in reached:
                if target.gain > bar and target not in seen:
                    self._plan(target)
                    if target.gain > bar:
                        bar, end = target.gain, (target, hop)
            if hop < _HOPS:
                # Had an exit gained more than a server's last user is worth, that user would have moved.
                rings.append(_widen(seen, [s for s in reached if s.loss > bar]))
        return _trace(end[0], rings[: end[1]], _exits) if end else None

    def _pull(self, server: Server) -> bool:
        """Fill one place from the cloud, or from the server whose last user is worth least."""
        rings, seen, end = [[server]], {server}, None
        bar, from_cloud = server.gain, False  # the user given up must be worth less than the bar
        for hop in range(1, _HOPS + 1):
            bar -= self._cost
            if bar <= 0:
                break
            reached = _reach(rings[-1], _feeders)
            for source in reached:
                if source.waiting is not None and bar > 0 and source.open and source not in seen:
                    bar, end, from_cloud = 0.0, (source, hop), True
                elif source.loss < bar and source not in seen and source.spec.status != "draining":
                    self._plan(source)
                    if source.loss < bar:
                        bar, end, from_cloud = source.loss, (source, hop), False
            if hop < _HOPS:
                # Likewise, no feeder's last user is worth less than the server would gain.
                rings.append(_widen(seen, [s for s in reached if s.gain < bar]))
        if end is None:
            return False
        self._shift_along(_trace(end[0], rings[: end[1]], _feeders)[::-1])
        if from_cloud:
            self._state.admit_first(end[0])
        return True


def _reach(ring: list[Server], links: Links) -> list[Server]:
    """Return the servers one hop further. Copying lists whole lets the processor fetch their servers side by side."""
    reached: list[Server] = []
    for linked in list(map(links, ring)):
        reached += linked
    return reached


def _widen(seen: set[Server], servers: list[Server]) -> list[Server]:
    """Return the next ring of a search: those of the servers that a path may newly pass through."""
    ring = []
    for server in servers:
        if server.open and server not in seen:
            seen.add(server)
            ring.append(server)
    return ring


def _trace(end: Server, rings: list[list[Server]], links: Links) -> list[Server]:
    """Return the servers from the end of a search back to its start, one from each ring."""
    path = [end]
    for ring in reversed(rings):
        path.append(next(server for server in ring if path[-1] in links(server)))
    return path
