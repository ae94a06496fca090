"""A gateway's connection to one prefix: numbering, batching, snapshots and beats.

It keeps where each of its users is, and no backlog. Whatever was unconfirmed when a connection ended
is replaced by the snapshot that starts the next one.
"""

import asyncio
import contextlib
import json
from collections import deque
from collections.abc import Callable, Iterator
from math import inf

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import client_id
from edgealloc.mqtt.wire import Identity, Message
from edgealloc.protocol.lots import FRAME_BYTES, LEAST_MESSAGE_BYTES, cut
from edgealloc.protocol.messages import OFFLINE
from edgealloc.protocol.topics import Topics
from edgealloc.settings.schema import Limits
from edgealloc.system.host import host

from ._connection import Connection, log
from ._errors import Error, read_error

_WINDOW = 20  # messages in flight,
_WINDOW_BYTES = 256_000  # and so few bytes that on a slow link a ping still gets through
_FIRST_BEAT_S, _BEAT_S = 2.0, 15  # after the last event, and from then on
_OLD_DAEMON_S = 60.0  # for so long after a daemon has refused a part, snapshots go whole


def _snapshot_message(lot: list[bytes], part: int, parts: int, number: bytes) -> bytes:
    # A part has a type of its own, which a daemon that knows no parts refuses instead of taking it for the whole.
    kind = b'"snapshot"' if parts == 1 else b'"snapshot_part","part":%d,"parts":%d' % (part, parts)
    users = b",".join(b"{%b}" % fields for fields in lot)
    return b'{"type":%b,"answers_resync":true,"beat_s":%d,%b,"users":[%b]}' % (kind, _BEAT_S, number, users)


