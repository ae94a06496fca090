"""A gateway's connection to one prefix: numbering, batching, snapshots and reconnection.

It keeps where each of its users is, and no backlog. Whatever was unconfirmed when a connection ended
is replaced by the snapshot that starts the next one.
"""

import asyncio
import contextlib
import json
import logging
import secrets
from collections import deque
from collections.abc import Callable

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import BrokerError, BrokerRefusedError, Identity, Link, Message
from edgealloc.mqtt.reconnect import client_id, stay_connected
from edgealloc.protocol.topics import Topics
from edgealloc.settings.schema import Limits

log = logging.getLogger("edgealloc.client")
_WINDOW = 20  # messages in flight
_SNAPSHOT_BYTES = Limits().payload_bytes - 1000


class Channel:
    def __init__(self, broker: Broker, prefix: str, gateway: str, batch: int, on_error: Callable[[str], None]) -> None:
        self._broker, self._batch, self._on_error = broker, batch, on_error
        self._events, self._status, self._resync, self._errors = (
            Topics(prefix).gateway(gateway, leaf) for leaf in ("events", "status", "resync", "errors")
        )
        self._identity = Identity(client_id("gateway", prefix, gateway), (self._status, b"offline"))
        self._boot = secrets.token_hex(6).encode()
        self._seq = 0
        self._users: dict[str, bytes] = {}  # each user's JSON fields, without the braces
        self._bytes = 0
        self._pending: deque[bytes] = deque()  # events, likewise
        self._snapshot_due = True
        self._link: Link | None = None
        self._progress = asyncio.Event()
        self._failure: BrokerError | None = None
        self._opened = False
        self._task: asyncio.Task[None] | None = None

    async def open(self, timeout: float) -> None:
        self._task = asyncio.create_task(stay_connected(self._broker, self._identity, self._attend, self._failed))
        try:
            async with asyncio.timeout(timeout):
                while self._link is None:
                    if isinstance(self._failure, BrokerRefusedError):
                        raise self._failure
                    await self._next_progress()
        except TimeoutError:
            raise self._failure or BrokerError(f"no answer from {self._broker} in {timeout:g} s") from None
        self._opened = True

    async def close(self) -> None:
        link, task = self._link, self._task
        if task is None:
            return
        self._opened = False
        try:
            if link is not None:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.flush(), 5)
                link.on_message = lambda message: None
                await link.farewell(self._status, b"offline")
                await link.close()
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _next_progress(self) -> None:
        self._progress.clear()
        await self._progress.wait()

    def _failed(self, error: BrokerError) -> None:
        if self._failure is None and self._opened:
            log.warning("%s; trying again", error)
        self._failure = error
        self._progress.set()

    async def _attend(self, link: Link) -> None:
        link.on_message, link.on_confirmed = self._received, self._pump
        async with link:
            await link.subscribe([self._resync, self._errors])
            self._link, self._failure, self._snapshot_due = link, None, True
            try:
                self._pump()
                await link.last()
            finally:
                self._link = None
                self._pending.clear()

    def _received(self, message: Message) -> None:
        if message.topic == self._resync:
            self._snapshot_due = True
            self._pump()
            return
        with contextlib.suppress(ValueError, KeyError, TypeError):
            # Scheduled, so that an exception in the caller's function cannot end the connection.
            asyncio.get_running_loop().call_soon(self._on_error, str(json.loads(message.payload)["error"]))

    def place(self, kind: bytes, user: str, fields: bytes) -> None:
        size = self._bytes + len(fields) + 3 - (len(self._users[user]) + 3 if user in self._users else 0)
        if size > _SNAPSHOT_BYTES:
            raise ValueError("this gateway's users would not fit in one snapshot; spread them over more gateways")
        self._users[user], self._bytes = fields, size
        self._queue(b'"type":"%b",%b' % (kind, fields))

    def leave(self, user: str) -> None:
        self._bytes -= len(self._users.pop(user)) + 3
        self._queue(b'"type":"leave","user":%b' % json.dumps(user).encode())

    def _queue(self, event: bytes) -> None:
        if self._link is not None:
            if not self._pending:
                asyncio.get_running_loop().call_soon(self._pump)
            self._pending.append(event)

    def _numbered(self, event: bytes) -> bytes:
        self._seq += 1
        return b'{%b,"boot":"%b","seq":%d}' % (event, self._boot, self._seq)

    def _pump(self) -> None:
        self._progress.set()
        link, pending = self._link, self._pending
        if link is None:
            return
        if self._snapshot_due and len(link.in_flight) < _WINDOW:
            self._snapshot_due = False
            pending.clear()  # the snapshot says all that they would
            users = b",".join(b"{%b}" % fields for fields in self._users.values())
            link.publish(self._status, b"online", retain=True)
            link.publish(self._events, self._numbered(b'"type":"snapshot","answers_resync":true,"users":[%b]' % users))
        while pending and len(link.in_flight) < _WINDOW:
            events = [self._numbered(pending.popleft()) for _ in range(min(self._batch, len(pending)))]
            link.publish(self._events, events[0] if len(events) == 1 else b"[%b]" % b",".join(events))

    async def room(self) -> None:
        """Wait while the broker is behind."""
        while len(self._pending) > 2 * self._batch:
            await self._next_progress()

    async def flush(self) -> None:
        while self._link is None or self._pending or self._snapshot_due or self._link.in_flight:
            await self._next_progress()
