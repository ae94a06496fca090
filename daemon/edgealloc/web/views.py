"""What the API says about the daemon, its servers and its rooms, as JSON values."""

import heapq
import math
import time
from collections.abc import Iterable
from functools import cache
from itertools import chain, islice
from operator import itemgetter
from typing import Any

from edgealloc.core.entities import Group, Room, Server, User
from edgealloc.core.geometry import point
from edgealloc.core.model import Amounts, Disc, Model
from edgealloc.engine.engine import Engine
from edgealloc.engine.servers.life import ANNOUNCED, IN_GRACE, State
from edgealloc.files.inventory import plain
from edgealloc.service.daemon import Daemon

from .pacing import Work

Json = dict[str, Any]
_LISTED_USERS = 1000
_LISTED_SERVERS = 100
_PICKED, _PICKED_WITHIN_M = 20, 25
# map.js has their colours, in this order.
CONDITIONS = ("up", "slow", "cordoned", "draining", "booting", "parked", "down", "offline", "unhealthy", "crashing")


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
        **rented(engine),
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
        "delay_s": round(pipeline.markers.delay_s, 3),
        "history_problem": pipeline.recording and pipeline.recording.problem,
        "unpublished": len(pipeline.outbox),
        "republishing": pipeline.outbox.republishing,
    }


def rented(engine: Engine) -> Json:
    """Return how many servers are parked, and what the others cost."""
    costs = [spec.cost_per_hour for spec in engine.fleet.specs.values() if spec.status != "parked"]
    return {"parked": len(engine.fleet.specs) - len(costs), "cost_per_hour": math.fsum(costs)}


def utilisation(model: Model, server: Server) -> float:
    """Return the used share of the server's tightest resource, of which only the usable share counts."""
    used = model.used(server.counts)
    return max((a / b for a, b in zip(used, server.capacity, strict=True) if b), default=0.0)


def occupancy(server: Server) -> float:
    """Return the share of its seats that are taken or kept. Levels rise into spare capacity, so this says more."""
    return min(1.0, 1 + server.excess / seats) if (seats := server.limits[0]) else 1.0


def by_resource(model: Model, amounts: Amounts) -> dict[str, float]:
    return dict(zip(model.resources, map(plain, amounts), strict=True))


def free_on(model: Model, server: Server) -> Amounts:
    return tuple(a - b for a, b in zip(server.capacity, model.used(server.counts), strict=True))


def waiting_for(server: Server) -> int:
    """Return how many users in the cloud wait for a seat there."""
    count = 0
    for entries in server.waiting.values():
        for *_, waiter in entries:
            if isinstance(waiter, Room):
                count += sum(server in user.group.servers for user in waiter.waiting)
            elif waiter.waiting and waiter.waiting[0].server is None:  # or else they all wait to be drained
                count += len(waiter.waiting)
    return count


def condition(engine: Engine, server: Server) -> str:
    """Return the one word of `CONDITIONS` that an operator most needs to know."""
    stated, life = engine.fleet.specs.get(server.id, server.spec).status, engine.health.state(server.id)
    if stated in ("parked", "down"):  # it is expected to be silent
        return stated
    if life in (State.CRASHING, State.ON_TRIAL):
        return "crashing"
    if server.id in engine.health.offline:
        if engine.fleet.is_booting(server.id) and not server.size:
            return "booting"
        return "unhealthy" if engine.health.healthy(server.id) is False else "offline"
    if not server.open:
        return "draining" if stated == "draining" or life in ANNOUNCED else "cordoned"
    return "slow" if engine.fleet.loads.share(server.id) < 1 else "up"


def standing(engine: Engine, server: Server) -> Json:
    """Return what the operator wants of the server, and what it says of itself."""
    spec = engine.fleet.specs.get(server.id, server.spec)
    return {
        "status": spec.status,
        "condition": condition(engine, server),
        "health": engine.health.word(server.id),
        "leaving": engine.health.state(server.id) in ANNOUNCED,
        "life": engine.health.state(server.id).value,
        "healthy": engine.health.healthy(server.id),
        "measured_load": engine.fleet.loads.reading(server.id),
        "usable_share": engine.fleet.loads.share(server.id),
    }


