"""Each server that asks is told who its users are: all of them, and then each change.

Nothing here is stored. After a start every such server gets a full roster.
"""

from collections.abc import Iterator

import msgspec

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Change
from edgealloc.protocol.messages import Roster
from edgealloc.protocol.topics import Topics

from .health import Health
from .life import ANNOUNCED

_MESSAGE_BYTES = 100_000
_USERS_A_BATCH = 2_000  # in full rosters that nobody is waiting for
_encode = msgspec.json.Encoder().encode
Levels = dict[str, str | None]  # by user; None for one who has gone


class Rosters:
    """Makes the roster messages, and numbers them for each server."""

    def __init__(self, allocator: Allocator, health: Health, topics: Topics, first_seq: int) -> None:
        self._allocator, self._topics, self._first_seq = allocator, topics, first_seq
        self._health = health
        self._names = [level.name for level in allocator.model.levels]
        self._seqs: dict[str, int] = {}  # of the servers that ask
        self._listed: dict[str, tuple[str, str, str | None]] = {}  # for each user on a roster: server, level and room
        self.owed: dict[str, None] = {}  # a full one

    def want(self, server_id: str, wanted: bool) -> None:
        if not wanted:
            self._seqs.pop(server_id, None)
            self.owed.pop(server_id, None)
        elif server_id not in self._seqs:
            self._seqs[server_id] = self._first_seq
            self.owe(server_id)

    def count_from(self, seq: int) -> None:
        self._first_seq, self._seqs = seq, dict.fromkeys(self._seqs, seq)

    def owe(self, server_id: str) -> None:
        if server_id in self._seqs:
            self.owed[server_id] = None

    def owe_all(self) -> None:
        self.owed = dict.fromkeys(self._seqs)

    def take(self, changes: list[Change]) -> list[tuple[str, bytes]]:
        """Return what servers must hear before devices hear of these changes."""
        if not (self._seqs or self._listed):
            return []
        news: dict[str, Levels] = {}
        for change in changes:
            user = change.user
            before, server = self._listed.pop(user.id, None), None if change.left else user.server
            if before is not None and (server is None or server.id != before[0]):
                news.setdefault(before[0], {})[user.id] = None
            if server is not None and server.id in self._seqs:
                now = self._listed[user.id] = server.id, self._names[user.level], user.terms.room
                if now != before:
                    news.setdefault(server.id, {})[user.id] = now[1]
        messages, budget = list[tuple[str, bytes]](), _USERS_A_BATCH
        for server_id, levels in news.items():
            if server_id in self.owed:
                messages += self._full(server_id)
            elif server_id in self._seqs:
                messages += self._messages(server_id, levels, full=False)
        while self.owed and budget > 0:
            server_id = next(reversed(self.owed))
            server = self._allocator.servers.get(server_id)
            budget -= 5 + (server.size if server else 0)
            messages += self._full(server_id)
        return messages

    def _full(self, server_id: str) -> Iterator[tuple[str, bytes]]:
        del self.owed[server_id]
        server = self._allocator.servers.get(server_id)
        levels: Levels = {}
        for user in server.users if server else ():
            level = levels[user.id] = self._names[user.level]
            self._listed[user.id] = server_id, level, user.terms.room
        return self._messages(server_id, levels, full=True)

    def _messages(self, server_id: str, levels: Levels, *, full: bool) -> Iterator[tuple[str, bytes]]:
        rooms = {user: room for user, level in levels.items() if level and (room := self._listed[user][2])}
        parts = list(_cut(levels, rooms))
        for index, part in enumerate(parts):
            self._seqs[server_id] += 1
            message = Roster(self._seqs[server_id], part, full and not index, index < len(parts) - 1)
            message.rooms = {user: rooms[user] for user in part if user in rooms}
            message.leaving = full and self._health.state(server_id) in ANNOUNCED
            yield self._topics.server(server_id, "roster"), _encode(message)


def _cut(levels: Levels, rooms: dict[str, str]) -> Iterator[Levels]:
    part: Levels = {}
    size = 0
    for user, level in levels.items():
        size += 4 * (len(user) + len(level or "")) + 8  # at most four bytes a character
        size += 4 * (len(user) + len(rooms[user])) + 8 if user in rooms else 0
        if size > _MESSAGE_BYTES:
            yield part
            part, size = {}, 0
        part[user] = level
    yield part
