"""Files and slips of somebody who is new, each of which was once misread or blamed on the wrong thing."""

import json
from random import Random

import pytest

from edgealloc.files.servers import read_inventory, write_servers
from edgealloc.settings.schema import Settings
from edgealloc.startup.load import load_settings
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.traces.fixes import fix_events, read_fixes
from edgealloc_sim.traces.intake import Intake
from edgealloc_sim.traces.trace import read_trace
from edgealloc_sim.traces.visits import read_visits, visit_events
from tests.sim.here import sim
from tests.sim.test_experiments import rows
from tests.support import CONFIG, command, one_line, slow

AMOUNTS = "cpu,ram,storage,bandwidth"


def ships(header, every_s=60, apart=0.05, stagger_s=0):
    random, lines = Random(0), [header]
    for step in range(12):
        for ship in range(6):
            t, lat = 1_700_000_000 + step * every_s + ship * stagger_s, 55 + ship * apart + step * 2e-5
            cells = {"id": len(lines), "time": t, "lat": round(lat, 6), "lon": 12.5, "speed": random.randrange(3)}
            lines.append(",".join(str(cells.get(name, 219_000 + ship)) for name in header.split(",")))
    return "\n".join(lines)


def generate(folder, text, *flags, name="f.csv"):
    (folder / name).write_text(text)
    return command("edgealloc_sim", "generate", "--fixes", name, *flags, cwd=folder)


@slow
@pytest.mark.parametrize(
    ("text", "column"),
    [
        (ships("MMSI,time,lat,lon"), "MMSI"),
        (ships("speed,hull,time,lat,lon", every_s=240, apart=0.01, stagger_s=40), "hull"),
        (ships("MMSI,time,lat,lon", apart=0.0005), "MMSI"),
        (ships("id,speed,tracker,time,lat,lon"), "tracker"),
    ],
    ids=["no ids", "never at one instant", "in one harbour", "row numbers"],
)
def test_ids_that_cannot_be_right_are_refused_with_the_likely_column(tmp_path, text, column):
    assert f"--column id={column}," in one_line(generate(tmp_path, text))
    assert "6, at most 6 at once" in generate(tmp_path, text, "--column", f"id={column}").stdout


def test_rare_fixes_get_a_fitting_gap_and_invented_servers_are_called_so(tmp_path):
    text = ships("user,time,lat,lon", every_s=600)
    said = " ".join(generate(tmp_path, text).stdout.split())
    assert all(words in said for words in ("stays 72", "try --gap 1500", "are invented"))
    said = " ".join(generate(tmp_path, text, "--gap", 1500).stdout.split())
    assert ("stays 6 " in said, "try --gap" in said) == (True, False)


def read(folder, text, reader, *arguments, **named):
    (folder / "f.csv").write_text(text)
    intake = Intake(folder / "f.csv", named)
    return reader(intake, *arguments), intake.warnings


