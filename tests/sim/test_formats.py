"""The same four fixes in every kind of file, and what must be refused."""

import gzip
import json
import unicodedata
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest

from edgealloc.files.servers import read_servers
from edgealloc.settings.schema import Settings
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.offline.problem import covering_servers
from edgealloc_sim.traces.fixes import fix_events, read_fixes
from edgealloc_sim.traces.intake import Intake
from edgealloc_sim.traces.times import TimeOptions
from edgealloc_sim.traces.trace import read_trace
from edgealloc_sim.traces.visits import read_visits, visit_events
from tests.support import command, one_line, slow

FIXES = [
    ("oak", 0, 52.5101, 13.3901),
    ("yew", 30, 52.52, 13.41),
    ("oak", 60, 52.511, 13.392),
    ("yew", 90, 52.521, 13.4),
]
START = datetime(2026, 5, 4, 9, 59, tzinfo=UTC).timestamp()


def at(seconds, form="%Y-%m-%d %H:%M:%S"):
    return datetime.fromtimestamp(START + seconds, UTC).strftime(form)


def lines(header, row, only=None):
    return "\n".join([*filter(None, [header]), *(row(*fix) for fix in FIXES if only in (None, fix[0]))]) + "\n"


CSV = lines("id,time,lat,lon", lambda user, t, lat, lon: f"{user},{at(t)},{lat},{lon}")
GPX = '<?xml version="1.0"?><gpx xmlns="urn:x"><metadata><name>all</name></metadata>{}</gpx>'.format(
    "".join(
        f"<trk><name>{user}</name><trkseg>"
        + lines(
            "",
            lambda _, t, a, o: f'<trkpt lat="{a}" lon="{o}"><name>p</name><time>{at(t, "%FT%TZ")}</time></trkpt>',
            user,
        )
        + "</trkseg></trk>"
        for user in ("oak", "yew")
    )
)
FCD = "<fcd-export>{}</fcd-export>".format(
    lines("", lambda user, t, lat, lon: f'<timestep time="{t}.00"><person id="{user}" x="{lon}" y="{lat}"/></timestep>')
)
POINTS = [
    {
        "type": "Feature",
        "properties": {"user": user, "time": at(t)},
        "geometry": {"type": "Point", "coordinates": [o, a]},
    }
    for user, t, a, o in FIXES
]
NUMBERED = {"id": "1", "time": "2", "lat": "3", "lon": "4"}


def nmea(degrees, digits):
    return f"{int(degrees):0{digits}}{degrees % 1 * 60:07.4f}"


def feed(user, t, lat, lon):
    """A snapshot of GTFS-realtime, whose entities are numbered anew each time."""
    vehicle = {"position": {"latitude": lat, "longitude": lon}, "vehicle": {"id": user, "label": "7"}}
    entities = [{"id": "0", "trip_update": {"delay": 5}}, {"id": str(t), "vehicle": vehicle}]
    return json.dumps(
        {"header": {"gtfs_realtime_version": "2.0", "timestamp": START + t}, "entity": entities}, indent=1
    )


def packet(user, t, lat, lon):
    """What Meshtastic publishes: a position, and then a text."""
    head = {"id": 1000 + t, "from": user, "timestamp": int(START + t)}
    spot = {"latitude_i": round(lat * 1e7), "longitude_i": round(lon * 1e7), "time": 0}
    return "\n".join(json.dumps(head | {"payload": payload}) for payload in (spot, {"text": "hello"}))


