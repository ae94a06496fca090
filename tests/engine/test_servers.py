import pytest

from edgealloc.core.policies import POLICIES
from edgealloc.settings.schema import Limits
from tests.support import HERE, Desk, capacity, join, server


def test_payloads_are_those_of_the_contract():
    desk = Desk(cloud_endpoint="cloud:443")
    desk.server("s7", **HERE, radius_m=140, endpoint="edge7:443", capacity=capacity(4))
    desk.server("full", capacity=capacity(0))
    desk.events([join("u1"), join("u2", "full"), join("u3", lat=0)])
    assert len({assignment.pop("rev") for assignment in desk.held.values()}) == 3
    cloud = {"server": None, "endpoint": "cloud:443", "level": None, "qoe": 0}
    assert desk.held == {
        "u1": {"user": "u1", "server": "s7", "endpoint": "edge7:443", "level": "W2", "qoe": 4.088},
        "u2": {"user": "u2", **cloud, "reason": "no_capacity"},
        "u3": {"user": "u3", **cloud, "reason": "no_coverage"},
    }


@pytest.mark.parametrize(
    ("fields", "error"),
    [({"capacity": {"cpu": 1}}, "needs ram, storage, bandwidth"), ({"capacity": capacity(1), **HERE}, "radius_m")],
)
def test_a_first_message_must_be_whole(fields, error):
    desk = Desk()
    desk.server("s", **fields)
    assert error in desk.take("errors")[0][1]["error"]
    assert not desk.engine.allocator.servers


def test_later_messages_carry_only_what_changed():
    desk = Desk()
    desk.server("s", capacity=capacity(35))
    desk.events(join("u", "s"))
    desk.server("s", capacity={"CPU": "2"})
    desk.server("s", endpoint="new:1")
    assert (desk.held["u"]["level"], desk.held["u"]["endpoint"]) == ("W2", "new:1")


def test_a_retained_state_counts_only_for_a_server_never_heard_of():
    desk = Desk()
    desk.server("s", retained=True, capacity=capacity(35))
    desk.events(join("u", "s"))
    desk.server("s", retained=True, capacity=capacity(2))
    assert desk.held["u"]["level"] == "W3"
    desk.server("s", status="removed")
    desk.server("s", retained=True, capacity=capacity(35))
    assert desk.held["u"]["reason"] == "no_coverage"


def test_a_state_with_an_older_seq_is_ignored():
    desk = Desk()
    desk.server("s", capacity=capacity(35), status="down", seq=2)
    desk.server("s", status="up", seq=1)
    assert desk.engine.allocator.servers["s"].spec.status == "down"
    assert [body["field"] for _, body in desk.take("errors")] == ["seq"]


def test_the_limit_on_servers():
    desk = Desk(limits=Limits(servers=1))
    for name in "aab":
        desk.server(name, capacity=capacity(1))
    assert [(name, "limits.servers" in body["error"]) for name, body in desk.take("errors")] == [("b", True)]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_drain_keeps_its_pace_lowers_levels_for_room_and_sends_nobody_to_the_cloud(policy):
    desk = Desk(policy=policy, move_cost=1 if policy == "steady" else None)
    desk.server("old", capacity=capacity(300))
    desk.events([join(f"u{n}", "old", "new") for n in range(30)] + [join("stuck", "old")])
    desk.server("new", capacity=capacity(60))
    desk.server("old", status="draining")
    old = desk.engine.allocator.servers["old"]
    desk.wait(1.01, steps=20)
    assert old.size == 21
    desk.events(join("late", "old"))
    desk.wait(5, steps=100)
    assert [user.id for user in old.users] == ["stuck"]
    assert {desk.held[f"u{n}"]["level"] for n in range(30)} == {"W1"}
    assert desk.held["late"]["server"] is None
    desk.server("old", status="up")
    assert desk.held["late"]["server"] == "old"


def test_a_parked_server_is_drained_takes_nobody_and_is_missed_by_no_one():
    desk = Desk()
    desk.server("a", capacity=capacity(35), heartbeat_s=1)
    desk.events([join("free", "a", "b"), join("stuck", "a")])
    desk.server("b", capacity=capacity(35))
    desk.server("a", status="parked")
    desk.events(join("late", "a"))
    desk.wait(1, steps=10)
    assert [desk.held[user]["server"] for user in ("free", "stuck", "late")] == ["b", "a", None]
    desk.events({"type": "leave", "user": "stuck"})
    desk.wait(60, steps=60)
    engine = desk.engine
    assert (engine.health.word("a"), engine.health.offline, engine.fleet.draining) == ("offline", {}, [])
    desk.server("a", status="up")
    assert list(engine.health.offline) == ["a"]
    desk.server("a", heartbeat_s=1)
    assert desk.held["late"]["server"] == "a"


def test_a_restart_keeps_a_parked_servers_users_its_price_and_who_parked_it(start):
    desk = start([])
    desk.server("a", capacity=capacity(35), cost_per_hour=0)
    desk.events(join("u", "a"))
    desk.server("a", status="parked", status_by="robot")
    origin, again = desk.engine.fleet.status_origin("a"), start([])
    again.wait(1, steps=4)
    fleet = again.engine.fleet
    assert (fleet.specs["a"].status, fleet.specs["a"].cost_per_hour, again.users["u"].server.id) == ("parked", 0, "a")
    assert (fleet.status_origin("a"), origin.by) == (origin, "robot")


def test_a_status_on_condition_yields_to_any_that_was_set_meanwhile():
    desk = Desk()
    fleet = desk.engine.fleet
    desk.server("a", capacity=capacity(35))
    desk.server("a", status="draining", status_by="robot", if_status_at=0)
    seen = fleet.status_origin("a")
    desk.server("a", status="draining")
    desk.server("a", status="parked", status_by="robot", if_status_at=seen.at)
    assert (seen.by, fleet.specs["a"].status, fleet.status_origin("a").by) == ("robot", "draining", None)


def test_the_servers_file_parks_and_prices_a_server_only_when_that_is_edited(start):
    desk = start([server("a", status="parked")])
    assert desk.first.records["server"]["a"].fields.status == "draining", "which release 0.3.0 can read"
    desk.server("a", status="up", cost_per_hour=3)
    for row, wanted in (
        (server("a", 9, status="parked"), ("up", 3)),
        (server("a", cost_per_hour=2), ("up", 2)),
        (server("a", status="parked"), ("parked", 1)),
    ):
        spec = start([row]).engine.fleet.specs["a"]
        assert (spec.status, spec.cost_per_hour) == wanted
