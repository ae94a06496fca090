"""A trace as `plan` needs it: short enough to play many times, and judged against a goal."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from edgealloc.core.entities import User
from edgealloc.core.events import Change
from edgealloc.core.hosts import Reach
from edgealloc.core.model import PolicyName, ServerSpec
from edgealloc.settings.schema import Settings
from edgealloc_sim.cities import Spot
from edgealloc_sim.offline.run import Run
from edgealloc_sim.traces.trace import TraceEvent

_LAST_MOMENT_S = 1e-3  # so that those who are still there at the end count too
_SAMPLED_USERS = 20_000
_MOST_MOMENTS = 400
Crowd = Counter[tuple[tuple[str, ...], int]]  # users, by their open servers and the level that they need


class Spell(NamedTuple):
    """A time in which one user who is under some server had less than the goal."""

    start: float
    end: float
    server: str | None  # where it was
    servers: tuple[str, ...]  # that could have served it


@dataclass
class Trial:
    """How one set of servers has done against the goal."""

    covered_s: float = 0.0
    spells: list[Spell] = field(default_factory=list)
    used: Counter[str] = field(default_factory=Counter)  # the most users that each server had

    @property
    def short_s(self) -> float:
        return sum(spell.end - spell.start for spell in self.spells)

    @property
    def share(self) -> float:
        return 1 - self.short_s / self.covered_s if self.covered_s else 0.0


def _hosts(user: User) -> tuple[str, ...]:
    """Return the open servers that could serve a user; for a member, those that could serve most of its room."""
    servers = [server for server in user.group.servers if server.open]
    if user.room is not None:
        able = Reach(user.room).members
        most = max((members for server, members in able.items() if server.open), default=0)
        servers = [server for server in servers if able[server] == most]
    return tuple(server.id for server in servers)


def _worth_enlarging(user: User) -> tuple[str, ...]:
    """One more seat helps a member at once only where its room is."""
    hosts = _hosts(user)
    return (home.id,) if user.room and (home := user.room.server) and home.id in hosts else hosts


def _all_on(servers: Sequence[ServerSpec]) -> list[ServerSpec]:
    """A parked server is capacity that one has."""
    return [replace(server, status="up") if server.status == "parked" else server for server in servers]


class Demand:
    """The events that matter to a plan, and the trials of servers on them."""

    def __init__(
        self,
        events: Iterable[TraceEvent],
        servers: Sequence[ServerSpec],
        settings: Settings,
        policy: PolicyName,
        level: int,
    ) -> None:
        self.settings, self.policy, self.level = settings, policy, level
        self.events: list[TraceEvent] = []
        self.peak = 0
        self.present_s = 0.0
        self.uncovered: dict[Spot | None, float] = defaultdict(float)  # seconds, by place
        self._servers = _all_on(servers)
        self._shorten(events)

    def _shorten(self, events: Iterable[TraceEvent]) -> None:
        """Leave out each move that keeps the same servers, where no capacity can make it matter."""
        covering = Run(self.settings, "qoeua", self._servers).allocator.coverage.covering
        last: dict[
            str | int, tuple[object, float, Spot | None]
        ] = {}  # for each user: its servers, since when and where
        now, only_coverage_counts = 0.0, not (self.settings.rtt_ms_per_km or self.settings.coverage_margin_m)
        only_coverage_counts &= self.policy != "steady"  # it goes by where users are heading

        def close(user: str | int) -> object:
            servers, since, place = last.pop(user, (None, now, None))
            self.present_s += now - since
            if servers == ():
                self.uncovered[place] += now - since
            return servers

        for event in events:
            now = event.t
            before = close(event.user)
            if event.type in ("join", "move"):
                where = event.where
                place = (round(where[0], 3), round(where[1], 3)) if isinstance(where, tuple) else None
                last[event.user] = covering(where), now, place
                self.peak = max(self.peak, len(last))
                if (
                    event.type == "move"
                    and place
                    and only_coverage_counts
                    and event.terms is None
                    and before == last[event.user][0]
                ):
                    continue
            self.events.append(event)
        self.end = now = now + _LAST_MOMENT_S
        for user in list(last):
            close(user)

    def trial(self, servers: Sequence[ServerSpec]) -> Trial:
        run, trial = Run(self.settings, self.policy, _all_on(servers)), Trial()
        spells: dict[str, tuple[float, Spell | None]] = {}  # of covered users: since when, and what they lack

        def follow(name: str, user: User | None) -> None:
            if name in spells:
                since, lack = spells.pop(name)
                trial.covered_s += run.now - since
                if lack is not None and run.now > since:
                    trial.spells.append(lack._replace(end=run.now))
            if user is not None and user.covered:
                home, lack = user.server and user.server.id, None
                if user.level < min(self.level, user.group.kind.top):
                    lack = Spell(run.now, run.now, home or None, _worth_enlarging(user))
                if user.server:
                    trial.used[user.server.id] = max(trial.used[user.server.id], user.server.size)
                spells[name] = run.now, lack

        def changed(change: Change) -> None:
            follow(change.user.id, None if change.left else change.user)

        run.on_change = changed
        known = {server.id for server in servers}
        for event in self.events:
            if event.type != "server":
                run.play(event)
                follow(str(event.user), run.allocator.users.get(str(event.user)))
            elif event.server in known:
                run.play(event)
                for name in [name for name, (_, lack) in spells.items() if lack]:  # their open servers may differ
                    follow(name, run.allocator.users[name])
        run.wait_until(self.end)
        for name in list(spells):
            follow(name, None)
        return trial

    def crowds(self) -> list[tuple[float, Crowd]]:
        """Return who is there at some moments, each with the seconds that it stands for. The peak is one of them."""
        empty = [replace(server, capacity=(0,) * len(server.capacity)) for server in self._servers]
        run, crowds = Run(self.settings, "qoeua", empty), []
        users, count = run.allocator.users, max(1, min(_MOST_MOMENTS, _SAMPLED_USERS // max(self.peak, 1)))
        step_s, spent_s, has_peak = self.present_s / count, self.present_s / count / 2, False
        for event, until in zip(self.events, [*(event.t for event in self.events[1:]), self.end], strict=True):
            run.play(event)
            if until > event.t and users:
                taken, spent_s = divmod(spent_s + len(users) * (until - event.t), step_s)
                if taken or (len(users) == self.peak and not has_peak):
                    has_peak |= len(users) == self.peak
                    needs = ((_hosts(u), min(self.level, u.group.kind.top)) for u in users.values() if u.covered)
                    crowds.append((taken * step_s / len(users) or until - event.t, Counter(needs)))
        return crowds
