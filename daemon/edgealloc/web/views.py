"""What the API says about the daemon and a server, as JSON values."""

import math
import time
from itertools import islice
from typing import Any

from edgealloc.core.entities import Server, User
from edgealloc.core.geometry import point
from edgealloc.core.model import Amounts, Disc, Model
from edgealloc.engine.engine import Engine
from edgealloc.engine.servers.life import ANNOUNCED, IN_GRACE, State
from edgealloc.files.inventory import plain
from edgealloc.service.daemon import Daemon

Json = dict[str, Any]
_LISTED_USERS = 1000
_LISTED_SERVERS = 100


def status(daemon: Daemon) -> Json:
    problem = daemon.problem()
    summary: Json = {
        "role": "leader" if daemon.leadership.in_term else "standby",
        "phase": daemon.leadership.role.value,
        "ready": problem is None,
        "problem": problem,
        "prefix": daemon.settings.prefix,
        "policy": daemon.settings.policy,
        "uptime_s": round(time.time() - daemon.started, 1),
    }
    if (pipeline := daemon.pipeline) is None:
        lag_s = daemon.standby.lag_s
        return summary | {"warm": daemon.standby.trouble is None, "lag_s": lag_s and round(lag_s, 2)}
    engine = pipeline.engine
    allocator = engine.allocator
    users, tally = len(allocator.users), engine.journal.tally
    return summary | {
        "users": users,
        "served": allocator.served,
        "cloud": users - allocator.served,
        "served_share": allocator.served / users if users else None,
        "total_qoe": round(allocator.total_qoe, 3),
        "levels": {lv.name: n for lv, n in zip(allocator.model.levels, allocator.counts, strict=True)},
        "level_names": [level.name for level in allocator.model.levels],  # lowest first
        "servers": len(allocator.servers),
        "draining": {name: allocator.servers[name].size for name in engine.fleet.draining},
        "health": {
            "online": len(engine.health.online),
            "offline": len(engine.health.offline),
            "held": engine.health.held,
        },
        "offline": list(islice(engine.health.offline, _LISTED_SERVERS)),
        "priorities": {name: {"users": n, "served": tally.served[name]} for name, n in tally.users.items() if n},
        "gateways": len(engine.gateways.known),
        "events": engine.outcomes.total(),
        "moves": engine.journal.moves,
        "backlog": len(pipeline.inbox),
        "unpublished": len(pipeline.outbox),
        "republishing": pipeline.outbox.republishing,
    }


def utilisation(model: Model, server: Server) -> float:
    """Return the used share of the server's tightest resource."""
    used = model.used(server.counts)
    return max((a / b for a, b in zip(used, server.capacity, strict=True) if b), default=0.0)


def occupancy(server: Server) -> float:
    """Return its users as a share of the most it can hold. Levels rise into spare capacity, so this says more."""
    return server.size / server.limits[0] if server.limits[0] else 1.0


def by_resource(model: Model, amounts: Amounts) -> dict[str, float]:
    return dict(zip(model.resources, map(plain, amounts), strict=True))


def free_on(model: Model, server: Server) -> Amounts:
    return tuple(a - b for a, b in zip(server.capacity, model.used(server.counts), strict=True))


def waiting_for(server: Server) -> int:
    return sum(len(entry.group.waiting or ()) for queue in server.waiting.values() for entry in queue)


def standing(engine: Engine, server: Server) -> Json:
    """Return what the operator wants of the server, and what it says of itself."""
    spec = engine.fleet.specs.get(server.id, server.spec)
    return {
        "status": spec.status,
        "health": engine.health.word(server.id),
        "leaving": engine.health.state(server.id) in ANNOUNCED,
        "life": engine.health.state(server.id).value,
    }


def server_summary(engine: Engine, server: Server) -> Json:
    model, spec, disc = engine.allocator.model, server.spec, server.spec.disc
    return {
        "id": server.id,
        **standing(engine, server),
        "lat": disc and disc.lat,
        "lon": disc and disc.lon,
        "radius_m": disc and disc.radius_m,
        "endpoint": spec.endpoint,
        "labels": dict(spec.labels),
        "capacity": by_resource(model, spec.capacity),
        "free": by_resource(model, free_on(model, server)),
        "utilisation": round(utilisation(model, server), 4),
        "users": server.size,
        "most_users": server.limits[0],
        "levels": {level.name: n for level, n in zip(model.levels, server.counts, strict=True)},
    }


def server_details(engine: Engine, server: Server) -> Json:
    def resident(user: User) -> Json:
        pinned, level = user.terms.pinned, engine.allocator.model.levels[user.level].name
        can_move = not pinned and any(other.has_seat for other in user.group.servers if other is not server)
        return {"user": user.id, "level": level, "can_move": can_move, "pinned": pinned}

    life, empties_in_s = engine.health.of.get(server.id), None
    if life and life.state in IN_GRACE:
        empties_in_s = max(0, round(engine.health.time_up_at(life) - engine.clock.now, 1))
    return server_summary(engine, server) | {
        "held": engine.health.state(server.id) is State.HELD,
        "empties_in_s": empties_in_s,
        "waiting": waiting_for(server),
        "residents": [resident(user) for user in islice(server.users, _LISTED_USERS)],
    }


def nearest(engine: Engine, kind: str, lat: float, lon: float) -> list[str]:
    """Return the users or the servers at a point of the map, nearest first."""
    allocator, here = engine.allocator, point(lat, lon)
    if kind == "server":
        servers = allocator.coverage.servers.covering(lat, lon)
        found = [(math.dist(here, point(disc.lat, disc.lon)), s.id) for s in servers if (disc := s.spec.disc)]
    else:
        users = allocator.coverage.users.within(Disc(lat, lon, 25))
        found = [(math.dist(here, point(*user.position)), user.id) for user in users if user.position]
    found.sort()
    return [name for distance, name in found[:20] if distance <= found[0][0] + 0.1]
