"""How far the daemon has heard, and whether it hears at all.

A grace time must not end while the message that would have stopped it waits in the broker's queue, which the
daemon cannot see. So before a timer counts, the daemon sends itself a marker through each of its subscriptions.
When all are back, so is everything that was sent before them.

It sends them now and then anyway. Their delay is that of any event, and their absence shows that it has gone deaf.
"""

from collections import Counter
from collections.abc import Iterator
from math import inf

from edgealloc.engine.engine import Engine
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.protocol.messages import MARKER, OLD_CALL, marker
from edgealloc.protocol.topics import SELF
from edgealloc.system.host import host

from .hearing import Hearing

_AGAIN_S = 2.0  # a full queue drops markers too
_MISSES = 3  # in a row, on a subscription that brought nothing else either, and the daemon is deaf
_QUIET_S = 10.0  # with nothing coming in for so long, nothing is queued, though the broker refuses the markers
_KEPT = 1000


def _leaf(topic: str) -> str:
    return topic.rpartition("/")[2]


class Markers:
    """Sends the markers, and knows from their return up to what moment everything has been heard."""

    def __init__(self, engine: Engine, hearing: Hearing) -> None:
        self._clock, self._now, self._hearing = engine.clock, host().monotonic, hearing
        self._every_s = engine.settings.keepalive_s / 2
        self._sent: dict[bytes, float] = {}
        self._back: dict[str, float] = {}  # for each topic, when its latest marker to return was sent
        self._misses: Counter[str] = Counter()
        self._active: set[str] = set()  # the last levels of the topics that have brought messages since the last round
        self._waiting_since = inf
        self._last_sent = self._last_input = -inf
        self._round_trip_s = 0.0
        self.last_arrival = -inf  # of any message
        self.heard_until = -inf

    def restart(self) -> None:
        """Forget the markers of a connection that has ended."""
        self._waiting_since, self._last_sent = inf, -inf
        self._sent.clear()
        self._misses.clear()
        self._back = dict.fromkeys(self._hearing.topics, -inf)

    @property
    def delay_s(self) -> float:
        """How long an event now takes from its gateway's publish until its turn."""
        events = self._hearing.topics[0]
        if events not in self._hearing.proved:
            return 0.0
        overdue = (self._now() - sent for sent in self._sent.values() if sent > self._back[events])
        return max(self._round_trip_s, next(overdue, 0.0))

    def need(self, link: Link, moment: float, *, idle: bool) -> None:
        """See to it that `heard_until` reaches a moment, if that has come. Drop a link that has gone deaf."""
        now, proved = self._clock.now, self._hearing.proved
        needed, settled = self.heard_until < moment <= now, idle and not link.in_flight
        self._waiting_since = min(self._waiting_since, now) if needed else inf
        if settled and now - max(self._waiting_since, self._last_input) > _QUIET_S:
            for topic in self._back.keys() - proved:
                self._note_back(topic, now - _QUIET_S)
        missing = [topic for topic, sent in self._back.items() if sent < self._last_sent and topic in proved]
        pause_s = min(self._every_s, _AGAIN_S) if needed or missing else self._every_s
        if now - self._last_sent >= pause_s or (needed and self._last_sent <= self.heard_until):
            self._count_misses(link, missing if settled else [])
            self._send(link)

    def _count_misses(self, link: Link, missing: list[str]) -> None:
        # A marker may be queued behind any other input. Once a sibling is back, only its own input can hold it up.
        telling = self._last_sent in self._back.values() or self.last_arrival < self._last_sent
        silent = [topic for topic in missing if telling and _leaf(topic) not in self._active]
        self._misses = Counter({topic: self._misses[topic] + 1 for topic in silent})
        self._active.clear()
        if deaf := [topic for topic in silent if self._misses[topic] >= _MISSES]:
            link.abort(self._hearing.complaint(deaf[0]))

    def _send(self, link: Link) -> None:
        payload = marker(host().token())
        self._sent[payload] = self._last_sent = self._clock.now
        if len(self._sent) > _KEPT:
            del self._sent[next(iter(self._sent))]
        for topic in self._hearing.topics:
            link.publish(topic, payload)

    def arrived(self, message: Message) -> Iterator[None] | None:
        """Note any message. For one that a daemon has sent, return its work, to be done in its turn."""
        self.last_arrival, topic = self._now(), message.topic
        if f"/{SELF}/" in topic and (message.payload.startswith(MARKER) or message.payload == OLD_CALL):
            return self._hear(message)
        self._last_input = self.last_arrival
        self._active.add(_leaf(topic))
        return None

    def _hear(self, message: Message) -> Iterator[None]:
        if message.payload in self._sent and message.topic in self._back:
            sent = self._sent[message.payload]
            self._hearing.proved.add(message.topic)
            self._note_back(message.topic, sent)
            if message.topic == self._hearing.topics[0]:
                self._round_trip_s = self._now() - sent
        yield from ()

    def _note_back(self, topic: str, sent: float) -> None:
        self._back[topic] = max(self._back[topic], sent)
        self.heard_until = max(self.heard_until, min(self._back.values()))
