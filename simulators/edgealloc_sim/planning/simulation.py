"""One policy over one trace: its figures, its course over time, and where users were turned away."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from edgealloc.core.entities import Room, User
from edgealloc.core.events import Change
from edgealloc.core.model import PolicyName, ServerSpec
from edgealloc.core.policies import Maker
from edgealloc.settings.schema import Settings
from edgealloc_sim.cities import Spot
from edgealloc_sim.offline.rerun import policy_named
from edgealloc_sim.offline.run import Run
from edgealloc_sim.offline.strain import Strain, StrainedRun
from edgealloc_sim.progress import ticker
from edgealloc_sim.traces.trace import TraceEvent, checked_trace, read_trace, stream_trace

from .bound import Bound

_MOST_SAMPLES = 480
_DECIMALS = 3  # places are told apart to about 100 m


class Sample(NamedTuple):
    """The time that users have spent so far, in seconds."""

    t: float
    present_s: float
    served_s: float
    qoe_s: float


@dataclass
class Simulation:
    """What one policy has made of one trace."""

    figures: dict[str, Any]
    course: list[Sample]
    turned_away: dict[tuple[str, Spot | None], float] = field(default_factory=dict)  # seconds, by reason and place
    wanted: dict[str, float] = field(default_factory=dict)  # seconds in which users waited for each server


class _UnsortedError(Exception):
    """The trace goes back in time, so it must be read whole and sorted."""


class _Watcher:
    """Follows a run, and sums up what its users get."""

    def __init__(self, run: Run) -> None:
        self._run = run
        run.on_change = self._changed
        self._qoe = [level.qoe for level in run.allocator.model.levels]
        self._waiting: dict[str, tuple[float, str, Spot | None, list[str], Room | None]] = {}
        self.turned_away: dict[tuple[str, Spot | None], float] = defaultdict(float)
        self.wanted: dict[str, float] = defaultdict(float)
        self.course: list[Sample] = []
        self.bound = Bound(run.allocator)
        self._every_s, self._next = 0.125, 0.0
        self.busiest: dict[str, Any] = {"users": 0}
        self.rooms: dict[Room, bool] = {}  # each with whether all who came to it were served throughout

    def _changed(self, change: Change) -> None:
        self.follow(change.user.id, None if change.left else change.user)

    def follow(self, name: str, user: User | None) -> None:
        now = self._run.now
        if waiting := self._waiting.pop(name, None):
            since, reason, place, servers, left_out_of = waiting
            if left_out_of is not None and now > since:
                self.rooms[left_out_of] = False
            self.turned_away[reason, place] += now - since
            for server in servers:
                self.wanted[server] += now - since
        room = self._run.allocator.rooms[user.terms.room] if user is not None and user.terms.room else None
        if room is not None:
            self.rooms.setdefault(room, True)
        if user is not None and (why := user.reason):
            position = user.position
            place = position and (round(position[0], _DECIMALS), round(position[1], _DECIMALS))
            wanted = [s for s in user.group.servers if not room or room.server in (None, s)]
            self._waiting[name] = now, why, place, [server.id for server in wanted], room

    def sample(self) -> None:
        run = self._run
        run.sum_up()
        qoe_s = sum(seconds * qoe for seconds, qoe in zip(run.level_s, self._qoe, strict=True))
        self.course.append(Sample(run.now, sum(run.present_s.values()), sum(run.served_s.values()), qoe_s))

    def pass_time(self, t: float) -> None:
        """All events of this instant have been played, so what stands now is a moment that lasts."""
        run, allocator = self._run, self._run.allocator
        if len(allocator.users) > self.busiest["users"]:
            self.busiest = {
                "t": run.now,
                "users": len(allocator.users),
                "served": allocator.served,
                "total_qoe": allocator.total_qoe,
            }
        if t > run.now:
            self.bound.pass_time(run.now, t)
        while self._next <= t:
            run.wait_until(self._next)
            self.sample()
            if len(self.course) > _MOST_SAMPLES:
                self.course, self._every_s = self.course[::2], 2 * self._every_s
            self._next = run.now + self._every_s

    def finish(self) -> None:
        self.pass_time(self._run.now)
        for name in list(self._waiting):
            self.follow(name, None)
        if self.course[-1].t < self._run.now:
            self.sample()

    def play(self, events: Iterable[TraceEvent]) -> None:
        run, users = self._run, self._run.allocator.users
        for event in events:
            if not self.course:
                run.wait_until(event.t)
                self._next = event.t
                self.pass_time(event.t)
            if event.t > run.now:
                self.pass_time(event.t)
            elif event.t < run.now:
                raise _UnsortedError
            run.play(event)
            if event.user in self._waiting:  # it may have moved, and still be in the cloud
                self.follow(str(event.user), users[str(event.user)])


def simulate(
    events: Iterable[TraceEvent],
    servers: Sequence[ServerSpec],
    settings: Settings,
    policy: PolicyName | Maker,
    strain: Strain | None = None,
) -> Simulation:
    """The events are in order of time."""
    run = StrainedRun(settings, policy, servers, strain) if strain else Run(settings, policy, servers)
    watcher = _Watcher(run)
    watcher.play(events)
    run.sum_up()
    if not sum(run.present_s.values()):  # everything happens at one instant, so let its result stand for a second
        end = run.now + 1
        watcher.pass_time(end)
        run.wait_until(end)
    watcher.finish()
    tally, total = run.tally, watcher.course[-1]

    def share(seconds: float) -> float | None:
        return round(seconds / total.present_s, 6) if total.present_s else None

    reasons = ("no_capacity", "no_coverage", "no_match", *(("room_elsewhere", "room_full") if watcher.rooms else ()))
    away = dict.fromkeys(reasons, 0.0)
    for (reason, _), seconds in watcher.turned_away.items():
        away[reason] += seconds
    waits = tally.waits + sum(stay.seat is None for stay in tally.present.values())
    levels, of_bound = run.allocator.model.levels, watcher.bound.share(run.now)
    figures = {
        "peak_users": watcher.busiest["users"],
        "served_share": share(total.served_s),
        "mean_qoe": share(total.qoe_s),
        "qoe_of_bound": None if of_bound is None else round(of_bound, 4),
        "changes_per_stay": round(tally.changes / max(tally.stays, 1), 6),
        "undone_per_stay": round(tally.undone / max(tally.stays, 1), 6),
        "stays": tally.stays,
        "waits": waits,
        "mean_wait_s": round(sum(away.values()) / waits, 3) if waits else None,
        "level_shares": {level.name: share(seconds) for level, seconds in zip(levels, run.level_s, strict=True)},
        "cloud_shares": {reason: share(seconds) for reason, seconds in away.items()},
        "served_by_priority": {p: round(run.served_s[p] / s, 6) for p, s in sorted(run.present_s.items()) if s},
        "busiest": watcher.busiest,
        "duration_s": round(total.t - watcher.course[0].t, 3),
    }
    if isinstance(run, StrainedRun):  # the bound knows only what is booked, so it says nothing here
        figures |= {"delivered_qoe": share(max(total.qoe_s - run.late_qoe_s, 0)), "qoe_of_bound": None}
    if rooms := watcher.rooms:
        figures |= {"rooms": len(rooms), "rooms_served_whole": round(sum(rooms.values()) / len(rooms), 6)}
        figures["room_moves"] = run.allocator.room_moves
    return Simulation(figures, watcher.course, dict(watcher.turned_away), dict(watcher.wanted))


def simulate_file(
    trace: Path, servers: Sequence[ServerSpec], settings: Settings, task: tuple[str], strain: Strain | None = None
) -> Simulation:
    """A trace that is in order, as `generate` writes it, is never held in memory."""
    policy, model = policy_named(task[0]), settings.model()

    def shown(events: Iterable[TraceEvent]) -> Iterable[TraceEvent]:
        with ticker(task[0], "events", plain=True) as tick:
            for number, event in enumerate(checked_trace(events, servers, model), start=1):
                tick(number)
                yield event

    try:
        return simulate(shown(stream_trace(trace)), servers, settings, policy, strain)
    except _UnsortedError:
        return simulate(shown(read_trace(trace)), servers, settings, policy, strain)
