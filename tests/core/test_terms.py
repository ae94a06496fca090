"""Each term under every policy, and small cases against brute force."""

from itertools import product
from random import Random

import pytest

from edgealloc.core.model import ServerSpec, exact
from edgealloc.core.policies import POLICIES
from edgealloc.settings.levels import PAPER_MODEL
from tests.core.door import city, places
from tests.support import server

every_policy = pytest.mark.parametrize("policy", POLICIES)
FREE = {"move_cost": 0, "level_cost": 0, "hold_s": 0}
QOE = [level.qoe for level in PAPER_MODEL.levels]


@every_policy
def test_what_a_user_cannot_use_goes_to_others(policy):
    allocator = city(policy, a=9)
    allocator.place("watch", ["a"], max_level="W1")
    allocator.place("headset", ["a"])
    assert places(allocator) == {"watch": ("a", 0), "headset": ("a", 2)}


@every_policy
def test_labels_and_round_trips_rule_servers_out_until_they_fit(policy):
    allocator = city(policy, near=20, far=99)
    assert allocator.place("u", {"near": 9, "far": 80}, max_rtt_ms=60).server.id == "near"
    picky = allocator.place("picky", ["near", "far"], labels=(("gpu", "a10"),))
    assert picky.reason == "no_match"
    allocator.set_server(server("far", 99, labels=(("gpu", "a10"), ("zone", "b"))))
    assert picky.server.id == "far"
    allocator.set_server(server("far", 99))
    assert picky.reason == "no_match"


@every_policy
def test_a_pinned_user_stays_through_a_drain_and_a_cut_but_not_a_loss(policy):
    allocator = city(policy, {"serve_bonus": 10}, a=8)
    pinned = allocator.place("pinned", ["a", "b"], pinned=True, priority=0.1)
    allocator.place("other", ["a"])
    allocator.set_server(server("b", 99))
    allocator.set_server(server("a", 2, status="draining"))
    allocator.drain("a")
    assert places(allocator) == {"pinned": ("a", 0), "other": None}
    allocator.set_server(server("a", 2, status="down"))
    assert pinned.server.id == "b"


@every_policy
def test_the_higher_priority_is_admitted_first_rises_first_and_falls_last(policy):
    allocator = city(policy, FREE, a=0)
    for name, priority in (("free", 1), ("paying", 3)):
        allocator.place(name, ["a"], priority=priority)
    allocator.set_server(server("a", 2))
    assert places(allocator) == {"free": None, "paying": ("a", 0)}
    for amount in (10, 14, 10):
        allocator.set_server(server("a", amount))
        assert places(allocator) == {"free": ("a", 2 if amount == 14 else 1), "paying": ("a", 2)}
    allocator.set_server(server("a", 2))
    assert places(allocator) == {"free": None, "paying": ("a", 0)}


def best_levels(capacity, users, weigh):
    """Return the best value of serving exactly these users on one server."""
    return max(
        sum(weigh(user) * QOE[level] for user, level in zip(users, levels, strict=True))
        for levels in product(*(range(user.group.kind.top + 1) for user in users))
        if all(sum(PAPER_MODEL.levels[lv].demand[r] for lv in levels) <= have for r, have in enumerate(capacity))
    )


@pytest.mark.parametrize("policy", ["max-qoe", "max-served"])
def test_the_levels_on_one_server_agree_with_brute_force(policy):
    random = Random(1)
    for _ in range(150):
        allocator, capacity = city(policy, FREE), tuple(exact(random.randrange(2, 26)) for _ in range(4))
        allocator.set_server(ServerSpec("s", capacity))
        for number in range(random.randint(1, 6)):
            allocator.place(str(number), ["s"], max_level=random.choice(["W1", "W2", None]))
        served = list(allocator.servers["s"].users)
        value = sum(user.terms.priority * QOE[user.level] for user in served)
        assert value == pytest.approx(best_levels(capacity, served, lambda user: user.terms.priority))


def test_steady_comes_close_to_brute_force_over_two_servers():
    random, found, best = Random(2), 0.0, 0.0
    for _ in range(60):
        allocator = city("steady", FREE, a=random.randrange(2, 16), b=random.randrange(2, 16))
        for number in range(4):
            trips = {name: random.uniform(5, 100) for name in random.sample("ab", random.randint(1, 2))}
            allocator.place(str(number), trips, priority=random.choice([1, 3]), max_level=random.choice(["W2", None]))
        allocator.rest()
        users = list(allocator.users.values())

        def value(seats, users=users):
            pairs = [(user, *seat) for user, seat in zip(users, seats, strict=True) if seat]
            for each, resource in product({home for _, home, _ in pairs}, range(4)):
                used = sum(PAPER_MODEL.levels[level].demand[resource] for _, home, level in pairs if home is each)
                if used > each.capacity[resource]:
                    return 0
            return sum(user.terms.priority * (QOE[level] - user.group.loss(home)) for user, home, level in pairs)

        choices = [[None, *product(user.group.servers, range(user.group.kind.top + 1))] for user in users]
        found += value([user.server and (user.server, user.level) for user in users])
        best += max(map(value, product(*choices)))
    assert 0.99 * best <= found <= best + 1e-9
