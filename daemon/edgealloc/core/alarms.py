"""Things to look at again, each at its time."""

from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Generic, TypeVar

T = TypeVar("T")


class Alarms(Generic[T]):
    """A queue by time, in which each subject has one alarm: the earliest that it was given."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, T]] = []
        self.times: dict[T, float] = {}  # entries of the heap with another time have been overtaken
        self._count = count()  # of equal times, the first set goes first
        self.due = inf

    def set(self, at: float, subject: T) -> None:
        if at < self.times.get(subject, inf):
            self.times[subject] = at
            heappush(self._heap, (at, next(self._count), subject))
            self.due = self._heap[0][0]

    def cancel(self, subject: T) -> None:
        heap = self._heap
        if self.times.pop(subject, None) is not None:
            while heap and self.times.get(heap[0][2]) != heap[0][0]:
                heappop(heap)
            self.due = heap[0][0] if heap else inf

    def pop(self) -> T:
        subject = self._heap[0][2]
        self.cancel(subject)
        return subject
