"""Long answers, made without holding up the daemon's events."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")
_SLICE_S = 0.002
_SHARE_OF_TIME = 0.02  # of the daemon's, for each view, however many look at it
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
        self._kept: dict[tuple[str, str], tuple[bytes, float]] = {}  # by view and query: a body, and its expiry

    async def latest(self, view: str, query: str, make: Callable[[Work], Awaitable[bytes]]) -> tuple[bytes, float]:
        """Return the answer, and the seconds until it is worth asking again."""
        self._kept = {key: kept for key, kept in self._kept.items() if time.monotonic() < kept[1]}
        if (view, query) not in self._kept:
            async with self._lock:
                if (view, query) not in self._kept:  # or else it was made while this request waited
                    body = await make(work := Work())
                    share = _SHARE_OF_TIME / (1 + sum(other == view for other, _ in self._kept))
                    self._kept[view, query] = body, time.monotonic() + max(_LEAST_PAUSE_S, work.spent_s / share)
        body, until = self._kept[view, query]
        return body, until - time.monotonic()
