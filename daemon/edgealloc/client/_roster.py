"""A server's users, from the daemon's roster messages."""

import asyncio
import math
from collections import OrderedDict

from edgealloc.protocol.messages import Roster
from edgealloc.system.host import host

HANDOVER_S = 2.0


class Residents:
    """The roster as it stands, with those who were on it a moment ago."""

    def __init__(self, handover_s: float = HANDOVER_S) -> None:
        self.users: dict[str, str] = {}  # with their levels
        self.rooms: dict[str, str] = {}  # of those who are in one
        self.current = False  # a full one has come, and every message since
        self.leaving = False  # the last full one has confirmed a drain
        self.news = asyncio.Event()  # replaced after each change
        self.followers: list[dict[str, str | None]] = []  # for each reader of changes, those it has yet to read
        self._seq: int | None = None
        self._coming: dict[str, str] | None = None  # a full one, part by part
        self._gone: OrderedDict[str, tuple[str, float]] = OrderedDict()  # lately; each with its level, and until when
        self._handover_s, self._now = handover_s, host().monotonic

    def hear(self, message: Roster) -> bool:
        """Return False if the message shows that an earlier one was missed."""
        if message.seq == self._seq and not message.full:
            return True
        follows, self._seq = self._seq == message.seq - 1, message.seq
        if message.full:
            self._coming, self.leaving, self.current = {}, message.leaving, self.current and not message.more
        elif not follows:
            self._coming, self.current = None, False
        changes = message.users
        if self._coming is not None:
            self._coming |= {user: level for user, level in changes.items() if level is not None}
            if not message.more:
                changes = dict.fromkeys(self.users.keys() - self._coming.keys()) | changes
                self._coming, self.current = None, True
        self._apply(changes, message.rooms)
        return message.full or follows

    def _apply(self, changes: dict[str, str | None], rooms: dict[str, str]) -> None:
        now = self._now()
        for user, level in sorted(changes.items()):
            if (level, rooms.get(user)) == (self.users.get(user), self.rooms.get(user)):
                continue
            self.rooms.pop(user, None)
            if level is not None and user in rooms:
                self.rooms[user] = rooms[user]
            self._gone.pop(user, None)
            if level is not None:
                self.users[user] = level
            elif user in self.users:
                self._gone[user] = self.users.pop(user), now + self._handover_s
            for unread in self.followers:
                unread[user] = level
        while self._gone and next(iter(self._gone.values()))[1] < now:
            self._gone.popitem(last=False)
        self.wake()

    def wake(self) -> None:
        self.news.set()
        self.news = asyncio.Event()

    def level(self, user: str) -> str | None:
        """Return the level of a user who is on the roster, or was a moment ago."""
        level, until = self._gone.get(user, (None, 0.0))
        return self.users.get(user) or (level if self._now() < until else None)

    @property
    def handovers_end(self) -> float:
        """When the last user to have gone is no longer admitted."""
        return next((until for _, until in reversed(self._gone.values())), -math.inf)
