"""The map's table of servers: the first rows in any order, however many servers there are."""

import heapq
import re
from collections.abc import Callable
from operator import itemgetter, mul
from typing import Any

from edgealloc.core.entities import Server
from edgealloc.engine.engine import Engine

from .frame import slices
from .views import Json, occupancy, server_summary, standing, utilisation, waiting_for

_ROWS = 200


def _mean_qoe(engine: Engine, server: Server) -> float:
    qoe = (level.qoe for level in engine.allocator.model.levels)
    return float(sum(map(mul, server.counts, qoe))) / (server.size or 1)


def _trouble(engine: Engine, server: Server) -> tuple[bool, bool, str]:
    said = standing(engine, server)
    return said["health"] == "offline", not server.open, said["status"]


ORDERS: dict[str, Callable[[Engine, Server], Any]] = {
    "id": lambda _, server: re.sub(r"\d+", lambda digits: digits[0].zfill(20), server.id),  # s2 before s10
    "status": _trouble,
    "users": lambda _, server: server.size,
    "occupancy": lambda _, server: occupancy(server),
    "utilisation": lambda engine, server: utilisation(engine.allocator.model, server),
    "measured_load": lambda engine, server: engine.fleet.loads.reading(server.id) or 0,
    "usable_share": lambda engine, server: engine.fleet.loads.share(server.id),
    "mean_qoe": _mean_qoe,
    "waiting": lambda _, server: waiting_for(server),
}


async def listing(engine: Engine, order: str, *, descending: bool) -> Json:
    pick, key, best = heapq.nlargest if descending else heapq.nsmallest, ORDERS[order], list[tuple[Any, Server]]()
    servers = list(engine.allocator.servers.values())
    async for some in slices(servers, 500):
        best = pick(_ROWS, [*best, *((key(engine, server), server) for server in some)], key=itemgetter(0))
    rows = [
        server_summary(engine, server)
        | {"occupancy": occupancy(server), "mean_qoe": _mean_qoe(engine, server), "waiting": waiting_for(server)}
        for _, server in best
    ]
    return {"servers": len(servers), "rows": rows}
