"""How far the daemon has heard.

A grace time must not end while the message that would have stopped it waits in the broker's queue, which the
daemon cannot see. So before a timer counts, the daemon sends itself a marker through each of its subscriptions.
When all are back, so is everything that was sent before them.
"""

from collections.abc import Iterator
from math import inf

from edgealloc.engine.engine import Engine
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.protocol.messages import MARKER, OLD_CALL, marker
from edgealloc.protocol.topics import SELF
from edgealloc.system.host import host

_AGAIN_S = 2.0  # a full queue drops markers too
_QUIET_S = 10.0  # with nothing at all coming in for so long, nothing is queued, and the markers are being refused
_KEPT = 1000


def is_marker(message: Message) -> bool:
    return message.payload.startswith(MARKER) and f"/{SELF}/" in message.topic


class Markers:
    """Sends the markers, and knows from their return up to what moment everything has been heard."""

    def __init__(self, engine: Engine) -> None:
        self._clock, self._now = engine.clock, host().monotonic
        self._topics = [each.replace("+", SELF) for each in engine.topics.inputs]
        self._link: Link | None = None
        self._sent: dict[bytes, float] = {}
        self._back: dict[str, float] = {}  # for each topic, when its latest marker to return was sent
        self._waiting_since = inf
        self._last_sent = -inf
        self.last_arrival = -inf  # of any message
        self.heard_until = -inf

    def connect(self, link: Link | None) -> None:
        self._link, self._waiting_since, self._last_sent = link, inf, -inf
        self._sent.clear()
        self._back = dict.fromkeys(self._topics, -inf)

    def need(self, moment: float, *, idle: bool) -> None:
        """See to it that `heard_until` reaches a moment, if that has come."""
        now = self._clock.now
        if self._link is None or not self.heard_until < moment <= now:
            self._waiting_since = inf
            return
        self._waiting_since = min(self._waiting_since, now)
        if idle and now - max(self._waiting_since, self.last_arrival) > _QUIET_S and not self._link.in_flight:
            self.heard_until = now - _QUIET_S
        elif now - self._last_sent >= _AGAIN_S or self._last_sent <= self.heard_until:
            payload = marker(host().token())
            self._sent[payload] = self._last_sent = now
            if len(self._sent) > _KEPT:
                del self._sent[next(iter(self._sent))]
            for topic in self._topics:
                self._link.publish(topic, payload)

    def arrived(self, message: Message) -> Iterator[None] | None:
        """Note any message. For one that a daemon has sent, return its work, to be done in its turn."""
        self.last_arrival = self._now()
        if SELF in message.topic and (is_marker(message) or message.payload == OLD_CALL):
            return self._hear(message)
        return None

    def _hear(self, message: Message) -> Iterator[None]:
        if message.payload in self._sent and message.topic in self._back:
            self._back[message.topic] = max(self._back[message.topic], self._sent[message.payload])
            self.heard_until = max(self.heard_until, min(self._back.values()))
        yield from ()
