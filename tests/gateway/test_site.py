import json

import aiohttp
import pytest

from edgealloc.gateway.steering import manifest
from edgealloc_sim.lab.process import until
from tests.gateway.asking import ask, headers_of, host_for
from tests.support import HERE, join, one_line, peer, run, slow


@pytest.mark.parametrize(
    ("endpoint", "host"),
    [("e.net:443", "e.net"), ("https://E.net/live", "e.net"), ("[::1]:80", "[::1]"), ("[", None), (None, None)],
)
def test_a_manifest_names_the_endpoints_host(endpoint, host):
    said = json.loads(manifest(endpoint, 2))
    assert [clone["URI-REPLACEMENT"]["HOST"] for clone in said.get("PATHWAY-CLONES", ())] == [host] * bool(host)
    assert said["PATHWAY-PRIORITY"] == [clone["ID"] for clone in said.get("PATHWAY-CLONES", ())] + ["cloud"]


def test_a_declared_pathway_is_named_after_the_host():
    assert json.loads(manifest("edge7.example.net:443", 2, "/steering/T", declared=True)) == {
        "VERSION": 1,
        "TTL": 2,
        "RELOAD-URI": "/steering/T",
        "PATHWAY-PRIORITY": ["edge7.example.net", "cloud"],
    }


@slow
async def test_a_backend_places_a_user_whose_steering_outlasts_gateway_and_broker(broker, start_daemon, start_gateway):
    daemon, gateway = await start_daemon(broker.url), await start_gateway(broker.url)
    status, first = await ask(gateway, "PUT", "/users/é", {"servers": ["s1"], "terms": {"max_level": "W2"}})
    assert (status, first["server"], first["level"]) == (200, "s1", "W2")
    _, moved = await ask(gateway, "PUT", "/users/é", {"servers": ["s2"]})
    assert (moved["server"], moved["level"], moved["steering"]) == ("s2", "W3", first["steering"])
    assert await ask(gateway, "PUT", "/users/é", {"servers": ["s2"]}) == (200, moved)
    async with peer(broker.url) as client:
        await client.events(join("roams", "s1"), "another")
        await client.assignment("roams")
        assert (await ask(gateway, "PUT", "/users/roams", {"servers": ["s1"]}))[1]["server"] == "s1"
        assert await ask(gateway, "DELETE", "/users/roams") == (204, None)
        await client.cleared("roams")
        gateway.kill()
        await gateway.start()
        assert await ask(gateway, "GET", "/users/é") == (200, moved)
        await client.send("servers/s2/state", {"endpoint": "new.example:1"})

        async def steered():
            return await host_for(gateway, first["steering"]) == "new.example"

        await until(steered, "the new host")
    broker.stop()
    daemon.stop()
    status, waiting = await ask(gateway, "PUT", "/users/late", HERE)
    assert (status, await host_for(gateway, waiting["steering"]), await steered()) == (202, None, True)
    assert [(await gateway.get(path))[0] for path in ("/healthz", "/readyz")] == [200, 503]
    await broker.start()
    await daemon.start()
    await until(lambda: host_for(gateway, waiting["steering"]), "the late one's server")


