"""The leader's loop. Nothing is applied during a commit, so a batch is whatever arrived meanwhile."""

import asyncio
import time

import structlog

from edgealloc.engine.engine import Engine
from edgealloc.store.base import Records, Store, StoreUnavailableError

from .inbox import Inbox, Job
from .outbox import Outbox
from .timings import Timings
from .worker import Worker

log = structlog.get_logger()
_BUDGET_S = 0.02  # for one batch's decisions; keep-alives and HTTP get their turn after it
_TICK_S = 0.05
_REPEAT_EVERY_S = 1.0
_OUTBOX_FULL = 1000  # then messages wait, unacknowledged, which holds the broker back
_OUTBOX_LOW = 50  # only then does long work go on, so that its results delay others' but little


class Pipeline:
    def __init__(self, engine: Engine, store: Store, worker: Worker, timings: Timings) -> None:
        self.engine = engine
        self.inbox = Inbox(engine)
        self.outbox = Outbox(engine)
        self.subscribed = False
        self.store_problem: str | None = None
        self.wake = asyncio.Event()
        self._store, self._worker, self._timings = store, worker, timings
        self._ticked = self._expired = self._repeated = self._caught_up = time.monotonic()
        self._stopping = False

    def confirmed(self) -> None:
        self.outbox.pump()
        if self._has_work():
            self.wake.set()

    def _has_work(self) -> bool:
        inbox, waiting = self.inbox, len(self.outbox) if self.subscribed else 0
        return bool((inbox.fresh and waiting < _OUTBOX_FULL) or (inbox.lanes and waiting < _OUTBOX_LOW))

    def stop(self) -> None:
        """Have `run` return after the present batch."""
        self._stopping = True
        self.wake.set()

    async def run(self) -> None:
        ticker = asyncio.create_task(self._ticker())
        try:
            while not self._stopping:
                self.wake.clear()
                await self._turn()
                if self._has_work():
                    await asyncio.sleep(0)
                elif not self._stopping:
                    await self.wake.wait()
        finally:
            ticker.cancel()

    async def _ticker(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            self.wake.set()

    async def _turn(self) -> None:
        engine, started = self.engine, time.monotonic()
        engine.set_clock(started)
        working = self._has_work()
        if working:
            self.inbox.work(_BUDGET_S, lanes=not self.subscribed or len(self.outbox) < _OUTBOX_LOW)
        if self.subscribed and started - self._ticked >= _TICK_S / 2:
            self._tick(started)
        batch = engine.harvest()
        if working:
            self._timings.decision.observe(time.monotonic() - started)
        if batch.records:
            self.outbox.uncommitted = batch.assignments
            await self.commit(batch.records)
            self.outbox.uncommitted = ()
        self.inbox.acknowledge()
        self.outbox.add(batch)
        if started - self._repeated >= _REPEAT_EVERY_S:  # not in `_tick`, where changes are still uncommitted
            self._repeated = started
            self.outbox.repeat(started)
        if self.inbox.overflowed and not self.inbox:
            self.inbox.overflowed.abort("the backlog overflowed, so it is asked to deliver again")
            self.inbox.overflowed = None

    def _tick(self, now: float) -> None:
        engine, inbox = self.engine, self.inbox
        # Under steady overload the inbox is never empty, and releases must not wait for ever.
        caught_up = not (inbox.fresh or inbox.lanes) or now - self._caught_up > 30
        if caught_up:
            self._caught_up = now
        for topic, work in engine.tick(now - self._ticked, caught_up=caught_up):
            inbox.fresh.append(Job(topic, work))
        self._ticked = now
        if now - self._expired >= 0.5 and not self.outbox.republishing:
            self._expired = now
            engine.roster.dirty.update(engine.journal.expire_clears(self.outbox.unconfirmed()))

    async def commit(self, records: Records) -> None:
        while True:
            started = time.monotonic()
            try:
                await self._worker.run(self._store.commit, records)
            except StoreUnavailableError as error:
                if self.store_problem is None:
                    log.error(f"{error}; acknowledging nothing until it is back")
                self.store_problem = str(error)
                await asyncio.sleep(0.25)
            else:
                self._timings.commit.observe(time.monotonic() - started)
                if self.store_problem is not None:
                    log.info("the store is back")
                    self.store_problem = None
                    self._caught_up = time.monotonic()
                return
