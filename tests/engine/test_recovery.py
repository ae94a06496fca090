import json
import shutil
from pathlib import Path
from random import Random

import msgspec
import pytest
from structlog.testing import capture_logs

from edgealloc.core.model import ServerSpec, exact
from edgealloc.core.policies import POLICIES
from edgealloc.engine.recovery.mirror import Mirror
from edgealloc.settings.schema import LevelSettings, Limits, Resource, Settings
from edgealloc.store.memory import MemoryStore
from edgealloc.store.records import model_record
from tests.support import FILE, Desk, capacity, encoded, join, leave, server

FIXTURES = Path(__file__).parents[1] / "fixtures"


def payloads(desk):
    return {name: json.loads(desk.engine.journal.payload(name)) for name in desk.users}


def places(desk):
    return {name: (held["server"], held["level"]) for name, held in payloads(desk).items()}


@pytest.mark.parametrize("policy", POLICIES)
def test_a_restart_changes_nothing_even_under_another_policy(start, policy):
    first = start()
    first.events([join(f"u{n}", lat=0, lon=n / 20_000) for n in range(30)] + [join("named", "b"), leave("u3")])
    first.events(leave("u4"))
    second = start(policy=policy)
    assert not second.first.assignments
    assert payloads(second) == payloads(first)
    assert second.engine.journal.payload("u4") == b""
    second.events(join("new"))
    assert second.held["new"]["rev"] > max(held["rev"] for held in payloads(first).values())


def test_ownership_order_and_drains_survive(start):
    first = start()
    first.events([join("u", "a", "c", boot="b", seq=1), leave("late", boot="b", seq=3)])
    first.server("c", capacity=capacity(9))
    first.server("a", status="draining")
    second = start()
    second.events(join("late", boot="b", seq=2))
    second.events(leave("u"), "other")
    second.wait(1, steps=10)
    assert places(second) == {"u": ("c", "W3")}


def test_an_mqtt_update_stands_until_that_field_of_the_file_is_edited(start):
    first = start()
    first.server("a", capacity={"cpu": 3}, endpoint="mqtt:1", status="cordoned")
    first.server("b", status="removed")
    assert start().engine.allocator.servers["a"].spec == first.engine.allocator.servers["a"].spec
    edited = start([server("a", 20, (0, 0, 100)), FILE[1]]).engine.allocator.servers
    assert list(edited) == ["a"]
    assert edited["a"].spec == server("a", 20, (0, 0, 100), endpoint="mqtt:1", status="cordoned")
    assert list(start(None).engine.allocator.servers) == ["a"]


def test_a_changed_file_repairs_only_what_is_no_longer_valid(start):
    start().events([join("on-a", "a", "c"), join("on-b", "b"), join("waits", "c")])
    second = start([server("b", 14, (0, 0.001, 100)), server("c", 4)])
    assert places(second) == {"on-a": ("c", "W1"), "on-b": ("b", "W3"), "waits": ("c", "W1")}
    assert "on-b" not in second.first.assignments
    assert places(start([server("b", 4, (0, 0.001, 100)), server("c", 4)]))["on-b"] == ("b", "W2")


def test_changed_levels_keep_servers_and_give_new_revs(start):
    first = start()
    first.events([join("high", "a"), *(join(f"u{n}", "b") for n in range(7))])
    low, mid, _ = Settings().levels
    second = start(levels=[LevelSettings("W1", low.demand, qoe=2.0), mid])
    assert places(second) == places(first) | {"high": ("a", "W2")}
    assert second.held["u0"]["qoe"] == 2.0
    assert second.held["u0"]["rev"] > first.held["u0"]["rev"]


def test_a_new_resource_takes_its_default_capacity(start):
    first = start(None)
    first.server("s", capacity=capacity(35))
    first.events([join(name, "s") for name in "xyz"])
    resources = {"cpu": Resource(), "gpu": Resource(capacity=2)}
    second = start(None, resources=resources, levels=[LevelSettings("W3", {"cpu": 1, "gpu": 1})])
    assert second.engine.allocator.served == 2


