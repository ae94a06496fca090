"""Judges final assignments. It shares no geometry or booking with the daemon, so it can catch their errors."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from edgealloc.client import Assignment
from edgealloc.core.model import Model, ServerSpec

Whereabouts = tuple[float, float] | list[str]
_SLACK_M = 0.001


@dataclass
class Audit:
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


def _covers(server: ServerSpec, where: Whereabouts, slack_m: float) -> bool:
    if isinstance(where, list):
        return server.id in where
    disc = server.disc
    return disc is not None and haversine_m(*where, disc.lat, disc.lon) <= disc.radius_m + slack_m


def audit(
    users: Mapping[str, Whereabouts], servers: Mapping[str, ServerSpec], model: Model, heard: Sequence[Assignment]
) -> Audit:
    held = Counter(assignment.user for assignment in heard)
    result = Audit([user for user in users if user not in held], [user for user in held if user not in users])
    result.broken += [f"{user} has {count} assignments" for user, count in held.items() if count > 1]
    levels = {level.name: level for level in model.levels}
    used: Counter[tuple[str, int]] = Counter()
    for assignment in heard:
        user, where = assignment.user, users.get(assignment.user)
        if where is None:
            continue
        if assignment.server is None:
            covered = (s.status != "removed" and _covers(s, where, -_SLACK_M) for s in servers.values())
            if assignment.reason == "no_coverage" and any(covered):
                result.broken.append(f"{user} is told no_coverage, but is covered")
            continue
        server, level = servers.get(assignment.server), levels.get(assignment.level or "")
        if server is None or server.status in ("down", "removed"):
            result.broken.append(
                f"{user} is on {assignment.server}, which is {server.status if server else 'not in our file'}"
            )
        elif level is None or abs(level.qoe - assignment.qoe) > 0.001:
            result.broken.append(f"{user} has level {assignment.level}, unlike ours; give the daemon's --config")
        else:
            if not _covers(server, where, _SLACK_M):
                result.broken.append(f"{user} is on {server.id}, which does not cover it")
            used.update({(server.id, resource): need for resource, need in enumerate(level.demand)})
    for (name, resource), amount in used.items():
        if amount > servers[name].capacity[resource]:
            result.broken.append(f"{name} is over its capacity in {model.resources[resource]}")
    return result
