"""What happens to one user: it comes, moves, lingers, leaves or is put back. The policy is asked at each choice."""

import sys
from collections.abc import Callable, Iterable, Iterator
from operator import gt

from .choices import Chooser
from .coverage import can_keep
from .entities import CLOUD, Choices, Server, User
from .events import Leave, Place, Saved
from .lingering import Lingering
from .model import Terms, Tuning, Where
from .policies.base import Policy
from .rooms.rules import Rooms
from .state import SAMPLE_SIZE, State

Steps = Iterator[int]  # each says how much work it was, in users looked at
DECISION = 8  # choosing a user's place takes about as long as looking at so many


class Placer:
    """Keeps each user's choices up to date, and has the policy place whoever is left without a server."""

    def __init__(self, state: State, policy: Policy, tuning: Tuning) -> None:
        self._state, self.policy = state, policy
        self.lingering = Lingering(tuning.linger_s)
        self.rooms = Rooms(state, policy, tuning, lambda user: self.regroup(user, self.choices(user)))
        self.chooser = Chooser(state, tuning, self.lingering, self.rooms.narrow, with_losses=policy.weighs_round_trips)
        self.on_linger_end: Callable[[str], None] = lambda user_id: None  # the user's deferred report has been applied

    def retune(self, policy: Policy, tuning: Tuning) -> None:
        self.policy, self.lingering.linger_s = policy, tuning.linger_s
        self.chooser.tuning, self.chooser.with_losses = tuning, policy.weighs_round_trips
        self.rooms.retune(policy, tuning)

    def admit(self, user: User) -> None:
        """Seat a user who is nowhere, or enqueue it."""
        (self.policy if user.terms.room is None else self.rooms).admit(user)

    def defer(self, report: Place | Leave) -> bool:
        """Hold back a report that would take a served user off its server. Return whether this is one."""
        user = self._state.users.get(report.user)
        if user is None or (home := user.server) is None:
            return False
        if (
            report.at_once
            if isinstance(report, Leave)
            else can_keep(report.where, report.terms, home.spec, self.chooser.tuning)
        ):
            return False
        self.lingering.defer(user, home, report, self._state.now)
        self.regroup(user, self.choices(user))
        return True

    def end_linger(self, user: User) -> object:
        """Apply the user's deferred report, and return its cause."""
        report = self.lingering.of[user].report
        self.report(report)
        self.on_linger_end(user.id)
        return report.cause

    def report(self, report: Place | Leave) -> None:
        if isinstance(report, Leave):
            self._leave(self._state.users[report.user])
        else:
            self._place(report)

    def _place(self, event: Place) -> None:
        state = self._state
        user = self._state.users.get(event.user)
        if user is None:
            state.arrivals += 1
            user = self._add(event.user, state.arrivals, event.where, event.terms)
            state.ledger.arrive(user)
            if event.terms.room is not None:
                self.rooms.enter(user, None)
            state.enter_group(user, self.chooser.choices(user, None))
            self.admit(user)
            return
        state.ledger.touch(user)
        self.lingering.of.pop(user, None)
        self._state.coverage.users.remove(user)
        if user.terms.room not in (None, event.terms.room):
            self.rooms.leave(user)
        self._locate(user, event.where, event.terms)
        home, group = user.server, user.group
        if event.terms.room is not None:
            stays = home is not None and can_keep(user.where, user.terms, home.spec, self.chooser.tuning)
            self.rooms.enter(user, home if stays else None)
        choices = self.chooser.choices(user, home)
        self.policy.observe(user, choices[0])
        if self.regroup(user, choices):
            self.admit(user)
        else:
            self.policy.reconsider(user)
        if home is not None and (user.server is not home or user.group.kind.top < group.kind.top):
            self.use_spare(home)

    def _add(self, user_id: str, arrival: int, where: Where, terms: Terms) -> User:
        user = self._state.users[user_id] = User(user_id, arrival)
        self._locate(user, where, terms)
        return user

    def _leave(self, user: User) -> None:
        state, home = self._state, user.server
        del self._state.users[user.id]
        self.lingering.of.pop(user, None)
        self.chooser.provisional.pop(user, None)
        state.lift(user)
        state.leave_group(user)
        state.ledger.depart(user)
        self._state.coverage.users.remove(user)
        self.policy.release(user)
        if user.terms.room is not None:
            self.rooms.leave(user)
        if home is not None:
            self.use_spare(home)

    def use_spare(self, server: Server) -> None:
        if server in self.rooms.on:  # a room that still waits for members takes back the seat of one who goes
            self.rooms.keep_seats_on(server)
        may_move = True
        while self.policy.refill(server, may_move=may_move) and server not in self._state.changing:
            may_move = False

    def _locate(self, user: User, where: Where, terms: Terms) -> None:
        # Many users name the same few servers, so they share the text.
        if isinstance(where, list):
            where = list(dict.fromkeys(map(sys.intern, where)))
        elif not isinstance(where, tuple):
            where = {sys.intern(name): rtt_ms for name, rtt_ms in where.items()}
        user.where, user.terms = where, terms
        self._state.coverage.users.add(user)

    def choices(self, user: User) -> Choices:
        return self.chooser.choices(user, user.server, waits=user.server is None)

    def regroup(self, user: User, choices: Choices) -> bool:
        """Give the user new choices. Return whether it is now nowhere, and must be admitted."""
        state, group, home = self._state, user.group, user.server
        if choices == group.choices:
            return False
        was_unsettled, arriving = home in state.unsettled, home and user in home.cohorts[group.kind].arriving
        state.lift(user)
        state.leave_group(user)
        state.enter_group(user, choices)
        if home is None or home not in user.group.servers:
            return True
        state.seat(user, home, None if arriving else min(user.level, user.group.kind.top))
        if user.group.kind == group.kind and not was_unsettled:
            del state.unsettled[home]
        return False

    def is_here(self, user: User) -> bool:
        return self._state.users.get(user.id) is user

    def _follow_choices(self) -> None:
        while self.chooser.provisional and (outdated := self.chooser.outdated(self._state.ledger.touched)):
            for user in outdated:
                if not self.chooser.outdated([user]):
                    continue
                if user in self.lingering.of:  # it has lost the seat that it lingered in
                    self.end_linger(user)
                elif self.regroup(user, self.choices(user)):
                    self.admit(user)

    def settle(self, cause: object) -> None:
        """End an event: place the rooms that it has concerned, and give everyone a level."""
        state = self._state
        self._follow_choices()
        while self.rooms.by_id and (vacated := self.rooms.settle()) is not None:
            for server in vacated:
                self.use_spare(server)
            self._follow_choices()
        while state.unsettled:
            server, _ = state.unsettled.popitem()
            # The users of a server that is going keep their levels until it is their turn.
            if server.size and not server.spec.is_lost:
                self.policy.settle(server)
        state.ledger.close_event(cause)

    def refill(self, server: Server, moves: int) -> Steps:
        while self.policy.refill(server, may_move=moves > 0):
            moves -= 1
            yield DECISION + min(len(server.sources), SAMPLE_SIZE) * (moves >= 0)
        self.rooms.server_changed(server)

    def restore(self, saved: Iterable[Saved], cause: object) -> None:
        state, adrift, homes = self._state, [], dict[Server, None]()
        for each in saved:
            if each.user in self._state.users:
                self._leave(self._state.users[each.user])
            state.arrivals = max(state.arrivals, each.arrival)
            home = state.servers.get(each.server or "")
            user = self._add(each.user, each.arrival, each.where, each.terms)
            if each.terms.room is not None:
                self.rooms.enter(user, home, restoring=True)
            if each.deferred and home:
                self.lingering.defer(user, home, each.deferred, state.now)
            state.enter_group(user, self.chooser.choices(user, home, waits=each.server is None))
            user.level, user.changed_at = min(each.level, user.group.kind.top), min(each.changed_at, state.now)
            if each.server is None:
                state.enqueue(user)
            elif home is None or home.spec.status == "down" or home not in user.group.servers:
                adrift.append(user)
            else:
                state.seat(user, home, max(user.level, 0))
                homes[home] = None
                if each.level == CLOUD or each.level != user.level:
                    state.ledger.announce(user, cause)
                    state.unsettled[home] = None
            if each.terms.room is not None:
                self.rooms.of(user).follow(user)
        for server in self.rooms.on if self.policy.decides else ():
            self.rooms.give_way(server, server.total)
        for server in homes:
            if any(map(gt, state.model.used(server.counts), server.total)):
                state.unsettled[server] = None
                self.policy.relieve(server, least=True)
        for user in sorted(adrift, key=first_to_admit):
            state.ledger.touch(user)
            state.ledger.announce(user, cause)
            self.admit(user)
        self.policy.restored()


def first_to_admit(user: User) -> tuple[float, tuple[int, int], int]:
    return -user.group.kind.priority, user.group.order, user.arrival
