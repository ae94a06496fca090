"""The daemon's life: wait for the lease, lead until stopped or deposed, and leave nothing behind."""

import asyncio
import contextlib
import tempfile
from collections.abc import Sequence
from pathlib import Path

import structlog

from edgealloc.core.model import ServerSpec
from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.embedded import WebListener, embedded_broker
from edgealloc.protocol.topics import Topics
from edgealloc.settings.schema import Settings, is_postgres
from edgealloc.store.base import DeposedError, Store
from edgealloc.system.host import host
from edgealloc.system.net import parse_address
from edgealloc.system.runtime import collect_garbage

from . import tasks
from .hearing import Contact, Hearing
from .lease import Lease
from .parts import Parts
from .pipeline import Pipeline
from .role import Input, Leadership, Role
from .standby import Standby
from .term import Term
from .timings import Timings

log = structlog.get_logger()


class Daemon:
    """One daemon process, as leader or as standby."""

    def __init__(self, settings: Settings, servers: Sequence[ServerSpec] | None, store: Store, broker: Broker) -> None:
        self.settings, self.broker = settings, broker
        self.timings = Timings()
        self.started = host().wall()
        self.leadership = Leadership(settings.lease_s)
        store_worker, self._lease_worker = host().worker("store"), host().worker("lease")
        lease, hearing = Lease(store, self._lease_worker, self.leadership), Hearing(Topics(settings.prefix))
        self._parts = Parts(broker, store, store_worker, lease, self.leadership, hearing, self.timings)
        self._contact = Contact(broker, hearing)
        self.standby = Standby(store, store_worker, settings, servers, self._contact)
        self._term: Term | None = None

    @property
    def pipeline(self) -> Pipeline | None:
        return self._term.pipeline if self._term else None

    @property
    def standing_by(self) -> bool:
        """Whether the store says that another daemon leads."""
        return self.leadership.role is Role.STANDBY and self._parts.lease.problem is None

    def problem(self) -> str | None:
        """Return why the daemon cannot answer events now, or None if it can."""
        lease, term = self._parts.lease, self._term
        if lease.problem:
            return lease.problem
        if term is None:
            trouble = self.standing_by and self.standby.trouble
            return f"standing by, and not warm: {trouble}" if trouble else "standing by"
        if term.pipeline is None or term.session is None:
            return "loading the state"
        return term.pipeline.problem or term.session.problem or (None if lease.valid else "no lease")

    def unfit(self) -> str | None:
        """Return why the daemon neither answers events nor could take that over, or None if it does either."""
        return self.standby.unfit if self.standing_by else self.problem()

    def distrust_broker(self) -> None:
        if self._term is not None and self._term.session is not None:
            self._term.session.catch_up()

    async def open(self, stack: contextlib.AsyncExitStack) -> None:
        """Lock a local state and start the embedded broker. The stack undoes both."""
        settings = self.settings
        stack.push_async_callback(self._close)
        if not is_postgres(settings.state):
            await self._lease_worker.run(self._parts.store.acquire)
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
            await asyncio.wait_for(self._parts.store_worker.run(self._parts.store.close), 2)
        self._parts.store_worker.close()
        self._lease_worker.close()

    async def run(self) -> None:
        """Run until cancelled."""
        while True:
            await self._stand_by()
            self.leadership.feed(Input.LEASE_WON)
            self._term = Term(self._parts, self.standby, self.started)
            try:
                await self._term.run()
            except DeposedError as error:
                log.warning(f"stepping down: {error}")
            finally:
                self._term = None
                self.leadership.feed(Input.LEASE_LOST)
            collect_garbage()  # now, while it can cost no lease

    async def _stand_by(self) -> None:
        beside: list[asyncio.Task[None]] = []

        def begin() -> None:
            beside.extend(map(asyncio.create_task, (self.standby.follow(), self._contact.watch())))

        try:
            await self._parts.lease.acquire(begin, self._contact.in_touch)
        finally:
            await tasks.end(beside)

    def reload(self, settings: Settings, servers: Sequence[ServerSpec] | None) -> None:
        """Take settings that differ only in what can change live, and the servers file."""
        self.settings = self.standby.settings = settings
        self.standby.servers = servers
        if self._term is not None:
            self._term.reload(settings, servers)
