"""The facts about users: one comes, moves, lingers or leaves. The scheduler decides what follows."""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from . import filters, hosts
from .alarms import Alarms
from .entities import DRAINING, NEVER, Choices, Kind, Room, Server, User
from .events import Deferred, Leave, Place
from .model import ANYWHERE, Terms, Where
from .scheduler import Scheduler
from .state import State


class FormerSeat(NamedTuple):
    """What a user had, while it is out of the indexes."""

    server: Server | None = None
    level: int | None = None
    settled_as: Kind | None = None  # its kind, unless the levels there were to be decided anyway


_NO_SEAT = FormerSeat()


class Users:
    """Keeps each user's choices and room up to date, and tells the scheduler who needs a place."""

    def __init__(self, state: State, scheduler: Scheduler) -> None:
        self._state, self._scheduler = state, scheduler
        self.openings: Alarms[Room] = Alarms()  # the rooms that wait for members, by their first join
        self.on_linger_end: Callable[[str], None] = lambda user_id: None  # the user's deferred report has been applied

    def is_here(self, user: User) -> bool:
        return self._state.users.get(user.id) is user

    def choices(self, user: User, home: Server | None, *, waits: bool = False) -> Choices:
        with_losses = self._scheduler.policy.weighs_round_trips
        return filters.choices(self._state, user, home, waits=waits, with_losses=with_losses)

    def rechoose(self, user: User) -> Choices:
        self._state.ledger.touch(user)
        return self.choices(user, user.server, waits=user.server is None)

    def regroup(self, user: User, choices: Choices, *, afresh: bool = False, always: bool = False) -> None:
        """Give the user new choices. It keeps its seat if it may. If not, `afresh` makes it a newcomer."""
        if always or choices != user.group.choices:
            seat = self._take_out(user)
            self._state.enter_group(user, choices)
            self._put_back(user, seat, afresh=afresh)

    def _take_out(self, user: User) -> FormerSeat:
        state, home = self._state, user.server
        level = None if home is None or user in home.arriving else user.level
        seat = FormerSeat(home, level, None if home in state.unsettled else user.group.kind)
        state.leave_group(user)
        return seat

    def _put_back(self, user: User, seat: FormerSeat, *, afresh: bool) -> None:
        if seat.server is not None and seat.server in user.group.servers:
            self._state.put(user, seat.server, seat.level and min(seat.level, user.group.kind.top))
            if user.group.kind == seat.settled_as:
                self._state.unsettled.pop(seat.server, None)
            if user.group.binding is DRAINING:
                self._scheduler.place(user)
        elif afresh or seat.server:
            self._scheduler.place(user, must=not afresh)
        else:
            self._scheduler.wait(user)

    def settle(self, cause: object) -> None:
        """End an event: decide all that follows from it, and give everyone a level."""
        state = self._state
        self._scheduler.run()
        while state.provisional and (outdated := list(filter(self._is_outdated, state.ledger.touched))):
            for user in filter(self._is_outdated, outdated):
                if user in state.lingering and (user.server is None or user.party is user):
                    self.end_linger(user)  # it has lost the seat that it lingered in
                else:
                    self.regroup(user, self.rechoose(user), afresh=True)
                self._scheduler.run()
        self._scheduler.settle()
        state.ledger.close_event(cause)

    def _is_outdated(self, user: User) -> bool:
        has_moved = self._state.provisional.get(user, user.server) is not user.server
        return has_moved or (user.server is None and user in self._state.lingering)

    # Reports

    def report(self, report: Place | Leave) -> None:
        """Apply a report, or hold it back if it would take a served user off its server."""
        state, user = self._state, self._state.users.get(report.user)
        if not (state.tuning.linger_s and user and user.server) or (
            report.at_once
            if isinstance(report, Leave)
            else filters.can_keep(report.where, report.terms, user.server.spec, state.tuning)
        ):
            self._apply(report)
            return
        state.lingering.setdefault(user, Deferred(report, state.now)).report = report
        self.regroup(user, self.rechoose(user))
        if user.room:
            state.changed_rooms[user.room] = None

    def end_linger(self, user: User) -> object:
        """Apply the user's deferred report, and return its cause."""
        report = self._state.lingering[user].report
        self._apply(report)
        self.on_linger_end(user.id)
        return report.cause

    def _apply(self, report: Place | Leave) -> None:
        if isinstance(report, Leave):
            self.leave(self._state.users[report.user])
        else:
            self.place([report])

    def place(self, reports: Sequence[Place]) -> None:
        """Apply joins or moves. Several must be of different users, and all into one room."""
        state = self._state
        entering: dict[User, FormerSeat] = {}
        former_mates: dict[Server | None, int] = {}
        for report in reports:
            if (user := state.users.get(report.user)) is None:
                state.arrivals += 1
                user = self.add(report.user, state.arrivals, report.where, report.terms)
                state.ledger.arrive(user)
                entering[user] = _NO_SEAT
                continue
            state.ledger.touch(user)
            if state.lingering.pop(user, None) and user.room:
                state.changed_rooms[user.room] = None
            state.coverage.users.remove(user)
            user.where, user.terms = _shared(report.where), report.terms
            state.coverage.users.add(user)
            if report.terms.room == (user.room and user.room.id):
                self._move(user)
            else:
                entering[user] = self._take_out(user)
                if user.room and len(reports) == 1:
                    former_mates[user.room.server] = len(user.room.served)
                self._leave_room(user)
        if entering:
            self._enter(entering, former_mates)

    def _move(self, user: User) -> None:
        home, top = user.server, user.group.kind.top
        if user.room:
            self.expect(user.room, user.terms.room_size)
        choices = self.choices(user, home)
        self._scheduler.policy.observe(user, choices[0])
        self.regroup(user, choices, afresh=True)
        self._state.changed.update(dict.fromkeys(user.passed_over or ()))  # this report may end an objection
        if home is not None and (user.server is not home or user.group.kind.top < top):
            self._scheduler.freed(home)

    def _enter(self, seats: dict[User, FormerSeat], former_mates: dict[Server | None, int]) -> None:
        """Give their groups to users who are new, or new to their room. Those on the room's server keep their seats."""
        room = self.enter_room(list(seats))
        for user, seat in seats.items():
            self._state.enter_group(user, self.choices(user, seat.server))
        host = room.server if room and room.served else None
        homes = [s for user, (s, *_) in seats.items() if s and s in user.group.servers] if room else []
        if room and room.shared and host is None and homes:
            # In a rematch the others will follow, and bring their seats with them.
            reach, seated, priority = hosts.Reach(room).members, Counter(homes), min(u.terms.priority for u in seats)
            free = {server: server.free_seats for server in self._scheduler.policy.open_to(reach, priority)}
            room_for = {s: free.get(s, seated[s]) + former_mates.get(s, 0) for s in reach}
            host = hosts.best(self._state, room, room_for, seated)
        for user, seat in seats.items():
            self._put_back(user, seat if host in (None, seat.server) else _NO_SEAT, afresh=True)
            if seat.server is not None and user.server is None:
                self._scheduler.freed(seat.server)

    def add(self, user_id: str, arrival: int, where: Where, terms: Terms) -> User:
        user = self._state.users[user_id] = User(user_id, arrival, _shared(where), terms)
        self._state.coverage.users.add(user)
        return user

    def leave(self, user: User) -> None:
        state, home, room = self._state, user.server, user.room
        state.leave_group(user)
        state.coverage.users.remove(user)
        del state.users[user.id]
        state.lingering.pop(user, None)
        state.provisional.pop(user, None)
        state.ledger.depart(user)
        self._scheduler.policy.release(user)
        self._leave_room(user)
        if home is not None and not self._scheduler.passive:
            # In a room that still waits for members, the seat of one who goes never comes free.
            if room and room.served and home.free_seats and hosts.would_keep_more(room, home):
                self._scheduler.reserve(room, home, room.kept + 1)
            self._scheduler.freed(home)

    # Rooms

    def enter_room(self, users: list[User], *, opens: bool = True) -> Room | None:
        """Make users who are out of the indexes members of the room that their terms name."""
        state, room_id = self._state, users[0].terms.room
        if room_id is None:
            return None
        if (room := state.rooms.get(room_id)) is None:
            room = state.rooms[room_id] = Room(room_id, state.next_number())
            self.set_opened(room, state.now if opens and state.tuning.room_wait_s else None)
        self.expect(room, max(user.terms.room_size or 0 for user in users), len(users))
        for user in users:
            user.room, room.members[user] = room, None
        if room.shared:
            room.last_event_at, room.moves_at = state.now, NEVER
        return room

    def _leave_room(self, user: User) -> None:
        if room := user.room:
            user.room = None
            del room.members[user]
            room.last_event_at, room.moves_at = self._state.now, NEVER
            self.expect(room, None)
            if not (room.members or self._scheduler.passive):  # a mirror is told when a room ends
                self.end_room(room)

    def expect(self, room: Room, size: int | None, coming: int = 0) -> None:
        """Note a stated size, and whether the room is more than one user, with so many who are about to enter."""
        if size and size > room.size:
            room.size, self._state.changed_rooms[room] = size, None
            self._state.on_room_change(room.id)
        if (shared := len(room.members) + max(coming, room.missing) > 1) != room.shared:
            room.shared, self._state.changed_rooms[room] = shared, None
            for user in list(room.members):
                self.regroup(user, self.rechoose(user), always=True)  # it may wait in another queue now

    def set_opened(self, room: Room, opened: float | None) -> None:
        self.openings.cancel(room)
        room.opened, self._state.changed_rooms[room] = opened, None
        if opened is not None:
            self.openings.set(opened, room)
        self._state.on_room_change(room.id)
        self.expect(room, None)

    def end_room(self, room: Room) -> None:
        self.set_opened(room, None)
        self._scheduler.alarms.cancel(room)
        self._state.host(room, None)
        self._state.enqueue_room(room, {})
        del self._state.rooms[room.id], self._state.changed_rooms[room]


def _shared(where: Where) -> Where:
    """Many users name the same few servers, so they share the text."""
    if isinstance(where, tuple):
        return where
    if isinstance(where, list):
        return ANYWHERE if where == ANYWHERE else list(dict.fromkeys(map(sys.intern, where)))
    return dict(zip(map(sys.intern, where), where.values(), strict=True))