async def test_bad_input_and_strangers_are_answered_clearly(nats, start_daemon, start_gateway):
    daemon = await start_daemon(nats.url)
    gateway = await start_gateway(nats.url, "--max-users", 1, http_token="sesame")
    token = {"Authorization": "bearer sesame"}
    for path, body, status, field in (
        ("/users/u", b"{", 400, "payload"),
        ("/users/u", {"lat": 91, "lon": 0}, 400, "lat"),
        ("/users/u", HERE | {"terms": 3}, 400, "terms"),
        ("/users/u", HERE | {"terms": {"max_level": "W9"}}, 400, "terms.max_level"),
        ("/users/u", HERE | {"user": "v"}, 400, "user"),
        ("/users/a%2Fb", HERE, 400, "user"),
        ("/users/u", b" " * 70_000, 413, "payload"),
        ("/users/u", {"anywhere": "perhaps"}, 400, "anywhere"),
        ("/users/u", {"terms": {"priority": 2}}, 400, "lat"),
        ("/rooms/r", {}, 400, "members"),
        ("/rooms/r", {"members": {"u": HERE}, "terms": {}}, 400, "terms"),
        ("/rooms/r", {"members": {"a/b": HERE}}, 400, "members.a/b"),
        ("/rooms/r", {"members": {}}, 400, "members"),
        ("/rooms/r", {"members": {"u": 3}}, 400, "members.u"),
        ("/rooms/r", {"members": {"u": {"lat": 1}}}, 400, "members.u.lon"),
        ("/rooms/r", {"members": {"u": HERE | {"terms": {"room": "s"}}}}, 400, "members.u.terms.room"),
        ("/rooms/r", {"members": {"u": HERE | {"terms": {"max_level": "W9"}}}}, 400, "members.u.terms.max_level"),
        ("/rooms/r", {"members": {"u": HERE, "v": HERE}}, 429, "user"),
        ("/users/first", HERE, 200, None),
        ("/users/second", HERE, 429, "user"),
    ):
        answer = await ask(gateway, "PUT", path, body, **token)
        assert (answer[0], answer[1].get("field")) == (status, field), answer
    answer = await ask(gateway, "PUT", "/users/u", HERE, **token, **{"Content-Encoding": "gzip"})
    assert (answer[0], answer[1]["field"], (await daemon.status())["users"]) == (400, "payload", 1)
    assert (await headers_of(gateway, "/route/second", **token))["Edgealloc-Reason"] == "over_limit"
    assert (await ask(gateway, "GET", "/route/second?lat=91&lon=0", **token))[1]["field"] == "lat"
    for path in ("/users/first", "/route/first", "/metrics"):
        assert (await ask(gateway, "HEAD", path, **token))[0] == 200
    steering = (await ask(gateway, "GET", "/users/first", **token))[1]["steering"]
    for path, status in (
        ("/users/first", 401),
        ("/metrics", 401),
        ("/route/first", 401),
        ("/rooms/r", 401),
        ("/healthz", 200),
        (f"{steering}x", 404),
    ):
        assert (await ask(gateway, "GET", path))[0] == status
    async with aiohttp.request("GET", f"http://{gateway.http}{steering}?_HLS_pathway=cloud") as reply:
        assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (200, "*")
    headers = await headers_of(gateway, steering, Origin="https://page.example")
    assert [headers[f"Access-Control-Allow-{name}"] for name in ("Origin", "Credentials")] == [
        "https://page.example",
        "true",
    ]
    assert (await ask(gateway, "GET", f"{steering}?_HLS_pathway=cloud", **token))[1]["RELOAD-URI"] == steering
    proxied = {"X-Forwarded-For": "::1", "X-Forwarded-Proto": "https", "X-Forwarded-Prefix": "/gw", "Host": "a.example"}
    assert "RELOAD-URI" not in (await ask(gateway, "GET", f"{steering}?_HLS_pathway=a", **proxied))[1]
    grown = await ask(gateway, "GET", f"{steering}?_HLS_pathway=a&_HLS_pathway=a", **proxied)
    assert grown[1]["RELOAD-URI"] == f"https://a.example/gw{steering}"
    assert not any(secret in gateway.output for secret in ("sesame", steering[10:], "Traceback"))


@slow
async def test_a_user_who_asks_stays_and_one_who_does_not_leaves(nats, start_daemon, start_gateway):
    await start_daemon(nats.url)
    gateway = await start_gateway(nats.url, "--idle-s", 2)
    asks = (await ask(gateway, "PUT", "/users/asks", HERE))[1]["steering"]
    quiet = (await ask(gateway, "PUT", "/users/quiet", HERE | {"terms": {"max_level": "W1"}}))[1]

    async def one_is_left():
        return await host_for(gateway, asks) and await gateway.metric("edgealloc_gateway_users") == 1

    await until(one_is_left, "the quiet one to leave")
    assert [(await ask(gateway, "GET", f"/users/{user}"))[0] for user in ("asks", "quiet")] == [200, 404]
    assert (await ask(gateway, "GET", "/users/asks", Host="rebound.example"))[0] == 403
    assert await host_for(gateway, quiet["steering"]), "a player that has slept gets its seat back"
    assert (await ask(gateway, "GET", "/users/quiet"))[1]["level"] == "W1"
    await ask(gateway, "DELETE", "/users/quiet")
    assert (await ask(gateway, "GET", quiet["steering"]))[0] == 404
    await ask(gateway, "PUT", "/users/quiet", HERE)
    assert await host_for(gateway, quiet["steering"])


@pytest.mark.parametrize(
    ("flags", "words"), [((), "--topic, --serve"), (("--serve", "0.0.0.0:1"), "EDGEALLOC_HTTP_TOKEN")]
)
async def test_a_gateway_that_could_not_work_safely_does_not_start(tmp_path, flags, words):
    assert words in one_line(await run("edgealloc", "gateway", "g", *flags, cwd=tmp_path))
