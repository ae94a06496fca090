"""One term as leader: from winning the lease until the daemon stops or is deposed."""

import asyncio
import heapq
from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec
import structlog

from edgealloc.core.model import ServerSpec
from edgealloc.engine.engine import Batch, Engine
from edgealloc.engine.output.repeats import RECENT
from edgealloc.engine.recovery.loading import ask_for_new_revs, recover
from edgealloc.protocol.messages import Announcement
from edgealloc.settings.schema import Settings
from edgealloc.store.base import StoreUnavailableError
from edgealloc.store.records import ParkedRecord, read
from edgealloc.system.host import host
from edgealloc.system.runtime import collector_paused

from . import tasks
from .broker.peers import ConflictError
from .broker.session import OutdatedError, Session
from .parts import Parts
from .pipeline import Pipeline
from .role import Input
from .standby import Standby

T = TypeVar("T")
log = structlog.get_logger()
_LAST_BATCH_S = 0.5


class Term:
    """Loads the state, and runs a pipeline and a session on it while it keeps the lease."""

    def __init__(self, parts: Parts, standby: Standby, started: float) -> None:
        self._parts, self._standby = parts, standby  # which has the latest settings and servers file
        self._announcement = Announcement("", host().token(), started, has_led=False, rev=0)
        self._committing: Pipeline | None = None  # also while it commits the repairs of a load
        self._reload_due = False
        self.pipeline: Pipeline | None = None
        self.session: Session | None = None

    async def run(self) -> None:
        """Run until cancelled, or raise `DeposedError`."""
        keeping = asyncio.create_task(self._parts.lease.keep(self._judge_commits))
        leading = asyncio.create_task(self._lead())
        try:
            await tasks.first([keeping, leading])
        finally:
            await tasks.end([leading])
            await tasks.end([keeping])

    def _judge_commits(self) -> None:
        failing_s = self._committing.failing_s if self._committing else 0
        if failing_s > (self._parts.store.lease_s or 0) / 2:
            self._parts.leadership.feed(Input.COMMITS_FAIL)
        elif not failing_s:
            self._parts.leadership.feed(Input.COMMITS_WORK)

    def reload(self, settings: Settings, servers: Sequence[ServerSpec] | None) -> None:
        self._reload_due = self.pipeline is None  # a load may be under way, with the old ones
        if self.pipeline is not None and self.session is not None:
            self.pipeline.add_work(self.pipeline.engine.reload(settings, servers))
            self.session.follow_settings()

    async def _lead(self) -> None:
        parts, known_rev = self._parts, 0
        if parts.store.may_have_lost_commits:
            log.warning("the database may have lost its last commits, as in a failover; giving every user a new rev")
            await self._insist(ask_for_new_revs, parts.store, int(host().wall() * 1e6))
        while True:
            pipeline = await self._load()
            self._announcement.state = pipeline.engine.state_id
            self.pipeline, self.session = pipeline, Session(parts, pipeline, self._announcement, known_rev)
            parts.leadership.feed(Input.LOADED)
            if self._reload_due:
                self.reload(self._standby.settings, self._standby.servers)
            try:
                await self._serve(pipeline, self.session)
            except OutdatedError as outdated:
                log.warning("devices may have heard from another state, or a later one; giving every user a new rev")
                parts.leadership.feed(Input.OUTDATED)
                self.pipeline, self.session, known_rev = None, None, outdated.rev + 1
                await self._insist(ask_for_new_revs, parts.store, outdated.rev)

    async def _serve(self, pipeline: Pipeline, session: Session) -> None:
        running = asyncio.create_task(pipeline.run())
        together = [running, asyncio.create_task(session.run()), session.peers.outranked]
        try:
            await tasks.first(together)
        except (asyncio.CancelledError, ConflictError, OutdatedError) as error:
            pipeline.stop()
            # A commit that is left half-way must not land after the one that asks for new revs.
            await asyncio.wait([running], timeout=None if isinstance(error, OutdatedError) else _LAST_BATCH_S)
            if self._parts.lease.valid:
                await session.say_goodbye()
            raise
        finally:
            await tasks.end(together)

    async def _insist(self, function: Callable[..., T], *arguments: object) -> T:
        """Call it on the store's thread, again and again until the store is there."""
        while True:
            try:
                return await self._parts.store_worker.run(function, *arguments)
            except StoreUnavailableError as error:
                log.error(f"{error}; trying again")
                await asyncio.sleep(1)

    async def _load(self) -> Pipeline:
        parts, started = self._parts, host().monotonic()
        engine, repairs, parked, warm = await self._insist(self._recover)
        pipeline = self._committing = Pipeline(engine, parts.store, parts.store_worker, parts.timings, parts.hearing)
        pipeline.inbox.resume(parked)
        await pipeline.commit(repairs.records)
        recent = engine.repeats.restored if len(engine.allocator.users) > RECENT else []
        pipeline.outbox.start_with([*repairs.assignments, *recent])
        log.info(
            "loaded the state",
            state=parts.store.name,
            policy=engine.settings.policy,
            users=len(engine.allocator.users),
            servers=len(engine.allocator.servers),
            warm=warm,
            repaired=len(repairs.assignments),
            seconds=round(host().monotonic() - started, 2),
        )
        return pipeline

    def _recover(self) -> tuple[Engine, Batch, list[tuple[str, ParkedRecord]], bool]:
        store, standby = self._parts.store, self._standby
        with collector_paused():
            warm = standby.take_over()
            engine = warm or recover(store, standby.settings, standby.servers)
            repairs = engine.take_batch()
        if not warm:
            engine.repeats.restored = heapq.nlargest(RECENT, engine.journal.revs, key=engine.journal.revs.__getitem__)
        return engine, repairs, list(read(store, "inbox", msgspec.json.Decoder(ParkedRecord))), warm is not None
