"""The engine's side of users who belong to no gateway."""

import time
from itertools import count, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgealloc.engine.recovery.loading import recover
from edgealloc.engine.recovery.mirror import Mirror
from edgealloc.settings.schema import Limits, Settings
from edgealloc.store.memory import MemoryStore
from tests.support import Desk, capacity, join, leave, slow

NOW_US = int(time.time() * 1e6)


def desk_with(seats=None, **options):
    desk = Desk(**options)
    for name, amount in (seats or {"a": 50, "b": 50}).items():
        desk.server(name, capacity=capacity(2 * amount))
    return desk


def shared(user, *servers, **extra):
    return join(user, *servers, **{"idle_s": 10} | extra)


def room(name, members, **extra):
    users = [{"user": user, "servers": list(servers)} for user, servers in members.items()]
    return {"type": "join_room", "room": name, "users": users, "idle_s": 10} | extra


def said(desk):
    return {name: (user.where, user.terms) for name, user in desk.users.items()}


USERS, ROOMS, SERVERS = st.sampled_from("uvw"), st.sampled_from("rs"), st.sampled_from(["a", "ab", "ba"])
TERMS = st.sampled_from([{}, {"priority": 2}, {"max_level": "W1"}])
REQUESTS = st.one_of(
    st.builds(lambda user, servers, terms: shared(user, *servers, terms=terms), USERS, SERVERS, TERMS),
    st.builds(lambda user, servers: shared(user, *servers, type="move"), USERS, SERVERS),
    st.builds(leave, USERS),
    st.builds(room, ROOMS, st.dictionaries(USERS, SERVERS, min_size=1)),
)


@slow
@settings(max_examples=150)
@given(st.lists(REQUESTS, max_size=10), st.randoms())
def test_stamped_requests_end_the_same_in_any_order_however_often_and_through_restarts(requests, random):
    stamped = [request | {"stamp_us": NOW_US + number} for number, request in enumerate(requests)]
    plain, shuffled = desk_with(), desk_with(store=MemoryStore("disk"))
    for request in requests:
        plain.events(request)
    for request in random.sample(stamped * 2, 2 * len(stamped)):
        shuffled.events(request, random.choice("ABC"))
        if random.random() < 0.1:
            shuffled = Desk(recover(shuffled.store, Settings(), None), shuffled.store)
    assert said(shuffled) == said(plain)


STEPS = {
    "put": lambda name: shared(name, "a", terms={"priority": 2}),
    "fix": lambda name: shared(name, "b", type="move"),
    "delete": leave,
    "enter": lambda name: room(name, {name: "ab"}),
    "end": lambda name: {"type": "leave_room", "room": name},
}


@pytest.mark.parametrize("length", [3, pytest.param(4, marks=slow)])
def test_so_does_each_short_history_with_a_rooms_end_whichever_part_of_it_comes_late(length):
    desk, differ = desk_with({"a": 99_999, "b": 99_999}), []
    for number, steps in enumerate(product(STEPS, repeat=length)):
        for step in steps:
            desk.events(STEPS[step](f"{number}"))
        for case, late in enumerate(product((False, True), repeat=length)):
            for index in sorted(range(length), key=late.__getitem__):
                desk.events(STEPS[steps[index]](f"{number}-{case}") | {"stamp_us": NOW_US + index})
            ends = [desk.engine.allocator.reported(name) for name in (f"{number}", f"{number}-{case}")]
            if len({end and (*end[0], end[1].priority, end[1].room is None) for end in ends}) > 1:
                differ.append((steps, late))
    assert not differ


def test_a_room_that_was_ended_is_not_brought_back_by_an_earlier_join():
    desk = desk_with()
    desk.events(room("r", {"late": "a"}, stamp_us=NOW_US + 3))
    desk.events({"type": "leave_room", "room": "r", "stamp_us": NOW_US + 2})
    desk.events(room("r", {"early": "a"}, stamp_us=NOW_US + 1))
    assert [*desk.users] == ["late"]


