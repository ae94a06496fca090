import json

import pytest

from edgealloc.files.servers import write_servers
from edgealloc.scaling.decider import Rules
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc.settings.schema import Settings
from edgealloc_sim.planning.renting import Scaling
from edgealloc_sim.planning.simulation import simulate
from edgealloc_sim.traces.trace import TraceEvent, write_trace
from tests.support import command, server

SERVERS = [server("a", 4, cost_per_hour=1), server("b", 4, cost_per_hour=10, status="parked")]  # one seat each at W2
START = 1.7e9


def stay(user, start, end, servers):
    return [TraceEvent(START + start, "join", user, servers=servers), TraceEvent(START + end, "leave", user)]


def test_the_bill_and_the_wait_agree_with_a_case_worked_out_on_paper(tmp_path):
    """b is drained at the tenth look (300 s), stopped at the next, started at 1,020 s, and has its user at 1,080 s."""
    events = sorted(stay("u", 0, 3600, ["a"]) + stay("v", 1000, 3600, ["b"]), key=lambda event: event.t)
    write_trace(tmp_path / "t.jsonl", events)
    write_servers(tmp_path / "t.servers.csv", SERVERS, PAPER_MODEL)
    flags = "--scale", "--level", "W2", "--boot-s", 60, "--policy", "steady", "--json"
    figures = json.loads(command("edgealloc_sim", "simulate", tmp_path / "t.jsonl", *flags).stdout)["steady"]
    assert (figures["starts"], figures["cost_all_on"], figures["mean_wait_s"]) == (1, 11, 80)
    assert figures["cost"] == pytest.approx(1 + 10 * (330 + 2580) / 3600)


def test_a_server_that_the_trace_takes_down_is_not_started_and_an_idle_year_takes_no_time():
    year, down = 365 * 86_400, TraceEvent(START + 400, "server", server="b", status="down")
    events = [*stay("u", 0, 100, ["a"]), down, *stay("v", year, year + 1000, ["b"])]
    figures = simulate(events, SERVERS, Settings(), "steady", scaling=Scaling(1, Rules())).figures
    assert (figures["starts"], figures["mean_wait_s"]) == (0, 1000)
    assert figures["cost"] < 2