TEXTS = {
    "gtfs-realtime": (lines("", feed), {}),
    "wrapped feeds": (json.dumps([{"status": "OK", "response": json.loads(feed(*fix))} for fix in FIXES]), {}),
    "nested": (
        json.dumps(
            [
                {"id": u, "locations": [{"t": t, "latitudeE7": round(a * 1e7), "longitudeE7": round(o * 1e7)}]}
                for u, t, a, o in FIXES
            ]
        ),
        {},
    ),
    "traccar": (
        lines("id,deviceId,serverTime,fixTime,latitude,longitude", lambda u, t, a, o: f"{t},{u},0,{at(t)},{a},{o}"),
        {},
    ),
    "meshtastic": (lines("", packet), {}),
    "records": (
        json.dumps([{"user": u, "at": {"t": t}, "lat": a, "lng": o} for u, t, a, o in FIXES]),
        {"time": "at.t"},
    ),
    "e7": (lines("id,time,latitude_i,longitude_i", lambda u, t, a, o: f"{u},{t},{a * 1e7:.0f},{o * 1e7:.0f}"), {}),
    "nmea": (lines("id,time,lat,ns,lon,ew", lambda u, t, a, o: f"{u},{t},{nmea(a, 2)},N,{nmea(o, 3)},E"), {}),
    "gpx": (GPX, {}),
    "fcd": (FCD, {}),
    "geojson": (json.dumps({"type": "FeatureCollection", "features": POINTS}), {}),
    "wkt": (lines("id;time;geom", lambda user, t, lat, lon: f"{user};{at(t)};POINT({lon} {lat})"), {}),
    "pair": (lines("id;time;location", lambda user, t, lat, lon: f"{user};{at(t)};({lat}, {lon})"), {}),
    "named pair": (lines("id;time;wo", lambda u, t, lat, lon: f"{u};{at(t)};{lat},{lon}"), {"position": "wo"}),
    "spaces": (lines("id  time lat lon", lambda user, t, lat, lon: f" {user}  {at(t)} {lat} {lon}"), {}),
    "hhmmss": (
        lines("id,day,time,lat,lon", lambda u, t, a, o: f"{u},{at(t, '%F')},{int(at(t, '%H%M%S'))},{a},{o}"),
        {},
    ),
    "no header": (CSV.partition("\n")[2], NUMBERED),
    "unknown header": (CSV.replace("id,time,lat,lon", "wer,wann,y,x"), NUMBERED),
    "a header of numbers wins": (lines("4,3,2,1", lambda user, t, lat, lon: f"{lon},{lat},{at(t)},{user}"), NUMBERED),
    "spaces in a time": (lines("", lambda u, t, a, o: f"{u} {at(t)} {a} {o}"), NUMBERED | {"lat": "4", "lon": "5"}),
}


def read(path, named=None, strict=False, **times):
    intake = Intake(path, named or {}, TimeOptions(**times), strict=strict)
    return [(event.user, event.t, event.lat, event.lon) for event in fix_events(read_fixes(intake, 9999), 9999, 1)]


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.txt"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("kind", TEXTS)
def test_each_kind_of_text_plain_or_packed(file, tmp_path, kind):
    text, named = TEXTS[kind]
    for path in (file(text), file(gzip.compress(text.encode())), zipped(tmp_path / "z", data=text, README="Ours")):
        assert read(path, named) == FIXES


def test_a_workbook_with_date_cells_behind_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported for you"])
    sheet = book.create_sheet()
    for row in (["Device", "Time", "Lat", "Lon"], *([u, datetime.fromisoformat(at(t)), a, o] for u, t, a, o in FIXES)):
        sheet.append(row)
    book.save(tmp_path / "w.xlsx")
    assert read(tmp_path / "w.xlsx") == FIXES
    sheet["XFD1048576"] = 1
    book.save(tmp_path / "w.xlsx")
    with pytest.raises(EdgeallocError, match="spans over"):
        read(tmp_path / "w.xlsx")


