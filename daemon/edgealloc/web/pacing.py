"""Long answers, made without holding up the daemon's events."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")
_SLICE_S = 0.002
_SHARE_OF_TIME = 0.02  # of the daemon's, for each answer, however many ask for it
_LEAST_PAUSE_S = 0.5


class Work:
    """Does a job in slices, between which the state may change, and adds up the CPU time that they take."""

    spent_s = 0.0

    async def map(self, function: Callable[[T], R | None], items: Iterable[T]) -> list[R]:
        """Return the results other than None."""
        results, began_s, until = [], time.thread_time(), time.perf_counter() + _SLICE_S
        for item in items:
            if (result := function(item)) is not None:
                results.append(result)
            if time.perf_counter() > until:
                self.spent_s += time.thread_time() - began_s
                await asyncio.sleep(0)
                began_s, until = time.thread_time(), time.perf_counter() + _SLICE_S
        self.spent_s += time.thread_time() - began_s
        return results


class SharedAnswers:
    """Makes one answer at a time, and keeps each for as long as it takes to afford the next."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._kept: dict[str, tuple[bytes, float]] = {}  # each with the time until which it is kept

    async def latest(self, key: str, make: Callable[[Work], Awaitable[bytes]]) -> tuple[bytes, float]:
        """Return the answer, and the seconds until it is worth asking again."""
        async with self._lock:
            self._kept = {name: kept for name, kept in self._kept.items() if time.monotonic() < kept[1]}
            if key not in self._kept:
                body = await make(work := Work())
                self._kept[key] = body, time.monotonic() + max(_LEAST_PAUSE_S, work.spent_s / _SHARE_OF_TIME)
            body, until = self._kept[key]
            return body, until - time.monotonic()
