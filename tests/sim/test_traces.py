from collections import Counter
from random import Random

import pytest

from edgealloc.files.servers import read_servers
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc.settings.schema import Settings
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.cities import covered_spots, draw_servers, synthetic_city
from edgealloc_sim.offline.problem import covering_servers
from edgealloc_sim.traces import scenarios
from edgealloc_sim.traces.intake import Intake
from edgealloc_sim.traces.scenarios import Life, Scenario
from edgealloc_sim.traces.times import TimeOptions
from edgealloc_sim.traces.trace import read_trace
from edgealloc_sim.traces.visits import read_visits, visit_events
from tests.support import command, one_line


def life(scenario, seed=1):
    servers = draw_servers(synthetic_city(), Random(0), 40, 35, PAPER_MODEL)
    spots = covered_spots(synthetic_city(), servers)
    return list(scenarios.events(Life(scenario, 200, 60, 20, 4), servers, spots, Random(seed)))


@pytest.mark.parametrize("scenario", Scenario)
def test_a_scenario_is_seeded_in_order_and_has_its_character(scenario):
    events, present, peak = life(scenario), set(), 0
    assert events == life(scenario) != life(scenario, seed=2)
    assert [event.t for event in events] == sorted(event.t for event in events)
    for event in (event for event in events if event.type != "server"):
        assert (event.user in present) == (event.type != "join")
        (present.remove if event.type == "leave" else present.add)(event.user)
        peak = max(peak, len(present))
    kinds = Counter(event.type for event in events)
    assert bool(kinds["move"]) == (scenario in ("commute", "mixed", "walk"))
    assert bool(kinds["server"]) == (scenario in ("outage", "mixed"))
    assert (peak > 330) == (scenario == "flash")


@pytest.fixture
def visits(tmp_path):
    def read(text, named=None, **options):
        (tmp_path / "v.csv").write_text(text, encoding="utf-8")
        found = read_visits(Intake(tmp_path / "v.csv", named or {}, TimeOptions(**options)))
        return [(event.t, event.type, event.user) for event in visit_events(found, 1)]

    return read


@pytest.mark.parametrize(
    ("start", "end", "options"),
    [
        ("1772406000", "1772413200", {}),
        ("1772406000000", "1772413200000", {}),
        ("0", "7200", {}),
        ("2026-03-01T23:00:00Z", "2026-03-02T12:00:00+11:00", {}),
        ("2026-03-01 23:00 UTC", "2026-03-02 11:00 GMT+10", {}),
        ("2026/03/01 23:00", "2026/03/02 01:00", {}),
        ("20260301230000", "20260302010000", {}),
        ("31/03/2026 23:00", "01/04/2026 01:00", {}),
        ("3/31/26 11:00 PM", "4/1/26 1:00\u202fAM", {}),
        ("01.03.2026 23:00", "02.03.2026 01:00", {}),
        ("1 Mar 2026 23:00", "2-Mar-2026 01:00", {}),
        ("01/03/2026 23:00", "02/03/2026 01:00", {"day_first": True}),
        ("03/01/2026 23:00", "03/02/2026 01:00", {"day_first": False}),
        ("2026-03-29 01:00", "2026-03-29 04:00", {"zone": "Europe/Berlin"}),
        ("46082.875", "46082.9583333333", {"unit": "days"}),
        ("08:30", "10:30", {}),
    ],
)
def test_times_in_many_spellings(visits, start, end, options):
    assert visits(f"start,end,lat,lon\n{start},{end},1.5,2\n", **options) == [(0, "join", "v1"), (7200, "leave", "v1")]


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("01/03/2026 23:00", "02/03/2026 01:00", r"line 2, column 1 \(start\): day and month are ambiguous"),
        ("13/03/2026 23:00", "03/14/2026 01:00", "has the month first, but line 2 has the day first"),
        ("2026-03-01 10:00", "2026-03-01 11:00Z", "give --timezone"),
        ("2026-03-01 10:00 IST", "2026-03-01 11:00 IST", "give --timezone"),
        ("46082.5", "46082.6", "--time-unit days"),
        ("1.77E+12", "1.77E+12", "rounded by a spreadsheet"),
        ("23:00", "01:00", "before the start"),
        ("soon", "later", "'soon' is not a time"),
    ],
)
def test_a_doubtful_time_is_refused(visits, start, end, message):
    with pytest.raises(EdgeallocError, match=message):
        visits(f"start,end,lat,lon\n{start},{end},1.5,2\n")


def test_visits_may_be_unsorted_overlap_move_and_have_any_id(visits):
    text = "Who,Arrival,Departure,Lat,Lng,End Lat,End Lng\na b,20,40,1,2,,\n007,50,,1,2,,\na b,10,30,1,2,1.001,2\n"
    kinds = [(t, kind) for t, kind, user in visits(text, {"id": "who"}) if user == "a%20b"]
    assert kinds == [(0, "join"), (10, "move"), (10, "move"), (30, "leave")]
    assert visits(text, {"id": "who"})[-1] == (40, "join", "007")


def test_fixes_become_stays_and_placed_servers_cover_them(tmp_path):
    lines = [
        "Device;Timestamp;Latitude;Longitude",
        "a;900;0,002;-179,999",
        "a;0;0;179,999",
        "b;1000;1;3",
        "a;60;0,001;180",
    ]
    (tmp_path / "f.csv").write_text("\n".join(lines), encoding="utf-16")
    assert command("edgealloc_sim", "generate", "--fixes", "f.csv", "--sites", 2, cwd=tmp_path).returncode == 0
    events = read_trace(tmp_path / "trace.jsonl")
    assert [(e.t, e.type) for e in events] == [(0, "join"), (60, "move"), (360, "leave"), (900, "join"), (1000, "join")]
    servers = read_servers(tmp_path / "trace.servers.csv", Settings())
    assert all(covering_servers(servers, [(e.lat, e.lon) for e in events if e.type != "leave"]))
    assert "name it with --column start=HEADER" in one_line(
        command("edgealloc_sim", "generate", "--visits", "f.csv", cwd=tmp_path)
    )


def test_a_bad_line_of_a_trace_is_named(tmp_path):
    (tmp_path / "t.jsonl").write_text('{"t": 0, "type": "leave", "user": 1}\n\n{"t": 1, "type": "join", "user": "u"}\n')
    with pytest.raises(EdgeallocError, match=r"t\.jsonl, line 3: lat: is missing"):
        read_trace(tmp_path / "t.jsonl")
