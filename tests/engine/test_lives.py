"""Servers that leave, crash and are replaced, and gateways that hand users over."""

import pytest

from edgealloc.core.policies import POLICIES
from edgealloc.engine.recovery.loading import recover
from edgealloc.service.backup import as_restored
from edgealloc.settings.schema import Settings
from edgealloc.store.memory import MemoryStore
from tests.support import FILE, Desk, capacity, join, leave


def boot(desk, name, run="first", amount=35):
    desk.server(name, capacity=capacity(amount), boot=run, seq=1)
    say(desk, name, b"online")


def say(desk, name, word, retained=False):
    desk.send(f"servers/{name}/status", word, retained)


def size(desk, name):
    return desk.engine.allocator.servers[name].size


def fleet(desk, count):
    names = [f"s{n}" for n in range(count)]
    for name in names:
        boot(desk, name)
    desk.events([join(f"u{n}", *names) for n in range(4 * count)])
    desk.wait(100, steps=10)
    return names


def snapshot(user, *servers):
    return {"type": "snapshot", "users": [{"user": user, "servers": list(servers)}]}


@pytest.mark.parametrize("restart", [False, True])
def test_the_snapshot_of_a_gateway_whose_leave_is_late_reclaims_nobody(start, restart):
    desk = start()
    desk.events(join("u", "a"), "old")
    desk.events(join("u", "b"), "new")
    desk = start() if restart else desk
    desk.events(snapshot("u", "b"), "new")
    assert not desk.events(snapshot("u", "a"), "old").assignments
    desk.events(leave("u"), "old")
    assert desk.users["u"].server.id == "b"


@pytest.mark.parametrize("how", ["it has moved", "it has left the other"])
def test_such_a_snapshot_counts_when_the_user_is_really_there(how):
    desk = Desk()
    for name in "abc":
        boot(desk, name)
    desk.events(join("u", "a"), "old")
    desk.events(join("u", "b"), "new")
    if how == "it has left the other":
        desk.events(leave("u"), "new")
    there = "c" if how == "it has moved" else "a"
    desk.events(snapshot("u", there), "old")
    assert desk.held["u"]["server"] == there


@pytest.mark.parametrize("away_s", [1, 60])
@pytest.mark.parametrize("restart", [False, True])
def test_a_new_run_is_not_bound_by_the_leaving_of_the_last(start, away_s, restart):
    desk = start([])
    boot(desk, "s")
    desk.server("s", leaving=True, boot="first", seq=2)
    say(desk, "s", b"offline")
    desk.wait(away_s)
    desk = start([]) if restart else desk
    boot(desk, "s", "second")
    desk.events(join("u", "s"))
    assert desk.held["u"]["server"] == "s"


@pytest.mark.parametrize("how", [{"leaving": True}, {"status": "down"}, {"status": "draining"}, {"status": "removed"}])
def test_servers_that_go_as_planned_are_no_outage(how):
    desk = Desk()
    fleet(desk, 6)
    for name in ("s0", "s1"):
        desk.server(name, **how)
        say(desk, name, b"offline")
    say(desk, "s2", b"offline")
    desk.wait(11, steps=11)
    assert size(desk, "s2") == 0


def test_servers_that_went_long_ago_do_not_hide_an_outage():
    desk = Desk()
    names = fleet(desk, 12)
    for name in names[:6]:
        say(desk, name, b"offline")
        desk.wait(30, steps=3)
    for name in names[6:9]:
        say(desk, name, b"offline")
    assert desk.engine.health.held == 3


@pytest.mark.parametrize("boots", [True, False])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_crash_loop_empties_a_server_which_must_then_stay_up(policy, boots):
    desk = Desk(policy=policy)
    fleet(desk, 2)
    desk.events(join("only", "s0"))
    for run in range(6):
        say(desk, "s0", b"offline")
        desk.wait(3)
        boot(desk, "s0", f"run {run}") if boots else say(desk, "s0", b"online")
        desk.wait(0.1)
    desk.wait(20, steps=20)
    assert size(desk, "s0") == 0
    assert size(desk, "s1") >= (7 if policy == "steady" else 8)  # it waits a while before it lowers three for one
    desk.wait(15, steps=15)
    assert desk.held["only"]["server"] == "s0"


