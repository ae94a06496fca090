"""The core's time for one event, in cities that differ from the base in one way each."""

import cProfile
import time
from collections.abc import Sequence
from statistics import median

from edgealloc.core.allocator import Allocator
from edgealloc.core.model import PAPER_MODEL
from edgealloc.core.policy import PolicyName
from edgealloc.core.scratch import qoeua
from edgealloc.system.runtime import bound_collections, collector_paused
from edgealloc_sim.experiments.runner import Result, in_parallel

from .population import BASE_USERS, Population, Step, city_servers
from .sheet import Sheet, Target

_SIZES = {True: ((2, 4), 500, 3), False: ((100, 1000), 10_000, 21)}  # by --quick: scales, events a turn, turns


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


def _rounds(task: tuple[PolicyName, bool]) -> Result:
    """Run it in a process of its own, so that it starts from an empty heap."""
    policy, quick = task
    bound_collections()
    (large, huge), events, repeats = _SIZES[quick]
    with collector_paused():
        cities = [_City(policy, scale) for scale in (1, large, huge)]
        crowds = [_City(policy, crowd=10), _City(policy, crowd=10, capacity=10)]
    small_pages = [[city.event_s(events) for city in cities] for _ in range(repeats)]
    rounds = [[*(city.event_s(events) for city in cities + crowds), cities[0].scratch_s()] for _ in range(repeats)]
    calls = cities[2].calls(events) / cities[0].calls(events)
    return {"rounds": rounds, "small_pages": small_pages, "calls": calls}


def measure(sheet: Sheet, policy: PolicyName, *, quick: bool) -> None:
    [(_, result)] = in_parallel(f"core: {policy}", _rounds, [(policy, quick)], 1)
    (large, huge), rounds = _SIZES[quick][0], result["rounds"]
    sheet.add("Core time for one event, base city (us)", policy, median(r[0] for r in rounds) * 1e6)
    sheet.add("QoEUA from scratch, base city (us)", policy, median(r[-1] for r in rounds) * 1e6)
    sheet.add("From scratch / one event", policy, median(r[-1] / r[0] for r in rounds), Target(50, at_least=True))
    bounds = {
        f"In a city {large} times as large / base": 1.5,
        f"In a city {huge:,} times as large / base": 2.0,
        "With 10 times the users, most waiting / base": 1.5,
        "With 10 times the capacity and users / base": 3.0,
    }
    for index, (name, bound) in enumerate(bounds.items(), start=1):
        sheet.add(name, policy, median(r[index] / r[0] for r in rounds), Target(bound))
    for index, scale in enumerate((large, huge), start=1):
        ratio = median(r[index] / r[0] for r in result["small_pages"])
        sheet.add(f"The {scale:,} times city / base, without asking for huge pages", policy, ratio)
    sheet.add(f"Function calls in the {huge:,} times city / base", policy, result["calls"])
