"""What users got and what servers cost, summed up over time. A simulation and a recorded history count alike."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from edgealloc.core.model import ServerSpec, Terms, Where
from edgealloc.engine.output.tally import Seat, Tally
from edgealloc.settings.schema import Settings
from edgealloc_sim.cities import Spot

_MOST_SAMPLES = 240
_MOST_PLACES = 100_000  # beyond so many, they are told apart less finely


class Sample(NamedTuple):
    """The sums so far. Users and servers are counted in seconds."""

    t: float
    present_s: float
    served_s: float
    qoe_s: float
    level_s: dict[str, float]
    cloud_s: dict[str, float]  # by reason
    servers_s: float
    cost: float


class _Wait(NamedTuple):
    """A user's time in the cloud, while its reason and its place stay the same."""

    since: float
    reason: str
    where: Where
    servers: Sequence[str]


@dataclass
class _Room:
    """A room, from its first join to its last leave."""

    id: str
    members: int = 0
    server: str | None = None  # its last one
    whole: bool = True


class Account:
    """Is told what each user has and which servers are on, as `now` goes by."""

    def __init__(self, settings: Settings) -> None:
        self.now = self._summed = 0.0
        self.tally = Tally(settings.hold_s)
        self.qoe = {level.name: level.qoe for level in settings.model().levels}
        self.sites: dict[str, ServerSpec] = {}  # every server that there has been
        self._prices: dict[str, float] = {}  # of the servers that are on
        self._price = 0.0
        self._at_level, self._waiting = Counter[str](), Counter[str]()
        self._waits: dict[str, _Wait] = {}
        self._rooms: dict[str, _Room] = {}
        self._room_of: dict[str, _Room] = {}
        self.restart()

    def restart(self, origin: float = 0.0) -> None:
        """Count afresh from here, with times as from `origin`. Stays, waits and rooms under way count too."""
        self._origin, self._waits = origin, {user: wait._replace(since=self.now) for user, wait in self._waits.items()}
        for room in self._rooms.values():
            room.whole = True
        self.tally.restart()
        self.tally.stays, self.rooms = len(self.tally.present), len(self._rooms)
        self.broken_rooms = self.room_moves = 0
        self._summed = self._sample_at = self.now
        # The time that users have spent: present and served by priority, at each level, and in the cloud by reason.
        self.present_s, self.served_s = defaultdict[str, float](float), defaultdict[str, float](float)
        self.level_s, self.cloud_s = defaultdict[str, float](float), defaultdict[str, float](float)
        self.qoe_s = self.servers_s = self.cost = 0.0
        self.turned_away: dict[tuple[str, Spot], float] = defaultdict(float)  # seconds, by reason and place
        self.wanted: dict[str, float] = defaultdict(float)  # seconds in which users waited for each server
        self.busiest: dict[str, Any] = {"users": 0}
        self.course: list[Sample] = []
        self._sample_every_s, self._decimals = 0.125, 3  # places are told apart to about 100 m

    def configure(self, settings: Settings) -> None:
        self.sum_up()
        if not self.course:  # the levels before were never in use
            self.qoe.clear()
        self.tally.undo_s = settings.hold_s
        self.qoe |= {level.name: level.qoe for level in settings.model().levels}

    def rent(self, server: ServerSpec, *, on: bool | None = None) -> None:
        """Note what a server is. Its status says whether it is paid for, unless `on` does."""
        self.sum_up()
        self._price -= self._prices.pop(server.id, 0)
        if server.status not in ("parked", "down", "removed") if on is None else on:
            self._prices[server.id] = server.cost_per_hour
            self._price += server.cost_per_hour
        self.sites[server.id] = server

    def see(self, user: str, seat: Seat, terms: Terms) -> None:
        """Note what a user has. For one in the cloud, `see_wait` must follow."""
        self._take_back(user, stays_in=terms.room)
        self.tally.see(user, seat, terms.priority, self.now)
        if seat:
            self._at_level[seat[1]] += 1
        if terms.room is None:
            return
        if user not in self._room_of:
            self.rooms += terms.room not in self._rooms
            self._room_of[user] = self._rooms.setdefault(terms.room, _Room(terms.room))
            self._room_of[user].members += 1
        if seat:
            room = self._room_of[user]
            self.room_moves += room.server not in (None, seat[0])
            room.server = seat[0]

    def see_wait(self, user: str, reason: str, where: Where, servers: Sequence[str]) -> None:
        self._waits[user] = _Wait(self.now, reason, where, servers)
        self._waiting[reason] += 1

    def see_off(self, user: str) -> None:
        self._take_back(user, stays_in=None)
        self.tally.leave(user, self.now)

    def _take_back(self, user: str, stays_in: str | None) -> None:
        """Stop counting what a user has had."""
        self.sum_up()
        if (stay := self.tally.present.get(user)) and stay.seat:
            self._at_level[stay.seat[1]] -= 1
        elif user in self._waits:
            self._end_wait(user)
        if (room := self._room_of.get(user)) and room.id != stays_in:
            del self._room_of[user]
            room.members -= 1
            if not room.members:
                del self._rooms[room.id]

    def _end_wait(self, user: str) -> None:
        since, reason, where, servers = self._waits.pop(user)
        self._waiting[reason] -= 1
        if (seconds := self.now - since) <= 0:
            return
        for server in servers:
            self.wanted[server] += seconds
        if (room := self._room_of.get(user)) and room.whole:
            room.whole, self.broken_rooms = False, self.broken_rooms + 1
        places = [((reason, where), seconds)] if isinstance(where, tuple) else []
        if len(self.turned_away) > _MOST_PLACES:
            places += self.turned_away.items()
            self.turned_away.clear()
            self._decimals -= 1
        for (why, (lat, lon)), total in places:
            self.turned_away[why, (round(lat, self._decimals), round(lon, self._decimals))] += total

    def sum_up(self) -> None:
        """Bring the sums up to now. It is needed only before something changes, and before they are read."""
        if self.now == self._summed:
            return
        self._note_busiest()
        while self._sample_at <= self.now:
            self._add_time(self._sample_at)
            self._sample()
            if len(self.course) > _MOST_SAMPLES:
                self.course, self._sample_every_s = self.course[::2], 2 * self._sample_every_s
            self._sample_at += self._sample_every_s
        self._add_time(self.now)

    def _total_qoe(self) -> float:
        return sum([users * self.qoe[level] for level, users in self._at_level.items()])

    def _note_busiest(self) -> None:
        if (users := len(self.tally.present)) > self.busiest["users"]:
            served = self._at_level.total()
            self.busiest = {
                "t": self._summed - self._origin,
                "users": users,
                "served": served,
                "total_qoe": self._total_qoe(),
            }

    def _add_time(self, until: float) -> None:
        seconds, self._summed = until - self._summed, until
        for sums, counts in (
            (self.present_s, self.tally.users),
            (self.served_s, self.tally.served),
            (self.level_s, self._at_level),
            (self.cloud_s, self._waiting),
        ):
            for key, users in counts.items():
                sums[key] += users * seconds
        self.qoe_s += self._total_qoe() * seconds
        self.servers_s += len(self._prices) * seconds
        self.cost += self._price * seconds / 3600

    def _sample(self) -> None:
        users = sum(self.present_s.values()), sum(self.served_s.values()), self.qoe_s
        self.course.append(
            Sample(self._summed - self._origin, *users, {**self.level_s}, {**self.cloud_s}, self.servers_s, self.cost)
        )

    def close(self) -> dict[str, Any]:
        """End the account, and return its figures."""
        self.sum_up()
        self._note_busiest()
        self._sample()
        tally, total = self.tally, self.course[-1]
        waits = tally.waits + len(self._waits)
        for user in list(self._waits):
            self._end_wait(user)

        def share(seconds: float) -> float | None:
            return round(seconds / total.present_s, 6) if total.present_s else None

        reasons = ("no_capacity", "no_coverage", "no_match", *(("room_elsewhere", "room_full") if self.rooms else ()))
        figures = {
            "peak_users": self.busiest["users"],
            "served_share": share(total.served_s),
            "mean_qoe": share(total.qoe_s),
            "qoe_of_bound": None,
            "changes_per_stay": round(tally.changes / max(tally.stays, 1), 6),
            "undone_per_stay": round(tally.undone / max(tally.stays, 1), 6),
            "stays": tally.stays,
            "waits": waits,
            "mean_wait_s": round(sum(self.cloud_s.values()) / waits, 3) if waits else None,
            "level_shares": {level: share(self.level_s[level]) for level in self.qoe},
            "cloud_shares": {reason: share(self.cloud_s[reason]) for reason in reasons},
            "served_by_priority": {p: round(self.served_s[p] / s, 6) for p, s in sorted(self.present_s.items()) if s},
            "busiest": self.busiest,
            "duration_s": round(total.t - self.course[0].t, 3),
            "cost": round(self.cost, 6),
        }
        if self.rooms:
            whole = round(1 - self.broken_rooms / self.rooms, 6)
            figures |= {"rooms": self.rooms, "rooms_served_whole": whole, "room_moves": self.room_moves}
        return figures
