"""`simulate --scale`: the decisions of `edgealloc scale` on a trace's clock, with commands that never fail."""

from collections.abc import Iterable, Iterator
from math import inf, isnan
from typing import NamedTuple

from msgspec.structs import replace

from edgealloc.core.entities import Server
from edgealloc.core.model import Status
from edgealloc.protocol.stages import Stage
from edgealloc.scaling.decider import LEFT_ALONE, PATIENCE, Decider, Rules
from edgealloc.scaling.look import Census, Machine, seats_on
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.offline.run import Run
from edgealloc_sim.traces.trace import Described, TraceEvent
from edgealloc_sim.traces.traffic import Recorded, Traffic

_NEXT_STAGE = {"start": Stage.BOOTING, "keep": Stage.RUNNING, "drain": Stage.DRAINING, "stop": Stage.STOPPED}
_QUIET_LOOKS = LEFT_ALONE + 2 * PATIENCE  # after so many without an event or a step, more would find nothing new


class Scaling(NamedTuple):
    """The flags of `--scale`."""

    level: int
    rules: Rules


def scaling_for(traffic: Traffic, level: str | None, rules: Rules) -> Scaling:
    """Check the flags, and have a history leave out what `scale` did at the time."""
    names = [each.name for each in traffic.settings.levels]
    if level not in names:
        raise EdgeallocError(f"--scale needs --level, one of {', '.join(names)}")
    if isnan(rules.boot_s + rules.spare):
        raise EdgeallocError("--boot-s and --spare must be numbers")
    traffic.need_one_model()
    if isinstance(traffic, Recorded):
        traffic.unparked = True
    return Scaling(names.index(level), rules)


class Renter:
    """Adds to a trace the events of starting and stopping its servers, which are all on at first."""

    def __init__(self, run: Run, scaling: Scaling) -> None:
        self._run, (self._level, self._rules) = run, scaling
        self._decider = Decider(scaling.rules)
        self._stages: dict[str, tuple[Stage, float]] = {}  # each with since when
        self._online_at: dict[str, float] = {}  # of those that boot, the earliest first
        self._shares: dict[str, tuple[float, ...]] = {}  # the usable ones, as a history has last told them
        self._starts, self._all_on, self._billed = 0, 0.0, 0.0

    def figures(self) -> dict[str, float]:
        return {"cost_all_on": round(self._all_on, 6), "starts": self._starts}

    def among(self, events: Iterable[TraceEvent]) -> Iterator[TraceEvent]:
        """Each event must have been played before the next is asked for."""
        look_at, run = inf, self._run
        for event in events:
            if look_at == inf:
                self._billed, look_at = event.t, event.t + self._rules.every_s
                yield TraceEvent(event.t, "time")
                yield from [self._set(name, "up") for name, spec in run.specs.items() if spec.status == "parked"]
            quiet = 0
            while (due := min(look_at, next(iter(self._online_at.values()), inf))) < event.t:
                yield TraceEvent(due, "time")
                steps = list(self._look() if due == look_at else self._booted())
                yield from steps
                quiet = 0 if steps else quiet + 1
                if due == look_at:
                    look_at = look_at + self._rules.every_s if quiet < _QUIET_LOOKS else event.t
            yield from self._news(event) if event.type == "server" else (event,)
        self._bill_all_on()

    def _news(self, event: TraceEvent) -> Iterator[TraceEvent]:
        """Pass on what the trace says of a server. Only a status other than `up` takes it out of our hands."""
        name, status = str(event.server), event.status
        yield TraceEvent(event.t, "time")
        self._bill_all_on()
        if isinstance(event, Described):
            self._shares[name] = event.shares
        if name in self._stages and status in (None, "up"):
            yield replace(event, status=self._run.specs[name].status)
            self._run.rent(self._run.specs[name], on=self._stages[name][0] is not Stage.STOPPED)
            return
        self._online_at.pop(name, None)
        self._stages.pop(name, None)
        if status == "parked":
            self._stages[name] = Stage.STOPPED, event.t
        yield event

    def _booted(self) -> Iterator[TraceEvent]:
        del self._online_at[name := next(iter(self._online_at))]
        yield self._set(name, "up")

    def _look(self) -> Iterator[TraceEvent]:
        allocator, now = self._run.allocator, self._run.now
        census = Census(allocator.model, self._level, {s: self._machine(s) for s in allocator.servers.values()})
        for user in allocator.users.values():
            census.count_user(user)
        for room in allocator.rooms.values():
            census.count_room(room)
        for action, machine, _ in self._decider.decide(census.look()):
            stage = _NEXT_STAGE[action]
            self._stages[machine.id] = stage, now
            if stage is Stage.BOOTING:
                self._starts += 1
                self._online_at[machine.id] = now + self._rules.boot_s
            off = stage in (Stage.BOOTING, Stage.STOPPED)
            yield self._set(machine.id, "down" if off else stage.status, paid=stage is not Stage.STOPPED)

    def _set(self, name: str, status: Status, *, paid: bool = True) -> TraceEvent:
        now, shares = self._run.now, self._shares.get(name) or (1,) * len(self._run.specs[name].capacity)
        return Described(now, "server", server=name, status=status, spec=None, shares=shares, resuming=False, on=paid)

    def _machine(self, server: Server) -> Machine:
        (stage, since), spec = self._stages.get(server.id, (None, 0.0)), server.spec
        seats = seats_on(self._run.allocator.model, self._level, server.capacity)
        status, by = (stage.status, stage.signature("simulated")) if stage else (spec.status, None)
        age_s = min(self._run.now - since, self._rules.boot_s)  # no boot is ever late
        return Machine(server.id, seats, server.size, server.open, status, spec.cost_per_hour, by, status_age_s=age_s)

    def _bill_all_on(self) -> None:
        """Even then, a server that the trace has taken down is off."""
        hours, self._billed = (self._run.now - self._billed) / 3600, self._run.now
        on = (s for s in self._run.specs.values() if s.id in self._stages or s.status not in ("down", "removed"))
        self._all_on += hours * sum(spec.cost_per_hour for spec in on)
