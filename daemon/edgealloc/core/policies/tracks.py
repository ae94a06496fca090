"""How long a moving user is likely to keep a server, judged from its last reports. Nothing here is stored."""

from math import cos, hypot, inf, radians, sqrt

from msgspec import Struct

from edgealloc.core.entities import Server, User
from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.state import State

# Times are in units of `hold_s`. A stay is not worth its two changes if it is both brief and short in distance;
# a vehicle's stays are all brief.
BRIEF = 1.6
SHORT = 0.44  # of the server's diameter
# Who sets a margin asks for fewer handovers, so a stay should then be some margins long, unless it is slow.
MARGINS = 6.5
SLOW = 2.2
SOON = 0.5  # a handover that is so far ahead counts half

# A user who keeps losing a server must be in its reach for a while before it gets it again. Each report is one more
# chance to lose it, so for a user who reports rarely, the unit of these times is some reports instead of `hold_s`.
REPORTS = 15
RAREST = 0.5  # in units of `hold_s`; with rarer reports, even a stay from one to the next is worth its changes
FLAP = 0.3  # the while after a second loss; it grows as the square of further losses
MEMORY = 1.2  # the losses are forgotten once the user has stayed in reach, or out of it, for so long

SMOOTH = 0.2  # the weight of the newest report in a track
STANDING = 0.4  # a user whose step is a smaller part of its scatter has no heading
DRIFT = 17.0  # so many reports until noise takes a user over an edge that is one scatter away; it grows as the square
FASTEST_M = 3000  # in one `hold_s`, which by default is 180 km/h; a longer jump is a bad fix
Spot = tuple[float, float]


def _metres(start: Spot, end: Spot) -> Spot:
    """Return how far north and east the end lies."""
    east = ((end[1] - start[1] + 180) % 360 - 180) * cos(radians(end[0]))
    return (end[0] - start[0]) * METRES_PER_DEGREE, east * METRES_PER_DEGREE


class Edge(Struct, gc=False):
    """A user's history at the edge of a server that it has lost."""

    losses: int
    inside_at: float  # its latest report in reach
    outside_at: float  # and out of reach


class Track(Struct, gc=False):
    """One user's recent motion, and the servers that it keeps losing."""

    at: float = -inf
    spot: Spot | None = None
    steps: int = 0  # since the last gap or jump
    north: float = 0.0  # metres a second
    east: float = 0.0
    interval: float = 0.0  # seconds between reports
    scatter: float = 0.0  # metres by which a report strays from the heading
    edges: dict[Server, Edge] | None = None
    unit_s: float = 0.0  # of the times at an edge

    def step(self, north: float, east: float, seconds: float) -> None:
        self.steps += 1
        weight = max(1 / self.steps, SMOOTH)
        north, east = north - self.north * seconds, east - self.east * seconds
        self.interval += weight * (seconds - self.interval)
        self.scatter = self.scatter + weight * (hypot(north, east) - self.scatter) if self.steps > 1 else 0
        self.north += weight * north / self.interval
        self.east += weight * east / self.interval


class Tracks:
    """The tracks of the users who have reported more than once."""

    def __init__(self, state: State, hold_s: float, margin_m: float) -> None:
        self._state, self._hold_s, self._margin_m = state, hold_s, margin_m
        self.of: dict[User, Track] = {}

    def observe(self, user: User, servers: tuple[Server, ...]) -> None:
        now, track = self._state.now, self.of.get(user) or self.of.setdefault(user, Track())
        spot, seconds = user.position, now - track.at
        if seconds:
            way = _metres(track.spot, spot) if spot and track.spot and seconds < self._hold_s else None
            if way and hypot(*way) * self._hold_s <= FASTEST_M * seconds:
                track.step(*way, seconds)
            else:
                track.steps = 0
            track.unit_s = max(self._hold_s, REPORTS * min(seconds, RAREST * self._hold_s))
        track.spot, track.at = spot, now
        if track.edges:
            forgotten = now - MEMORY * track.unit_s
            track.edges = {s: e for s, e in track.edges.items() if min(e.inside_at, e.outside_at) > forgotten}
            for server, edge in track.edges.items():
                if server in servers:
                    edge.inside_at = now
                else:
                    edge.outside_at = now
        if (home := user.server) is not None and home not in servers:
            track.edges = track.edges or {}
            track.edges.setdefault(home, Edge(0, now, now)).losses += 1

    def _stay_s(self, user: User, track: Track, server: Server) -> float:
        """Return how soon the user will be out of reach, by its heading or by the noise in its fixes."""
        disc = server.spec.disc
        if track.steps < 2 or disc is None or track.spot is None or self._state.now >= track.at + self._hold_s:
            return inf
        north, east = _metres((disc.lat, disc.lon), track.spot)
        reach, stay = disc.radius_m + self._margin_m, inf
        if (speed := hypot(track.north, track.east)) * track.interval > STANDING * track.scatter:
            along = (north * track.north + east * track.east) / speed
            stay = (sqrt(max(0, along**2 + reach**2 - north**2 - east**2)) - along) / speed
        if track.scatter:
            # The margin is there for a user's noise once it has the server, so a newcomer must do without it.
            clear = reach if server is user.server else disc.radius_m
            clear -= hypot(north + track.north * track.interval, east + track.east * track.interval)
            stay = min(stay, track.interval * (1 + DRIFT * (max(0, clear) / track.scatter) ** 2))
        return max(stay, 0)

    def risk(self, user: User, server: Server) -> float:
        """Return 1 for a server that the user is losing now, and down to 0 for one that it will keep."""
        track = self.of.get(user)
        return 0.0 if track is None else SOON / (SOON + self._stay_s(user, track, server) / self._hold_s)

    def barred_until(self, user: User, server: Server) -> float | None:
        """Return until when the user is kept from a server, if it is. A new report may end that sooner."""
        if (track := self.of.get(user)) is None:
            return None
        if track.edges and (edge := track.edges.get(server)):
            until = edge.outside_at + (edge.losses - 1) ** 2 * FLAP * track.unit_s
            if self._state.now < (until := min(until, track.at + MEMORY * self._hold_s)):  # silence ends it too
                return until
        stay, disc = self._stay_s(user, track, server), server.spec.disc
        if disc is None or stay >= SLOW * self._hold_s:
            return None
        metres = stay * hypot(track.north, track.east)
        if metres < MARGINS * self._margin_m or (stay < BRIEF * self._hold_s and metres < SHORT * 2 * disc.radius_m):
            return track.at + self._hold_s
        return None
