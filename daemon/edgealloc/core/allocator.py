"""The one door to the core: events in, changed assignments out.

Each event is decided on its own, so the assignments do not depend on how events fall into batches. `changes`
returns the net difference since it was last called. An event that can concern any number of users is done in
slices, and between two of them the state is valid and open to other events.
"""

from collections.abc import Callable, Iterator
from operator import attrgetter

from .entities import Reason, Server, User
from .events import (
    Announce,
    Change,
    Describe,
    Drain,
    Event,
    Gather,
    Leave,
    Place,
    Restore,
    Resume,
    Retune,
    Review,
    SavedRoom,
    Tick,
)
from .model import Model, PolicyName, Terms, Tuning, Where
from .placer import DECISION, Placer, Steps
from .policies import Maker, make_policy
from .rooms.room import Room
from .server_changes import ServerChanges
from .state import State

_shaping_choices = attrgetter("rtt_loss", "rtt_ms_per_km", "coverage_margin_m", "rtt_margin_ms")


class Allocator:
    """Applies events to the state, and asks the policy wherever there is a choice."""

    def __init__(
        self, model: Model, policy: PolicyName | Maker = "qoeua", tuning: Tuning | None = None, *, passive: bool = False
    ) -> None:
        """A passive one decides nothing until a `Retune`."""
        self.model, self.tuning = model, tuning or Tuning()
        state = self._state = State(model, self.tuning.rtt_ms_per_km)
        placer = self._placer = Placer(state, make_policy(policy, state, self.tuning, passive=passive), self.tuning)
        self._server_changes = ServerChanges(state, placer)
        # For reading only.
        self.users, self.servers, self.counts = state.users, state.servers, state.counts
        self.draining, self.coverage, self.groups = state.draining, state.coverage, state.groups
        self.lingering, self.unannounced = placer.lingering, self._server_changes.unannounced
        self.rooms, self.rooms_on = placer.rooms.by_id, placer.rooms.on

    def on_linger_end(self, listener: Callable[[str], None]) -> None:
        """Have the listener told of each user whose deferred report has been applied."""
        self._placer.on_linger_end = listener

    def on_room_change(self, listener: Callable[[str], None]) -> None:
        """Have the listener told of each room for which `saved_room` has something new."""
        self._placer.rooms.on_change = listener

    def servers_for(self, user: User) -> tuple[Server, ...]:
        """Return the servers that could serve a user, were it in no room."""
        return self._placer.rooms.of(user).members[user].servers if user.terms.room else user.group.servers

    def saved_room(self, room_id: str) -> SavedRoom | None:
        return self._placer.rooms.saved(room_id)

    def room_can_drain(self, room: Room) -> bool:
        return self._placer.rooms.can_drain(room)

    @property
    def room_moves(self) -> int:
        return self._placer.rooms.moves

    @property
    def kept_seats(self) -> int:
        return sum(server.kept for server in self.rooms_on)

    @property
    def total_qoe(self) -> float:
        return sum(n * level.qoe for n, level in zip(self.counts, self.model.levels, strict=True))

    @property
    def served(self) -> int:
        return sum(self.counts)

    @property
    def due(self) -> float:
        """When a `Tick` is next needed."""
        return min(self._placer.policy.due, self.deadline)

    @property
    def deadline(self) -> float:
        """When the lack of a report next counts: a lingering ends, or a room stops waiting for its members."""
        return min(self.lingering.due, self._placer.rooms.due)

    def is_due(self, tick: Tick) -> bool:
        return self._placer.policy.due <= tick.at or self.deadline <= min(tick.at, tick.heard_until)

    def reported(self, user_id: str) -> tuple[Where, Terms] | None:
        """Return where the user last said it was, and on what terms, even if it lingers. None: it has left."""
        user = self.users.get(user_id)
        if user is None:
            return None
        if deferred := self.lingering.of.get(user):
            return (deferred.report.where, deferred.report.terms) if isinstance(deferred.report, Place) else None
        return user.where, user.terms

    def refusal(self, event: Gather) -> Reason | None:
        """Return why no server could serve these members beside the room's served ones, or None if one could."""
        room = self.rooms.get(event.members[0].terms.room or "")
        asks = {user.id: (user.where, user.terms) for user in (room.served if room else ())}
        asks |= {member.user: (member.where, member.terms) for member in event.members}
        able = set(self.servers.values())
        for name, (where, terms) in asks.items():
            user = User(name, 0)
            user.where, user.terms = where, terms
            covering = self.coverage.covering(where)
            if not (meeting := self.coverage.meeting(user, covering)):
                return "no_match" if covering else "no_coverage"
            able.intersection_update(meeting)
        homes = [self.users[name].server for name in asks if name in self.users]
        if any(server.free_seats + homes.count(server) >= len(asks) for server in able):
            return None
        return "no_capacity" if able else "room_elsewhere"

    def why_waiting(self, user: User) -> str:
        """Return, as a sentence, why a user is in the cloud though some server could have a seat for it."""
        if not any(map(self._state.admits, user.group.servers)):
            return "The spare capacity nearby is kept for the users of a server that is being drained."
        return self._placer.policy.why_waiting(user)

    def held_until(self, user: User) -> float | None:
        """Return until when the policy is reluctant to change the user again, if it is."""
        return self._placer.policy.held_until(user)

    # The door

    def apply(self, event: Event) -> None:
        """Apply an event whole."""
        self._state.now = max(self._state.now, event.at)
        if isinstance(event, Place | Leave):
            if not (self.tuning.linger_s and self._placer.defer(event)):
                self._placer.report(event)
        else:
            for _ in self._steps(event):
                pass
        self._placer.settle(event.cause)

    def slices(self, event: Event, size: int) -> Iterator[None]:
        """Apply an event other than a user's own, with a pause after about so many users."""
        self._state.now = max(self._state.now, event.at)
        done = 0
        for users in self._steps(event):
            done += users
            if done >= size:
                self._placer.settle(event.cause)
                yield
                done = 0
        self._placer.settle(event.cause)

    def changes(self) -> list[Change]:
        """Return the users whose assignment differs from the last call, those that free capacity first."""
        return self._state.ledger.take()

    def _steps(self, event: Event) -> Steps:
        match event:
            case Describe():
                yield from self._server_changes.describe(event)
            case Gather():
                for member in event.members:
                    self.apply(member)
            case Tick():
                while self.is_due(event):
                    if self._placer.policy.due <= event.at:
                        self._placer.policy.wake()
                        self._placer.settle(event.cause)
                    elif self._placer.rooms.due < self.lingering.due:
                        self._placer.rooms.stop_waiting()
                        self._placer.settle(event.cause)
                    else:
                        self._placer.settle(self._placer.end_linger(next(iter(self.lingering.of))))
                    yield DECISION
            case Resume():
                self.lingering.start_again(self._state.now)
            case Drain():
                server = self.servers[event.server]
                size = server.size
                self._placer.policy.drain(server)
                if server.size == size:
                    self._placer.rooms.drain(server)
            case Announce():
                for user in event.users:
                    self._state.ledger.announce(user, event.cause)
            case Restore():
                self._placer.rooms.restore(event.rooms, event.ended_rooms)
                self._placer.restore(event.users, event.cause)
            case Retune():
                yield from self._retune(event)
            case Review():
                for server in map(self.servers.__getitem__, event.servers):
                    if event.relevel:
                        self._state.unsettled[server] = None
                    moves = min(server.limits[0], self._state.missed.pop(server, 0)) if event.pull else 0
                    if server.waiting or event.relevel or moves:
                        self._state.changing.add(server)
                        yield from self._placer.refill(server, moves)
                        self._state.changing.discard(server)
        withheld, self._state.withheld = self._state.withheld, {}
        for server in withheld:
            yield from self._placer.refill(server, moves=0)

    def _retune(self, event: Retune) -> Steps:
        state, old, weighed = self._state, self.tuning, self._placer.policy.weighs_round_trips
        self.tuning, self.coverage.ms_per_km = event.tuning, event.tuning.rtt_ms_per_km
        policy = make_policy(event.policy, state, event.tuning)
        self._placer.retune(policy, event.tuning)
        if (_shaping_choices(old), weighed) != (_shaping_choices(self.tuning), policy.weighs_round_trips):
            for user in list(self.users.values()):
                if self._placer.is_here(user):
                    state.ledger.touch(user)
                    if self._placer.regroup(user, self._placer.choices(user)):
                        self._placer.admit(user)
                yield 1
