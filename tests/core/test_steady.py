from itertools import pairwise, permutations
from math import inf
from random import Random

import pytest
from msgspec.structs import replace

from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.model import Disc, ServerSpec, exact
from edgealloc.settings.levels import Curve, make_model
from tests.core.door import city, ladder, places
from tests.core.invariants import validate, waiting_beside_a_free_seat
from tests.support import server


def test_a_user_who_has_just_changed_is_held_and_then_looked_at_again():
    allocator = city("steady", a=8)
    first = allocator.place("first", ["a"])
    allocator.wait(100)
    allocator.place("passing", ["a"])
    allocator.leave("passing")
    assert (first.level, allocator.held(first)) == (1, 160)
    allocator.wait(59)
    assert first.level == 1
    allocator.rest()
    assert first.level == 2
    assert allocator.now < 300


def test_a_change_that_costs_more_is_made_later():
    def moved_at(move_cost):
        allocator = city("steady", {"move_cost": move_cost}, far=8)
        user = allocator.place("u", {"far": 100, "near": 0})
        allocator.set_server(server("near", 8))
        while user.server.id == "far" and allocator.now < 5000:
            allocator.wait(5)
        return allocator.now

    assert 0 == moved_at(0.5) < moved_at(3) < moved_at(6) < 5000


def test_a_newcomer_takes_the_nearer_server():
    assert city("steady", far=90, near=8).place("u", {"far": 100, "near": 5}).server.id == "near"


def test_only_a_higher_priority_displaces_and_the_longest_waiting_comes_back_first():
    allocator = city("steady", a=4)
    allocator.place("resident", {"a": 100})
    allocator.place("better placed", {"a": 0})
    allocator.place("later", {"a": 0})
    assert places(allocator) == {"resident": ("a", 1), "better placed": None, "later": None}
    allocator.place("paying", ["a"], priority=3)
    assert [name for name, place in places(allocator).items() if place] == ["paying"]
    allocator.leave("paying")
    assert [name for name, place in places(allocator).items() if place] == ["better placed"]


def test_a_bonus_serves_more_users_at_lower_levels():
    for bonus, served in ((0, 2), (10, 4)):
        allocator = city("steady", {"serve_bonus": bonus}, a=8)
        for name in "wxyz":
            allocator.place(name, ["a"])
            allocator.wait(61)
        assert allocator.served == served


def test_six_levels_and_two_thousand_users_on_a_server():
    levels = [(f"L{i}", (i, 0.2 * i * i + 0.5), 5 - 4 * 0.6**i) for i in range(1, 7)]
    random, allocator = Random(1), city("steady", model=make_model({"a": 1, "b": 1}, levels, Curve()))
    allocator.set_server(ServerSpec("s", (exact(5000), exact(5000))))
    for number in range(2600):
        allocator.wait(1)
        allocator.place(str(number), ["s"], priority=random.choice([1, 3]), max_level=random.choice(["L2", None]))
        if number >= 2000:
            allocator.leave(str(number - 2000))
    validate(allocator)
    used = allocator.model.used(allocator.counts)
    assert allocator.served > 1900
    assert max(used) > 0.98 * exact(5000)
    mean = {
        p: [u.level for u in allocator.users.values() if u.terms.priority == p and not u.terms.max_level]
        for p in (1, 3)
    }
    assert sum(mean[3]) / len(mean[3]) > sum(mean[1]) / len(mean[1])


def drawn(seed, scale=1):
    """Return a city with a drawn ladder and drawn servers, after a drawn course of joins and leaves."""
    random, need, levels = Random(seed), 1, []
    for qoe in sorted(random.sample(range(20, 101), random.randint(1, 5))):
        levels.append((need, qoe / 100 * scale))
        need = round(need * random.uniform(1.1, 4), 1)
    sizes = {name: random.choice((3, 10, 40, 150)) for name in "abc"}
    allocator = city("steady", model=ladder(*levels), **sizes)
    for number in range(random.randint(5, 250)):
        trips = {name: random.randint(5, 100) for name in random.sample("abc", random.randint(1, 2))}
        allocator.place(f"u{number}", trips, priority=random.choice((0.1, 1, 1, 3, 100)))
        allocator.wait(random.choice((0, 1, 20)))
        if random.random() < 0.3:
            allocator.leave(random.choice(list(allocator.users)))
    return allocator


@pytest.mark.parametrize("seed", range(40))
def test_once_events_stop_nobody_waits_for_a_free_seat(seed):
    allocator = drawn(seed)
    allocator.rest()
    validate(allocator)
    assert not waiting_beside_a_free_seat(allocator)


@pytest.mark.parametrize("seed", range(15))
def test_the_scale_of_qoe_changes_no_decision(seed):
    assert places(drawn(seed)) == places(drawn(seed, 5)) == places(drawn(seed, 100))


