"""What `steady` keeps of a server until it changes."""

from math import inf
from operator import add, sub
from typing import NamedTuple

from edgealloc.core.entities import CLOUD, Kind, User
from edgealloc.core.model import Amounts

from .ladder import Ladder


class Resident(NamedTuple):
    user: User
    stake: float  # its value here, and the cost of moving it


class Prices:
    """One server's prices, each worked out when it is first asked for."""

    def __init__(self, ladder: Ladder, demands: list[Amounts], qoe: list[float]) -> None:
        self.ladder, self._demands, self._qoe = ladder, demands, qoe
        self._swaps: dict[tuple[int, int], float] = {}
        self.offers: dict[tuple[Kind, int], tuple[float, int]] = {}
        self.residents: list[Resident] | None = None  # those who may be moved
        self.idle = self.swap(CLOUD, CLOUD)

    def swap(self, coming: int, going: int) -> float:
        """Return what the others gain if a user comes at one level and one goes at another. CLOUD: nobody."""
        if (coming, going) not in self._swaps:
            free = tuple(map(sub, map(add, self.ladder.free, self._demands[going]), self._demands[coming]))
            self._swaps[coming, going] = self.ladder.best(free)[0]
        return self._swaps[coming, going]

    def offer(self, kind: Kind, going: int = CLOUD) -> tuple[float, int]:
        """Return the best weighted QoE, less the price of the seat, that a user can have here, and its level."""
        key = kind, going
        if key not in self.offers:
            best = -inf, 0
            for level in range(kind.top + 1):
                value = kind.priority * self._qoe[level] + self.swap(level, going)
                if value > best[0]:
                    best = value, level
            self.offers[key] = best
        return self.offers[key]
