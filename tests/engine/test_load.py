"""Measured load and `healthy`, on an engine with a simulated clock."""

from statistics import fmean

import pytest
import structlog

from edgealloc.core.policies import POLICIES
from edgealloc.engine.context import Clock
from edgealloc.engine.engine import Engine
from edgealloc.startup.load import load_settings
from tests.engine.boxes import TARGET, Boxes, Service
from tests.support import CONFIG, Desk, capacity, join

SENSORS = {
    "exact": {},
    "noisy": {"noise": 0.06},
    "late and stuck at 1": {"lag": 4, "sticks": True},
    "very late": {"lag": 7},
    "a moving average": {"smoothing": 0.9},
}


def crowded(users=25, *arguments, **options):
    boxes = Boxes(*arguments, **options)
    boxes.service.fill(users)
    return boxes


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize(("slowness", "other"), [(1.5, 0), (3, 0), (0.7, 0.5)])
def test_the_load_comes_to_rest_at_the_target_and_the_share_returns(slowness, other, sensor):
    boxes = crowded(**SENSORS[sensor])
    boxes.slowness["s0"], boxes.other["s0"] = slowness, other
    boxes.beat(160)
    seat = 0.02 * slowness * TARGET  # the load of one more user, who may not fit
    assert TARGET - 0.05 - seat < fmean(boxes.loads["s0"][-60:]) < TARGET + 0.02
    assert boxes.service.changes_of_share(100) <= 3
    boxes.slowness["s0"], boxes.other["s0"] = 0.8, 0.1
    boxes.beat(60)
    assert boxes.service.share() == 1


@pytest.mark.parametrize("sensor", SENSORS)
def test_true_figures_cost_nothing(sensor):
    boxes = crowded(**SENSORS[sensor])
    boxes.beat(300)
    assert fmean(boxes.service.shares["s0"]) > 0.99


@pytest.mark.parametrize("policy", POLICIES)
def test_levels_fall_first_then_users_move_and_only_then_go_to_the_cloud(policy):
    desk = Desk(policy=policy)
    desk.server("slow", capacity=capacity(100))
    desk.events([join(f"u{n}", "slow", "other") for n in range(30)])
    desk.server("other", capacity=capacity(20))
    desk.wait(600, steps=20)
    slow, other = desk.engine.allocator.servers.values()
    stages, served = [], desk.engine.allocator.served
    for _ in range(60):
        desk.server("slow", measured_load=1)
        desk.wait(5)
        stages.append(desk.engine.fleet.loads.share("slow"))
        if desk.engine.allocator.served < served:
            assert (slow.counts[0], other.size) == (slow.size, 10), (stages[-1], slow, other)
    assert (stages[0], stages[-1], slow.size) == (1, 0.05, 2)
    assert 0.65 < stages[1] <= 0.7


def test_a_burst_of_joins_is_not_taken_for_headroom_nor_one_of_leaves_for_slowness():
    boxes = crowded(30, lag=3)
    boxes.slowness["s0"] = 1.5
    for users in (30, 9, 30, 9, 30):
        boxes.service.fill(users)
        boxes.beat(20 if users == 30 else 3)
    assert 0.62 < min(boxes.service.shares["s0"][10:]) <= max(boxes.service.shares["s0"][10:]) < 0.72


def test_a_server_that_its_neighbour_has_emptied_comes_back():
    boxes = crowded(3)
    boxes.other["s0"] = 1.2
    boxes.beat(60)
    assert boxes.service.share() == 0.05
    boxes.service.fill(0)
    boxes.other["s0"] = 0.4
    boxes.beat(70)
    assert boxes.service.share() == 1


