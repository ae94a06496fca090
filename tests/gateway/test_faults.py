"""What goes wrong around a gateway."""

import asyncio
import contextlib
import json
import resource
import shlex
import socket
import sqlite3
import time

import pytest

from edgealloc.client import EdgeallocError, SharedGateway
from edgealloc.gateway.tickets import Tickets
from edgealloc_sim.lab.daemon import GatewayProcess
from edgealloc_sim.lab.process import until
from tests.config.site import Site
from tests.gateway.asking import ask, headers_of, host_for
from tests.gateway.wiring import wired
from tests.support import HERE, Desk, capacity, encoded, join, peer, slow


@slow
async def test_a_put_waits_for_its_own_answer_and_a_leave_outlasts_broker_and_gateway(
    nats, start_daemon, start_gateway
):
    daemon = await start_daemon(nats.url, cloud_endpoint="cloud:1")
    a, b = await asyncio.gather(*(start_gateway(nats.url, name=name) for name in "ab"))
    assert (await headers_of(a, "/route/u?lat=-37.8142&lon=144.9655"))["Edgealloc-Server"] == "s2"
    await ask(b, "PUT", "/rooms/r", {"members": {"host": {"servers": ["s1"]}}})
    daemon.child.suspend()
    moving, late, unknown = await asyncio.gather(
        ask(b, "PUT", "/users/u", {"servers": ["s1", "s2"], "terms": {"room": "r"}}),
        ask(a, "PUT", "/rooms/late", {"members": {"v": HERE}}),
        headers_of(a, "/route/new"),
    )
    assert moving[0] == late[0] == 202
    assert (unknown["Edgealloc-Reason"], unknown["Edgealloc-Endpoint"]) == ("no_answer", "cloud:1")
    asyncio.get_running_loop().call_later(0.5, daemon.child.resume)
    assert (await ask(a, "PUT", "/users/u", {"servers": ["s3"]}))[1]["server"] == "s3"
    assert [*(await ask(b, "GET", "/rooms/late"))[1]["members"]] == ["v"]

    nats.stop()
    assert await ask(a, "DELETE", "/rooms/late") == (204, None)
    assert (await ask(a, "GET", "/users/v"))[0] == 404
    a.stop()
    a.spawn()

    async def routes_from_its_file():
        return (await a.get("/healthz"))[0] and (await headers_of(a, "/route/u"))["Edgealloc-Server"] == "s3"

    async def has_left():
        return (await daemon.get("/api/users/v"))[0] == 404

    await until(routes_from_its_file, "the gateway")
    a.kill()
    await nats.start()
    await a.start()
    await until(has_left, "the leave")
    new = json.loads((await daemon.get("/api/users/new"))[1])
    assert (new["history"][0]["event"], new["anywhere"], new["named_servers"]) == (
        "join of new at gateway a",
        True,
        None,
    )


async def test_rooms_are_placed_whole_or_not_at_all(nats, start_daemon, start_gateway):
    daemon = await start_daemon(nats.url)
    gateway = await start_gateway(nats.url)

    async def put(room, names, *servers):
        return await ask(gateway, "PUT", f"/rooms/{room}", {"members": {n: {"servers": servers} for n in names}})

    players = [f"p{n}" for n in range(15)]  # as many as s1 has seats
    status, match = await put("match", players, "s4", "s1")
    assert (status, match["server"], match["endpoint"]) == (200, "s1", "edge1.example.net:443")
    assert {each["server"] for each in match["members"].values()} == {"s1"}
    status, refusal = await put("rematch", [*players, "extra"], "s4", "s1")
    assert (status, refusal["reason"]) == (409, "no_capacity")
    assert await ask(gateway, "GET", "/rooms/match") == (200, match)
    assert (await put("rematch", players, "s1"))[1]["server"] == "s1"
    status, grown = await put("rematch", ["extra"], "s1", "s3")
    assert (status, (await ask(gateway, "GET", "/rooms/match"))[0]) == (409, 404), grown
    assert await ask(gateway, "DELETE", "/rooms/rematch") == (204, None)
    assert ((await ask(gateway, "GET", "/rooms/rematch"))[0], (await daemon.status())["users"]) == (404, 0)