@pytest.mark.parametrize("policy", POLICIES)
def test_a_server_that_missed_a_crowd_is_filled_once_it_has_stayed_up(policy):
    desk = Desk(policy=policy)
    boot(desk, "small", amount=40)
    boot(desk, "large", amount=400)
    say(desk, "large", b"offline")
    desk.events([join(f"u{n}", "small", "large") for n in range(15)])
    say(desk, "large", b"online")
    desk.wait(300, steps=300)
    assert sum(held["level"] == "W3" for held in desk.held.values()) >= (14 if policy == "steady" else 15)


def test_after_a_restore_the_wills_of_replaced_servers_are_no_outage():
    store = MemoryStore("a backup")
    old = fleet(Desk(recover(store, Settings(), None), store), 4)
    as_restored(store, MemoryStore("the state"))
    desk = Desk(recover(store, Settings(), None), store)
    for name in old:
        say(desk, name, b"offline", retained=True)
    boot(desk, "new")
    desk.events(join("u0", *old, "new"))
    desk.wait(11, steps=11)
    assert desk.held["u0"]["server"] == "new"


def test_a_removed_server_stays_forgotten_whatever_its_will_says(start):
    desk = start([])
    boot(desk, "s")
    say(desk, "s", b"offline")
    desk.server("s", status="removed")
    desk = start([])
    say(desk, "s", b"offline", retained=True)
    assert not desk.engine.health.offline


def test_a_dead_server_whose_row_comes_back_is_still_offline(start):
    desk = start()
    say(desk, "a", b"offline")
    desk.wait(11)
    for rows in (FILE[1:], FILE):
        for _, work in desk.engine.reload(desk.engine.settings, rows):
            list(work)
    desk.events(join("u", "a"))
    assert (desk.engine.health.word("a"), desk.held["u"]["server"]) == ("offline", None)


def test_a_roster_confirms_a_drain_only_after_the_joins_that_came_before_it():
    desk = Desk()
    desk.server("s", capacity=capacity(9), roster=True)
    desk.events(join("u", "s", terms={"pinned": True}))
    desk.server("s", leaving=True)
    assert [(body.get("leaving"), list(body["users"])) for _, body in desk.take("roster")][-2:] == [
        (None, ["u"]),
        (True, ["u"]),
    ]


@pytest.mark.parametrize(("wait_s", "back"), [(4, True), (6, False)])
def test_lingering_survives_a_crash(start, wait_s, back):
    desk = start(linger_s=5)
    desk.events(join("u", "a"))
    assert not desk.events(leave("u")).assignments
    desk = start(linger_s=5)
    desk.wait(wait_s, steps=10)
    assert ("u" in desk.users) == back
    assert bool(desk.events(join("u", "a"), "other").assignments) != back


@pytest.mark.parametrize(
    ("topic", "payload", "retained", "code"),
    [
        ("gateways/g/events", b"{", False, "bad_payload"),
        ("gateways/g/events", join("u", lat=144), False, "bad_field"),
        ("gateways/g/events", join("u", terms="gold"), False, "ignored_field"),
        ("gateways/g/events", join("u"), True, "retained"),
        ("servers/s/state", {"endpoint": "a:1"}, False, "unknown_server"),
        ("servers/s/state", {"lat": 0, "lon": 0, "radius_m": 237_000}, False, "over_limit"),
    ],
)
def test_an_error_has_a_code(topic, payload, retained, code):
    desk = Desk()
    desk.send(topic, payload, retained)
    assert [body["code"] for _, body in desk.take("errors")] == [code]
