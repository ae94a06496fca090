import pytest

from edgealloc.core.model import Disc, ServerSpec, exact
from edgealloc.files.inventory import read_positions
from edgealloc.files.servers import read_inventory, read_servers, write_servers
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc.settings.schema import Resource, Settings
from edgealloc.system.errors import EdgeallocError
from tests.support import EUA, needs_eua, server

CLEAN = (
    "id,lat,lon,radius_m,cpu,ram,storage,bandwidth\n007,-37.815,144.97,140,0.5,32,1500,30\ncafé,1.5,2,90.25,1,2,3,4\n"
)
EXPECTED = [
    ServerSpec("007", tuple(map(exact, (0.5, 32, 1500, 30))), Disc(-37.815, 144.97, 140)),
    ServerSpec("café", tuple(map(exact, (1, 2, 3, 4))), Disc(1.5, 2, 90.25)),
]


@pytest.fixture
def read(tmp_path):
    def read_from(content, **settings):
        (tmp_path / "s.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_servers(tmp_path / "s.csv", Settings(**settings))

    return read_from


VARIANTS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": 'Sites by "id, 2026,,,\n\n' + CLEAN,
    "sep": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "names": CLEAN.replace("id,lat,lon,radius_m,cpu", "Site ID, Latitude ,lng,Radius (m),CPU"),
    "extra columns": CLEAN.replace("\n", ",x\n").replace("id,", "SITE_ID,", 1).replace("bandwidth,x", "bandwidth,NAME"),
    "quoted": CLEAN.replace("007", '="007"').replace("1500", '"1,500.0"').replace("-37.815", '"-37,815"'),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, name):
    assert read(VARIANTS[name]) == EXPECTED


def test_another_code_page_can_be_named(read):
    cyrillic = CLEAN.replace("café", "Центр").encode("cp1251")
    assert read(cyrillic, encoding="cp1251")[1].id == "Центр"
    with pytest.raises(EdgeallocError, match=r"line 3, column 1 \(id\): .*set encoding"):
        read(cyrillic)
    assert read(CLEAN.replace("café", "b").replace("\n", ",Центр\n").encode("cp1251"))[0] == EXPECTED[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("café", "007", "line 3, column 1 (id): 007 is a duplicate of line 2"),
        (",32,", ",,", "line 2, column 6 (ram): is empty"),
        (
            "-37.815",
            "144",
            "line 2, column 2 (lat): 144 is not between -90 and 90; are latitude and longitude swapped?",
        ),
        (",32,", ",-1,", "line 2, column 6 (ram): -1 is not between"),
        (",32,", ",nan,", "line 2, column 6 (ram): 'nan' is not a number"),
        ("1500", '"1,500"', "line 2, column 7 (storage): 1,500 could be thousands or a fraction"),
        ("144.97", "144,97", "line 2, column 9: more cells than the header"),
        ("café", "a b", "line 3, column 1 (id): contains ' '"),
        (",30", ',"30', "line 2: a quote is opened and not closed"),
        ("radius_m", "latitude", "line 1: columns 2 (lat) and 4 (latitude) could each be lat"),
        ("radius_m", "size", "line 1: no column radius_m"),
        ("ram", "memory", "set resources.ram.capacity"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(read, old, new, message):
    with pytest.raises(EdgeallocError) as caught:
        read(CLEAN.replace(old, new))
    assert "s.csv, " in str(caught.value)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("content", "cause"), [(b"", "no header"), (b"PK\x03\x04", "workbook"), (CLEAN.split("\n")[0], "no rows")]
)
def test_a_file_without_a_table_is_refused(read, content, cause):
    with pytest.raises(EdgeallocError, match=cause):
        read(content)


def test_written_ids_are_no_formulas_and_read_back_unchanged(tmp_path):
    servers = [server(name, disc=(-1, 2, 3)) for name in ("=1*2", "@x", "-5", "'=x", "'a", 'a,"b')]
    write_servers(tmp_path / "s.csv", servers, PAPER_MODEL)
    assert not any(line[0] in "=@-" for line in (tmp_path / "s.csv").read_text().splitlines())
    assert read_servers(tmp_path / "s.csv", Settings()) == servers


@needs_eua
def test_the_eua_files_are_read_as_they_are():
    resources = dict.fromkeys(PAPER_MODEL.resources, Resource(capacity=35))
    assert len(read_servers(EUA / "site-optus-melbCBD.csv", Settings(radius_m=125, resources=resources))) == 125
    assert [user.id for user in read_positions(EUA / "users-melbcbd-generated.csv")] == list(map(str, range(816)))


def test_prices_and_parked_servers_are_read_and_written(tmp_path):
    path, settings = tmp_path / "servers.csv", Settings()
    rows = "a,1,1,1,1,$0.40,Parked\nb,1,1,1,1,,active\nc,1,1,1,1,0,\n"
    path.write_text(f"id,cpu,ram,storage,bandwidth,Cost per hour,Status\n{rows}")
    servers = read_servers(path, settings)
    assert [(each.cost_per_hour, each.status) for each in servers] == [(0.4, "parked"), (1, "up"), (0, "up")]
    assert any("empty in 1 of the rows" in warning for warning in read_inventory(path, settings).warnings)
    write_servers(path, servers, settings.model())
    assert read_servers(path, settings) == servers
    path.write_text("id,cpu,ram,storage,bandwidth,cost_per_hour\na,1,1,1,1,-1\n")
    with pytest.raises(EdgeallocError, match=r"line 2.*cost_per_hour.*not between"):
        read_servers(path, settings)