class Channel:
    """Sends one gateway's events to one daemon."""

    def __init__(
        self,
        broker: Broker,
        prefix: str,
        gateway: str,
        batch: int,
        message_bytes: int,
        resume_s: float,
        on_error: Callable[[str], None],
    ) -> None:
        self._batch, self._message_bytes = batch, message_bytes
        self._topics = Topics(prefix)
        self._events, self._status, self._resync, self._errors = (
            self._topics.gateway(gateway, leaf) for leaf in ("events", "status", "resync", "errors")
        )
        identity = Identity(client_id("gateway", prefix, gateway), (self._status, b"offline"))
        self._connection = Connection(broker, identity, on_error)
        self._now = host().monotonic
        self._boot = host().token().encode()
        self._seq = 0
        self._users: dict[str, bytes] = {}  # each user's JSON fields, without the braces
        self._pending: deque[bytes] = deque()  # events, likewise
        self._snapshot_due = True
        self._parts: Iterator[bytes] | None = None  # of the snapshot that is going out
        self._beat_at = inf
        self._beats = True
        self._whole_until = -inf
        self._resume_s, self._resuming = resume_s, resume_s > 0  # then a snapshot would drop an earlier run's users
        self._resumes_at = inf
        self._losses = 0  # of connections in a row, each while a large message was first in line

    async def open(self, timeout: float) -> None:
        await self._connection.open(self._attend, timeout)

    async def close(self) -> None:
        try:
            if self._connection.link is not None:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.flush(), 5)
        finally:
            self._beats = False
            await self._connection.close()

    async def _attend(self, link: Link) -> None:
        link.on_message, link.on_writable = self._received, self._confirmed
        async with self._connection.attending(link, [self._resync, self._errors], self._topics):
            self._snapshot_due = self._beats = True
            self._resumes_at = self._now() + self._resume_s  # users could not be heard while the broker was away
            try:
                self._pump()
                while True:
                    due = min(self._beat_at, self._resumes_at if self._resuming else inf)
                    await link.last(min(max(due - self._now(), 0.01), _FIRST_BEAT_S))
                    if self._resuming and self._now() >= self._resumes_at:
                        self._resuming, self._snapshot_due = False, True
                        self._pump()
                    self._beat(link)
            finally:
                self._parts = None
                self._pending.clear()
                if link.lost.done():
                    self._suspect_size(link)

    def _beat(self, link: Link) -> None:
        """Say how far we have got, since no later event will show the daemon that the last ones are lost."""
        if self._now() >= self._beat_at:
            self._beat_at = self._now() + _BEAT_S
            if not self._seq:  # it is resuming, and has nothing to say but that it lives
                link.publish(self._status, b"online", retain=True)
            elif self._beats and not link.in_flight:
                beat = b'{"type":"beat","boot":"%b","last":%d,"beat_s":%d}' % (self._boot, self._seq, _BEAT_S)
                link.publish(self._events, beat)

    def _suspect_size(self, link: Link) -> None:
        """A broker that drops the connection over a message's size does not say so."""
        size = max((size for _, size in list(link.in_flight.values())[:2]), default=0)
        self._losses = self._losses + 1 if size > LEAST_MESSAGE_BYTES else 0
        if self._losses >= 2:
            self._losses, self._message_bytes = 1, max(min(size, self._message_bytes) // 2, LEAST_MESSAGE_BYTES)
            remedy = f"trying {self._message_bytes} (message_bytes)"
            if self._now() < self._whole_until:
                remedy = "this daemon takes snapshots only whole, so upgrade it or raise the broker's limit"
            self._connection.report(f"the connection keeps ending on a message of {size} bytes; {remedy}")

    def _received(self, message: Message) -> None:
        self._connection.daemon_seen()
        if message.topic == self._resync:
            self._snapshot_due = self._beats = True
            self._pump()
        elif message.topic.endswith("/errors"):  # a broker may have respelt it, which is then the error
            with contextlib.suppress(ValueError, KeyError, TypeError):
                self._refused(read_error(message.payload))
        elif message.payload == OFFLINE:
            log.warning("the daemon of %s is offline; events wait in the broker", self._topics.prefix)

    def _refused(self, error: Error) -> None:
        if error.code == "no_beats":
            self._beats = False
        elif error.code == "no_parts":
            if self._now() >= self._whole_until:
                self._snapshot_due, self._parts = True, None
            self._whole_until = self._now() + _OLD_DAEMON_S
            self._pump()
        else:
            self._connection.report(error.text)

    def place(self, kind: bytes, user: str, fields: bytes) -> None:
        self._users[user] = fields
        self._queue(b'"type":"%b",%b' % (kind, fields))

    def leave(self, user: str) -> None:
        if self._users.pop(user, None) or self._resuming:
            self._queue(b'"type":"leave","user":%b' % json.dumps(user).encode())

    def _queue(self, event: bytes) -> None:
        if self._connection.link is not None:
            if not self._pending:
                asyncio.get_running_loop().call_soon(self._pump)
            self._pending.append(event)

    def _number(self) -> bytes:
        self._seq += 1
        return b'"boot":"%b","seq":%d' % (self._boot, self._seq)

    def _confirmed(self) -> None:
        link = self._connection.link
        if link is not None and not link.in_flight and self._parts is None:
            self._connection.working()
            self._losses = 0
        self._pump()

    def _pump(self) -> None:
        self._connection.progress.set()
        link = self._connection.link
        while link and link.writable and len(link.in_flight) < _WINDOW and link.bytes_in_flight < _WINDOW_BYTES:
            if self._parts is None and self._snapshot_due:
                link.publish(self._status, b"online", retain=True)
                self._parts = self._all_joins() if self._resuming else self._snapshot()
            if self._parts is not None:
                payload = next(self._parts, None)
                if payload is None:
                    self._parts = None
                    continue
            elif self._pending:
                payload = self._next_events()
            else:
                return
            link.publish(self._events, payload)
            self._beat_at = self._now() + _FIRST_BEAT_S

    def _all_joins(self) -> Iterator[bytes]:
        """Say again where the known users are, without saying that there are no others."""
        self._snapshot_due = False
        leaves = [event for event in self._pending if event.startswith(b'"type":"leave"')]
        joins = (b'"type":"join",%b' % fields for fields in self._users.values())
        self._pending = deque([*leaves, *joins])
        self._beat_at = min(self._beat_at, self._now() + _FIRST_BEAT_S)
        return iter(())

    def _snapshot(self) -> Iterator[bytes]:
        self._snapshot_due = False
        self._pending.clear()  # the snapshot says all that they would
        whole = self._now() < self._whole_until
        lots, number = cut(self._users.values(), inf if whole else self._message_bytes), self._number()
        if whole and sum(map(len, lots[0])) + 3 * len(lots[0]) > Limits().payload_bytes:
            self._connection.report("this daemon takes snapshots only whole, and this one may be too large; upgrade it")
        return (_snapshot_message(lot, part, len(lots), number) for part, lot in enumerate(lots, start=1))

    def _next_events(self) -> bytes:
        events: list[bytes] = []
        space = self._message_bytes - FRAME_BYTES
        while self._pending and len(events) < self._batch and (not events or len(self._pending[0]) + 60 < space):
            events.append(b"{%b,%b}" % (self._pending.popleft(), self._number()))
            space -= len(events[-1]) + 1
        return events[0] if len(events) == 1 else b"[%b]" % b",".join(events)

    async def writable(self) -> None:
        """Wait while the broker is behind."""
        while len(self._pending) > 2 * self._batch:
            await self._connection.next_progress()

    async def flush(self) -> None:
        while (
            not (link := self._connection.link) or link.in_flight or self._pending or self._snapshot_due or self._parts
        ):
            await self._connection.next_progress()
