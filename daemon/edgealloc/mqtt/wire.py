"""What a link asks of the connection under it. `paho_wire` is the real one; the fault simulation has another."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from edgealloc.system.errors import EdgeallocError

REFUSED = 0x80  # in place of a subscription's QoS


class BrokerError(EdgeallocError):
    """The broker cannot be reached, or the connection to it ended."""


class BrokerRefusedError(BrokerError):
    """A password or a certificate is wrong, so trying again will not help."""


class CertificateError(BrokerRefusedError):
    """One side does not trust the other's certificate."""


class BrokerClosedError(BrokerError):
    """The broker has hung up. MQTT 3.1.1 has no other way to refuse a publish, so it may have been over one."""


class Message(NamedTuple):
    """One message as it arrives."""

    topic: str
    payload: bytes
    retained: bool
    packet: int  # 0 for QoS 0, which has nothing to acknowledge
    redelivered: bool


class Identity(NamedTuple):
    """Who a connection says that it is, and how it is used."""

    client_id: str
    will: tuple[str, bytes] | None = None  # retained
    durable: bool = False  # a persistent session, whose messages wait for `ack`
    busy: bool = False  # it carries so many small messages that shortcuts.py pays


class Listener(Protocol):
    """What a wire tells its link."""

    lost: "asyncio.Future[BrokerError]"

    def received(self, message: Message) -> None: ...

    def confirmed(self, packet: int) -> None: ...

    def lose(self, reason: str, kind: type[BrokerError] = BrokerError) -> None: ...


class Wire(Protocol):
    """One connection to a broker."""

    async def connect(self) -> None:
        """Return once the broker has accepted the connection, or raise `BrokerError`."""

    async def subscribe(self, filters: Sequence[str], qos: int) -> list[int]:
        """Return the QoS granted for each filter."""

    async def unsubscribe(self, filters: Sequence[str]) -> None: ...

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        """Send at QoS 1, and return the packet's number."""

    def ack(self, packet: int) -> None: ...

    def receiving(self) -> bool:
        """Return whether a long packet is coming in, and has grown since the last call."""

    def excuse_ping(self) -> None:
        """Stop waiting for the answer to a ping, which is behind a long packet."""

    def disconnect(self) -> None:
        """Say goodbye, so that the broker discards the will."""

    def abort(self) -> None: ...
