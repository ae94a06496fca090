"""A real connection. Only this module, `diagnosis` and `shortcuts` know aiomqtt and its paho client.

aiomqtt connects, subscribes and drives the socket. Messages and confirmations come straight from
paho's callbacks: that allows acknowledging after a commit, and saves a task and a future for each.
"""

import asyncio
import logging
import socket
from collections.abc import Sequence
from typing import Any

import aiomqtt
from paho.mqtt.client import MQTTMessage

from .address import Login, Node
from .diagnosis import diagnose
from .shortcuts import take_shortcuts
from .wire import BrokerClosedError, Identity, Listener, Message

_CONNECT_S = 5
_NEVER_S = 1e6  # the link bounds its own waits
_KEEPALIVE_TIMEOUT = 141  # a reason code of MQTT 5, which paho gives in every version
_quiet = logging.Logger("edgealloc.aiomqtt", logging.CRITICAL)  # its failures reach us as exceptions


def _without_origin(headers: dict[str, str]) -> dict[str, str]:
    """An origin is what a browser says of a page. A broker that checks it lets other clients in without one."""
    return {name: value for name, value in headers.items() if name != "Origin"}


def _keep_short_writes(paho: Any) -> None:
    """paho's WebSocket returns 0 when only part of a frame has gone, and paho then drops the packet."""
    send = paho._sock_send

    def send_or_wait(data: bytes) -> int:
        if sent := int(send(data)):
            return sent
        raise BlockingIOError

    paho._sock_send = send_or_wait


class PahoWire:
    """One connection through aiomqtt."""

    def __init__(self, node: Node, login: Login, identity: Identity, link: Listener) -> None:
        self._node, self._login, self._link, self._busy = node, login, link, identity.busy
        self._loop = asyncio.get_running_loop()
        self._socket_error = ""
        self._outstanding = 0  # bytes of the packet that is coming in, at the last look
        self._client = aiomqtt.Client(
            *node.address,
            username=node.username,
            password=login.password,
            identifier=identity.client_id,
            clean_session=not identity.durable,
            will=aiomqtt.Will(*identity.will, qos=1, retain=True) if identity.will else None,
            keepalive=login.keepalive_s,
            timeout=_CONNECT_S,
            tls_context=login.tls if node.tls else None,
            transport="websockets" if node.path else "tcp",
            websocket_path=node.path,
            websocket_headers=_without_origin,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            max_inflight_messages=0,  # the link bounds it, and paho's own bound rescans its queue
            logger=_quiet,
        )
        paho = self._paho = self._client._client
        paho.disable_logger()
        paho.manual_ack_set(identity.durable)
        paho.on_message = self._received
        paho.on_publish = lambda _client, _data, packet, *_: link.confirmed(packet)
        paho.on_log = self._logged  # the only place where paho tells of a TLS alert
        disconnected = paho.on_disconnect
        assert disconnected is not None

        def on_disconnect(*arguments: Any) -> None:
            if not self._client._connected.cancelled():  # aiomqtt trips over its own timeout
                disconnected(*arguments)
            if arguments[3] == _KEEPALIVE_TIMEOUT:
                link.lose("it stopped answering")
            else:
                link.lose("the connection was closed", BrokerClosedError)

        paho.on_disconnect = on_disconnect
        self._client._disconnected.add_done_callback(self._broke)

    async def connect(self) -> None:
        # The connect runs in a thread that cannot be cancelled, so it is always followed to its end.
        connecting, started = asyncio.ensure_future(self._client.__aenter__()), self._loop.time()
        try:
            either: list[asyncio.Future[Any]] = [connecting, self._link.lost]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if not connecting.done() and self._client._connected.done():
                await asyncio.wait([connecting])  # a refusal arrives just before the close
        except asyncio.CancelledError:
            connecting.add_done_callback(self._abandon)
            await asyncio.wait([connecting], timeout=0.2)  # so that a program that is ending leaves no socket open
            raise
        if not connecting.done() or connecting.exception():
            error = connecting.exception() if connecting.done() else None
            connecting.cancel()
            raise await diagnose(self._node, self._login, error, self._socket_error, self._loop.time() - started)
        self._paho.on_log = None
        if self._node.path:
            _keep_short_writes(self._paho)
        if self._busy:
            take_shortcuts(self._paho, self._link)
        self._paho.on_socket_register_write = lambda *_: self._write_soon()

    def _abandon(self, connecting: "asyncio.Future[Any]") -> None:
        if not connecting.cancelled():
            connecting.exception()
        self.abort()

    async def subscribe(self, filters: Sequence[str], qos: int) -> list[int]:
        codes = await self._client.subscribe([(topic, qos) for topic in filters], timeout=_NEVER_S)
        return [code if isinstance(code, int) else code.value for code in codes]

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self._client.unsubscribe(list(filters), timeout=_NEVER_S)

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        return self._paho.publish(topic, payload, 1, retain).mid

    def ack(self, packet: int) -> None:
        self._paho.ack(packet, 1)

    def receiving(self) -> bool:
        before, self._outstanding = self._outstanding, self._paho._in_packet["to_process"]
        return 0 < self._outstanding != before

    def excuse_ping(self) -> None:
        self._paho._ping_t = 0.0

    def disconnect(self) -> None:
        self._paho.disconnect()

    def abort(self) -> None:
        self._paho.on_socket_register_write = None
        # A turn later, after any watcher of the socket that aiomqtt has scheduled.
        self._loop.call_soon(self._paho._sock_close)

    def _broke(self, disconnected: "asyncio.Future[None]") -> None:
        if not disconnected.cancelled():
            self._link.lose(str(disconnected.exception()))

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
        topic, packet = message._topic.decode(errors="replace"), message.mid if message.qos else 0
        self._link.received(Message(topic, bytes(message.payload), message.retain, packet, message.dup))
