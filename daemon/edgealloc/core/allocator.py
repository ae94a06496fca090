"""The one door to the core: events in, changed assignments out.

Each event is decided on its own, so the assignments do not depend on how events fall into batches. `changes`
returns the net difference since it was last called. An event that can concern any number of users is done in
slices, and between two of them the state is valid and open to other events.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter, gt, lt

from msgspec.structs import replace

from .choices import Chooser
from .coverage import can_keep
from .entities import CLOUD, Choices, Server, User
from .events import Announce, Change, Describe, Drain, Event, Leave, Place, Restore, Resume, Retune, Review, Saved, Tick
from .lingering import Lingering
from .model import Amounts, Model, PolicyName, Terms, Tuning, Where
from .policies import make_policy
from .state import SAMPLE_SIZE, State

Steps = Iterator[int]  # each says how much work it was, in users looked at
_RESIZED_AT_ONCE, _USERS_A_RESIZE = 200, 10
_shaping_choices = attrgetter("rtt_loss", "rtt_ms_per_km", "coverage_margin_m", "rtt_margin_ms")
_DECISION = 8  # choosing a user's place takes about as long as looking at so many


class Allocator:
    """Applies events to the state, and asks the policy wherever there is a choice."""

    def __init__(
        self, model: Model, policy: PolicyName = "qoeua", tuning: Tuning | None = None, *, passive: bool = False
    ) -> None:
        """A passive one decides nothing until a `Retune`."""
        self.model, self.tuning = model, tuning or Tuning()
        state = self._state = State(model, self.tuning.rtt_ms_per_km)
        self._policy = make_policy(policy, state, self.tuning, passive=passive)
        self._servers_made = 0
        self.on_linger_end: Callable[[str], None] = lambda user_id: None  # the user's deferred report has been applied
        self.lingering = Lingering(self.tuning.linger_s)
        self._chooser = Chooser(state, self.tuning, self.lingering, with_losses=self._policy.weighs_round_trips)
        # For reading only.
        self.users, self.servers, self.counts = state.users, state.servers, state.counts
        self.draining, self.coverage, self.groups = state.draining, state.coverage, state.groups
        self.unannounced: set[User] = set()  # whose server has a new endpoint, which a later slice will report

    @property
    def total_qoe(self) -> float:
        return sum(n * level.qoe for n, level in zip(self.counts, self.model.levels, strict=True))

    @property
    def served(self) -> int:
        return sum(self.counts)

    @property
    def due(self) -> float:
        """When a `Tick` is next needed."""
        return min(self._policy.due, self.lingering.due)

    def is_due(self, tick: Tick) -> bool:
        return self._policy.due <= tick.at or self.lingering.due <= min(tick.at, tick.heard_until)

    def reported(self, user_id: str) -> tuple[Where, Terms] | None:
        """Return where the user last said it was, and on what terms, even if it lingers. None: it has left."""
        user = self.users.get(user_id)
        if user is None:
            return None
        if deferred := self.lingering.of.get(user):
            return (deferred.report.where, deferred.report.terms) if isinstance(deferred.report, Place) else None
        return user.where, user.terms

    def why_waiting(self, user: User) -> str:
        """Return, as a sentence, why a user is in the cloud though some server could have a seat for it."""
        if not any(map(self._state.admits, user.group.servers)):
            return "The spare capacity nearby is kept for the users of a server that is being drained."
        return self._policy.why_waiting(user)

    def held_until(self, user: User) -> float | None:
        """Return until when the policy is reluctant to change the user again, if it is."""
        return self._policy.held_until(user)

    # The door

    def apply(self, event: Event) -> None:
        """Apply an event whole."""
        self._state.now = max(self._state.now, event.at)
        if isinstance(event, Place | Leave):
            if not (self.tuning.linger_s and self._defer(event)):
                self._report(event)
        else:
            for _ in self._steps(event):
                pass
        self._settle(event.cause)

    def slices(self, event: Event, size: int) -> Iterator[None]:
        """Apply an event other than a user's own, with a pause after about so many users."""
        self._state.now = max(self._state.now, event.at)
        done = 0
        for users in self._steps(event):
            done += users
            if done >= size:
                self._settle(event.cause)
                yield
                done = 0
        self._settle(event.cause)

    def changes(self) -> list[Change]:
        """Return the users whose assignment differs from the last call, those that free capacity first."""
        return self._state.ledger.take()

    def _steps(self, event: Event) -> Steps:
        match event:
            case Describe():
                yield from self._describe(event)
            case Tick():
                while self.is_due(event):
                    if self._policy.due <= event.at:
                        self._policy.wake()
                        self._settle(event.cause)
                    else:
                        self._settle(self._end_linger(next(iter(self.lingering.of))))
                    yield _DECISION
            case Resume():
                self.lingering.start_again(self._state.now)
            case Drain():
                self._policy.drain(self.servers[event.server])
            case Announce():
                for user in event.users:
                    self._state.ledger.announce(user, event.cause)
            case Restore():
                self._restore(event.users, event.cause)
            case Retune():
                yield from self._retune(event)
            case Review():
                for server in map(self.servers.__getitem__, event.servers):
                    if event.relevel:
                        self._state.unsettled[server] = None
                    moves = min(server.limits[0], self._state.missed.pop(server, 0)) if event.pull else 0
                    if server.waiting or event.relevel or moves:
                        self._state.changing.add(server)
                        yield from self._refill(server, moves)
                        self._state.changing.discard(server)
        withheld, self._state.withheld = self._state.withheld, {}
        for server in withheld:
            yield from self._refill(server, moves=0)

    def _settle(self, cause: object) -> None:
        state = self._state
        while self._chooser.provisional and (outdated := self._chooser.outdated(state.ledger.touched)):
            for user in outdated:
                if not self._chooser.outdated([user]):
                    continue
                if user in self.lingering.of:  # it has lost the seat that it lingered in
                    self._end_linger(user)
                elif self._regroup(user, self._choices(user)):
                    self._policy.admit(user)
        while state.unsettled:
            server, _ = state.unsettled.popitem()
            # The users of a server that is going keep their levels until it is their turn.
            if server.size and server.spec.status not in ("down", "removed"):
                self._policy.settle(server)
        state.ledger.close_event(cause)

    def _refill(self, server: Server, moves: int) -> Steps:
        while self._policy.refill(server, may_move=moves > 0):
            moves -= 1
            yield _DECISION + min(len(server.sources), SAMPLE_SIZE) * (moves >= 0)

    # Users

    def _defer(self, report: Place | Leave) -> bool:
        """Hold back a report that would take a served user off its server. Return whether this is one."""
        user = self.users.get(report.user)
        if user is None or (home := user.server) is None:
            return False
        if (
            report.at_once
            if isinstance(report, Leave)
            else can_keep(report.where, report.terms, home.spec, self.tuning)
        ):
            return False
        self.lingering.defer(user, home, report, self._state.now)
        self._regroup(user, self._choices(user))
        return True

    def _end_linger(self, user: User) -> object:
        """Apply the user's deferred report, and return its cause."""
        report = self.lingering.of[user].report
        self._report(report)
        self.on_linger_end(user.id)
        return report.cause

    def _report(self, report: Place | Leave) -> None:
        if isinstance(report, Leave):
            self._leave(self.users[report.user])
        else:
            self._place(report)

    def _place(self, event: Place) -> None:
        state = self._state
        user = self.users.get(event.user)
        if user is None:
            state.arrivals += 1
            user = self._add(event.user, state.arrivals, event.where, event.terms)
            state.enter_group(user, self._chooser.choices(user, None))
            state.ledger.arrive(user)
            self._policy.admit(user)
            return
        state.ledger.touch(user)
        self.lingering.of.pop(user, None)
        self.coverage.users.remove(user)
        self._locate(user, event.where, event.terms)
        home, group = user.server, user.group
        choices = self._chooser.choices(user, home)
        self._policy.observe(user, choices[0])
        if self._regroup(user, choices):
            self._policy.admit(user)
        else:
            self._policy.reconsider(user)
        if home is not None and (user.server is not home or user.group.kind.top < group.kind.top):
            self._use_spare(home)

    def _add(self, user_id: str, arrival: int, where: Where, terms: Terms) -> User:
        user = self.users[user_id] = User(user_id, arrival)
        self._locate(user, where, terms)
        return user

    def _leave(self, user: User) -> None:
        state, home = self._state, user.server
        del self.users[user.id]
        self.lingering.of.pop(user, None)
        self._chooser.provisional.pop(user, None)
        state.lift(user)
        state.leave_group(user)
        state.ledger.depart(user)
        self.coverage.users.remove(user)
        self._policy.release(user)
        if home is not None:
            self._use_spare(home)

    def _use_spare(self, server: Server) -> None:
        may_move = True
        while self._policy.refill(server, may_move=may_move) and server not in self._state.changing:
            may_move = False

    def _locate(self, user: User, where: Where, terms: Terms) -> None:
        # Many users name the same few servers, so they share the text.
        if isinstance(where, list):
            where = list(dict.fromkeys(map(sys.intern, where)))
        elif not isinstance(where, tuple):
            where = {sys.intern(name): rtt_ms for name, rtt_ms in where.items()}
        user.where, user.terms = where, terms
        self.coverage.users.add(user)

    def _choices(self, user: User) -> Choices:
        return self._chooser.choices(user, user.server, waits=user.server is None)

    def _regroup(self, user: User, choices: Choices) -> bool:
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

    # Servers

    def _describe(self, event: Describe) -> Steps:
        state, spec = self._state, event.spec
        server = self.servers.get(spec.id)
        old = server.spec if server else None
        if spec == old or (old is None and spec.status == "removed"):
            return
        if server is None:
            number = event.number or self._servers_made + 1
            self._servers_made = max(self._servers_made, number)
            server = self.servers[spec.id] = Server(spec, number, len(self.model.levels))
        told = list(server.users) if old is not None and old.endpoint != spec.endpoint else []
        self.unannounced.update(told)
        server.spec = spec
        state.resize(server, server.capacity)
        concerned = self.coverage.update(server, old)
        state.changing.add(server)
        yield from self._resize(server)
        yield from self._recover(server, concerned)
        for user in told:
            self.unannounced.discard(user)
            if self._is_here(user):
                state.ledger.announce(user, event.cause)
            yield 1
        if spec.status == "removed":
            state.forget(server)
        else:
            pulls = not event.resuming and (old is None or replace(old, endpoint=spec.endpoint) != spec)
            yield from self._refill(server, moves=server.limits[0] if pulls else 0)
        state.changing.discard(server)

    def _is_here(self, user: User) -> bool:
        return self.users.get(user.id) is user

    def _recover(self, server: Server, concerned: Iterator[User]) -> Steps:
        """Bring the users' choices up to date, and find new places for those who cannot stay on the server."""
        state = self._state
        leaving: dict[User, None] = {}
        for user in concerned:
            if self._is_here(user):
                state.ledger.touch(user)
                choices = self._choices(user)
                if user.server is not None and user.server not in choices[0]:
                    leaving[user] = None
                elif self._regroup(user, choices):
                    state.enqueue(user)
            yield 1
        if server.spec.status == "down":
            leaving |= dict.fromkeys(server.users)
        for user in sorted(leaving, key=_first_to_admit):
            if self._is_here(user):
                state.ledger.touch(user)
                home, adrift = user.server, self._regroup(user, self._choices(user))
                if not adrift and user.server is server and server.spec.status == "down":
                    state.lift(user)
                    adrift = True
                if adrift:
                    self._policy.admit(user)
                    if home is not None and home is not server:
                        self._use_spare(home)
            yield _DECISION

    def _resize(self, server: Server) -> Steps:
        """Take a large server to its new capacity in steps, each of which concerns only a share of its users."""
        target = server.spec.capacity
        if server.capacity == target:
            return
        # Capacity that its users could not take up even at the highest level changes nothing for them.
        ample = self.model.used([0] * (len(self.counts) - 1) + [server.size])
        start, end = tuple(map(min, server.capacity, ample)), tuple(map(min, target, ample))
        concerned = server.size * max(abs(a - b) / max(a, b, 1) for a, b in zip(start, end, strict=True))
        steps = int(concerned / _USERS_A_RESIZE) if concerned > _RESIZED_AT_ONCE else 1
        for step in range(1, steps):
            self._set_capacity(server, tuple(a + (b - a) * step // steps for a, b in zip(start, end, strict=True)))
            yield 2 * _USERS_A_RESIZE * _DECISION
        self._set_capacity(server, target)

    def _set_capacity(self, server: Server, capacity: Amounts) -> None:
        shrinks = any(map(lt, capacity, server.capacity))
        self._state.resize(server, capacity)
        self._state.unsettled[server] = None
        if shrinks:
            self._policy.relieve(server, least=False)

    # Other settings, and restarts

    def _retune(self, event: Retune) -> Steps:
        state, old, weighed = self._state, self.tuning, self._policy.weighs_round_trips
        self.tuning, self.coverage.ms_per_km = event.tuning, event.tuning.rtt_ms_per_km
        self.lingering.linger_s = event.tuning.linger_s
        policy = self._policy = make_policy(event.policy, state, event.tuning)
        self._chooser.tuning, self._chooser.with_losses = event.tuning, policy.weighs_round_trips
        if (_shaping_choices(old), weighed) != (_shaping_choices(self.tuning), policy.weighs_round_trips):
            for user in list(self.users.values()):
                if self._is_here(user):
                    state.ledger.touch(user)
                    if self._regroup(user, self._choices(user)):
                        self._policy.admit(user)
                yield 1

    def _restore(self, saved: Iterable[Saved], cause: object) -> None:
        state, adrift, homes = self._state, [], dict[Server, None]()
        for each in saved:
            if each.user in self.users:
                self._leave(self.users[each.user])
            state.arrivals = max(state.arrivals, each.arrival)
            home = self.servers.get(each.server or "")
            user = self._add(each.user, each.arrival, each.where, each.terms)
            if each.deferred and home:
                self.lingering.defer(user, home, each.deferred, state.now)
            state.enter_group(user, self._chooser.choices(user, home, waits=each.server is None))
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
        for server in homes:
            if any(map(gt, self.model.used(server.counts), server.capacity)):
                state.unsettled[server] = None
                self._policy.relieve(server, least=True)
        for user in sorted(adrift, key=_first_to_admit):
            state.ledger.touch(user)
            state.ledger.announce(user, cause)
            self._policy.admit(user)
        self._policy.restored()


def _first_to_admit(user: User) -> tuple[float, tuple[int, int], int]:
    return -user.group.kind.priority, user.group.order, user.arrival
