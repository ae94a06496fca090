import cProfile
import gc
import subprocess
import sys
from random import Random

import pytest

from edgealloc.core.entities import Kind, Server, User
from edgealloc.core.events import Describe
from edgealloc.core.model import ServerSpec, exact
from edgealloc.core.policies import POLICIES
from edgealloc.settings.levels import PAPER_MODEL, Curve, make_model
from edgealloc_sim.offline.qoeua import qoeua
from tests.core.door import Door, city, places
from tests.core.invariants import validate
from tests.support import ROOT, server, slow


def test_the_default_levels_have_the_papers_qoe():
    assert [level.qoe for level in PAPER_MODEL.levels] == pytest.approx([1.60411, 4.08787, 4.98764], abs=1e-5)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_newcomer_takes_the_server_with_most_available_capacity(policy):
    allocator = city(policy, small=20, large=40, middling=30)
    assert allocator.place("u", ["small", "large", "middling"]).server.id == "large"


def test_the_index_and_a_plain_scan_find_the_same_most_spare_server():
    random = Random(1)
    allocator = city(**{f"s{i}": random.randrange(60) for i in range(30)})
    for number in range(300):
        names = random.sample(list(allocator.servers), random.randrange(1, 30))
        servers = allocator.place(str(number), names).group.servers
        assert allocator._state.spare_index.most_spare(servers, 30) is max(
            servers, key=lambda s: (s.levels_with_newcomer, s.spare, -s.number)
        )


def test_counting_levels_on_one_server_equals_the_passes_user_by_user():
    random = Random(2)
    for _ in range(200):
        spec = ServerSpec("s", tuple(exact(random.randrange(70)) for _ in range(4)))
        allocator, users = Door(PAPER_MODEL), random.randrange(1, 20)
        allocator.set_server(spec)
        levels = sorted(user.level for user in [allocator.place(str(n), ["s"]) for n in range(users)])
        placements, _ = qoeua(PAPER_MODEL, [spec.capacity], [[0]] * users, [Kind(1, 2)] * users)
        assert levels == sorted(placement[1] if placement else -1 for placement in placements)


def test_a_shrinking_server_lowers_levels_then_moves_users_then_uses_the_cloud():
    allocator = city(a=21)
    for name, reach in (("free", ["a", "b"]), ("bound", ["a"]), ("also", ["a"])):
        allocator.place(name, reach)
    allocator.set_server(server("b", 35))
    allocator.set_server(server("a", 6))
    assert places(allocator) == {"free": ("a", 0), "bound": ("a", 0), "also": ("a", 0)}
    allocator.set_server(server("a", 4))
    assert places(allocator) == {"free": ("b", 2), "bound": ("a", 0), "also": ("a", 0)}
    allocator.set_server(server("a", 2))
    assert places(allocator) == {"free": ("b", 2), "bound": ("a", 0), "also": None}


def test_the_waiting_user_with_fewest_servers_is_admitted_first():
    allocator = city(a=2, b=0)
    for name, reach in (("holder", ["a"]), ("wide", ["a", "b"]), ("narrow", ["a"]), ("later", ["a"])):
        allocator.place(name, reach)
    allocator.leave("holder")
    assert places(allocator) == {"wide": None, "narrow": ("a", 0), "later": None}


def test_what_frees_capacity_is_reported_before_what_takes_it():
    allocator = city(a=8, b=8)
    allocator.place("old", ["a"])
    allocator.place("gone", ["b"])
    allocator.changes()
    allocator.place("new", ["a"])
    allocator.leave("gone")
    allocator.place("fleeting", [])
    allocator.leave("fleeting")
    assert [change.user.id for change in allocator.changes()] == ["gone", "old", "new"]


