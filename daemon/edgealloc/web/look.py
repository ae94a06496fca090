"""`/api/look`: what `edgealloc scale` decides by."""

import asyncio
import time

from edgealloc.core.entities import Server
from edgealloc.engine.engine import Engine
from edgealloc.protocol.fields import FieldError
from edgealloc.scaling.look import Census, Look, Machine, seats_on
from edgealloc.service.daemon import Daemon

_AT_A_TIME, _SLICE_S = 100, 0.02
_BEHIND_S = 2.0


def _doubt(daemon: Daemon, engine: Engine) -> str | None:
    behind = daemon.pipeline is not None and daemon.pipeline.markers.delay_s > _BEHIND_S
    held = "many servers have gone offline together" if engine.health.held else None
    return daemon.problem() or ("the daemon is behind with its events" if behind else held)


async def look(daemon: Daemon, engine: Engine, level_name: str) -> Look:
    allocator, fleet, names = engine.allocator, engine.fleet, [level.name for level in engine.allocator.model.levels]
    if level_name not in names:
        raise FieldError("level", f"{level_name!r} is not one of {', '.join(names)}")
    level, doubt = names.index(level_name), _doubt(daemon, engine)

    def machine(server: Server) -> Machine:
        spec, (by, at) = fleet.specs.get(server.id, server.spec), fleet.status_origin(server.id)
        seats = seats_on(allocator.model, level, server.capacity)  # of its usable share
        offline, age_s = engine.health.word(server.id) == "offline", engine.clock.wall - at
        return Machine(
            spec.id,
            seats,
            server.size,
            server.open,
            spec.status,
            spec.cost_per_hour,
            by,
            at,
            age_s,
            offline,
            spec.labels,
        )

    census, pause_at = Census(allocator.model, level, allocator.servers.values(), machine), 0.0
    users, rooms = list(allocator.users.values()), list(allocator.rooms.values())
    for start in range(0, max(len(users), len(rooms)), _AT_A_TIME):
        if time.monotonic() > pause_at:
            await asyncio.sleep(0)  # events are answered in between
            pause_at = time.monotonic() + _SLICE_S
        census.count_users(users[start : start + _AT_A_TIME])
        census.count_rooms(rooms[start : start + _AT_A_TIME])
    return census.look(doubt or _doubt(daemon, engine))
