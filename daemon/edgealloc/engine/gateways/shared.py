"""Users who belong to no gateway. Any gateway may place them, renew them, or say that they have left.

A user's place and its terms each keep the stamp of the request that last set them, and only a later request changes
them. A leave sets both, and its record is kept for a day, so that a gateway that was cut off cannot undo it.
A user who has only fallen silent is *dormant* for that day: a renewal brings it back, and a fix its terms.
"""

import contextlib
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from math import inf

from msgspec.structs import replace

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Gather, Place
from edgealloc.core.model import NO_TERMS, Terms, Where
from edgealloc.engine.context import Cause, Context
from edgealloc.engine.output.journal import Journal
from edgealloc.protocol.decode import where_json
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Placement
from edgealloc.protocol.sharing import Entry, Request
from edgealloc.protocol.terms import terms_json
from edgealloc.store.records import Report, SharedRecord, read_place, write_place
from edgealloc.system.host import host

from . import devices
from .admission import Admission
from .claims import digest
from .feeds import Feeds
from .idleness import IdleTimers
from .owners import Owners
from .registry import Gateway

_KEPT_S = 86_400.0
_MOST_DEPARTED = 100_000
_RECONNECT_S = 3.0  # gateways may need so much longer than the daemon to find the broker again
_USUAL_IDLE_S = 120.0  # for a user whose record an earlier release has lost
ROOM = "room/"  # before a room's id, as the key of its end; no user's id has a slash


