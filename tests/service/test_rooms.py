import json

import pytest

from edgealloc.client import Gateway, Server, watch
from edgealloc_sim.lab.process import until
from tests.service.test_standby import is_warm
from tests.support import Desk, capacity, join, peer, run, slow

MATCH = {"room": "<m7>", "room_size": 4}


@pytest.mark.parametrize(
    ("terms", "field", "code"),
    [
        ({"room": "a/b"}, "terms.room", "bad_field"),
        ({"room": ""}, "terms.room", "bad_field"),
        ({"room": "r", "room_size": 2.5}, "terms.room_size", "bad_field"),
        ({"room": "r", "room_size": 0}, "terms.room_size", "bad_field"),
        ({"room": "r", "room_size": 10_001}, "terms.room_size", "over_limit"),
    ],
)
def test_a_bad_room_refuses_that_event_alone(terms, field, code):
    desk = Desk()
    desk.events([join("bad", terms=terms), join("good", terms={"room": 7, "room_size": "3"})])
    [(_, error)] = desk.take("errors")
    assert (error["field"], error["code"]) == (f"[0].{field}", code)
    assert {user: held["room"] for user, held in desk.held.items()} == {"good": "7"}


@slow
@pytest.mark.parametrize("how", ["crash", "takeover", "backup"])
async def test_a_room_and_its_kept_seats_outlast_the_daemon(nats, postgres, start_daemon, make_daemon, tmp_path, how):
    state = "--state", postgres.url
    daemon, other = await start_daemon(nats.url, *state, servers=None), make_daemon(nats.url, *state, servers=None)
    if how == "takeover":
        other.spawn()
        await until(lambda: is_warm(other), "the standby")
    async with (
        peer(nats.url) as client,
        Server("s", nats.url, capacity=capacity(8)) as server,
        Gateway("g", nats.url) as gateway,
    ):
        await gateway.join("first", servers=["s"], terms=MATCH)
        assert await server.admit("first", 30)
        assert (server.rooms, (await anext(watch("first", nats.url))).room) == ({"first": "<m7>"}, "<m7>")
        if how == "backup":
            await run("edgealloc", "backup", tmp_path / "b", *state)
            await run("edgealloc", "restore", tmp_path / "b", "--state", other.folder / "s")
            other.command += ["--state", str(other.folder / "s")]
        daemon.kill()
        await (until(other.ready, "the takeover") if how == "takeover" else other.start())
        assert how != "takeover" or '"warm": true' in other.output
        await gateway.join("solo", servers=["s"])
        assert (await client.assignment("solo"))["reason"] == "no_capacity"
        await gateway.join("second", servers=["s"], terms=MATCH)
        await gateway.join("far", servers=["s"], terms=MATCH | {"labels": {"gpu": "yes"}})
        assert (await client.assignment("second"))["server"] == "s"
        await client.assignment("far")
        room = json.loads((await other.get("/api/rooms/<m7>"))[1])
        assert (room["served"], room["members"], room["kept_seats"]) == (2, 3, 1)
        assert await other.metric('edgealloc_members_left_out{reason="no_match"}') == 1
        assert "1 seat kept" in (await run("edgealloc", "explain", "second", "--http", other.http)).stdout