@pytest.mark.parametrize(("policy", "served"), [("qoeua", 4), ("max-qoe", 2), ("max-served", 4)])
def test_only_max_qoe_prefers_fewer_users_at_a_higher_level(policy, served):
    allocator = city(policy, a=8)
    for name in "wxyz":
        allocator.place(name, ["a"])
    assert allocator.served == served


@pytest.mark.parametrize(("move_cost", "served"), [(0.02, 3), (3.0, 2)])
def test_a_chain_of_two_moves_admits_a_user_if_it_is_worth_its_cost(move_cost, served):
    allocator = city("max-qoe", {"move_cost": move_cost}, a=4, b=4, c=4)
    for name, first, reach in (("ab", "a", ["a", "b"]), ("bc", "b", ["b", "c"])):
        allocator.place(name, [first])
        allocator.place(name, reach)
    allocator.place("new", ["a"])
    assert allocator.served == served


@pytest.mark.parametrize("policy", POLICIES)
def test_tenths_are_booked_exactly(policy):
    allocator = Door(make_model({"cpu": 1}, [("low", (0.1,), 1.0)], Curve()), policy)
    allocator.set_server(ServerSpec("s", (exact(0.3),)))
    for number in range(5000):
        allocator.place(str(number), ["s"])
        if number >= 4:
            allocator.leave(str(number - 4))
    assert (len(allocator.users), allocator.served) == (4, 3)


@slow
@pytest.mark.parametrize("policy", POLICIES)
def test_servers_with_thousands_of_users_change_few_levels_an_event(policy):
    random, allocator = Random(3), city(policy, a=5000, b=7000, c=3000)
    for number in range(3300):
        allocator.place(str(number), random.sample("abc", random.choice([1, 1, 1, 2])))
    allocator.changes()
    changed = 0
    for number in range(300):
        allocator.leave(str(number))
        changed += len(allocator.changes())
    assert changed < 300 * 5
    allocator.set_server(server("b", 7000, status="down"))
    validate(allocator)


