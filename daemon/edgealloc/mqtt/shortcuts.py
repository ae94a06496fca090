"""Two shortcuts inside paho, which is where most of the daemon's time would otherwise go.

paho makes three system calls for each packet that it reads and one for each that it writes, and builds several
objects for each. Here messages and their acknowledgements are read and written in blocks. Every other packet,
and any that a block holds only part of, is left to paho. This leans on its private methods, which is why
pyproject.toml bounds its version closely, and why only connections that are `busy` take them.
A test compares a client that has the shortcuts with one that has not.
"""

from typing import Any, NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import MessageType, MQTTErrorCode

from .wire import Listener, Message

_BLOCK = 1 << 16
_PUBLISH, _PUBACK = int(MessageType.PUBLISH), int(MessageType.PUBACK)
_RETAIN, _QOS_1, _QOS_2, _AGAIN = 1, 2, 4, 8  # a publish's flags


def take_shortcuts(client: Client, link: Listener) -> None:
    _Reader(client, link)
    _Writer(client)


class _Reader:
    """Reads a block at a time, and hands whole messages straight to the link."""

    def __init__(self, client: Any, link: Listener) -> None:
        self._client, self._link = client, link
        self._receive, self._read_packet = client._sock_recv, client.loop_read
        self._block, self._at, self._may_refill = b"", 0, False
        client._sock_recv, client.loop_read = self._take, self._read

    def _take(self, size: int) -> bytes:
        if self._at == len(self._block):
            if not self._may_refill:
                raise BlockingIOError
            self._may_refill = False
            self._block, self._at = self._receive(max(size, _BLOCK)), 0
        data = self._block[self._at : self._at + size]
        self._at += len(data)
        return data

    def _read(self) -> MQTTErrorCode:
        self._may_refill = True
        code: MQTTErrorCode = self._read_packet()
        while not code and self._at < len(self._block):  # the socket will not signal for what is already here
            if self._client._in_packet["command"] or not self._whole_packet():
                code = self._read_packet()
        return code

    def _whole_packet(self) -> bool:
        """Deal with the next packet, if it is a short message or an acknowledgement, and is all here."""
        block, start = self._block, self._at + 2
        if start >= len(block):
            return False
        first, length = block[start - 2], block[start - 1]
        if length > 127:
            length, start = length - 128 + (block[start] << 7), start + 1
        end = start + length
        if length >= 1 << 14 or end > len(block):
            return False
        if first == _PUBACK:
            self._at = end
            self._link.confirmed(int.from_bytes(block[start : start + 2]))
        elif first & (0xF0 | _QOS_2) == _PUBLISH and (self._client._manual_ack or not first & _QOS_1):
            self._at = end
            after_topic = start + 2 + int.from_bytes(block[start : start + 2])
            body = after_topic + (2 if first & _QOS_1 else 0)
            topic, packet = (
                block[start + 2 : after_topic].decode(errors="replace"),
                int.from_bytes(block[after_topic:body]),
            )
            self._link.received(Message(topic, block[body:end], bool(first & _RETAIN), packet, bool(first & _AGAIN)))
        else:
            return False
        return True


class _Sent(NamedTuple):
    """What paho's `publish` would return, as far as it is used."""

    mid: int


class _Writer:
    """paho would also keep each publish, to send it again on a connection that we never reuse."""

    def __init__(self, client: Any) -> None:
        self._client, self._packets, self._size = client, list[bytes](), 0
        self._queue, self._write = client._packet_queue, client.loop_write
        client.publish, client.ack, client._handle_pubackcomp = self._publish, self._ack, self._confirm
        client._packet_queue, client.loop_write = self._queue_behind, self._write_all

    def _publish(self, topic: str, payload: bytes, qos: int, retain: bool) -> _Sent:
        name, packet = topic.encode(), self._client._mid_generate()
        header = self._client._pack_remaining_length(
            bytearray([_PUBLISH | _QOS_1 | retain]), len(name) + len(payload) + 4
        )
        self._add(b"".join((header, len(name).to_bytes(2), name, packet.to_bytes(2), payload)))
        return _Sent(packet)

    def _ack(self, packet: int, qos: int) -> None:
        self._add(b"%c\x02%b" % (_PUBACK, packet.to_bytes(2)))

    def _confirm(self, _: str) -> MQTTErrorCode:
        self._client.on_publish(self._client, None, int.from_bytes(self._client._in_packet["packet"][:2]))
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    def _add(self, packet: bytes) -> None:
        if self._size + len(packet) > _BLOCK:
            self._flush()
        if not self._packets:
            self._client._call_socket_register_write()
        self._packets.append(packet)
        self._size += len(packet)

    def _flush(self) -> None:
        if self._packets:
            block, self._packets, self._size = b"".join(self._packets), [], 0
            self._queue(_PUBLISH, block, 0, 1)

    def _queue_behind(self, *arguments: Any, **options: Any) -> Any:
        self._flush()
        return self._queue(*arguments, **options)

    def _write_all(self) -> Any:
        self._flush()
        return self._write()
