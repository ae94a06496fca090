"""Shortcuts of the core, each against the plain way."""

from random import Random

import pytest

from edgealloc.core.model import PAPER_MODEL, exact
from edgealloc.core.policies.augmenting import MOVE_COST
from edgealloc.core.policies.knapsack import Planner
from edgealloc_sim.bench.population import Population, city_servers
from tests.core.door import Door


def test_shared_trials_give_the_tables_that_a_servers_own_give(monkeypatch):
    random = Random(2)
    capacities = [tuple(exact(random.randrange(60)) for _ in range(4)) for _ in range(200)]

    def tables():
        planner = Planner(PAPER_MODEL)
        plans = [(planner.mixes(capacity), PAPER_MODEL.limits(capacity)[0]) for capacity in capacities]
        return [[(plan.gain(n), plan.levels(n + 1, [0, 0, 0])) for n in range(most)] for plan, most in plans]

    shared = tables()
    monkeypatch.setattr("edgealloc.core.policies.knapsack._SMALL_CELLS", 0)
    assert tables() == shared


@pytest.mark.parametrize("policy", ["max-qoe", "max-served"])
def test_the_pruned_search_all_but_always_finds_what_a_full_one_finds(policy):
    allocator = Door(PAPER_MODEL, policy)
    for spec in city_servers(1):
        allocator.set_server(spec)
    search, found = allocator._scheduler.policy, []
    gain = search._gain
    for user, spot in Population(900, 1, allocator.coverage.servers.covering).steps(4000):
        if spot is None:
            allocator.leave(user)
            continue
        starts = list(allocator.coverage.servers.covering(*spot))
        at_once = max(1e-7, *(gain[server] for server in starts))
        near = {target for server in starts for target in server.targets}
        far = {target for server in near for target in server.targets}
        full = max([at_once, *(gain[s] - MOVE_COST for s in near), *(gain[s] - 2 * MOVE_COST for s in far)])
        path = search._outward(starts, at_once) or []
        pruned = gain[path[0]] - (len(path) - 1) * MOVE_COST if path else at_once
        found.append((len(path), abs(full - pruned) < 1e-5))
        allocator.place(user, spot)
    assert sum(length == 3 for length, _ in found) > 100
    assert sum(same for _, same in found) >= 0.99 * len(found)
