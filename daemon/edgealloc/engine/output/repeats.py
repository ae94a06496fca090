"""Which assignments go out once more after an outage.

When a subscription crosses a publish, NATS can miss the subscriber, and then hand out the earlier retained value
for two minutes. Publishing again mends both. The two are most likely to cross while many devices reconnect.
"""

from math import inf

from edgealloc.engine.gateways.owners import Owners

from .journal import Journal

RECENT = 5_000  # a crash can leave about so many changes committed but not published
_PAUSE_S = 5.0  # for the devices to have subscribed


class Repeats:
    """The times at which recent assignments are to be published again."""

    def __init__(self, owners: Owners, journal: Journal) -> None:
        self._owners, self._journal = owners, journal
        self._gateways_at: dict[str, float] = {}
        self._everyone_at = inf
        self.restored: list[str] = []  # users that changed last before a restart, unknown to the journal

    def gateway_returned(self, gateway_id: str, now: float) -> None:
        self._gateways_at[gateway_id] = now + _PAUSE_S

    def broker_returned(self, now: float) -> None:
        if self._owners.of:
            self._everyone_at = now + _PAUSE_S

    def take(self, now: float) -> list[str]:
        """Return the users that are due: those that changed lately, the latest first."""
        gateways = {gateway for gateway, at in self._gateways_at.items() if at <= now}
        for gateway in gateways:
            del self._gateways_at[gateway]
        owners, changed = self._owners.of, reversed(self._journal.stories)
        if self._everyone_at <= now:
            restored, self.restored, self._everyone_at = self.restored, [], inf
            return list(dict.fromkeys([*changed, *restored]))
        return [name for name in changed if owners[name].id in gateways] if gateways else []
