"""What the API says about the daemon, a server and a user, as JSON values."""

import math
import time
from datetime import UTC, datetime
from itertools import islice
from typing import Any, cast

import msgspec

from edgealloc.core.entities import Server, User
from edgealloc.core.geometry import distance_m, point
from edgealloc.core.model import Amounts, Disc, Model
from edgealloc.engine.engine import Engine
from edgealloc.files.inventory import plain
from edgealloc.service.daemon import Daemon

Json = dict[str, Any]
_LISTED_USERS = 1000


def status(daemon: Daemon) -> Json:
    problem = daemon.problem()
    summary: Json = {
        "role": daemon.role,
        "ready": problem is None,
        "problem": problem,
        "prefix": daemon.settings.prefix,
        "policy": daemon.settings.policy,
        "uptime_s": round(time.time() - daemon.started, 1),
    }
    if (pipeline := daemon.pipeline) is None:
        return summary
    engine = pipeline.engine
    allocator = engine.allocator
    users = len(allocator.users)
    return summary | {
        "users": users,
        "served": allocator.served,
        "cloud": users - allocator.served,
        "served_share": allocator.served / users if users else None,
        "total_qoe": round(allocator.total_qoe, 3),
        "levels": {lv.name: n for lv, n in zip(allocator.model.levels, allocator.state.counts, strict=True)},
        "level_names": [level.name for level in allocator.model.levels],  # lowest first
        "servers": len(allocator.servers),
        "draining": {name: allocator.servers[name].size for name in engine.fleet.draining},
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
    return max((a / b for a, b in zip(used, server.spec.capacity, strict=True) if b), default=0.0)


def occupancy(server: Server) -> float:
    """Return its users as a share of the most it can hold. Levels rise into spare capacity, so this says more."""
    return server.size / server.limits[0] if server.limits[0] else 1.0


def _named(model: Model, amounts: Amounts) -> dict[str, float]:
    return dict(zip(model.resources, map(plain, amounts), strict=True))


def _free(model: Model, server: Server) -> Amounts:
    return tuple(a - b for a, b in zip(server.spec.capacity, model.used(server.counts), strict=True))


def server_summary(model: Model, server: Server) -> Json:
    spec, disc = server.spec, server.spec.disc
    return {
        "id": server.id,
        "status": spec.status,
        "lat": disc and disc.lat,
        "lon": disc and disc.lon,
        "radius_m": disc and disc.radius_m,
        "endpoint": spec.endpoint,
        "capacity": _named(model, spec.capacity),
        "free": _named(model, _free(model, server)),
        "utilisation": round(utilisation(model, server), 4),
        "users": server.size,
        "most_users": server.limits[0],
        "levels": {level.name: n for level, n in zip(model.levels, server.counts, strict=True)},
    }


def server_details(model: Model, server: Server) -> Json:
    def resident(user: User) -> Json:
        can_move = any(other.headroom for other in user.group.servers if other is not server)
        return {"user": user.id, "level": model.levels[user.level].name, "can_move": can_move}

    return server_summary(model, server) | {
        "waiting": sum(len(group.waiting or ()) for group in server.waiting or ()),
        "residents": [resident(user) for user in islice(server.users, _LISTED_USERS)],
    }


def explanation(engine: Engine, user: User) -> Json:
    model = engine.allocator.model
    wanted = model.levels[user.level + 1] if user.level + 1 < len(model.levels) else None
    covering = []
    for server in user.group.servers:
        free = _free(model, server)
        held = model.levels[user.level].demand if server is user.server else (0,) * len(free)
        needs = zip(model.resources, wanted.demand if wanted else held, free, held, strict=True)
        short = {name: plain(need - left - own) for name, need, left, own in needs if need > left + own}
        disc = server.spec.disc if user.named is None else None
        covering.append(
            {
                "server": server.id,
                "status": server.spec.status,
                "distance_m": disc and round(distance_m(point(user.lat, user.lon), point(disc.lat, disc.lon)), 1),
                "users": server.size,
                "free": _named(model, free),
                "blocked_by": list(short),
                "short_by": short,
            }
        )
    return {
        "user": user.id,
        "gateway": user.gateway,
        "lat": user.lat if user.named is None else None,
        "lon": user.lon if user.named is None else None,
        "named_servers": user.named,
        "assignment": msgspec.to_builtins(engine.journal.assignment(user)),
        "next_level": wanted and wanted.name,
        "why": _why(engine, user, covering),
        "covering": covering,
        "history": [
            {
                "at": datetime.fromtimestamp(entry.at, UTC).isoformat(timespec="milliseconds"),
                "rev": entry.rev,
                "server": entry.server,
                "level": entry.level,
                "event": _event(entry.cause),
            }
            for entry in engine.journal.stories.get(user.id, ())
        ],
    }


def _why(engine: Engine, user: User, covering: list[Json]) -> str:
    levels, policy = engine.allocator.model.levels, engine.settings.policy
    if not covering:
        return "No server covers this user." if user.named is None else "None of the named servers is registered."
    if user.level + 1 == len(levels):
        return f"{levels[-1].name} is the highest level."
    wanted = levels[user.level + 1].name
    if user.server is not None:
        if blocked := next(c["blocked_by"] for c in covering if c["server"] == user.server.id):
            return f"{user.server.id} lacks {' and '.join(blocked)} for {wanted}."
        return f"{wanted} would fit on {user.server.id}, whose levels are decided again at its next change."
    if not any(server.open for server in user.group.servers):
        return "No covering server takes new users."
    if not any(server.headroom for server in user.group.servers):
        return f"Every covering server that takes new users is full, even with everyone at {wanted}."
    if policy == "max-qoe":
        return "Room could be made by lowering others, but max-qoe finds that this would not raise total QoE."
    return "A covering server could make room, and is offered to waiting users at its next change."


def _event(cause: object) -> str:
    kind, subject, gateway = cast("tuple[str, str | None, str | None]", cause)
    phrases = {
        "server": f"update of server {subject}",
        "drain": f"drain of server {subject}",
        "snapshot": f"snapshot from gateway {gateway}",
        "release": f"release of offline gateway {gateway}",
        "restart": "restart with changed settings or servers",
    }
    return phrases.get(kind) or f"{kind} of {subject} at gateway {gateway}"


def nearest(engine: Engine, kind: str, lat: float, lon: float) -> list[str]:
    """Return the users or the servers at a point of the map, nearest first."""
    allocator, here = engine.allocator, point(lat, lon)
    if kind == "server":
        servers = allocator.server_grid.covering(lat, lon)
        found = [(math.dist(here, point(disc.lat, disc.lon)), s.id) for s in servers if (disc := s.spec.disc)]
    else:
        found = [(math.dist(here, point(u.lat, u.lon)), u.id) for u in allocator.user_grid.within(Disc(lat, lon, 25))]
    found.sort()
    return [name for distance, name in found[:20] if distance <= found[0][0] + 0.1]
