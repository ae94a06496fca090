"""Long answers, made without holding up the daemon's events."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple, TypeVar

T = TypeVar("T")
R = TypeVar("R")
_SLICE_S = 0.002
_SHARE_OF_TIME = 0.02  # of the daemon's, for each answer, however many ask for it
_LEAST_PAUSE_S = 0.5


class Work:
    """Does a job in slices, between which the state may change, and adds up the time that they take."""

    spent_s = 0.0

    async def map(self, function: Callable[[T], R | None], items: Iterable[T]) -> list[R]:
        """Return the results other than None."""
        results, started = [], time.perf_counter()
        for item in items:
            if (result := function(item)) is not None:
                results.append(result)
            if (slice_s := time.perf_counter() - started) > _SLICE_S:
                self.spent_s += slice_s
                await asyncio.sleep(0)
                started = time.perf_counter()
        self.spent_s += time.perf_counter() - started
        return results


class Answer(NamedTuple):
    """A body, and how long until it is worth making again."""

    body: bytes
    pause_s: float
    made_at: float


class SharedAnswers:
    """Makes one answer at a time, and keeps each for as long as it takes to afford the next."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._kept: dict[str, Answer] = {}

    async def latest(self, key: str, make: Callable[[Work], Awaitable[bytes]]) -> Answer:
        async with self._lock:
            now = time.monotonic()
            self._kept = {name: kept for name, kept in self._kept.items() if now < kept.made_at + 0.9 * kept.pause_s}
            if key not in self._kept:
                body = await make(work := Work())
                self._kept[key] = Answer(body, max(_LEAST_PAUSE_S, work.spent_s / _SHARE_OF_TIME), time.monotonic())
            return self._kept[key]
