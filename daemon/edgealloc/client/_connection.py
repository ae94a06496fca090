"""A client's standing connection: the first attempt can fail, and after that it is kept for ever."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Awaitable, Callable

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import stay_connected
from edgealloc.mqtt.wire import REFUSED, BrokerError, BrokerRefusedError, Identity
from edgealloc.protocol.topics import Topics

log = logging.getLogger("edgealloc.client")
_DAEMON_S = 2.0  # for its retained status to come
_REPORT_AFTER_S = 5.0  # a shorter outage is only logged


class Connection:
    """Keeps a session running on one link after another, and reports what stands in its way."""

    def __init__(self, broker: Broker, identity: Identity, on_error: Callable[[str], None]) -> None:
        self._broker, self._identity, self._on_error = broker, identity, on_error
        self.link: Link | None = None  # set by the session once it is subscribed
        self.progress = asyncio.Event()
        self._failure: BrokerError | None = None
        self._reporting: asyncio.TimerHandle | None = None
        self._opened = self._daemon_seen = False
        self._missing: asyncio.TimerHandle | None = None
        self._task: asyncio.Task[None] | None = None

    def report(self, error: str) -> None:
        # Scheduled, so that an exception in the caller's function cannot end the connection.
        asyncio.get_running_loop().call_soon(self._on_error, error)

    async def open(self, session: Callable[[Link], Awaitable[None]], timeout: float) -> None:
        """Start the session, and wait until it has a link. If that fails, nothing is left running."""
        identity = self._identity
        self._task = asyncio.create_task(
            stay_connected(self._broker, identity, session, self._failed, probe=identity.will)
        )
        try:
            await self._first_link(timeout)
        except BaseException:
            await self.close()
            raise
        self._opened = True

    async def _first_link(self, timeout: float) -> None:
        try:
            async with asyncio.timeout(timeout):
                while self.link is None:
                    if isinstance(self._failure, BrokerRefusedError):
                        raise self._failure
                    await self.next_progress()
        except TimeoutError:
            raise self._failure or BrokerError(f"no answer from {self._broker} in {timeout:g} s") from None

    @contextlib.asynccontextmanager
    async def attending(self, link: Link, filters: list[str], topics: Topics | None = None) -> AsyncIterator[None]:
        """Connect and subscribe, and have this as the link while the context lasts. `topics` are those of a daemon."""
        async with link:
            await link.subscribe(filters)
            if topics is None:  # a client that only listens gets no other confirmation
                self.working()
            else:
                await self.watch_daemon(link, topics)
            self.link = link
            self.progress.set()
            try:
                yield
            finally:
                self.link = None

    async def watch_daemon(self, link: Link, topics: Topics) -> None:
        """Subscribe to the daemon's status. A daemon that has ever run has left one, so none means a wrong prefix."""
        if await link.grants([topics.status], 0) != [REFUSED] and not (self._daemon_seen or self._missing):
            text = (
                f"no daemon has been seen under the prefix {topics.prefix} at {self._broker}; "
                f"check the prefix, start the daemon, or let this user read {topics.status}"
            )
            self._missing = asyncio.get_running_loop().call_later(_DAEMON_S, self._on_error, text)

    def daemon_seen(self) -> None:
        self._daemon_seen = True
        if self._missing is not None:
            self._missing.cancel()

    def working(self) -> None:
        """The broker has confirmed something, which a connection alone does not prove."""
        if self._reporting is not None:
            self._reporting.cancel()
        self._failure = self._reporting = None

    async def close(self, *, farewell: bool = True) -> None:
        """Say what the will would have said, unless another run has taken over, and disconnect."""
        link, task = self.link, self._task
        if task is None:
            return
        self._opened, self._task = False, None
        try:
            if link is not None and self._identity.will is not None:
                link.on_message, link.on_writable = lambda message: None, lambda: None
                await (link.farewell(*self._identity.will) if farewell else link.finish())
                await link.close()
        finally:
            self.working()
            if self._missing is not None:
                self._missing.cancel()
            task.cancel()
            await asyncio.wait([task])

    async def next_progress(self) -> None:
        self.progress.clear()
        await self.progress.wait()

    def _failed(self, error: BrokerError) -> None:
        if self._opened and self._reporting is None:
            log.warning("%s; trying again", error)
            self._reporting = asyncio.get_running_loop().call_later(_REPORT_AFTER_S, self._report_outage)
        self._failure = error
        self.progress.set()

    def _report_outage(self) -> None:
        self.report(f"{self._failure}; trying again")
        self._reporting = asyncio.get_running_loop().call_later(12 * _REPORT_AFTER_S, self._report_outage)
