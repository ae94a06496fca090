"""Which servers cover a user, and how far away they are."""

import math
from collections.abc import Iterator, Mapping

from .entities import Server, User, by_number
from .geometry import chord, distance_m, point
from .grids import ServerGrid, UserGrid
from .model import ANYWHERE, ServerSpec, Where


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


def covers(server: ServerSpec, where: Where, margin_m: float) -> bool:
    if not isinstance(where, tuple):
        return server.id in where or where == ANYWHERE
    disc = server.disc
    return disc is not None and math.dist(point(*where), point(disc.lat, disc.lon)) <= chord(disc.radius_m + margin_m)


class Coverage:
    """The spatial indexes of servers and users, and the questions that they answer."""

    def __init__(self, servers: Mapping[str, Server]) -> None:
        self._servers = servers
        self._every: tuple[Server, ...] | None = None  # one object for all who can be served anywhere
        self.servers: ServerGrid[Server] = ServerGrid()
        self.users = UserGrid()

    def covering(self, where: Where) -> tuple[Server, ...]:
        """Return the servers that cover a position, or that are named and known, by number."""
        if isinstance(where, tuple):
            return self.servers.covering(*where)
        if where != ANYWHERE:
            return self._known(where)
        self._every = self._every or self._known(self._servers)
        return self._every

    def _known(self, names: Mapping[str, object] | list[str]) -> tuple[Server, ...]:
        known = [server for server in map(self._servers.get, names) if server and server.spec.status != "removed"]
        return tuple(sorted(known, key=by_number))

    def covered_by(self, server: Server) -> Iterator[User]:
        yield from self.users.naming(server.id)
        if server.spec.disc is not None:
            yield from self.users.within(server.spec.disc)

    def update(self, server: Server, old: ServerSpec | None) -> Iterator[User]:
        """Follow a change of the server's spec. Return the users that it may concern, some of them twice."""
        spec, self._every = server.spec, None
        was, now = old.disc if old else None, None if spec.status == "removed" else spec.disc
        if was != now:
            if was is not None:
                self.servers.remove(server, was)
            if now is not None:
                self.servers.add(server, now)
        matters = old is None or spec.status == "removed" or old.labels != spec.labels

        def concerned() -> Iterator[User]:
            if matters:
                yield from self.users.naming(server.id)
            if was != now or matters:
                for disc in filter(None, dict.fromkeys((was, now))):
                    yield from self.users.within(disc)
                yield from list(server.users)  # some may be beyond the radius, within the margin

        return concerned()
