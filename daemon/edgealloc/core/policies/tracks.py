"""How long a moving user is likely to keep a server, judged from its last reports. Nothing here is stored."""

from math import cos, hypot, inf, radians, sqrt

from edgealloc.core.entities import Server, User
from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.state import State

# Times are in units of `hold_s`. A stay is not worth its two changes if it is both brief and short in distance;
# a vehicle's stays are all brief.
BRIEF = 0.55
SHORT = 0.34  # of the server's diameter
# Who sets a margin asks for fewer handovers, so a stay should then be some margins long, unless it is slow.
MARGINS = 6.5
SLOW = 1.9
SOON = 0.5  # a handover that is so far ahead counts half
FLAP = 0.3  # how long a server is shunned that has been lost twice; it grows as the square of further losses
LONGEST_FLAP = 3
MEMORY = 10  # after which a loss is forgotten

SMOOTH = 0.25  # the weight of the newest report in a track
DRIFT = 13.0  # so many reports until noise takes a user over an edge that is one scatter away; it grows as the square
FASTEST_M = 3000  # in one `hold_s`, which by default is 180 km/h; a longer jump is a bad fix
Spot = tuple[float, float]


def _metres(start: Spot, end: Spot) -> Spot:
    """Return how far north and east the end lies."""
    east = ((end[1] - start[1] + 180) % 360 - 180) * cos(radians(end[0]))
    return (end[0] - start[0]) * METRES_PER_DEGREE, east * METRES_PER_DEGREE


class Track:
    """One user's recent motion, and the servers that it keeps losing."""

    __slots__ = ("at", "east", "interval", "lost", "north", "scatter", "spot", "steps")

    def __init__(self) -> None:
        self.at = -inf
        self.spot: Spot | None = None
        self.steps = 0  # since the last gap or jump
        self.north = self.east = 0.0  # metres a second
        self.interval = 0.0  # seconds between reports
        self.scatter = 0.0  # metres by which a report strays from the heading
        self.lost: dict[Server, tuple[int, float]] | None = None  # how often, and when it was last out of reach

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
        track.spot, track.at = spot, now
        if track.lost:
            track.lost = {
                server: (times, at if server in servers or now - at > self._hold_s else now)
                for server, (times, at) in track.lost.items()
                if now - at < MEMORY * self._hold_s
            }
        if (home := user.server) is not None and home not in servers:
            track.lost = track.lost or {}
            track.lost[home] = track.lost.get(home, (0, 0))[0] + 1, now

    def _stay_s(self, track: Track, server: Server) -> float:
        """Return how soon the user will be out of reach, by its heading or by the noise in its fixes."""
        disc = server.spec.disc
        if track.steps < 2 or disc is None or track.spot is None or self._state.now >= track.at + self._hold_s:
            return inf
        north, east = _metres((disc.lat, disc.lon), track.spot)
        reach, stay = disc.radius_m + self._margin_m, inf
        if speed := hypot(track.north, track.east):
            along = (north * track.north + east * track.east) / speed
            stay = (sqrt(max(0, along**2 + reach**2 - north**2 - east**2)) - along) / speed
        if track.scatter:
            clear = reach - hypot(north + track.north * track.interval, east + track.east * track.interval)
            stay = min(stay, track.interval * (1 + DRIFT * (max(0, clear) / track.scatter) ** 2))
        return max(stay, 0)

    def risk(self, user: User, server: Server) -> float:
        """Return 1 for a server that the user is losing now, and down to 0 for one that it will keep."""
        track = self.of.get(user)
        return 0.0 if track is None else SOON / (SOON + self._stay_s(track, server) / self._hold_s)

    def barred_until(self, user: User, server: Server) -> float | None:
        """Return until when the user is kept from a server, if it is. A new report may end that sooner."""
        if (track := self.of.get(user)) is None:
            return None
        if track.lost and server in track.lost:
            times, at = track.lost[server]
            if self._state.now < (until := at + min((times - 1) ** 2 * FLAP, LONGEST_FLAP) * self._hold_s):
                return until
        stay, disc = self._stay_s(track, server), server.spec.disc
        if disc is None or stay >= SLOW * self._hold_s:
            return None
        metres = stay * hypot(track.north, track.east)
        if metres < MARGINS * self._margin_m or (stay < BRIEF * self._hold_s and metres < SHORT * 2 * disc.radius_m):
            return track.at + self._hold_s
        return None
