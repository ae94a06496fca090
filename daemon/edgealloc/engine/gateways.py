"""The gateways: their boots, whether they are there, and when to ask them for a snapshot."""

from collections.abc import Iterator
from math import inf

from edgealloc.protocol.messages import Number
from edgealloc.settings.schema import Settings
from edgealloc.store.records import GatewayRecord

from .members import Members
from .ordering import Ordering

_RETIRED_BOOTS = 8
_ASK_EVERY_S = 0.5  # at most
_LONGEST_RETRY_S = 60.0
_IDLE_S = 3600.0  # after so long, a gateway without users is forgotten
_IDLE_AT_LIMIT_S = 60.0


class Gateway:
    def __init__(self, gateway_id: str, ordering: Ordering) -> None:
        self.id = gateway_id
        self.users = Members()
        self.boot: str | None = None
        self.ordering = ordering
        self.retired: dict[str, int] = {}  # earlier boots, with the highest seq of each
        self.offline = False
        self.answers_resync = False
        self.heard = 0.0
        self.release_at = inf
        self.ask_at = inf
        self.asked = -inf
        self.retry_s = 0.0  # 0 until the present request has been sent once
        self.reason = ""

    def record(self) -> GatewayRecord:
        ordering = self.ordering
        return GatewayRecord(self.boot, ordering.floor, ordering.ahead, self.retired, self.offline, self.answers_resync)


class Gateways:
    def __init__(self, settings: Settings) -> None:
        self._limits = settings.limits
        self._grace_s = settings.gateway_grace_s
        self.known: dict[str, Gateway] = {}
        self.dirty: set[str] = set()
        self.now = 0.0
        self._timed: dict[Gateway, None] = {}
        self._swept: dict[float, float] = {}  # when, for each kind of sweep

    def restore(self, gateway_id: str, record: GatewayRecord) -> None:
        gateway = Gateway(gateway_id, Ordering(self._limits.reorder_window, record.floor, record.ahead))
        gateway.boot, gateway.retired = record.boot, record.retired
        gateway.offline, gateway.answers_resync = record.offline, record.answers_resync
        self.known[gateway_id] = gateway

    def hear(self, gateway_id: str) -> Gateway | None:
        """Return the gateway that a message came from, or None if there are too many."""
        gateway = self.known.get(gateway_id)
        if gateway is None:
            if len(self.known) >= self._limits.gateways:
                self._sweep(_IDLE_AT_LIMIT_S, every_s=1)
                if len(self.known) >= self._limits.gateways:
                    return None
            gateway = self.known[gateway_id] = Gateway(gateway_id, Ordering(self._limits.reorder_window))
        gateway.heard = self.now
        # Events that were queued can outlast their gateway, so they restart the grace time and do not end it.
        if gateway.offline or gateway.release_at < inf:
            self._release_later(gateway)
        self.dirty.add(gateway_id)
        return gateway

    def _sweep(self, idle_s: float, every_s: float) -> None:
        if self.now - self._swept.get(every_s, -inf) >= every_s:
            self._swept[every_s] = self.now
            for gateway in [g for g in self.known.values() if not g.users and self.now - g.heard > idle_s]:
                del self.known[gateway.id]
                self._timed.pop(gateway, None)
                self.dirty.add(gateway.id)

    def accept_boot(self, gateway: Gateway, number: Number, *, snapshot: bool) -> bool:
        """Return whether an event of this boot counts, and make the boot the present one if so.

        Boots have no order, so a straggler from an old one can pass for new. The live gateway undoes
        that with the snapshot that it is then asked for.
        """
        if number.boot == gateway.boot:
            return True
        if number.boot in gateway.retired and not (snapshot and number.seq > gateway.retired[number.boot]):
            self.ask(gateway, "boot")
            return False
        gateway.retired.pop(number.boot, None)
        if gateway.boot is not None:
            gateway.retired[gateway.boot] = gateway.ordering.top
            if len(gateway.retired) > _RETIRED_BOOTS:
                del gateway.retired[next(iter(gateway.retired))]
            self.ask(gateway, "boot")
        gateway.boot, gateway.ordering = number.boot, Ordering(self._limits.reorder_window)
        return True

    def set_presence(self, gateway: Gateway, *, online: bool) -> None:
        was_offline, gateway.offline = gateway.offline, not online
        if online:
            gateway.release_at = inf
            if was_offline and not gateway.users:
                self.ask(gateway, "released")
        else:
            self._release_later(gateway)
            self.ask(gateway, "offline")  # the will of an old connection can follow a new one's `online`
            if gateway.boot == "":  # without a boot, this is the only sign that seq may start again
                gateway.boot = None

    def _release_later(self, gateway: Gateway) -> None:
        gateway.release_at = self.now + self._grace_s
        self._timed[gateway] = None

    def ask(self, gateway: Gateway, reason: str) -> None:
        gateway.reason, gateway.retry_s = reason, 0.0
        gateway.ask_at = min(gateway.ask_at, max(self.now, gateway.asked + _ASK_EVERY_S))
        self._timed[gateway] = None

    def check_gap(self, gateway: Gateway) -> None:
        if gateway.ask_at == inf and gateway.ordering.has_gap:
            self.ask(gateway, "gap")

    def snapshot_applied(self, gateway: Gateway) -> None:
        if not gateway.offline:
            gateway.release_at = inf
        # A request that has not been sent yet cannot have been answered.
        if gateway.retry_s:
            gateway.ask_at = inf

    def reconnected(self) -> None:
        """The broker may have lost events, and wills too."""
        for gateway in self.known.values():
            gateway.heard = self.now
            self.ask(gateway, "reconnect")
            if gateway.offline or gateway.answers_resync:
                self._release_later(gateway)

    def due_requests(self) -> Iterator[Gateway]:
        self._sweep(_IDLE_S, every_s=60)
        for gateway in list(self._timed):
            if gateway.ask_at <= self.now:
                if gateway.reason == "gap" and gateway.retry_s and not gateway.ordering.has_gap:
                    gateway.ask_at = inf
                    continue
                gateway.asked = self.now
                gateway.retry_s = min(max(2 * gateway.retry_s, 2.0), _LONGEST_RETRY_S)
                insist = (gateway.answers_resync or gateway.ordering.has_gap) and not gateway.offline
                gateway.ask_at = self.now + gateway.retry_s if insist else inf
                yield gateway
            elif gateway.ask_at == gateway.release_at == inf:
                del self._timed[gateway]

    def due_releases(self) -> Iterator[Gateway]:
        for gateway in list(self._timed):
            if gateway.release_at <= self.now:
                gateway.release_at, gateway.offline = inf, True
                self.dirty.add(gateway.id)
                if gateway.users:
                    self.ask(gateway, "released")
                    yield gateway
