"""What the API says about the daemon and a server, as JSON values."""

import heapq
import math
import time
from itertools import islice
from operator import itemgetter
from typing import Any

from edgealloc.core.entities import Room, Server, User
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
    users, tally, limited = len(allocator.users), engine.journal.tally, engine.fleet.loads.limited
    offline = list(islice(engine.health.offline, _LISTED_SERVERS))
    return summary | {
        "users": users,
        "served": allocator.served,
        "cloud": users - allocator.served,
        "served_share": allocator.served / users if users else None,
        "total_qoe": round(allocator.total_qoe, 3),
        "mean_qoe": round(allocator.total_qoe / users, 3) if users else None,
        "best_qoe": round(allocator.model.levels[-1].qoe, 3),
        "level_qoe": {level.name: round(level.qoe, 3) for level in allocator.model.levels},
        "levels": {lv.name: n for lv, n in zip(allocator.model.levels, allocator.counts, strict=True)},
        "level_names": [level.name for level in allocator.model.levels],  # lowest first
        "servers": len(allocator.servers),
        "rooms": len(allocator.rooms),
        "kept_seats": allocator.kept_seats,
        "draining": {name: allocator.servers[name].size for name in engine.fleet.draining},
        "health": {
            "online": len(engine.health.online),
            "offline": len(engine.health.offline),
            "held": engine.health.held,
        },
        "offline": offline,
        "unhealthy": [name for name in offline if engine.health.healthy(name) is False],
        "overloaded": dict(islice(engine.fleet.loads.overloaded.items(), _LISTED_SERVERS)),
        "limited": len(limited),
        "usable_shares": dict(heapq.nsmallest(_LISTED_SERVERS, limited.items(), key=itemgetter(1))),
        "demands_understated_by": engine.fleet.loads.understatement(),
        "priorities": {name: {"users": n, "served": tally.served[name]} for name, n in tally.users.items() if n},
        "gateways": len(engine.gateways.known),
        "events": engine.outcomes.total(),
        "moves": engine.journal.moves,
        "backlog": len(pipeline.inbox),
        "unpublished": len(pipeline.outbox),
        "republishing": pipeline.outbox.republishing,
    }


def utilisation(model: Model, server: Server) -> float:
    """Return the used share of the server's tightest resource, of which only the usable share counts."""
    used = model.used(server.counts)
    return max((a / b for a, b in zip(used, server.capacity, strict=True) if b), default=0.0)


def occupancy(server: Server) -> float:
    """Return its users as a share of the most it can hold. Levels rise into spare capacity, so this says more."""
    return server.size / seats if (seats := server.limits[0]) else 1.0


def by_resource(model: Model, amounts: Amounts) -> dict[str, float]:
    return dict(zip(model.resources, map(plain, amounts), strict=True))


def free_on(model: Model, server: Server) -> Amounts:
    return tuple(a - b for a, b in zip(server.capacity, model.used(server.counts), strict=True))


def waiting_for(server: Server) -> int:
    """Return how many users in the cloud wait for a seat there."""
    waiters = [entry.waiter for entries in server.waiting.values() for entry in entries]
    return sum(u.server is None and server in u.group.servers for each in waiters for u in each.waiting or ())


def standing(engine: Engine, server: Server) -> Json:
    """Return what the operator wants of the server, and what it says of itself."""
    spec = engine.fleet.specs.get(server.id, server.spec)
    return {
        "status": spec.status,
        "health": engine.health.word(server.id),
        "leaving": engine.health.state(server.id) in ANNOUNCED,
        "life": engine.health.state(server.id).value,
        "healthy": engine.health.healthy(server.id),
        "measured_load": engine.fleet.loads.reading(server.id),
        "usable_share": engine.fleet.loads.share(server.id),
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
        "capacity": by_resource(model, engine.fleet.specs.get(server.id, spec).capacity),
        "free": by_resource(model, free_on(model, server)),
        "utilisation": round(utilisation(model, server), 4),
        "users": server.size,
        "most_users": server.limits[0],
        "kept_seats": server.kept,
        "rooms": len(server.rooms),
        "levels": {level.name: n for level, n in zip(model.levels, server.counts, strict=True)},
    }


def _why_stays(engine: Engine, user: User, movable_rooms: set[str]) -> str | None:
    """Return why a drain could not move the user, or None if it could."""
    others = [other for other in user.group.servers if other is not user.server]
    if user.terms.pinned:
        return "pinned"
    if isinstance(room := user.party, Room):
        pinned = "a member of its room is pinned" * bool(room.pinned)
        return None if room.id in movable_rooms else pinned or "no other server can take its whole room"
    if user in engine.allocator.lingering:
        return "it lingers"
    if not others:
        covered = any(other is not user.server for other in engine.allocator.coverage.covering(user.where))
        return "no other server meets its terms" if covered else "no other server covers it"
    if not any(other.open for other in others):
        return "no other server that covers it is up"
    return (
        None
        if any(other.free_seats or user in other.reserved for other in others)
        else "no other server has a free seat"
    )


def server_details(engine: Engine, server: Server) -> Json:
    allocator = engine.allocator
    movable_rooms = {room.id for room in server.rooms if allocator.room_can_drain(room)}

    def resident(user: User) -> Json:
        stays = _why_stays(engine, user, movable_rooms)
        return {
            "user": user.id,
            "level": allocator.model.levels[user.level].name,
            "can_move": stays is None,
            "stays_because": stays,
            "pinned": user.terms.pinned,
            "room": user.terms.room,
        }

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
