"""Which servers may serve a user: those that cover it, and of them those that meet its terms."""

from collections.abc import Iterator, Mapping

from .entities import Server, User, by_number
from .geometry import distance_m, point
from .grids import ServerGrid, UserGrid
from .model import ServerSpec, Terms, Where


def round_trip_ms(where: Where, server: ServerSpec, ms_per_km: float) -> float:
    if isinstance(where, tuple):
        if not ms_per_km or server.disc is None:
            return 0.0
        return ms_per_km * distance_m(point(*where), point(server.disc.lat, server.disc.lon)) / 1000
    return 0.0 if isinstance(where, list) else where.get(server.id) or 0.0


def ruled_out_by(terms: Terms, server: ServerSpec, rtt_ms: float) -> list[str]:
    """Return the terms that the server does not meet."""
    unmet = [] if all(label in server.labels for label in terms.labels) else ["labels"]
    if terms.max_rtt_ms is not None and rtt_ms > terms.max_rtt_ms:
        unmet.append("max_rtt_ms")
    return unmet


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
        known = [server for server in map(self._servers.get, where) if server and server.spec.status != "removed"]
        known.sort(key=by_number)
        return tuple(known)

    def covered_by(self, server: Server) -> Iterator[User]:
        yield from self.users.naming(server.id)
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
                yield from self.users.naming(server.id)
            if was != now or relabelled:
                for disc in filter(None, dict.fromkeys((was, now))):
                    yield from self.users.within(disc)

        return concerned()
