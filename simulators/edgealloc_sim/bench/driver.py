"""A light load driver, so that on a small machine it leaves the cores to what is measured."""

import asyncio
import itertools
import time
from collections.abc import Iterable, Sequence

import msgspec

from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.protocol.topics import Topics

from .population import Step, event

_PATIENCE_S = 300


class Driver:
    """Sends events as one gateway, and times their answers."""

    def __init__(self, link: Link, prefix: str, gateway: str) -> None:
        self.link, self.topics = link, Topics(prefix)
        self._gateway = gateway
        self._events = self.topics.gateway(gateway, "events")
        self._seq = itertools.count(1)
        self._markers = itertools.count()
        self._awaited: dict[str, asyncio.Future[float]] = {}
        link.on_message = self._hear

    def _hear(self, message: Message) -> None:
        if message.payload and (future := self._awaited.pop(message.topic, None)):
            future.set_result(time.perf_counter())

    def _expect(self, user: str) -> "asyncio.Future[float]":
        future = self._awaited[self.topics.assignment(user)] = asyncio.get_running_loop().create_future()
        return future

    def encode(self, steps: Iterable[Step], batch: int = 1) -> list[bytes]:
        events = [event(step, next(self._seq)) for step in steps]
        parts = (events[i] if batch == 1 else events[i : i + batch] for i in range(0, len(events), batch))
        return list(map(msgspec.json.encode, parts))

    def describe(self, server: str, **state: object) -> None:
        self.link.publish(self.topics.server(server, "state"), msgspec.json.encode(state))

    def snapshot(self, steps: Iterable[Step]) -> bytes:
        users = [{"user": user, "lat": spot[0], "lon": spot[1]} for user, spot in steps if spot]
        return msgspec.json.encode({"type": "snapshot", "users": users, "boot": "bench", "seq": next(self._seq)})

    async def flood(self, payloads: Sequence[bytes] = ()) -> float:
        """Return the seconds until a marker sent after the payloads has been answered."""
        marker = f"marker-{self._gateway}-{next(self._markers)}"
        await self.link.subscribe([self.topics.assignment(marker)])
        answer, started = self._expect(marker), time.perf_counter()
        for number, payload in enumerate([*payloads, *self.encode([(marker, (0.0, 0.0))])], start=1):
            self.link.publish(self._events, payload)
            if not number % 500:
                await self.link.flush()
        seconds = await asyncio.wait_for(answer, _PATIENCE_S) - started
        self.link.publish(self._events, self.encode([(marker, None)])[0])
        return seconds

    async def paced(self, steps: Sequence[Step], rate: float, stop: asyncio.Event | None = None) -> list[float]:
        """Return the seconds from sending each join to its first assignment."""
        await self.link.subscribe([self.topics.assignment(user) for user, spot in steps if spot])
        answers: dict[str, tuple[float, asyncio.Future[float]]] = {}
        started = time.perf_counter()
        for number, (user, spot) in enumerate(steps):
            await asyncio.sleep(started + number / rate - time.perf_counter())
            if stop and stop.is_set():
                break
            if spot is None and user in answers and not answers[user][1].done():
                continue  # it stays, since a user who has left gets no answer to time
            payload = self.encode([(user, spot)])[0]
            if spot:
                answers[user] = time.perf_counter(), self._expect(user)
            self.link.publish(self._events, payload)
        return [await asyncio.wait_for(answer, _PATIENCE_S) - sent for sent, answer in answers.values()]
