"""What a policy is asked, with the plainest answers.

A policy only proposes. Each answer is a plan, or None, and the scheduler applies it. The hard rules are kept for it:
it is given only servers that may serve a user, and a server's `targets` count only the users whom it may move.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from math import inf

from edgealloc.core.alarms import Alarms
from edgealloc.core.entities import DRAIN, Group, Obstacle, Room, Server, User, by_spare
from edgealloc.core.plan import Plan
from edgealloc.core.samples import SAMPLE_SIZE, some_users
from edgealloc.core.state import State


class Policy:
    """Seats whoever fits, and lowers levels only when it must. It decides in place of a policy that has failed."""

    weighs_round_trips = False  # whether groups carry their `losses`
    holds_users = False  # whether a user who has been changed is then left alone for `hold_s`
    move_cost = 0.0  # in QoE

    def __init__(self, state: State) -> None:
        self._state = state
        self.reviews: Alarms[Server] = Alarms()  # when to call `review`

    def admit(self, user: User, servers: Sequence[Server], *, must: bool) -> Plan | None:
        """Seat a user on one of these servers. With `must`, one of them has a seat, and nobody may be displaced."""
        server = max(servers, key=by_spare)
        return Plan({user: (server, None)}) if must or server.free_seats else None

    def seat(self, users: Sequence[User], server: Server, *, held: bool) -> Plan:
        """Seat the members of a room on a server that has seats for them. With `held`, it is not a forced move."""
        return Plan(dict.fromkeys(users, (server, None)))

    def refill(self, server: Server, *, may_move: bool) -> Plan | None:
        """Use a server's spare capacity: for those who wait, or with `may_move` for a user from next door."""
        user = next(self.queue(server), None) if server.free_seats else None
        return Plan({user: (server, None)}) if user else None

    def shed(self, server: Server) -> Plan | None:
        """Move one user off a server that has shrunk, if not all fit."""
        return self.move_off(server, 0) if server.excess > 0 else None

    def move_off(self, server: Server, least: float) -> Plan | None:
        """Move a user of this priority or more to any server with a seat. Who has fewest servers chooses first."""
        some = sorted(some_users(server), key=lambda user: len(user.group.servers))
        for user in chain(some, server.users) if any(target.free_seats for target in server.targets) else ():
            servers = [target for target in user.group.servers if target.free_seats]
            if servers and not user.group.binding and user.terms.priority >= least:
                return self.admit(user, servers, must=True)
        return None

    def levels(self, server: Server) -> Plan:
        """Give the users of a server that has changed their levels, within its capacity."""
        plan, counts = Plan(dict.fromkeys(server.arriving, (server, 0)), settles=server), server.counts.copy()
        counts[0] += len(server.arriving)
        for user in sorted(set(server.users).difference(server.arriving), key=lambda u: (u.terms.priority, u.arrival)):
            if user.level and not self._state.model.fits(counts, server.capacity):
                plan.places[user], counts[0], counts[user.level] = (server, 0), counts[0] + 1, counts[user.level] - 1
        return plan

    # Whose turn it is. No policy overrides these, and one that moves a user asks `open_to` first.

    def open_to(self, servers: Iterable[Server], priority: float) -> list[Server]:
        """Return those that take new users, and for which nobody of a higher priority waits who could use a seat."""
        return [s for s in servers if s.open and not (s.waiting and self._is_outranked(s, priority))]

    def _is_outranked(self, server: Server, priority: float) -> bool:
        # On a full server a policy may make a seat, which is then due to those in the cloud but not to a drain.
        first = server.first_entitled(server.free_seats or 1)
        if first and priority < -first.rank < (inf if server.free_seats else DRAIN):
            return True
        optional = server.waiting.get(0, [])
        user = next(self.queue(server), None) if optional and -optional[0].rank > priority else None
        return user is not None and user.terms.priority > priority

    def in_line(self, server: Server, of_each_group: int = SAMPLE_SIZE) -> Iterator[User]:
        """Yield the first users who wait for a server alone, in turn."""
        groups = (entry.waiter for entry in server.waiting.get(0, []) if isinstance(entry.waiter, Group))
        return islice(chain.from_iterable(islice(g.waiting or (), of_each_group) for g in groups), 4 * SAMPLE_SIZE)

    def queue(self, server: Server, of_each_group: int = SAMPLE_SIZE) -> Iterator[User]:
        """Likewise, but for those to whom the policy objects."""
        return (user for user in self.in_line(server, of_each_group) if self.may_seat(user, server))

    def may_seat(self, user: User, server: Server) -> bool:
        """Return whether the policy has no objection, and note one if it has."""
        if objection := self.objection(user, server):
            user.passed_over = (user.passed_over or {}) | {server: objection}
        elif user.passed_over:
            user.passed_over.pop(server, None)
        return objection is None

    # The rest is for a policy that knows time, or that keeps figures.

    def objection(self, user: User, server: Server) -> Obstacle | None:
        """Return why a seat there would be of no use to a waiting user."""
        return None

    def outranks(self, priority: float, user: User) -> bool:
        """Return whether a member of a room, of this priority, is worth sending the user to the cloud."""
        return False

    def review(self, server: Server) -> Plan | None:
        return None

    def may_move_at(self, users: Sequence[User], server: Server) -> float:
        """Return from when a party may be moved there for a gain. A room whose members come and go may not."""
        return room.last_event_at + self._state.tuning.hold_s if (room := users[0].room) else -inf

    def room_moves_at(self, room: Room, movers: Sequence[User], gained: int, since: float) -> float:
        """Return when a move is worth its cost, which since some time could have served so many more members."""
        return -inf

    def note(self, changed: Iterable[Server | Group]) -> None:
        """These servers have changed, and users of these groups have begun or ended a wait."""

    def observe(self, user: User, servers: tuple[Server, ...]) -> None:
        """A user has reported again, and is about to have these servers to choose from."""

    def release(self, user: User) -> None:
        """The user has left."""

    def restored(self) -> None:
        """Users have been put back as they were, which is no reason to move anyone."""
