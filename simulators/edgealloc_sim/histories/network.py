"""Connections to the model broker: in order, with a delay and a speed, until they are cut or fall silent."""

import asyncio
from collections.abc import Callable, Sequence
from contextvars import Context
from math import inf
from typing import Any

from edgealloc.mqtt.address import Node
from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.wire import BrokerClosedError, BrokerError, Identity, Listener, Message, Wire

from .broker import ModelBroker
from .processes import CURRENT, Process

KEEPALIVE_S = 10


class Network(Broker):
    """Stands for the broker's address wherever the product takes one."""

    def __init__(self, model: ModelBroker) -> None:
        super().__init__("mqtt://model", keepalive_s=KEEPALIVE_S)
        self.model = model
        self.wires: list[ModelWire] = []
        self.bytes_per_s: dict[str, float] = {}  # by the name of a process
        self.unreachable: set[str] = set()  # likewise

    def _wire(self, node: Node, identity: Identity, link: Listener) -> Wire:
        process = CURRENT.get()
        assert process is not None
        return ModelWire(self, process, identity, link)

    def of(self, process: Process) -> list["ModelWire"]:
        self.wires = [wire for wire in self.wires if not wire.closed]
        return [wire for wire in self.wires if wire.process is process]


class ModelWire:
    """One connection between a process and the model broker."""

    def __init__(self, network: Network, process: Process, identity: Identity, link: Listener) -> None:
        self._network, self._broker, self._link = network, network.model, link
        self.process, self.identity = process, identity
        self._loop, self._far = process.loop, Context()  # the broker's end belongs to no process
        self._delay_s = process.random.choice((0.0005, 0.005, 0.04))
        self._busy_until = {"up": 0.0, "down": 0.0}
        self._packets = 0
        self._silent = False
        self.closed = False

    def _carry(self, way: str, size: int, arrive: Callable[..., object], *arguments: object) -> None:
        speed = self._network.bytes_per_s.get(self.process.name, inf)
        # Each a little after the last, since timers that are due together keep no order.
        sent = self._busy_until[way] = max(self._busy_until[way], self._loop.time()) + size / speed + 4e-6
        context = self._far if way == "up" else self.process.context
        self._loop.call_at(sent + self._delay_s, self._arrive, way, arrive, arguments, context=context)

    def _arrive(self, way: str, arrive: Callable[..., object], arguments: tuple[object, ...]) -> None:
        if not self._silent and (not self.closed if way == "down" else self._broker.holds(self)):
            arrive(*arguments)

    def _send(self, size: int, arrive: Callable[..., object], *arguments: object) -> None:
        if self.process.step() and not self.closed:
            self._carry("up", size, arrive, *arguments)

    async def _ask(self, request: Callable[[], Any]) -> Any:
        answer: asyncio.Future[Any] = self._loop.create_future()

        def arrive(result: object) -> None:
            if not answer.done():
                answer.set_result(result)

        self._send(100, lambda: self._carry("down", 10, arrive, request()))
        return await answer

    # The client's end

    async def connect(self) -> None:
        await asyncio.sleep(2 * self._delay_s)
        if not self.process.step() or not self._broker.up or self.process.name in self._network.unreachable:
            raise BrokerError("cannot reach the model broker")
        self._network.wires.append(self)
        self.process.on_death.append(self.abort)
        self._far.run(self._broker.connect, self)

    async def subscribe(self, filters: Sequence[str], qos: int) -> list[int]:
        return list(await self._ask(lambda: [self._broker.subscribe(self, each, qos) for each in filters]))

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self._ask(lambda: [self._broker.sessions[self.identity.client_id].filters.pop(f, None) for f in filters])

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        self._packets += 1
        self._send(len(topic) + len(payload), self._published, self._packets, topic, payload, retain)
        return self._packets

    def _published(self, packet: int, topic: str, payload: bytes, retain: bool) -> None:
        if self._broker.publish(self, topic, payload, retain):
            self._carry("down", 4, self._link.confirmed, packet)

    def ack(self, packet: int) -> None:
        self._send(4, self._broker.acknowledge, self, packet)

    def receiving(self) -> bool:
        return not self._silent and self._busy_until["down"] > self._loop.time()

    def excuse_ping(self) -> None:
        """The model sends no pings; `silence` stands for their failure."""

    def disconnect(self) -> None:
        self._send(2, lambda: self._broker.drop(self, polite=True))

    def abort(self) -> None:
        if not self.closed:
            self.closed = True
            self._carry("up", 0, self._broker.drop, self)
            self._loop.call_soon(self._link.lose, "it was closed", context=self.process.context)

    # The broker's end

    def deliver(self, message: Message) -> None:
        self._carry("down", len(message.topic) + len(message.payload), self._link.received, message)

    def hang_up(self) -> None:
        self._carry("down", 0, self._link.lose, "the connection was closed", BrokerClosedError)

    # Faults

    def silence(self, broker_notices_s: float, client_notices_s: float) -> None:
        """Lose all that is on its way, and all that follows."""
        self._silent = True
        self._loop.call_later(broker_notices_s, self._broker.drop, self, context=self._far)
        self._loop.call_later(client_notices_s, self._link.lose, "it stopped answering", context=self.process.context)