def test_a_neighbour_that_comes_and_goes_is_followed_ever_less():
    boxes = crowded()
    for _ in range(12):
        for boxes.other["s0"] in (0.4, 0):
            boxes.beat(15)
    assert boxes.service.changes_of_share(180) <= 2


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("beats_to_come", [1, 30, 90])
def test_a_second_service_gets_its_part_and_the_two_come_to_rest(beats_to_come, sensor):
    boxes = crowded(30, 1, 2, **SENSORS[sensor])
    boxes.beat(20)
    for beat in range(220):
        boxes.services[1].fill(min(30, 30 * beat // beats_to_come))
        boxes.beat()
    assert TARGET - 0.1 < fmean(boxes.loads["s0"][-60:]) < TARGET + 0.02
    for service in boxes.services:
        assert service.booked("s0") >= 1 / 3
        assert service.changes_of_share(80) <= 2


@pytest.mark.parametrize(("services", "slowness", "other"), [(2, 1, 0), (2, 1, 0.3), (2, 1.5, 0), (3, 1, 0)])
@pytest.mark.parametrize("start_share", [1, 0.05])
def test_no_service_is_starved_whatever_the_machine_and_the_history(services, slowness, other, start_share):
    boxes = crowded(30, 1, services, noise=0.03, sticks=True, lag=2)
    boxes.slowness["s0"], boxes.other["s0"] = slowness, other
    boxes.beat(40)
    for service in boxes.services[1:]:
        service.desk.engine.fleet.loads.restore("s0", min(start_share, service.share()))
        service.fill(30)
    boxes.beat(500)
    shares = [fmean(service.shares["s0"][-100:]) for service in boxes.services]
    assert min(shares) > 0.6 * fmean(shares)
    assert sum(load > 0.95 for load in boxes.loads["s0"][-300:]) <= 6


@pytest.mark.parametrize(("users", "slowness", "ceiling", "beats"), [(5, 4, 1, 2), (25, 2.5, 0.96, 45)])
def test_a_light_server_and_a_meter_that_sticks_under_1_are_relieved(users, slowness, ceiling, beats):
    service = Service(["s0"])
    service.fill(users)
    for _ in range(beats):
        service.desk.server("s0", measured_load=min(slowness * TARGET * service.booked("s0"), ceiling))
    assert slowness * TARGET * service.booked("s0") < 0.95


def test_a_share_returns_under_an_idle_load_close_to_the_target():
    boxes = crowded()
    boxes.other["s0"] = 1.2
    boxes.beat(100)
    boxes.other["s0"], boxes.slowness["s0"] = 0.76, 0.05
    boxes.beat(1300)
    assert boxes.service.share() == 1


def test_beats_that_queued_at_the_broker_and_those_of_a_server_that_is_down_cut_nothing():
    service = Service(["s0", "s1"])
    service.fill(50)
    service.desk.server("s1", status="down")
    service.desk.engine.reconnected()
    for _ in range(60):
        service.desk.server("s0", measured_load=1)
    assert service.share() == 1
    for _ in range(2):
        service.desk.wait(5)
        for name in service.names:
            service.desk.server(name, measured_load=1)
    assert (service.share(), service.share("s1")) == (0.7, 1)


def test_a_resource_that_the_load_does_not_show_is_not_cut():
    desk = Desk(Engine(load_settings(CONFIG / "inference.toml"), Clock(0, 0)))
    desk.server("s", capacity={"gpu": 1, "ram_gb": 8})
    desk.events([join(f"u{n}", "s") for n in range(12)])
    for _ in range(2):
        desk.server("s", measured_load=1.5)
    assert desk.engine.fleet.loads.share("s") < 0.6
    assert desk.engine.allocator.served == 12


def test_unhealthy_is_taken_even_from_a_report_that_is_refused():
    desk = Desk()
    desk.server("s", capacity=capacity(9))
    desk.server("s", capacity={"slip": 1}, healthy=False)
    assert (desk.engine.health.word("s"), len(desk.take("errors"))) == ("offline", 1)


def test_only_a_change_is_stored_a_restart_keeps_it_and_silence_ends_it(start):
    desk = start(None)
    Service(["s0"], desk).fill(25)
    written = [bool(desk.server("s0", measured_load=load).records) for load in (0.5, 0.6, 1.7, 1.7, 1.7, 0.8)]
    assert written == [False, False, False, True, False, False]
    desk.server("s0", heartbeat_s=0)
    desk = start(None)
    desk.wait(290)
    assert (desk.engine.fleet.loads.share("s0"), desk.first.assignments) == (0.5, {})
    assert desk.engine.fleet.specs["s0"].capacity[0] == 2 * desk.engine.allocator.servers["s0"].capacity[0]
    desk.wait(20)
    assert desk.engine.fleet.loads.share("s0") == start(None).engine.fleet.loads.share("s0") == 1


@pytest.mark.parametrize("bad", [b"-0.1", b"NaN", b"Infinity", b"null", b'"high"', b"true", b"[1]"])
def test_a_bad_load_is_refused_and_the_beat_counts(bad):
    desk = Desk()
    desk.server("s", capacity=capacity(9), heartbeat_s=5)
    for _ in range(6):
        desk.send("servers/s/state", b'{"measured_load": %b}' % bad)
        desk.wait(5)
    assert [body["error"].startswith("measured_load: must be") for _, body in desk.take("errors")] == [True] * 6
    assert (desk.engine.health.word("s"), desk.engine.fleet.loads.reading("s")) == ("online", None)


def test_a_reading_is_not_shown_for_long_once_the_beats_have_none():
    desk, shown = Desk(), []
    desk.server("s", capacity=capacity(9), heartbeat_s=5, measured_load=0.5)
    for _ in range(6):
        shown.append(desk.engine.fleet.loads.reading("s"))
        desk.wait(5)
        desk.server("s", heartbeat_s=5)
    assert shown == [0.5] * 5 + [None]


def test_understated_demands_are_told_from_one_slow_server():
    for slow, factor in ((1, None), (4, pytest.approx(1.5, abs=0.05))):
        boxes = crowded(100, 4, noise=0.02)
        boxes.slowness |= dict.fromkeys(boxes.names[:slow], 1.5)
        boxes.beat(30)
        assert boxes.service.desk.engine.fleet.loads.understatement() == factor


@pytest.mark.parametrize("ending", [{"healthy": True}, {"boot": "next"}])
def test_unhealthy_counts_as_offline_whatever_else_is_said_and_through_a_restart(start, ending):
    desk = start(None)
    desk.server("s", capacity=capacity(9), boot="first", healthy=True)
    desk.events(join("u", "s"))
    desk.server("s", boot="first", healthy=False)
    desk.wait(9)
    assert desk.users["u"].server
    desk.wait(2)
    assert desk.users["u"].server is None
    desk = start(None)
    desk.send("servers/s/status", b"online")
    desk.server("s", boot="first", measured_load=0)
    assert (desk.users["u"].server, desk.take("errors")) == (None, [])
    desk.server("s", **{"boot": "first"} | ending)
    assert desk.users["u"].server


@pytest.mark.parametrize(("were_well", "held"), [(True, 3), (False, 0)])
def test_many_that_fall_ill_together_keep_their_users_unless_they_were_never_well(were_well, held):
    desk, names = Desk(), ("a", "b", "c")
    for name in names:
        desk.server(name, capacity=capacity(9), **{"healthy": True} if were_well else {})
    desk.events([join(f"u{name}", name) for name in names])
    for _ in range(20):
        for name in names:
            desk.server(name, healthy=False, measured_load=1, heartbeat_s=5)
        desk.wait(5)
    assert desk.engine.health.held == desk.engine.allocator.served == held


def test_the_log_speaks_of_taking_users_off_only_if_there_are_some():
    desk = Desk()
    for name in ("empty", "busy"):
        desk.server(name, capacity=capacity(9), leaving=name == "empty")
    desk.events(join("u", "busy"))
    with structlog.testing.capture_logs() as lines:
        for name in ("empty", "busy"):
            desk.send(f"servers/{name}/status", b"offline")
        desk.wait(11)
    assert [line["server"] for line in lines if "taking the users off" in line["event"]] == ["busy"]


def test_a_run_that_seems_older_is_followed_once_the_other_is_silent():
    desk = Desk()
    desk.server("s", capacity=capacity(9), boot="a", seq=1, started=200, heartbeat_s=5)
    for seq in range(1, 5):
        desk.server("s", boot="b", seq=seq, started=100, endpoint="b")
        assert (desk.engine.fleet.specs["s"].endpoint == "b") == (seq == 4)
        desk.wait(5)
    assert [(body["code"], body["boot"]) for _, body in desk.take("errors")] == [("superseded", "b")] * 3
