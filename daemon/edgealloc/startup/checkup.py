"""`check --connect`: tries the broker and the database as the daemon would, and says what would go wrong.

It never takes the daemon's client id or its lease, and says nothing that a running daemon acts on. It sends
about 1.3 MB in all.
"""

import asyncio
import contextlib
import os
import time
from collections.abc import AsyncIterator
from pathlib import Path
from statistics import median
from typing import Literal, NamedTuple

from edgealloc.mqtt.address import Node
from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.limits import ALLOW_QOS_1, ALLOW_RETAIN, dropped_over, echoes, turns_dots_into_levels
from edgealloc.mqtt.link import Link, Quota
from edgealloc.mqtt.wire import BrokerError, BrokerRefusedError, CertificateError, Identity, Message
from edgealloc.protocol.messages import marker
from edgealloc.protocol.topics import DOTS, SELF, Topics
from edgealloc.settings.schema import Settings, is_postgres
from edgealloc.store.opening import open_store
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.host import host
from edgealloc.system.net import bind_problem

from .load import broker_of

_WAIT_S = 2.0
_QUEUED = 1200  # a little over stock Mosquitto's queue
_SIZES = (120_000, 1_000_000)  # what a client sends by default, and what a gateway that sends no parts soon does
_SLOW_MS = 20
_SUBJECTS: dict[type[BrokerError], str] = {CertificateError: "TLS", BrokerRefusedError: "login"}


class Finding(NamedTuple):
    """One line of the check's answer."""

    verdict: Literal["ok", "note", "FAULT"]
    subject: str
    text: str


async def check_up(settings: Settings) -> list[Finding]:
    broker, findings = broker_of(settings), []
    for node in broker._nodes:
        if settings.broker is None and not bind_problem(node.address):
            findings.append(
                Finding("ok", "broker", f"the embedded one starts with the daemon, and {node.address} is free")
            )
            continue
        try:
            async for finding in _Probes(broker, node, settings).run():
                findings.append(finding)
        except BrokerError as error:
            findings.append(Finding("FAULT", "connection", str(error)))
    return [*findings, *await asyncio.to_thread(_check_store, settings)]


