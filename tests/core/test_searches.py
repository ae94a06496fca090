"""Shortcuts of the core, each against the plain way."""

import pytest

from edgealloc.core.policies.augmenting import MOVE_COST
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.bench.population import Population, city_servers
from tests.core.door import Door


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
