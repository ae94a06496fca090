"""A trace through the real core, on the trace's own clock and with no broker."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from math import inf

from edgealloc.core.allocator import Allocator
from edgealloc.core.coverage import round_trip_ms
from edgealloc.core.events import Change, Describe, Drain, Event, Leave, Place, Tick
from edgealloc.core.model import PolicyName, ServerSpec, Terms
from edgealloc.core.policies import Maker
from edgealloc.engine.output.tally import Tally
from edgealloc.settings.schema import Settings
from edgealloc_sim.traces.trace import TraceEvent, changed

from .problem import Problem, problem_with_terms


class Run:
    """Plays events through an allocator, and sums up the time that users spend at each level."""

    def __init__(self, settings: Settings, policy: PolicyName | Maker, servers: Sequence[ServerSpec]) -> None:
        self.allocator = Allocator(settings.model(), policy, settings.tuning())
        self.tally = Tally(settings.hold_s)
        self.on_change: Callable[[Change], None] = lambda change: None
        self.now = 0.0
        self._levels = [level.name for level in self.allocator.model.levels]
        self._specs = {server.id: server for server in servers}
        self._drain_s = 1 / settings.drain_rate
        self._drains: dict[str, float] = {}  # when each draining server moves its next user
        self._terms: dict[str, Terms] = {}
        self._counts = self.allocator.counts.copy()
        self.restart()
        for server in servers:
            self.allocator.apply(Describe(server))

    def restart(self) -> None:
        """Count afresh from here."""
        self.tally.restart()
        self.tally.stays = len(self.tally.present)  # those under way count too
        self._summed = self.now
        self.moves = self.changes = 0  # of users other than an event's own
        # The time that users have spent present and served, by priority, and at each level.
        self.present_s: dict[str, float] = defaultdict(float)
        self.served_s: dict[str, float] = defaultdict(float)
        self.level_s = [0.0] * len(self._levels)

    def play(self, event: TraceEvent) -> None:
        self.wait_until(event.t)
        allocator, name = self.allocator, str(event.user)
        reported = allocator.reported(name)
        if event.type == "server":
            spec = self._specs[str(event.server)] = changed(self._specs[str(event.server)], event, allocator.model)
            self.apply(Describe(spec, at=self.now))
        elif event.type != "leave":
            self.apply(
                Place(
                    name, event.where, event.terms_after(reported[1] if reported else None, self._levels), at=self.now
                )
            )
        elif reported:
            self.apply(Leave(name, at=self.now))

    def wait_until(self, t: float) -> None:
        while (due := min(self.allocator.due, *self._drains.values(), inf)) <= t:
            self.now = max(self.now, due)
            if due == self.allocator.due:
                self.apply(Tick(at=due))
            else:
                self._drain(min(self._drains, key=self._drains.__getitem__))
        self.now = max(self.now, t)

    def _drain(self, server_id: str) -> None:
        del self._drains[server_id]
        if (server := self.allocator.servers.get(server_id)) and server.claims:
            size = server.size
            self.apply(Drain(server_id, at=self.now))
            self._drains[server_id] = self.now + self._drain_s * max(1, size - server.size)

    def sum_up(self) -> None:
        """Bring the sums of time up to now. It is needed only before something changes, and before they are read."""
        seconds, self._summed = self.now - self._summed, self.now
        if seconds:
            for priority, users in self.tally.users.items():
                self.present_s[priority] += users * seconds
                self.served_s[priority] += self.tally.served[priority] * seconds
            for level, users in enumerate(self._counts):
                self.level_s[level] += users * seconds

    def apply(self, event: Event) -> None:
        self.allocator.apply(event)
        subject = event.user if isinstance(event, Place | Leave) else None
        changes, new_terms = (
            self.allocator.changes(),
            isinstance(event, Place) and event.terms != self._terms.get(event.user),
        )
        if changes or new_terms:
            self.sum_up()
            self._counts = self.allocator.counts.copy()
        for change in changes:
            user = change.user
            if change.left:
                self.tally.leave(user.id, self.now)
                del self._terms[user.id]
            else:
                self._see(user.id)
            if user.id != subject:
                self.changes += 1
                self.moves += change.moved
            self.on_change(change)
        if new_terms and subject is not None:  # its priority may have changed alone
            self._see(subject)
        for server in self.allocator.draining:
            if server.claims:
                self._drains.setdefault(server.id, self.now + self._drain_s)

    def _see(self, user_id: str) -> None:
        user = self.allocator.users[user_id]
        self._terms[user_id] = user.terms
        self.tally.see(
            user_id, (user.server.id, self._levels[user.level]) if user.server else None, user.terms.priority, self.now
        )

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
        return problem_with_terms(allocator.model, allocator.tuning, list(self._specs.values()), users)
