"""The daemon's own status topic, whose echo proves that it can be heard."""

import asyncio

from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.protocol.messages import OFFLINE, ONLINE
from edgealloc.service.pipeline import Pipeline
from edgealloc.system.host import host

_ECHO_S = 5
_AFTER_QUEUE_S = 2  # the echo may be behind all that was queued for the daemon


class Status:
    """Says `online` on one link, and keeps it standing."""

    def __init__(self, link: Link, topic: str) -> None:
        self._link, self._topic = link, topic
        self._echoed = asyncio.Event()

    def say_online(self) -> None:
        self._link.publish(self._topic, ONLINE, retain=True)

    async def say_offline(self) -> None:
        await self._link.farewell(self._topic, OFFLINE)

    def hear(self, message: Message) -> None:
        if message.payload == ONLINE:
            self._echoed.set()
        elif self._echoed.is_set():  # the late will of an earlier connection
            self.say_online()

    async def echoes(self, pipeline: Pipeline) -> bool:
        """A broker acknowledges even what its access rules refuse, so only the echo proves anything."""
        now = host().monotonic
        deadline = now() + _ECHO_S
        while not await self._link.wait(self._echoed, 1):
            if pipeline.inbox:
                deadline = max(deadline, now() + _AFTER_QUEUE_S)
            if now() > max(deadline, pipeline.markers.last_arrival + _AFTER_QUEUE_S) and not self._link.in_flight:
                return False
            self.say_online()  # a full queue may have dropped it
        return True
