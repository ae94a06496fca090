"""Servers' measured loads, and the usable shares that follow from them. share.py has the controller."""

from math import inf
from statistics import median_low

from msgspec.structs import replace

from edgealloc.core.entities import Server
from edgealloc.core.model import ServerSpec, Tuning
from edgealloc.engine.context import Context
from edgealloc.settings.schema import Settings

from .health import Health
from .share import UsableShare

_KEPT_HOLDS = 5  # a share outlasts the last reading by so many times `hold_s`
_KEPT_BEATS = 5  # and by at least so many of the server's heartbeats
_LOOK_EVERY_S = 0.5  # for readings that have stopped
_OVERLOAD = 0.07  # above the target
_SAMPLED = 200  # servers, to judge whether demands are understated
_UNDERSTATED = 1.15  # the least factor that is worth a word


class Scale:
    """Turns capacities and bookings into shares and back, in the resources that a measured load speaks for."""

    def __init__(self, settings: Settings) -> None:
        self._model, self._measured = settings.model(), [resource.measured for resource in settings.resources.values()]

    def usable(self, spec: ServerSpec, share: float) -> ServerSpec:
        """Return the server as the core is to see it."""
        if share == 1:
            return spec
        amounts = zip(spec.capacity, self._measured, strict=True)
        return replace(
            spec, capacity=tuple([round(total * share) if measured else total for total, measured in amounts])
        )

    def booked(self, server: Server, stated: ServerSpec) -> float:
        """Return how much its users take of the tightest resource."""
        amounts = zip(self._model.used(server.counts), stated.capacity, self._measured, strict=True)
        return max([used / total for used, total, measured in amounts if total and measured], default=0.0)


class Loads:
    """Keeps a controller for each server that reports its load, until its readings stop."""

    def __init__(self, context: Context, health: Health) -> None:
        self._context, self._clock, self._health = context, context.clock, health
        self._shares: dict[str, UsableShare] = {}
        self._latest: dict[str, float] = {}
        self._heard: dict[str, float] = {}
        self._catching_up: dict[str, float] = {}  # after a reconnect, each server with the time of its last reading
        self._looked = -inf
        self.scale = Scale(context.settings)

    def share(self, server_id: str) -> float:
        return self._shares[server_id].value if server_id in self._shares else 1.0

    def reading(self, server_id: str) -> float | None:
        """Return the last one, unless several beats have since gone without."""
        age_s = self._clock.now - self._heard.get(server_id, -inf)
        return self._latest.get(server_id) if age_s < (_KEPT_BEATS * self._heartbeat_s(server_id) or inf) else None

    def _heartbeat_s(self, server_id: str) -> float:
        return life.heartbeat_s if (life := self._health.of.get(server_id)) else 0

    @property
    def limited(self) -> dict[str, float]:
        """The shares that are under 1."""
        return {name: share.value for name, share in self._shares.items() if share.value < 1}

    @property
    def overloaded(self) -> dict[str, float]:
        """The last readings that are well above the target."""
        limit = self._context.settings.target_load + _OVERLOAD
        return {name: load for name, load in self._latest.items() if load > limit and self.reading(name)}

    def hear(self, server_id: str, load: float, server: Server, stated: ServerSpec) -> bool:
        """Return whether the share has changed."""
        share = self._shares.get(server_id) or self._shares.setdefault(server_id, UsableShare())
        before, self._latest[server_id], self._heard[server_id] = share.value, load, self._clock.now
        # For an offline server, the grace time or the hold decides when its users go. One that is down has none.
        if not (
            self._was_queued(server_id) or server_id in self._health.offline or stated.status in ("down", "parked")
        ):
            share.hear(load, self.scale.booked(server, stated), self._context.settings.target_load)
        return share.value != before

    def _was_queued(self, server_id: str) -> bool:
        """Beats that waited at the broker come all at once, and none of them could show the effect of a cut."""
        if (last := self._catching_up.pop(server_id, None)) is None:
            return False
        if queued := self._clock.now - last < self._heartbeat_s(server_id) / 4:
            self._catching_up[server_id] = self._clock.now
        return queued

    def restore(self, server_id: str, share: float) -> None:
        self.forget(server_id)
        if share < 1:
            self._shares[server_id], self._heard[server_id] = UsableShare(share), self._clock.now

    def forget(self, server_id: str) -> None:
        for table in (self._shares, self._latest, self._heard):
            table.pop(server_id, None)

    def reconnected(self) -> None:
        self._heard = dict.fromkeys(self._heard, self._clock.now)
        self._catching_up = dict.fromkeys(self._health.of, inf)

    def due(self, heard_until: float) -> list[str]:
        """Forget those whose readings have stopped. Return the ones whose share has thereby returned to 1."""
        if self._clock.now - self._looked < _LOOK_EVERY_S:
            return []
        self._looked, changed = self._clock.now, []
        long_ago = heard_until - _KEPT_HOLDS * (self._context.settings.hold_s or Tuning.hold_s)
        for name in [name for name, heard in self._heard.items() if heard <= long_ago]:
            if self._heard[name] + _KEPT_BEATS * self._heartbeat_s(name) <= heard_until:
                changed += [name] * (self.share(name) < 1)
                self.forget(name)
        return changed

    def understatement(self) -> float | None:
        """Return by what factor demands look understated, if nearly all servers that can tell say so."""
        target = self._context.settings.target_load
        shares = list(self._shares.values())[:: len(self._shares) // _SAMPLED + 1]
        factors = sorted(filter(None, (share.demand_factor(target) for share in shares)))
        if not factors or factors[len(factors) // 5] < _UNDERSTATED:
            return None
        return round(median_low(factors), 2)
