"""The device's side of the protocol."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from itertools import chain, repeat
from os import PathLike

import msgspec

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Identity, Message
from edgealloc.protocol.fields import identifier
from edgealloc.protocol.messages import Assignment
from edgealloc.protocol.topics import Topics
from edgealloc.system.host import host

from ._connection import Connection, log
from ._target import DEFAULT_BROKER, resolve

_LINGER_S = 2.0
_CACHED_S = 125.0  # NATS caches a retained value for two minutes, even one that was just replaced
_REFRESH_S = 300.0


class Follower:
    """One user's assignment, from the messages on its topic in each region."""

    def __init__(self) -> None:
        self._held: dict[str, Assignment] = {}  # by topic; the region that began to hold it last comes last
        self._revs: dict[str, int] = {}
        self.unconfirmed: set[str] = set()  # topics not heard from since subscribing again

    @property
    def current(self) -> Assignment | None:
        return next(reversed(self._held.values()), None)

    def resubscribed(self) -> None:
        self.unconfirmed = set(self._held)

    def drop_unconfirmed(self) -> None:
        """A clear is not retained, so one that was missed shows only as silence."""
        while self.unconfirmed:
            self._held.pop(self.unconfirmed.pop(), None)

    def hear(self, topic: str, payload: bytes) -> None:
        self.unconfirmed.discard(topic)
        if not payload:
            self._held.pop(topic, None)
            return
        try:
            assignment = msgspec.json.decode(payload, type=Assignment)
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            log.warning("ignored a message on %s: %s", topic, error)
            return
        # An equal rev is taken, since the daemon publishes everything again after a broker's failure.
        if assignment.rev >= self._revs.get(topic, 0):
            self._held[topic], self._revs[topic] = assignment, assignment.rev


async def watch(
    user: str,
    broker: str | Broker = DEFAULT_BROKER,
    *,
    prefix: str = "edgealloc",
    regions: str | PathLike[str] | None = None,
    timeout: float = 10.0,
) -> AsyncGenerator[Assignment | None, None]:
    """Yield the user's assignment whenever it changes, and None when the user has left.

    It reconnects by itself, and never goes back to an older assignment. A slow caller gets only the
    latest one. `BrokerError` is raised if the first connection fails for `timeout` seconds.
    """
    user = identifier(user, "user")
    broker, prefixes, _ = resolve(broker, prefix, regions)
    follower, news, topics = Follower(), asyncio.Event(), [Topics(each).assignment(user) for each in prefixes]
    connection = Connection(broker, Identity(f"edgealloc-device-{host().token()}"), log.warning)

    def hear(message: Message) -> None:
        if message.topic in topics:  # NATS takes the id * for a wildcard, and sends everyone's
            follower.hear(message.topic, message.payload)
            news.set()
        elif message.topic in (topic.replace(".", "/") for topic in topics):
            log.warning(
                "ignored a message on %s: this broker turns a dot in an id or a prefix into a level", message.topic
            )

    async def attend(link: Link) -> None:
        link.on_message = hear
        follower.resubscribed()
        async with connection.attending(link, topics):
            # Subscribing again fetches the retained value. NATS can let a change slip between that
            # and the live messages, so it is done again at once, and then now and then.
            for pause_s in chain([0.0, _CACHED_S], repeat(_REFRESH_S)):
                await link.last(_LINGER_S)
                follower.drop_unconfirmed()
                news.set()
                await link.last(pause_s)
                follower.resubscribed()
                await link.subscribe(topics)

    await connection.open(attend, timeout)
    last: Assignment | None = None
    try:
        while True:
            await news.wait()
            # At a border, the old region's clear may come just before the new one's assignment.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LINGER_S):
                    while len(prefixes) > 1 and last is not None and follower.current is None:
                        news.clear()
                        await news.wait()
            news.clear()
            if follower.current != last:
                last = follower.current
                yield last
    finally:
        await connection.close()
