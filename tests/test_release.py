"""The first promise and the second, against the released program itself, installed from this repository's history."""

import asyncio
import json
import re
import subprocess
import sys

import pytest
from filelock import FileLock

from edgealloc.client import Gateway, Server
from edgealloc_sim.lab.daemon import GatewayProcess
from edgealloc_sim.lab.process import until
from tests.gateway.asking import ask, host_for
from tests.support import HERE, ROOT, capacity, join, peer, require, run, slow

FIRST, LAST = "19c51a3", "064c479"
WITH_GATEWAY = "321b863"  # release 0.3.0
first_only = pytest.mark.parametrize("commit", [FIRST], indirect=True)
CLIENT = """
import asyncio, sys
from edgealloc.client import Gateway, watch
async def main():
    async with Gateway("old", sys.argv[1], on_error=sys.exit) as gateway:
        await gateway.join("u", lat=-37.8136, lon=144.9631)
        async for assignment in watch("u", sys.argv[1]):
            if assignment is None:
                break
            print(assignment.level, sys.modules["edgealloc"].__file__)
            await gateway.leave("u")
asyncio.run(main())
"""


@pytest.fixture(scope="session", params=[FIRST, LAST])
def commit(request):
    return request.param


@pytest.fixture(scope="session")
def release(commit, tmp_path_factory):
    return installed(commit, tmp_path_factory)


def installed(commit, tmp_path_factory):
    """Return the variables under which Python runs a release."""
    shared = tmp_path_factory.getbasetemp().parent / f"release-{commit}"
    with FileLock(f"{shared}.lock"):
        if not (shared / "site" / "edgealloc_sim").exists():
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
            require(archive.returncode == 0, f"The history with commit {commit}")
            (shared / "source").mkdir(parents=True, exist_ok=True)
            subprocess.run(["tar", "-x"], input=archive.stdout, cwd=shared / "source", check=True)
            flags = "--no-deps", "--no-index", "--no-build-isolation", "--target", shared / "site"
            subprocess.run([sys.executable, "-m", "pip", "install", "-q", *flags, shared / "source"], check=True)
    return {"PYTHONPATH": str(shared / "site")}


@pytest.fixture
def start_release(commit, release, make_daemon):
    async def start(*arguments, **options):
        daemon = make_daemon(*arguments, **options)
        daemon.variables |= release
        await daemon.start()
        assert ("health" in await daemon.status()) == (commit == LAST)
        assert b'"life"' not in (await daemon.get("/api/servers/s1"))[1], "it is really the release"
        return daemon

    return start


@slow
@pytest.mark.parametrize("kind", ["mosquitto", "nats"], indirect=True)
async def test_the_released_replay_and_client_work_against_this_daemon(broker, release, start_daemon, tmp_path):
    daemon = await start_daemon(broker.url, servers=None)
    await run("edgealloc_sim", "generate", "--scenario", "mixed", "--users", 60, cwd=tmp_path, **release)
    flags = "--broker", broker.url, "--rate", 1500, "--json"
    result = await run("edgealloc_sim", "replay", "trace.jsonl", *flags, cwd=tmp_path, **release)
    figures = json.loads(result.stdout)
    assert (figures["audit"]["passed"], figures["errors"]) == (True, [])
    assert "role" in (await run("edgealloc", "status", "--http", daemon.http, cwd=tmp_path, **release)).stdout
    command = [sys.executable, "-c", CLIENT, broker.url]
    result = await asyncio.to_thread(subprocess.run, command, env=release, capture_output=True, text=True, timeout=60)
    assert (result.returncode, release["PYTHONPATH"] in result.stdout) == (0, True), result.stderr


@slow
@pytest.mark.parametrize("store", ["sqlite", "postgres"])
async def test_a_released_daemons_state_and_queue_are_taken_over_whole(
    nats, postgres, start_release, start_daemon, tmp_path, store
):
    state = postgres.url if store == "postgres" else tmp_path / "state"
    old = await start_release(nats.url, "--state", state)
    async with peer(nats.url) as client:
        await client.send("servers/s2/state", {"status": "cordoned", "seq": 7})
        await client.events([join(f"u{n}", boot="b", seq=2 * n + 1) for n in range(40)])
        await client.assignment("u39")
        before = {f"u{n}": json.loads((await old.get(f"/api/users/u{n}"))[1])["assignment"] for n in range(40)}
        old.stop()
        await client.events([join("queued", lat=0), join("u39", lat=0, boot="b", seq=2)])
        await client.send("servers/s1/state", {"status": "cordoned"})
        new = await start_daemon(nats.url, "--state", state)
        await client.assignment("queued")
        assert {name: json.loads((await new.get(f"/api/users/{name}"))[1])["assignment"] for name in before} == before

        async def both_cordoned():
            return len(re.findall(rb'"status": ?"cordoned"', (await new.get("/api/servers"))[1])) == 2

        await until(both_cordoned, "the queued report")


