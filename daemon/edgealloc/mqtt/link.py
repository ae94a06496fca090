"""One connection to a broker: its window, its rate, and when to give it up.

A link is never reused; after `lost`, open another.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from copy import copy
from typing import Any, NamedTuple, Self, TypeVar

from edgealloc.system.host import host

from .address import Node
from .broker import Broker
from .wire import REFUSED, BrokerError, Identity, Message

T = TypeVar("T")
_WATCH_S = 0.5
_SLOWEST_BYTES_PER_S = 16_000  # a socket hides how far a message has got, so it is given this much time


class Quota(NamedTuple):
    """How much a link may have unconfirmed, and how fast it may publish."""

    in_flight: int = 1000
    per_second: float | None = None


class Link:
    """Publishes and subscribes over one connection, and notices when that is dead."""

    def __init__(self, broker: Broker, node: Node, identity: Identity, quota: Quota | None = None) -> None:
        self.broker, self.node = broker, node
        self.on_message: Callable[[Message], None] = lambda message: None
        self.on_writable: Callable[[], None] = lambda: None  # after a confirmation, or when the rate allows more
        self.in_flight: dict[int, tuple[str, int]] = {}  # topic and size of what is not confirmed, oldest first
        self.bytes_in_flight = 0
        self._loop, self._now = asyncio.get_running_loop(), host().monotonic
        self.lost: asyncio.Future[BrokerError] = self._loop.create_future()
        self.quota = quota or Quota()
        self._next_send = 0.0
        self._pause: asyncio.TimerHandle | None = None  # set while the rate allows nothing
        self._queue: deque[tuple[str, bytes, bool]] = deque()
        self._patience = max(broker._login.keepalive_s, 2)
        self.answer_s: float = self._patience  # for a subscription
        self._durable = identity.durable
        self._progress = 0.0
        self._idle = asyncio.Event()
        self._watchdog: asyncio.TimerHandle | None = None
        self._wire = broker._wire(node, identity, self)

    async def __aenter__(self) -> Self:
        try:
            await self._wire.connect()
        except BrokerError:
            self.abort("it could not connect")
            raise
        self._watch()
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """Disconnect politely, or after an error so that the broker publishes the will."""
        try:
            if error_type is None:
                await self.close()
        finally:
            self.abort("it was closed")

    async def close(self) -> None:
        if not self.lost.done():
            self._wire.disconnect()
            await asyncio.wait([self.lost], timeout=1)

    def abort(self, reason: str) -> None:
        """Drop the connection now."""
        self.lose(reason)
        self._wire.abort()

    def fall_with(self, other: "Link") -> None:
        """Drop the connection as soon as the other is lost, and for the same reason."""

        def fall(lost: "asyncio.Future[BrokerError]") -> None:
            self._end(lost.result())
            self._wire.abort()

        other.lost.add_done_callback(fall)

    def check(self) -> None:
        """Raise `BrokerError` if the link is lost."""
        if self.lost.done():
            raise copy(self.lost.result())  # or its traceback would grow with each caller

    async def race(self, other: "asyncio.Future[Any]", timeout: float | None = None) -> None:
        """Wait until the other is done, the link is lost, or the time is up."""
        await asyncio.wait([other, self.lost], timeout=timeout, return_when=asyncio.FIRST_COMPLETED)

    async def last(self, seconds: float | None = None) -> None:
        """Wait so long, or for ever. Raise `BrokerError` as soon as the link is lost."""
        await asyncio.wait([self.lost], timeout=seconds)
        self.check()

    async def wait(self, event: asyncio.Event, seconds: float) -> bool:
        """Return whether the event is set in time. Raise `BrokerError` as soon as the link is lost."""
        if not event.is_set():
            waiting = asyncio.create_task(event.wait())
            try:
                await self.race(waiting, seconds)
            finally:
                waiting.cancel()
        self.check()
        return event.is_set()

    def _watch(self) -> None:
        now, allowance = self._now(), self.bytes_in_flight / _SLOWEST_BYTES_PER_S
        if self._wire.receiving():  # confirmations wait behind that packet
            self._progress = now
        if now - self._progress < _WATCH_S + allowance:
            self._wire.excuse_ping()
        # A cluster node can answer pings while it confirms nothing.
        if self.in_flight and now - self._progress > self._patience + allowance:
            self.abort(f"it confirmed nothing for {now - self._progress:.0f} s")
        elif not self.lost.done():
            self._watchdog = self._loop.call_later(_WATCH_S if self.in_flight else self._patience / 2, self._watch)

    # What the wire says

    def received(self, message: Message) -> None:
        if not self.lost.done():
            self.on_message(message)

    def confirmed(self, packet: int) -> None:
        self.bytes_in_flight -= self.in_flight.pop(packet, ("", 0))[1]
        self._progress = self._now()
        self._go_on()

    def lose(self, reason: str, kind: type[BrokerError] = BrokerError) -> None:
        self._end(kind(f"lost the broker at {self.node.address}: {reason}"))

    def _end(self, error: BrokerError) -> None:
        if not self.lost.done():
            self.lost.set_result(error)
            self._idle.set()
            for timer in filter(None, (self._watchdog, self._pause)):
                timer.cancel()

    # Subscribing

    async def _answer(self, request: Coroutine[Any, Any, T]) -> T:
        asking = asyncio.ensure_future(request)
        try:
            await self.race(asking, self.answer_s)
            while not (asking.done() or self.lost.done()) and self._now() - self._progress < self.answer_s:
                await self.race(asking, self.answer_s)
        finally:
            if asking.done():
                asking.exception()
            asking.cancel()
        if not asking.done() or asking.exception():
            self.abort("it did not answer a subscription")
            self.check()
        return asking.result()

    async def grants(self, filters: Iterable[str], qos: int) -> list[int]:
        """Subscribe, and return the QoS granted for each filter, or `REFUSED`."""
        return await self._answer(self._wire.subscribe(list(filters), qos))

    async def subscribe(self, filters: Iterable[str], qos: int | None = None) -> None:
        # Without a session to resume, QoS 1 adds nothing to TCP. On NATS it also costs a replicated
        # consumer for each subscription, which often cannot be made while a node is down.
        wanted = list(filters)
        granted = await self.grants(wanted, int(self._durable) if qos is None else qos)
        if REFUSED in granted:
            topic = wanted[granted.index(REFUSED)]
            raise BrokerError(f"the broker refused a subscription to {topic}; check its access rules")

    async def unsubscribe(self, filters: Iterable[str]) -> None:
        await self._answer(self._wire.unsubscribe(list(filters)))

    def ack(self, packet: int) -> None:
        """Acknowledge a message. Packet numbers belong to this connection, so once it is lost, do nothing."""
        if packet and not self.lost.done():
            self._wire.ack(packet)

    # Publishing

    @property
    def writable(self) -> bool:
        """Whether a publish would go out at once."""
        return len(self.in_flight) < self.quota.in_flight and self._pause is None and not self.lost.done()

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Send at QoS 1 without waiting. It may queue, so a caller with much to say looks at `writable` first."""
        self._idle.clear()
        if self.writable and not self._queue:
            self._send(topic, payload, retain)
        elif not self.lost.done():
            self._queue.append((topic, payload, retain))

    def _send(self, topic: str, payload: bytes, retain: bool) -> None:
        if not self.in_flight:
            self._progress = self._now()
        self.in_flight[self._wire.publish(topic, payload, retain)] = topic, len(payload)
        self.bytes_in_flight += len(payload)
        if self.quota.per_second is not None:
            now = self._now()
            # A timer is coarse, so a hundredth of a second's worth may go out together.
            self._next_send = max(self._next_send, now - 0.01) + 1.01 / self.quota.per_second
            if self._next_send > now:
                self._pause = self._loop.call_later(self._next_send - now, self._end_pause)

    def _end_pause(self) -> None:
        self._pause = None
        self._go_on()

    def _go_on(self) -> None:
        while self._queue and self.writable:
            self._send(*self._queue.popleft())
        if not (self.in_flight or self._queue):
            self._idle.set()
        self.on_writable()

    async def flush(self) -> None:
        """Wait until the broker has confirmed everything published."""
        while (self.in_flight or self._queue) and not self.lost.done():
            await self._idle.wait()
        self.check()

    async def farewell(self, topic: str, payload: bytes) -> None:
        """Publish what the will would have said, if the broker takes it soon."""
        self.publish(topic, payload, retain=True)
        await self.finish()

    async def finish(self) -> None:
        """Wait briefly for the broker's confirmations. One that meets a closed socket makes it publish the will."""
        with contextlib.suppress(BrokerError, TimeoutError):
            await asyncio.wait_for(self.flush(), 1)