@pytest.mark.parametrize("place", ["{user}.plt", "{user}/Trajectory/day.plt"])
def test_in_a_folder_a_user_is_a_file_or_the_first_subfolder(file, tmp_path, place):
    for user in ("oak", "yew"):
        rows = lines("", lambda _, t, lat, lon: f"{lat},{lon},0,0,0,{at(t, '%F,%T')}", user)
        file("Made up\nWGS 84\n-\n-\n0,2\n0\n" + rows, "all/" + place.format(user=user))
    file("mode\nwalk\n", "all/oak/labels.txt")
    assert read(tmp_path / "all") == FIXES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CSV.partition("\n")[2], r"(?s)no header.*FIELD=NUMBER.*\n  1 +2 +3 +4\n  oak +2026"),
        (FCD.replace('x="13.3901"', 'x="1390.15"'), "metres, not degrees"),
        ('<fcd-export><timestep time="0"><vehicle id="a" x="13.39" y="52.51"/></timestep></fcd-export>', "metres"),
        ('<?xml version="1.0"?><!DOCTYPE gpx [<!ENTITY a "aa">]><gpx>&a;</gpx>', "defines entities"),
        ('<?xml version="1.0"?><kml/>', "<kml>"),
        (GPX[:-30], r"line \d+: is not whole XML"),
        (gzip.compress(CSV.encode())[:-20], "damaged or cut short"),
        (gzip.compress(b"\n" * (70 << 20), 9), "unpacks to over 64 MiB"),
        (b"PAR1....", "Parquet"),
        ("id,time,lat,lon\na,1,NaN,2\n", "'NaN' is not a number"),
        (b"\n\r\n\x032.0\x10\x00\x18\x01", "GTFS-realtime as Protocol Buffers"),
        (feed(*FIXES[0])[:-9], "is not whole JSON"),
        ("id,time,lat,lon\na,1,3748.816,14457.786\n", "as NMEA writes them"),
        ("id,time,lat,lon\na,1,-378136000,1449631000\n", "latitudeE7"),
        ("id,time,lat,lon\na,1,5812911,320704\n", "metres of a grid"),
        ("id,time,lat,ns,lon,ew\na,1,3778.816,S,14457.786,E\n", r"\(lat\): 78.816 is not between 0 and 60"),
        (json.dumps({"type": "FeatureCollection", "crs": "EPSG:3857", "features": POINTS}), "WGS 84"),
        ("id,date,time,lat,lon\na,2026-05-04,1130,1.5,2\n", r"\(time\): 1130 beside a date could be"),
    ],
    ids=range(18),
)
def test_a_refusal_names_the_true_cause(file, content, cause):
    with pytest.raises(EdgeallocError, match=cause):
        read(file(content))


def test_bad_rows_are_counted_by_cause_and_too_many_or_strict_refuse_the_file(file, tmp_path):
    bad = f"oak,{at(1)},0,0\noak,soon,1,2\noak,{at(2)},91,2\n"
    said = command("edgealloc_sim", "generate", "--fixes", file(CSV + bad), cwd=tmp_path).stdout
    assert "1 row at 0,0 (line 6); 1 row unparsable (line 7); 1 row out of range (line 8)" in said
    assert "id = id, time = time" in said
    with pytest.raises(EdgeallocError, match=r"line 6, .*0,0"):
        read(file(CSV + bad), strict=True)
    with pytest.raises(EdgeallocError, match="6 of 10 rows are bad"):
        read(file(CSV + bad * 2))


@pytest.mark.parametrize(
    ("header", "cells", "spot"),
    [
        ("lat,ns,lon,ew", "3748.816,S,14457.786,E", (-37.8136, 144.9631)),
        ("lat,ns,lon,ew", "5130.6,N,7.5,W", (51.51, -0.125)),  # a spreadsheet has dropped the zeros of 00007.5
        ("lat,ns,lon,ew", "13.2,S,7830.0,W", (-0.22, -78.5)),
        ("lat,ns,lon,ew", "37.8136,S,144.9631,W", (-37.8136, -144.9631)),
        ("lat,lon", "3748.816S,14457.786E", (-37.8136, 144.9631)),
        ("lat,lon", "S 37.8136,144.9631° E", (-37.8136, 144.9631)),
        ("lat,lon", "37°48'48.96''S,-0° 7.5'", (-37.8136, -0.125)),
        ("lat,ns,lon,ew", "047.2000,N,015.3000,E", (47.2, 15.3)),
        ("lat,ns,lon,ew", "12.0,N,630.0,E", (0.2, 6.5)),
        ("lat,lon,ns,ew", "37.5,70.5,South,West", (-37.5, -70.5)),
        ("ns,lat,ew,lon", "S,37.5,W,70.5", (-37.5, -70.5)),
        ("position", '"37.5 S, 70.5 W"', (-37.5, -70.5)),
        ("lat,lon", "37.5 s,70.5 w", (-37.5, -70.5)),
        ("lat,lon,size,region", "37.5,12.5,S,West", (37.5, 12.5)),
        ("lat,lon,heading", "37.5,12.5,W", (37.5, 12.5)),
        ("position", "37.5°S 12.5°W", (-37.5, -12.5)),
    ],
)
def test_positions_with_minutes_or_hemispheres(file, header, cells, spot):
    assert read(file(f"id,time,{header}\na,1,{cells}\n"))[0][2:] == pytest.approx(spot)


