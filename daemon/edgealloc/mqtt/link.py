"""One connection to a broker. This is the only module that knows aiomqtt; `shortcuts` also knows its paho client.

aiomqtt connects, subscribes and drives the socket. Messages and confirmations come straight from
paho's callbacks: that allows acknowledging after a commit, and saves a task and a future for each.
A link is never reused; after `lost`, open another.
"""

import asyncio
import contextlib
import logging
import socket
import ssl
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import aiomqtt
from paho.mqtt.client import MQTTMessage

from edgealloc.errors import EdgeallocError

from .broker import Broker, Node
from .shortcuts import take_shortcuts

_CONNECT_S = 5
_quiet = logging.Logger("edgealloc.aiomqtt", logging.CRITICAL)  # its failures reach us as exceptions


class BrokerError(EdgeallocError):
    """The broker cannot be reached, or the connection to it ended."""


class BrokerRefusedError(BrokerError):
    """A password or a certificate is wrong, so trying again will not help."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    packet: int  # 0 for QoS 0, which has nothing to acknowledge
    redelivered: bool


class Identity(NamedTuple):
    client_id: str
    will: tuple[str, bytes] | None = None  # retained
    durable: bool = False  # a persistent session, whose messages wait for `ack`


class Link:
    def __init__(self, broker: Broker, node: Node, identity: Identity) -> None:
        self.node = node
        self.on_message: Callable[[Message], None] = lambda message: None
        self.on_confirmed: Callable[[], None] = lambda: None
        self.in_flight: dict[int, str] = {}  # the topics of publishes not yet confirmed, oldest first
        self._loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[str] = self._loop.create_future()  # with the reason
        self._patience = max(broker._keepalive_s, 2)
        self._durable = identity.durable
        self._progress = 0.0
        self._idle = asyncio.Event()
        self._socket_error = ""
        self._watchdog: asyncio.TimerHandle | None = None
        self._client = aiomqtt.Client(
            *node.address,
            username=node.username,
            password=broker._password,
            identifier=identity.client_id,
            clean_session=not identity.durable,
            will=aiomqtt.Will(*identity.will, qos=1, retain=True) if identity.will else None,
            keepalive=broker._keepalive_s,
            timeout=_CONNECT_S,
            tls_context=broker._tls if node.tls else None,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            max_inflight_messages=0,  # callers bound it, and paho's own bound rescans its queue
            logger=_quiet,
        )
        paho = self._paho = self._client._client
        paho.disable_logger()
        paho.manual_ack_set(identity.durable)
        paho.on_message = self._received
        paho.on_publish = self._confirmed
        paho.on_log = self._logged  # the only place where paho tells of a TLS alert
        disconnected = paho.on_disconnect
        assert disconnected is not None

        def on_disconnect(*arguments: Any) -> None:
            if not self._client._connected.cancelled():  # aiomqtt trips over its own timeout
                disconnected(*arguments)
            self._lose("it stopped answering" if "alive" in str(arguments[3]) else "the connection was closed")

        paho.on_disconnect = on_disconnect
        self._client._disconnected.add_done_callback(self._broke)

    async def __aenter__(self) -> Self:
        # The connect runs in a thread that cannot be cancelled, so it is always followed to its end.
        connecting = asyncio.ensure_future(self._client.__aenter__())
        try:
            await self.race(connecting)
            if not connecting.done() and self._client._connected.done():
                await asyncio.wait([connecting])  # a refusal arrives just before the close
        except asyncio.CancelledError:
            connecting.add_done_callback(lambda done: (done.cancelled() or done.exception(), self.abort("")))
            raise
        if not connecting.done() or connecting.exception():
            error = connecting.exception() if connecting.done() else None
            connecting.cancel()
            self.abort("it could not connect")
            raise self._diagnose(error)
        self._paho.on_log = None
        take_shortcuts(self._paho)
        self._paho.on_socket_register_write = lambda *_: self._write_soon()
        self._watch()
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """Disconnect politely, or after an error so that the broker publishes the will."""
        try:
            if error_type is None:
                await self.close()
        finally:
            self.abort("it was closed")

    async def close(self) -> None:
        if not self.lost.done():
            self._paho.disconnect()
            await asyncio.wait([self.lost], timeout=1)

    def _diagnose(self, error: BaseException | None) -> BrokerError:
        where, cause = f"the broker at {self.node.address}", error.__context__ if error else None
        if isinstance(cause, ssl.SSLCertVerificationError):
            return BrokerRefusedError(
                f"the certificate of {where} is not trusted ({cause.verify_message}); check ca_file and the host name"
            )
        alert = f"{cause or ''} {self._socket_error}".lower()
        if "alert" in alert and any(word in alert for word in ("certificate", "unknown ca", "handshake failure")):
            return BrokerRefusedError(
                f"{where} wants a client certificate that it trusts; check cert_file and key_file"
            )
        if isinstance(error, aiomqtt.MqttCodeError):
            if error.rc in (4, 5, 134, 135):
                return BrokerRefusedError(
                    f"{where} refused the user name or password; check them (EDGEALLOC_PASSWORD, password_file)"
                )
            return BrokerError(f"{where} is not ready ({error.rc}); see its log")
        if error is None or isinstance(cause, ssl.SSLError | ConnectionResetError):
            check = "it speaks TLS there, and the client certificate" if self.node.tls else "it does not need mqtts://"
            return BrokerError(f"{where} closed the connection at once; check that {check}")
        reason = cause.strerror if isinstance(cause, OSError) and cause.strerror else str(error)
        return BrokerError(f"cannot reach {where} ({reason.lower()}); start it, or correct the address")

    def abort(self, reason: str) -> None:
        """Drop the connection now."""
        self._lose(reason)
        self._paho.on_socket_register_write = None
        # A turn later, after any watcher of the socket that aiomqtt has scheduled.
        self._loop.call_soon(self._paho._sock_close)

    def _broke(self, disconnected: "asyncio.Future[None]") -> None:
        if not disconnected.cancelled():
            self._lose(str(disconnected.exception()))

    async def race(self, other: "asyncio.Future[Any]", timeout: float | None = None) -> None:
        """Wait until the other is done, the link is lost, or the time is up."""
        await asyncio.wait([other, self.lost], timeout=timeout, return_when=asyncio.FIRST_COMPLETED)

    def _lose(self, reason: str) -> None:
        if not self.lost.done():
            self.lost.set_result(reason)
            self._idle.set()
            if self._watchdog:
                self._watchdog.cancel()

    def failure(self) -> BrokerError:
        return BrokerError(f"lost the broker at {self.node.address}: {self.lost.result()}")

    async def last(self, seconds: float | None = None) -> None:
        """Wait so long, or for ever. Raise `BrokerError` as soon as the link is lost."""
        await asyncio.wait([self.lost], timeout=seconds)
        if self.lost.done():
            raise self.failure()

    def _watch(self) -> None:
        # A cluster node can answer pings while it confirms nothing.
        if self.in_flight and time.monotonic() - self._progress > self._patience:
            self.abort(f"it confirmed nothing for {self._patience} s")
        elif not self.lost.done():
            self._watchdog = self._loop.call_later(0.5, self._watch)

    def _write_soon(self) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        # Trying at once saves registering the socket for every write; it is nearly always writable.
        self._paho.loop_write()
        if self._paho.want_write() and (sock := self._paho.socket()) is not None:
            self._loop.add_writer(sock.fileno(), self._paho.loop_write)

    def _logged(self, _client: object, _data: object, _level: int, line: str) -> None:
        if line.startswith("failed to"):
            self._socket_error = line

    def _received(self, _client: object, _data: object, message: MQTTMessage) -> None:
        if not self.lost.done():
            topic = message._topic.decode(errors="replace")
            packet = message.mid if message.qos else 0
            self.on_message(Message(topic, bytes(message.payload), message.retain, packet, message.dup))

    def _confirmed(self, _client: object, _data: object, packet: int, *_: object) -> None:
        self.in_flight.pop(packet, None)
        self._progress = time.monotonic()
        if not self.in_flight:
            self._idle.set()
        self.on_confirmed()

    async def subscribe(self, filters: Iterable[str]) -> None:
        # Without a session to resume, QoS 1 adds nothing to TCP. On NATS it also costs a replicated
        # consumer for each subscription, which often cannot be made while a node is down.
        wanted = [(topic, int(self._durable)) for topic in filters]
        subscribing = asyncio.ensure_future(self._client.subscribe(wanted, timeout=self._patience))
        try:
            await self.race(subscribing)
        finally:
            if subscribing.done():
                subscribing.exception()
            subscribing.cancel()
        if not subscribing.done() or subscribing.exception():
            self.abort("it did not answer a subscription")
            raise self.failure()
        for (topic, _), code in zip(wanted, subscribing.result(), strict=True):
            if getattr(code, "is_failure", code == 0x80):
                raise BrokerError(f"the broker refused a subscription to {topic}; check its access rules")

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        """Send at QoS 1 without waiting. The caller keeps `in_flight` small."""
        if self.lost.done():
            return
        if not self.in_flight:
            self._progress = time.monotonic()
            self._idle.clear()
        self.in_flight[self._paho.publish(topic, payload, 1, retain).mid] = topic

    async def flush(self) -> None:
        """Wait until the broker has confirmed everything published."""
        while self.in_flight and not self.lost.done():
            await self._idle.wait()
        if self.lost.done():
            raise self.failure()

    async def farewell(self, topic: str, payload: bytes) -> None:
        """Publish what the will would have said, if the broker takes it soon."""
        self.publish(topic, payload, retain=True)
        with contextlib.suppress(BrokerError, TimeoutError):
            await asyncio.wait_for(self.flush(), 1)

    def ack(self, packet: int) -> None:
        """Acknowledge a message. Packet numbers belong to this connection, so once it is lost, do nothing."""
        if packet and not self.lost.done():
            self._paho.ack(packet, 1)
