import json
import re
from random import Random

import pytest

from edgealloc.core.model import ServerSpec
from edgealloc.files.servers import read_servers, write_servers
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc.settings.schema import Settings
from edgealloc_sim.cities import covered_spots, draw_servers, synthetic_city
from edgealloc_sim.offline.problem import covering_servers
from edgealloc_sim.offline.program import Program
from edgealloc_sim.planning.demand import Demand
from edgealloc_sim.planning.plan import Planner
from edgealloc_sim.traces.trace import TraceEvent
from tests.support import command, one_line, server, slow

HOSTILE = "<img\"'><script>&amp;"
HERE, AWAY = {"lat": 1.5, "lon": 2.5}, {"lat": 1.51, "lon": 2.5}


@pytest.fixture
def sim(tmp_path):
    def run(*arguments, events=None, servers=None):
        if events:
            lines = (json.dumps({"t": t, "type": kind, "user": user, **rest}) for t, kind, user, rest in events)
            (tmp_path / "t.jsonl").write_text("\n".join(lines))
            write_servers(tmp_path / "t.servers.csv", servers, PAPER_MODEL)
        return command("edgealloc_sim", arguments[0], "t.jsonl", *arguments[1:], cwd=tmp_path)

    return run


# A server for two at W1, or one at W2. a is alone for 10 s, shares for 20, and c waits 10 s for b's place.
ON_PAPER = {
    "events": [
        (0, "join", "a", HERE), (10, "join", "b", HERE), (15, "join", "c", HERE), (20, "join", "far", AWAY),
        (25, "leave", "b", {}), (25, "leave", "far", {}), (30, "leave", "a", {}), (40, "leave", "c", {}),
    ],
    "servers": [server(HOSTILE, 4, (1.5, 2.5, 200)), server("idle", 4, (1.6, 2.5, 200))],
}  # fmt: skip


@slow
def test_simulate_agrees_with_a_case_worked_out_on_paper_and_with_a_live_replay(sim):
    figures = json.loads(sim("simulate", "--json", **ON_PAPER).stdout)
    assert list(figures) == ["qoeua", "max-qoe", "max-served", "steady"]
    low, high, _ = (level.qoe for level in PAPER_MODEL.levels)
    own = figures["qoeua"]
    assert (own["peak_users"], own["waits"], own["mean_wait_s"], own["changes_per_stay"]) == (4, 2, 7.5, 3 / 4)
    assert (own["served_share"], own["mean_qoe"]) == pytest.approx((60 / 75, (20 * high + 40 * low) / 75), abs=1e-5)
    live = json.loads(sim("replay", "--own-daemon", "--rate", 4, "--json").stdout)
    assert live["changes_per_stay"] == own["changes_per_stay"]
    assert live["peak"] == pytest.approx({"users": 4, "total_qoe": own["busiest"]["total_qoe"], "served_share": 0.5})


@slow
def test_a_trace_out_of_order_gives_the_same_and_one_instant_gives_its_result(sim):
    first = sim("simulate", "--json", **ON_PAPER).stdout
    assert (
        sim("simulate", "--json", **ON_PAPER | {"events": ON_PAPER["events"][2:] + ON_PAPER["events"][:2]}).stdout
        == first
    )
    instant = ON_PAPER | {"events": [(5, "join", name, HERE) for name in "abcd"]}
    assert json.loads(sim("simulate", "--json", **instant).stdout)["qoeua"]["served_share"] == 0.5


def test_a_replay_too_fast_to_see_the_peak_leaves_it_out(sim):
    figures = json.loads(sim("replay", "--own-daemon", "--flat-out", "--json", **ON_PAPER).stdout)
    assert figures.get("peak", {"users": 4})["users"] == 4
    assert ("peak" in figures) != ("peak_left_out" in figures)


@slow
def test_a_plan_names_what_binds_what_no_capacity_helps_and_what_is_spare(sim, tmp_path):
    said = sim("plan", "--served", "100%", "--level", "W2", "--out", "p.csv", **ON_PAPER).stdout
    assert [s.capacity for s in read_servers(tmp_path / "p.csv", Settings())] == [(6e6, 9e6, 9e6, 12e6), (4e6,) * 4]
    assert re.search(r"\+2 +\+5 +\+5 +\+8 +1 to 3 +ram, storage, bandwidth", said)
    assert ("would hold: idle" in said, "1.510, 2.500: 5 s" in said) == (True, True)
    assert "Nothing needs adding" in sim("plan", "--served", 0.85, "--out", "p.csv").stdout


