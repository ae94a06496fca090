"""QoEUA on the affected neighbourhood, worked out on counts instead of user by user.

The rerun is: drop the users of the affected servers to the lowest level in place, admit the waiting,
then raise everyone a level at a time, on its own server first. What the passes reach on one server
depends only on how many users it has, and how high each may go (`_counts`). A user who cannot rise at
home moves to a covering server where it would: one whose `levels_with_newcomer`, the levels that everyone would
reach with one user more, is above the levels that everyone reaches at home.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from operator import attrgetter, sub

from edgealloc.core.entities import Server, User, by_spare
from edgealloc.core.model import Amounts
from edgealloc.core.plan import Plan
from edgealloc.core.samples import some_of
from edgealloc.core.state import State

from .counting import Counting, eligible

_by_levels = attrgetter("levels_reached")


class Qoeua(Counting):
    """The paper's heuristic: serve everyone who fits, and raise all levels evenly."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._extras = [tuple(map(sub, high.demand, low.demand)) for low, high in pairwise(state.model.levels)]
        self._passes = lru_cache(maxsize=1 << 12)(self._run_passes)  # a server keeps returning to the same few sizes

    def admit(self, user: User, servers: Sequence[Server], *, must: bool) -> Plan | None:
        state = self._state
        server = state.spare_index.most_spare(servers, len(state.servers))
        if not (server.free_seats or must):
            return None
        plan, reach = Plan({user: (server, None)}), state.levels_reached(server, 1, user.group.kind.top)
        targets = some_of(server.targets) if user.server is None and reach < len(server.counts) else ()
        if better := [target for target in targets if target.levels_with_newcomer > reach]:
            plan.places |= self._shift(server, max(better, key=by_spare), least_top=reach)
        return plan

    def refill(self, server: Server, *, may_move: bool) -> Plan | None:
        if server.waiting and (plan := super().refill(server, may_move=may_move)):
            return plan
        sources = some_of(server.sources) if may_move and server.levels_with_newcomer > 1 else ()
        for source in sorted([s for s in sources if s.levels_reached < server.levels_with_newcomer], key=_by_levels):
            if move := self._shift(source, server, least_top=source.levels_reached):
                return Plan(move)
        return None

    def _counts(self, server: Server) -> Sequence[int]:
        return self._passes(server.capacity, eligible(server.tops))

    def _run_passes(self, capacity: Amounts, may: Sequence[int]) -> Sequence[int]:
        """Return the users at each level. `may` says how many may have each level or more."""
        counts = [may[0]]
        for extra, most in zip(self._extras, may[1:], strict=True):
            free = map(sub, capacity, self._state.model.used(counts))
            risen = min(counts[-1], most, *[have // need for have, need in zip(free, extra, strict=True) if need])
            counts[-1:] = counts[-1] - risen, risen
        return counts
