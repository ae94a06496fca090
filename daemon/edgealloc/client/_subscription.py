"""Listening to any topics, for a gateway that takes its users from MQTT or answers for its devices."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Self

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Identity
from edgealloc.system.host import host

from ._connection import Connection, log
from ._target import DEFAULT_BROKER, as_broker

_FETCHED_AT_ONCE = 100


class Subscription:
    """Calls a function with each message on some topics, through any reconnection. Use it with `async with`.

    Args:
        filters: MQTT topic filters.
        on_message: called with the topic, the payload, and whether the message was retained.
        broker: an address such as `mqtt://HOST:1883`, or a `Broker`.
        timeout: seconds to try the first connection before raising `BrokerError`.
    """

    def __init__(
        self,
        filters: Sequence[str],
        on_message: Callable[[str, bytes, bool], None],
        broker: str | Broker = DEFAULT_BROKER,
        *,
        timeout: float = 10.0,
    ) -> None:
        self._filters, self._on_message, self._timeout = list(filters), on_message, timeout
        identity = Identity(f"edgealloc-listener-{host().token()}", busy=True)  # it may carry a whole fleet's fixes
        self._connection = Connection(as_broker(broker), identity, log.warning)
        self._now, self._since = host().monotonic, 0.0
        self._wanted: list[str] = []
        self._asked = asyncio.Event()

    async def __aenter__(self) -> Self:
        await self._connection.open(self._attend, self._timeout)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._connection.close()

    @property
    def connected_s(self) -> float | None:
        """For how long it has been listening without a break; None while the broker is away."""
        return None if self._connection.link is None else self._now() - self._since

    def fetch(self, topic: str) -> None:
        """Have a topic's retained message delivered again, if it has one."""
        if self._connection.link is not None and topic not in self._filters:
            self._wanted.append(topic)
            self._asked.set()

    async def _attend(self, link: Link) -> None:
        link.on_message = lambda message: self._on_message(message.topic, message.payload, message.retained)
        async with self._connection.attending(link, self._filters):
            self._since, self._wanted = self._now(), []
            while True:
                await link.wait(self._asked, 3600)
                self._asked.clear()
                while topics := self._wanted[:_FETCHED_AT_ONCE]:
                    del self._wanted[:_FETCHED_AT_ONCE]
                    await link.grants(topics, 0)
                    await link.unsubscribe(topics)
