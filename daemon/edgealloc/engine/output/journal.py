"""What became of each change: its rev, its payload, its record, and the recent past for `explain`."""

from collections import OrderedDict

import msgspec

from edgealloc.core.allocator import Allocator
from edgealloc.core.entities import NEVER, User
from edgealloc.core.events import Change
from edgealloc.core.plan import Motive
from edgealloc.engine.context import Context
from edgealloc.protocol.messages import Assignment
from edgealloc.store.records import ClearRecord, Report, RoomRecord, UserRecord, write_place

from .tally import Seat, Tally

CLEAR_AGE_S = 3600.0  # twice the time between Mosquitto's default saves
_STORY_USERS = 20_000
_STORY_LENGTH = 5
_encode = msgspec.json.Encoder().encode


class Entry(msgspec.Struct, gc=False):
    """One assignment in a user's recent past."""

    at: float
    rev: int
    server: str | None
    level: str | None
    cause: object
    motive: Motive | None


class Journal:
    """Numbers the changes, and knows what each user's topic and record should hold."""

    def __init__(self, allocator: Allocator, context: Context) -> None:
        self._allocator, self._context, self._clock = allocator, context, context.clock
        self._levels = allocator.model.levels
        self._qoe = [round(level.qoe, 3) for level in self._levels]
        # Starting from the clock keeps revs rising even after a state was deleted or restored.
        self.rev = int(context.clock.wall * 1e6)
        self.revs: dict[str, int] = {}  # by user
        self.clears: OrderedDict[str, float] = OrderedDict()
        self.stories: OrderedDict[str, tuple[Entry, ...]] = OrderedDict()
        self.unknown_users: list[str] = []  # users whose assignment the broker retains from another state
        self.tally = Tally(context.settings.hold_s)
        self._changed_rooms: set[str] = set()
        allocator.on_room_change(self._changed_rooms.add)
        self.moves = 0
        self.level_changes = 0

    def seat(self, user: User) -> Seat:
        return (user.server.id, self._levels[user.level].name) if user.server else None

    def assignment(self, user: User) -> Assignment:
        rev, room = self.revs.get(user.id, 0), user.terms.room
        if user.server is None:
            cloud = self._context.settings.cloud_endpoint
            return Assignment(
                user=user.id, server=None, endpoint=cloud, level=None, qoe=0, reason=user.reason, room=room, rev=rev
            )
        level, qoe, spec = self._levels[user.level].name, self._qoe[user.level], user.server.spec
        return Assignment(
            user=user.id, server=spec.id, endpoint=spec.endpoint, level=level, qoe=qoe, room=room, rev=rev
        )

    def payload(self, user_id: str) -> bytes | None:
        """Return what the user's topic should hold, or None if nothing is known or a new rev is on its way."""
        if user := self._allocator.users.get(user_id):
            return None if user in self._allocator.unannounced else _encode(self.assignment(user))
        return b"" if user_id in self.clears else None

    def record(self, user_id: str, gateway: str, claims: dict[str, int] | None) -> UserRecord | ClearRecord | None:
        """Return what to store of a user, and bring the tally up to date with it."""
        user = self._allocator.users.get(user_id)
        if user is None:
            self.tally.leave(user_id, self._clock.now)
            return ClearRecord(self.clears[user_id]) if user_id in self.clears else None
        seat = self.seat(user)
        self.tally.see(user_id, seat, user.terms.priority, self._clock.now)
        record = UserRecord(gateway, user.arrival, self.revs[user_id], None, None, *(seat or (None, None)))
        record.claims = claims
        write_place(record, user.where, user.terms)
        if user in self._allocator.lingering:
            record.deferred = Report()
            if reported := self._allocator.reported(user_id):
                write_place(record.deferred, *reported)
        if user.changed_at > NEVER:
            record.changed_at = round(user.changed_at, 3)
        return record

    def take_room_records(self) -> dict[str, object]:
        saved = {name: self._allocator.saved_room(name) for name in self._changed_rooms}
        self._changed_rooms.clear()
        return {
            name: room and RoomRecord(room.server, room.size, room.opened, room.kept) for name, room in saved.items()
        }

    def take(self, changes: list[Change]) -> dict[str, bytes]:
        """Number the core's changes, and return their payloads in the order of publishing."""
        payloads, stories, now = {}, self.stories, self._clock.wall
        for user_id in self.unknown_users:
            if user_id not in self._allocator.users:
                self.clears.pop(user_id, None)
                self.clears[user_id], payloads[user_id] = now, b""
        self.unknown_users.clear()
        for change in changes:
            user = change.user
            story = stories.pop(user.id, ())
            self.clears.pop(user.id, None)
            if change.left:
                self.clears[user.id], payloads[user.id] = now, b""
                self.revs.pop(user.id, None)
                continue
            self.rev = self.revs[user.id] = self.rev + 1
            self.moves += change.moved
            self.level_changes += change.relevelled
            assignment = self.assignment(user)
            payloads[user.id] = _encode(assignment)
            entry = Entry(now, self.rev, assignment.server, assignment.level, change.cause, change.motive)
            stories[user.id] = (*story[1 - _STORY_LENGTH :], entry)
            if len(stories) > _STORY_USERS:
                stories.popitem(last=False)
        return payloads

    def expire_clears(self, unconfirmed: set[str]) -> list[str]:
        """Forget the clears that are too old or too many, as far as the broker has confirmed them."""
        expired: list[str] = []
        excess, cutoff = len(self.clears) - self._context.settings.limits.recent_clears, self._clock.wall - CLEAR_AGE_S
        for user_id, at in self.clears.items():
            if user_id in unconfirmed or (len(expired) >= excess and at > cutoff):
                break
            expired.append(user_id)
        for user_id in expired:
            del self.clears[user_id]
        return expired
