"""What waits to be published: the latest committed value for each user, with a bounded number in flight.

After a connect everything is published again, behind live changes and through a narrower window, so
that a live change never queues behind much of it. Rosters go before everything, so that a server knows
of a user before the device knows of the server.
"""

from collections import OrderedDict, deque
from collections.abc import Container, Iterator
from itertools import chain

from edgealloc.engine.engine import Batch, Engine
from edgealloc.mqtt.link import Link

_REPUBLISH_WINDOW = 20
_REPUBLISH_SHARE = 10  # one publish in so many, even under a load that never lets up
_NOTICES = 50_000


class Outbox:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._topics = engine.topics
        self._link: Link | None = None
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

    def connect(self, link: Link) -> None:
        self._link, self._rosters_owed = link, bool(self._engine.rosters.owed)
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
            self._link = self._republish = None
            self._rosters.clear()

    def _users_in_flight(self) -> list[str]:
        parts = (self._topics.parts(topic) for topic, _ in (self._link.in_flight.values() if self._link else ()))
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
        in_flight, topics = link.in_flight, self._topics
        while link.has_room and self._rosters:
            link.publish(*self._rosters.popleft())
        while link.has_room and (self._live or self._notices):
            if self._live:
                user, payload = self._live.popitem(last=False)
                link.publish(topics.assignment(user), payload, retain=True)
                self.published += 1
                self._live_published += 1
                if not (self._live_published % _REPUBLISH_SHARE or self._rosters_owed):
                    self._republish_next(link)
            if self._notices:
                link.publish(*self._notices.popleft())
        while (
            self._republish is not None
            and not self._rosters_owed
            and link.has_room
            and len(in_flight) < _REPUBLISH_WINDOW
        ):
            self._republish_next(link)

    def _republish_next(self, link: Link) -> None:
        for user in self._republish or ():
            if user not in self.uncommitted and (payload := self._engine.journal.payload(user)) is not None:
                link.publish(self._topics.assignment(user), payload, retain=True)
                self.published += 1
                return
        self._republish = None
