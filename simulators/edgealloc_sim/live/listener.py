"""Listens to every user's topic, as their devices would."""

import secrets
import time
from collections.abc import Callable, Sequence

import msgspec

from edgealloc.client import Assignment, Broker, BrokerError
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import once, stay_connected
from edgealloc.mqtt.wire import Identity, Message
from edgealloc.protocol.messages import ONLINE
from edgealloc.protocol.topics import Topics

_decode = msgspec.json.Decoder(Assignment).decode


class Listener:
    """Hears what every device would, and the daemon's errors."""

    def __init__(self, broker: Broker, prefixes: Sequence[str]) -> None:
        self._broker, self._topics = broker, [Topics(prefix) for prefix in prefixes]
        self.link: Link | None = None
        self.failure: BrokerError | None = None
        self.online: set[str] = set()  # prefixes
        self.held: dict[str, Assignment] = {}  # by topic
        self.heard_at = 0.0
        self.moves = self.level_changes = 0
        self.revs_back: list[str] = []
        self.errors: list[str] = []
        self.on_assignment: Callable[[Assignment], None] = lambda assignment: None
        self.on_online: Callable[[str], None] = lambda prefix: None
        self._retained: set[str] = set()  # held, but not heard live on this connection
        self._revs: dict[str, int] = {}
        self._cleared: dict[str, None] = {}

    async def run(self) -> None:
        def failed(error: BrokerError) -> None:
            self.failure = error

        await stay_connected(self._broker, _identity(), self._attend, failed)

    async def _attend(self, link: Link) -> None:
        link.on_message = self._hear
        self.held.clear()  # clears may have been missed, so begin again from what is retained
        self._cleared.clear()
        self._retained.clear()
        async with link:
            try:
                filters = [f for t in self._topics for f in (t.assignment("+"), t.server("+", "errors"), t.status)]
                self.link, self.failure, again = link, None, self.heard_at > 0
                await link.subscribe(filters)
                if again:  # as `watch` does, for a change that slipped between retained and live messages
                    await link.last(2)
                    for topic in self._retained:
                        del self.held[topic]
                    self._retained.clear()
                    await link.subscribe(filters)
                await link.last()
            finally:
                self.link = None
                self.online.clear()

    def _hear(self, message: Message) -> None:
        topic = message.topic
        self.heard_at = time.perf_counter()
        if not message.retained:
            self._retained.discard(topic)
        if topic.endswith("/status"):
            prefix = topic.removesuffix("/status")
            self.online.discard(prefix)
            if message.payload == ONLINE:
                self.online.add(prefix)
                self.on_online(prefix)
        elif topic.endswith("/errors"):
            self.errors.append(f"{topic}: {message.payload.decode(errors='replace')}")
        elif not message.payload:
            self.held.pop(topic, None)
            self._cleared[topic] = None
            if len(self._cleared) > 200_000:  # an endless run must not grow for ever
                for old in self._cleared.keys() - self.held.keys():
                    self._revs.pop(old, None)
                self._cleared.clear()
        elif not (message.retained and (topic in self.held or topic in self._cleared)):
            try:
                self._assigned(topic, _decode(message.payload), message.retained)
            except (msgspec.MsgspecError, ValueError) as error:
                self.errors.append(f"{topic}: not an assignment: {error}")

    def _assigned(self, topic: str, now: Assignment, retained: bool) -> None:
        before = self.held.get(topic)
        self.held[topic] = now
        if retained:  # a broker may have rolled it back, which the daemon then mends
            self._retained.add(topic)
            return
        last = self._revs.get(topic, 0)
        if now.rev < last or (before is not None and now.rev == before.rev and now != before):
            self.revs_back.append(f"{now.user}: rev {now.rev} after {last}")
        self._revs[topic] = max(last, now.rev)
        if before is not None and before.server and now.server:
            self.moves += before.server != now.server
            self.level_changes += before.server == now.server and before.level != now.level
        self.on_assignment(now)


def _identity() -> Identity:
    return Identity(f"edgealloc-sim-{secrets.token_hex(6)}", busy=True)


async def read_retained(broker: Broker, prefixes: Sequence[str]) -> list[Assignment]:
    """Return what a device that connects now would be told, for all users."""
    heard: list[Message] = []

    async def read(link: Link) -> None:
        link.on_message, count = heard.append, -1
        async with link:
            await link.subscribe([Topics(prefix).assignment("+") for prefix in prefixes])
            while count < len(heard):  # MQTT has no sign for the last retained message
                count = len(heard)
                await link.last(0.25)

    await once(broker, _identity(), read)
    latest = {message.topic: message.payload for message in heard}
    return [_decode(payload) for payload in latest.values() if payload]
