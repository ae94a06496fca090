"""The daemon's life: wait for the lease, lead until stopped or deposed, and leave nothing behind."""

import asyncio
import contextlib
import heapq
import tempfile
import time
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path

import structlog

from edgealloc.core.model import ServerSpec
from edgealloc.engine.engine import Engine
from edgealloc.engine.recovery import recover
from edgealloc.mqtt.embedded import embedded_broker
from edgealloc.net import parse_address
from edgealloc.runtime import collector_paused
from edgealloc.settings.load import broker_of, is_postgres
from edgealloc.settings.schema import Settings
from edgealloc.store.base import DeposedError, StoreUnavailableError
from edgealloc.store.opening import open_store

from .lease import Lease
from .pipeline import Pipeline
from .session import Session
from .timings import Timings
from .worker import Worker

log = structlog.get_logger()
_RECENT = 5_000  # a crash can leave about so many changes committed but not published


class Daemon:
    def __init__(self, settings: Settings, servers: Sequence[ServerSpec] | None) -> None:
        self.settings = settings
        self.timings = Timings()
        self.started = time.time()
        self.role = "standby"
        self.pipeline: Pipeline | None = None
        self._servers = servers
        self._session: Session | None = None
        self._store = open_store(settings)
        self._store_worker, self._lease_worker = Worker("store"), Worker("lease")
        self._lease = Lease(self._store, self._lease_worker)

    def problem(self) -> str | None:
        """Return why the daemon cannot answer events now, or None if it can."""
        if self._lease.problem:
            return self._lease.problem
        if self.pipeline is None or self._session is None:
            return "standing by" if self.role == "standby" else "loading the state"
        return self.pipeline.store_problem or self._session.problem or (None if self._lease.valid else "no lease")

    def distrust_broker(self) -> None:
        if self._session is not None:
            self._session.catch_up()

    async def open(self, stack: contextlib.AsyncExitStack) -> None:
        """Lock a local state and start the embedded broker. The stack undoes both."""
        settings = self.settings
        stack.push_async_callback(self._close)
        if not is_postgres(settings.state):
            await self._lease.acquire()
        if settings.broker is None:
            folder = Path(settings.state, "broker")
            if is_postgres(settings.state):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgealloc-broker-")))
            login = (settings.username, settings.password.text) if settings.username and settings.password else None
            address = parse_address(settings.listen, "listen")
            await stack.enter_async_context(embedded_broker(address, folder, login, settings.limits.payload_bytes))
            log.info("started the embedded broker", address=f"mqtt://{address}")

    async def _close(self) -> None:
        # On the store's thread, after any commit that is under way.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._store_worker.run(self._store.close), 2)
        self._store_worker.close()
        self._lease_worker.close()

    async def run(self) -> None:
        """Run until cancelled."""
        while True:
            await self._lease.acquire()
            self.role = "leader"
            try:
                await self._lead()
            except DeposedError as error:
                log.warning(f"stepping down: {error}")
            finally:
                self.role, self.pipeline, self._session = "standby", None, None

    async def _lead(self) -> None:
        tasks: list[asyncio.Task[object]] = [asyncio.create_task(self._lease.keep())]
        try:
            loading = asyncio.create_task(self._load())
            tasks.append(loading)
            await _first(tasks)
            pipeline = self.pipeline = loading.result()
            session = self._session = Session(broker_of(self.settings), pipeline, self._lease, self.timings)
            running = asyncio.create_task(pipeline.run())
            tasks[1:] = [running, asyncio.create_task(session.run())]
            try:
                await _first(tasks)
            except asyncio.CancelledError:
                pipeline.stop()
                await asyncio.wait([running], timeout=0.5)
                await session.say_goodbye()
                raise
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _load(self) -> Pipeline:
        started = time.monotonic()
        while True:
            try:
                engine = await self._store_worker.run(self._recover)
                break
            except StoreUnavailableError as error:
                log.error(f"{error}; trying again")
                await asyncio.sleep(1)
        pipeline = Pipeline(engine, self._store, self._store_worker, self.timings)
        repairs = engine.harvest()
        await pipeline.commit(repairs.records)
        recent = engine.repeats.restored if len(engine.allocator.users) > _RECENT else []
        pipeline.outbox.start_with([*repairs.assignments, *recent])
        log.info(
            "loaded the state",
            state=self._store.name,
            policy=self.settings.policy,
            users=len(engine.allocator.users),
            servers=len(engine.allocator.servers),
            repaired=len(repairs.assignments),
            seconds=round(time.monotonic() - started, 2),
        )
        return pipeline

    def _recover(self) -> Engine:
        with collector_paused():
            engine = recover(self._store, self.settings, self._servers)
        users = engine.allocator.users.values()
        engine.repeats.restored = [user.id for user in heapq.nlargest(_RECENT, users, key=attrgetter("rev"))]
        return engine


async def _first(tasks: "Sequence[asyncio.Task[object]]") -> None:
    """Wait until one of the tasks ends, and raise what it raised."""
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in done:
        task.result()