def walks(time, header="time", lat=48.85, users=3):
    """Users with a fix every 7 s for ten minutes."""
    lines = (f"u{u},{time(t)},{lat + u / 100 + t * 1.3e-7:.8f},2.35\n" for t in range(0, 600, 7) for u in range(users))
    return f"user,{header},lat,lon\n{''.join(lines)}"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (walks(lambda t: f"08{t // 60:02}{t % 60:02}"), "--time-unit hhmmss"),
        (walks(lambda t: 1000 * t), "--time-unit ms"),
        (walks(lambda t: f"2026-03-04 08:{t // 60:02}"), "times are rounded"),
        (walks(str, lat=0.85), "radians"),
        (walks(lambda t: f"{2026 if t else 1970}-01-01 08:{t // 60:02}:{t % 60:02}"), "times such as 1970-01-01"),
        (walks(str) + "u1,600,-1,-1\n", "positions such as -1,-1"),
        (walks(str).replace("lon", "lon,E/W").replace(",2.35", ",2.35,W"), "hemisphere"),
        (walks(str, users=12).replace("u10", "NULL").replace("u11", "NULL"), "fixes of NULL jump"),
        (walks(str).replace("u1", "7").replace("u2", "7.0"), "7 and 7.0"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_doubtful_fixes_get_a_warning(tmp_path, text, words):
    assert words in " ".join(read(tmp_path, text, read_fixes, 300)[1])


@pytest.mark.parametrize(
    ("ends", "words"),
    [(["2026-03-04"] * 9, "end as they start"), (["9999-12-31", *["2026-03-05"] * 8], "such as 9999-12-31")],
)
def test_doubtful_visits_get_a_warning(tmp_path, ends, words):
    text = "start,end,lat,lon\n" + "".join(f"2026-03-04,{end},48,2\n" for end in ends)
    assert words in " ".join(read(tmp_path, text, read_visits)[1])


@pytest.mark.parametrize(("header", "unit_s"), [("t_ms", 0.001), ("Time (min)", 60), ("elapsedHours", 3600), ("t", 1)])
def test_a_header_may_name_the_unit_of_its_times(tmp_path, header, unit_s):
    tracks, warnings = read(tmp_path, walks(lambda t: f"{t / unit_s:.8f}", header), read_fixes, 300, time=header)
    assert (warnings, list(fix_events(tracks, 300, 1))[-1].t) == ([], 595)


@pytest.mark.parametrize(
    ("header", "cells"),
    [("duration_s", "90"), ("Duration (min)", "1.5"), ("tripduration", "0:01:30"), ("duration,end", "7,100")],
)
def test_a_visit_may_have_a_duration_in_place_of_its_end(tmp_path, header, cells):
    visits, _ = read(tmp_path, f"start,{header},lat,lon\n10,{cells},48.85,2.35\n", read_visits)
    assert [(event.type, event.t) for event in visit_events(visits, 1)] == [("join", 0), ("leave", 90)]


def test_a_duration_without_a_unit_is_not_guessed(tmp_path):
    (tmp_path / "v.csv").write_text("start,duration,lat,lon\n10,90,48.85,2.35\n")
    assert "has no unit" in one_line(command("edgealloc_sim", "generate", "--visits", "v.csv", cwd=tmp_path))


def test_visits_whose_ids_are_kinds_of_user_get_a_warning(tmp_path):
    visits = "".join(f"{('member', 'casual')[n % 2]},{n},{n + 50},1,1\n" for n in range(20))
    (tmp_path / "v.csv").write_text(f"user,start,end,lat,lon\n{visits}")
    assert "18 of 20 visits begin while" in sim(tmp_path, "generate", "--visits", "v.csv")


@slow
@pytest.mark.parametrize(
    "text",
    [
        '2026-01-01T10:00:00Z\t*                 \t{"_type":"location","lat":1.5,"lon":2.5,"tst":1}\n',
        '{"semanticSegments": [{"startTime": "2026-01-01T10:00:00Z"}]}',
        '[{"when": 1, "where": [1, 2]}]',
        "$node_(0) set X_ 150.0\n$node_(0) set Y_ 93.9\n",
        'TRIP_ID,TIMESTAMP,POLYLINE\n1,1372636858,"[[-8.61,41.14],[-8.62,41.15]]"\n',
    ],
)
def test_an_unknown_format_is_called_so_with_those_that_are_known(tmp_path, text):
    said = one_line(generate(tmp_path, text))
    assert ("not a known format" in said, "GPX" in said, "--column" in said) == (True, True, False)


@pytest.mark.parametrize("service", ["video", "gaming", "inference"])
def test_a_ready_service_gets_servers_that_fit_its_levels(tmp_path, service):
    config = CONFIG / f"{service}.toml"
    assert not load_settings(config).warnings()
    sim(tmp_path, "generate", "--config", config, "--users", 80, "--sites", 10)
    figures = json.loads(sim(tmp_path, "simulate", "trace.jsonl", "--config", config, "--policy", "qoeua", "--json"))
    assert figures["qoeua"]["served_share"] > 0.8
    assert sum(share > 0.02 for share in figures["qoeua"]["level_shares"].values()) > 1


def test_servers_without_positions_are_simulated_and_planned_from_nothing(tmp_path):
    (tmp_path / "s.csv").write_text(f"id,{AMOUNTS}\na,900,900,900,900\nb,900,900,900,900\n")
    sim(tmp_path, "generate", "--servers", "s.csv", "--users", 20)
    assert "with no capacity" in sim(
        tmp_path, "plan", "trace.jsonl", "--served", "100%", "--from-nothing", "-o", "p.csv"
    )
    assert 20 <= sum(int(row["cpu"]) for row in rows(tmp_path / "p.csv")) < 50


def inventory(folder, text, **options):
    (folder / "s.csv").write_text(text)
    return read_inventory(folder / "s.csv", Settings(), **options)


def test_units_totals_and_other_spellings_are_read_as_meant(tmp_path):
    lines = f"id,lat,lon,radius,{AMOUNTS},Endpoint URL,Owner", "a,50,8,1500 m,9,9,9,9,a:1,x", "b,51,8,1.5km,1,2,3,4,,"
    found = inventory(tmp_path, "\n".join([*lines, "c,,,,0,0,0,0", "Total,101,16,,10,11,12,13"]))
    assert [(s.disc and s.disc.radius_m, s.endpoint) for s in found.servers] == [
        (1500, "a:1"),
        (1500, None),
        (None, None),
    ]
    assert (found.ignored_columns, found.warnings) == (["Owner"], ["line 5 is taken for a row of totals, and skipped"])
    write_servers(tmp_path / "again.csv", found.servers, Settings().model())
    assert read_inventory(tmp_path / "again.csv", Settings()).servers == found.servers


@pytest.mark.parametrize(
    ("header", "cells", "words"),
    [
        ("lat,lon,radius,label:CITY", "1,1,99,Graz", "users who ask for city"),
        ("lat,lon,radius,Label city", "1,1,99,Graz", "label:NAME"),
        ("lat,lon,radius,Public endpoint", "1,1,99,a:1", "if it holds endpoint"),
        ("lat,lon,radius", "1,1,0.3", "radius_km"),
        ("y,x", "1,1", "not read: y, x"),
        ("lat,lon,radius,Host", "1,1,99,a.example.net", "call it endpoint"),
        ("lat,lon,radius", "48,2,99\nb,9,9,9,9,0,0,99", "b at 0,0"),
        ("lat,lon,radius", "48,2,99\nb,9,0.009,9,9,48,3,99", "b cannot hold one user"),
    ],
)
def test_a_doubtful_reading_gets_a_warning(tmp_path, header, cells, words):
    [warning] = inventory(tmp_path, f"id,{AMOUNTS},{header}\na,9,9,9,9,{cells}\n").warnings
    assert words in warning


def test_a_radius_over_the_limit_names_it_and_the_simulators_skip_its_row(tmp_path):
    text = f"id,lat,lon,range,{AMOUNTS}\n" + "".join(f"{m},1,1,{m},9,9,9,9\n" for m in (100, 237_000, 200))
    with pytest.raises(EdgeallocError, match=r"line 3.*limits\.radius_m"):
        inventory(tmp_path, text)
    found = inventory(tmp_path, text, any_sites=True)
    assert (len(found.servers), found.warnings[0][:19]) == (2, "skipped 1 of 3 rows")


def test_case_does_not_count_in_a_policy_or_a_traces_type(tmp_path):
    (tmp_path / "e.toml").write_text('policy = "STEADY"')
    (tmp_path / "t.jsonl").write_text('{"t": 0, "type": "JOIN", "user": "u", "servers": []}')
    assert (load_settings(tmp_path / "e.toml").policy, read_trace(tmp_path / "t.jsonl")[0].type) == ("steady", "join")


def test_slips_in_the_settings_are_named(tmp_path):
    config, level = tmp_path / "edgealloc.toml", '[[levels]]\nname = "{0}"\ndemand = {{ vram = {0} }}\n'
    config.write_text("[resources]\nvram = {}\n" + level.format(512) + level.format(2048))
    (tmp_path / "s.csv").write_text("id,vram\na,8192\n")
    assert "--config edgealloc.toml" in one_line(command("edgealloc", "check", "--servers", "s.csv", cwd=tmp_path))
    assert "state qoe" in sim(tmp_path, "generate", "--servers", "s.csv", "--users", 5, "--config", config)
    assert "state qoe" in command("edgealloc_sim", "simulate", "trace.jsonl", "--config", config, cwd=tmp_path).stderr
    config.write_text(config.read_text().replace("= 2048", '= "2GB"'))
    with pytest.raises(EdgeallocError, match=r"levels\[1\]\.demand\.vram"):
        load_settings(config)
