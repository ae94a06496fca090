import asyncio
import json
from urllib.parse import quote

import aiohttp
import pytest
from yarl import URL

from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from tests.support import capacity, join, leave, one_line, peer, run, slow

ODD = "<b>{x}[red]?&%41"


@pytest.fixture
async def city(nats, start_daemon):
    """A server that is short of RAM, with two users on it and one waiting."""
    daemon = await start_daemon(nats.url, servers=None)
    async with peer(nats.url) as client:
        await client.send("servers/s/state", {"capacity": capacity(20) | {"ram": 4}})
        await until(lambda: daemon.metric("edgealloc_servers"), "the server")
        for user in ("first", "second", ODD):
            await client.events(join(user, "s", "spare") if user != "second" else join(user, "s"))
            await client.assignment(user)
        yield daemon, client, ("--http", daemon.http)


async def test_explain_names_the_blocking_resource_and_the_event_behind_each_change(city):
    daemon, _, flags = city
    answer = json.loads((await run("edgealloc", "explain", "first", "--json", *flags)).stdout)
    assert answer == json.loads((await daemon.get("/api/users/first"))[1])
    assert (answer["next_level"], answer["why"]) == ("W2", "s lacks ram for W2.")
    assert [(c["server"], c["free"]["cpu"], c["short_by"]) for c in answer["covering"]] == [("s", 18, {"ram": 1})]
    changes = [(entry["level"], entry["event"]) for entry in answer["history"]]
    assert changes == [("W2", "join of first at gateway g"), ("W1", "join of second at gateway g")]
    text = (await run("edgealloc", "explain", ODD, *flags)).stdout
    assert f"{ODD} is in the cloud (no_capacity)" in text
    assert "is full, even with everyone at W1" in text
    assert json.loads((await daemon.get(f"/api/users/{quote(ODD)}"))[1])["user"] == ODD


async def test_explain_prints_the_noted_reasons_and_no_terminal_codes(city):
    daemon, client, flags = city
    answer = json.loads((await daemon.get(f"/api/users/{quote(ODD)}"))[1])
    assert answer["obstacles"] == {"s": "full"}
    history = json.loads((await daemon.get("/api/users/first"))[1])["history"]
    assert [entry["because"] for entry in history] == [
        "a user needed a place",
        "its server's capacity was shared out again",
    ]
    await client.events(join("picky", "s", terms={"labels": {"gpu": "\x1b[2Ja\nb"}}))
    await client.assignment("picky")
    assert r"gpu \x1b[2Ja\nb" in (await run("edgealloc", "explain", "picky", *flags)).stdout


@slow
async def test_what_is_not_there_gets_one_line(city, nats):
    daemon, client, flags = city
    await client.events(leave("first"))
    await client.cleared("first")
    assert "has left" in one_line(await run("edgealloc", "explain", "first", *flags))
    assert "not a known server" in one_line(await run("edgealloc", "server", "typo", "drain", "--broker", nats.url))
    daemon.stop()
    assert "no daemon answers" in one_line(await run("edgealloc", "status", *flags))
    assert "no daemon is online" in one_line(await run("edgealloc", "server", "s", "up", "--broker", nats.url))


async def test_status_and_metrics_agree_with_the_assignments(city):
    daemon, _, flags = city
    status = json.loads((await run("edgealloc", "status", "--json", *flags)).stdout)
    assert (status["users"], status["levels"], status["total_qoe"]) == (3, {"W1": 2, "W2": 0, "W3": 0}, 3.208)
    assert "3 (66.7% served)" in (await run("edgealloc", "status", *flags)).stdout
    for name, value in (
        ('edgealloc_users{level="cloud"}', 1),
        ('edgealloc_events_total{outcome="applied",type="join"}', 3),
        ('edgealloc_server_utilisation{server="s"}', 1),
        ("edgealloc_level_changes_total", 1),
    ):
        assert await daemon.metric(name) == value
    assert b"first" not in (await daemon.get("/metrics"))[1].replace(b"after the first", b"")
    assert [(s["id"], s["users"]) for s in json.loads((await daemon.get("/api/servers"))[1])] == [("s", 2)]


