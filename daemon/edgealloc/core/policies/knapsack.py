"""f(n): the best total QoE of exactly n users on one server, and the levels that reach it.

Everyone has at least the lowest level, and whatever the levels from the third up leave over goes to
the second. So a candidate is a count for each of those upper levels. A small server tries every
candidate for every n, once. A large one solves the linear relaxation for the n at hand, and tries the
candidates near that solution and near its present counts.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import groupby, pairwise
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from edgealloc.core.model import Amounts, Model

from .simplex import maximise

Ints = NDArray[np.int64]
Counts = tuple[int, ...]

_TABLE_CELLS = 300_000  # sizes times candidates: a few milliseconds of work
_TABLE_SIZES = 1_000
_CAPACITIES = 1 << 18  # whose results are kept; more than a daemon has servers
_MANY = np.iinfo(np.int64).max
_WINDOW = 1_500
_TIE = 1e-9


class Knapsack:
    """Solves the knapsack for one set of levels, and shares the results between servers."""

    def __init__(self, model: Model) -> None:
        self.model = model
        demands = np.array([level.demand for level in model.levels], dtype=np.int64)
        self.qoe = np.array([level.qoe for level in model.levels])
        self.least: Ints = demands[0]
        self.extra: Ints = demands[1:] - demands[0]
        second = self.extra[:1].reshape(-1, 1, 1)  # what the second level adds, by resource
        self._needed, self._divisors = second > 0, np.maximum(second, 1)
        self._tables: WeakValueDictionary[bytes, Table] = WeakValueDictionary()
        self.mixes = lru_cache(maxsize=_CAPACITIES)(self._mixes)
        self._candidates = lru_cache(maxsize=4096)(self._fitting_candidates)
        self.capped = lru_cache(maxsize=1 << 16)(self._capped)

    def _capped(self, capacity: Amounts, eligible: Counts) -> tuple[float, list[int]]:
        """Return the best QoE and its counts, when only so many users may have each level."""
        upper = self._candidates(capacity, self.model.limits(capacity))
        if upper is None or len(upper) > _WINDOW:
            upper = self.around([self.relaxed(capacity, eligible)[1][1:]], capacity)
        above = np.cumsum(upper[:, ::-1], axis=1)[:, ::-1]
        upper = upper[(above <= eligible[2:]).all(axis=1)]
        [counts], [uncapped] = self.complete(capacity, np.array(eligible[:1]), upper)
        if len(eligible) > 1:
            surplus = np.maximum(0, counts[:, 1:].sum(axis=1) - eligible[1])
            counts[:, 0] += surplus
            counts[:, 1] -= surplus
        values = np.where(np.isfinite(uncapped), counts @ self.qoe, -np.inf)
        return float(values.max()), counts[values.argmax()].tolist()

    def relaxed(self, capacity: Amounts, eligible: Counts) -> tuple[float, list[float]]:
        """Return the linear relaxation's QoE, and its counts from the second level up."""
        size, width = eligible[0], len(self.extra)
        rows = [[float(level >= lowest) for level in range(width)] for lowest in range(width)]
        left = [have - size * need for have, need in zip(capacity, self.least.tolist(), strict=True)]
        value, counts = maximise(
            (self.qoe[1:] - self.qoe[0]).tolist(), rows + self.extra.T.astype(float).tolist(), [*eligible[1:], *left]
        )
        return value + size * float(self.qoe[0]), counts

    def around(self, centres: Sequence[Sequence[float]], capacity: Amounts) -> Ints:
        """Return the candidates near these."""
        whole = np.array(centres, dtype=np.int64)
        # The row of zeros always fits, whatever rounding has done to the others.
        upper = np.concatenate([*(centre + self.window for centre in whole), whole[:1] * 0])
        return upper[((upper >= 0) & (upper <= self.model.limits(capacity)[2:])).all(axis=1)]

    def _mixes(self, capacity: Amounts) -> "Table | Relaxation":
        """Return f for one capacity."""
        limits = self.model.limits(capacity)
        if (upper := self._fitting_candidates(capacity, limits)) is None:
            return Relaxation(self, capacity)
        counts, values = self.complete(capacity, np.arange(limits[0] + 1), upper)
        most = values.max(axis=1, keepdims=True)
        best = counts[values >= most - _TIE]
        # Servers of different capacity often have the same table, and share it.
        key = best.astype(np.int16).tobytes()
        if (table := self._tables.get(key)) is None:
            table = self._tables[key] = Table(map(tuple, best.tolist()), most.ravel().tolist())
        return table

    def _fitting_candidates(self, capacity: Amounts, limits: Counts) -> Ints | None:
        if limits[0] > _TABLE_SIZES:
            return None
        upper = np.zeros((1, 0), dtype=np.int64)
        demands = (self.extra + self.least)[1:].astype(float)  # floats: this only prunes
        for known, limit in enumerate(limits[2:], start=1):
            if len(upper) * (limit + 1) > _TABLE_CELLS:
                return None
            count = np.tile(np.arange(limit + 1), len(upper))
            upper = np.column_stack([np.repeat(upper, limit + 1, axis=0), count])
            upper = upper[(upper @ demands[:known] <= np.array(capacity) * (1 + _TIE)).all(axis=1)]
            if len(upper) * (limits[0] + 1) > _TABLE_CELLS:
                return None
        return upper

    def complete(self, capacity: Amounts, sizes: Ints, upper: Ints) -> tuple[Ints, NDArray[np.float64]]:
        """Return full counts and QoE for each size and candidate. What does not fit has QoE -inf."""
        counts = np.zeros((len(sizes), len(upper), len(self.qoe)), dtype=np.int64)
        counts[..., 0] = rest = sizes[:, None] - upper.sum(axis=1)
        counts[..., 2:] = upper
        demand = np.outer(self.least, sizes)[:, :, None] + (upper @ self.extra[1:]).T[:, None, :]
        free = np.array(capacity)[:, None, None] - demand  # by resource, size and candidate
        fits = np.minimum(free.min(axis=0), rest) >= 0
        if len(self.extra):
            raised = (free // self._divisors).min(axis=0, where=self._needed, initial=_MANY)
            counts[..., 1] = np.minimum(raised, rest)
            counts[..., 0] -= counts[..., 1]
        return counts, np.where(fits, counts @ self.qoe, -np.inf)

    @cached_property
    def window(self) -> Ints:
        """The offsets to try around a candidate: all within the widest distance that stays affordable."""
        width = max(0, len(self.qoe) - 2)
        offsets = {(0,) * width}
        for _ in range(40):
            wider = offsets | {
                (*offset[:i], offset[i] + step, *offset[i + 1 :])
                for offset in offsets
                for i in range(width)
                for step in (-1, 1)
            }
            if len(wider) > _WINDOW:
                break
            offsets = wider
        return np.array(sorted(offsets), dtype=np.int64).reshape(len(offsets), width)


class Table:
    """f, exactly, and the slopes of its upper concave envelope."""

    __slots__ = ("__weakref__", "_best", "_gains")

    def __init__(self, best: Iterable[Counts], values: list[float]) -> None:
        self._best = tuple(tuple(equals) for _, equals in groupby(best, key=sum))  # by size
        hull: list[int] = []
        for n, value in enumerate(values):
            while len(hull) > 1:
                a, b = hull[-2:]
                if (values[b] - values[a]) * (n - a) > (value - values[a]) * (b - a):
                    break
                hull.pop()
            hull.append(n)
        gains: list[float] = []
        for a, b in pairwise(hull):
            gains += [round((values[b] - values[a]) / (b - a), 9)] * (b - a)
        self._gains = tuple(gains)

    def gain(self, size: int) -> float:
        """Return what one more user adds to a concave bound on f, when the server has so many."""
        return self._gains[size]

    def levels(self, size: int, present: Sequence[int]) -> Counts:
        """Return the best counts by level; among equals, those that change the fewest users."""
        best = self._best[size]
        if len(best) == 1:
            return best[0]
        return max(best, key=lambda counts: sum(map(min, counts, present)))


class Relaxation:
    """The linear relaxation as the concave bound, and the best whole counts found near its solution."""

    def __init__(self, knapsack: Knapsack, capacity: Amounts) -> None:
        self._knapsack, self._capacity = knapsack, capacity
        self._solve = lru_cache(maxsize=256)(lambda size: knapsack.relaxed(capacity, (size,) * len(knapsack.qoe)))

    def gain(self, size: int) -> float:
        return round(self._solve(size + 1)[0] - self._solve(size)[0], 7)

    def levels(self, size: int, present: Sequence[int]) -> list[int]:
        knapsack = self._knapsack
        upper = knapsack.around([self._solve(size)[1][1:], present[2:]], self._capacity)
        counts, values = knapsack.complete(self._capacity, np.array([size]), upper)
        kept = np.minimum(counts[0], present).sum(axis=1)
        best: list[int] = counts[0, np.argmax(values[0] + 1e-7 * kept)].tolist()
        return best
