"""Whether the broker still lets this daemon read. It drops what its access rules refuse without a word."""

import asyncio
from collections.abc import Collection
from math import inf

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.limits import echoes
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import once
from edgealloc.mqtt.wire import BrokerError, Identity
from edgealloc.protocol.messages import marker
from edgealloc.protocol.topics import SELF, Topics
from edgealloc.system.host import host

_ECHO_S = 2.0
_LOOK_EVERY_S = 30.0
_RETRY_S = 0.5
_HEAD_START_S = 3.0  # for the leader, when the broker is back; longer than its pause between two attempts


class Hearing:
    """Remembers through which of the daemon's inputs a marker has ever come back. Those must go on working."""

    def __init__(self, topics: Topics) -> None:
        self._prefix = topics.prefix
        self.topics = [each.replace("+", SELF) for each in topics.inputs]  # one for each input
        self.proved: set[str] = set()

    def complaint(self, topic: str) -> str:
        return (
            f"the broker no longer passes on {topic.replace(SELF, '+')} to the daemon; "
            f"let its user read and write {self._prefix}/# in the broker's access rules"
        )

    async def prove(self, link: Link, topics: Collection[str]) -> None:
        """Send a marker through each of these. Raise `BrokerError` if one that has worked before does not return."""
        back = await echoes(link, sorted(topics), marker(host().token()), _ECHO_S) if topics else set()
        self.proved |= back
        if lost := self.proved.intersection(topics) - back:
            raise BrokerError(self.complaint(min(lost)))


class Contact:
    """A standby's look at the broker, which tells whether it would do better than a leader that has lost it."""

    def __init__(self, broker: Broker, hearing: Hearing) -> None:
        self._broker, self._hearing, self._now = broker, hearing, host().monotonic
        self._failed = -inf
        self.trouble: str | None = None

    @property
    def unfit(self) -> str | None:
        """Its trouble, or else that nothing has shown yet that it could hear events."""
        unproved = "it has not heard itself through the broker yet; if that lasts, check the broker's access rules"
        return self.trouble or (None if self._hearing.proved else unproved)

    async def _look(self, topics: Collection[str]) -> None:
        async def prove(link: Link) -> None:
            async with link:
                await self._hearing.prove(link, topics)

        try:
            await once(self._broker, Identity(f"edgealloc-standby-{host().token()}"), prove)
        except BrokerError as error:
            self.trouble, self._failed = str(error), self._now()
        else:
            self.trouble = None

    async def watch(self) -> None:
        """Keep `trouble` up to date, until cancelled."""
        try:
            while True:
                await self._look(self._hearing.topics)
                await asyncio.sleep(_ECHO_S if self.trouble else _LOOK_EVERY_S)
        finally:
            self.trouble = None

    async def in_touch(self) -> bool:
        await self._look(self._hearing.proved)
        if self._now() < self._failed + _HEAD_START_S:
            await asyncio.sleep(_RETRY_S)
            return False
        return True
