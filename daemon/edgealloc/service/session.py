"""The leader's MQTT session: subscribe, prove the access rules, say `online`, and keep saying it."""

import asyncio
import time

import structlog

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import BrokerError, BrokerRefusedError, Identity, Link, Message
from edgealloc.mqtt.reconnect import client_id, stay_connected
from edgealloc.protocol.messages import OFFLINE, ONLINE

from .lease import Lease
from .pipeline import Pipeline
from .timings import Timings

log = structlog.get_logger()
_ECHO_S = 5
_REMIND_S = 60


class Session:
    def __init__(self, broker: Broker, pipeline: Pipeline, lease: Lease, timings: Timings) -> None:
        self._broker, self._pipeline, self._lease, self._timings = broker, pipeline, lease, timings
        self._engine = pipeline.engine
        self._status = self._engine.topics.status
        self._link: Link | None = None
        self._has_connected = False
        self._leaving = False
        self._logged: dict[str, float] = {}
        self.problem: str | None = "not connected to the broker yet"

    async def run(self) -> None:
        settings = self._engine.settings
        name = settings.client_id or client_id("daemon", settings.prefix)
        identity = Identity(name, (self._status, OFFLINE), durable=True)
        await stay_connected(self._broker, identity, self._attend, self._failed)

    def _failed(self, error: BrokerError) -> None:
        if self._leaving:
            raise asyncio.CancelledError
        # Later on, a refusal is more likely a broker in the middle of being reconfigured.
        if isinstance(error, BrokerRefusedError) and not self._has_connected:
            raise error
        self.problem, now = str(error), time.monotonic()
        if now >= self._logged.get(self.problem, 0):
            self._logged[self.problem] = now + _REMIND_S
            log.error(f"{error}; trying again")

    async def _attend(self, link: Link) -> None:
        pipeline, heard = self._pipeline, asyncio.Event()
        link.on_message = lambda message: self._received(link, message, heard)
        link.on_confirmed = pipeline.confirmed
        # Without the lease, connecting would evict the daemon that has it.
        await self._lease.until_valid()
        async with link:
            guard = asyncio.create_task(self._guard(link))
            try:
                await self._begin(link)
                await self._await_echo(link, heard)
                await link.last()
            finally:
                guard.cancel()
                self._link, pipeline.subscribed = None, False
                pipeline.outbox.disconnect()

    async def _guard(self, link: Link) -> None:
        while self._lease.valid:  # noqa: ASYNC110 - it is the clock that ends a lease
            await asyncio.sleep(0.1)
        link.abort("the lease has lapsed")

    async def _begin(self, link: Link) -> None:
        await link.subscribe([*self._engine.filters(), self._status])
        link.publish(self._status, ONLINE, retain=True)
        self._link, self._pipeline.subscribed = link, True
        self.problem = "catching up with the broker's queue"
        self._resume(link)

    async def _await_echo(self, link: Link, heard: asyncio.Event) -> None:
        """A broker acknowledges even what its access rules refuse, so only the echo proves anything."""
        hearing, deadline = asyncio.create_task(heard.wait()), time.monotonic() + _ECHO_S
        try:
            while not heard.is_set():
                await link.race(hearing, 0.1)
                if link.lost.done():
                    raise link.failure()
                if self._pipeline.inbox:  # the echo may be behind all that was queued for us
                    deadline = max(deadline, time.monotonic() + 0.5)
                if time.monotonic() > deadline and not heard.is_set():
                    rules = f"let its user read and write {self._engine.topics.prefix}/# in the broker's access rules"
                    remedy = "see the broker's log" if self._has_connected else rules
                    raise BrokerError(f"the daemon does not hear its own status on {self._status}; {remedy}")
        finally:
            hearing.cancel()
        if self._has_connected:
            self._timings.reconnects.inc()
        self._has_connected, self.problem = True, None
        self._logged.clear()
        log.info("online", broker=str(link.node.address), prefix=self._engine.topics.prefix)

    def _resume(self, link: Link) -> None:
        self._engine.set_clock(time.monotonic())
        self._engine.gateways.reconnected()
        self._pipeline.outbox.connect(link)
        self._pipeline.wake.set()

    def catch_up(self) -> None:
        """Do as after a reconnect, for a broker that may have lost messages without losing the connection."""
        if self._link is not None and not self._leaving:
            log.info("the broker's cluster has changed; publishing everything again")
            self._link.publish(self._status, ONLINE, retain=True)
            self._resume(self._link)

    def _received(self, link: Link, message: Message, heard: asyncio.Event) -> None:
        if message.topic == self._status and not message.retained:
            if message.payload == ONLINE:
                heard.set()
            elif heard.is_set():
                link.publish(self._status, ONLINE, retain=True)  # the late will of an earlier connection
        self._pipeline.inbox.receive(link, message)
        self._pipeline.wake.set()

    async def say_goodbye(self) -> None:
        """Let what is committed go out, if it does so soon, and then say `offline`."""
        link, deadline = self._link, time.monotonic() + 0.5
        self._leaving = True
        if link is None:
            return
        link.on_message = lambda message: None  # unacknowledged, so the next daemon gets it
        while len(self._pipeline.outbox) and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        self._pipeline.outbox.disconnect()
        await link.farewell(self._status, OFFLINE)
        await link.close()
