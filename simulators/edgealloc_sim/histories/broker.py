"""The model broker. tests/histories/test_model.py shows each of these habits on a real one too.

As Mosquitto, it has a window and a queue for each session, drops what does not fit, and sends what was not
acknowledged again after a reconnect. As NATS, it drops nothing, sends again after `ACK_WAIT_S`, and skips a
message for which a session with several subscriptions has no room.
"""

from __future__ import annotations

import asyncio
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from random import Random
from typing import TYPE_CHECKING

from edgealloc.mqtt.wire import REFUSED, Message

if TYPE_CHECKING:
    from .network import ModelWire

ACK_WAIT_S = 2.0


@dataclass(frozen=True)
class Habits:
    """How one model broker behaves."""

    nats: bool = False
    window: int = 20
    queue: int = 1000
    packet_bytes: int = 1 << 24


@dataclass
class Session:
    """What the broker keeps for one client id."""

    filters: dict[str, int] = field(default_factory=dict)  # with their QoS
    queue: deque[Message] = field(default_factory=deque)
    in_flight: dict[int, Message] = field(default_factory=dict)
    packets: int = 0


@lru_cache(maxsize=1 << 16)
def matches(pattern: str, topic: str) -> bool:
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(a in ("+", b) for a, b in zip(wanted, levels, strict=True))


Saved = tuple[dict[str, bytes], dict[str, Session]]


class ModelBroker:
    """Routes, retains and queues messages as the real brokers do."""

    def __init__(self, habits: Habits, random: Random) -> None:
        self.habits, self._random = habits, random
        self._loop = asyncio.get_running_loop()
        self.retained: dict[str, bytes] = {}
        self.sessions: dict[str, Session] = {}
        self.clients: dict[str, ModelWire] = {}
        self.up = True
        self.overflowed: Counter[str] = Counter()  # by topic, the messages that met a full queue
        self.mischief = 0.0  # the chance that a message for a durable session is lost, doubled or late
        self.unreadable: Callable[[ModelWire, str], bool] = lambda client, topic: False  # the access rules
        self.on_publish: Callable[[ModelWire, str, bytes], None] = lambda client, topic, payload: None

    def connect(self, client: ModelWire) -> None:
        name = client.identity.client_id
        if name in self.clients:
            self.drop(self.clients[name])
        self.clients[name] = client
        if not (client.identity.durable and name in self.sessions):
            self.sessions[name] = Session()
        session = self.sessions[name]
        for message in () if self.habits.nats else session.in_flight.values():
            client.deliver(message._replace(redelivered=True))
        self._pump(name)

    def holds(self, client: ModelWire) -> bool:
        return self.clients.get(client.identity.client_id) is client

    def drop(self, client: ModelWire, *, polite: bool = False) -> None:
        if self.holds(client):
            identity = client.identity
            del self.clients[identity.client_id]
            if not identity.durable:
                del self.sessions[identity.client_id]
            client.hang_up()
            if identity.will and not polite:
                self._route(*identity.will, retain=True)

    def subscribe(self, client: ModelWire, pattern: str, qos: int) -> int:
        if self.habits.nats and " " in pattern:
            return REFUSED
        name = client.identity.client_id
        self.sessions[name].filters[pattern] = qos
        for topic in [t for t in self.retained if matches(pattern, t)]:
            self._offer(name, Message(topic, self.retained[topic], True, 0, False), qos)
        return qos

    def publish(self, client: ModelWire, topic: str, payload: bytes, retain: bool) -> bool:
        if len(topic) + len(payload) > self.habits.packet_bytes:
            self.drop(client)
            return False
        self.on_publish(client, topic, payload)
        self._route(topic, payload, retain=retain)
        return True

    def _route(self, topic: str, payload: bytes, *, retain: bool) -> None:
        if retain and payload:
            self.retained[topic] = payload
        elif retain:
            self.retained.pop(topic, None)
        message, random = Message(topic, payload, False, 0, False), self._random
        for name, session in list(self.sessions.items()):
            for pattern, qos in session.filters.items():
                if matches(pattern, topic):
                    if self.mischief and (qos or topic.endswith("/resync")) and random.random() < self.mischief:
                        for _ in range(random.randrange(3)):
                            self._loop.call_later(random.uniform(0, 3), self._offer, name, message, qos)
                    else:
                        self._offer(name, message, qos)
                    break

    def _offer(self, name: str, message: Message, qos: int) -> None:
        session = self.sessions.get(name)
        if session is None or (name in self.clients and self.unreadable(self.clients[name], message.topic)):
            return
        if not qos:
            if name in self.clients:
                self.clients[name].deliver(message)
        elif not self.habits.nats:
            if len(session.queue) < self.habits.queue:
                session.queue.append(message)
            else:
                self.overflowed[message.topic] += 1
        elif name in self.clients and sum(session.filters.values()) > 1 and self._skips(session, message):
            self._loop.call_later(ACK_WAIT_S, self._offer, name, message._replace(redelivered=True), qos)
        else:
            session.queue.append(message)
        self._pump(name)

    def _skips(self, session: Session, message: Message) -> bool:
        """Whether the session's window is full, though that of this message's own subscription is not."""
        pattern = next((each for each in session.filters if matches(each, message.topic)), "")
        own = sum(matches(pattern, sent.topic) for sent in (*session.in_flight.values(), *session.queue))
        own += self._random.random() < 0.3  # one that it has skipped already
        return len(session.in_flight) >= self.habits.window > own

    def _pump(self, name: str) -> None:
        session, client = self.sessions[name], self.clients.get(name)
        while client and session.queue and len(session.in_flight) < self.habits.window:
            session.packets += 1
            message = session.in_flight[session.packets] = session.queue.popleft()._replace(packet=session.packets)
            client.deliver(message)
            self._remind(name, session, message)

    def _remind(self, name: str, session: Session, message: Message) -> None:
        def again() -> None:
            if self.sessions.get(name) is session and message.packet in session.in_flight:
                if name in self.clients:
                    self.clients[name].deliver(message._replace(redelivered=True))
                self._remind(name, session, message)

        if self.habits.nats:
            self._loop.call_later(ACK_WAIT_S + message.packet % 1000 * 2e-6, again)

    def acknowledge(self, client: ModelWire, packet: int) -> None:
        self.sessions[client.identity.client_id].in_flight.pop(packet, None)
        self._pump(client.identity.client_id)

    def save(self) -> Saved:
        durable = {n: s for n, s in self.sessions.items() if n not in self.clients or self.clients[n].identity.durable}
        return dict(self.retained), {name: _copied(session) for name, session in durable.items()}

    def stop(self) -> None:
        """As kill -9: no will is published."""
        self.up = False
        clients, self.clients = self.clients, {}
        for client in clients.values():
            client.hang_up()

    def start(self, saved: Saved) -> None:
        self.up, self.retained = True, dict(saved[0])
        self.sessions = {name: _copied(session) for name, session in saved[1].items()}
        for name, session in self.sessions.items():
            for message in session.in_flight.values():
                self._remind(name, session, message)


def _copied(session: Session) -> Session:
    return Session(session.filters.copy(), session.queue.copy(), session.in_flight.copy(), session.packets)