@pytest.mark.parametrize("seed", range(25))
def test_when_a_server_is_lost_and_comes_back_the_highest_priority_returns_first(seed):
    allocator = drawn(seed)
    specs = [each.spec for each in allocator.servers.values()]
    for spec in specs:
        allocator.set_server(replace(spec, status="down"))
    allocator.set_server(specs[0])
    mine = [user for user in allocator.users.values() if "a" in user.where]
    served, waiting = ([u.terms.priority for u in mine if bool(u.server) == wanted] for wanted in (True, False))
    assert min(served, default=inf) >= max(waiting, default=0)
    assert not waiting_beside_a_free_seat(allocator)


def test_a_costly_top_level_does_not_keep_a_crowd_out():
    allocator = city("steady", model=ladder((1, 1.2), (6, 2.2), (20, 4.8)), a=60)
    for number in range(55):
        allocator.place(str(number), ["a"])
        allocator.wait(1)
    allocator.rest()
    assert allocator.served == 55


def test_a_crowd_with_a_bonus_is_served_when_the_holds_end():
    allocator = city("steady", {"serve_bonus": 10}, a=800)
    for number in range(200):
        allocator.place(str(number), ["a"])
    allocator.wait(61)
    assert allocator.served == 200


def test_a_low_priority_is_served_when_its_server_empties():
    allocator = city("steady", a=4)
    allocator.place("first", ["a"])
    low = allocator.place("low", ["a"], priority=0.1)
    assert low.server is None
    allocator.leave("first")
    assert low.server is not None


@pytest.mark.parametrize("cut", [True, False])
def test_the_lowest_priority_goes_first_on_a_large_server(cut):
    allocator = city("steady", model=ladder((1, 3)), a=200)
    for number in range(200):
        allocator.place(str(number), ["a"], priority=1 if number % 40 == 7 else 10)
    if cut:
        allocator.set_server(ServerSpec("a", (exact(195),)))
    for number in range(0 if cut else 5):
        allocator.place(f"new{number}", ["a"], priority=100)
    assert [user.terms.priority for user in allocator.users.values() if not user.server] == [1] * 5


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("noise", ["position", "round trip"])
@pytest.mark.parametrize("every_s", [1, 4, 30])
def test_a_user_at_the_edge_does_not_flap(noise, seed, every_s):
    random, allocator, seats = Random(seed), city("steady"), []
    allocator.set_server(ServerSpec("a", (exact(35),) * 4, Disc(0, 0, 100)))
    for _ in range(60):
        if noise == "position":
            allocator.place("u", (random.gauss(95, 8) / METRES_PER_DEGREE, random.gauss(0, 8) / METRES_PER_DEGREE))
        else:
            allocator.place("u", {"a": random.gauss(48, 5)}, max_rtt_ms=50)
        allocator.wait(every_s)
        seats.append(allocator.users["u"].server)
    assert sum(a is not b for a, b in pairwise(seats)) <= 6
    allocator.place("u", (0, 0))
    allocator.rest()
    assert allocator.served == 1


def test_of_two_equal_servers_the_nearer_wins_without_round_trips():
    for order in (1, -1):
        allocator = city("steady")
        for name, lon in [("near", 0), ("far", 1.35)][::order]:
            allocator.set_server(ServerSpec(name, (exact(35),) * 4, Disc(0, lon, 200_000)))
        assert allocator.place("u", (0, 0)).server.id == "near"


def _clear(allocator, how):
    """Take every user off the server `old`."""
    spec = allocator.servers["old"].spec
    allocator.set_server(replace(spec, capacity=(0,) * 4) if how == "cut" else replace(spec, status=how))
    for _ in range(allocator.servers["old"].size):
        allocator.drain("old")


@pytest.mark.parametrize("how", ["draining", "cut", "down"])
@pytest.mark.parametrize("far_capacity", [20, 90])
def test_a_user_who_must_move_takes_the_shorter_round_trip(how, far_capacity):
    for capacities in permutations({"old": 20, "near": 20, "far": far_capacity}.items()):
        allocator = city("steady", **dict(capacities))
        user = allocator.place("u", {"old": 10, "near": 40, "far": 90})
        assert user.server.id == "old"
        _clear(allocator, how)
        assert (user.server.id, user.level) == ("near", 2)


@pytest.mark.parametrize("how", ["draining", "cut", "down"])
def test_a_user_who_must_move_takes_the_nearer_of_two_equal_servers(how):
    for order in permutations([("old", 0), ("near", 0.1), ("far", 1.35)]):
        allocator = city("steady")
        for name, lon in order:
            allocator.set_server(ServerSpec(name, (exact(35),) * 4, Disc(0, lon, 200_000)))
        user = allocator.place("u", (0, 0))
        _clear(allocator, how)
        assert user.server.id == "near"


@pytest.mark.parametrize("how", ["draining", "cut"])
def test_a_user_who_must_move_leaves_a_near_seat_to_one_who_has_no_other(how):
    allocator = city("steady", old=30, near=2, far=30)
    allocator.place("free", {"old": 0, "near": 5, "far": 1000}, max_level="W1")
    allocator.place("bound", {"old": 0, "near": 5}, max_level="W1")
    assert allocator.servers["old"].size == 2
    _clear(allocator, how)
    assert places(allocator) == {"free": ("far", 0), "bound": ("near", 0)}
