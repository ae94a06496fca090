"""The one place where decisions are made: whose turn it is, and which question the policy is asked.

A user who needs a place is asked about first, and then each server that has changed is offered to its queue. That ends,
since each step seats or reserves for somebody, or uses up one of the moves that the event allows. Last come the levels.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from heapq import heappop, heappush
from itertools import accumulate, chain, islice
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


class Scheduler:
    """Turns what has changed into plans, and has the state apply them."""

    def __init__(self, state: State, policy: Policy, *, passive: bool) -> None:
        self._state, self.policy, self._fallback = state, policy, Policy(state)
        self.passive = passive  # another allocator's decisions are only followed
        self.on_failure: Callable[[Exception], None] | None = None
        # A room's alarm rings when a move is worth its cost; a server's when it is at rest, if one nearby is idle.
        self.alarms: Alarms[Room | Server] = Alarms()
        self._turns: list[tuple[float, tuple[float, int, int], int, User]] = []  # a heap of the users in `_unplaced`
        self._unplaced: dict[User, bool] = {}  # whether the policy has to seat it if there is a seat
        self._evicted: set[User] = set()  # who found no seat in this event; a last resort may yet be added for them
        self._moves: dict[Server, bool] = {}  # servers that may take one user from next door

    def _decide(self, motive: Motive, ask: Callable[[Policy], Plan | None]) -> Plan | None:
        """Apply the policy's plan, if it has one. If it raises or its plan is refused, the plainest policy decides."""
        try:
            if news := self._state.news:  # only now, so that a policy's own code never runs in the middle of a write
                self._state.news = {}
                self.policy.note(reversed(news))
            if plan := ask(self.policy):
                self._state.apply(plan, motive)
        except Exception as error:  # nothing has been applied, and the event must still end well
            if self.on_failure is None:
                raise
            self.on_failure(error)
            if plan := ask(self._fallback):
                self._state.apply(plan, motive)
        return plan

    def reserve(self, party: Party, server: Server, seats: int) -> None:
        self._state.apply(Plan(reservation=(party, server, seats)))

    # What events ask for

    def place(self, user: User, *, must: bool = False) -> None:
        """Find a place for a user who is nowhere; or for one on a draining server, a seat to claim."""
        self._unplaced[user] = must or user in self._evicted
        heappush(self._turns, (-user.terms.priority - DRAIN * bool(user.server), user.group.order, user.arrival, user))

    def place_all(self, down_to: float = 0.0) -> None:
        """Give their turns to the users of this priority or more."""
        while self._turns and -self._turns[0][0] >= down_to:
            if (user := heappop(self._turns)[-1]) in self._unplaced:
                self._update_rooms()  # so that the queues say who else could use a seat
                self._place(user, must=self._unplaced.pop(user))

    def wait(self, user: User) -> None:
        """Have a user who is nowhere wait for its turn at each of its servers."""
        self._state.apply(Plan({user: WAIT}), "arrival")
        self._state.changed.update({server: None for server in user.group.servers if server.free_seats})

    def freed(self, server: Server) -> None:
        self._moves[server] = True

    def run(self) -> None:
        state = self._state
        self.place_all()
        self._update_rooms()
        while not self.passive and (state.changed or self._moves):
            server = next(iter(self._moves)) if self._moves else state.changed.popitem()[0]
            may_move = self._moves.pop(server, False)
            if not server.changing and (may_move or server.waiting):
                self._offer(server, may_move=may_move)
                self._update_rooms()
            if state.idle:
                idle.watch(state, server, self.alarms)
        self._moves.clear()

    def settle(self) -> None:
        """Give everyone a level."""
        unsettled = self._state.unsettled
        self._evicted.clear()
        while unsettled:
            server, _ = unsettled.popitem()
            # The users of a server that is going keep their levels until it is their turn.
            if server.size and not server.spec.is_lost and not self.passive:
                self._decide("levels", lambda policy: policy.levels(server))  # noqa: B023 - it is called at once
        if self._state.news:
            self._decide("levels", lambda policy: None)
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

    def fit(self, server: Server, *, for_gain: bool = False) -> None:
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
        while server.excess > 0 and (self.drain(server) or self._move_off(server)):
            pass
        for user in _first_to_go(server):
            self._state.lift(user, "overload")
            self.place(user, must=True)
        self.place_all()
        while for_gain and self._decide("overload", lambda policy: policy.shed(server)):
            pass

    def _move_off(self, server: Server) -> bool:
        """Move one party off a server that has too many. None may take a seat that a higher one will need."""
        kinds = sorted(server.kinds)
        least = kinds[bisect_left(list(accumulate(map(server.kinds.__getitem__, kinds))), server.excess)].priority
        mixed = least > kinds[0].priority  # among those who would have to go
        if self._decide("overload", lambda policy: policy.move_off(server, least) if mixed else policy.shed(server)):
            return True
        rooms = [room for room in some_of(server.rooms) if room.shared and room.served and room.priority >= least]
        return any(self._take_off(room, "overload") for room in rooms)

    def drain(self, server: Server) -> bool:
        """Move the first party that has claimed seats elsewhere. Return whether there is one."""
        if (party := next(iter(server.claims), None)) is None:
            return False
        self.reserve(party, server.claims[party], 0)
        if isinstance(party, Room):
            return self._take_off(party, "drain")
        return bool(self._seat("drain", party, list(filter(_by_free_seats, party.group.servers))))

    def _obstacle(self, server: Server) -> Obstacle:
        """Return why the server's queue has been left waiting."""
        for name, applies in filters.OBSTACLES.items():
            if applies(server):
                return name
        free = self._state.model.fits([server.counts[0] + 1, *server.counts[1:]], server.capacity)
        return "saved" if free else "harms_others"

    def resume(self) -> None:
        """Users have been put back, or a mirror takes over. That is no reason to decide again what has been decided."""
        state = self._state
        servers = state.servers.values()
        state.changed = {s: None for s in servers if s in state.idle or (s.waiting and s.first_entitled(s.free_seats))}

    # Timers

    @property
    def due(self) -> float:
        return min(self.policy.reviews.due, self.alarms.due)

    def wake(self) -> None:
        """Do the first thing that is due."""
        state, reviews = self._state, self.policy.reviews
        alarms = reviews if reviews.due <= self.alarms.due else self.alarms
        if isinstance(subject := alarms.pop(), Room):
            state.changed_rooms[subject] = None
            return
        state.last_event_at = subject.last_event_at
        if alarms is not reviews:
            self._decide("idle", lambda policy: idle.fill(state, policy, subject, self.alarms))
        elif self._decide("review", lambda policy: policy.review(subject)):
            reviews.set(state.now, subject)
            state.changed[subject] = None

    # Users

    def _place(self, user: User, *, must: bool) -> None:
        state, policy = self._state, self.policy
        if user.server is not None:
            servers = [] if self.passive else policy.open_to(user.group.servers, DRAIN + user.terms.priority)
            if user.group.binding is DRAINING and any(map(_by_free_seats, servers)):
                self.reserve(user, max(servers, key=_by_free_seats), 1)
            elif user.group.binding is DRAINING:
                state.enqueue(user)
            return
        user.changed_at, room, priority = NEVER, user.party, inf if must else user.terms.priority
        servers = [] if self.passive else policy.open_to(user.group.servers, priority)
        if isinstance(room, Room) and not self.passive:
            servers, has_seat = self._hosts_for(user, room, servers, priority)
        else:
            has_seat = must and any(map(_by_free_seats, servers))
        if has_seat:
            self._seat("arrival", user, servers)
            return
        if servers and (plan := self._decide("arrival", lambda policy: policy.admit(user, servers, must=False))):
            for other in plan.places if must else ():  # whom it has displaced must not lose by the change either
                if other.server is None and any(map(_by_free_seats, other.group.servers)):
                    self.place(other, must=True)
            return
        state.apply(Plan({user: WAIT}), "arrival")
        if must:
            self._evicted.add(user)
        if isinstance(room, User):
            for server in filter(_by_free_seats, user.group.servers):
                policy.may_seat(user, server)
        elif must:
            self.gather(room, [user], inf)

    def _seat(self, motive: Motive, user: User, servers: list[Server]) -> Plan | None:
        """Seat a user who is entitled to a seat, which one of these servers has."""
        plain = partial(self._fallback.admit, user, servers, must=True)
        return self._decide(motive, lambda policy: policy.admit(user, servers, must=True) or plain())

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
        first, optional = server.first_entitled(server.free_seats) if server.waiting else None, server.waiting.get(0)
        if first is None or (optional and optional[0] < first):
            if self._decide("spare", lambda policy: policy.refill(server, may_move=may_move)):
                return True
            if first is None or not self.policy.open_to([server], -first.rank):
                return False
        if isinstance(waiter := first.waiter, Group):
            assert waiter.waiting is not None
            self.reserve(waiter.waiting[0], server, 1)
        elif first.rank < -DRAIN:
            target = self._best_queued(waiter, first.rank) or server
            self.reserve(waiter, target, min(waiter.queued[target][0] + waiter.kept, target.free_seats))
        elif server is not waiter.server:
            self._move_to_serve_more(waiter)
        elif user := next(hosts.waiting_for(waiter, server), None):
            self._seat("spare", user, [server])
        else:
            self.reserve(waiter, server, min(waiter.missing, waiter.kept + server.free_seats))
        self._state.changed[server] = None
        return True

    # Rooms

    def _update_rooms(self) -> None:
        while self._state.changed_rooms and not self.passive:
            self._update_room(self._state.changed_rooms.popitem()[0])

    def _update_room(self, room: Room) -> None:
        """Bring a room's reservations and its places in the queues up to date with its members."""
        state, home = self._state, room.server
        if home is not None and not room.served:
            state.host(room, None)
        elif home is not None:
            if room.kept and (user := next(hosts.waiting_for(room, home), None)):
                state.lift(user)
                self._place(user, must=False)
            if room.kept > room.missing and not any(u.room is room and not u.server for u in self._unplaced):
                self.reserve(room, home, room.missing)
            if claimed := home.claims.get(room):
                users = hosts.staying(state, room)
                fits = 0 <= claimed.reserved[room] - len(users) <= room.kept and claimed in hosts.servers_for_all(users)
                if not (fits and room.shared and home in state.draining) or room.pinned:
                    self.reserve(room, claimed, 0)
        if room.queued or room.shared:
            state.enqueue_room(room, hosts.queue_entries(state, room) if room.shared else {})
            state.changed |= {s: None for s, (seats, _) in room.queued.items() if seats <= s.free_seats}
        if state.now < room.moves_at:
            self.alarms.set(room.moves_at, room)
        elif room.queued.keys() <= {home}:
            room.lacking_since = inf

    def _best_queued(self, room: Room, rank: float) -> Server | None:
        """Return the best of the other servers on which the room waits: for a drain, or else to serve more members."""
        seats = {
            server: server.free_seats
            for server, (needed, entry) in room.queued.items()
            if server is not room.server and needed <= server.free_seats and (entry.rank < -DRAIN) == (rank < -DRAIN)
            if self.policy.open_to([server], -entry.rank)
        }
        return hosts.best(self._state, room, seats, {}) if seats else None

    def _move_to_serve_more(self, room: Room) -> None:
        state = self._state
        if (target := self._best_queued(room, 0)) is None:
            return
        users = hosts.movers(state, room, target, len(room.served) + 1)
        if room.served:
            since = room.lacking_since = min(room.lacking_since, state.now)
            gained = min(hosts.Reach(room).members[target], target.free_seats) - len(room.served)
            room.moves_at = self.policy.room_moves_at(room, users, gained, since)
            if room.moves_at > state.now:
                state.changed_rooms[room] = None
                return
        self._move(room, users, target, "room" if room.served else "spare")

    def gather(self, room: Room, users: list[User], priority: float) -> None:
        """Seat all these members beside the served ones, now, if any server has seats for them all."""
        home, everyone = room.server, list(dict.fromkeys([*room.served, *users]))
        if self.passive or not (newcomers := [user for user in everyone if user.server is None]):
            return
        seats = Counter({s: s.free_seats for s in self.policy.open_to(hosts.servers_for_all(everyone), priority)})
        if home and seats[home] + room.kept >= len(newcomers) and all(home in u.group.servers for u in newcomers):
            self.reserve(room, home, max(0, room.kept - len(newcomers)))
            self._decide("arrival", lambda policy: policy.seat(newcomers, home, held=False))
        elif (ample := {s: n for s, n in seats.items() if n >= len(everyone)}) and not room.pinned:
            self._move(room, everyone, hosts.best(self._state, room, ample, {}), "room" if room.served else "arrival")

    def _take_off(self, room: Room, motive: Motive) -> bool:
        """Move a room to the best server that has seats for all its served members. Return whether there is one."""
        if seats := hosts.alternatives(self._state, room):
            target = hosts.best(self._state, room, seats, {})
            able = sum(target in user.group.servers for user in room.served)
            self._move(room, hosts.movers(self._state, room, target, min(able, seats[target])), target, motive)
        return bool(seats)

    def _move(self, room: Room, users: list[User], target: Server, motive: Motive) -> None:
        home, kept, left_out = room.server, room.kept, dict.fromkeys(room.served, WAIT)

        def plan_of(policy: Policy) -> Plan:
            plan = policy.seat(users, target, held=motive == "room")
            plan.places = left_out | plan.places
            return plan

        self._decide(motive, plan_of)
        room.lacking_since = inf
        self.reserve(room, target, min(kept, target.free_seats) * (not room.waiting))  # they move with it
        if home is not None and left_out:
            self.freed(home)


def _first_to_go(server: Server) -> list[User]:
    """Return the users who have no seat: those of the lowest priority and level, and pinned ones only if need be."""
    count, last = max(server.excess, 0), list[User]()
    for users in (list(server.arriving), *chain.from_iterable(server.cohorts.values())) if count else ():
        last += islice((user for user in reversed(users) if user.group.binding is not PINNED), count)
        last += [user for user in reversed(users[-count:]) if user.group.binding is PINNED]
    return sorted(last, key=lambda user: (user.group.binding is PINNED, user.terms.priority))[:count]
