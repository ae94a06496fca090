"""The map's data: packed numbers, built in slices, and shared by all who look.

Little-endian 32-bit integers: the counts of servers and users, the sampling stride, and the
milliseconds until it is worth asking again; then for each server lat, lon, radius in metres, and
status * 1024 + occupancy in thousandths, where 4 is offline; then for each user lat, lon and level (-1 for
the cloud, -2 if that is for its terms or its room).
Positions are in ten-millionths of a degree.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

import numpy as np

from edgealloc.core.model import STATUSES
from edgealloc.engine.engine import Engine

from .views import occupancy

T = TypeVar("T")
MOST_USERS = 250_000
_FOR_TERMS = ("no_match", "room_elsewhere")
_SHARE_OF_TIME = 0.02  # of the daemon's, at most, however many look


async def slices(items: Sequence[T], size: int) -> AsyncIterator[Sequence[T]]:
    """Yield the items a few at a time, letting events be answered in between."""
    for start in range(0, len(items), size):
        yield items[start : start + size]
        await asyncio.sleep(0)


class Frames:
    """Builds the map's data, no more often than the daemon can afford."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._frame = b""
        self._fresh_until = 0.0

    async def latest(self, engine: Engine) -> bytes:
        async with self._lock:
            if time.monotonic() >= self._fresh_until:
                self._frame, pause_s = await _build(engine)
                self._fresh_until = time.monotonic() + 0.9 * pause_s
            return self._frame


async def _build(engine: Engine) -> tuple[bytes, float]:
    allocator, started = engine.allocator, time.perf_counter()
    stride = max(1, -(-len(allocator.users) // MOST_USERS))
    everyone = list(allocator.users.values())[::stride]
    cost = time.perf_counter() - started
    servers, users, offline = [], [], engine.health.offline
    async for some in slices(list(allocator.servers.values()), 500):
        started = time.perf_counter()
        rows = [
            (
                disc.lat * 1e7,
                disc.lon * 1e7,
                disc.radius_m,
                (4 if s.id in offline else STATUSES.index(s.spec.status)) * 1024 + 1000 * occupancy(s),
            )
            for s in some
            if (disc := s.spec.disc)
        ]
        servers.append(np.rint(rows).astype("<i4").tobytes())
        cost += time.perf_counter() - started
    async for few in slices(everyone, 2_000):
        started = time.perf_counter()
        located = [(*at, -2 if user.reason in _FOR_TERMS else user.level) for user in few if (at := user.position)]
        columns = np.array(located).reshape(-1, 3)
        users.append(np.rint(columns * (1e7, 1e7, 1)).astype("<i4").tobytes())
        cost += time.perf_counter() - started
    pause_s = max(0.5, cost / _SHARE_OF_TIME)
    header = [sum(map(len, servers)) // 16, sum(map(len, users)) // 12, stride, round(pause_s * 1000)]
    return b"".join([np.array(header, dtype="<i4").tobytes(), *servers, *users]), pause_s
