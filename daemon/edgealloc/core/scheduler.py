"""The one place where decisions are made: whose turn it is, and which question the policy is asked.

A user who needs a place is asked about first, and then each server that has changed is offered to its queue. That ends,
since each step seats or reserves for somebody, or uses up one of the moves that the event allows. Last come the levels.
"""

from collections.abc import Callable, Iterable, Iterator
from heapq import heappop, heappush
from math import inf
from operator import attrgetter

from . import filters, hosts, idle
from .alarms import Alarms
from .entities import DRAIN, DRAINING, NEVER, PINNED, Group, Obstacle, Party, Room, Server, User
from .plan import WAIT, Motive, Plan
from .policies.base import Policy
from .samples import SAMPLE_SIZE, some_of
from .state import State

Steps = Iterator[int]  # each says how much work it was, in users looked at
DECISION = 8  # choosing a user's place takes about as long as looking at so many
_by_free_seats = attrgetter("free_seats")


def _raise(error: Exception) -> None:
    raise error


class Scheduler:
    """Turns what has changed into plans, and has the state apply them."""

    def __init__(self, state: State, policy: Policy, *, passive: bool) -> None:
        self._state, self.policy, self._fallback = state, policy, Policy(state)
        self.passive = passive  # another allocator's decisions are only followed
        self.on_failure: Callable[[Exception], None] = _raise
        self.ripening: Alarms[Room] = Alarms()  # until a move is worth its cost
        self.resting: Alarms[Server] = Alarms()  # until nothing has happened for a while, on or beside an idle server
        self._turns: list[tuple[float, tuple[float, int, int], int, User]] = []  # a heap of the users in `_must`
        self._must: dict[User, bool] = {}  # whether the policy has to seat it if there is a seat
        self._moves: dict[Server, bool] = {}  # servers that may take one user from next door

    def _decide(self, motive: Motive, ask: Callable[[Policy], Plan | None]) -> Plan | None:
        """Apply the policy's plan, if it has one. If it raises or its plan is refused, the plainest policy decides."""
        try:
            if plan := ask(self.policy):
                self._state.apply(plan, motive)
        except Exception as error:  # noqa: BLE001 - nothing has been applied, and the event must still end well
            self.on_failure(error)
            if plan := ask(self._fallback):
                self._state.apply(plan, motive)
        return plan

    def reserve(self, party: Party, server: Server, seats: int) -> None:
        self._state.apply(Plan(reservation=(party, server, seats)))

    # What events ask for

    def place(self, user: User, *, must: bool = False) -> None:
        """Find a place for a user who is nowhere; or for one on a draining server, a seat to claim."""
        self._must[user] = must
        heappush(self._turns, (-user.terms.priority - DRAIN * bool(user.server), user.group.order, user.arrival, user))

    def place_all(self, down_to: float = 0.0) -> None:
        """Give their turns to the users of this priority or more."""
        while self._turns and -self._turns[0][0] >= down_to:
            if (user := heappop(self._turns)[-1]) in self._must:
                self._tend_all()  # so that the queues say who else could use a seat
                self._place(user, must=self._must.pop(user))

    def wait(self, user: User) -> None:
        """Have a user who is nowhere wait for its turn at each of its servers."""
        self._state.apply(Plan({user: WAIT}), "arrival")
        self._state.changed.update({server: None for server in user.group.servers if server.free_seats})

    def freed(self, server: Server) -> None:
        self._moves[server] = True

    def run(self) -> None:
        state = self._state
        self.place_all()
        self._tend_all()
        while not self.passive and (state.changed or self._moves):
            server = next(iter(self._moves)) if self._moves else state.changed.popitem()[0]
            may_move = self._moves.pop(server, False)
            if not server.changing and (may_move or server.waiting):
                self._offer(server, may_move=may_move)
                self._tend_all()
            if state.idle and idle.is_near(state, server):
                self.resting.set(idle.rests_at(state, server), server)
        self._moves.clear()

    def settle(self) -> None:
        """Give everyone a level."""
        unsettled = self._state.unsettled
        while unsettled:
            server, _ = unsettled.popitem()
            # The users of a server that is going keep their levels until it is their turn.
            if server.size and not server.spec.is_lost and not self.passive:
                self._decide("levels", lambda policy: policy.levels(server))  # noqa: B023 - it is called at once
        while self._state.unexplained:
            server, _ = self._state.unexplained.popitem()
            server.obstacle = self._obstacle(server)

    def refill(self, server: Server, moves: int) -> Steps:
        """Hand out any amount of spare capacity, in steps. So many users may come from next door."""
        server.changing = True
        try:
            self.run()
            while not self.passive and self._offer(server, may_move=moves > 0):
                moves -= 1
                self.run()
                yield DECISION + min(len(server.sources), SAMPLE_SIZE) * (moves >= 0)
        finally:
            server.changing = False

    def relieve(self, server: Server, *, for_gain: bool = False) -> None:
        """Give up reservations, then move parties, and only then send users away, until the rest have seats."""
        for party in [] if self.passive else list(reversed(server.reserved)):
            kept = party.server is server
            if server.excess > 0 or server.spec.is_lost or not (kept or server.open):
                left = server.reserved[party] - server.excess if kept and not server.spec.is_lost else 0
                self.reserve(party, server, max(left, 0))
                if isinstance(party, User):
                    self.place(party)
        if self.passive or server.spec.is_lost:
            return
        rooms = iter(list(some_of(server.rooms)))
        while server.excess > 0:
            if not (
                self.drain(server)
                or self._decide("overload", lambda policy: policy.shed(server))
                or any(self._take_off(room, "overload") for room in rooms if room.shared)
            ):
                self._state.lift(user := _first_to_go(server))
                self.place(user, must=True)
                self.place_all()
        while for_gain and self._decide("overload", lambda policy: policy.shed(server)):
            pass

    def drain(self, server: Server) -> bool:
        """Move the first party that has claimed seats elsewhere. Return whether there is one."""
        for party, claimed in server.claims.items():
            self.reserve(party, claimed, 0)
            if isinstance(party, Room):
                return self._take_off(party, "drain")
            servers = [each for each in party.group.servers if each.free_seats]
            return bool(self._decide("drain", lambda policy: policy.admit(party, servers, must=True)))  # noqa: B023
        return False

    def _obstacle(self, server: Server) -> Obstacle:
        """Return why the server's queue has been left waiting."""
        for name, applies in filters.OBSTACLES.items():
            if applies(server):
                return name
        free = self._state.model.fits([server.counts[0] + 1, *server.counts[1:]], server.capacity)
        return "saved" if free else "harms_others"

    def take_over(self, policy: Policy) -> None:
        """Decide with this policy from now on. A mirror has kept up only with who waits, and not with what for."""
        state, was_passive = self._state, self.passive
        self.policy, self.passive = policy, False
        if was_passive:
            state.changed = {server: None for server in state.changed if server.first_due(server.free_seats)}

    # Timers

    @property
    def due(self) -> float:
        return min(self.policy.reviews.due, self.resting.due, self.ripening.due)

    def wake(self) -> None:
        """Do the first thing that is due."""
        state, policy, due = self._state, self.policy, self.due
        if due == self.ripening.due:
            state.changed_rooms[self.ripening.pop()] = None
            return
        reviews = due == policy.reviews.due
        server = (policy.reviews if reviews else self.resting).pop()
        state.stirred_at = server.stirred_at
        if reviews and self._decide("review", lambda policy: policy.review(server)):
            policy.reviews.set(state.now, server)
            state.changed[server] = None
        elif not reviews:
            plan, again = idle.fill(state, policy, server)
            self._decide("idle", lambda _: plan)
            self.resting.set(again, server)

    # Users

    def _place(self, user: User, *, must: bool) -> None:
        state, policy = self._state, self.policy
        if user.server is not None:
            if user.group.binding is DRAINING:
                target = max(user.group.servers, key=_by_free_seats)
                self.reserve(user, target, 1) if target.free_seats and not self.passive else state.enqueue(user)
            return
        user.changed_at, room, priority = NEVER, user.party, inf if must else user.terms.priority
        servers = [] if self.passive else policy.open_to(user.group.servers, priority)
        if isinstance(room, Room) and not self.passive:
            servers, has_seat = self._hosts_for(user, room, servers, priority)
        else:
            has_seat = must and any(map(_by_free_seats, servers))
        if servers and (plan := self._decide("arrival", lambda policy: policy.admit(user, servers, must=has_seat))):
            for other in plan.places if must else ():  # whom it has displaced must not lose by the change either
                if other.server is None and any(map(_by_free_seats, other.group.servers)):
                    self.place(other, must=True)
            return
        state.apply(Plan({user: WAIT}), "arrival")
        if isinstance(room, User):
            for server in filter(_by_free_seats, user.group.servers):
                policy.may_seat(user, server)
        elif must:
            self.move_to_serve_more(room, at_once=True)

    def _hosts_for(self, user: User, room: Room, servers: list[Server], priority: float) -> tuple[list[Server], bool]:
        """Return where a member may go, and whether there is a seat for it, which it then always gets."""
        home = room.server
        if home in user.group.servers and room.kept:
            self.reserve(room, home, room.kept - 1)
            return [home], True
        if room.served:
            return ([home], home.free_seats > 0) if home in servers else ([], False)
        reach = self.policy.open_to(hosts.Reach(room).members, priority)
        if seats := {server: server.free_seats for server in reach if server.free_seats}:
            host = hosts.best(self._state, room, seats, {})
            return ([host], True) if host in servers else ([], False)
        return servers, False

    def _offer(self, server: Server, *, may_move: bool) -> bool:
        """Let the first in the server's queue have its turn. Return whether anything came of it."""
        due, optional = server.first_due(server.free_seats) if server.waiting else None, server.waiting.get(0)
        if due is None or (optional and optional[0] < due):
            if self._decide("spare", lambda policy: policy.refill(server, may_move=may_move)):
                return True
            if due is None or not self.policy.open_to([server], -due.rank):
                return False
        if isinstance(waiter := due.waiter, Group):
            assert waiter.waiting is not None
            self.reserve(waiter.waiting[0], server, 1)
        elif due.rank < -DRAIN:
            self.reserve(waiter, self._best_queued(waiter, due.rank) or server, waiter.queued[server][0])
        elif server is not waiter.server:
            self.move_to_serve_more(waiter)
        elif user := next(hosts.waiting_for(waiter, server), None):
            self._decide("spare", lambda policy: policy.admit(user, [server], must=True))
        else:
            self.reserve(waiter, server, min(waiter.missing, waiter.kept + server.free_seats))
        self._state.changed[server] = None
        return True

    # Rooms

    def _tend_all(self) -> None:
        while self._state.changed_rooms and not self.passive:
            self._tend(self._state.changed_rooms.popitem()[0])

    def _tend(self, room: Room) -> None:
        """Bring a room's reservations and its places in the queues up to date with its members."""
        state, home = self._state, room.server
        if home is not None and not room.served:
            state.host(room, None)
        elif home is not None:
            if room.kept and (user := next(hosts.waiting_for(room, home), None)):
                state.lift(user)
                self._place(user, must=False)
            if room.kept > room.missing and not any(user.room is room for user in self._must):
                self.reserve(room, home, room.missing)
            if claimed := home.claims.get(room):
                users = hosts.staying(state, room)
                fits = len(users) == claimed.reserved[room] and claimed in hosts.servers_for_all(users)
                if not (fits and room.shared and home in state.draining) or room.pinned:
                    self.reserve(room, claimed, 0)
        if not room.waiting:
            room.lacking_since = inf
        if room.queued or room.shared:
            state.enqueue_room(room, hosts.wishes(state, room) if room.shared else {})
            state.changed |= {s: None for s, (seats, _) in room.queued.items() if seats <= s.free_seats}

    def _best_queued(self, room: Room, rank: float) -> Server | None:
        """Return the best of the other servers on which the room waits: for a drain, or else to serve more members."""
        seats = {
            server: server.free_seats
            for server, (needed, entry) in room.queued.items()
            if server is not room.server and needed <= server.free_seats and (entry.rank < -DRAIN) == (rank < -DRAIN)
            if self.policy.open_to([server], -entry.rank)
        }
        return hosts.best(self._state, room, seats, {}) if seats else None

    def move_to_serve_more(self, room: Room, *, at_once: bool = False) -> None:
        state = self._state
        if at_once:
            room.moves_at = NEVER
            self._tend(room)
        if (target := self._best_queued(room, 0)) is None:
            return
        users = hosts.movers(state, room, target, len(room.served) + 1)
        if room.served and not at_once:
            since = room.lacking_since = min(room.lacking_since, state.now)
            gained = min(hosts.Reach(room).members[target], target.free_seats) - len(room.served)
            room.moves_at = self.policy.room_moves_at(room, users, gained, since)
            if room.moves_at > state.now:
                self.ripening.set(room.moves_at, room)
                state.changed_rooms[room] = None
                return
        self._move(room, users, target, "room")

    def _take_off(self, room: Room, motive: Motive) -> bool:
        """Move a room to the best server that has seats for all its served members. Return whether there is one."""
        if seats := hosts.alternatives(self._state, room):
            target = hosts.best(self._state, room, seats, {})
            able = sum(target in user.group.servers for user in room.served)
            self._move(room, hosts.movers(self._state, room, target, min(able, seats[target])), target, motive)
        return bool(seats)

    def _move(self, room: Room, users: list[User], target: Server, motive: Motive) -> None:
        home, left_out = room.server, dict.fromkeys(room.served, WAIT)

        def plan_of(policy: Policy) -> Plan:
            plan = policy.seat(users, target, held=motive == "room" and bool(left_out))
            plan.places = left_out | plan.places
            return plan

        self._decide(motive, plan_of)
        room.lacking_since = inf
        if home is not None and left_out:
            self.freed(home)


def _first_to_go(server: Server) -> User:
    """Return who gives up its seat: of the lowest priority and level, and pinned only if all are."""
    lists: Iterable[list[User]] = [list(server.arriving), *(u for each in server.cohorts.values() for u in each)]
    last = (next((u for u in reversed(users) if u.group.binding is not PINNED), users[-1]) for users in lists if users)
    return min(last, key=lambda user: (user.group.binding is PINNED, user.terms.priority))