@first_only
async def test_this_client_works_against_the_released_daemon_which_misreads_no_part(nats, start_release):
    old, errors = await start_release(nats.url), []
    gateway = Gateway("g", nats.url, message_bytes=4000, on_error=errors.append)
    for number in range(300):
        await gateway.join(f"u{number}", **HERE)
    async with peer(nats.url) as client, gateway:
        await client.assignment("u299")
        await client.hear("gateways/g/errors", lambda error: "beat" in error["error"])
        assert ((await old.status())["users"], errors) == (300, [])
        assert all(message.payload for message in client.messages)


@slow
async def test_this_client_gets_its_users_and_errors_from_a_released_daemon(commit, nats, start_release):
    await start_release(nats.url)
    errors = asyncio.Queue()
    async with (
        peer(nats.url) as client,
        Gateway("g", nats.url, on_error=errors.put_nowait) as gateway,
        Server("s", nats.url, capacity=capacity(99)) as server,
    ):
        await client.hear("servers/s/state")
        await gateway.join("u", servers=["s", "s1"])
        await client.assignment("u")
        if commit == LAST:  # the first had neither rosters nor terms
            assert await server.drain(30)
            await client.assignment("u", lambda now: now["server"] == "s1")
            await gateway.join("v", **HERE, terms={"max_level": "W9"})
            assert "max_level" in await errors.get()


@slow
async def test_this_daemon_gives_way_to_a_released_one(nats, start_release, make_daemon):
    old = await start_release(nats.url)
    new = make_daemon(nats.url)
    new.spawn()
    await until(lambda: new.exit_code is not None, "the later one to end")
    assert ("gives way" in new.output, await old.metric("edgealloc_reconnects_total")) == (True, 0)


@slow
async def test_a_rolling_upgrade_and_the_way_back(commit, nats, postgres, start_release, make_daemon):
    old = await start_release(nats.url, "--state", postgres.url)
    new = make_daemon(nats.url, "--state", postgres.url)
    new.spawn()
    await until(lambda: ("standbys cannot follow" if commit == FIRST else "is warm") in new.output, "the standby")
    async with peer(nats.url) as client:
        await client.events(join("before", "s1"))
        before = await client.assignment("before")
        assert await old.ready()
        old.stop()
        await client.events(join("during", "s2", terms={"priority": 2}))
        await client.assignment("during")
        new.stop()
        await old.start()
        assert (await old.status())["users"] == 2
        assert all(heard == before for heard in client.heard("users/before/assignment"))


@slow
async def test_a_gateway_of_0_3_works_beside_a_new_one_and_its_tickets_outlast_its_upgrade(
    nats, start_daemon, tmp_path_factory, tmp_path, stack
):
    daemon = await start_daemon(nats.url, gateway_grace_s=1)
    old, new = (
        stack.enter_context(GatewayProcess(tmp_path / name, name, "--broker", nats.url, ticket_key="shared"))
        for name in ("old", "new")
    )
    upgraded, old.variables = old.variables, installed(WITH_GATEWAY, tmp_path_factory)
    await asyncio.gather(old.start(), new.start())
    assert (await ask(old, "GET", "/rooms/r"))[1]["error"].startswith("404"), "it is really the release"
    first = (await ask(old, "PUT", "/users/u", {"servers": ["s1"], "terms": {"max_level": "W2"}}))[1]
    await ask(old, "PUT", "/users/roams", {"servers": ["s1"]})
    assert (await ask(new, "GET", "/users/u"))[1]["rev"] == first["rev"]
    assert (await ask(new, "PUT", "/users/roams", {"servers": ["s2"]}))[1]["server"] == "s2"
    await ask(old, "DELETE", "/users/roams")  # as it would when the user falls silent there
    old.stop()

    async def released():
        return (await daemon.status())["users"] == 1

    await until(released, "the end of its grace time")
    old.variables = upgraded
    await old.start()
    assert await host_for(old, first["steering"]) == "edge1.example.net"
    reload = (await ask(old, "GET", first["steering"]))[1]["RELOAD-URI"]
    await until(lambda: host_for(new, f"/steering/{reload}"), "the other gateway to take its new ticket")
    assert [(await ask(new, "GET", f"/users/{user}"))[1]["level"] for user in ("u", "roams")] == ["W2", "W3"]
    await ask(new, "DELETE", "/users/u")
    old.kill()
    await old.start()  # its file's users are told to the daemon only once
    assert (await ask(old, "GET", "/users/u"))[0] == (await ask(old, "GET", first["steering"]))[0] == 404


@slow
@pytest.mark.parametrize("commit", [WITH_GATEWAY], indirect=True)
async def test_the_daemon_of_0_3_releases_shared_users_and_a_new_gateway_asks_for_its_upgrade(
    nats, release, make_daemon, tmp_path, stack
):
    daemon = make_daemon(nats.url, gateway_grace_s=1)
    gateway = stack.enter_context(GatewayProcess(tmp_path, "g", "--broker", nats.url))
    await asyncio.gather(daemon.start(), gateway.start())
    await ask(gateway, "PUT", "/rooms/r", {"members": {"u": {"anywhere": True}}})
    async with peer(nats.url) as client:
        daemon.stop()
        daemon.variables |= release
        await daemon.start()
        await client.cleared("u")
    await until(lambda: "upgrade it first" in gateway.output, "the advice")
    assert not await gateway.ready()
