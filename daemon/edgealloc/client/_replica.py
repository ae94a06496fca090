"""A gateway's copy of every user's assignment, from the daemon's feed."""

from collections.abc import Callable

from edgealloc.protocol.messages import Assignment
from edgealloc.protocol.sharing import Entry, Feed


class Replica:
    """Keeps what it last heard, until a later message or a whole new listing says otherwise."""

    def __init__(self, on_entry: Callable[[Entry, Entry | None], None]) -> None:
        """`on_entry` is called with each entry, and the one that it replaces."""
        self._on_entry = on_entry
        self.entries: dict[str, Entry] = {}  # of those who are present
        self.rooms: dict[str, dict[str, Assignment]] = {}
        self.shared = 0  # users whom no gateway owns
        self.is_informed = False  # it has had a whole listing, in this run or an earlier one
        self.cloud_endpoint: str | None = None
        self._unlisted: set[str] | None = None  # while a listing comes in

    def hear(self, message: Feed) -> None:
        if message.seq == 1:
            self._unlisted = set(self.entries)
        self.cloud_endpoint = message.cloud_endpoint
        for entry in message.users:
            self.put(entry)
        if self._unlisted is not None:
            self._unlisted.difference_update(entry.user for entry in message.users)
            if message.listed:
                for user in sorted(self._unlisted):
                    self.put(Entry(user, stamp_us=0))
                self._unlisted, self.is_informed = None, True

    def put(self, entry: Entry) -> None:
        user, now = entry.user, entry.assignment
        old = self.entries.get(user)
        had = old.assignment if old else None
        self.shared += (now is not None and entry.stamp_us is not None) - (old is not None and old.stamp_us is not None)
        if had and had.room is not None and not (now and now.room == had.room):
            del self.rooms[had.room][user]
            if not self.rooms[had.room]:
                del self.rooms[had.room]
        if now is None:
            self.entries.pop(user, None)
        else:
            self.entries[user] = entry
            if now.room is not None:
                self.rooms.setdefault(now.room, {})[user] = now
        self._on_entry(entry, old)