@pytest.mark.parametrize("policy", POLICIES)
def test_departed_users_and_servers_are_freed_without_the_collector(policy):
    def alive():
        return sum(isinstance(thing, User | Server) for thing in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before, allocator = alive(), city(policy, a=6, b=6)
        for number in range(20):
            allocator.place(str(number), ["a", "b"])
        allocator.set_server(server("a", 6, status="removed"))
        for number in range(20):
            allocator.leave(str(number))
        allocator.wait(100)
        allocator.changes()
        assert alive() == before + 1
    finally:
        gc.enable()


_RUN = """
import sys
from tests.core.door import Door
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc.core.policies import POLICIES
from edgealloc_sim.bench.population import Population, city_servers
for policy in POLICIES:
    allocator, servers = Door(PAPER_MODEL, policy), city_servers(1)
    for server in servers[:100]:
        allocator.set_server(server)
    for number, (user, spot) in enumerate(Population(900, 1, lambda *_: True).steps(2500)):
        allocator.place(user, spot) if spot else allocator.leave(user)
        if number % 100 == 0:
            allocator.set_server(servers[100 + number // 100])
        if number % int(sys.argv[1]) == 0:
            allocator.changes()
    print([(u.id, u.server and u.server.id, u.level) for u in allocator.users.values()])
"""


@slow
def test_assignments_depend_on_neither_the_hash_seed_nor_the_batches(monkeypatch):
    outputs = set()
    for seed, batch in (("1", "1"), ("2", "37")):
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        outputs.add(
            subprocess.run([sys.executable, "-c", _RUN, batch], capture_output=True, check=True, cwd=ROOT).stdout
        )
    assert len(outputs) == 1


@pytest.mark.parametrize("policy", POLICIES)
def test_a_drain_comes_before_those_who_wait_and_those_who_join(policy):
    allocator = city(policy, {"serve_bonus": 10}, old=12, new=12)
    for number in range(9):
        allocator.place(f"new{number}", ["new"])
    for number in range(3):
        allocator.place(f"old{number}", ["old", "new"])
    allocator.set_server(server("old", 12, status="draining"))
    old, new = allocator.servers.values()
    while new.free_seats + new.claimed and old.size:
        allocator.drain("old")
    for user in [user.id for user in new.users if user.id.startswith("new")][: old.size]:
        allocator.leave(user)
        allocator.place(f"late {user}", ["new"])
    for _ in range(old.size):
        allocator.drain("old")
    assert old.size == 0
    validate(allocator)


@pytest.mark.parametrize("policy", ["qoeua", "max-served"])
def test_places_kept_for_a_drain_go_to_the_waiting_once_it_is_called_off(policy):
    allocator = city(policy, old=2, new=2)
    for name, reach in (("holder", ["new"]), ("drained", ["old", "new"]), ("waits", ["new"])):
        allocator.place(name, reach)
    allocator.set_server(server("old", 2, status="draining"))
    allocator.leave("holder")
    assert places(allocator)["waits"] is None
    allocator.set_server(server("old", 2, status="cordoned"))
    assert places(allocator)["waits"] == ("new", 0)


def test_a_new_endpoint_is_reported_even_to_a_user_who_is_back_where_it_was():
    allocator = city(a=8)
    allocator.place("u", ["a"])
    allocator.changes()
    allocator.set_server(server("a", 8, status="down"))
    allocator.set_server(server("a", 8, endpoint="new"))
    assert [change.user.id for change in allocator.changes()] == ["u"]


def test_qoeua_leaves_a_draining_servers_users_to_the_drain():
    allocator = city(old=8, new=30)
    allocator.place("leaves", ["new"])
    for name in "wxyz":
        allocator.place(name, ["old"])
    for name in "wxyz":
        allocator.place(name, ["old", "new"])
    allocator.set_server(server("old", 8, status="draining"))
    allocator.leave("leaves")
    assert allocator.servers["old"].size == 4


def _calls_and_largest_slice(policy, small):
    allocator = city(policy)
    for n in range(small):
        allocator.set_server(server(f"s{n}", 35, (n / 100, 0, 100)))
        for user in range(20):
            allocator.place(f"{n}-{user}", (n / 100, 0.0))
    allocator.changes()
    profile, largest = cProfile.Profile(), 0
    for amount in (80 * small, 10 * small):
        profile.enable()
        for _ in allocator.slices(Describe(server("wide", amount, (0, 0, 200_000))), 50):
            largest = max(largest, len(allocator.changes()))
        profile.disable()
        allocator.changes()
    assert allocator.servers["wide"].size
    return sum(entry.callcount for entry in profile.getstats()), largest


@slow
@pytest.mark.parametrize("policy", POLICIES)
def test_a_wide_server_costs_in_proportion_to_its_users_and_goes_in_slices(policy):
    (few, _), (many, largest) = (_calls_and_largest_slice(policy, small) for small in (60, 170))
    assert many / few < 1.3 * 170 / 60
    assert 0 < largest < 1500


def _calls_for_leaves_under_a_wide_server(small):
    allocator = city()
    for n in range(small):
        allocator.set_server(server(f"s{n}", 35, (n / 100, 0, 100)))
    allocator.set_server(server("wide", 40 * small, (0, 0, 500_000)))
    for n in range(small):
        for user in range(20):
            allocator.place(f"{n}-{user}", (n / 100, 0.0))
    profile = cProfile.Profile()
    for n in range(small - 10, small):
        home = allocator.servers[f"s{n}"]
        before = set(home.users)
        for user in before:
            profile.runcall(allocator.leave, user.id)
        assert before
        assert home.size  # others have come from the wide one
    validate(allocator)
    return sum(entry.callcount for entry in profile.getstats())


def test_a_leave_does_not_search_all_the_users_of_a_wide_server():
    few, many = map(_calls_for_leaves_under_a_wide_server, (60, 180))
    assert many / few < 1.3
