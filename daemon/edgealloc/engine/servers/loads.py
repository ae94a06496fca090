"""Servers' measured loads, and the usable shares that follow from them. share.py has the controller."""

from math import inf
from statistics import median_low

from msgspec.structs import replace

from edgealloc.core.entities import Server
from edgealloc.core.model import Model, ServerSpec, Tuning
from edgealloc.engine.context import Context

from .health import Health
from .share import UsableShare

_KEPT_HOLDS = 5  # a share outlasts the last reading by so many times `hold_s`
_KEPT_BEATS = 5  # and by at least so many of the server's heartbeats
_LOOK_EVERY_S = 0.5  # for readings that have stopped
_SAMPLED = 200  # servers, to judge whether demands are understated
_UNDERSTATED = 1.15  # the least factor that is worth a word


def usable(spec: ServerSpec, share: float) -> ServerSpec:
    """Return the server as the core is to see it."""
    return spec if share == 1 else replace(spec, capacity=tuple([round(amount * share) for amount in spec.capacity]))


def booked_share(model: Model, server: Server, stated: ServerSpec) -> float:
    """Return how much its users take of the tightest resource."""
    used = model.used(server.counts) if server.size else ()
    return max([amount / total for amount, total in zip(used, stated.capacity, strict=False) if total], default=0.0)


class Loads:
    """Keeps a controller for each server that reports its load, until its readings stop."""

    def __init__(self, context: Context, health: Health) -> None:
        self._context, self._clock, self._health = context, context.clock, health
        self._shares: dict[str, UsableShare] = {}
        self._latest: dict[str, float] = {}
        self._heard: dict[str, float] = {}
        self._looked = -inf

    def share(self, server_id: str) -> float:
        return self._shares[server_id].value if server_id in self._shares else 1.0

    def reading(self, server_id: str) -> float | None:
        """Return the last one, unless several beats have since gone without."""
        age_s = self._clock.now - self._heard.get(server_id, -inf)
        return self._latest.get(server_id) if age_s < (self._beats_s(server_id) or inf) else None

    def _beats_s(self, server_id: str) -> float:
        return _KEPT_BEATS * life.heartbeat_s if (life := self._health.of.get(server_id)) else 0

    @property
    def limited(self) -> dict[str, float]:
        """The shares that are under 1."""
        return {name: share.value for name, share in self._shares.items() if share.value < 1}

    def hear(self, server_id: str, load: float, booked: float) -> bool:
        """Return whether the share has changed."""
        share = self._shares.get(server_id) or self._shares.setdefault(server_id, UsableShare())
        before, self._latest[server_id], self._heard[server_id] = share.value, load, self._clock.now
        if server_id not in self._health.offline:  # then the grace time, or the hold, decides when its users go
            share.hear(load, booked, self._context.settings.target_load)
        return share.value != before

    def restore(self, server_id: str, share: float) -> None:
        self.forget(server_id)
        if share < 1:
            self._shares[server_id], self._heard[server_id] = UsableShare(share), self._clock.now

    def forget(self, server_id: str) -> None:
        for table in (self._shares, self._latest, self._heard):
            table.pop(server_id, None)

    def reconnected(self) -> None:
        self._heard = dict.fromkeys(self._heard, self._clock.now)

    def due(self, heard_until: float) -> list[str]:
        """Forget those whose readings have stopped. Return the ones whose share has thereby returned to 1."""
        if self._clock.now - self._looked < _LOOK_EVERY_S:
            return []
        self._looked, changed = self._clock.now, []
        long_ago = heard_until - _KEPT_HOLDS * (self._context.settings.hold_s or Tuning.hold_s)
        for name in [name for name, heard in self._heard.items() if heard <= long_ago]:
            if self._heard[name] + self._beats_s(name) <= heard_until:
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
