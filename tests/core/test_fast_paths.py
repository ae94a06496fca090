"""Shortcuts of the core, each against the plain way."""

from random import Random

import pytest
from edgealloc.core.knapsack import Planner

from edgealloc.core.allocator import Allocator
from edgealloc.core.entities import Group, Residents, User
from edgealloc.core.model import PAPER_MODEL, exact
from edgealloc.core.policies import MOVE_COST
from edgealloc_sim.bench.population import Population, city_servers


def test_residents_stay_in_the_order_that_sorting_gives_even_past_256_levels():
    random, residents, plain = Random(1), Residents(), []
    groups = [Group((None,) * random.choice([1, 2, 4000]), number) for number in (1, 2, 3, 2**44 - 1)]
    for arrival in random.sample(range(1, 2**48), 600):
        user = User("", arrival)
        user.group = random.choice(groups)
        user.rerank(0)
        user.set_level(random.choice([0, 1, 255, 256, 300]))
        residents.add(user)
        plain.append(user)
        if random.random() < 0.4:
            residents.drop(plain.pop(random.randrange(len(plain))))
        if random.random() < 0.05:
            residents = Residents()
            residents.fill(plain)
        assert residents == sorted(plain, key=lambda u: (u.level, len(u.group.servers), u.group.rank, u.arrival))


def test_shared_trials_give_the_tables_that_a_servers_own_give(monkeypatch):
    random = Random(2)
    capacities = [tuple(exact(random.randrange(60)) for _ in range(4)) for _ in range(200)]

    def tables():
        planner = Planner(PAPER_MODEL)
        plans = [(planner.plan(capacity), PAPER_MODEL.limits(capacity)[0]) for capacity in capacities]
        return [[(plan.gain(n), plan.levels(n + 1, [0, 0, 0])) for n in range(most)] for plan, most in plans]

    shared = tables()
    monkeypatch.setattr("edgealloc.core.knapsack._SMALL_CELLS", 0)
    assert tables() == shared


@pytest.mark.parametrize("policy", ["max-qoe", "max-served"])
def test_the_pruned_search_all_but_always_finds_what_a_full_one_finds(policy):
    allocator = Allocator(PAPER_MODEL, policy)
    for spec in city_servers(1):
        allocator.set_server(spec)
    search, found = allocator._policy, []
    for server in allocator.servers.values():
        search._plan(server)
    for user, spot in Population(900, 1, allocator.server_grid.covering).steps(4000):
        if spot is None:
            allocator.leave(user)
            continue
        starts = list(allocator.server_grid.covering(*spot))
        at_once = max(1e-7, *(server.gain for server in starts))
        near = {target for server in starts for target in server.exits}
        far = {target for server in near for target in server.exits}
        full = max([at_once, *(s.gain - MOVE_COST for s in near), *(s.gain - 2 * MOVE_COST for s in far)])
        path = search._outward(starts, at_once) or []
        pruned = path[0].gain - (len(path) - 1) * MOVE_COST if path else at_once
        found.append((len(path), abs(full - pruned) < 1e-5))
        allocator.place(user, spot)
    assert sum(length == 3 for length, _ in found) > 100
    assert sum(same for _, same in found) >= 0.99 * len(found)