def test_the_store_grows_with_the_users_present_and_keeps_unconfirmed_clears(start):
    desk = start(limits=Limits(recent_clears=5))
    for number in range(100):
        desk.events(join(str(number)))
        desk.events(leave(str(number)))
    journal = desk.engine.journal
    desk.engine.expire_clears({"40"})
    assert next(iter(journal.clears)) == "40"
    desk.engine.expire_clears(set())
    desk.take_batch()
    assert [key for key, _ in desk.store.load("user")] == ["95", "96", "97", "98", "99"]


def test_a_state_of_format_1_opens_whole(tmp_path, start):
    """The fixture must never be rewritten: it stands for the states that released versions have left."""
    shutil.copy(FIXTURES / "state-format-1.sqlite3", tmp_path / "state.sqlite3")
    desk = start(None)
    assert not desk.first.assignments
    assert payloads(desk) == json.loads((FIXTURES / "state-format-1.json").read_text(encoding="utf-8"))
    assert list(desk.engine.journal.clears) == ["departed", "x"]
    statuses = {name: each.spec.status for name, each in desk.engine.allocator.servers.items()}
    assert statuses == {"a": "up", "b": "cordoned", "named": "draining"}
    assert desk.engine.fleet.knows("scrapped")
    assert desk.engine.gateways.known["away"].offline
    desk.events(join("overtaken", boot="second", seq=2), "numbered")
    assert "overtaken" not in desk.users


def test_a_cloud_user_gets_a_new_rev_when_coverage_is_edited_but_not_capacity(start):
    first = start()
    first.events(join("far", lat=0, lon=0.005))
    assert not start([server("a", 20, (0, 0, 100)), FILE[1]]).first.assignments
    third = start([server("a", 0, (0, 0, 1000)), FILE[1]])
    assert (first.held["far"]["reason"], third.held["far"]["reason"]) == ("no_coverage", "no_capacity")
    assert third.held["far"]["rev"] > first.held["far"]["rev"]


def test_restored_users_are_as_they_were_placed(start):
    random = Random(1)
    servers = [server(f"s{n}", 20, (random.uniform(0, 0.02), random.uniform(0, 0.003), 250)) for n in range(20)]
    first = start(servers)
    first.events([join(f"u{n}", lat=random.uniform(0, 0.02), lon=random.uniform(0, 0.005)) for n in range(300)])
    first.events([join(f"named{n}", f"s{n}", "s0") for n in range(20)])
    assert payloads(start(servers)) == payloads(first)
    assert 0 < first.engine.allocator.served < 320


def sized(*amounts, **fields):
    return [ServerSpec("s", tuple(map(exact, amounts)), **fields)]


def crowd(count):
    return [join(f"u{n}", "s") for n in range(count)]


def test_a_smaller_server_keeps_all_who_fit(start):
    start(sized(40, 80, 40, 80), policy="max-served").events(crowd(40))
    assert start(sized(39, 80, 80, 80), policy="max-qoe").engine.allocator.served == 39


@pytest.mark.parametrize("policy", POLICIES)
def test_users_rise_on_a_server_that_the_file_has_enlarged(start, policy):
    start(sized(10, 20, 10, 20)).events(crowd(10))
    assert start(sized(50, 70, 60, 60), policy=policy, hold_s=0).engine.allocator.counts[0] == 0


def test_those_who_waited_under_one_policy_come_first_under_the_next(start):
    first = start(sized(20, 40, 40, 40), policy="max-qoe")
    first.events(crowd(20))
    assert first.engine.allocator.served == 10
    second = start(sized(20, 40, 40, 40))
    second.events(join("late", "s"))
    assert (second.engine.allocator.served, second.held["late"]["server"]) == (20, None)


def test_an_endpoint_edited_across_a_restart_gets_a_new_rev(start):
    first = start(sized(9, 9, 9, 9, endpoint="old"))
    first.events(crowd(1))
    now = start(sized(9, 9, 9, 9, endpoint="new")).held["u0"]
    assert (now["endpoint"], now["rev"] > first.held["u0"]["rev"]) == ("new", True)


@pytest.mark.parametrize("boot", [{}, {"boot": "b"}])
def test_a_servers_seq_outlasts_a_restart(start, boot):
    start().server("a", status="cordoned", seq=5, **boot)
    second = start()
    second.server("a", status="up", seq=4, **boot)
    assert second.engine.allocator.servers["a"].spec.status == "cordoned"