@slow
async def test_the_largest_room_gets_through_and_a_paused_gateway_notices_what_it_has_missed(
    start_mosquitto, start_daemon, start_gateway
):
    broker = await start_mosquitto("max_queued_messages 5", "max_packet_size 200000")
    daemon = await start_daemon(broker.url, servers=None)
    async with peer(broker.url, ()) as operator:
        for name in ("a", "b"):
            await operator.send(f"servers/{name}/state", {"capacity": capacity(1e6), "endpoint": name})
        gateway = await start_gateway(broker.url)
        members = {f"{n:0100}": {"servers": {"a": 1, "b": 2}} for n in range(10_000)}
        answer = (await ask(gateway, "PUT", "/rooms/r", {"members": members}))[1]

        async def all_on(hosts):
            room = (await ask(gateway, "GET", "/rooms/r"))[1].get("members", {})
            return len(room) == len(members) and {each["server"] for each in room.values()} in hosts

        await until(lambda: all_on([{"a"}, {"b"}]), "the room", 60)
        steering = answer["members"][f"{0:0100}"]["steering"]
        lost = await host_for(gateway, steering)
        gateway.child.suspend()
        await operator.send(f"servers/{lost}/state", {"status": "down"})

        async def emptied():
            return json.loads((await daemon.get(f"/api/users/{0:0100}"))[1])["assignment"]["server"] != lost

        await until(emptied, "the move")
        gateway.child.resume()
        await until(lambda: all_on([{"a", "b"} - {lost}]), "the gateway to catch up", 60)


@slow
@pytest.mark.parametrize("limit", ["-Sn", "-n"])
async def test_players_who_keep_their_connections_do_not_use_up_its_files(nats, tmp_path, stack, limit):
    gateway = stack.enter_context(GatewayProcess(tmp_path, "g", "--broker", nats.url))
    gateway.command = ["sh", "-c", f"ulimit {limit} 256; exec {shlex.join(gateway.command)}"]
    await gateway.start()
    for _ in range(300):
        player = stack.enter_context(socket.create_connection(gateway.http, timeout=20))
        player.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert b"200" in player.recv(100)
    assert ("closing idle connections" in gateway.output) == (limit == "-n")