def server_summary(engine: Engine, server: Server) -> Json:
    model, spec, disc = engine.allocator.model, engine.fleet.specs.get(server.id, server.spec), server.spec.disc
    origin = engine.fleet.status_origin(server.id)
    return {
        "id": server.id,
        **standing(engine, server),
        "lat": disc and disc.lat,
        "lon": disc and disc.lon,
        "radius_m": disc and disc.radius_m,
        "status_by": origin.by,
        "status_at": origin.at,
        "cost_per_hour": spec.cost_per_hour,
        "endpoint": spec.endpoint,
        "labels": dict(spec.labels),
        "capacity": by_resource(model, spec.capacity),
        "free": by_resource(model, free_on(model, server)),
        "utilisation": round(utilisation(model, server), 4),
        "users": server.size,
        "most_users": server.limits[0],
        "occupancy": round(occupancy(server), 4),
        "kept_seats": server.kept,
        "rooms": len(server.rooms),
        "levels": {level.name: n for level, n in zip(model.levels, server.counts, strict=True)},
    }


def server_state(engine: Engine, server: Server) -> Json:
    """Return the summary, with what lies ahead of its users and of those who wait."""
    life, empties_in_s = engine.health.of.get(server.id), None
    if life and life.state in IN_GRACE:
        empties_in_s = max(0, round(engine.health.time_up_at(life) - engine.clock.now, 1))
    held = engine.health.state(server.id) is State.HELD
    silence = {"heard_s_ago": round(engine.clock.now - life.heard), "said_offline": life.said_offline} if life else {}
    ahead = {"held": held, "empties_in_s": empties_in_s, "waiting": waiting_for(server)}
    return server_summary(engine, server) | ahead | silence


async def server_details(engine: Engine, server: Server) -> Json:
    allocator = engine.allocator
    movable_rooms = set(
        await Work().map(lambda r: r if r.members and allocator.room_can_drain(r) else None, list(server.rooms))
    )

    @cache
    def lacks(group: Group) -> str | None:
        if not (others := [other for other in group.servers if other is not server and other.open]):
            return "no other server that covers it is up"
        return None if any(other.free_seats for other in others) else "no other server has a free seat"

    def why_stays(user: User) -> str | None:
        """Return why a drain could not move the user, or None if it could."""
        if user.terms.pinned:
            return "pinned"
        if isinstance(room := user.party, Room):
            pinned = "a member of its room is pinned" * bool(room.pinned)
            return None if room in movable_rooms else pinned or "no other server can take its whole room"
        if user in allocator.lingering:
            return "it lingers"
        if user.group.servers in ((), (server,)):
            covered = any(other is not server for other in allocator.coverage.covering(user.where))
            return "no other server meets its terms" if covered else "no other server covers it"
        return None if user in server.claims else lacks(user.group)

    def resident(user: User) -> Json:
        stays = why_stays(user)
        return {
            "user": user.id,
            "level": allocator.model.levels[user.level].name,
            "can_move": stays is None,
            "stays_because": stays,
            "pinned": user.terms.pinned,
            "room": user.terms.room,
        }

    return server_state(engine, server) | {"residents": list(map(resident, islice(server.users, _LISTED_USERS)))}


def room_summary(engine: Engine, room: Room) -> Json:
    kept_for_s = None
    if room.kept and room.opened is not None:
        kept_for_s = max(0, round(room.opened + engine.settings.room_wait_s - engine.clock.wall, 1))
    return {
        "id": room.id,
        "server": room.server and room.server.id,
        "members": len(room.members),
        "served": len(room.served),
        "room_size": room.size or None,
        "kept_seats": room.kept,
        "kept_for_s": kept_for_s,
        "pinned": bool(room.pinned),
    }


def room_details(engine: Engine, room: Room) -> Json:
    levels = engine.allocator.model.levels
    members = [
        {"user": user.id, "level": levels[user.level].name if user.server else None, "reason": user.reason}
        for user in islice(room.members, _LISTED_USERS)
    ]
    return room_summary(engine, room) | {"users": members}


async def picked(engine: Engine, mark: str, lat: float, lon: float) -> list[Json]:
    """Return what stands at a `cross`, `dot` or `square` of the map: first those with that mark, then the others."""
    coverage, here = engine.allocator.coverage, point(lat, lon)

    def entry(item: User | Server) -> tuple[bool, float, str, str] | None:
        if isinstance(item, Server):
            kind, own, spot = "server", "square", (disc := item.spec.disc) and (disc.lat, disc.lon)
        else:
            kind, own, spot = "user", "dot" if item.server else "cross", item.position
        metres = math.dist(here, point(*spot)) if spot else math.inf
        # A user may have moved since the map was drawn.
        return (own != mark, metres, kind, item.id) if metres <= (_PICKED_WITHIN_M if own == mark else 1) else None

    near: Iterable[User | Server] = chain(
        coverage.servers.covering(lat, lon), coverage.users.within(Disc(lat, lon, _PICKED_WITHIN_M))
    )
    return [{"kind": kind, "id": name} for *_, kind, name in heapq.nsmallest(_PICKED, await Work().map(entry, near))]
