"""Things to look at again, each at its time."""

from heapq import heappop, heappush
from math import inf
from typing import Generic, TypeVar

T = TypeVar("T")


class Alarms(Generic[T]):
    """A queue by time."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, T]] = []
        self._count = 0  # of equal times, the first set goes first

    @property
    def due(self) -> float:
        return self._heap[0][0] if self._heap else inf

    def set(self, at: float, subject: T) -> None:
        self._count += 1
        heappush(self._heap, (at, self._count, subject))

    def pop(self) -> tuple[float, T]:
        at, _, subject = heappop(self._heap)
        return at, subject
