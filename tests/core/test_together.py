"""Features that once went wrong together, each in its smallest case."""

import pytest
from msgspec.structs import replace

from edgealloc.core.events import Describe, Gather, Place
from edgealloc.core.model import ServerSpec, Terms, exact
from edgealloc.core.plan import Plan, PlanError
from edgealloc.core.policies import POLICIES
from tests.core.door import Door, city, ladder, places
from tests.core.invariants import validate
from tests.support import server

every_policy = pytest.mark.parametrize("policy", POLICIES)
SEAT = (1, 2, 1, 2)  # of the default levels


def seats(policy, tuning=None, **counts):
    allocator = city(policy, tuning)
    for name, count in counts.items():
        allocator.set_server(replace(server(name, 1), capacity=tuple(exact(count * need) for need in SEAT)))
    return allocator


def set_status(allocator, name, status):
    allocator.set_server(replace(allocator.servers[name].spec, status=status))


def empty(allocator, name):
    set_status(allocator, name, "draining")
    while allocator.servers[name].claims:
        allocator.drain(name)


def come(allocator, prefix, count, where, **terms):
    for number in range(count):
        allocator.place(f"{prefix}{number}", where, **terms)


def homes(allocator, prefix=""):
    validate(allocator)
    return [user.server and user.server.id for name, user in allocator.users.items() if name.startswith(prefix)]


@every_policy
def test_a_room_between_two_tight_servers_comes_to_rest(policy):
    allocator = seats(policy, a=3, b=3)
    for name in "ab":
        allocator.place(f"high {name}", [name], priority=10)
        allocator.place(f"plain {name}", [name])
    come(allocator, "m", 2, ["a", "b"], room="r")
    allocator.rest()
    assert allocator.room_moves <= 2
    assert allocator.now <= 8 * 60


def test_a_drain_elsewhere_changes_nothing():
    def served(status):
        allocator = city("steady", model=ladder((1, 1), (10, 5)), a=40, far=5)
        set_status(allocator, "far", status)
        come(allocator, "u", 40, ["a"])
        return places(allocator)

    assert served("draining") == served("up")


@every_policy
def test_after_a_rolling_drain_the_last_server_fills_again(policy):
    allocator = city(policy, a=35, b=35, c=35, d=35)
    come(allocator, "u", 36, list("abcd"))
    allocator.rest()
    before = allocator.total_qoe
    for name in "abcd":
        empty(allocator, name)
        allocator.wait(5)
        set_status(allocator, name, "up")
        allocator.wait(5)
    for _ in range(30):
        allocator.wait(5)
    assert allocator.servers["d"].size >= 8
    assert allocator.total_qoe >= 0.95 * before


@every_policy
def test_a_room_of_a_high_priority_gets_the_seats_when_its_server_is_lost(policy):
    allocator = seats(policy, {"serve_bonus": 10}, a=8, b=4)
    for where in (["a"], ["a", "b"]):
        come(allocator, "plain", 4, where)
        come(allocator, "m", 4, where, room="r", priority=100)
    assert homes(allocator) == ["a"] * 8
    set_status(allocator, "a", "down")
    assert (homes(allocator, "m"), homes(allocator, "plain")) == (["b"] * 4, [None] * 4)


@every_policy
@pytest.mark.parametrize("room", [None, "r"])
def test_a_drained_user_of_a_high_priority_displaces_nobody_who_fits(policy, room):
    allocator = seats(policy, a=9, b=3)
    allocator.place("plain", ["b"])
    allocator.place("high", ["a", "b"], priority=3, room=room)
    empty(allocator, "a")
    allocator.rest()
    assert homes(allocator) == ["b", "b"]


@every_policy
def test_a_room_whose_members_always_linger_is_drained(policy):
    allocator = seats(policy, {"linger_s": 5}, a=60, b=21)
    come(allocator, "m", 20, ["a", "b"], room="r")
    for number in range(4):
        allocator.leave(f"m{number}")
        allocator.place(f"late{number}", ["a", "b"], room="r")
        allocator.wait(2)
    assert allocator.lingering
    empty(allocator, "a")
    assert set(homes(allocator)) == {"b"}


@every_policy
@pytest.mark.parametrize("status", ["cordoned", "draining"])
def test_a_member_takes_its_kept_seat_on_a_server_that_takes_no_new_users(policy, status):
    allocator = seats(policy, a=30, b=20)
    come(allocator, "m", 4, ["a", "b"], room="r", room_size=5)
    set_status(allocator, "a", status)
    allocator.place("m4", ["a", "b"], room="r")
    assert homes(allocator) == ["a"] * 5