class SharedUsers:
    """Keeps such users, with their stamps and timers, and those who have lately left."""

    def __init__(self, allocator: Allocator, owners: Owners, journal: Journal, context: Context) -> None:
        self._allocator, self._owners, self._journal = allocator, owners, journal
        self._clock, self._slice = context.clock, host().slice_size
        self.present: dict[str, SharedRecord] = {}
        self.departed: OrderedDict[str, SharedRecord] = OrderedDict()  # the earliest first
        self.dirty: set[str] = set()
        self._timers, self._expiring = IdleTimers(), False
        self.feeds = Feeds(context, self._entry)
        owners.on_taken, owners.is_old_word = self.depart, self.is_old_word

    # One user

    def record(self, user_id: str) -> SharedRecord:
        return self.present.get(user_id) or self.departed.get(user_id) or SharedRecord()

    def last_gateway(self, user_id: str) -> str:
        """Return the gateway that owns a user, or that last placed it."""
        owner = self._owners.of[user_id]
        return self.record(user_id).gateway if owner is self._owners.nobody else owner.id

    def _dormant(self, record: SharedRecord) -> tuple[Where | None, Terms]:
        """Return what is left of a user who is away, unless its room has been ended meanwhile."""
        report = record.dormant
        terms = (report and report.terms) or NO_TERMS
        room = self.departed.get(ROOM + terms.room) if terms.room else None
        if room and (room.left_at or 0) >= (record.left_at or 0) and max(room.ends, default=inf) > record.terms_us:
            return None, NO_TERMS
        return read_place(report) if report and (report.position or report.named is not None) else None, terms

    def merged(self, gateway: Gateway, share: Request, stamp_us: int) -> Place | None:
        """Return what holds for the user after this request, or None if the request is too late."""
        record, reported = self.record(share.user), self._allocator.reported(share.user)
        where, terms = reported or self._dormant(record)
        if share.where is None and where is None:
            raise FieldError("lat", "is missing; a user who is not present needs lat and lon, servers, or anywhere")
        if share.user not in self.present and stamp_us <= record.placed_us:  # it has left, or been taken, since
            return None
        if share.where is not None and stamp_us > record.placed_us:
            where = share.where
        if share.terms is not None and stamp_us > record.terms_us and not (share.if_absent and share.terms == NO_TERMS):
            terms = share.terms
        cause = Cause("move" if reported else "join", share.user, gateway.id)
        return None if where is None else Place(share.user, where, terms, at=self._clock.wall, cause=cause)

    def share(self, gateway: Gateway, share: Request) -> None:
        place = self.admit(gateway, share, self._owners.admission())
        reported = self._allocator.reported(share.user)
        if place and reported and place.terms.room not in (None, reported[1].room):  # it must not linger outside
            self._allocator.apply(Gather([place], at=place.at, cause=place.cause))
        elif place and (place.where, place.terms) != reported:
            self._allocator.apply(place)

    def admit(self, gateway: Gateway, share: Request, admission: Admission) -> Place | None:
        """Note a join or a move, and return what to tell the core, if anything."""
        record, reported = self.record(share.user), self._allocator.reported(share.user)
        stamp_us = share.stamp_us or record.next_us
        if share.if_absent and reported:
            self.renew(gateway, [share.user], share.idle_s)
            return None
        if (place := self.merged(gateway, share, stamp_us)) is None:
            return None
        admission.check(place.user, place.where, place.terms)
        record = self.hold(gateway, share, stamp_us)
        if share.fix is None or not isinstance(share.where, tuple) or stamp_us <= record.placed_us:
            return place
        before = reported[0] if reported else None
        where = devices.position_after(record, before, share.where, share.fix, self._clock.wall)
        if where is not None:
            record.placed_us = stamp_us
        elif before is not None:
            where = before
        return place if where is None or where is place.where else replace(place, where=where)

    def hold(self, gateway: Gateway, share: Request, stamp_us: int) -> SharedRecord:
        """Make the user a shared one, note the request's stamp, and start its timer."""
        name, record = share.user, self.record(share.user)
        if name not in self.present:
            self.departed.pop(name, None)
            record = self.present[name] = SharedRecord(
                placed_us=record.placed_us, terms_us=record.terms_us, room_end=record.room_end, former=record.former
            )
            self._note_owner(name, record)
        self._owners.disown(name, gateway)
        # A backend's request must not cut short the time of a phone that seldom reports.
        record.idle_s = max(share.idle_s, record.idle_s if record.devices and not share.fix else 0)
        record.gateway = gateway.id
        if share.if_absent:  # a guess, over which any request counts; 0 is left for a user who is not known
            record.placed_us = max(record.placed_us, 1)
        else:
            if share.where is not None and share.fix is None and stamp_us > record.placed_us:
                record.placed_us, record.accuracy_m = stamp_us, 0.0
            if share.terms is not None:
                record.terms_us = max(record.terms_us, stamp_us)
        self._timers.start(name, self._clock.now, record.idle_s)
        self.dirty.add(name)
        return record

    def leave(self, gateway: Gateway, user_id: str, stated_us: int | None, *, at_once: bool = False) -> None:
        record, reported = self.record(user_id), self._allocator.reported(user_id)
        stamp_us = stated_us or record.next_us
        if stamp_us > record.placed_us:
            record.placed_us, record.terms_us = stamp_us, max(stamp_us, record.terms_us)
            self._note_owner(user_id, record)
            self.depart(user_id, record=record)
            self._owners.end(user_id, Cause("leave", user_id, gateway.id), at_once=at_once)
        elif reported and user_id in self.present and stamp_us > record.terms_us:  # it came back, without its terms
            self.share(gateway, Request("move", user_id, None, NO_TERMS, record.idle_s, stamp_us))
        elif user_id in self.departed and stamp_us > record.terms_us:  # and has gone again
            record.terms_us = stamp_us
            self.depart(user_id, record.dormant and replace(record.dormant, terms=None))

    def _note_owner(self, user_id: str, record: SharedRecord) -> None:
        owner, reported = self._owners.of.get(user_id, self._owners.nobody), self._allocator.reported(user_id)
        if owner is not self._owners.nobody and reported:
            record.former = owner.id, owner.boot, digest(*reported)

    def is_old_word(self, gateway: Gateway, said: Placement) -> bool:
        """Return whether a user's former owner, who knows nothing of requests since, only says again what it said."""
        record = self.present.get(said.user) or self.departed.get(said.user)
        if record is None or record.former is None or record.dormant or self._owners.of.get(said.user) is gateway:
            return False
        return record.former == (gateway.id, gateway.boot, digest(said.where, said.terms or NO_TERMS))

    def let_go(self, gateway: Gateway, user_id: str) -> None:
        """The gateway says that the user has left it, so whatever it says of the user next is news."""
        record = self.present.get(user_id) or self.departed.get(user_id)
        if record and record.former and record.former[0] == gateway.id:
            record.former = None
            self.dirty.add(user_id)

    def lose_device(self, gateway: Gateway, user_id: str, device: str, stamp_us: int | None) -> None:
        record = self.present.get(user_id)
        if record is None or not record.devices or device not in record.devices:
            return
        self.dirty.add(user_id)
        if device != next(iter(record.devices)):
            del record.devices[device]
        elif (stamp_us or record.next_us) > record.placed_us:
            if other := devices.successor(record, device, self._clock.wall):
                self.share(gateway, Request("move", user_id, other.position, None, record.idle_s, stamp_us))
                record.accuracy_m = other.accuracy_m
            elif reported := self._allocator.reported(user_id):  # a lost link says nothing of its terms
                record.placed_us = stamp_us or record.next_us
                self.depart(user_id, Report(terms=reported[1]))
                self._owners.end(user_id, Cause("leave", user_id, gateway.id))

    def renew(self, gateway: Gateway, users: Iterable[str], idle_s: float) -> list[str]:
        """Return those who were said to have left."""
        present, until, now, gone = self.present, self._timers.until, self._clock.now, []
        for user_id in users:
            if user_id in self.departed and not self._wake(gateway, user_id):
                gone.append(user_id)
            elif record := present.get(user_id):
                until[user_id] = max(until[user_id], now + record.idle_s, now + idle_s)
        return gone

    def _wake(self, gateway: Gateway, user_id: str) -> bool:
        """Bring a user back if it has only fallen silent. Return False if it was said to have left."""
        record = self.departed[user_id]
        if self._allocator.reported(user_id):  # a gateway owns it
            return True
        if (where := self._dormant(record)[0]) is not None:
            with contextlib.suppress(FieldError):  # a limit has been reached meanwhile
                self.share(gateway, Request("move", user_id, where, idle_s=record.idle_s, if_absent=True))
            return True
        return bool(record.dormant and not record.dormant.position and record.dormant.named is None)  # its link is lost

    def adopt(self, gateway: Gateway, idle_s: float) -> Iterator[None]:
        """Share the users that an earlier release of this gateway owned."""
        self._owners.excuse(gateway)
        for index, user_id in enumerate(list(gateway.users), start=1):
            if user_id in gateway.users and self._allocator.reported(user_id):
                self.hold(gateway, Request("move", user_id, idle_s=idle_s, if_absent=True), 0)
            if not index % self._slice:
                yield

    # Departures and time

    def depart(self, key: str, dormant: Report | None = None, record: SharedRecord | None = None) -> None:
        record = record or self.record(key)
        record.left_at, record.dormant, record.devices = self._clock.wall, dormant, None
        self.present.pop(key, None)
        self._timers.until.pop(key, None)
        self.departed.pop(key, None)
        self.departed[key] = record
        self.dirty.add(key)

    @property
    def deadline(self) -> float:
        return self._timers.due

    def expire(self, heard_until: float) -> Iterator[None] | None:
        """Return the work of ending the silent users, if there is any. Forget old departures."""
        departed, before = self.departed, self._clock.wall - _KEPT_S
        while departed and (len(departed) > _MOST_DEPARTED or (next(iter(departed.values())).left_at or 0) < before):
            self.dirty.add(departed.popitem(last=False)[0])
        if self._expiring or self._timers.due > heard_until:
            return None
        self._expiring = True
        return self._end_silent(heard_until)

    def _end_silent(self, heard_until: float) -> Iterator[None]:
        work = 0
        try:
            for user_id in self._timers.ended(heard_until):
                if user_id is not None and (reported := self._allocator.reported(user_id)):
                    self.depart(user_id, write_place(Report(), *reported))
                    self._owners.end(user_id, Cause("idle", user_id), at_once=True)
                work += 1 if user_id is None else 20  # a leave costs about so many looks at a timer
                if work >= 20 * self._slice:
                    work = 0
                    yield
        finally:
            self._expiring = False

    def restart_timers(self) -> None:
        """Renewals are not stored, and could not be heard while the daemon or the broker was away."""
        for user_id, record in self.present.items():
            self._timers.start(user_id, self._clock.now + _RECONNECT_S, record.idle_s)
            for device in record.devices.values() if record.devices and len(record.devices) > 1 else ():
                device.heard_at = self._clock.wall

    # What is stored and told

    def restore(self, records: Iterable[tuple[str, SharedRecord]]) -> None:
        """Call it after the users are restored. An earlier release may have run since, and changed only those."""
        stored = dict(records)
        for user_id in self._owners.nobody.users:
            if self._allocator.reported(user_id):
                record = stored.pop(user_id, None)
                self.present[user_id] = record if record and record.left_at is None else SharedRecord(_USUAL_IDLE_S)
        self.departed.update(sorted(stored.items(), key=lambda pair: pair[1].left_at or 0))
        records_now = [*self.present.values(), *self.departed.values()]
        self.feeds.stamps.see(max((record.next_us for record in records_now), default=0), self._clock.wall)
        self.restart_timers()

    def take(self, changed: set[str]) -> tuple[dict[str, object], list[tuple[str, bytes]]]:
        """Return the records to store, and the feeds' messages about these users and those of the records."""
        dirty, self.dirty = self.dirty, set()
        records: dict[str, object] = {key: self.present.get(key) or self.departed.get(key) for key in dirty}
        told = sorted(key for key in changed | dirty if not key.startswith(ROOM)) if self.feeds.is_followed else []
        return records, self.feeds.take(told)

    def _entry(self, user_id: str) -> Entry:
        reported, record = self._allocator.reported(user_id), self.present.get(user_id)
        if reported is None or user_id not in self._journal.revs:
            return Entry(user_id, None, self.record(user_id).placed_us)
        assignment = self._journal.assignment(self._allocator.users[user_id])
        if record is None:
            return Entry(user_id, assignment)
        where, terms = where_json(reported[0]), None if reported[1] == NO_TERMS else terms_json(reported[1])
        return Entry(user_id, assignment, record.placed_us, **where, terms=terms, fix=devices.last_fix(record))
