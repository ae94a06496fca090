"""Judges, from what devices hear, that no seat which is kept for a member goes to somebody else."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from edgealloc.core.model import Terms

# The daemon's clock is not ours. In units of `room_wait_s`, a room surely still waits, and surely no longer does.
_SURELY_OPEN, _SURELY_OVER = 0.5, 1.5


@dataclass
class _Opening:
    """A room that may still be keeping seats."""

    at: float
    size: int
    has_all: bool  # when it opened, its server surely had a seat for everyone that it expects
    members: set[str] = field(default_factory=set)

    @property
    def missing(self) -> int:
        return max(0, self.size - len(self.members))


class KeptSeats:
    """Devices cannot see kept seats, so it counts only those that a room must have."""

    def __init__(self, wait_s: float) -> None:
        self._wait_s = wait_s
        self._places: dict[str, tuple[str | None, str | None]] = {}  # each user's server and room
        self._seated: Counter[str | None] = Counter()
        self._members: Counter[str | None] = Counter()
        self._openings: dict[str | None, dict[str, _Opening]] = defaultdict(dict)  # by server and room
        self._hosts: dict[str, str | None] = {}
        self.broken: list[str] = []

    def server_changed(self, server: str) -> None:
        for opening in self._openings[server].values():
            opening.has_all = False

    def left(self, user: str) -> None:
        if place := self._places.pop(user, None):
            server, room = place
            self._seated[server] -= 1
            self._members[room] -= 1
            if room is not None and not self._members[room]:
                self._openings[self._hosts.pop(room)].pop(room, None)
                del self._members[room]

    def heard(self, user: str, server: str | None, seats: int, terms: Terms, now: float) -> None:
        """Note an assignment to a server that has so many seats in all."""
        before, room = self._places.get(user), terms.room
        if before == (server, room):
            return
        self._members[room] += 1  # first, so that a room does not end while its only member changes places
        self.left(user)
        self._places[user] = server, room
        self._seated[server] += 1
        here = self._openings[server]
        for name in [name for name, each in here.items() if now - each.at > _SURELY_OVER * self._wait_s]:
            del here[name]
        if room is not None:
            self._member(user, server, seats, terms, now)
        sure = [each for each in here.values() if each.has_all and now - each.at < _SURELY_OPEN * self._wait_s]
        kept = sum(each.missing for each in sure)
        if server is not None and before is None and kept and self._seated[server] + kept > seats:
            self.broken.append(f"{user} got a seat on {server} that was kept for a room")

    def _member(self, user: str, server: str | None, seats: int, terms: Terms, now: float) -> None:
        room, size, here = str(terms.room), terms.room_size or 0, self._openings[server]
        if room not in self._hosts:
            taken = self._seated[server] - 1 + sum(each.missing for each in here.values())
            self._hosts[room], here[room] = server, _Opening(now, size, taken + size <= seats)
        elif server not in (None, self._hosts[room]):  # it has moved, with what it could keep
            opening = self._openings[self._hosts[room]].pop(room, None) or _Opening(now, size, has_all=False)
            self._hosts[room], here[room], opening.has_all = server, opening, False
        if waiting := self._openings[self._hosts[room]].get(room):
            waiting.members.add(user)
