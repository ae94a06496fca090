"""Why a user has what it has, as JSON values."""

from datetime import UTC, datetime
from math import isfinite
from typing import cast

import msgspec

from edgealloc.core.coverage import round_trip_ms
from edgealloc.core.entities import Server, User
from edgealloc.core.filters import ruled_out_by
from edgealloc.core.geometry import distance_m, point
from edgealloc.core.model import ANYWHERE, Level
from edgealloc.engine.context import Cause
from edgealloc.engine.engine import Engine
from edgealloc.files.inventory import plain
from edgealloc.protocol.terms import terms_json

from .views import Json, by_resource, free_on, room_summary, standing
from .waits import MOTIVES, listed, seconds_until, server_trouble, why_waiting

_SAMPLED = 100  # servers, where a user may be covered by any number


def _moment(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")


def explanation(engine: Engine, user: User) -> Json:
    allocator, position = engine.allocator, user.position
    wanted = allocator.model.levels[user.level + 1] if user.level < user.group.kind.top else None
    covers = allocator.coverage.covering(user.where)
    # A margin may keep a user on a server that no longer covers it.
    servers = dict.fromkeys(filter(None, [*(covers[:_SAMPLED] if user.where == ANYWHERE else covers), user.server]))
    covering = [_covering(engine, user, server, wanted) for server in servers]
    shared = engine.shared.present.get(user.id)
    held_until = allocator.held_until(user, engine.clock.wall)
    why = (
        server_trouble(engine, user) + _why_its_level(engine, user, covering)
        if user.server
        else why_in_cloud(engine, user)
    )
    if held_until is not None:
        why += f" It changed lately, so it is held for another {seconds_until(engine, held_until)}."
    if deferred := allocator.lingering.get(user):
        report = "left" if allocator.reported(user.id) is None else "reported a place that its server cannot serve"
        left = seconds_until(engine, deferred.since + allocator.tuning.linger_s)
        why = f"It has {report}, and keeps its seat for another {left} in case it comes back (linger_s)."
    return {
        "user": user.id,
        "gateway": engine.shared.last_gateway(user.id),
        "idle_s": shared and shared.idle_s,
        "lat": position and position[0],
        "lon": position and position[1],
        "named_servers": None if position or user.where == ANYWHERE else list(user.where),
        "round_trips": user.where if isinstance(user.where, dict) else None,
        "anywhere": user.where == ANYWHERE,
        "terms": terms_json(user.terms),
        "assignment": msgspec.to_builtins(engine.journal.assignment(user)),
        "room": room_summary(engine, allocator.rooms[user.terms.room]) if user.terms.room else None,
        "next_level": wanted and wanted.name,
        "held_until": held_until and _moment(held_until),
        "lingers": deferred is not None,
        "why": why,
        "obstacles": {} if user.server else {server.id: each for server, each in allocator.obstacles(user).items()},
        "covering": covering,
        "history": [
            {
                "at": _moment(e.at),
                "rev": e.rev,
                "server": e.server,
                "level": e.level,
                "event": cause_in_words(e.cause),
                "because": e.motive and MOTIVES[e.motive],
            }
            for e in engine.journal.stories.get(user.id, ())
        ],
    }


def _rtt_ms(engine: Engine, user: User, server: Server) -> float:
    return round_trip_ms(user.where, server.spec, engine.settings.rtt_ms_per_km)


def _covering(engine: Engine, user: User, server: Server, wanted: Level | None) -> Json:
    model, position, disc = engine.allocator.model, user.position, server.spec.disc
    free, rtt_ms = free_on(model, server), _rtt_ms(engine, user, server)
    held = model.levels[user.level].demand if server is user.server else (0,) * len(free)
    needs = zip(model.resources, wanted.demand if wanted else held, free, held, strict=True)
    short = {name: plain(need - left - own) for name, need, left, own in needs if need > left + own}
    return {
        "server": server.id,
        **standing(engine, server),
        "lat": disc and disc.lat,
        "lon": disc and disc.lon,
        "distance_m": position and disc and round(distance_m(point(*position), point(disc.lat, disc.lon)), 1),
        "rtt_ms": round(rtt_ms, 1) if isfinite(rtt_ms) else None,
        "ruled_out_by": [] if server is user.server else ruled_out_by(user.terms, server.spec, rtt_ms),
        "users": server.size,
        "free": by_resource(model, free),
        "blocked_by": list(short),
        "short_by": short,
    }


def why_in_cloud(engine: Engine, user: User) -> str:
    if user.reason == "no_coverage":
        if user.where == ANYWHERE:
            return "This user can use any server, but none is registered."
        return "No server covers this user." if user.position else "None of the named servers is registered."
    ruled_out = {
        server: terms
        for server in engine.allocator.coverage.covering(user.where)[:_SAMPLED]
        if (terms := ruled_out_by(user.terms, server.spec, _rtt_ms(engine, user, server)))
    }
    unmet = " and ".join(sorted({term for terms in ruled_out.values() for term in terms}))
    if user.reason == "no_match":
        return f"Servers cover this user, but none meets its terms ({unmet})."
    others = f" Its terms ({unmet}) rule out {listed(engine, list(ruled_out))}." if ruled_out else ""
    return why_waiting(engine, user) + others


def _why_its_level(engine: Engine, user: User, covering: list[Json]) -> str:
    assert user.server is not None
    levels = engine.allocator.model.levels
    if user.level + 1 == len(levels):
        return f"{levels[-1].name} is the highest level."
    if user.level == user.group.kind.top:
        return f"{levels[user.level].name} is the highest level that its terms allow (max_level)."
    wanted = levels[user.level + 1].name
    if blocked := next((c["blocked_by"] for c in covering if c["server"] == user.server.id), None):
        return f"{user.server.id} lacks {' and '.join(blocked)} for {wanted}."
    if engine.settings.policy == "steady":
        return f"{wanted} would fit on {user.server.id}, and will be given once the gain has outweighed its cost."
    return f"{wanted} would fit on {user.server.id}, whose levels are decided again at its next change."


def cause_in_words(cause: object) -> str:
    kind, subject, gateway = cast("Cause", cause)
    phrases = {
        "server": f"update of server {subject}",
        "health": f"change in the health of server {subject}",
        "load": f"change in the measured load of server {subject}",
        "drain": f"drain of server {subject}",
        "hold": "passing of time",
        "snapshot": f"snapshot from gateway {gateway}",
        "release": f"release of offline gateway {gateway}",
        "room": f"joining of room {subject} at gateway {gateway}",
        "idle": f"leave of {subject}, who had fallen silent",
        "restart": "restart with changed settings or servers",
        "reload": "reload of the settings or servers",
    }
    return phrases.get(kind) or f"{kind} of {subject or 'a user'}" + (f" at gateway {gateway}" if gateway else "")
