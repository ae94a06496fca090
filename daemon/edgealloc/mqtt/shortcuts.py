"""Two shortcuts inside paho, which is where most of the daemon's time would otherwise go.

They lean on paho's private methods, which is why pyproject.toml bounds its version closely. A test
compares a client that has them with one that has not.
"""

import io
from typing import Any, NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode

_BLOCK = 1 << 16


def take_shortcuts(client: Client) -> None:
    _read_in_blocks(client)
    _publish_without_records(client)


def _read_in_blocks(client: Any) -> None:
    """paho makes three system calls for each packet. This makes one for each turn of the event loop."""
    receive, read_packets = client._sock_recv, client.loop_read
    block, length, may_refill = io.BytesIO(), 0, False

    def from_block(size: int) -> bytes:
        nonlocal block, length, may_refill
        if data := block.read(size):
            return data
        if not may_refill:
            raise BlockingIOError
        may_refill, data = False, receive(max(size, _BLOCK))
        block, length = io.BytesIO(data), len(data)
        return block.read(size)

    def read_block() -> MQTTErrorCode:
        nonlocal may_refill
        may_refill = True
        code: MQTTErrorCode = read_packets()
        while not code and block.tell() < length:  # the socket will not signal for what is already here
            code = read_packets()
        return code

    client._sock_recv, client.loop_read = from_block, read_block


class _Sent(NamedTuple):
    mid: int


def _publish_without_records(client: Any) -> None:
    """paho keeps a record and a lock for each publish, to send it again on a connection that we never
    reuse, and builds MQTT 5's properties for each confirmation. This does neither.
    """

    def publish(topic: str, payload: bytes, qos: int, retain: bool) -> _Sent:
        packet = client._mid_generate()
        client._send_publish(packet, topic.encode(), payload, qos, retain)
        return _Sent(packet)

    def confirm(_: str) -> MQTTErrorCode:
        client.on_publish(client, None, int.from_bytes(client._in_packet["packet"][:2]))
        return MQTTErrorCode.MQTT_ERR_SUCCESS

    client.publish, client._handle_pubackcomp = publish, confirm
