"""What servers say of themselves, and what their silence means. It is apart from the status that the operator sets.

A server that goes offline takes no new users at once, and is emptied when its grace time ends. If many go
together, the network is the likelier culprit, and they are held for longer.
"""

from math import inf
from typing import Literal

import structlog

from edgealloc.engine.context import Context
from edgealloc.store.records import HealthRecord

log = structlog.get_logger()
_MISSED_BEATS = 3
_LEAST_TOGETHER = 3
_LOOK_EVERY_S = 0.5  # for silences; it reads every server that beats


class Vitals:
    __slots__ = ("emptied", "heard", "heartbeat_s", "held", "offline", "since")

    def __init__(self, now: float) -> None:
        self.offline: Literal["said", "silent"] | None = None
        self.held = self.emptied = False
        self.heard = self.since = now
        self.heartbeat_s = 0.0


class Health:
    def __init__(self, context: Context) -> None:
        self._context, self._clock = context, context.clock
        self.of: dict[str, Vitals] = {}  # the servers that report health
        self.offline: dict[str, Vitals] = {}
        self.dirty: set[str] = set()
        self._recent: dict[str, Vitals] = {}  # gone offline within the last grace time, in that order
        self._looked = self._judged = -inf
        self._silence_at = self._emptying_at = inf  # no later than the true times

    @property
    def next_deadline(self) -> float:
        return min(self._silence_at, self._emptying_at)

    @property
    def held(self) -> int:
        return sum(vitals.held and not vitals.emptied for vitals in self.offline.values())

    def word(self, server_id: str) -> str | None:
        """Return online or offline, or None for a server that reports no health."""
        return None if server_id not in self.of else "offline" if server_id in self.offline else "online"

    def empties_at(self, vitals: Vitals) -> float:
        grace_s = self._context.settings.server_grace_s
        return (
            inf
            if vitals.emptied
            else vitals.since + (max(self._context.settings.server_hold_s, grace_s) if vitals.held else grace_s)
        )

    # Records

    def restore(self, server_id: str, record: HealthRecord) -> None:
        vitals = self.of.setdefault(server_id, Vitals(self._clock.now))
        if self.offline.pop(server_id, None) is None:
            vitals.since = self._clock.now
        vitals.offline, vitals.held, vitals.emptied = record.offline, record.held, record.emptied
        if vitals.offline:
            self.offline[server_id] = vitals
            self._emptying_at = min(self._emptying_at, self.empties_at(vitals))

    def take_records(self) -> dict[str, object]:
        dirty, self.dirty = self.dirty, set()
        return {name: (v := self.of.get(name)) and HealthRecord(v.offline, v.held, v.emptied) for name in dirty}

    def forget(self, server_id: str) -> None:
        for table in (self.offline, self._recent):
            table.pop(server_id, None)
        if self.of.pop(server_id, None):
            self.dirty.add(server_id)

    # What servers say

    def _vitals(self, server_id: str) -> Vitals:
        if server_id not in self.of:
            self.of[server_id] = Vitals(self._clock.now)
            self.dirty.add(server_id)
        return self.of[server_id]

    def expect_beats(self, server_id: str, heartbeat_s: float) -> None:
        if heartbeat_s or server_id in self.of:
            self._vitals(server_id).heartbeat_s = heartbeat_s

    def hear(self, server_id: str) -> None:
        """Any message ends a silence. Only `online` ends an `offline` that was said."""
        if vitals := self.of.get(server_id):
            vitals.heard = self._clock.now
            if vitals.offline == "silent":
                self.say(server_id, online=True)

    def say(self, server_id: str, *, online: bool) -> None:
        vitals = self._vitals(server_id)
        if not online:
            self._go_offline(server_id, vitals, "said")
            return
        vitals.heard = self._clock.now
        if vitals.offline:
            vitals.offline, vitals.held, vitals.emptied = None, False, False
            del self.offline[server_id]
            self._recent.pop(server_id, None)
            self.dirty.add(server_id)

    def _go_offline(self, server_id: str, vitals: Vitals, how: Literal["said", "silent"]) -> None:
        was, vitals.offline = vitals.offline, how
        if was != how:
            self.dirty.add(server_id)
        if was is None:
            vitals.since = self._clock.now
            self.offline[server_id] = self._recent[server_id] = vitals
            self._emptying_at = min(self._emptying_at, self.empties_at(vitals))
            self._hold_if_many()

    def _hold_if_many(self) -> None:
        recent, earliest = self._recent, self._clock.now - self._context.settings.server_grace_s
        while recent[oldest := next(iter(recent))].since < earliest:
            del recent[oldest]
        if len(recent) >= _LEAST_TOGETHER and 3 * len(recent) > len(self.of):
            if not recent[oldest].held:
                log.warning(
                    f"{len(recent)} of {len(self.of)} servers went offline together, so the network is suspected; "
                    f"their users stay for {self._context.settings.server_hold_s:g} s (server_hold_s)"
                )
            for server_id in reversed(recent):
                if recent[server_id].held:
                    break
                recent[server_id].held = True
                self.dirty.add(server_id)

    # Time

    def reconnected(self, deaf_s: float) -> None:
        """The time in which the daemon could not hear is nobody's silence, and agents need time to come back too."""
        now = self._clock.now
        for vitals in self.of.values():
            vitals.heard = now
        for vitals in self.offline.values():
            vitals.since = (
                min(now, vitals.since + deaf_s + self._context.settings.server_grace_s) if vitals.held else now
            )
        self._silence_at = inf

    def reschedule(self) -> None:
        self._emptying_at = min(map(self.empties_at, self.offline.values()), default=inf)

    def due(self, heard_until: float) -> list[str]:
        """Draw the consequences of silence up to a moment. Return the servers whose health has changed."""
        now, changed = self._clock.now, []
        if now - self._looked >= _LOOK_EVERY_S or self._judged < self._silence_at <= heard_until:
            self._looked, self._judged, self._silence_at = now, heard_until, inf
            for server_id, vitals in self.of.items():
                if vitals.heartbeat_s and not vitals.offline:
                    end = vitals.heard + _MISSED_BEATS * vitals.heartbeat_s
                    if end <= heard_until:
                        self._go_offline(server_id, vitals, "silent")
                        changed.append(server_id)
                    elif end < self._silence_at:
                        self._silence_at = end
        if self._emptying_at <= heard_until:
            for server_id, vitals in self.offline.items():
                if self.empties_at(vitals) <= heard_until:
                    log.warning("taking the users off an offline server", server=server_id)
                    vitals.emptied = True
                    self.dirty.add(server_id)
                    changed.append(server_id)
            self.reschedule()
        return changed
