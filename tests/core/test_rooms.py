import pytest
from msgspec.structs import replace

from edgealloc.core.model import exact
from edgealloc.core.policies import POLICIES
from tests.core.door import city, ladder
from tests.core.invariants import validate

pytestmark = pytest.mark.parametrize("policy", POLICIES)
LADDER = ladder((1, 2.0), (3, 3.0))  # so a capacity is a number of seats


def area(policy, tuning=None, **seats):
    return city(policy, tuning, LADDER, **seats)


def homes(allocator, prefix):
    validate(allocator)
    return [u.server.id if u.server else u.reason for name, u in allocator.users.items() if name.startswith(prefix)]


def gather(allocator, room, count, where, **terms):
    for number in range(count):
        allocator.place(f"{room}{number}", where, room=room, **terms)


def change(allocator, name, **fields):
    allocator.set_server(replace(allocator.servers[name].spec, **fields))


def test_the_first_join_prefers_seats_for_all_and_then_the_shorter_round_trip(policy):
    allocator = area(policy, near=4, far=30, farther=30)
    gather(allocator, "r", 1, {"near": 5, "far": 40, "farther": 80}, room_size=6)
    assert (homes(allocator, "r"), allocator.servers["far"].kept) == (["far"], 5)


def test_seats_are_kept_for_those_who_come_and_given_back_by_those_who_do_not(policy):
    allocator = area(policy, a=6)
    gather(allocator, "r", 1, ["a"], room_size=5)
    for number in range(4):
        allocator.place(f"solo{number}", ["a"], priority=100)
    allocator.wait(59)
    gather(allocator, "r", 3, ["a"], room_size=2)
    assert (homes(allocator, "r"), homes(allocator, "solo").count("a")) == (["a"] * 3, 1)
    allocator.leave("r1")
    assert homes(allocator, "solo").count("a") == 1
    allocator.wait(1)
    allocator.rest()
    assert homes(allocator, "solo") == ["a"] * 4


def test_a_room_ends_with_its_last_member(policy):
    allocator = area(policy, a=3)
    gather(allocator, "r", 1, ["a"], room_size=3)
    allocator.place("solo", ["a"])
    allocator.leave("r0")
    allocator.rest()
    assert (homes(allocator, "solo"), allocator.rooms) == (["a"], {})


def test_a_size_that_no_server_can_hold_blocks_none(policy):
    allocator = area(policy, a=5)
    gather(allocator, "r", 1, ["a"], room_size=6)
    allocator.place("solo", ["a"])
    assert homes(allocator, "") == ["a", "a"]


@pytest.mark.parametrize("pinned", [False, True])
def test_a_room_moves_to_serve_more_unless_a_member_is_pinned(policy, pinned):
    allocator = area(policy, a=9, b=9)
    allocator.place("r0", {"a": 5, "b": 90}, room="r", pinned=pinned)
    allocator.place("r1", ["b"], room="r")
    assert homes(allocator, "r") == (["a", "room_elsewhere"] if pinned else ["b", "b"])


def test_a_full_room_moves_as_soon_as_another_server_has_the_seats(policy):
    allocator = area(policy, a=2, b=0)
    gather(allocator, "r", 3, ["a", "b"])
    assert homes(allocator, "r") == ["a", "a", "room_full"]
    change(allocator, "b", capacity=(exact(3),))
    assert homes(allocator, "r") == ["b"] * 3


def test_a_drain_moves_a_room_only_whole_and_a_loss_moves_most_of_it(policy):
    allocator = area(policy, a=9, b=2, c=1)
    gather(allocator, "r", 3, ["a", "b", "c"], room_size=4)
    change(allocator, "a", status="draining")
    allocator.drain("a")
    assert homes(allocator, "r") == ["a"] * 3
    change(allocator, "a", status="down")
    assert homes(allocator, "r") == ["b", "b", "room_full"]


def test_a_cut_takes_kept_seats_before_served_users(policy):
    allocator = area(policy, a=9)
    gather(allocator, "r", 2, ["a"], room_size=8)
    allocator.place("solo", ["a"])
    change(allocator, "a", capacity=(exact(4),))
    assert (homes(allocator, ""), allocator.servers["a"].kept) == (["a"] * 3, 1)


def test_a_user_who_opens_a_room_keeps_its_server_if_that_will_do(policy):
    allocator = area(policy, a=4, b=0)
    allocator.place("u", ["a", "b"])
    change(allocator, "b", capacity=(exact(9),))
    allocator.changes()
    allocator.place("u", ["a", "b"], room="small", room_size=4)
    assert (homes(allocator, "u"), len(allocator.changes())) == (["a"], 1)
    allocator.place("u", ["a", "b"], room="large", room_size=5)
    assert homes(allocator, "u") == ["b"]


def test_a_member_who_lingers_keeps_its_room_in_place(policy):
    allocator = area(policy, {"linger_s": 5}, a=9, b=9)
    gather(allocator, "r", 2, {"a": 5, "b": 90})
    allocator.place("r1", ["b"], room="r")
    assert homes(allocator, "r") == ["a", "a"]
    allocator.wait(5)
    assert homes(allocator, "r") == ["b", "b"]