@slow
async def test_with_a_full_disk_it_answers_on_and_promises_no_leave_that_it_cannot_keep(
    nats, start_daemon, start_gateway
):
    await start_daemon(nats.url)
    gateway = await start_gateway(nats.url)
    gateway.child.rlimit(resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    started = time.monotonic()
    for number in range(200):
        assert (await ask(gateway, "PUT", f"/users/u{number}", HERE))[0] == 200
    assert await gateway.metric("edgealloc_gateway_write_failures_total") <= 2 + (time.monotonic() - started) / 10
    assert (await ask(gateway, "DELETE", "/users/u0"))[0] == 204
    nats.stop()
    status, answer = await ask(gateway, "DELETE", "/users/u1")
    assert (status, "--state" in answer["error"]) == (503, True)


@pytest.mark.parametrize("shipped", [True, False])
@slow
async def test_every_mode_works_under_the_shipped_rules_and_a_missing_right_is_named(
    start_daemon, tmp_path, stack, shipped
):
    site, rules = Site(tmp_path, stack), tmp_path / "mosquitto.acl"
    if not shipped:
        rules.write_text(rules.read_text().replace("topic read edgealloc/gateways/g1/users\n", ""))
    await site.start("mosquitto.conf")
    daemon = await start_daemon(site.url, **site.login("edgealloc"))
    flags = "g1", "--broker", site.url, "--topic", "owntracks/{user}/+"
    gateway = stack.enter_context(GatewayProcess(tmp_path / "g1", *flags, **site.login("g1")))
    gateway.spawn()
    await until(lambda: "online" in gateway.output, "the gateway")
    async with peer(site.broker("u1"), ["edgealloc/users/u1/assignment"]) as phone:
        phone.link.publish("owntracks/u1/phone", encoded({"_type": "location", **HERE}))
        await phone.assignment("u1")
    if shipped:
        assert (await ask(gateway, "PUT", "/users/u2", HERE))[0] == 200
        assert (await headers_of(gateway, "/route/u1"))["Edgealloc-Level"] == "W3"
        assert (await gateway.ready(), (await daemon.status())["users"]) == (True, 2)
    else:
        await until(lambda: "read edgealloc/gateways/g1/users" in gateway.output, "the missing right")
        status, text = await gateway.get("/readyz")
        assert (status, b"edgealloc/gateways/g1/users" in text) == (503, True)


async def test_the_python_client_does_the_same(nats, start_daemon):
    await start_daemon(nats.url)
    async with SharedGateway("a", nats.url) as a, SharedGateway("b", nats.url) as b:
        room = await a.join_room("r", {"u": {"servers": ["s1", "s2"]}, "v": {"servers": ["s2"]}})
        assert (await b.get_room("r"), room["u"].server) == (room, "s2")
        with pytest.raises(ValueError, match="no server") as refusal:
            await b.join_room("r", {"w": {"servers": ["s3"]}})
        assert refusal.value.code == "room_elsewhere"
        await b.leave_room("r")
        assert (await a.join("u", anywhere=True)).room is None
        assert await a.get("v") is None
        with pytest.raises(ValueError, match="term: is not one of"):
            await a.join("u", anywhere=True, term={})
    with contextlib.suppress(TimeoutError):
        await a.leave("u")
        pytest.fail("without a daemon or a file, it cannot promise a leave")


@slow
async def test_a_daemon_that_has_lost_its_state_is_told_again_by_any_gateway(nats, start_daemon):
    daemon = await start_daemon(nats.url)
    async with SharedGateway("witness", nats.url) as witness:
        async with SharedGateway("gone", nats.url) as gateway:
            before = await gateway.join("u", servers=["s2"], terms={"max_level": "W1", "room": "r"})
            await gateway.join("routed", anywhere=True, if_absent=True)
        assert await witness.get("routed")
        daemon.stop()
        async with SharedGateway("empty", nats.url, answer_s=0.1) as empty:
            assert await witness.get("u") == before
            with pytest.raises(EdgeallocError, match="has not learnt who is present"):
                await empty.get("u")
        await start_daemon(nats.url)

        async def placed_anew():
            return (now := await witness.get("u")) and now.rev > before.rev

        await until(placed_anew, "the user")
        await until(lambda: witness.get("routed"), "the one who was only routed")
        room = await witness.get_room("r")
        assert (room["u"].server, room["u"].level, [*room]) == ("s2", "W1", ["u"])


async def test_a_leave_that_is_made_before_the_first_feed_counts_though_another_clock_is_ahead(
    nats, start_daemon, tmp_path
):
    await start_daemon(nats.url)
    async with peer(nats.url) as client:
        await client.events(join("u", idle_s=99, stamp_us=int((time.time() + 3600) * 1e6)), "fast")
        await client.assignment("u")
        async with SharedGateway("g", nats.url, state=tmp_path / "state") as gateway:
            assert (await gateway.join("u", servers=["s2"])).server == "s2"
        gateway = SharedGateway("g", nats.url, state=tmp_path / "state")
        await gateway.leave("u")
        async with gateway:
            await client.cleared("u")


async def test_the_file_of_release_0_3_answers_at_once_and_its_users_are_told_once(tmp_path):
    path, desk = tmp_path / "g.sqlite3", Desk()
    had = encoded({"user": "é", "server": "old", "endpoint": None, "level": "W1", "qoe": 1.6, "rev": 1})
    rows = [
        ("é", "T1", encoded({"servers": {"s": None}, "terms": {"max_level": "W1"}}), had),
        ("unanswered", "T2", encoded(HERE), None),
        ("deleted", "T3", encoded(HERE), None),
    ]
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute("CREATE TABLE users (user TEXT PRIMARY KEY, ticket, place BLOB, assignment BLOB) WITHOUT ROWID")
        db.executemany("INSERT INTO users VALUES (?, ?, ?, ?)", rows)
    desk.server("s", capacity=capacity(9))
    desk.events({"type": "leave", "user": "deleted", "stamp_us": int(time.time() * 1e6)}, "another")
    assert Tickets(path, None, "p").user("T2") == "unanswered"
    gateway = wired(desk, state=path)
    assert (await gateway.get("é")).server == "old"
    assert await gateway.get("deleted") is None
    assert ((now := await gateway.get("é")).server, now.level, [*desk.users]) == ("s", "W1", ["unanswered", "é"])
    gateway._notebook.close()
    assert Tickets(path, None, "p").user("T1") == "é"
    again = SharedGateway("g", state=path)
    assert (await again.get("é"), again.status()["unanswered"]) == (now, 0)
    again._notebook.close()