def test_a_user_ends_at_any_gateways_leave_or_in_silence_and_not_with_its_gateway():
    desk = desk_with(gateway_grace_s=1)
    desk.events([shared(user, "a", terms={"priority": 2}) for user in ("told", "renewed", "silent")])
    desk.send("gateways/g/status", b"offline")
    desk.events(leave("told"), "another")
    desk.wait(9, steps=9)
    assert [*desk.users] == ["renewed", "silent"]
    assert desk.events({"type": "renew", "users": ["renewed", "unknown"]}, "another").records == {}
    desk.wait(2)
    assert [*desk.users] == ["renewed"]
    desk.events({"type": "renew", "users": ["told", "silent"]})
    assert ([*desk.users], desk.users["silent"].terms.priority) == (["renewed", "silent"], 2)
    desk.wait(11)
    assert not desk.users


@pytest.mark.parametrize(
    "waking", [shared("u", "b", type="move"), shared("u", "b", if_absent=True), {"type": "renew", "users": ["u"]}]
)
@pytest.mark.parametrize("room_ends", [False, True])
def test_a_silent_user_comes_back_with_its_terms_unless_its_room_has_ended(waking, room_ends):
    desk = desk_with()
    desk.events(shared("u", "a", terms={"room": "r"}, stamp_us=NOW_US))
    desk.wait(11)
    if room_ends:
        desk.events({"type": "leave_room", "room": "r", "stamp_us": NOW_US + 1})
    desk.events(waking)
    assert (desk.held["u"] or {}).get("room") == (None if room_ends else "r")
    assert bool(desk.users) == (not room_ends or waking["type"] != "renew")


def test_a_gateway_that_follows_shares_the_users_that_it_owned():
    desk = desk_with(gateway_grace_s=1)
    desk.events({"type": "snapshot", "users": [{"user": "u", "servers": ["a"]}], "answers_resync": True})
    desk.send("gateways/g/status", b"offline")
    assert desk.events({"type": "follow", "feed": "f", "idle_s": 10, "receipt": 1}).assignments == {}
    assert desk.take("users")[0][1]["users"][0]["assignment"] == desk.held["u"]
    assert desk.events({"type": "follow", "feed": "f", "idle_s": 10, "receipt": 2}).records == {}
    desk.wait(9, steps=9)
    assert [*desk.users] == ["u"]
    desk.wait(2)
    assert not desk.users


@pytest.mark.parametrize("standby", [False, True])
def test_timers_start_afresh_with_the_daemon(standby):
    store = MemoryStore("disk")
    desk = desk_with(engine=recover(store, Settings(), None), store=store)
    desk.events(shared("u", "a"))
    desk.wait(9)
    desk = Desk(Mirror(desk.store, Settings()).take_over() if standby else recover(desk.store, Settings(), None))
    desk.wait(9)
    assert [*desk.users] == ["u"]
    desk.wait(5)
    assert not desk.users


def test_the_leave_of_a_former_owner_is_a_handover_and_a_plain_join_takes_a_user_back():
    desk = desk_with()
    desk.events(join("u", "a"), "old")
    desk.events(request := shared("u", "b", stamp_us=NOW_US))
    desk.events({"type": "snapshot", "users": [{"user": "u", "servers": ["a"]}]}, "old")
    desk.events(leave("u"), "old")
    assert desk.held["u"]["server"] == "b"
    desk.events(join("u", "a"), "old")
    desk.events(request)  # once more
    desk.wait(100)
    desk.events(leave("u"))
    assert desk.held["u"]["server"] == "a"
    desk.events(leave("u", stamp_us=NOW_US + 1))
    assert desk.held["u"] is None


@pytest.mark.parametrize("as_snapshot", [False, True])
def test_a_former_owner_that_only_repeats_itself_undoes_no_request(as_snapshot):
    desk, seq = desk_with(), count(1)

    def old(event):
        desk.events(event | {"boot": "b", "seq": next(seq)}, "old")

    for user in ("moved", "deleted"):
        old(join(user, "a"))
    desk.events([shared("moved", "b", stamp_us=NOW_US), leave("deleted", stamp_us=NOW_US)])
    joins = [join("moved", "a"), join("deleted", "a")]
    for event in [{"type": "snapshot", "users": joins}] if as_snapshot else joins:
        old(event)
    assert (desk.held["moved"]["server"], desk.held["deleted"]) == ("b", None)
    old(leave("deleted"))
    old(join("deleted", "a"))
    assert desk.held["deleted"]