@slow
async def test_a_drain_shows_who_is_left_and_goes_on_after_a_restart(city, nats):
    daemon, client, flags = city
    result = await run("edgealloc", "server", "s", "drain", "--wait", "--broker", nats.url, *flags)
    assert "2 left on s with nowhere to go" in one_line(result)
    assert "second  W1     no other server covers it" in result.stdout
    daemon.kill()
    await daemon.start()
    await client.send("servers/spare/state", {"capacity": capacity(35)})
    await client.assignment("first", lambda assignment: assignment["server"] == "spare")
    assert (await daemon.status())["draining"] == {"s": 1}
    await client.events(leave("second"))
    assert (await run("edgealloc", "server", "s", "drain", "--wait", "--broker", nats.url, *flags)).returncode == 0


async def test_the_site_is_read_only_and_checks_host_and_token(nats, start_daemon):
    daemon = await start_daemon(nats.url, http_token="sesame", http_hosts="map.example")
    bearer = {"Authorization": "Bearer sesame"}
    async with aiohttp.ClientSession(f"http://{daemon.http}", cookie_jar=aiohttp.CookieJar(unsafe=True)) as session:
        for method, path, headers, expected in (
            ("GET", "/healthz", {}, 200),
            *(("GET", path, {}, 401) for path in ("/", "/metrics", "/map/frame", "/api/servers", "/?token=é")),
            ("GET", "/api/servers", {"Authorization": "Bearer wrong"}, 401),
            ("GET", "/api/servers", bearer, 200),
            ("GET", "/api/servers", bearer | {"Host": "rebound.example"}, 403),
            ("GET", "/api/servers", bearer | {"Host": "map.example:443"}, 200),
            ("POST", "/api/servers", bearer, 405),
            ("GET", "/static/..%2Fapp.py", bearer, 404),
            ("GET", "/map/at?mark=dot&lat=nan&lon=0", bearer, 400),
            ("GET", "/?token=sesame", {}, 200),
            ("GET", "/api/status", {}, 200),
        ):
            async with session.request(method, path, headers=headers) as response:
                assert response.status == expected, (method, path, headers)
    assert "EDGEALLOC_HTTP_TOKEN" in one_line(await run("edgealloc", "status", "--http", daemon.http))
    assert (await run("edgealloc", "status", "--http", daemon.http, EDGEALLOC_HTTP_TOKEN="sesame")).returncode == 0


async def test_a_token_may_be_pasted_into_the_address_or_escaped(nats, start_daemon):
    daemon = await start_daemon(nats.url, http_token="a+b/c&d%41=")
    for query, expected in (("a+b/c&d%41=", 303), ("a%2Bb%2Fc%26d%2541%3D", 303), ("a+b/c", 401)):
        address = URL(f"http://{daemon.http}/?token={query}", encoded=True)
        async with aiohttp.request("GET", address, allow_redirects=False) as response:
            assert response.status == expected, query


@slow
async def test_the_demo_takes_its_addresses_from_the_variables():
    listen, http = (f"127.0.0.1:{free_port()}" for _ in range(2))
    flags = "demo", "--duration", 0.1, "--users", 5
    said = (await run("edgealloc_sim", *flags, EDGEALLOC_LISTEN=listen, EDGEALLOC_HTTP=http)).stdout
    assert (f"broker at mqtt://{listen}." in said, f"http://{http}/" in said, "Summary" in said) == (True, True, True)


async def test_http_is_spoken_as_proxies_expect_and_no_token_reaches_the_log(nats, start_daemon):
    daemon = await start_daemon(nats.url, http_token="sesame")

    async def answer(request):
        reader, writer = await asyncio.open_connection(*daemon.http)
        writer.write(request + b"\r\n\r\n")
        head = await reader.readuntil(b"\r\n\r\n")
        writer.close()
        return head.decode()

    asking = b" /api/status HTTP/1.1\r\nHost: localhost"
    for request, expected in (
        (b"GET /healthz HTTP/1.0", " 200 "),
        (b"OPTIONS /readyz HTTP/1.0", " 200 "),
        (b"GET /api/status HTTP/1.0", " 403 "),
        (b"GET" + asking, "WWW-Authenticate: Bearer"),
        (b"GET" + asking + b"\r\nAuthorization: bearer  sesame", " 200 "),
        (b"PUT" + asking + b"\r\nAuthorization: BEARER sesame", "Allow: GET,HEAD"),
        (b"GET /?token=sesame x HTTP/1.1", " 400 "),
        (b"GET / HTTP/1.1\r\nAuthorization: Bearer sesame\x01", " 400 "),
    ):
        assert expected in await answer(request), request
    assert "SIGHUP" in one_line(await run("edgealloc", "reload", "--http", daemon.http, EDGEALLOC_HTTP_TOKEN="new"))
    assert not any(word in daemon.output for word in ("sesame", "Traceback"))
