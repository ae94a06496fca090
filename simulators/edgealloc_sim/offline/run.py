"""A trace through the real core, on the trace's own clock and with no broker."""

from collections.abc import Callable, Iterable, Sequence
from math import inf

from msgspec.structs import replace

from edgealloc.core.allocator import Allocator
from edgealloc.core.coverage import round_trip_ms
from edgealloc.core.entities import User
from edgealloc.core.events import (
    Change,
    Describe,
    Drain,
    Event,
    Gather,
    Leave,
    Place,
    Restore,
    Retune,
    Review,
    Saved,
    Tick,
)
from edgealloc.core.model import PolicyName, ServerSpec
from edgealloc.core.policies import Maker
from edgealloc.engine.output.recorder import waits_for
from edgealloc.settings.schema import Settings
from edgealloc_sim.traces.trace import Described, Prompted, Reported, TraceEvent, changed

from .account import Account
from .problem import Problem, problem_with_terms


class Run(Account):
    """Plays events through an allocator, and keeps the account of what it decides."""

    def __init__(self, settings: Settings, policy: PolicyName | Maker, servers: Sequence[ServerSpec]) -> None:
        super().__init__(settings)
        self.allocator = Allocator(settings.model(), policy, settings.tuning())
        self.on_change: Callable[[Change], None] = lambda change: None
        self.specs = {server.id: server for server in servers}  # as they are stated
        self.moves = self.changes = 0  # of users other than an event's own
        self._policy, self._drain_s = policy, 1 / settings.drain_rate
        self._levels = list(self.qoe)
        self._drains: dict[str, float] = {}  # when each draining server moves its next user
        self._together: list[Reported] = []
        self._ticks_follow = False
        for server in servers:
            self.apply(Describe(server))

    def play(self, event: TraceEvent) -> None:
        self.wait_until(event.t)
        name, now = str(event.user), self.now
        reported = self.allocator.reported(name)
        if event.type == "server":
            self._describe(event)
        elif event.type == "leave" and name in self.allocator.users:
            self.apply(Leave(name, isinstance(event, Reported) and event.at_once, at=now))
        elif isinstance(event, Prompted):
            self._follow(event)
        elif isinstance(event, Reported) and event.together:
            self._play_together(event)
        elif event.type in ("join", "move"):
            self.apply(Place(name, event.where, event.terms_after(reported and reported[1], self._levels), at=now))

    def _describe(self, event: TraceEvent) -> None:
        spec = self.specs[str(event.server)] = changed(self.specs[str(event.server)], event, self.allocator.model)
        if isinstance(event, Described):
            self.apply(Describe(event.usable(spec), resuming=event.resuming, at=self.now))
            self.rent(spec, on=event.on)
        else:
            self.apply(Describe(spec, at=self.now))

    def _follow(self, prompt: Prompted) -> None:
        if prompt.starts:
            self.restart(origin=self.now)
        elif settings := prompt.settings:
            self.configure(settings)
            self._ticks_follow = prompt.ticks_follow
            self._policy, self._drain_s = prompt.policy or self._policy, 1 / settings.drain_rate
            if (model := settings.model()) != self.allocator.model:  # only at a restart, so an opening follows
                self.allocator = Allocator(model, self._policy, settings.tuning())
                self._levels = [level.name for level in model.levels]
            self.apply(Retune(self._policy, settings.tuning(), at=self.now))  # type: ignore[arg-type]
            self.apply(Review([name for name, server in self.allocator.servers.items() if server.waiting], at=self.now))
        elif prompt.event and (not prompt.server or prompt.server in self.allocator.servers):
            self.apply(prompt.event)

    def _play_together(self, event: Reported) -> None:
        if self._together and self._together[-1].opening != event.opening:  # a file was cut short among them
            self._together.clear()
        self._together.append(event)
        if event.together > 1:
            return
        allocator, events, self._together = self.allocator, self._together, []
        places = [Place(str(each.user), each.place, each.asked, at=self.now) for each in events]
        if not event.opening:
            allocator.apply(Gather(places, at=self.now))
        elif saved := [each.saved for each in events if each.saved]:
            self._restore(saved)
        else:
            for place in places:
                if allocator.reported(place.user) != (place.where, place.terms):
                    allocator.apply(place)
        self._take_changes(allocator.users[place.user] for place in places)
        for name in self.tally.present.keys() - allocator.users.keys() if event.opening else ():
            self.see_off(name)

    def _restore(self, users: list[Saved]) -> None:
        """Give everyone the recorded seat. Kept seats and lingering moves go on, as they do in a restart."""
        allocator = self.allocator
        rooms = [room for room in map(allocator.saved_room, allocator.rooms) if room]
        for saved in users:
            if (user := allocator.users.get(saved.user)) and saved.server and user in allocator.lingering:
                saved.deferred = Place(saved.user, saved.where, saved.terms)
                saved.where, saved.terms = user.where, user.terms
        for name in list(allocator.users):
            allocator.apply(Leave(name, at_once=True, at=self.now))
        allocator.changes()  # they are about to be back
        allocator.apply(Retune(self._policy, allocator.tuning, at=self.now))  # type: ignore[arg-type]
        allocator.apply(Restore(users, rooms, at=self.now))

    @property
    def _next_timer(self) -> float:
        return inf if self._ticks_follow else self.allocator.due

    def wait_until(self, t: float) -> None:
        while (due := min(self._next_timer, *self._drains.values(), inf)) <= t:
            self.now = max(self.now, due)
            if due == self._next_timer:
                self.apply(Tick(at=self.now))
            else:
                self._drain(min(self._drains, key=self._drains.__getitem__))
        self.now = max(self.now, t)

    def _drain(self, server_id: str) -> None:
        del self._drains[server_id]
        if (server := self.allocator.servers.get(server_id)) and server.claims:
            size = server.size
            self.apply(Drain(server_id, at=self.now))
            self._drains[server_id] = self.now + self._drain_s * max(1, size - server.size)

    def apply(self, event: Event) -> None:
        if isinstance(event, Describe):
            self.rent(event.spec)
            if event.spec.status == "parked":  # which the core does not know
                event = replace(event, spec=replace(event.spec, status="draining"))
        subject = event.user if isinstance(event, Place | Leave) else None
        user = self.allocator.users.get(event.user) if isinstance(event, Place) else None
        # Its priority, or its place in the cloud, may change while its assignment does not.
        has_news = user and isinstance(event, Place) and (user.server is None or user.terms != event.terms)
        self.allocator.apply(event)
        self._take_changes([user] if user and has_news else (), subject)

    def _take_changes(self, reporters: Iterable[User], subject: str | None = None) -> None:
        for change in self.allocator.changes():
            if change.left:
                self.see_off(change.user.id)
            else:
                self._see(change.user)
            if change.user.id != subject:
                self.changes += 1
                self.moves += change.moved
            self.on_change(change)
        for user in reporters:
            self._see(user)
        for server in self.allocator.draining:
            if server.claims:
                self._drains.setdefault(server.id, self.now + self._drain_s)

    def _see(self, user: User) -> None:
        self.see(user.id, (user.server.id, self._levels[user.level]) if user.server else None, user.terms)
        if reason := user.reason:
            self.see_wait(user.id, reason, user.where, waits_for(user))

    def value(self) -> float:
        """Return the sum of priority x (QoE - the loss at the round trip) over the users who are served."""
        levels, tuning = self.allocator.model.levels, self.allocator.tuning
        return sum(
            user.terms.priority
            * (levels[user.level].qoe - tuning.loss(round_trip_ms(user.where, user.server.spec, tuning.rtt_ms_per_km)))
            for user in self.allocator.users.values()
            if user.server
        )

    def problem(self) -> Problem:
        """Return the present users and servers, to be solved from scratch."""
        allocator = self.allocator
        users = {user.id: (user.where, user.terms) for user in allocator.users.values()}
        return problem_with_terms(allocator.model, allocator.tuning, list(self.specs.values()), users)
