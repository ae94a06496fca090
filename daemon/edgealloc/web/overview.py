"""What the map opens with: the last five minutes, and the servers that need attention."""

import asyncio
import heapq
import time
from collections import deque
from itertools import islice
from operator import itemgetter

from edgealloc.engine.engine import Engine
from edgealloc.engine.servers.life import State
from edgealloc.service.daemon import Daemon

from .frame import slices
from .views import Json, waiting_for

_SAMPLES = 300
_LISTED = 5  # of each kind
_FRESH_S = 2.0


class Overview:
    """Keeps the map's recent history, and its list of servers in trouble."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self._samples: deque[tuple[float, Json]] = deque(maxlen=_SAMPLES)
        self._attention: list[Json] = []
        self._fresh_until = 0.0

    async def record(self) -> None:
        """Take a sample every second, until cancelled."""
        while True:
            if pipeline := self._daemon.pipeline:
                allocator, events = pipeline.engine.allocator, pipeline.engine.outcomes.total()
                sample = {"total_qoe": allocator.total_qoe, "users": len(allocator.users), "served": allocator.served}
                self._samples.append((time.monotonic(), sample | {"events": events}))
            await asyncio.sleep(1)

    def history(self) -> list[Json]:
        now = time.monotonic()
        return [{"age_s": now - at, **sample} for at, sample in self._samples]

    async def attention(self, engine: Engine) -> list[Json]:
        if (started := time.monotonic()) >= self._fresh_until:
            self._fresh_until = started + _FRESH_S
            self._attention = [*_offline(engine), *_stuck(engine), *_limited(engine), *await _turning_away(engine)]
            self._fresh_until = started + max(_FRESH_S, 50 * (time.monotonic() - started))
        return self._attention


def _offline(engine: Engine) -> list[Json]:
    servers = engine.allocator.servers
    offline = (servers[name] for name in engine.health.offline if name in servers)
    return [
        {
            "server": server.id,
            "trouble": "held" if server.size and engine.health.state(server.id) is State.HELD else "offline",
            "users": server.size,
        }
        for server in heapq.nlargest(_LISTED, offline, key=lambda server: server.size)
    ]


def _limited(engine: Engine) -> list[Json]:
    lowest = heapq.nsmallest(_LISTED, engine.fleet.loads.limited.items(), key=itemgetter(1))
    servers = engine.allocator.servers
    return [{"server": name, "trouble": "limited", "users": servers[name].size, "share": s} for name, s in lowest]


def _stuck(engine: Engine) -> list[Json]:
    draining = map(engine.allocator.servers.__getitem__, engine.fleet.draining)
    stuck = (server for server in draining if server.size and not server.claims)
    return [{"server": server.id, "trouble": "stuck", "users": server.size} for server in islice(stuck, _LISTED)]


async def _turning_away(engine: Engine) -> list[Json]:
    counts: list[tuple[int, str]] = []
    async for some in slices(list(engine.allocator.servers.values()), 500):
        counts += [(waiting_for(server), server.id) for server in some if server.waiting and server.open]
    return [
        {"server": name, "trouble": "full", "users": users} for users, name in heapq.nlargest(_LISTED, counts) if users
    ]
