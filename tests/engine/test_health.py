import pytest

from edgealloc.core.policies import POLICIES
from tests.support import Desk, capacity, join, leave


def fleet(count=4, heartbeat_s=0, **settings):
    desk = Desk(**settings)
    names = [f"s{n}" for n in range(count)]
    for name in names:
        desk.server(name, capacity=capacity(35), heartbeat_s=heartbeat_s)
        say(desk, name, b"online")
    desk.events([join(f"u{n}", *names) for n in range(4 * count)])
    return desk


def say(desk, name, word, retained=False):
    return desk.send(f"servers/{name}/status", word, retained)


def size(desk, name="s0"):
    return desk.engine.allocator.servers[name].size


@pytest.mark.parametrize("policy", POLICIES)
def test_flaps_within_the_grace_time_move_nobody(policy):
    desk = fleet(policy=policy)
    desk.wait(100)
    before = dict(desk.held)
    for word in (b"offline", b"online") * 10:
        say(desk, "s0", word)
        desk.wait(9)
    assert desk.held == before


def test_an_offline_server_takes_nobody_at_once_and_is_emptied_after_the_grace_time():
    desk = fleet()
    say(desk, "s0", b"offline", retained=True)
    desk.events(join("new", "s0"))
    desk.wait(9.9)
    assert (size(desk), desk.held["new"]["server"]) == (4, None)
    desk.wait(0.2)
    assert size(desk) == 0
    say(desk, "s0", b"online")
    assert desk.held["new"]["server"] == "s0"


def test_health_and_the_operators_status_leave_each_other_alone():
    desk = fleet()
    desk.server("s0", status="draining")
    for word in (b"offline", b"online"):
        say(desk, "s0", word)
    desk.wait(1, steps=10)
    assert (size(desk), desk.engine.fleet.specs["s0"].status) == (0, "draining")
    say(desk, "s0", b"offline")
    desk.server("s0", status="up")
    assert not desk.engine.allocator.servers["s0"].open


def test_a_server_that_is_leaving_drains_and_its_next_run_takes_users_again():
    desk = fleet()
    desk.server("s0", leaving=True)
    desk.wait(1, steps=10)
    assert (size(desk), desk.engine.fleet.specs["s0"].status) == (0, "up")
    desk.server("s0", leaving=False)
    assert desk.engine.allocator.servers["s0"].open


def test_three_silent_intervals_count_as_offline_and_a_heartbeat_costs_no_write():
    desk = fleet(heartbeat_s=5)
    for seq in range(1, 7):
        batches = [desk.server(name, heartbeat_s=5, boot="b", seq=seq) for name in ("s1", "s2", "s3")]
        assert seq == 1 or not any(batch.records for batch in batches)
        desk.server("s0", status="up")  # the operator's word is no sign of life
        desk.wait(4.1)
        assert (desk.engine.health.word("s0"), size(desk)) == ("online" if seq < 4 else "offline", 4)
    desk.wait(2)
    assert size(desk) == 0
    desk.server("s0", heartbeat_s=5)
    assert size(desk) > 0


@pytest.mark.parametrize(("count", "going", "held"), [(6, 3, True), (9, 3, False), (2, 2, False)])
def test_many_that_go_together_are_held(count, going, held):
    desk = fleet(count)
    for n in range(going):
        say(desk, f"s{n}", b"offline")
        desk.wait(2)
    desk.wait(290)
    assert (desk.engine.health.held, size(desk) > 0) == (going * held, held)
    desk.wait(11)
    assert size(desk) == desk.engine.health.held == 0


def test_a_heartbeat_after_a_late_will_is_answered():
    desk = fleet(heartbeat_s=5)
    say(desk, "s0", b"offline")
    desk.server("s0", heartbeat_s=5)
    assert [(name, body["field"]) for name, body in desk.take("errors")] == [("s0", "status")]


def test_a_new_boot_needs_no_clock_and_a_dropped_report_is_answered():
    desk = fleet()
    for boot, seq, endpoint in (("a", 90, "1"), ("b", 1, "2"), ("b", 1, "2"), ("a", 91, "late"), ("b", 1, "other")):
        desk.server("s0", boot=boot, seq=seq, endpoint=endpoint)
    assert desk.engine.fleet.specs["s0"].endpoint == "2"
    assert [body["field"] for _, body in desk.take("errors")] == ["boot", "seq"]


def test_new_names_with_other_types_are_ignored_and_the_rest_applies():
    desk = Desk()
    desk.server("s", capacity=capacity(9), labels=["x"], roster="mine", boot={}, heartbeat_s="often")
    assert (list(desk.engine.fleet.specs), desk.engine.health.word("s")) == (["s"], None)
    assert [body["field"] for _, body in desk.take("errors")] == ["labels", "roster", "boot", "heartbeat_s"]


def test_a_roster_is_full_at_first_and_on_online_and_then_has_only_changes():
    desk = Desk()
    desk.server("s", capacity=capacity(8))
    desk.events(join("a", "s"))
    assert not desk.take("roster")
    desk.server("s", roster=True)
    desk.events(join("b", "s"))
    desk.events([leave("a"), join("elsewhere")])
    say(desk, "s", b"online")
    rosters = [body for _, body in desk.take("roster")]
    first = rosters[0]["seq"]
    assert rosters == [
        {"seq": first, "full": True, "users": {"a": "W3"}},
        {"seq": first + 1, "users": {"a": "W2", "b": "W2"}},
        {"seq": first + 2, "users": {"a": None, "b": "W3"}},
        {"seq": first + 3, "full": True, "users": {"b": "W3"}},
    ]


def test_a_long_roster_goes_in_parts_that_a_small_broker_takes():
    desk = Desk()
    desk.server("s", capacity=capacity(9000))
    desk.events([join(f"{n}{'😀' * 120}", "s") for n in range(600)])
    sizes = [len(payload) for _, payload in desk.server("s", roster=True).rosters]
    rosters = [body for _, body in desk.take("roster")]
    assert max(sizes) < 128_000 < sum(sizes)
    assert [body.get("more", False) for body in rosters] == [True] * (len(rosters) - 1) + [False]
    assert sum(len(body["users"]) for body in rosters) == 600