def test_a_hemisphere_is_never_lost_in_silence(file):
    rows = ["a,0,,,,"] * 2 + [f"a,{t},37.5,s,12.5,W" for t in range(1, 9)] + ["a,9,37.5,,12.5,W"]
    assert [fix[2:] for fix in read(file("\n".join(["id,time,lat,ns,lon,ew", *rows])))] == [(-37.5, -12.5)] * 8
    trip = file("start,end,lat,a,lon,b,end_lat,c,end_lon,d\n0,9,3730,S,1230,W,3736,S,1236,W\n")
    assert read_visits(Intake(trip))[0][3:5] == ((-37.5, -12.5), (-37.6, -12.6))


def test_ids_are_one_however_their_accents_are_spelt(file):
    text = CSV.replace("oak", unicodedata.normalize("NFD", "chêne"), 1).replace("oak", "chêne")
    assert {user for user, *_ in read(file(text))} == {"chêne", "yew"}


@pytest.mark.parametrize(
    ("clock", "seconds"),
    [
        ("02:56 02:59 02:02", [0, 180, 360]),
        ("02:02 02:59 02:56", [0, 180, 360]),
        ("02:58 03:01", [0, 180]),
        ("01:59 02:01", [0, 120]),
    ],
)
def test_fixes_in_the_repeated_hour(file, clock, seconds):
    text = "id,time,lat,lon\n" + "".join(f"a,2026-10-25 {time},1.5,2\n" for time in clock.split())
    assert [t for _, t, *_ in read(file(text), zone="Europe/Berlin")] == seconds


@pytest.mark.parametrize("every_min", [4, 25, 30, 40, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_drive_through_the_repeated_hour(file, every_min, direction):
    midnight, seconds = datetime(2026, 10, 24, 23, 30, tzinfo=UTC), range(0, 12_000, 60 * every_min)
    local = [(midnight + timedelta(seconds=t)).astimezone(ZoneInfo("Europe/Berlin")) for t in seconds]
    rows = [f"a,{time:%F %T},{50 + t / 1e4:.4f},8\n" for t, time in zip(seconds, local, strict=True)]
    found = read(file("id,time,lat,lon\n" + "".join(rows[::direction])), zone="Europe/Berlin")
    assert found == [("a", t, round(50 + t / 1e4, 4), 8) for t in seconds]


def test_a_visit_in_the_repeated_hour_is_read_right_or_refused_by_name(file):
    def length(start, end, **options):
        path = file(f"start,end,lat,lon\n2026-10-25 {start},2026-10-25 {end},1.5,2\n")
        return list(visit_events(read_visits(Intake(path, {}, TimeOptions(zone="Europe/Berlin", **options))), 1))[-1].t

    assert (length("02:50", "02:10"), length("01:50", "02:10", repeated_hour="second")) == (1200, 4800)
    with pytest.raises(EdgeallocError, match="repeated hour"):
        length("01:50", "02:10")


def test_visits_carry_their_terms(file):
    path = file("start,end,lat,lon,Priority,Max Level,label:gpu\n0,9,1.5,2,3,w2,a10\n1,9,1.5,2,,,\n")
    joins = list(visit_events(read_visits(Intake(path, levels=["W1", "W2"])), 1))[:2]
    assert [join.terms for join in joins] == [{"priority": 3, "max_level": "W2", "labels": {"gpu": "a10"}}, None]


@slow
def test_a_downloaded_list_of_sites_serves_the_simulators_and_not_the_daemon(file, tmp_path):
    sites = file(
        gzip.compress(b"radio,cell,lon,lat,range\nLTE,7,179.9995,64.1,400\nGSM,7,-70.6,-33.4,900\n"), "s.csv.gz"
    )
    flags = "generate", "--servers", sites, "--users", 40
    assert "--capacity" in one_line(command("edgealloc_sim", *flags, cwd=tmp_path))
    assert command("edgealloc_sim", *flags, "--capacity", 40, cwd=tmp_path).returncode == 0
    servers = read_servers(tmp_path / "trace.servers.csv", Settings())
    assert [(s.id, s.disc.radius_m, s.capacity[0]) for s in servers] == [("1", 400, 40e6), ("2", 900, 40e6)]
    spots = [event.where for event in read_trace(tmp_path / "trace.jsonl") if event.type == "join"]
    assert set(covering_servers(servers, spots)) == {(0,), (1,)}
    assert "no column id" in one_line(command("edgealloc", "check", "--servers", sites))
