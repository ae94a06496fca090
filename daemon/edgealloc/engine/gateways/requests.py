"""The requests of gateways that stand in for each other, and above all those about whole rooms.

A room's end concerns whoever was a member at its stamp. A request that comes late can show that this was one user more,
or one fewer, than the daemon knew of.
"""

from collections.abc import Iterator
from math import inf

from msgspec.structs import replace

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Gather
from edgealloc.core.model import NO_TERMS
from edgealloc.engine.context import Cause, Context
from edgealloc.protocol.decode import USER_KEYS, decode_room
from edgealloc.protocol.fields import FieldError, fields_of
from edgealloc.protocol.messages import Snapshot
from edgealloc.protocol.sharing import Request
from edgealloc.store.records import Report, RoomEnd, SharedRecord, read_place, write_place
from edgealloc.system.host import host

from .owners import Owners
from .parts import Parts
from .registry import Gateway
from .shared import ROOM, SharedUsers

# All gateways follow the fastest clock, which must leave stamps to count on. Ours may be the wrong one, by decades.
_MOST_AHEAD_US = 100 * 365 * 86_400 * 10**6
_ENDS_KEPT = 8  # of one room


class Requests:
    """Applies each request to the shared users, and gives its receipt."""

    def __init__(self, allocator: Allocator, owners: Owners, users: SharedUsers, context: Context) -> None:
        self._allocator, self._owners, self._users = allocator, owners, users
        self._context, self._clock, self._slice = context, context.clock, host().slice_size
        self._parts = Parts(context)

    def apply(self, gateway: Gateway, request: Request) -> Iterator[None]:
        """Raise `FieldError`, and change nothing, if the request cannot be met."""
        user, stamp_us = request.user, request.stamp_us
        if stamp_us is not None:
            if stamp_us > self._users.feeds.stamps.read(self._clock.wall) + _MOST_AHEAD_US:
                raise FieldError("stamp_us", "is over a century ahead of the daemon's clock; set the gateway's clock")
            self._users.feeds.stamps.see(stamp_us, self._clock.wall)
        match request:
            case Request("join" | "move"):
                if request.terms is not None and not request.if_absent:
                    self._review_room_end(gateway, user, request.terms.room, stamp_us)
                self._users.share(gateway, request)
                self._follow_room(gateway, user, (request.terms or NO_TERMS).room, stamp_us)
            case Request("leave", device=str(device)):
                self._users.lose_device(gateway, user, device, stamp_us)
            case Request("leave"):
                self._review_room_end(gateway, user, None, stamp_us)
                self._users.leave(gateway, user, stamp_us)
            case Request("renew"):
                if (gone := self._users.renew(gateway, request.users, request.idle_s)) and request.receipt is not None:
                    raise FieldError("users", f"{gone[0]} has left", "has_left")
            case Request("join_room", members=Snapshot() as part):
                if (whole := part if part.parts == 1 else self._parts.add(gateway.id, part, self._clock.now)) is None:
                    return
                self._join_room(gateway, request, whole.users)
            case Request("leave_room"):
                yield from self._leave_room(gateway, request.room, stamp_us)
            case Request("follow"):
                yield from self._users.adopt(gateway, request.idle_s)
                yield from self._users.feeds.follow(gateway.id, request, self._allocator.users)
                self._parts.expire(self._clock.now)
        if request.receipt is not None:
            self._users.feeds.answer(gateway.id, request.receipt)

    def _join_room(self, gateway: Gateway, request: Request, users: list[object]) -> None:
        room, stated_us, levels = request.room, request.stamp_us, [level.name for level in self._allocator.model.levels]
        named = [(fields_of(item, USER_KEYS, "users").get("user"), item) for item in users]
        joins = decode_room(room, named, self._context.settings.limits, levels)
        members = [replace(join, idle_s=request.idle_s) for join in joins]
        for share in members:
            self._review_room_end(gateway, share.user, room, stated_us)
        stamp_us = stated_us or max(self._users.record(share.user).next_us for share in members)
        placed = [(share, place) for share in members if (place := self._users.merged(gateway, share, stamp_us))]
        admission = self._owners.admission()
        for _, place in placed:
            admission.check(place.user, place.where, place.terms)
        together = [place for _, place in placed if place.terms.room == room]  # a later request may have moved one
        gather = Gather(together, at=self._clock.wall, cause=Cause("room", room, gateway.id))
        if together and (reason := self._allocator.refusal(gather)):
            raise FieldError("members", f"no server can take them all: {reason}", reason)
        for share, place in placed:
            self._users.hold(gateway, share, stamp_us)
            if place.terms.room != room:
                self._allocator.apply(place)
        if together:
            self._allocator.apply(gather)
        for place in together:
            self._follow_room(gateway, place.user, room, stated_us)

    def _leave_room(self, gateway: Gateway, room_id: str, stamp_us: int | None) -> Iterator[None]:
        ends = self._users.record(ROOM + room_id).ends
        if stamp_us is None:
            self._users.depart(ROOM + room_id)
        elif stamp_us not in ends:
            self._users.depart(ROOM + room_id, record=SharedRecord(ends=tuple(sorted([*ends, stamp_us])[-_ENDS_KEPT:])))
            if ends and stamp_us < ends[-1]:  # those who left at a later end may have left at this one
                for user_id, record in [*self._users.present.items(), *self._users.departed.items()]:
                    end = record.room_end
                    if end and end.room == room_id and self._review_room_end(gateway, user_id, None, stamp_us):
                        self._users.leave(gateway, user_id, stamp_us)
        room = self._allocator.rooms.get(room_id)
        for index, user_id in enumerate([user.id for user in room.members] if room else (), start=1):
            reported = self._allocator.reported(user_id)
            if reported and reported[1].room == room_id and (stamp_us or inf) > self._users.record(user_id).terms_us:
                self._leave_with_room(gateway, user_id, stamp_us)
            if not index % self._slice:
                yield

    def _follow_room(self, gateway: Gateway, user_id: str, room: str | None, stamp_us: int | None) -> None:
        """A join that comes late leaves again, if its room was ended after it was made."""
        if room is not None and stamp_us == self._users.record(user_id).terms_us:
            for end_us in [end_us for end_us in self._users.record(ROOM + room).ends if end_us > stamp_us][:1]:
                self._leave_with_room(gateway, user_id, end_us)

    def _leave_with_room(self, gateway: Gateway, user_id: str, stamp_us: int | None) -> None:
        record, reported = self._users.present.get(user_id), self._allocator.reported(user_id)
        if record and reported and reported[1].room and stamp_us:
            place = write_place(Report(), reported[0], NO_TERMS)
            record.room_end = RoomEnd(reported[1].room, stamp_us, record.placed_us, record.terms_us, place)
        self._users.leave(gateway, user_id, stamp_us, at_once=True)  # the next match may need the seats

    def _review_room_end(self, gateway: Gateway, user_id: str, room: str | None, stamp_us: int | None) -> bool:
        """Undo a user's leave with its room, if this request took it out of that room earlier and only comes now."""
        record = self._users.record(user_id)
        if not ((end := record.room_end) and stamp_us and end.terms_us < stamp_us < end.at_us == record.terms_us):
            return False
        self._users.dirty.add(user_id)
        if room == end.room:
            end.terms_us = stamp_us
            return False
        record.room_end, record.terms_us = None, end.terms_us
        if record.placed_us == end.at_us:
            record.placed_us = end.placed_us
            where = read_place(end.place)
            self._users.share(gateway, Request("move", user_id, where, idle_s=record.idle_s, if_absent=True))
        return True
