"""An allocator with a short way to say each event."""

from math import inf

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Describe, Drain, Leave, Place, Tick
from edgealloc.core.model import ServerSpec, Terms, Tuning, exact
from edgealloc.settings.levels import PAPER_MODEL, Curve, make_model, usual_rtt_loss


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

    def held(self, user):
        return self.held_until(user, self.now)

    def rest(self):
        """Let time pass until nothing more is due."""
        for _ in range(10_000):
            if self.due == inf:
                return
            self.now = max(self.now, self.due)
            self.wait(0)
        raise AssertionError("it never comes to rest")


def ladder(*levels):
    """Return a model with one resource, from each level's demand and QoE."""
    return make_model({"units": 1}, [(f"L{n}", (need,), qoe) for n, (need, qoe) in enumerate(levels)], Curve())


def city(policy="qoeua", tuning=None, model=PAPER_MODEL, **capacities):
    allocator = Door(model, policy, Tuning(**{"rtt_loss": usual_rtt_loss(model)} | (tuning or {})))
    for name, amount in capacities.items():
        allocator.set_server(ServerSpec(name, (exact(amount),) * len(model.resources)))
    return allocator


def places(allocator):
    return {name: user.server and (user.server.id, user.level) for name, user in allocator.users.items()}
