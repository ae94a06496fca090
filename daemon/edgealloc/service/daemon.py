"""The daemon's life: wait for the lease, lead until stopped or deposed, and leave nothing behind."""

import asyncio
import contextlib
import heapq
import tempfile
from collections.abc import Sequence
from pathlib import Path

import msgspec
import structlog

from edgealloc.core.model import ServerSpec
from edgealloc.engine.engine import Batch, Engine
from edgealloc.engine.output.repeats import RECENT
from edgealloc.engine.recovery.loading import recover
from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.embedded import WebListener, embedded_broker
from edgealloc.protocol.messages import Announcement
from edgealloc.settings.schema import Settings, is_postgres
from edgealloc.store.base import DeposedError, Store, StoreUnavailableError
from edgealloc.store.records import ParkedRecord, RevRecord, read
from edgealloc.system.host import host
from edgealloc.system.net import parse_address
from edgealloc.system.runtime import collect_garbage, collector_paused

from .broker.peers import ConflictError
from .broker.session import OutdatedError, Session
from .lease import Lease
from .pipeline import Pipeline
from .standby import Standby
from .timings import Timings

log = structlog.get_logger()
_REV_MARGIN = 200_000  # an announcement is up to a second old


class Daemon:
    """One daemon process, as leader or as standby."""

    def __init__(self, settings: Settings, servers: Sequence[ServerSpec] | None, store: Store, broker: Broker) -> None:
        self.settings = settings
        self.timings = Timings()
        self.started = host().wall()
        self.role = "standby"
        self.standing_by = False  # it has seen that another leads
        self.pipeline: Pipeline | None = None
        self._session: Session | None = None
        self._store, self._broker = store, broker
        self._announcement = Announcement("", host().token(), self.started, has_led=False, rev=0)
        self._store_worker, self._lease_worker = host().worker("store"), host().worker("lease")
        self._lease = Lease(self._store, self._lease_worker)
        self.standby = Standby(store, self._store_worker, settings, servers)
        self._servers = servers
        self._reload_due = False

    def problem(self) -> str | None:
        """Return why the daemon cannot answer events now, or None if it can."""
        if self._lease.problem:
            return self._lease.problem
        if self.pipeline is None or self._session is None:
            trouble = self.standing_by and self.standby.trouble
            standing_by = f"standing by, and not warm: {trouble}" if trouble else "standing by"
            return standing_by if self.role == "standby" else "loading the state"
        return self.pipeline.problem or self._session.problem or (None if self._lease.valid else "no lease")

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
            web = settings.listen_ws and WebListener(
                parse_address(settings.listen_ws, "listen_ws"), settings.ws_origins
            )
            await stack.enter_async_context(
                embedded_broker(address, folder, login, settings.limits.payload_bytes, web or None)
            )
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
            await self._stand_by()
            self.role = "leader"
            keeping = asyncio.create_task(self._lease.keep())
            leading = asyncio.create_task(self._lead())
            try:
                await _first([keeping, leading])
            except DeposedError as error:
                log.warning(f"stepping down: {error}")
            finally:
                await _end([leading])
                await _end([keeping])
                self.role, self.pipeline, self._session = "standby", None, None
            collect_garbage()  # now, while it can cost no lease

    async def _stand_by(self) -> None:
        following: list[asyncio.Task[None]] = []

        def begin() -> None:
            self.standing_by = True
            following.append(asyncio.create_task(self.standby.follow()))

        try:
            await self._lease.acquire(begin)
        finally:
            self.standing_by = False
            await _end(following)

    def reload(self, settings: Settings, servers: Sequence[ServerSpec] | None) -> None:
        """Take settings that differ only in what can change live, and the servers file."""
        self.settings, self._servers = self.standby.settings, self.standby.servers = settings, servers
        self._reload_due = self.pipeline is None  # a load may be under way, with the old ones
        if self.pipeline is not None and self._session is not None:
            self.pipeline.add_work(self.pipeline.engine.reload(settings, servers))
            self._session.follow_settings()

    async def _lead(self) -> None:
        known_rev = 0
        while True:
            pipeline = await self._load()
            self._announcement.state = pipeline.engine.state_id
            session = Session(self._broker, pipeline, self._lease, self.timings, self._announcement, known_rev)
            self.pipeline, self._session = pipeline, session
            if self._reload_due:
                self.reload(self.settings, self._servers)
            try:
                await self._serve(pipeline, session)
            except OutdatedError as outdated:
                log.warning("devices may have heard from another state, or a later one; giving every user a new rev")
                self.pipeline, self._session, known_rev = None, None, outdated.rev + 1
                rev = max(pipeline.engine.journal.rev, outdated.rev + _REV_MARGIN)
                await pipeline.commit(
                    {"meta": {"rev": RevRecord(rev, self._announcement.state, renumber=True, sweep=True)}}
                )

    async def _serve(self, pipeline: Pipeline, session: Session) -> None:
        running = asyncio.create_task(pipeline.run())
        tasks = [running, asyncio.create_task(session.run()), session.peers.outranked]
        try:
            await _first(tasks)
        except (asyncio.CancelledError, ConflictError, OutdatedError) as error:
            pipeline.stop()
            # A commit that is left half-way must not land after the one that asks for new revs.
            await asyncio.wait([running], timeout=None if isinstance(error, OutdatedError) else 0.5)
            if self._lease.valid:
                await session.say_goodbye()
            raise
        finally:
            await _end(tasks)

    async def _load(self) -> Pipeline:
        started = host().monotonic()
        while True:
            try:
                engine, repairs, parked, warm = await self._store_worker.run(self._recover)
                break
            except StoreUnavailableError as error:
                log.error(f"{error}; trying again")
                await asyncio.sleep(1)
        pipeline = Pipeline(engine, self._store, self._store_worker, self.timings)
        pipeline.inbox.resume(parked)
        await pipeline.commit(repairs.records)
        recent = engine.repeats.restored if len(engine.allocator.users) > RECENT else []
        pipeline.outbox.start_with([*repairs.assignments, *recent])
        log.info(
            "loaded the state",
            state=self._store.name,
            policy=self.settings.policy,
            users=len(engine.allocator.users),
            servers=len(engine.allocator.servers),
            warm=warm,
            repaired=len(repairs.assignments),
            seconds=round(host().monotonic() - started, 2),
        )
        return pipeline

    def _recover(self) -> tuple[Engine, Batch, list[tuple[str, ParkedRecord]], bool]:
        with collector_paused():
            warm = self.standby.take_over()
            engine = warm or recover(self._store, self.settings, self._servers)
            repairs = engine.take_batch()
        if not warm:
            engine.repeats.restored = heapq.nlargest(RECENT, engine.journal.revs, key=engine.journal.revs.__getitem__)
        return engine, repairs, list(read(self._store, "inbox", msgspec.json.Decoder(ParkedRecord))), warm is not None


async def _end(tasks: "Sequence[asyncio.Future[None]]") -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def _first(tasks: "Sequence[asyncio.Future[None]]") -> None:
    """Wait until one of the tasks ends, and raise what it raised."""
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in filter(done.__contains__, tasks):
        task.result()
