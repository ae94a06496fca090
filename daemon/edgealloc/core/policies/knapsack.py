"""The best total QoE of so many users on one server, and the levels that reach it.

Everyone has at least the lowest level, and whatever the levels from the third up leave over goes to the second. So a
candidate is a count for each of those upper levels. The search tries all candidates in a window, and moves the window
to the best. On a small server the first window holds them all. On a large one it starts coarse, and grows finer;
with five levels or more, that now and then ends under a hundredth short of the best.
"""

from functools import lru_cache
from math import inf

import numpy as np
from numpy.typing import NDArray

from edgealloc.core.model import Amounts, Model

Ints = NDArray[np.int64]
Counts = tuple[int, ...]  # by level
Best = tuple[float, Counts, bool]  # the QoE; the users at each level; and whether other counts are as good

_WINDOW, _WIDEST = 1_500, 40  # the most candidates in a window, and their greatest distance from its centre
_ENVELOPE = 4  # sizes on either side, over which a gain is evened out
_TIE = 1e-9


class Knapsack:
    """Solves the knapsack for one set of levels. `eligible` says how many users may have each level."""

    def __init__(self, model: Model) -> None:
        self._model, self._qoe = model, np.array([level.qoe for level in model.levels])
        self._demands = np.array([level.demand for level in model.levels], dtype=np.int64)
        self._window, self._radius = _window(max(0, len(model.levels) - 2))
        self.best, self.gain = lru_cache(maxsize=1 << 17)(self._best), lru_cache(maxsize=1 << 17)(self._gain)

    def _gain(self, capacity: Amounts, size: int) -> float:
        """Return what one more user adds to the concave envelope of the best QoE, if all may have any level."""
        sizes = range(max(0, size - _ENVELOPE), min(size + 1 + _ENVELOPE, self._model.limits(capacity)[0]) + 1)
        qoe = {n: self.best(capacity, (n,) * len(self._qoe))[0] for n in sizes}
        return round(min(max((qoe[b] - qoe[a]) / (b - a) for b in sizes if b > size) for a in sizes if a <= size), 9)

    def levels(self, capacity: Amounts, eligible: Counts, present: list[int]) -> Counts:
        """Return the best counts by level; among equals, those that change the fewest users."""
        _, best, tied = self.best(capacity, eligible)
        if not tied:
            return best
        upper = np.concatenate([self._window + np.array(each[2:], dtype=np.int64) for each in (best, present)])
        counts, values = self._complete(capacity, eligible, upper)
        return tuple(counts[np.argmax(values + 1e-7 * np.minimum(counts, present).sum(axis=1))].tolist())

    def _best(self, capacity: Amounts, eligible: Counts) -> Best:
        limits = np.minimum(self._model.limits(capacity), eligible)[2:]
        centre, most, span = np.zeros_like(limits), -inf, 1.0  # the part of each level's range that the window spans
        while span:
            strides = (span * limits / (self._radius + 1)).astype(np.int64) + 1
            counts, values = self._complete(capacity, eligible, centre + strides * self._window)
            if values[best := values.argmax()] <= most + _TIE or limits.max(initial=0) <= self._radius:
                span = span / 2 if (strides > 1).any() else 0
            centre, most = counts[best, 2:], float(values[best])
        return most, tuple(counts[best].tolist()), bool((counts[values >= most - _TIE] != counts[best]).any())

    def _complete(self, capacity: Amounts, eligible: Counts, upper: Ints) -> tuple[Ints, NDArray[np.float64]]:
        """Return the counts at all levels for each candidate, and their QoE. What does not fit has QoE -inf."""
        upper = np.clip(upper, 0, np.array(self._model.limits(capacity))[2:])
        counts = np.zeros((len(upper), len(self._qoe)), dtype=np.int64)
        counts[:, 0], counts[:, 2:] = eligible[0] - upper.sum(axis=1), upper
        free = np.array(capacity) - counts @ self._demands
        unused = np.array(eligible) - counts[:, ::-1].cumsum(axis=1)[:, ::-1]  # how many more may have each level
        fits = (free >= 0).all(axis=1) & (unused >= 0).all(axis=1) & (counts[:, 0] >= 0)
        if len(self._qoe) > 1:
            extra = self._demands[1] - self._demands[0]
            counts[:, 1] = np.column_stack([unused[:, 1], free[:, extra > 0] // extra[extra > 0]]).min(axis=1)
            counts[:, 0] -= counts[:, 1]
        return counts, np.where(fits, counts @ self._qoe, -inf)


def _window(width: int) -> tuple[Ints, int]:
    """Return all offsets within the widest distance that stays affordable, and that distance."""
    offsets, radius = {(0,) * width}, 0
    while radius < _WIDEST:
        wider = offsets | {(*o[:i], o[i] + s, *o[i + 1 :]) for o in offsets for i in range(width) for s in (-1, 1)}
        if len(wider) > _WINDOW:
            break
        offsets, radius = wider, radius + 1
    return np.array(sorted(offsets), dtype=np.int64).reshape(len(offsets), width), radius
