"""Judges final assignments. It shares no geometry or booking with the daemon, so it can catch their errors."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from edgealloc.client import Assignment
from edgealloc.core.model import ANYWHERE, NO_TERMS, Model, ServerSpec, Terms, Tuning, Where

_SLACK_M = 0.001


@dataclass
class Audit:
    """What is wrong with a set of assignments."""

    lost: list[str] = field(default_factory=list)
    ghosts: list[str] = field(default_factory=list)
    broken: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return not (self.lost or self.ghosts or self.broken)


def haversine_m(lat1: float, lon1: float, lat2: float, lon2: float) -> float:
    a, b, east = math.radians(lat1), math.radians(lat2), math.radians(lon2 - lon1)
    h = math.sin((b - a) / 2) ** 2 + math.cos(a) * math.cos(b) * math.sin(east / 2) ** 2
    return 2 * 6_371_008.8 * math.asin(min(1.0, math.sqrt(h)))


def _covers(server: ServerSpec, where: Where, slack_m: float) -> bool:
    if not isinstance(where, tuple):
        return where == ANYWHERE or server.id in where
    disc = server.disc
    return disc is not None and haversine_m(*where, disc.lat, disc.lon) <= disc.radius_m + slack_m


def _unmet(server: ServerSpec, where: Where, terms: Terms, ms_per_km: float, slack_ms: float) -> str | None:
    if not set(terms.labels) <= set(server.labels):
        return "labels"
    rtt_ms = 0.0
    if isinstance(where, tuple) and server.disc:
        rtt_ms = ms_per_km * haversine_m(*where, server.disc.lat, server.disc.lon) / 1000
    elif isinstance(where, Mapping) and any(ms is not None for ms in where.values()):
        measured = where.get(server.id)
        rtt_ms, slack_ms = math.inf if measured is None else measured, max(slack_ms, 0)
    return "max_rtt_ms" if terms.max_rtt_ms is not None and rtt_ms and rtt_ms > terms.max_rtt_ms + slack_ms else None


def may_serve(server: ServerSpec, where: Where, terms: Terms) -> bool:
    """Return whether the server surely covers the user and meets its terms, when distance adds no round trip."""
    return _covers(server, where, -_SLACK_M) and not _unmet(server, where, terms, 0, 0)


def audit(
    users: Mapping[str, Where],
    servers: Mapping[str, ServerSpec],
    model: Model,
    heard: Sequence[Assignment],
    terms: Mapping[str, Terms] | None = None,
    tuning: Tuning | None = None,
) -> Audit:
    """Call it once nobody lingers any more."""
    tuning = tuning or Tuning()
    ms_per_km = tuning.rtt_ms_per_km
    held = Counter(assignment.user for assignment in heard)
    result = Audit([user for user in users if user not in held], [user for user in held if user not in users])
    result.broken += [f"{user} has {count} assignments" for user, count in held.items() if count > 1]
    levels = {level.name: level for level in model.levels}
    used: Counter[tuple[str, int]] = Counter()
    for assignment in heard:
        user, where = assignment.user, users.get(assignment.user)
        if where is None:
            continue
        own = (terms or {}).get(user, NO_TERMS)
        if assignment.server is None:
            covering = (s for s in servers.values() if s.status != "removed" and _covers(s, where, -_SLACK_M))
            if assignment.reason == "no_coverage" and any(covering):
                result.broken.append(f"{user} is told no_coverage, but is covered")
            if assignment.reason == "no_match" and not all(_unmet(s, where, own, ms_per_km, -1e-3) for s in covering):
                result.broken.append(f"{user} is told no_match, but a server meets its terms")
            continue
        server, level = servers.get(assignment.server), levels.get(assignment.level or "")
        if server is None or server.status in ("down", "removed"):
            result.broken.append(
                f"{user} is on {assignment.server}, which is {server.status if server else 'not in our file'}"
            )
        elif level is None or abs(level.qoe - assignment.qoe) > 0.001:
            result.broken.append(f"{user} has level {assignment.level}, unlike ours; give the daemon's --config")
        else:
            if not _covers(server, where, tuning.coverage_margin_m + _SLACK_M):
                result.broken.append(f"{user} is on {server.id}, which does not cover it")
            if unmet := _unmet(server, where, own, ms_per_km, tuning.rtt_margin_ms + 1e-3):
                result.broken.append(f"{user} is on {server.id}, against its {unmet}")
            if own.max_level in levels and list(levels).index(level.name) > list(levels).index(own.max_level):
                result.broken.append(f"{user} has {level.name}, above its max_level")
            used.update({(server.id, resource): need for resource, need in enumerate(level.demand)})
    for (name, resource), amount in used.items():
        if amount > servers[name].capacity[resource]:
            result.broken.append(f"{name} is over its capacity in {model.resources[resource]}")
    result.broken += _split_rooms(heard, terms or {})
    return result


def _split_rooms(heard: Sequence[Assignment], terms: Mapping[str, Terms]) -> Iterator[str]:
    hosts: dict[str, set[str]] = defaultdict(set)
    for assignment in heard:
        room = terms[assignment.user].room if assignment.user in terms else assignment.room
        if assignment.room != room:
            yield f"{assignment.user} is told of the room {assignment.room}, and is in {room}"
        if room is not None and assignment.server is not None:
            hosts[room].add(assignment.server)
    yield from (f"room {room} is split over {', '.join(sorted(on))}" for room, on in hosts.items() if len(on) > 1)
