"""Which servers may serve a user: those that cover it, and of them those that meet its terms."""

import math
from collections.abc import Iterator, Mapping

from .entities import Server, User, by_number
from .geometry import chord, distance_m, point
from .grids import ServerGrid, UserGrid
from .model import ANYWHERE, EVERY_SERVER, ServerSpec, Terms, Tuning, Where


def distance_to(where: Where, server: ServerSpec) -> float:
    """Return how far a server is: in metres from a position, or else in ms, or 0 if nothing tells."""
    if not isinstance(where, tuple):
        return round_trip_ms(where, server, 0)
    return distance_m(point(*where), point(server.disc.lat, server.disc.lon)) if server.disc else math.inf


def round_trip_ms(where: Where, server: ServerSpec, ms_per_km: float) -> float:
    """One that is unknown is infinite beside any that are measured, since its probe has probably timed out."""
    if isinstance(where, tuple):
        return ms_per_km and ms_per_km * distance_to(where, server) / 1000
    if isinstance(where, list):
        return 0.0
    if (rtt_ms := where.get(server.id)) is not None:
        return rtt_ms
    return math.inf if any(other is not None for other in where.values()) else 0.0


def ruled_out_by(terms: Terms, server: ServerSpec, rtt_ms: float, margin_ms: float = 0.0) -> list[str]:
    """Return the terms that the server does not meet."""
    unmet = [] if all(label in server.labels for label in terms.labels) else ["labels"]
    if terms.max_rtt_ms is not None and rtt_ms > terms.max_rtt_ms + margin_ms:
        unmet.append("max_rtt_ms")
    return unmet


def can_keep(where: Where, terms: Terms, server: ServerSpec, tuning: Tuning) -> bool:
    """Return whether a user who is on the server may stay, which the margins make easier than to get it."""
    if server.status == "removed":
        return False
    if not isinstance(where, tuple):
        covered = server.id in where or where == ANYWHERE
    elif disc := server.disc:
        covered = math.dist(point(*where), point(disc.lat, disc.lon)) <= chord(disc.radius_m + tuning.coverage_margin_m)
    else:
        return False
    rtt_ms = round_trip_ms(where, server, tuning.rtt_ms_per_km)
    return covered and not ruled_out_by(terms, server, rtt_ms, tuning.rtt_margin_ms)


class Coverage:
    """The spatial indexes of servers and users, and the questions that they answer."""

    def __init__(self, servers: Mapping[str, Server], ms_per_km: float) -> None:
        self._servers, self.ms_per_km = servers, ms_per_km
        self.servers: ServerGrid[Server] = ServerGrid()
        self.users = UserGrid()

    def covering(self, where: Where) -> tuple[Server, ...]:
        """Return the servers that cover a position, or that are named and known, by number."""
        if isinstance(where, tuple):
            return self.servers.covering(*where)
        names = self._servers if where == ANYWHERE else where
        known = [server for server in map(self._servers.get, names) if server and server.spec.status != "removed"]
        known.sort(key=by_number)
        return tuple(known)

    def covered_by(self, server: Server) -> Iterator[User]:
        yield from self.users.naming(server.id) + self.users.naming(EVERY_SERVER)
        if server.spec.disc is not None:
            yield from self.users.within(server.spec.disc)

    def round_trip_ms(self, user: User, server: Server) -> float:
        return round_trip_ms(user.where, server.spec, self.ms_per_km)

    def has_round_trips(self, user: User) -> bool:
        return bool(self.ms_per_km) if isinstance(user.where, tuple) else not isinstance(user.where, list)

    def meeting(self, user: User, servers: tuple[Server, ...]) -> tuple[Server, ...]:
        terms = user.terms
        if not terms.labels and terms.max_rtt_ms is None:
            return servers
        return tuple([s for s in servers if not ruled_out_by(terms, s.spec, self.round_trip_ms(user, s))])

    def update(self, server: Server, old: ServerSpec | None) -> Iterator[User]:
        """Follow a change of the server's spec. Return the users that it may concern, some of them twice."""
        spec = server.spec
        comes_or_goes = old is None or spec.status == "removed"
        was, now = old.disc if old else None, None if spec.status == "removed" else spec.disc
        if was != now:
            if was is not None:
                self.servers.remove(server, was)
            if now is not None:
                self.servers.add(server, now)
        relabelled = old is not None and old.labels != spec.labels

        def concerned() -> Iterator[User]:
            if comes_or_goes or relabelled:
                yield from self.users.naming(server.id) + self.users.naming(EVERY_SERVER)
            if was != now or relabelled:
                for disc in filter(None, dict.fromkeys((was, now))):
                    yield from self.users.within(disc)
                yield from list(server.users)  # some may be beyond the radius, within the margin

        return concerned()
