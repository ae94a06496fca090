"""What `steady` keeps of a server until it changes."""

from math import inf
from operator import add

from edgealloc.core.entities import CLOUD, Kind, User

from .ladder import Ladder, Rungs

Resident = tuple[User, float]  # with its stake: its value here, and the cost of moving it


class Prices:
    """One server's prices, each worked out when it is first asked for."""

    def __init__(self, ladder: Ladder, rungs: Rungs, qoe: list[float]) -> None:
        self.ladder, self._freed, self._qoe = ladder, rungs.freed, qoe
        self._swaps: dict[tuple[int, int], float] = {}
        self._offers: dict[tuple[Kind, int], tuple[float, int]] = {}
        self.residents: list[Resident] | None = None  # those who may be moved
        self.idle = ladder.best(ladder.free)[0]

    def swap(self, coming: int, going: int) -> float:
        """Return what the others gain if a user comes at one level and one goes at another. CLOUD: nobody."""
        if coming == going:
            return self.idle
        key = coming, going
        if (gain := self._swaps.get(key)) is None:
            gain = self._swaps[key] = self.ladder.best(tuple(map(add, self.ladder.free, self._freed[key])))[0]
        return gain

    def offer(self, kind: Kind, going: int = CLOUD) -> tuple[float, int]:
        """Return the best weighted QoE, less the price of the seat, that a user can have here, and its level."""
        key = kind, going
        if (best := self._offers.get(key)) is None:
            best = -inf, 0
            for level in range(kind.top + 1):
                value = kind.priority * self._qoe[level] + self.swap(level, going)
                if value > best[0]:
                    best = value, level
            self._offers[key] = best
        return best
