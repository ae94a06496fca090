"""The leader's loop. Nothing is applied during a commit, so a batch is whatever arrived meanwhile."""

import asyncio
from collections.abc import Sequence

import structlog

from edgealloc.engine.engine import Engine, Work
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.store.base import Records, Store, StoreUnavailableError
from edgealloc.system.host import Runner, host

from .hearing import Hearing
from .inbox import Inbox, Job
from .markers import Markers
from .outbox import Outbox
from .recording import WRITE_EVERY_S, Recording
from .timings import Timings

log = structlog.get_logger()
_BUDGET_S = 0.02  # for one batch's decisions; keep-alives and HTTP get their turn after it
_TICK_S = 0.05
_IDLE_TICK_S = 1.0
_REPEAT_EVERY_S = 1.0
_SLOW_COMMIT_S = 2.0
_ASK_BELOW_BYTES = 8 << 20  # with more than this waiting, snapshots would only queue
_OUTBOX_FULL = 1000  # then messages wait, unacknowledged, which holds the broker back
_OUTBOX_LOW = 50  # only then does long work go on, so that its results delay others' but little


class Pipeline:
    """Takes messages through the engine, the store and the outbox, batch by batch."""

    def __init__(self, engine: Engine, store: Store, worker: Runner, timings: Timings, hearing: Hearing) -> None:
        self.engine = engine
        self.inbox = Inbox(engine)
        self.outbox = Outbox(engine)
        self.markers = Markers(engine, hearing)
        self._link: Link | None = None  # while the daemon may publish
        self.wake = asyncio.Event()
        self.committed_rev = engine.loaded_rev
        self._store, self._worker, self._timings = store, worker, timings
        self._now = host().monotonic
        self._ticked = self._expired = self._repeated = self._now()
        self._store_error: str | None = None
        self._committing_since: float | None = None
        self._deaf_since: float | None = None
        self._idle_tick_s = min(_IDLE_TICK_S, engine.settings.keepalive_s / 4)  # markers go out at ticks
        self._failing_since: float | None = None
        self._stopping = False
        self.recording: Recording | None = None

    @property
    def problem(self) -> str | None:
        if self._store_error is None and self._committing_since is not None:
            seconds = self._now() - self._committing_since
            if seconds > _SLOW_COMMIT_S:
                return (
                    f"a commit to {self._store.name} has taken {seconds:.0f} s so far; is it locked, or its disk slow?"
                )
        return self._store_error

    @property
    def failing_s(self) -> float:
        """For how long every commit has failed."""
        return 0.0 if self._failing_since is None else self._now() - self._failing_since

    def connect(self, link: Link, publishers: Sequence[Link]) -> None:
        """The daemon is subscribed, and the broker may have lost anything."""
        self._link, self.engine.clock.now = link, self._now()
        self.engine.reconnected(self._now() - self._deaf_since if self._deaf_since else 0)
        self._deaf_since = None
        self.markers.restart()
        self.outbox.connect(link, publishers)
        self.wake.set()

    def disconnect(self) -> None:
        self._link, self._deaf_since = None, self._now()
        self.outbox.disconnect()
        self.markers.restart()

    def receive(self, link: Link, message: Message) -> None:
        self.inbox.receive(link, message, self.markers.arrived(message))
        self.wake.set()

    def link_writable(self) -> None:
        self.outbox.pump()
        if self._has_work():
            self.wake.set()

    def _has_work(self) -> bool:
        inbox, waiting = self.inbox, len(self.outbox) if self._link else 0
        long_work = inbox.lanes or (self._link and self.engine.rosters.owed)
        return bool((inbox.fresh and waiting < _OUTBOX_FULL) or (long_work and waiting < _OUTBOX_LOW))

    def add_work(self, work: list[tuple[str, Work]]) -> None:
        if work:
            self.inbox.fresh.extend(Job(topic, each) for topic, each in work)
            self.wake.set()

    def stop(self) -> None:
        """Have `run` return after the present batch."""
        self._stopping = True
        self.wake.set()

    async def run(self) -> None:
        if folder := self.engine.settings.record:
            self.engine.clock.now, self._idle_tick_s = self._now(), min(self._idle_tick_s, WRITE_EVERY_S)
            self.recording = Recording(self.engine, folder)
            self.recording.step()
        try:
            await self._take_turns()
        finally:
            if self.recording:
                await self.recording.close()

    async def _take_turns(self) -> None:
        loop = asyncio.get_running_loop()
        while not self._stopping:
            self.wake.clear()
            await self._turn()
            if self._has_work() or (self.recording and self.recording.has_work):
                await asyncio.sleep(0)
            elif not self.wake.is_set():
                pause_s = _TICK_S if self._link and self.engine.pressing else self._idle_tick_s
                alarm = loop.call_later(pause_s, self.wake.set)
                await self.wake.wait()
                alarm.cancel()

    async def _turn(self) -> None:
        engine, inbox = self.engine, self.inbox
        started = engine.clock.now = self._now()
        working = self._has_work()
        if working:
            inbox.work(_BUDGET_S, lanes=not self._link or len(self.outbox) < _OUTBOX_LOW)
        if self._link and started - self._ticked >= _TICK_S / 2:
            self._tick(self._link, started)
        batch = engine.take_batch()
        if parked := inbox.take_records():
            batch.records["inbox"] = parked
        if working:
            self._timings.decision.observe(self._now() - started)
        if batch.records:
            self.outbox.uncommitted = batch.assignments
            await self.commit(batch.records)
            self.outbox.uncommitted = ()
        inbox.acknowledge()
        self.outbox.add(batch)
        if self.recording:
            self.recording.step()
        if started - self._repeated >= _REPEAT_EVERY_S:  # not in `_tick`, where changes are still uncommitted
            self._repeated = started
            self.outbox.repeat(started)
        if inbox.overflowed and not inbox:
            inbox.overflowed.abort("the backlog overflowed, so it is asked to deliver again")
            inbox.overflowed = None

    def _tick(self, link: Link, now: float) -> None:
        engine, inbox = self.engine, self.inbox
        may_ask = inbox.bytes < _ASK_BELOW_BYTES
        self.add_work(engine.tick(now - self._ticked, self.markers.heard_until, may_ask=may_ask))
        self.markers.need(link, engine.next_deadline, idle=not inbox)
        self._ticked = now
        if now - self._expired >= 0.5 and not self.outbox.republishing:
            self._expired = now
            engine.expire_clears(self.outbox.unconfirmed())

    async def commit(self, records: Records) -> None:
        rev = self.engine.journal.rev if "rev" in records.get("meta", ()) else self.committed_rev
        while True:
            started = self._committing_since = self._now()
            try:
                await self._worker.run(self._store.commit, records)
            except StoreUnavailableError as error:
                if self._store_error is None:
                    log.error(f"{error}; acknowledging nothing until it is back")
                    self._failing_since = self._now()
                self._store_error = str(error)
                await asyncio.sleep(0.25)
            else:
                self._timings.commit.observe(self._now() - started)
                if self._store_error is not None:
                    log.info("the store is back")
                self._store_error = self._committing_since = self._failing_since = None
                self.committed_rev = rev
                return
