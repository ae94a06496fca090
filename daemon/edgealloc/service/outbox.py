"""What waits to be published: the latest committed value for each user, with a bounded number in flight.

After a connect everything is published again, behind live changes and through a narrower window, so
that a live change never queues behind much of it. Rosters go before everything, so that a server knows
of a user before the device knows of the server.

Assignments can go over several further connections, the publishers. Each user's always take the same one.
"""

import asyncio
from collections import OrderedDict, deque
from collections.abc import Container, Iterator, Sequence
from itertools import chain
from zlib import crc32

from edgealloc.engine.engine import Batch, Engine
from edgealloc.mqtt.link import Link
from edgealloc.system.host import host

_REPUBLISH_WINDOW = 20
_REPUBLISH_SHARE = 10  # one publish in so many, even under a load that never lets up
_NOTICES = 50_000


class Outbox:
    """Publishes what has been committed, as fast as the broker confirms it."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._topics = engine.topics
        self._link: Link | None = None
        self._publishers: Sequence[Link] = ()
        self._live: OrderedDict[str, bytes] = OrderedDict()
        self._rosters: deque[tuple[str, bytes]] = deque()
        self._rosters_owed = False  # full ones, which the republishing must not overtake
        self._notices: deque[tuple[str, bytes]] = deque(maxlen=_NOTICES)
        self._republish: Iterator[str] | None = None
        self._first: list[str] = []
        self.uncommitted: Container[str] = ()  # users whose value in the engine must not go out yet
        self.published = self._live_published = 0

    def __len__(self) -> int:
        return len(self._live) + len(self._rosters) + len(self._notices)

    @property
    def republishing(self) -> bool:
        return self._republish is not None

    def start_with(self, users: list[str]) -> None:
        """Name the users that the broker most probably has wrong, for the next republish to begin with."""
        self._first = users

    def connect(self, link: Link, publishers: Sequence[Link] = ()) -> None:
        self._link, self._publishers = link, publishers or [link]
        self._rosters_owed = bool(self._engine.rosters.owed)
        if self._rosters_owed:  # the rosters that these relied on may be lost
            self._first = [*self._live, *self._first]
            self._live.clear()
        clears, users = list(self._engine.journal.clears), list(self._engine.allocator.users)
        self._republish = chain(self._first, reversed(clears), reversed(users))
        self._engine.repeats.broker_returned(self._engine.clock.now)
        self.pump()

    def repeat(self, now: float) -> None:
        """Start on the repeats that are due, unless a republish is under way."""
        if self._link is not None and self._republish is None and (users := self._engine.repeats.take(now)):
            self._republish = iter(users)
            self.pump()

    def disconnect(self) -> None:
        if self._link is not None:
            self._first = self._users_in_flight() or self._first
            self._link, self._publishers, self._republish = None, (), None
            self._rosters.clear()

    async def finish(self, seconds: float) -> None:
        """Wait so long at most for all to be confirmed, and send nothing after that."""
        deadline = host().monotonic() + seconds
        while (len(self) or self.unconfirmed()) and host().monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        self.disconnect()

    def _users_in_flight(self) -> list[str]:
        parts = (
            self._topics.parts(topic) for publisher in self._publishers for topic, _ in publisher.in_flight.values()
        )
        return [levels[1] for levels in parts if levels[0] == "users"]

    def unconfirmed(self) -> set[str]:
        return {*self._live, *self._users_in_flight()}

    def add(self, batch: Batch) -> None:
        live = self._live
        for user, payload in batch.assignments.items():
            live[user] = payload
            live.move_to_end(user)
        if self._link is not None:  # otherwise full ones follow
            self._rosters.extend(batch.rosters)
        self._rosters_owed &= bool(self._engine.rosters.owed)
        self._notices.extend(batch.notices)
        self.pump()

    def pump(self) -> None:
        link = self._link
        if link is None or link.lost.done():
            return
        while link.writable and self._rosters:
            link.publish(*self._rosters.popleft())
        # Connections have no common order, so there a roster must have been confirmed.
        ready = not self._rosters and (
            link is self._publishers[0] or not any(topic.endswith("/roster") for topic, _ in link.in_flight.values())
        )
        sent = True
        while sent:
            sent = ready and self._publish_live()
            if self._notices and link.writable:
                link.publish(*self._notices.popleft())
                sent = True
        while ready and self._republish is not None and not self._rosters_owed and self._may_republish():
            self._republish_next()

    def _publisher(self, user: str) -> Link:
        publishers = self._publishers
        return publishers[crc32(user.encode()) % len(publishers)] if len(publishers) > 1 else publishers[0]

    def _publish_live(self) -> bool:
        if not self._live or not (publisher := self._publisher(next(iter(self._live)))).writable:
            return False
        user, payload = self._live.popitem(last=False)
        publisher.publish(self._topics.assignment(user), payload, retain=True)
        self.published += 1
        self._live_published += 1
        if not (self._live_published % _REPUBLISH_SHARE or self._rosters_owed):
            self._republish_next()
        return True

    def _may_republish(self) -> bool:
        return all(
            publisher.writable and len(publisher.in_flight) < _REPUBLISH_WINDOW for publisher in self._publishers
        )

    def _republish_next(self) -> None:
        for user in self._republish or ():
            if user not in self.uncommitted and (payload := self._engine.journal.payload(user)) is not None:
                self._publisher(user).publish(self._topics.assignment(user), payload, retain=True)
                self.published += 1
                return
        self._republish = None