def test_nobody_lingers_on_the_way_into_a_room_or_after_its_end():
    desk = desk_with(linger_s=30)
    desk.events(shared("u", "a"))
    desk.events(shared("u", "b", terms={"room": "r"}))
    assert (desk.held["u"]["server"], desk.held["u"]["room"]) == ("b", "r")
    desk.events({"type": "leave_room", "room": "r"})
    assert not desk.users


def test_a_renewal_can_give_a_user_a_longer_time():
    desk = desk_with()
    desk.events([shared("u", "a"), {"type": "renew", "users": ["u"], "idle_s": 60}, {"type": "renew", "users": ["u"]}])
    desk.wait(59, steps=6)
    assert desk.users
    desk.wait(3)
    assert not desk.users


@pytest.mark.parametrize(
    ("request_", "code"),
    [
        (room("r", {"u": "b", "v": "b", "w": "b"}), "no_capacity"),
        (room("r", {"u": "b", "v": "a"}), "room_elsewhere"),
        (room("r", {"u": "b", "v": "z"}), "no_coverage"),
        (room("r", dict.fromkeys("uvwxyz", "a")), "over_limit"),
        (room("r", {"u": "b", "no/id": "b"}), "bad_field"),
        (room("r", {}), "bad_field"),
        (shared("u", "b", idle_s=0), "bad_field"),
        (shared("u", "b", stamp_us=2**53), "bad_field"),
        ({"type": "move", "user": "v", "terms": {}, "idle_s": 5}, "bad_field"),
    ],
)
def test_a_refused_request_changes_nothing(request_, code):
    desk = desk_with({"a": 9, "b": 2}, limits=Limits(users=5))
    desk.events(shared("u", "a", terms={"room": "before"}))
    batch = desk.events(request_)
    assert (batch.records, batch.assignments, desk.take("errors")[0][1]["code"]) == ({}, {}, code)


def test_a_whole_room_outranks_plain_users_under_steady():
    desk = desk_with({"a": 4}, policy="steady")
    desk.events([join(f"plain{number}", "a") for number in range(4)])
    members = [{"user": user, "servers": ["a"], "terms": {"priority": 100}} for user in "uvw"]
    desk.events(room("r", {}, users=members))
    assert [desk.held[user]["server"] for user in "uvw"] == ["a"] * 3


@pytest.mark.parametrize("extra", [{}, {"idle_s": 10}])
@pytest.mark.parametrize("order", [1, -1])
def test_joins_of_a_room_in_one_array_choose_together(extra, order):
    desk = desk_with()
    trips = {"u": {"a": 1, "b": 9}, "v": {"a": 1, "b": 9}, "w": {"b": 9}}
    joins = [
        {"type": "join", "user": user, "servers": to, "terms": {"room": "r"}} | extra for user, to in trips.items()
    ]
    joins = joins[::order]
    desk.events([joins[0], join("other", "a"), *joins[1:], leave("v")])
    assert {user: held and held["server"] for user, held in desk.held.items() if held} == {
        "u": "b",
        "w": "b",
        "other": "a",
    }


def test_a_user_who_can_go_anywhere_takes_a_server_that_comes_later_and_is_restored():
    desk = Desk(store=MemoryStore("disk"), limits=Limits(named_total=1))
    desk.events([{"type": "join", "user": user, "anywhere": True, "terms": {"labels": {"gpu": "x"}}} for user in "uv"])
    desk.server("plain", capacity=capacity(50))
    assert desk.held["v"]["reason"] == "no_match"
    desk.server("able", capacity=capacity(50), labels={"gpu": "x"})
    assert desk.held["v"]["server"] == "able"
    assert said(Desk(recover(desk.store, Settings(), None))) == said(desk)


def test_a_daemon_whose_clock_is_years_behind_takes_the_gateways_stamps():
    desk = desk_with({"a": 2})
    desk.events(shared("u", "a", stamp_us=int((desk.engine.clock.wall + 50 * 365 * 86_400) * 1e6)))
    assert (desk.held["u"]["server"], desk.take("errors")) == ("a", [])