@every_policy
@pytest.mark.parametrize("next_door", [4, 30])
@pytest.mark.parametrize("size", [None, 10])
@pytest.mark.parametrize("apart_s", [1, 20])
def test_a_rematch_on_a_full_server_moves_nobody(policy, next_door, size, apart_s):
    allocator = seats(policy, a=10, b=next_door)
    come(allocator, "m", 10, ["a"], room="first", room_size=size)
    come(allocator, "m", 10, ["a", "b"], room="first", room_size=size)
    for number in range(10):
        allocator.place(f"m{number}", ["a", "b"], room="second", room_size=size)
        allocator.wait(apart_s)
        assert homes(allocator) == ["a"] * 10


@pytest.mark.parametrize("half", [1, 5])
@pytest.mark.parametrize("apart_s", [2, 90])
def test_guests_who_look_in_do_not_make_a_room_change_sides(half, apart_s):
    allocator = seats("steady", a=40, b=40)
    for side in "ab":
        come(allocator, side, half, [side], room="r")
    for side in "baba":
        allocator.place("guest", [side], room="r")
        allocator.wait(5)
        allocator.leave("guest")
        allocator.wait(apart_s)
    assert allocator.room_moves == 0
    allocator.place("guest", ["b"], room="r")
    allocator.rest()
    assert (allocator.room_moves, allocator.served) == (1, half + 1)
    assert allocator.users["b0"].changed_at == allocator.rooms["r"].moved_at


@every_policy
def test_a_capped_user_does_not_wait_beside_a_seat_that_a_later_one_has_freed(policy):
    allocator = seats(policy, {"serve_bonus": 10}, a=3)
    for name, level in (("first", None), ("capped", "W1"), ("third", None)):
        allocator.place(name, ["a"], max_level=level)
    allocator.rest()
    assert homes(allocator) == ["a"] * 3


def test_a_round_trip_that_loses_all_the_qoe_is_the_noted_reason():
    allocator = city("steady", {"rtt_loss": ((0, 0), (100, 9))}, a=30)
    user = allocator.place("u", {"a": 100})
    allocator.rest()
    assert list(allocator.obstacles(user).values()) == ["no_value"]


def test_a_new_server_takes_as_many_of_those_who_wait_as_fit_at_once():
    allocator = city("steady")
    come(allocator, "u", 20, ["a"])
    allocator.set_server(replace(server("a", 1), capacity=allocator.model.used([0, 12, 0])))
    assert allocator.counts == [0, 12, 0]


@every_policy
@pytest.mark.parametrize("order", [1, -1])
def test_members_who_come_together_get_the_server_that_is_best_for_all(policy, order):
    allocator = seats(policy, a=30, b=30, c=2)
    trips = [{"a": 5, "b": 20, "c": 1}, {"a": 90, "b": 20, "c": 1}, {"a": 90, "b": 20, "c": 1}][::order]
    together = Gather([Place(f"m{n}", where, Terms(room="r")) for n, where in enumerate(trips)])
    assert allocator.refusal(together) is None
    allocator.apply(together)
    assert homes(allocator) == ["b"] * 3
    too_many = Gather([Place(f"n{n}", ["c"], Terms(room="s")) for n in range(3)])
    assert allocator.refusal(too_many) == "no_capacity"


@every_policy
@pytest.mark.parametrize("question", ["admit", "seat", "refill", "shed", "levels"])
def test_a_decision_that_raises_is_dropped_whole_and_the_event_ends_well(policy, question):
    allocator, failures = seats(policy, a=6, b=6), []
    allocator.on_failure(failures.append)
    setattr(allocator._scheduler.policy, question, lambda *_, **__: 1 / 0)
    come(allocator, "m", 2, ["a", "b"], room="r")
    come(allocator, "u", 12, ["a", "b"])
    for name in ("u0", "u1", "u2", "u3", "u4", "u5", "u6"):
        allocator.leave(name)
    allocator.set_server(replace(allocator.servers["b"].spec, capacity=tuple(map(exact, SEAT))))
    set_status(allocator, "b", "down")
    allocator.set_server(replace(server("b", 40)))
    empty(allocator, "a")
    assert {type(failure) for failure in failures} == {ZeroDivisionError}
    assert set(homes(allocator, "m")) == {"b"}


ONE_LEVEL = ladder((1, 1))
BOTH = ["a", "b"]


def resize(allocator, name, count, status="up"):
    allocator.set_server(ServerSpec(name, (exact(count),), status=status))


@every_policy
@pytest.mark.parametrize("how", ["cut", "cut to one", "drain"])
@pytest.mark.parametrize("count", [2, 30])
def test_the_seats_next_door_go_to_the_room_of_the_higher_priority(policy, how, count):
    allocator = city(policy, None, ONE_LEVEL, a=2 * count)
    come(allocator, "plain", count, BOTH)
    come(allocator, "high", count, BOTH, room="r", priority=100)
    resize(allocator, "b", count, "cordoned")
    allocator.apply(Describe(replace(allocator.servers["b"].spec, status="up"), resuming=True))
    empty(allocator, "a") if how == "drain" else resize(allocator, "a", how == "cut to one")
    assert homes(allocator, "high") == ["b"] * count