@slow
def test_a_goal_that_cannot_be_reached_says_why(sim, tmp_path):
    events = [(0, "join", "a", HERE | {"terms": {"labels": {"gpu": "a10"}}}), (9, "leave", "a", {})]
    line = one_line(sim("plan", "--served", 0.5, "--out", "p.csv", **ON_PAPER | {"events": events}))
    assert ("meets their terms" in line, (tmp_path / "p.csv").exists()) == (True, False)
    assert "overwrite" in one_line(sim("plan", "--served", 1, "--out", "t.servers.csv"))
    assert "such as 0.99" in one_line(sim("plan", "--served", 99, "--out", "p.csv"))


@slow
def test_a_plan_for_a_still_crowd_is_near_the_linear_bound(sim, tmp_path):
    random = Random(1)
    servers = draw_servers(synthetic_city(), random, 20, 35, PAPER_MODEL)
    spots = random.choices(covered_spots(synthetic_city(), servers), k=330)
    events = [(0, "join", str(n), {"lat": lat, "lon": lon}) for n, (lat, lon) in enumerate(spots)]
    sim("plan", "--served", 1, "--policy", "max-served", "--out", "p.csv", events=events, servers=servers)
    planned = read_servers(tmp_path / "p.csv", Settings())
    assert json.loads(sim("simulate", "--servers", "p.csv", "--json").stdout)["max-served"]["served_share"] == 1
    program, flows, bought = Program(), [[] for _ in servers], {}
    for covering in covering_servers(servers, spots):
        own = {number: program.variable(1, whole=False) for number in covering}
        program.row(dict.fromkeys(own.values(), 1), 1, 1)
        for number, flow in own.items():
            flows[number].append(flow)
    for spec, entering in zip(servers, flows, strict=True):
        for have, need in zip(spec.capacity, PAPER_MODEL.levels[0].demand, strict=True):
            bought[more := program.variable(1e4, whole=False)] = -1
            program.row(dict.fromkeys(entering, need / 1e6) | {more: -1}, high=have / 1e6)
    added = sum(sum(new.capacity) - sum(old.capacity) for new, old in zip(planned, servers, strict=True)) / 1e6
    assert 1 <= added / -program.relax(bought)[0] <= 1.2


@slow
def test_a_planner_sees_what_wrong_figures_cost_with_and_without_measured_load(sim):
    events = [
        (t, kind, f"u{n}", HERE if t == 0 else {}) for t, kind in ((0, "join"), (3000, "leave")) for n in range(20)
    ]

    def figures(*flags, capacity=150):
        servers = [server("s", capacity, (1.5, 2.5, 200))]
        return json.loads(sim("simulate", "--policy", "qoeua", "--json", *flags, events=events, servers=servers).stdout)

    oracle = figures(capacity=75)["qoeua"]["mean_qoe"]
    assert figures("--slow", "s=0.5")["qoeua"]["delivered_qoe"] < 0.01
    assert 0.95 * oracle < figures("--demand-factor", 2, "--measured-load")["qoeua"]["delivered_qoe"] < 1.01 * oracle
    assert "nobody is not in" in one_line(sim("simulate", "--slow", "nobody=0.5"))


@pytest.mark.parametrize(("prices", "chosen"), [((1, 3), "a"), ((3, 1), "b"), ((0.5, 0), "b")])
def test_plan_adds_where_it_is_cheapest_and_no_more_than_is_needed(prices, chosen):
    servers = [ServerSpec(name, (0,) * 4, cost_per_hour=price) for name, price in zip("ab", prices, strict=True)]
    events = [
        TraceEvent(t, kind, f"u{n}", servers=["a", "b"]) for t, kind in ((0, "join"), (9, "leave")) for n in range(5)
    ]
    assert Planner(Demand(events, servers, Settings(), "qoeua", 1), servers, 1).plan().extra == {chosen: 5}


def test_plan_counts_a_parked_server_as_one_that_it_has():
    servers, events = (
        [server("a", 0), server("b", 40, status="parked")],
        [TraceEvent(0, "join", "u", servers=["a", "b"])],
    )
    found = Planner(Demand(events, servers, Settings(), "qoeua", 1), servers, 1).plan()
    assert (found.extra, found.spare) == ({}, ["a"])
