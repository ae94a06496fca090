"""The one door to the core: events in, changed assignments out.

Each event is decided on its own, so the assignments do not depend on how events fall into batches. `changes`
returns the net difference since it was last called. An event that can concern any number of users is done in
slices, and between two of them the state is valid and open to other events.
"""

from collections.abc import Callable, Iterator
from math import inf
from operator import attrgetter

from . import events, hosts
from .entities import Obstacle, Reason, Room, Server, User
from .model import Model, PolicyName, Terms, Tuning, Where
from .plan import Plan
from .policies import Maker, make_policy
from .restoring import restore
from .scheduler import DECISION, Scheduler, Steps
from .servers import Servers
from .state import State
from .users import Users

_shaping_choices = attrgetter("rtt_loss", "rtt_ms_per_km", "coverage_margin_m", "rtt_margin_ms")


class Allocator:
    """Applies events, runs the timers, and answers questions about the state."""

    def __init__(
        self, model: Model, policy: PolicyName | Maker = "qoeua", tuning: Tuning | None = None, *, passive: bool = False
    ) -> None:
        """A passive one decides nothing until a `Retune`."""
        self.model, self.tuning = model, tuning or Tuning()
        state = self._state = State(model, self.tuning)
        scheduler = self._scheduler = Scheduler(state, make_policy(policy, state), passive=passive)
        self._users = Users(state, scheduler)
        self._servers = Servers(state, self._users, scheduler)
        # For reading only.
        self.users, self.rooms, self.servers, self.groups = state.users, state.rooms, state.servers, state.groups
        self.counts, self.draining, self.coverage = state.counts, state.draining, state.coverage
        self.lingering, self.unannounced = state.lingering, self._servers.unannounced

    def on_linger_end(self, listener: Callable[[str], None]) -> None:
        """Have the listener told of each user whose deferred report has been applied."""
        self._users.on_linger_end = listener

    def on_room_change(self, listener: Callable[[str], None]) -> None:
        """Have the listener told of each room for which `saved_room` has something new."""
        self._state.on_room_change = listener

    def on_failure(self, listener: Callable[[Exception], None]) -> None:
        """Have the listener told of a decision that has failed, and go on without it. Otherwise it is raised."""
        self._scheduler.on_failure = listener

    # Questions

    @property
    def total_qoe(self) -> float:
        return sum(n * level.qoe for n, level in zip(self.counts, self.model.levels, strict=True))

    @property
    def served(self) -> int:
        return sum(self.counts)

    @property
    def kept_seats(self) -> int:
        return self._state.kept

    @property
    def room_moves(self) -> int:
        return self._state.room_moves

    def saved_room(self, room_id: str) -> events.SavedRoom | None:
        if (room := self.rooms.get(room_id)) is None:
            return None
        return events.SavedRoom(room.id, room.server.id if room.server else None, room.size, room.opened, room.kept)

    def reported(self, user_id: str) -> tuple[Where, Terms] | None:
        """Return where the user last said it was, and on what terms, even if it lingers. None: it has left."""
        user = self.users.get(user_id)
        latest = self.lingering[user].report if user and user in self.lingering else user
        return None if latest is None or isinstance(latest, events.Leave) else (latest.where, latest.terms)

    def obstacles(self, user: User) -> dict[Server, Obstacle | None]:
        """Return why a user in the cloud was not given each of the servers that cover it and meet its terms."""
        host, noted = user.room.server if user.room else None, user.passed_over or {}
        return {
            s: "room" if host not in (None, s) else noted[s] if s in noted and s.free_seats else s.obstacle
            for s in user.group.servers
        }

    def held_until(self, user: User, now: float) -> float | None:
        """Return until when the policy is reluctant to change the user again, if it is."""
        until = user.changed_at + self.tuning.hold_s
        return until if self._scheduler.policy.holds_users and user.server and until > now else None

    def next_review(self, user: User) -> float:
        """Return when the policy will next weigh a change on one of the user's servers, if nothing happens."""
        times = self._scheduler.policy.reviews.times
        return min([times.get(server, inf) for server in user.group.servers], default=inf)

    def room_can_drain(self, room: Room) -> bool:
        return bool(room.server and room in room.server.claims) or bool(hosts.alternatives(self._state, room))

    def refusal(self, event: events.Gather) -> Reason | None:
        """Return why no server could serve these members beside the room's served ones, or None if one could."""
        way = hosts.way_for(self._state, self._scheduler.policy, event.members)
        return None if isinstance(way, Plan) else way

    # Time

    @property
    def due(self) -> float:
        """When a `Tick` is next needed."""
        return min(self._scheduler.due, self.deadline)

    @property
    def deadline(self) -> float:
        """When the lack of a report next counts: a lingering ends, or a room stops waiting for its members."""
        since = next(iter(self.lingering.values())).since if self.lingering else inf
        return min(since + self.tuning.linger_s, self._users.openings.due + self.tuning.room_wait_s)

    def is_due(self, tick: events.Tick) -> bool:
        return self._scheduler.due <= tick.at or self.deadline <= min(tick.at, tick.heard_until)

    def _tick(self, tick: events.Tick) -> Steps:
        """Run the timers in the order of their times, so that none can keep another from its turn."""
        users = self._users
        while self.is_due(tick):
            cause, self._state.last_event_at = tick.cause, self._state.now
            deadline = self.deadline if self.deadline <= tick.heard_until else inf
            if self._scheduler.due <= deadline:
                self._scheduler.wake()
            elif deadline < users.openings.due + self.tuning.room_wait_s:
                cause = users.end_linger(next(iter(self.lingering)))
            else:
                users.set_opened(room := users.openings.pop(), None)
                if room.server is not None and room.kept:
                    yield from self._scheduler.refill(room.server, moves=1)
            users.settle(cause)
            yield DECISION

    # The door

    def apply(self, event: events.Event) -> None:
        """Apply an event whole."""
        self._state.now = self._state.last_event_at = max(self._state.now, event.at)
        try:
            if isinstance(event, events.Place | events.Leave):
                self._users.report(event)
            else:
                for _ in self._steps(event):
                    pass
        finally:
            self._users.settle(event.cause)

    def slices(self, event: events.Event, size: int) -> Iterator[None]:
        """Apply an event other than a user's own, with a pause after about so many users."""
        self._state.now = self._state.last_event_at = max(self._state.now, event.at)
        done = 0
        try:
            for work in self._steps(event):
                if (done := done + work) >= size:
                    self._users.settle(event.cause)
                    yield
                    done = 0
        except Exception:
            self._users.settle(event.cause)
            raise
        self._users.settle(event.cause)

    def changes(self) -> list[events.Change]:
        """Return the users whose assignment differs from the last call, those that free capacity first."""
        return self._state.ledger.take()

    def _steps(self, event: events.Event) -> Steps:
        state, scheduler = self._state, self._scheduler
        match event:
            case events.Describe():
                yield from self._servers.describe(event)
            case events.Gather():
                if isinstance(way := hosts.way_for(state, scheduler.policy, event.members), Plan):
                    state.apply(way)
                self._users.place(list({member.user: member for member in event.members}.values()))
                users = [self.users[member.user] for member in event.members]
                scheduler.gather(self.rooms[users[0].terms.room or ""], users, min(u.terms.priority for u in users))
            case events.Tick():
                yield from self._tick(event)
            case events.Resume():
                for deferred in self.lingering.values():
                    deferred.since = state.now
            case events.Drain():
                scheduler.drain(self.servers[event.server])
            case events.Announce():
                for user in event.users:
                    state.ledger.announce(user, event.cause)
            case events.Restore():
                restore(state, self._users, scheduler, event)
            case events.Retune():
                yield from self._retune(event)
            case events.Review():
                for server in map(self.servers.__getitem__, event.servers):
                    if event.relevel:
                        state.unsettled[server] = None
                    moves = min(server.limits[0], state.missed.pop(server, 0)) if event.pull else 0
                    if server.waiting or event.relevel or moves:
                        yield from scheduler.refill(server, moves)

    def _retune(self, event: events.Retune) -> Steps:
        state, scheduler = self._state, self._scheduler
        before = _shaping_choices(self.tuning), scheduler.policy.weighs_round_trips
        self.tuning = state.tuning = event.tuning
        if scheduler.passive:
            scheduler.resume()
        scheduler.policy, scheduler.passive = make_policy(event.policy, state), False
        if before != (_shaping_choices(self.tuning), scheduler.policy.weighs_round_trips):
            for user in filter(self._users.is_here, list(self.users.values())):
                self._users.regroup(user, self._users.rechoose(user))
                yield 1
