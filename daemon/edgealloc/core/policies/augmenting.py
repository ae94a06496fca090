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

from edgealloc.core.entities import Server, User, by_spare
from edgealloc.core.model import Tuning
from edgealloc.core.state import State

from .counting import Counting, eligible
from .knapsack import Plan, Planner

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

    def __init__(self, state: State, tuning: Tuning, *, serve_all: bool) -> None:
        super().__init__(state, tuning)
        move_cost = MOVE_COST if tuning.move_cost is None else tuning.move_cost
        self._cost = move_cost + _EPSILON
        top = state.model.levels[-1].qoe
        self._bonus = 1e5 * (top + move_cost) if serve_all else 0.0
        self._ceiling = top + self._bonus
        self._planner = Planner(state.model)
        self._plans: dict[Server, tuple[object, Plan]] = {}  # with the capacity that each is for
        self._gain, self._loss = _Memo(self._gain_of), _Memo(self._loss_of)

    # What a user is worth to a server

    def forget(self, server: Server) -> None:
        super().forget(server)
        self._gain.pop(server, None)
        self._loss.pop(server, None)
        if server.spec.status == "removed":
            self._plans.pop(server, None)

    def _plan(self, server: Server) -> Plan:
        if server not in self._plans or self._plans[server][0] != server.total:
            self._plans[server] = server.total, self._planner.plan(server.total)
        return self._plans[server][1]

    def _best(self, server: Server, top: int = 0, more: int = 0) -> float:
        """Return the server's best QoE, with so many more users whose highest level is `top`."""
        tops = server.tops.copy()
        tops[top] += more
        return self._planner.capped(server.total, eligible(tops))[0]

    def _gain_of(self, server: Server, top: int = -1) -> float:
        if not server.has_seat:
            return -inf
        if not server.capped and top in (-1, len(server.tops) - 1):
            return self._plan(server).gain(server.size) + self._bonus
        return self._best(server, top, 1) - self._best(server) + self._bonus

    def _loss_of(self, server: Server) -> float:
        if not 0 < server.size <= server.limits[0]:
            return -inf if server.size else inf
        if not server.capped:
            return self._plan(server).gain(server.size - 1) + self._bonus
        highest = max(top for top, count in enumerate(server.tops) if count)
        return self._best(server) - self._best(server, highest, -1) + self._bonus

    def _levels(self, server: Server) -> Sequence[int]:
        if server.capped:
            return self._planner.capped(server.total, eligible(server.tops))[1]
        return self._plan(server).levels(server.size, server.counts)

    # Decisions

    def admit(self, user: User) -> None:
        state, top = self._state, user.group.kind.top
        best, value = None, _EPSILON
        starts = [server for server in user.group.servers if server.open]
        for server in starts:
            gain = self._gain[server] if top == len(server.tops) - 1 else self._gain_of(server, top)
            better = gain > value or (gain == value and best and by_spare(server) > by_spare(best))
            if better and state.admits(server):
                best, value = server, gain
        # Where users like this one are waiting already, no path has been worth taking.
        if user.group.waiting is None and (path := self._outward(starts, value)):
            self._shift_along(path)
            state.seat(user, path[-1])
            self._fill_gaps(path)
        elif best is None:
            state.enqueue(user)
        else:
            state.seat(user, best)

    def relieve(self, server: Server, *, least: bool) -> None:
        while server.size > (server.limits[0] if least else 0):
            if path := self._outward([server], max(self._loss[server], 0.0)):
                self._shift_along(path)
                self._fill_gaps(path[:-1])
            elif server.size > server.limits[0]:
                self._shed(server)
            elif self._loss[server] < -_EPSILON and not (user := self._least_to_lose(server)).group.binding:
                self._evict(user)
            else:
                return

    def refill(self, server: Server, *, may_move: bool) -> bool:
        if not (server.waiting or (may_move and server.sources)) or not self._state.admits(server):
            return False
        if server.waiting:
            worth_it = self._gain_of(server, self._first_waiting(server).group.kind.top) > _EPSILON
            if worth_it:
                self._admit_first(server)
            return worth_it
        return self._gain[server] > _EPSILON and self._pull(server)

    def _shift_along(self, path: Path) -> None:
        for target, source in pairwise(path):
            self._shift(source, target)

    def _fill_gaps(self, path: Path) -> None:
        """A server that has swapped a user for one with a lower highest level may now gain by one more."""
        for server in path:
            while server.capped and server.waiting and self.refill(server, may_move=False):
                pass

    def _outward(self, starts: list[Server], bar: float) -> Path | None:
        """Find the best server to push a user on to, if its gain beats the bar after the cost of moves."""
        came_from: dict[Server, Server | None] = dict.fromkeys(starts)
        ring, end, gain, loss = starts, None, self._gain, self._loss
        for hop in range(1, _HOPS + 1):
            bar += self._cost
            if bar >= self._ceiling:
                break
            reached = _reach(ring, self._targets, came_from)
            for target in reached:
                if gain[target] > bar and self._state.admits(target):
                    bar, end = gain[target], target
            # Had a target gained more than a server's last user is worth, that user would have moved.
            ring = [server for server in reached if server.open and loss[server] > bar] if hop < _HOPS else []
        return _trace(end, came_from) if end else None

    def _pull(self, server: Server) -> bool:
        """Fill one place from the cloud, or from the server whose last user is worth least."""
        came_from: dict[Server, Server | None] = {server: None}
        ring, end, gain, loss = [server], None, self._gain, self._loss
        bar, from_cloud = gain[server], False  # the user given up must be worth less than the bar
        for hop in range(1, _HOPS + 1):
            bar -= self._cost
            if bar <= 0:
                break
            reached = _reach(ring, self._state.some_sources, came_from)
            for source in reached:
                if source.waiting and bar > 0 and source.open:
                    bar, end, from_cloud = 0.0, source, True
                elif loss[source] < bar and source.spec.status != "draining":
                    bar, end, from_cloud = loss[source], source, False
            # Likewise, no source's last user is worth less than the server would gain.
            ring = [each for each in reached if each.open and gain[each] < bar] if hop < _HOPS else []
        if end is None:
            return False
        self._shift_along(path := _trace(end, came_from)[::-1])
        if from_cloud and self._state.admits(end):
            self._admit_first(end)
        self._fill_gaps(path[1:])
        return True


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
