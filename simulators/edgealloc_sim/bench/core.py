"""The core's time for one event, in cities that differ from the base in one way each."""

import time
from collections.abc import Sequence
from random import Random
from statistics import median

import numpy as np

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Describe, Leave, Place, Tick
from edgealloc.core.model import PolicyName, ServerSpec, Terms
from edgealloc.protocol.terms import decode_terms
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc.system.runtime import bound_collections, collector_paused
from edgealloc_sim.cities import offset
from edgealloc_sim.experiments.runner import Result, in_parallel
from edgealloc_sim.offline.qoeua import qoeua
from edgealloc_sim.traces.scenarios import mixed_terms

from .population import BASE_USERS, Population, city_servers
from .sheet import Trial

_SIZES = {True: (2, 300, 3), False: (100, 3000, 11)}  # by --quick: the large city's scale, events a turn, turns
_STAY_S = 600
_REPORT_S = 4
_LEVELS = [level.name for level in PAPER_MODEL.levels]


class City:
    """A core with users who come and go, to be timed."""

    def __init__(
        self, policy: PolicyName, scale: int = 1, crowd: int = 1, capacity: int = 1, *, mixed: bool = False
    ) -> None:
        self.allocator = Allocator(PAPER_MODEL, policy)
        for server in city_servers(scale, capacity):
            self.allocator.apply(Describe(server))
        users = BASE_USERS * scale * crowd
        self._population = Population(users, scale, self.allocator.coverage.servers.covering)
        self._random, self._now, self._between_s = Random(0) if mixed else None, 0.0, _STAY_S / users / 2
        self.event_s(users + 3 * BASE_USERS)  # the last are churn, as a warm-up

    def _event(self, user: str, spot: tuple[float, float] | None) -> Place | Leave:
        self._now += self._between_s
        if spot is None:
            return Leave(user, at=self._now)
        if (random := self._random) is None:
            return Place(user, spot, at=self._now)
        trips = {server.id: random.uniform(5, 100) for server in self.allocator.coverage.covering(spot)}
        return Place(user, trips, decode_terms(mixed_terms(_LEVELS, random)), at=self._now)

    def event_s(self, count: int) -> float:
        """Reviews are paid for by the events around them."""
        return self._play([self._event(*step) for step in self._population.steps(count)])

    def _play(self, events: Sequence[Place | Leave]) -> float:
        allocator, started = self.allocator, time.perf_counter()
        for event in events:
            if allocator.due <= event.at:
                allocator.apply(Tick(at=event.at))
            allocator.apply(event)
            allocator.changes()
        return (time.perf_counter() - started) / len(events)

    def idle_move_s(self, count: int) -> float:
        """Users report again from about a metre away, as most real moves do."""
        allocator, random, events = self.allocator, Random(self._now), []
        for user in random.choices(list(allocator.users.values()), k=count):
            self._now += _REPORT_S / len(allocator.users)
            assert user.position is not None
            events.append(Place(user.id, offset(user.position, random.gauss(0, 1), random.gauss(0, 1)), at=self._now))
        return self._play(events)

    def scratch_s(self) -> float:
        """The coverage is given to it for nothing."""
        users = self.allocator.users.values()
        capacities = [server.spec.capacity for server in self.allocator.servers.values()]
        covering, kinds = [[s.number - 1 for s in u.group.servers] for u in users], [u.group.kind for u in users]
        started = time.perf_counter()
        qoeua(PAPER_MODEL, capacities, covering, kinds)
        return time.perf_counter() - started


def _member_join_s(policy: PolicyName, size: int, members: int) -> float:
    """Return the time for a join, as rooms of this size fill one large server. Opening a room is part of it."""
    allocator = Allocator(PAPER_MODEL, policy)
    for name in "abc":
        allocator.apply(Describe(ServerSpec(name, PAPER_MODEL.used([0, members, 0]))))
    joins = [
        Place(f"u{n}", {"a": 5, "b": 50, "c": 90}, Terms(room=f"r{n // size}", room_size=size)) for n in range(members)
    ]
    started = time.perf_counter()
    for join in joins:
        allocator.apply(join)
        allocator.changes()
    return (time.perf_counter() - started) / members


def _rounds(task: tuple[PolicyName, bool]) -> Result:
    """Run it in a process of its own, so that it starts from an empty heap."""
    policy, quick = task
    bound_collections()
    large, events, repeats = _SIZES[quick]
    times = 2 if quick else 10
    with collector_paused():
        cities = [City(policy), City(policy, mixed=True), City(policy, large), City(policy, crowd=times, mixed=True)]
        cities.append(City(policy, crowd=times, capacity=times, mixed=True))
        restless = City(policy)
    members = 1000 * (1 if quick else 3)
    return {
        "rooms": [_member_join_s(policy, 1000, members) / _member_join_s(policy, 10, members) for _ in range(3)],
        "rounds": [
            [*(city.event_s(events) for city in cities), restless.idle_move_s(events), cities[0].scratch_s()]
            for _ in range(repeats)
        ],
    }


def measure(trial: Trial) -> None:
    [(_, result)] = in_parallel(f"core: {trial.policy}", _rounds, [(trial.policy, trial.quick)], 1)
    scale, times = _SIZES[trial.quick][0], 2 if trial.quick else 10
    base, mixed, large, crowded, roomy, move, scratch = 1e6 * np.transpose(result["rounds"])
    trial.add("Core time for one event, base city (us)", median(base))
    trial.add("The same with mixed users (us)", median(mixed))
    trial.add("A move that changes nothing (us)", median(move))
    trial.add("A join in a room of 1,000 / in one of 10", median(result["rooms"]), most=1)
    trial.add("QoEUA from scratch, base city (us)", median(scratch))
    trial.add(f"In a city {scale} times as large / base", median(large / base))
    trial.add(f"Mixed, with {times} times the users, most waiting / base", median(crowded / mixed))
    trial.add(f"Mixed, with {times} times the capacity and users / base", median(roomy / mixed), most=5)