class _Probes:
    """Tries one broker node for each thing that the daemon needs of it."""

    def __init__(self, broker: Broker, node: Node, settings: Settings) -> None:
        self._broker, self._node, self._settings = broker, node, settings
        self._topics, self._token = Topics(settings.prefix), host().token()
        self._own = f"{self._topics.daemon}/check-{self._token}"

    def _link(self, name: str = "", *, durable: bool = False) -> Link:
        identity = Identity(f"edgealloc-check-{self._token}{name}", durable=durable)
        return Link(
            self._broker, self._node, identity, Quota(self._settings.max_in_flight, self._settings.publish_rate)
        )

    async def _drops(self, payload: bytes, *, retain: bool = False) -> bool:
        return await dropped_over(self._broker, self._node, self._own, payload, retain=retain)

    async def run(self) -> AsyncIterator[Finding]:
        node = self._node
        try:
            async with self._link():
                yield Finding("ok", "login", f"{node.address} lets {node.username or 'an anonymous client'} in")
        except BrokerError as error:
            yield Finding("FAULT", _SUBJECTS.get(type(error), "connection"), str(error))
            return
        if node.tls:
            yield Finding("ok", "TLS", "its certificate is trusted")
        else:
            remedy = "beyond loopback use mqtts:// or wss://"
            yield Finding("note", "TLS", f"none, so passwords and positions travel in the clear; {remedy}")
        if await self._drops(b""):
            yield Finding("FAULT", "QoS 1", f"a publish ends the connection; {ALLOW_QOS_1}")
            return
        yield Finding("ok", "QoS 1", "publishes are confirmed")
        async with self._link() as link:
            yield (dots := await self._dots(link))
            if dots.verdict == "FAULT":
                return
            yield (access := await self._access(link))
            if access.verdict == "FAULT":
                return
            yield await self._round_trip(link)
            yield await self._retain(link)
            yield await self._queue(link)
        yield await self._size()

    async def _dots(self, link: Link) -> Finding:
        if not await turns_dots_into_levels(link, self._own):
            return Finding("ok", "dots", "nothing shows that ids or the prefix must do without them")
        if "." in self._topics.prefix:
            return Finding("FAULT", "dots", f"the prefix {DOTS}")
        return Finding("note", "dots", "this broker turns them into levels, so the daemon refuses ids that have one")

    async def _access(self, link: Link) -> Finding:
        topics = self._topics
        # Markers are what a running daemon sends itself, so it passes them over.
        tried = self._own, topics.gateway(SELF, "events"), topics.server(SELF, "state"), topics.assignment(self._token)
        if refused := set(tried) - await echoes(link, tried, marker(self._token), _WAIT_S):
            remedy = f"let this user read and write {topics.prefix}/#"
            return Finding("FAULT", "access rules", f"{min(refused, key=tried.index)} is refused; {remedy}")
        return Finding("ok", "access rules", "this user can read and write the daemon's topics")

    async def _round_trip(self, link: Link) -> Finding:
        heard, times = asyncio.Event(), []
        link.on_message = lambda message: heard.set() if message.payload == b"last" else None
        for _ in range(5):
            heard.clear()
            started = time.perf_counter()
            for payload in (b"first", b"last"):  # the second is what a broker holds back to save packets
                link.publish(self._own, payload)
            await link.wait(heard, _WAIT_S)
            times.append((time.perf_counter() - started) * 1000)
        if (ms := median(times)) > _SLOW_MS:
            remedy = "on Mosquitto, set set_tcp_nodelay true"
            return Finding("note", "round trip", f"{ms:.0f} ms, which every join pays twice; {remedy}")
        return Finding("ok", "round trip", f"{ms:.1f} ms")

    async def _retain(self, link: Link) -> Finding:
        fault = Finding("FAULT", "retain", f"retained messages are not kept; {ALLOW_RETAIN}")
        if await self._drops(b"", retain=True):
            return fault
        heard, topic = asyncio.Event(), f"{self._own}/retained"
        link.on_message = lambda message: heard.set() if message.retained else None
        link.publish(topic, b"kept", retain=True)
        await link.flush()
        try:
            for _ in range(4):  # some brokers keep it a moment after they confirm it
                await link.subscribe([topic])
                if await link.wait(heard, _WAIT_S / 4):
                    return Finding("ok", "retain", "retained messages are kept")
            return fault
        finally:
            link.publish(topic, b"", retain=True)
            await link.flush()

    async def _queue(self, sender: Link) -> Finding:
        topic, heard, more = f"{self._own}/queue", set[bytes](), asyncio.Event()
        try:
            async with self._link("-queue", durable=True) as away:
                await away.subscribe([topic])
            for number in range(_QUEUED):
                sender.publish(topic, b"%d" % number)
            await sender.flush()
            back = self._link("-queue", durable=True)

            def hear(message: Message) -> None:
                heard.add(message.payload)
                back.ack(message.packet)
                more.set()

            back.on_message = hear
            async with back:
                await back.subscribe([topic])
                while len(heard) < _QUEUED and await back.wait(more, _WAIT_S):
                    more.clear()
        finally:
            with contextlib.suppress(BrokerError):
                async with self._link("-queue"):  # a clean session ends the durable one
                    pass
        if len(heard) < _QUEUED:
            return Finding(
                "FAULT",
                "queue",
                f"it kept {len(heard)} of {_QUEUED} messages for a client that was away, and dropped the rest in "
                "silence, so gateways that answer no resync would lose events; raise max_queued_messages",
            )
        return Finding("ok", "queue", f"it kept all of {_QUEUED} messages for a client that was away")

    async def _size(self) -> Finding:
        needed, wanted = _SIZES
        remedy = "raise the broker's limit (max_packet_size in Mosquitto, max_payload in NATS)"
        for size in _SIZES:
            with contextlib.suppress(BrokerError):
                async with self._link() as link:
                    if await echoes(link, [self._own], b"." * size, _WAIT_S + size / 100_000):
                        continue
            if size == needed:
                return Finding("FAULT", "largest message", f"under {needed:,} bytes, which a roster can need; {remedy}")
            return Finding("note", "largest message", f"under {wanted:,} bytes; send snapshots in parts, or {remedy}")
        return Finding("ok", "largest message", f"at least {wanted:,} bytes")


def _check_store(settings: Settings) -> list[Finding]:
    if not is_postgres(settings.state):
        folder = Path(settings.state).resolve()
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
            return [Finding("ok", "state", f"{folder} can be written")]
        return [Finding("FAULT", "state", f"{folder} cannot be written; give another --state")]
    try:
        with contextlib.closing(open_store(settings, patience_s=5)) as store:
            from edgealloc.store.postgres import PostgresStore

            assert isinstance(store, PostgresStore)
            problem, round_trip_s = store.inspect()
    except EdgeallocError as error:
        return [Finding("FAULT", "database", str(error))]
    if problem:
        return [Finding("FAULT", "database", f"{store.name}: {problem}")]
    return [Finding("ok", "database", f"{store.name} can be used; a round trip takes {round_trip_s * 1000:.1f} ms")]
