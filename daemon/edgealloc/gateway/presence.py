"""Who is at this gateway: where each user is, when it was last heard of, and what it has been assigned."""

import asyncio
import contextlib
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable
from itertools import islice
from math import inf
from typing import Any

import msgspec

from edgealloc.client import Assignment, EdgeallocError, Gateway
from edgealloc.protocol.fields import FieldError

from .counts import Counts
from .tickets import TicketFile

_TICKET_BYTES = 16
_SENT_AT_ONCE = 100
_SAVE_EVERY_S = 1.0


class Place(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """A join's fields, already checked."""

    lat: float | None = None
    lon: float | None = None
    servers: list[str] | dict[str, float | None] | None = None
    terms: dict[str, Any] | None = None  # None: as they were
    anywhere: bool = False


class Visitor:
    """One user of this gateway."""

    __slots__ = ("assignment", "fix_at", "place", "seen", "sent", "source", "ticket")

    def __init__(self, place: Place) -> None:
        self.place = place
        self.sent: Place | None = None  # what the daemon was last told by this run
        self.seen = 0.0
        self.fix_at = -inf  # by the device's clock
        self.source = 0  # a hash of the topic of its last fix
        self.ticket: str | None = None
        self.assignment: Assignment | None = None


class Presence:
    """Holds the users, and passes on to the daemon each one's latest word."""

    def __init__(
        self, client: Gateway, file: TicketFile | None, idle_s: float, most_users: int, counts: Counts
    ) -> None:
        self._client, self._file, self._idle_s, self._most, self._counts = client, file, idle_s, most_users, counts
        self.visitors: OrderedDict[str, Visitor] = OrderedDict()  # the longest silent first
        self.tickets: dict[str, str] = {}  # each with its user
        self.on_sent: Callable[[str, bool], None] = lambda user, is_news: None
        self._unsent: dict[str, None] = {}
        self._unsaved: set[str] = set()
        self._wake = asyncio.Event()
        for user, ticket, place, assignment in file.rows() if file else ():
            visitor = self.visitors[user] = Visitor(msgspec.json.decode(place, type=Place))
            visitor.ticket, visitor.seen, self.tickets[ticket] = ticket, time.monotonic(), user
            visitor.assignment = msgspec.json.decode(assignment, type=Assignment) if assignment else None

    def place(self, user: str, place: Place) -> Visitor:
        if user not in self.visitors:
            if len(self.visitors) >= self._most:
                raise FieldError(
                    "user", f"there are {self._most} users, which is the limit (--max-users)", "over_limit"
                )
            self.visitors[user] = Visitor(place)
        self.visitors[user].place = place
        self._send_soon(user)
        return self.hear_of(user)

    def hear_of(self, user: str) -> Visitor:
        """Note a sign of life. One who is known from an earlier run is told to the daemon only now."""
        visitor = self.visitors[user]
        visitor.seen = time.monotonic()
        self.visitors.move_to_end(user)
        if visitor.sent is None:
            self._send_soon(user)
        return visitor

    def leave(self, user: str) -> None:
        if (visitor := self.visitors.pop(user, None)) and visitor.ticket:
            del self.tickets[visitor.ticket]
            self._unsaved.add(user)
        self._send_soon(user)

    def ticket(self, user: str) -> str:
        visitor = self.visitors[user]
        if visitor.ticket is None:
            visitor.ticket = secrets.token_urlsafe(_TICKET_BYTES)
            self.tickets[visitor.ticket] = user
            self._unsaved.add(user)
        return visitor.ticket

    def assign(self, user: str, assignment: Assignment | None) -> bool:
        """Return whether this is news."""
        visitor = self.visitors[user]
        had = visitor.assignment
        if assignment == had or (assignment and had and assignment.rev < had.rev):
            return False
        visitor.assignment = assignment
        if visitor.ticket:
            self._unsaved.add(user)
        return True

    def _send_soon(self, user: str) -> None:
        self._unsent[user] = None
        self._wake.set()

    def save(self) -> None:
        """Write what has changed of those who have tickets. After a failure it is tried again with the next."""
        if self._file is None or not self._unsaved:
            return
        encode, here = msgspec.json.encode, self.visitors
        kept = [
            (user, v.ticket, encode(v.sent or v.place), encode(v.assignment) if v.assignment else None)
            for user in self._unsaved
            if (v := here.get(user)) and v.ticket
        ]
        try:
            self._file.write(kept, list(self._unsaved.difference(row[0] for row in kept)))
            self._unsaved.clear()
        except EdgeallocError as error:
            self._counts.complain(str(error))

    async def run(self, heard_for_s: Callable[[], float]) -> None:
        """Run until cancelled. A silence counts only as far as it could have been heard."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(_SAVE_EVERY_S, self._idle_s / 10)):
                    await self._wake.wait()
            self._wake.clear()
            silent_since = time.monotonic() - self._idle_s if heard_for_s() >= self._idle_s else -inf
            while self.visitors and self.visitors[user := next(iter(self.visitors))].seen < silent_since:
                self.leave(user)
            unsent, self._unsent = iter(self._unsent), {}
            while users := list(islice(unsent, _SENT_AT_ONCE)):
                for user in users:
                    await self._send(user)
                self.save()
                await asyncio.sleep(0)
            self.save()

    async def _send(self, user: str) -> None:
        if (visitor := self.visitors.get(user)) is None:
            await self._client.leave(user)
            return
        place = visitor.place
        is_news = place != visitor.sent and await self._client.move(
            user, place.lat, place.lon, servers=place.servers, anywhere=place.anywhere, terms=place.terms
        )
        if is_news or visitor.sent is None:
            visitor.sent = place
            if visitor.ticket:
                self._unsaved.add(user)
        self.on_sent(user, is_news)
