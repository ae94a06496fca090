"""The core's time for one event, in cities that differ from the base in one way each."""

import cProfile
import time
from collections.abc import Sequence
from statistics import median

from edgealloc.core.allocator import Allocator
from edgealloc.core.model import PAPER_MODEL
from edgealloc.core.policy import PolicyName
from edgealloc.core.scratch import qoeua
from edgealloc.runtime import collector_paused
from edgealloc_sim.progress import note

from .population import BASE_USERS, Population, Step, city_servers
from .sheet import Sheet, Target


class _City:
    def __init__(self, policy: PolicyName, scale: int = 1, crowd: int = 1, capacity: int = 1) -> None:
        self.allocator = Allocator(PAPER_MODEL, policy)
        for server in city_servers(scale, capacity):
            self.allocator.set_server(server)
        users = BASE_USERS * scale * crowd
        self._population = Population(users, scale, self.allocator.server_grid.covering)
        for _ in range(users // BASE_USERS + 10):  # the last 10,000 events are churn, as a warm-up
            self._apply(list(self._population.steps(BASE_USERS)))

    def _apply(self, steps: Sequence[Step]) -> None:
        allocator = self.allocator
        for user, spot in steps:
            if spot is None:
                allocator.leave(user)
            else:
                allocator.place(user, spot)
            allocator.changes()

    def event_s(self, events: int) -> float:
        steps = list(self._population.steps(events))
        started = time.perf_counter()
        self._apply(steps)
        return (time.perf_counter() - started) / events

    def calls(self, events: int) -> int:
        """Count function calls: a measure of work that the processor's caches do not enter."""
        profile = cProfile.Profile()
        profile.runcall(self._apply, list(self._population.steps(events)))
        return sum(entry.callcount for entry in profile.getstats())

    def scratch_s(self) -> float:
        """The coverage is given to it for nothing."""
        capacities = [server.spec.capacity for server in self.allocator.servers.values()]
        covering = [[s.number - 1 for s in user.group.servers] for user in self.allocator.users.values()]
        started = time.perf_counter()
        for _ in range(10):
            qoeua(PAPER_MODEL, capacities, covering)
        return (time.perf_counter() - started) / 10


def measure(sheet: Sheet, policy: PolicyName, *, quick: bool) -> None:
    note(f"core: {policy}")
    (large, huge), events, repeats = ((2, 4), 500, 3) if quick else ((100, 1000), 10_000, 11)
    with collector_paused():
        base = _City(policy)
        others = {
            f"In a city {large} times as large / base": (_City(policy, scale=large), 1.5),
            f"In a city {huge:,} times as large / base": (_City(policy, scale=huge), 2.0),
            "With 10 times the users, most waiting / base": (_City(policy, crowd=10), 1.5),
            "With 10 times the capacity and users / base": (_City(policy, crowd=10, capacity=10), 3.0),
        }
    cities = [base, *(city for city, _ in others.values())]
    rounds = [(base.scratch_s(), *(city.event_s(events) for city in cities)) for _ in range(repeats)]
    sheet.add("Core time for one event, base city (us)", policy, median(r[1] for r in rounds) * 1e6)
    sheet.add("QoEUA from scratch, base city (us)", policy, median(r[0] for r in rounds) * 1e6)
    sheet.add("From scratch / one event", policy, median(r[0] / r[1] for r in rounds), Target(50, at_least=True))
    for index, (name, (_, bound)) in enumerate(others.items(), start=2):
        sheet.add(name, policy, median(r[index] / r[1] for r in rounds), Target(bound))
    sheet.add(f"Function calls in the {huge:,} times city / base", policy, cities[2].calls(events) / base.calls(events))
