"""What became of each change: its rev, its payload, its record, and the recent past for `explain`."""

from collections import OrderedDict

import msgspec

from edgealloc.core.allocator import Allocator
from edgealloc.core.entities import User
from edgealloc.protocol.messages import Assignment
from edgealloc.settings.schema import Settings
from edgealloc.store.records import ClearRecord, UserRecord

from .clock import Clock

CLEAR_AGE_S = 3600.0  # twice the time between Mosquitto's default saves
_STORY_USERS = 20_000
_STORY_LENGTH = 5
_encode = msgspec.json.Encoder().encode


class Entry(msgspec.Struct, gc=False):
    at: float
    rev: int
    server: str | None
    level: str | None
    cause: object


class Journal:
    def __init__(self, allocator: Allocator, settings: Settings, clock: Clock) -> None:
        self._clock = clock
        self._allocator = allocator
        self._levels = allocator.model.levels
        self._settings = settings
        # Starting from the clock keeps revs rising even after a state was deleted or restored.
        self.rev = int(clock.wall * 1e6)
        self.stored_rev = 0  # the highest in the store
        self.clears: OrderedDict[str, float] = OrderedDict()
        self.stories: OrderedDict[str, tuple[Entry, ...]] = OrderedDict()
        self.strangers: list[str] = []  # users whose assignment the broker retains from another state
        self.moves = 0
        self.level_changes = 0

    def assignment(self, user: User) -> Assignment:
        if user.server is None:
            reason = "no_capacity" if user.group.servers else "no_coverage"
            cloud = self._settings.cloud_endpoint
            return Assignment(user=user.id, server=None, endpoint=cloud, level=None, qoe=0, reason=reason, rev=user.rev)
        level, spec = self._levels[user.level], user.server.spec
        qoe = round(level.qoe, 3)
        return Assignment(user=user.id, server=spec.id, endpoint=spec.endpoint, level=level.name, qoe=qoe, rev=user.rev)

    def payload(self, user_id: str) -> bytes | None:
        """Return what the user's topic should hold, or None if nothing is known of the user."""
        if user := self._allocator.users.get(user_id):
            return _encode(self.assignment(user))
        return b"" if user_id in self.clears else None

    def record(self, user_id: str) -> UserRecord | ClearRecord | None:
        user = self._allocator.users.get(user_id)
        if user is None:
            return ClearRecord(self.clears[user_id]) if user_id in self.clears else None
        position = (user.lat, user.lon) if user.named is None else None
        place = (user.server.id, self._levels[user.level].name) if user.server else (None, None)
        return UserRecord(user.gateway, user.arrival, user.rev, position, user.named, *place)

    def take(self) -> dict[str, bytes]:
        """Number the core's changes, and return their payloads in the order of publishing."""
        payloads, stories, now = {}, self.stories, self._clock.wall
        for user_id in self.strangers:
            if user_id not in self._allocator.users:
                self.clears.pop(user_id, None)
                self.clears[user_id], payloads[user_id] = now, b""
        self.strangers.clear()
        for change in self._allocator.changes():
            user = change.user
            story = stories.pop(user.id, ())
            self.clears.pop(user.id, None)
            if change.left:
                self.clears[user.id], payloads[user.id] = now, b""
                continue
            self.rev = user.rev = self.rev + 1
            self.moves += change.moved
            self.level_changes += change.relevelled
            assignment = self.assignment(user)
            payloads[user.id] = _encode(assignment)
            entry = Entry(now, user.rev, assignment.server, assignment.level, change.cause)
            stories[user.id] = (*story[1 - _STORY_LENGTH :], entry)
            if len(stories) > _STORY_USERS:
                stories.popitem(last=False)
        return payloads

    def expire_clears(self, unconfirmed: set[str]) -> list[str]:
        """Forget the clears that are too old or too many, as far as the broker has confirmed them."""
        expired: list[str] = []
        excess, cutoff = len(self.clears) - self._settings.limits.recent_clears, self._clock.wall - CLEAR_AGE_S
        for user_id, at in self.clears.items():
            if user_id in unconfirmed or (len(expired) >= excess and at > cutoff):
                break
            expired.append(user_id)
        for user_id in expired:
            del self.clears[user_id]
        return expired
