"""An allocator driven with no broker, with a count of what it does to bystanders."""

from collections.abc import Sequence

from edgealloc.core.allocator import Allocator
from edgealloc.core.model import ServerSpec
from edgealloc.core.policy import PolicyName
from edgealloc.settings.schema import Settings
from edgealloc_sim.offline.problem import Problem, make_problem


class Run:
    def __init__(self, settings: Settings, policy: PolicyName, servers: Sequence[ServerSpec]) -> None:
        self.allocator = Allocator(settings.model(), policy, settings.move_cost)
        for server in servers:
            self.allocator.set_server(server)
        self.moves = self.changes = 0

    def count(self, subject: object) -> None:
        """Count what the last event did to users other than its own."""
        for change in self.allocator.changes():
            if change.user.id != subject:
                self.changes += 1
                self.moves += change.moved

    def problem(self) -> Problem:
        """Return the present users and servers, to be solved from scratch."""
        allocator, model = self.allocator, self.allocator.model
        servers = {s: i for i, s in enumerate(s for s in allocator.servers.values() if s.spec.status != "down")}
        return make_problem(
            model,
            [server.spec for server in servers],
            list(allocator.users),
            [tuple(servers[s] for s in user.group.servers if s in servers) for user in allocator.users.values()],
        )