def test_terms_round_trips_labels_and_holds_outlast_a_restart(start):
    first = start(None, policy="steady")
    first.server("s", capacity=capacity(8), labels={"gpu": "a10"})
    terms = {"priority": 2, "labels": {"gpu": "a10"}, "max_rtt_ms": 60, "pinned": True}
    first.events([join("u", servers={"s": 12, "t": None}, terms=terms), join("v", "s", terms={"priority": 2})])
    second = start(None, policy="steady")
    was, now = first.users["u"], second.users["u"]
    assert (now.where, now.terms, second.first.assignments) == (was.where, was.terms, {})
    assert second.engine.allocator.held_until(now, 0) == pytest.approx(
        first.engine.allocator.held_until(was, 0), abs=0.01
    )


def test_a_label_edited_in_the_file_leaves_the_others_alone(start):
    start(sized(9, 9, 9, 9, labels=(("a", "1"), ("b", "1")))).server("s", labels={"a": "2", "b": "1", "c": "1"})
    assert start(sized(9, 9, 9, 9, labels=(("a", "1"),))).engine.fleet.specs["s"].labels == (("a", "2"), ("c", "1"))


def test_a_change_to_a_server_that_a_crash_cut_short_reaches_every_user(start):
    first = start(None)
    first.server("s", capacity=capacity(9000), endpoint="old")
    first.events(crowd(500))
    next(first.engine.handle("edgealloc/servers/s/state", encoded({"endpoint": "new"})))
    first.take_batch()
    assert {held["endpoint"] for held in first.held.values()} == {"old", "new"}
    assert [held["endpoint"] for held in start(None).held.values()] == ["new"] * 500


def test_a_commit_behind_many_gaps_is_in_proportion_to_its_batch(start):
    desk = start()
    desk.events([leave(f"u{seq}", boot="b", seq=seq) for seq in range(2, 4000, 2)])
    assert len(msgspec.json.encode(desk.events(leave("one more", boot="b", seq=5000)).records)) < 500
    second = start()
    second.events(join("u3998", boot="b", seq=3997))
    assert not second.users
    second.events({"type": "snapshot", "users": [], "boot": "b", "seq": 5001})
    assert not list(second.store.load("ahead"))


def test_health_outlasts_a_restart_and_time_away_does_not_count(start):
    first = start()
    first.events(join("u", "a"))
    first.send("servers/a/status", b"offline")
    first.wait(9)
    second = start()
    second.wait(9)
    assert (second.engine.health.word("a"), places(second)["u"][0]) == ("offline", "a")
    second.wait(2)
    assert second.held["u"]["server"] is None


@pytest.mark.parametrize("policy", POLICIES)
def test_a_drain_goes_on_after_a_warm_takeover(policy):
    leader = Desk(store=(store := MemoryStore("state", ())), policy=policy)
    leader.engine.meta["model"] = model_record(leader.engine.settings)
    leader.server("a", capacity=capacity(8))
    leader.events(join("u", "a", "b"))
    leader.server("b", capacity=capacity(8))
    leader.server("a", status="draining")
    standby = Desk(Mirror(store, leader.engine.settings).take_over())
    standby.wait(1, steps=4)
    assert standby.users["u"].server.id == "b"


def test_a_move_to_the_same_place_stores_only_its_number():
    desk = Desk()
    desk.events(join("u", "a"))
    assert not desk.events(join("u", "a") | {"type": "move"}).records
    assert set(desk.events(join("u", "a") | {"type": "move", "boot": "b", "seq": 1}).records) == {"gateway"}


def test_a_decision_that_raises_loses_nothing_of_its_message(monkeypatch):
    desk = Desk()
    desk.server("a", capacity=capacity(8))
    monkeypatch.setattr(desk.engine.allocator._scheduler.policy, "admit", lambda *_, **__: 1 / 0)
    with capture_logs() as logged:
        stored = desk.events([join("first", "a"), join("second", "a")]).records["user"]
    assert "a decision failed" in logged[0]["event"]
    assert [stored[name].server for name in ("first", "second")] == ["a", "a"]
    assert desk.engine.outcomes["invalid", "failed"] == 2
