"""Takes servers through their lives: tells which input has happened, and keeps the times."""

from math import inf

import structlog

from edgealloc.core.model import Status
from edgealloc.engine.context import Context
from edgealloc.store.records import HealthRecord

from .life import ALLOWS, ANNOUNCED, IN_GRACE, LIVE, OFFLINE, TRANSITIONS, Input, State

log = structlog.get_logger()
_MISSED_BEATS = 3
_LEAST_TOGETHER = 3  # servers in an outage, which is also more than a third of those that were live
_CRASHES = 3  # short runs in a row that make a crash loop
# In grace times: a connection is short if it ends so soon, and a run has proved itself after so long.
_SHORT, _PROVED = 0.5, 3
_CATCH_UP_S = 3.0  # after a reconnect, what was queued comes all at once, and every run would seem short
_LOOK_EVERY_S = 0.5  # for silences; it reads every server that beats


class Life:
    """One server's state, and the evidence from which its inputs are told."""

    __slots__ = (
        "booted", "healthy", "heard", "heartbeat_s", "said_offline", "short_links", "short_runs", "since", "state",
    )  # fmt: skip

    def __init__(self, now: float) -> None:
        self.state, self.since = State.ONLINE, now
        self.heard = now
        self.heartbeat_s = 0.0  # how often it has promised to speak
        self.said_offline = False  # then only `online` brings it back, and not just any message
        self.healthy: bool | None = None  # what this run has last said of its service; False keeps it offline
        self.booted = -inf  # when its present boot was first heard
        self.short_links = self.short_runs = 0  # in a row: from `online` to `offline`, and from boot to boot

    def __repr__(self) -> str:
        return f"<Life {self.state.name} since {self.since:.1f}>"