@every_policy
def test_a_room_with_nobody_served_has_no_move_to_pay_for(policy):
    allocator = city(policy, {"room_wait_s": 0}, ONE_LEVEL, a=9, b=4)
    come(allocator, "u", 4, ["b"], room="r")
    come(allocator, "v", 5, ["a"], room="r")
    set_status(allocator, "b", "down")
    assert homes(allocator, "v") == ["a"] * 5


@every_policy
def test_kept_seats_move_with_a_drained_room_come_with_more_capacity_and_end_in_time(policy):
    allocator = city(policy, None, ONE_LEVEL, a=4)
    come(allocator, "m", 4, BOTH, room="r", room_size=5)
    resize(allocator, "a", 5)
    assert allocator.kept_seats == 1
    resize(allocator, "b", 5)
    set_status(allocator, "a", "draining")
    allocator.place("stranger", ["b"])
    allocator.drain("a")
    assert (homes(allocator), allocator.kept_seats) == (["b"] * 4 + [None], 1)
    allocator.place("alone", ["c"], room="s", room_size=3)
    resize(allocator, "c", 3)
    set_status(allocator, "c", "draining")
    allocator.rest()
    assert (homes(allocator)[4], allocator.kept_seats) == ("b", 0)


@every_policy
@pytest.mark.parametrize("users", [20, 500])
def test_an_empty_server_is_filled_beside_a_server_of_any_size(policy, users):
    allocator = seats(policy, {"serve_bonus": 10}, a=users + 2)
    come(allocator, "u", users, ["a"], max_level="W1")
    come(allocator, "m", 2, BOTH, room="r")
    allocator.set_server(server("b", 20))
    allocator.rest()
    assert homes(allocator, "m") == ["b", "b"]


@every_policy
def test_a_room_that_can_never_be_whole_keeps_no_leavers_seat_from_a_higher_priority(policy):
    allocator = city(policy, None, ONE_LEVEL, a=2)
    come(allocator, "m", 3, ["a"], room="r", room_size=500)
    allocator.place("high", ["a"], priority=3)
    allocator.leave("m0")
    assert homes(allocator) == ["a", None, "a"]


def _breaches(users, a, b):
    return {
        "has not": Plan({users["waits"]: (a, 0)}),
        "may not serve": Plan({users["plain"]: (b, 0)}),
        "may not have level": Plan({users["capped"]: (b, 1)}),
        "cannot have": Plan({users["plain"]: (a, 2)}),
        "is pinned": Plan({users["pinned"]: (b, 0)}),
        "would be split": Plan({users["m0"]: (b, 0)}),
    }


@pytest.mark.parametrize(
    "breach", ["has not", "may not serve", "may not have level", "cannot have", "is pinned", "would be split"]
)
def test_a_plan_that_breaks_a_hard_rule_is_refused_whole(breach):
    allocator: Door = seats("qoeua", a=4)
    come(allocator, "m", 2, ["a", "b"], room="r")
    allocator.place("pinned", ["a", "b"], pinned=True)
    for name in ("plain", "waits"):
        allocator.place(name, ["a"])
    allocator.set_server(server("b", 20))
    allocator.place("capped", ["b"], max_level="W1")
    allocator.place("bystander", ["b"])
    before, (a, b) = places(allocator), allocator.servers.values()
    plan = _breaches(allocator.users, a, b)[breach]
    plan.places = {allocator.users["bystander"]: (b, 0)} | plan.places
    with pytest.raises(PlanError, match=breach):
        allocator._state.apply(plan)
    assert places(allocator) == before
    validate(allocator)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_whole_room_outranks_plain_users_where_its_members_alone_would(policy):
    allocator = city(policy, model=ladder((1, 1)), a=4)
    for n in range(4):
        allocator.place(f"plain{n}", ["a"])
    room = Gather([Place(name, ["a"], Terms(priority=100, room="r")) for name in "uvw"])
    assert allocator.refusal(room) == (None if policy == "steady" else "no_capacity")
    allocator.apply(room)
    served = {user.id for user in allocator.users.values() if user.server}
    assert served == ({"plain0", "u", "v", "w"} if policy == "steady" else {f"plain{n}" for n in range(4)})
    too_many = Gather([Place(name, ["a"], Terms(priority=100, room="s")) for name in "xy"])
    assert allocator.refusal(too_many) == "no_capacity"


def test_a_whole_room_displaces_the_lowest_priority_and_only_for_a_gain_worth_it():
    allocator = city("steady", model=ladder((1, 1)), a=2, b=2)
    for n in range(2):
        allocator.place(f"high{n}", ["a"], priority=50)
        allocator.place(f"plain{n}", ["b"])
    barely, far = (Gather([Place(u, ["a", "b"], Terms(priority=p, room="r")) for u in "uv"]) for p in (1.01, 100))
    assert allocator.refusal(barely) == "no_capacity"
    allocator.apply(far)
    assert {user.id for user in allocator.users.values() if user.server} == {"high0", "high1", "u", "v"}
