"""`/api/look`: what `edgealloc scale` decides by."""

import asyncio

from edgealloc.core.entities import Server
from edgealloc.engine.engine import Engine
from edgealloc.protocol.fields import FieldError
from edgealloc.scaling.look import Census, Look, Machine, seats_on
from edgealloc.service.daemon import Daemon

from .pacing import Work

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

    work, servers = Work(), list(allocator.servers.values())
    census = Census(allocator.model, level, dict(zip(servers, await work.map(machine, servers), strict=True)))
    await work.map(census.count_user, list(allocator.users.values()))
    await work.map(census.count_room, list(allocator.rooms.values()))
    taken = census.look(doubt or _doubt(daemon, engine))
    del census
    await asyncio.sleep(0)  # freeing a large census is one slice, and encoding the look another
    return taken
