"""An allocator with a short way to say each event."""

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Describe, Drain, Leave, Place, Tick
from edgealloc.core.model import PAPER_MODEL, Terms, Tuning
from tests.support import server


class Door(Allocator):
    now = 0.0

    def place(self, user, where, **terms):
        self.apply(Place(user, where, Terms(**terms), at=self.now))
        return self.users[user]

    def leave(self, user):
        self.apply(Leave(user, at=self.now))

    def set_server(self, spec, number=None):
        self.apply(Describe(spec, number, at=self.now))

    def drain(self, name):
        self.apply(Drain(name, at=self.now))

    def wait(self, seconds):
        self.now += seconds
        self.apply(Tick(at=self.now))


def city(policy="qoeua", tuning=None, model=PAPER_MODEL, **capacities):
    allocator = Door(model, policy, Tuning(**tuning or {}))
    for name, amount in capacities.items():
        allocator.set_server(server(name, amount))
    return allocator


def places(allocator):
    return {name: user.server and (user.server.id, user.level) for name, user in allocator.users.items()}
