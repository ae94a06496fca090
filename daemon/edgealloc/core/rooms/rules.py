"""Keeps each room's served members on one server, under any policy.

The policies know nothing of rooms. This layer picks the room's server, and narrows each member's choice to that one,
so a policy decides only its level. Seats that are kept for expected members are hidden from the policy, as if the
server were smaller. A policy for which changes are free may lend that capacity to higher levels meanwhile.

Whatever concerns a room marks it, and at the end of the event each marked room is looked at once: waiting members
get the seats that there are, the room moves if another server could serve more of them, and it keeps the seats that
it may. So a room never moves by halves.
"""

from collections.abc import Callable, Iterable
from math import inf

from edgealloc.core.alarms import Alarms
from edgealloc.core.entities import Binding, Server, User
from edgealloc.core.events import SavedRoom
from edgealloc.core.model import Amounts, Tuning
from edgealloc.core.policies.base import Policy
from edgealloc.core.state import State

from .hosts import Hosts
from .room import Member, Room

Some = dict[Room, None]  # a set with an order


class Rooms:
    """All rooms. It alone moves them, and keeps and releases their seats."""

    def __init__(self, state: State, policy: Policy, tuning: Tuning, rechoose: Callable[[User], bool]) -> None:
        """`rechoose` works out a user's choices again, and returns whether that has left it nowhere."""
        self._state, self._policy, self._rechoose = state, policy, rechoose
        self._hosts = Hosts(state, tuning)
        self.by_id: dict[str, Room] = {}
        self.on: dict[Server, Some] = {}
        self.on_change: Callable[[str], None] = lambda room_id: None  # of what a `SavedRoom` holds
        self.moves = 0
        self._marked: Some = {}
        self._wanting: dict[Server, Some] = {}  # rooms that lack something which a seat there might give them
        self._listed: dict[Room, list[Server]] = {}  # where each is in `_wanting`
        self._openings: Alarms[Room] = Alarms()
        self._vacated: dict[Server, None] = {}  # where seats have been given up, for the policy to hand out
        self._acted = False

    def retune(self, policy: Policy, tuning: Tuning) -> None:
        self._policy, self._hosts.tuning = policy, tuning

    def of(self, user: User) -> Room:
        return self.by_id[user.terms.room or ""]

    @property
    def due(self) -> float:
        """When the next room stops waiting for its members."""
        return self._openings.due + self._hosts.tuning.room_wait_s if self.by_id else inf

    # Members

    def enter(self, user: User, home: Server | None, *, restoring: bool = False) -> None:
        """Call it whenever a member's terms have been set."""
        room_id = user.terms.room or ""
        if (room := self.by_id.get(room_id)) is None:
            room = self.by_id[room_id] = Room(room_id)
            self._set_server(room, home)
            room.is_new = not restoring
            self._set_opened(room, self._state.now if room.is_new and self._hosts.tuning.room_wait_s else None)
        if (user.terms.room_size or 0) > room.size:
            room.size = user.terms.room_size or 0
            self.on_change(room_id)

    def leave(self, user: User) -> None:
        room = self.of(user)
        room.remove(user)
        self._marked[room] = None

    def narrow(self, user: User, servers: tuple[Server, ...], binding: Binding) -> tuple[tuple[Server, ...], Binding]:
        room, member = self.of(user), Member(servers, binding is Binding.PINNED)
        if room.members.get(user) != member:
            room.add(user, member)
            self._marked[room] = None
        here = (room.server,) if room.server is not None and room.server in servers else ()
        if servers:
            user.unserved = "room_full" if here else "room_elsewhere"
        return here, max(binding, Binding.BOUND)

    def admit(self, user: User) -> None:
        """Seat a member who is nowhere, or enqueue it."""
        room, server = self.of(user), next(iter(user.group.servers), None)
        self._marked[room] = None
        if server is None or not self._policy.decides:
            self._state.enqueue(user)
        elif self._has_seat(room, server):
            self._set_kept(room, max(room.kept - 1, 0), vacated=False)
            self._policy.put(user, server)
        else:
            self._policy.admit(user)  # which may make space
        room.follow(user)

    def _has_seat(self, room: Room, server: Server) -> bool:
        return bool(room.kept and server.open) or self._state.admits(server)

    # Servers and time

    def server_changed(self, server: Server) -> None:
        self._marked |= self.on.get(server, {}) | self._wanting.get(server, {})

    def give_way(self, server: Server, total: Amounts) -> None:
        """Release the kept seats that a server of this capacity needs for its present users, the latest first."""
        seats = 0 if server.spec.is_lost else max(0, self._state.model.limits(total)[0] - server.size)
        for room in reversed(self.on.get(server, {})):
            if (excess := min(server.kept - seats, room.kept)) > 0:
                self._set_kept(room, room.kept - excess, vacated=False)
                self._marked[room] = None

    def keep_seats_on(self, server: Server) -> None:
        """Let the server's marked rooms keep what they may, before the policy hands out its seats."""
        for room in [room for room in self._marked if room.server is server and room.members and self._policy.decides]:
            self._keep_seats(room)

    def stop_waiting(self) -> None:
        """Release the seats of the room that is due."""
        room = self._openings.pop()
        self._set_opened(room, None)
        self._marked[room] = None

    def can_drain(self, room: Room) -> bool:
        return self._hosts.for_drain(room) is not None

    def drain(self, server: Server) -> None:
        for room in self.on.get(server, ()):
            if target := self._hosts.for_drain(room):
                self._move(room, target)
                return

    # The end of an event

    def settle(self) -> list[Server] | None:
        """Look at the marked rooms. If that has changed anything, return the servers on which seats were given up."""
        self._notice_changes()
        marked, self._marked, self._acted = self._marked, {}, False
        for room in marked:
            if self._policy.decides:
                self._decide(room)
            self._marked.pop(room, None)
            self._list(room)
        vacated, self._vacated = self._vacated, {}
        return list(vacated) if self._acted or vacated else None

    def _notice_changes(self) -> None:
        for user in self._state.ledger.touched:
            if user.terms.room is not None and (room := self.of(user)).follow(user):
                self._marked[room] = None
        for server in self._state.unsettled if self._wanting else ():
            for room in self._wanting.get(server, ()) if server.has_seat else ():
                if server is room.server or self._hosts.could_serve(room, server) > len(room.served):
                    self._marked[room] = None

    def _decide(self, room: Room) -> None:
        if not room.members:
            self._end(room)
            return
        if room.server is not None and room.waiting and self._has_seat(room, room.server):
            for user in sorted(room.waiting, key=_first_to_seat):
                if user.server is None and self._has_seat(room, room.server):
                    self._state.lift(user)
                    self.admit(user)
                    self._acted = True
                room.follow(user)
        if target := self._hosts.better(room):
            self._move(room, target)
        elif room.server is not None and room.server.spec.status == "removed" and not room.served:
            self._set_server(room, None)
        room.is_new = False
        self._keep_seats(room)

    def _keep_seats(self, room: Room) -> None:
        server, seats = room.server, min(room.kept, room.wanted)
        # A room that could never be whole on the server would only keep others off it.
        if server is not None and seats < room.wanted and room.size <= server.limits[0] + server.kept:
            seats = min(room.wanted, seats + self._hosts.free_seats(server))
        self._set_kept(room, seats)

    def _list(self, room: Room) -> None:
        for server in self._listed.pop(room, ()):
            del self._wanting[server][room]
            if not self._wanting[server]:
                del self._wanting[server]
        servers = list(room.able) if len(room.served) < len(room.members) else []
        if not servers and room.server is not None and room.kept < room.wanted:
            servers = [room.server]
        if servers:
            self._listed[room] = servers
            for server in servers:
                self._wanting.setdefault(server, {})[room] = None

    def _move(self, room: Room, target: Server) -> None:
        members = sorted(room.members, key=_first_to_seat)
        if room.server is not None:
            self._vacated[room.server] = None
            self.moves += not room.is_new
        self._set_server(room, target)
        for user in self._follow_server(members):
            self.admit(user)
        for user in members:
            room.follow(user)
        self._marked[room], self._acted = None, True

    def _follow_server(self, members: Iterable[User]) -> list[User]:
        """Return the members who are nowhere, now that their room has another server."""
        nowhere = []
        for user in members:
            self._state.ledger.touch(user)
            if self._rechoose(user):
                nowhere.append(user)
        return nowhere

    def _end(self, room: Room) -> None:
        self._set_opened(room, None)
        self._set_server(room, None)
        self._list(room)
        self._marked.pop(room, None)
        del self.by_id[room.id]

    # What is stored

    def _set_server(self, room: Room, server: Server | None) -> None:
        self._set_kept(room, 0)
        if room.server is not None:
            del self.on[room.server][room]
            if not self.on[room.server]:
                del self.on[room.server]
        room.server = server
        if server is not None:
            self.on.setdefault(server, {})[room] = None
        self.on_change(room.id)

    def _set_kept(self, room: Room, seats: int, *, vacated: bool = True) -> None:
        if (server := room.server) is not None and seats != room.kept:
            if vacated and seats < room.kept:
                self._vacated[server] = None
            self._state.keep_seats(server, server.kept + seats - room.kept)
            self._state.unsettled[server] = None
            room.kept = seats
            self.on_change(room.id)

    def _set_opened(self, room: Room, opened: float | None) -> None:
        self._openings.cancel(room)
        room.opened = opened
        if opened is not None:
            self._openings.set(opened, room)
        self.on_change(room.id)

    def saved(self, room_id: str) -> SavedRoom | None:
        if (room := self.by_id.get(room_id)) is None:
            return None
        return SavedRoom(room.id, room.server.id if room.server else None, room.size, room.opened, room.kept)

    def restore(self, saved: Iterable[SavedRoom], ended: Iterable[str]) -> None:
        """Put rooms back as they were. That alone is no reason to decide anyone's level again."""
        state, unsettled = self._state, dict(self._state.unsettled)
        for room_id in ended:
            if room_id in self.by_id:
                self._end(self.by_id[room_id])
        for each in saved:
            room = self.by_id.setdefault(each.room, Room(each.room))
            if (server := state.servers.get(each.server or "")) is not room.server:
                self._set_server(room, server)
                for user in self._follow_server(list(room.members)):
                    state.enqueue(user)
            room.size, self._marked[room] = each.size, None
            self._set_opened(room, None if each.opened is None else min(each.opened, state.now))
            self._set_kept(room, each.kept)
        state.unsettled = unsettled


def _first_to_seat(user: User) -> tuple[bool, float, int]:
    return user.server is None, -user.terms.priority, user.arrival