class Health:
    """The lives of all servers that have said anything of themselves. A life outlasts its server's removal."""

    def __init__(self, context: Context) -> None:
        self._context, self._clock = context, context.clock
        self.of: dict[str, Life] = {}
        self.dirty: set[str] = set()  # whose records must be written
        self._reporting: set[str] = set()  # those with a status topic or a heartbeat
        self._statuses: dict[str, Status] = {}  # the operator's, of the servers that are registered
        # Of the registered servers that report health:
        self.online: set[str] = set()
        self.offline: dict[str, Life] = {}  # but not the parked ones, which are meant to be
        self._live: set[str] = set()  # in service, and expected to stay
        self._recent: dict[str, Life] = {}  # live until less than a grace time ago, in the order of their going
        self._timed: dict[str, Life] = {}
        self._looked = self._judged = self._caught_up = -inf
        self._silence_at = self._time_up_at = inf  # no later than the true times

    def state(self, server_id: str) -> State:
        return self.of[server_id].state if server_id in self.of else State.ONLINE

    def word(self, server_id: str) -> str | None:
        """Return online or offline, or None for a server that reports no health."""
        if server_id not in self._reporting or server_id not in self._statuses:
            return None
        return "online" if server_id in self.online else "offline"

    def healthy(self, server_id: str) -> bool | None:
        return self.of[server_id].healthy if server_id in self.of else None

    @property
    def held(self) -> int:
        return sum(life.state is State.HELD for life in self.offline.values())

    @property
    def next_deadline(self) -> float:
        return min(self._silence_at, self._time_up_at)

    def time_up_at(self, life: Life) -> float:
        settings = self._context.settings
        if life.state is State.HELD:
            return life.since + max(settings.server_hold_s, settings.server_grace_s)
        if life.state is State.ON_TRIAL:
            return life.since + _PROVED * settings.server_grace_s
        return life.since + settings.server_grace_s if Input.TIME_UP in TRANSITIONS[life.state] else inf

    # Transitions

    def _life(self, server_id: str, *, reports: bool = False) -> Life:
        life = self.of.get(server_id) or self.of.setdefault(server_id, Life(self._clock.now))
        if reports and server_id not in self._reporting:
            self._reporting.add(server_id)
            self.dirty.add(server_id)
            self._index(server_id)
        return life

    def _feed(self, server_id: str, happening: Input) -> None:
        life = self._life(server_id)
        if state := TRANSITIONS[life.state].get(happening):
            self._enter(server_id, life, state)
            self.dirty.add(server_id)

    def _enter(self, server_id: str, life: Life, state: State) -> None:
        if not (life.state in IN_GRACE and state in IN_GRACE):
            life.since = self._clock.now
        life.state = state
        self._index(server_id)

    def _index(self, server_id: str) -> None:
        life, status = self.of.get(server_id), self._statuses.get(server_id)
        self.online.discard(server_id)
        self._live.discard(server_id)
        self.offline.pop(server_id, None)
        self._timed.pop(server_id, None)
        if life is None or life.state not in (State.MISSING, State.HELD):
            self._recent.pop(server_id, None)
        if life is None:
            return
        if (time_up_at := self.time_up_at(life)) < inf:
            self._timed[server_id], self._time_up_at = life, min(self._time_up_at, time_up_at)
        if status is not None and server_id in self._reporting:
            if life.state not in OFFLINE:
                self.online.add(server_id)
            elif status != "parked":
                self.offline[server_id] = life
            if life.state in LIVE and status in ("up", "cordoned"):
                self._live.add(server_id)

    # What the operator and the store say

    def follow_status(self, server_id: str, status: Status) -> None:
        if status == self._statuses.get(server_id):
            return
        if status == "removed":
            self._statuses.pop(server_id, None)
        else:
            self._statuses[server_id] = status
        if life := self.of.get(server_id):
            if status == "parked":  # a run that is ended on purpose is no crash, however short it was
                life.booted, life.short_links, life.short_runs = -inf, 0, 0
            self._index(server_id)

    def switched_off(self, server_id: str) -> None:
        """Do not wait for its will or silence, or a quick start would give it users while it still seemed online."""
        if server_id in self._reporting:
            self._feed(server_id, Input.OFFLINE)

    def forget(self, server_id: str) -> None:
        if self.of.pop(server_id, None):
            self._reporting.discard(server_id)
            self.dirty.add(server_id)
            self._index(server_id)

    def restore(self, server_id: str, record: HealthRecord) -> None:
        life = self._life(server_id)
        self._reporting.add(server_id)
        life.said_offline = record.offline == "said"
        missing = State.LOST if record.emptied else State.HELD if record.held else State.MISSING
        self._enter(
            server_id, life, State(record.state) if record.state else missing if record.offline else State.ONLINE
        )

    def _record(self, life: Life) -> HealthRecord:
        offline, emptied = life.state in OFFLINE, ALLOWS[life.state] == "down"
        record = HealthRecord(None, life.state is State.HELD, offline and emptied, life.state.value)
        if offline:
            record.offline = "said" if life.said_offline else "silent"
        return record

    def take_records(self) -> dict[str, object]:
        dirty, self.dirty = self.dirty, set()
        return {name: self._record(self.of[name]) if name in self._reporting else None for name in dirty}

    def doubt_all(self) -> None:
        """Servers may have been replaced since this state was saved, so their absence is no surprise."""
        for server_id in sorted(self._reporting):
            self._feed(server_id, Input.DOUBT)

    # What servers say

    def expect_beats(self, server_id: str, heartbeat_s: float) -> None:
        if heartbeat_s or server_id in self.of:
            self._life(server_id, reports=bool(heartbeat_s)).heartbeat_s = heartbeat_s

    def hear(self, server_id: str) -> None:
        """Any message ends a silence."""
        if life := self.of.get(server_id):
            life.heard = self._clock.now
            if not life.said_offline and life.healthy is not False:
                self._feed(server_id, Input.ONLINE)

    def say(self, server_id: str, *, online: bool, retained: bool) -> None:
        first = server_id not in self._reporting
        life = self._life(server_id, reports=True)
        if life.said_offline == online:
            life.said_offline = not online
            self.dirty.add(server_id)
        if online:
            self.hear(server_id)
            return
        if first and retained:  # it may have gone long ago
            self._feed(server_id, Input.DOUBT)
        self._go_offline(server_id, life)

    def say_healthy(self, server_id: str, *, healthy: bool | None) -> None:
        if healthy is False and server_id not in self._reporting:  # it was never well, so it is no sign of an outage
            self._feed(server_id, Input.DOUBT)
        life = self._life(server_id, reports=healthy is not None)
        life.healthy = healthy
        if healthy is False and life.state not in OFFLINE:
            self._go_offline(server_id, life)

    def say_leaving(self, server_id: str, *, leaving: bool) -> None:
        if leaving or server_id in self.of:
            self._feed(server_id, Input.LEAVING if leaving else Input.STAYING)

    def new_run(self, server_id: str) -> None:
        """What the last run has announced or promised does not bind this one."""
        life, now = self._life(server_id), self._clock.now
        short = now - life.booted < _PROVED * self._context.settings.server_grace_s and now >= self._caught_up
        life.short_runs = life.short_runs + 1 if short and life.state not in ANNOUNCED else 0
        life.booted, life.heartbeat_s, life.healthy = now, 0, None
        self._feed(server_id, Input.STAYING)
        if life.short_runs >= _CRASHES:
            self._crash_loop(server_id, life)

    def _go_offline(self, server_id: str, life: Life) -> None:
        now, was_live = self._clock.now, server_id in self._live
        if life.state in LIVE:
            short = now - life.since < _SHORT * self._context.settings.server_grace_s and now >= self._caught_up
            life.short_links = life.short_links + 1 if short else 0
        self._feed(server_id, Input.OFFLINE)
        if was_live:
            self._recent[server_id] = life
            self._hold_if_many()
        if life.short_links >= _CRASHES and life.state is State.MISSING:
            self._crash_loop(server_id, life)

    def _crash_loop(self, server_id: str, life: Life) -> None:
        if life.state in (*LIVE, State.MISSING):
            log.warning("a server keeps crashing, so it may have no users", server=server_id)
        self._feed(server_id, Input.CRASH_LOOP)

    def _hold_if_many(self) -> None:
        settings, recent = self._context.settings, self._recent
        while recent[oldest := next(iter(recent))].since < self._clock.now - settings.server_grace_s:
            del recent[oldest]
        gone, everyone = len(recent), len(recent) + len(self._live)
        if gone >= _LEAST_TOGETHER and 3 * gone > everyone:
            if recent[oldest].state is not State.HELD:
                log.warning(
                    f"{gone} of {everyone} live servers went offline together, so the network is suspected; "
                    f"their users stay for {settings.server_hold_s:g} s (server_hold_s)"
                )
            for server_id in reversed(recent):
                if recent[server_id].state is State.HELD:
                    break
                self._feed(server_id, Input.OUTAGE)

    # Time

    def reconnected(self, deaf_s: float) -> None:
        """The time in which the daemon could not hear is nobody's silence, and agents need time to come back too."""
        now, grace_s = self._clock.now, self._context.settings.server_grace_s
        for life in self.of.values():
            life.heard, life.short_links = now, 0
        for life in self._timed.values():
            life.since = min(now, life.since + deaf_s + grace_s) if life.state is State.HELD else now
        self._silence_at, self._caught_up = inf, now + _CATCH_UP_S

    def reschedule(self) -> None:
        self._time_up_at = min(map(self.time_up_at, self._timed.values()), default=inf)

    def due(self, heard_until: float) -> list[str]:
        """Draw the consequences of silence up to a moment. Return the servers whose state has changed."""
        now, changed = self._clock.now, []
        if now - self._looked >= _LOOK_EVERY_S or self._judged < self._silence_at <= heard_until:
            self._looked, self._judged, self._silence_at = now, heard_until, inf
            for server_id, life in self.of.items():
                if life.heartbeat_s and life.state not in OFFLINE:
                    end = life.heard + _MISSED_BEATS * life.heartbeat_s
                    if end <= heard_until:
                        self._go_offline(server_id, life)
                        changed.append(server_id)
                    elif end < self._silence_at:
                        self._silence_at = end
        if self._time_up_at <= heard_until:
            for server_id in [name for name, life in self._timed.items() if self.time_up_at(life) <= heard_until]:
                self._feed(server_id, Input.TIME_UP)
                changed.append(server_id)
            self.reschedule()
        return changed
