"""`simulate --scale`: the decisions of `edgealloc scale` on a trace's clock, with commands that never fail."""

from collections.abc import Iterable, Iterator, Sequence
from math import inf
from typing import NamedTuple

from edgealloc.core.allocator import Allocator
from edgealloc.core.entities import Server
from edgealloc.core.model import ServerSpec, Status
from edgealloc.scaling.decider import LEFT_ALONE, PATIENCE, Decider, Rules, Stage
from edgealloc.scaling.look import Census, Machine, seats_on
from edgealloc_sim.traces.trace import TraceEvent

_NEXT_STAGE = {"start": Stage.BOOTING, "keep": Stage.RUNNING, "drain": Stage.DRAINING, "stop": Stage.STOPPED}
_QUIET_LOOKS = LEFT_ALONE + 2 * PATIENCE  # after so many without an event or a step, more would find nothing new


class Scaling(NamedTuple):
    """The flags of `--scale`."""

    level: int
    rules: Rules


class Renter:
    """Adds to a trace the events of starting and stopping its servers, which are all on at first. It keeps the bill."""

    def __init__(self, allocator: Allocator, servers: Sequence[ServerSpec], scaling: Scaling) -> None:
        self._allocator, (self._level, self._rules) = allocator, scaling
        self._decider = Decider(scaling.rules)
        self._parked_at_first = [server.id for server in servers if server.status == "parked"]
        self._stages: dict[str, tuple[Stage, float]] = {}  # each with since when
        self._online_at: dict[str, float] = {}  # of those that boot, the earliest first
        self._now = self._billed = 0.0
        self.figures: dict[str, float] = {"cost": 0.0, "cost_all_on": 0.0, "starts": 0}

    def among(self, events: Iterable[TraceEvent]) -> Iterator[TraceEvent]:
        """Each event must have been played before the next is asked for."""
        look_at = inf
        for event in events:
            if look_at == inf:
                self._billed, look_at = event.t, event.t + self._rules.every_s
                yield from (TraceEvent(event.t, "server", server=name, status="up") for name in self._parked_at_first)
            quiet = 0
            while (due := min(look_at, *self._online_at.values(), inf)) < event.t:
                self._now = due
                if self._online_at and self._online_at[name := next(iter(self._online_at))] == due:
                    del self._online_at[name]
                    yield self._status(name, "up")
                    continue
                yield TraceEvent(due, "leave")  # of nobody: it only brings the run up to now
                steps = list(self._look())
                yield from steps
                quiet = 0 if steps else quiet + 1
                look_at = look_at + self._rules.every_s if quiet < _QUIET_LOOKS else event.t
            self._now = event.t
            if event.type == "server":
                self._bill()
                if event.status:  # an operator's word
                    self._stages.pop(str(event.server), None)
                    self._online_at.pop(str(event.server), None)
                if event.status == "parked":
                    self._stages[str(event.server)] = Stage.STOPPED, event.t
            yield event
        self._bill()

    def _look(self) -> Iterator[TraceEvent]:
        allocator = self._allocator
        census = Census(allocator.model, self._level, {s: self._machine(s) for s in allocator.servers.values()})
        for user in allocator.users.values():
            census.count_user(user)
        for room in allocator.rooms.values():
            census.count_room(room)
        for action, machine, _ in self._decider.decide(census.look()):
            self._bill()
            stage = _NEXT_STAGE[action]
            self._stages[machine.id] = stage, self._now
            if stage is Stage.BOOTING:
                self.figures["starts"] += 1
                self._online_at[machine.id] = self._now + self._rules.boot_s
            yield self._status(machine.id, "down" if stage in (Stage.BOOTING, Stage.STOPPED) else stage.status)

    def _status(self, name: str, status: Status) -> TraceEvent:
        return TraceEvent(self._now, "server", server=name, status=status)

    def _machine(self, server: Server) -> Machine:
        stage, since = self._stages.get(server.id, (None, 0.0))
        return Machine(
            server.id,
            seats_on(self._allocator.model, self._level, server.capacity),
            server.size,
            server.open,
            stage.status if stage else server.spec.status,
            server.spec.cost_per_hour,
            stage and stage.signature("simulated"),
            status_age_s=self._now - since,
        )

    def _bill(self) -> None:
        """A server is paid for from its start, and one that an operator has taken down is off."""
        hours, self._billed = (self._now - self._billed) / 3600, self._now
        for server in self._allocator.servers.values():
            stage, _ = self._stages.get(server.id, (None, 0.0))
            if stage or server.spec.status != "down":
                self.figures["cost_all_on"] += hours * server.spec.cost_per_hour
                self.figures["cost"] += hours * server.spec.cost_per_hour * (stage is not Stage.STOPPED)
