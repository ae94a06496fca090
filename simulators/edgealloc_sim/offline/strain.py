"""A run in which the stated figures are wrong: users demand more than the settings say, or servers are slow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import mul

from msgspec.structs import replace

from edgealloc.core.events import Describe, Event
from edgealloc.core.model import PolicyName, ServerSpec
from edgealloc.core.policies import Maker
from edgealloc.engine.servers.loads import Scale
from edgealloc.engine.servers.share import UsableShare
from edgealloc.settings.schema import Settings

from .run import Run

_BEAT_S = 5.0
_ALL_ON_TIME, _NONE_ON_TIME = 0.95, 1.1  # loads; between them the share that is late rises evenly


@dataclass(frozen=True)
class Strain:
    """How the truth differs from what is stated."""

    demand_factor: float = 1.0
    speeds: Mapping[str, float] = field(default_factory=dict)  # of the slow servers, as shares of the stated one
    measured: bool = False  # whether servers report their load


class StrainedRun(Run):
    """Servers whose figures are true reach `target_load` when fully booked. The others pass it, and answer late."""

    def __init__(
        self, settings: Settings, policy: PolicyName | Maker, servers: Sequence[ServerSpec], strain: Strain
    ) -> None:
        factors = {server.id: strain.demand_factor / strain.speeds.get(server.id, 1) for server in servers}
        self._factors = {name: factor for name, factor in factors.items() if factor > 1}
        self._shares = {name: UsableShare() for name in self._factors if strain.measured}
        self._scale, self._target, self._beat_at = Scale(settings), settings.target_load, 0.0
        super().__init__(settings, policy, servers)

    def restart(self, origin: float = 0.0) -> None:
        super().restart(origin)
        self.late_qoe_s = 0.0  # QoE times seconds, given and not delivered in time

    def apply(self, event: Event) -> None:
        if isinstance(event, Describe) and (share := self._shares.get(event.spec.id)):
            event = replace(event, spec=self._scale.usable(event.spec, share.value))
        super().apply(event)

    def wait_until(self, t: float) -> None:
        if not self.allocator.users and all(share.value == 1 for share in self._shares.values()):
            self._beat_at = t + _BEAT_S  # a trace may start in any year
        while self._beat_at <= t:
            super().wait_until(self._beat_at)
            self._beat()
            self._beat_at += _BEAT_S
        super().wait_until(t)

    def _beat(self) -> None:
        model = self.allocator.model
        for name, factor in self._factors.items():
            if (server := self.allocator.servers.get(name)) is None:
                continue
            booked = self._scale.booked(server, self.specs[name])
            load = self._target * factor * booked
            if (late := (load - _ALL_ON_TIME) / (_NONE_ON_TIME - _ALL_ON_TIME)) > 0:
                qoe = sum(map(mul, server.counts, (level.qoe for level in model.levels)))
                self.late_qoe_s += min(late, 1) * qoe * _BEAT_S
            if share := self._shares.get(name):
                before = share.value
                share.hear(min(load, 1), booked, self._target)  # a busy share, as of the CPU
                if share.value != before:
                    self.apply(Describe(self.specs[name], at=self.now))
