import asyncio
import contextlib
import json
from random import Random

import pytest

from edgealloc.client import Gateway, watch
from edgealloc.files.servers import write_servers
from edgealloc.regions.routing import Router, describe
from edgealloc.regions.split import split_servers
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.cities import draw_servers, synthetic_city
from edgealloc_sim.lab.process import until
from tests.support import peer, run, server, slow

WEST, EAST = server("w", disc=(0, 0, 100)), server("e", disc=(0, 0.001, 100))


def test_the_cut_goes_between_two_towns_even_across_the_180th_meridian():
    towns = [[server(f"{lon}-{i}", disc=(i / 2000, lon, 120)) for i in range(8)] for lon in (179.999, -179.998)]
    parts, cut = split_servers(Random(1).sample(towns[0] + towns[1], 16), 2, PAPER_MODEL)
    assert {frozenset(part) for part in parts} == {frozenset(town) for town in towns}
    assert cut == 0


def test_the_share_cut_is_of_the_overlap_area():
    _, cut = split_servers([server(name, disc=(0, 0, 100)) for name in "abcd"], 2, PAPER_MODEL)
    assert cut == pytest.approx(4 / 6)


@pytest.mark.parametrize("regions", [1, 2, 3, 5])
def test_regions_are_balanced_and_cut_little(regions):
    servers = draw_servers(synthetic_city(), Random(1), 125, 35, PAPER_MODEL)
    parts, cut = split_servers(servers, regions, PAPER_MODEL)
    assert sorted(s.id for part in parts for s in part) == sorted(s.id for s in servers)
    volumes = [sum(PAPER_MODEL.volume(s.capacity) for s in part) for part in parts]
    assert all(volume == pytest.approx(sum(volumes) / regions, rel=0.1) for volume in volumes)
    assert cut <= (1 - 1 / regions) / 5  # a fifth of what a random split would cut


def test_a_user_stays_in_its_region_while_that_covers_it():
    router = Router([describe("west", [WEST]), describe("east", [EAST])])
    assert [router.route((0, 0.0005), present) for present in ("west", "east", None)] == ["west", "east", "west"]
    assert router.route((0, 0.0015), "west") == router.route((0, 5), None) == router.route(["e"], "west") == "east"


async def test_a_device_sees_no_gap_when_the_clear_comes_first(nats, tmp_path):
    regions = [{"prefix": f"edgealloc/{n}", "servers": [{"id": n, "lat": 0, "lon": 0, "radius_m": 1}]} for n in "ab"]
    (tmp_path / "regions.json").write_text(json.dumps({"regions": regions}))
    assignment = {"user": "u", "endpoint": None, "level": "W1", "qoe": 1.6}
    async with (
        peer(nats.url) as daemons,
        contextlib.aclosing(watch("u", nats.url, regions=tmp_path / "regions.json")) as device,
    ):
        await daemons.send("a/users/u/assignment", assignment | {"server": "a", "rev": 9}, retain=True)
        assert (await anext(device)).server == "a"
        following = asyncio.ensure_future(anext(device))
        await daemons.send("a/users/u/assignment", b"", retain=True)
        await daemons.hear("a/users/u/assignment", lambda heard: heard is None)
        await daemons.send("b/users/u/assignment", assignment | {"server": "b", "rev": 1}, retain=True)
        assert (await following).server == "b"


@slow
async def test_commuters_cross_two_regions_on_one_database_and_each_ends_with_one_assignment(
    broker, postgres, start_daemon, tmp_path
):
    await run("edgealloc_sim", "generate", "--scenario", "commute", "--users", 120, "--duration", 40, cwd=tmp_path)
    flags = "--servers", "trace.servers.csv", "--regions", 2, "--names", "north,south", "--out", "."
    assert "of the coverage overlap was cut" in (await run("edgealloc", "split", *flags, cwd=tmp_path)).stdout
    for name in ("north", "south"):
        await start_daemon(
            broker.url, "--prefix", f"edgealloc/{name}", "--state", postgres.url, servers=tmp_path / f"{name}.csv"
        )
    async with peer(broker.url, ["edgealloc/+/users/+/assignment"]) as client:
        flags = "--broker", broker.url, "--regions", "regions.json", "--speed", 15, "--json"
        result = await run("edgealloc_sim", "replay", "trace.jsonl", *flags, cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    north, south = ({m.topic.split("/")[3] for m in client.messages if name in m.topic} for name in ("north", "south"))
    assert len(north & south) >= 3


@slow
async def test_a_gateway_hands_a_user_over_at_the_border(nats, start_daemon, tmp_path):
    write_servers(tmp_path / "all.csv", [WEST, EAST], PAPER_MODEL)
    await run("edgealloc", "split", "--servers", "all.csv", "--regions", 2, "--out", ".", cwd=tmp_path)
    daemons = [
        await start_daemon(nats.url, "--prefix", f"edgealloc/{r}", servers=tmp_path / f"{r}.csv") for r in ("r1", "r2")
    ]
    regions = tmp_path / "regions.json"
    async with (
        Gateway("g", nats.url, regions=regions) as gateway,
        contextlib.aclosing(watch("u", nats.url, regions=regions)) as device,
    ):
        for lon, expected in ((0, "w"), (0.0015, "e"), (0, "w")):
            await gateway.move("u", 0, lon)
            assert (await anext(device)).server == expected

        async def held_once():
            return sorted([(await daemon.status())["users"] for daemon in daemons]) == [0, 1]

        await until(held_once, "the old region to let go")
