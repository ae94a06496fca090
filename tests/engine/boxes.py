"""Modelled machines that beat every five seconds, for one engine or for two that share them."""

from collections import defaultdict
from itertools import pairwise
from random import Random

from tests.support import Desk, capacity, join, leave

BEAT_S, TARGET = 5, 0.85


class Service:
    """An engine, with users who can each reach all its servers."""

    def __init__(self, names, desk=None, **settings):
        self.desk, self.names, self.users, self.made = desk or Desk(**settings), names, [], 0
        self.shares = defaultdict(list)
        for name in names:
            self.desk.server(name, capacity=capacity(100), heartbeat_s=BEAT_S)

    def fill(self, count):
        while len(self.users) > count:
            self.desk.events(leave(self.users.pop(0)))
        while len(self.users) < count:
            self.made += 1
            self.users.append(f"u{self.made}")
            self.desk.events(join(self.users[-1], *self.names))

    def booked(self, name):
        engine = self.desk.engine
        return engine.fleet.loads.scale.booked(engine.allocator.servers[name], engine.fleet.specs[name])

    def share(self, name="s0"):
        return self.desk.engine.fleet.loads.share(name)

    def changes_of_share(self, last, name="s0"):
        shares = self.shares[name][-last:]
        return sum(a != b for a, b in pairwise(shares))


class Boxes:
    """A box's load is `other`, and `slowness` times the target for each whole stated capacity that is booked."""

    def __init__(self, count=1, services=1, *, noise=0, lag=0, smoothing=0, sticks=False, seed=0, **settings):
        self.names = [f"s{n}" for n in range(count)]
        self.services = [Service(self.names, **settings) for _ in range(services)]
        self.service, self.random = self.services[0], Random(seed)
        self.slowness, self.other = dict.fromkeys(self.names, 1), dict.fromkeys(self.names, 0)
        self.noise, self.lag, self.smoothing, self.sticks = noise, lag, smoothing, sticks
        self.loads, self._averages = defaultdict(list), defaultdict(float)

    def beat(self, times=1):
        for _ in range(times):
            for name in self.names:
                booked, loads = sum(service.booked(name) for service in self.services), self.loads[name]
                loads.append(self.other[name] + self.slowness[name] * TARGET * booked)
                seen = max(0, loads[max(len(loads) - 1 - self.lag, 0)] + self.random.gauss(0, self.noise))
                seen = min(seen, 1) if self.sticks else seen
                self._averages[name] = seen + self.smoothing * (self._averages[name] - seen)
                for service in self.services:
                    service.desk.server(name, measured_load=self._averages[name])
                    service.shares[name].append(service.share(name))
            for service in self.services:
                service.desk.wait(BEAT_S)
