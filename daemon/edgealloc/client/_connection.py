"""A client's standing connection: the first attempt can fail, and after that it is kept for ever."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import stay_connected
from edgealloc.mqtt.wire import BrokerError, BrokerRefusedError, Identity

log = logging.getLogger("edgealloc.client")
_REPORT_AFTER_S = 5.0  # a shorter outage is only logged


class Connection:
    def __init__(self, broker: Broker, identity: Identity, on_error: Callable[[str], None]) -> None:
        self._broker, self._identity, self._on_error = broker, identity, on_error
        self.link: Link | None = None  # set by the session once it is subscribed
        self.progress = asyncio.Event()
        self._failure: BrokerError | None = None
        self._reporting: asyncio.TimerHandle | None = None
        self._opened = False
        self._task: asyncio.Task[None] | None = None

    def report(self, error: str) -> None:
        # Scheduled, so that an exception in the caller's function cannot end the connection.
        asyncio.get_running_loop().call_soon(self._on_error, error)

    async def open(self, session: Callable[[Link], Awaitable[None]], timeout: float) -> None:
        identity = self._identity
        self._task = asyncio.create_task(
            stay_connected(self._broker, identity, session, self._failed, probe=identity.will)
        )
        try:
            async with asyncio.timeout(timeout):
                while self.link is None:
                    if isinstance(self._failure, BrokerRefusedError):
                        raise self._failure
                    await self.next_progress()
        except TimeoutError:
            raise self._failure or BrokerError(f"no answer from {self._broker} in {timeout:g} s") from None
        self._opened = True

    def working(self) -> None:
        """The broker has confirmed something, which a connection alone does not prove."""
        if self._reporting is not None:
            self._reporting.cancel()
        self._failure = self._reporting = None

    async def close(self) -> None:
        """Say what the will would have said, and disconnect."""
        link, task = self.link, self._task
        if task is None:
            return
        self._opened, self._task = False, None
        try:
            if link is not None and self._identity.will is not None:
                link.on_message, link.on_writable = lambda message: None, lambda: None
                await link.farewell(*self._identity.will)
                await link.close()
        finally:
            self.working()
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
