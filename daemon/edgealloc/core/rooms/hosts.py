"""Which server should host a room."""

from collections.abc import Iterable
from statistics import fmean

from edgealloc.core.coverage import distance_to
from edgealloc.core.entities import Server
from edgealloc.core.model import Tuning
from edgealloc.core.state import State

from .room import Room

_DIGITS = 6  # of a gain, as a share of the highest QoE; a smaller difference is rounding


class Hosts:
    """Compares servers for a room. It changes nothing."""

    def __init__(self, state: State, tuning: Tuning) -> None:
        self._state, self.tuning = state, tuning

    def free_seats(self, server: Server) -> int:
        return server.free_seats if self._state.admits(server) else 0

    def _seats(self, room: Room, server: Server) -> int:
        """Return how many seats the room could have there, with those that it has."""
        own = len(room.served) + room.kept * server.open if server is room.server and not server.spec.is_lost else 0
        return own + self.free_seats(server)

    def could_serve(self, room: Room, server: Server) -> int:
        return min(room.able.get(server, 0), self._seats(room, server))

    def _candidates(self, room: Room) -> list[Server]:
        # One that is in the middle of a change does not know yet whom it covers.
        changing = self._state.changing
        return [s for s in room.able if s is not room.server and s not in changing and s.spec.status != "removed"]

    def better(self, room: Room) -> Server | None:
        """Return the server to which the room should go, if there is one."""
        home = room.server
        homeless = home is None or home.spec.is_lost
        served = 0 if homeless else len(room.served)
        if served and (room.pinned or (served == len(room.members) and not room.is_new)):
            return None
        others = self._candidates(room)
        if home is not None and served and room.is_new:  # its first member was served before it had a room
            best = self._best(room, [home, *others])
            return None if best is home else best
        if gainful := [server for server in others if self.could_serve(room, server) > served]:
            return self._best(room, gainful)
        # Nobody gets a seat now, so it is a matter of where to wait.
        if home not in room.able:
            return self._best(room, others)
        return self._best(room, [server for server in others if server.open]) if homeless else None

    def for_drain(self, room: Room) -> Server | None:
        """Return the best of the servers on which all the room's served members fit."""
        count = len(room.served)
        if room.pinned or not count:
            return None
        ample = (s for s in self._candidates(room) if min(room.able[s], s.free_seats) >= count)
        return self._best(room, [s for s in ample if all(s in room.members[user].servers for user in room.served)])

    def _best(self, room: Room, servers: Iterable[Server]) -> Server | None:
        """First serve those who are here, then fit those who are expected, and then gain most value."""
        expected = len(room.members) if room.opened is None else max(room.size, len(room.members))
        fits = {
            s: (self.could_serve(room, s), s.open, room.able[s], min(self._seats(room, s), expected), s is room.server)
            for s in servers
            if s in room.able
        }
        best = max(fits.values(), default=None)
        finalists = [server for server, fit in fits.items() if fit == best]
        if len(finalists) < 2:
            return next(iter(finalists), None)
        return max(finalists, key=lambda server: self._merit(room, server, min(expected, self._seats(room, server))))

    def _merit(self, room: Room, server: Server, seats: int) -> tuple[float, float, int, int]:
        users = [user for user, member in room.members.items() if server in member.servers]
        loss = fmean([self.tuning.loss(self._state.coverage.round_trip_ms(user, server)) for user in users])
        before = server.size + server.kept
        gain = self._total_qoe(server, before + seats) - self._total_qoe(server, before) - seats * loss
        distance = fmean([distance_to(user.where, server.spec) for user in users])
        scale = self._state.model.levels[-1].qoe or 1
        return round(gain / scale, _DIGITS), -distance, server.free_seats, -server.number

    def _total_qoe(self, server: Server, users: int) -> float:
        """Estimate it for so many users, as a mix of the two levels between which they would be."""
        model, fewer, qoe_of_fewer = self._state.model, 0, 0.0
        for limit, level in reversed(list(zip(model.limits(server.total), model.levels, strict=True))):
            if limit > fewer:
                if users <= limit:
                    return qoe_of_fewer + (limit * level.qoe - qoe_of_fewer) * (users - fewer) / (limit - fewer)
                fewer, qoe_of_fewer = limit, limit * level.qoe
        return qoe_of_fewer
