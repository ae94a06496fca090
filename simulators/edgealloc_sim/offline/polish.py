"""The finish that `max-qoe` has time for offline.

Live, it looks two hops far and values a server by the concave envelope of its QoE. That can leave a server at a size
where its true QoE lies under the envelope. Here paths have any length, and are valued by the true QoE.
"""

from collections import deque

from edgealloc.core.policies.knapsack import Best, Knapsack

from .problem import Placement, Problem

_CLOUD = -1
_EPSILON = 1e-6
_MOST_USERS = 3  # that one improvement gives to a server, or takes from it
Homes = list[int]  # for each user


class _Search:
    """Looks for chains of moves that raise the total QoE."""

    def __init__(self, problem: Problem, homes: Homes) -> None:
        self._problem, self._knapsack = problem, Knapsack(problem.model)
        self._limits = [problem.model.limits(capacity)[0] for capacity in problem.capacity]
        self.residents: dict[int, dict[int, None]] = {place: {} for place in range(_CLOUD, len(problem.servers))}
        for user, home in enumerate(homes):
            self.residents[home][user] = None
        self._covered: dict[int, list[int]] = {place: [] for place in self.residents}
        for user, covering in enumerate(problem.covering):
            for place in (*covering, _CLOUD):
                self._covered[place].append(user)
        self._homes = homes

    def best(self, server: int, size: int) -> Best:
        return self._knapsack.best(self._problem.capacity[server], (size,) * len(self._problem.levels))

    def _gain(self, place: int, step: int) -> float:
        size = len(self.residents[place])
        if place == _CLOUD:
            return 0.0
        if not 0 <= size + step <= self._limits[place]:
            return float("-inf")
        return self.best(place, size + step)[0] - self.best(place, size)[0]

    def _move(self, user: int, place: int) -> None:
        del self.residents[self._homes[user]][user]
        self.residents[place][user], self._homes[user] = None, place

    def _shift(self, start: int, step: int) -> tuple[float, list[tuple[int, int]]]:
        """Give the start one user more or fewer, along the path to the best other end. Return gain and undoing."""
        links: dict[int, tuple[int, int]] = {}  # for each place reached: the place before, and the user between
        queue = deque([start])
        while queue:
            place = queue.popleft()
            for user in self._covered[place] if step > 0 else self.residents[place]:
                for other in (self._homes[user],) if step > 0 else (*self._problem.covering[user], _CLOUD):
                    if other != start and other not in links:
                        links[other] = place, user
                        if other != _CLOUD:
                            queue.append(other)
        end = max(links, key=lambda place: self._gain(place, -step), default=None)
        if end is None:
            return float("-inf"), []
        gain, undo = self._gain(start, step) + self._gain(end, -step), []
        while end != start and gain > float("-inf"):
            before, user = links[end]
            undo.append((user, self._homes[user]))
            self._move(user, before if step > 0 else end)
            end = before
        return gain, undo

    def improve(self, server: int, step: int) -> bool:
        total, undo = 0.0, list[tuple[int, int]]()
        for _ in range(_MOST_USERS):
            gain, moves = self._shift(server, step)
            total, undo = total + gain, undo + moves
            if total > _EPSILON:
                return True
            if not moves:
                break
        for user, home in reversed(undo):
            self._move(user, home)
        return False


def polished(problem: Problem, placements: list[Placement]) -> list[Placement]:
    """Return placements that are at least as good. Users who differ, or very many servers, are left as they are."""
    kinds = set(map(problem.kind, range(len(placements))))
    if (
        len(kinds) != 1
        or kinds.pop().top != len(problem.levels) - 1
        or len(problem.servers) * len(placements) > 500_000
    ):
        return placements
    search = _Search(problem, [_CLOUD if placement is None else placement[0] for placement in placements])
    while sum(search.improve(server, step) for server in range(len(problem.servers)) for step in (1, -1)):
        pass
    result: list[Placement] = [None] * len(placements)
    for server in range(len(problem.servers)):
        counts = search.best(server, len(search.residents[server]))[1]
        levels = [level for level, count in enumerate(counts) for _ in range(count)]
        for user, level in zip(search.residents[server], levels, strict=True):
            result[user] = server, level
    return result
