import asyncio
import contextlib
import json
import sys

import pytest

from edgealloc.client import Gateway, Server
from edgealloc.client._roster import Residents
from edgealloc.protocol.messages import Roster
from edgealloc_sim.lab.process import Process, until
from edgealloc_sim.lab.proxy import Proxy
from tests.support import capacity, join, peer, run, slow


async def details(daemon, name):
    return json.loads((await daemon.get(f"/api/servers/{name}"))[1])


async def test_a_server_registers_follows_its_users_and_changes_itself(broker, start_daemon):
    await start_daemon(broker.url, servers=None)
    async with (
        Server("s", broker.url, capacity=capacity(8), endpoint="a:1") as server,
        contextlib.aclosing(server.changes()) as changes,
        Gateway("g", broker.url) as gateway,
        peer(broker.url) as client,
    ):
        await gateway.join("u", servers={"s": 9}, terms={"labels": {"gpu": "a10"}})
        await client.assignment("u", lambda now: now.get("reason") == "no_match")
        await server.update(labels={"gpu": "a10"}, endpoint="b:2")
        assert await anext(changes) == ("u", "W3")
        await server.update(capacity={"cpu": 2})
        assert await anext(changes) == ("u", "W2")
        await client.assignment("u", lambda now: (now["level"], now["endpoint"]) == ("W2", "b:2"))
        topics = [message.topic.rpartition("/")[2] for message in client.messages if b'"W3"' in message.payload]
        assert topics[:2] == ["roster", "assignment"]
        assert (dict(server.users), await server.admit("stranger", 0.01)) == ({"u": "W2"}, None)
        await gateway.leave("u")
        assert await anext(changes) == ("u", None)
        assert (dict(server.users), await server.admit("u", 0)) == ({}, "W2")


@slow
async def test_flaps_and_restarts_move_nobody_and_a_drain_outlasts_them(broker, start_daemon):
    daemon, names = await start_daemon(broker.url, servers=None), ["a", "b", "c"]
    async with contextlib.AsyncExitStack() as stack:
        proxy = await stack.enter_async_context(Proxy(broker.port))
        servers = [await stack.enter_async_context(Server(name, proxy.url, capacity=capacity(35))) for name in names]
        gateway = await stack.enter_async_context(Gateway("g", broker.url))
        await until(lambda: all(server._roster.current for server in servers), "the servers")
        for number in range(9):
            await gateway.join(f"u{number}", servers=names)
        await gateway.join("pinned", servers=["a"], terms={"pinned": True})
        await until(lambda: sum(len(server.users) for server in servers) == 10, "the rosters")
        before, moves = [dict(server.users) for server in servers], await daemon.metric("edgealloc_moves_total")

        async def come_back():
            await until(lambda: not any(server._roster.current for server in servers), "the loss to show")
            proxy.refusing = False
            await until(lambda: all(server._roster.current for server in servers), "the servers to be back")

        for _ in range(3):
            proxy.refusing = True
            proxy.cut()
            await come_back()
        proxy.refusing = True
        broker.stop()
        await broker.start()
        await come_back()
        assert await daemon.metric("edgealloc_moves_total") == moves
        assert [dict(server.users) for server in servers] == before

        assert (await run("edgealloc", "server", "a", "drain", "--broker", broker.url)).returncode == 0
        daemon.kill()
        proxy.refusing = True
        proxy.cut()
        await daemon.start()
        await come_back()
        await until(lambda: list(servers[0].users) == ["pinned"], "the drain")
        assert [(await details(daemon, "a"))[key] for key in ("status", "health")] == ["draining", "online"]


@slow
@pytest.mark.parametrize("how", ["killed", "frozen", "drained"])
async def test_a_server_that_goes_is_emptied(nats, start_daemon, how):
    daemon = await start_daemon(nats.url, server_grace_s=0.3 if how != "drained" else 600)
    async with Proxy(nats.port) as proxy, peer(nats.url) as client:
        options = {
            "capacity": capacity(99),
            "heartbeat_s": 0.3 if how == "frozen" else None,
            "drain_s": 30 * (how == "drained"),
        }
        async with Server("s", proxy.url, **options) as server:
            await until(lambda: server._roster.current, "the registration")
            await client.events(join("u", "s", "s1"))
            await client.assignment("u", lambda now: now["server"] == "s")
            if how != "drained":
                proxy.refusing = True
                proxy.cut() if how == "killed" else proxy.silence()
                await client.assignment("u", lambda now: now["server"] == "s1")
                assert "1 offline (s)" in (await run("edgealloc", "status", "--http", daemon.http)).stdout
                problems = json.loads((await daemon.get("/map/problems"))[1])["rows"]
                assert [(row["id"], row["kind"], row["users"]) for row in problems] == [("s", "offline", 0)]
        await client.assignment("u", lambda now: now["server"] == "s1")


async def test_a_drained_server_stays_for_devices_that_hear_late_unless_its_time_is_up(nats, start_daemon):
    async def is_cut_short(name, **options):
        server = Server(name, nats.url, capacity=capacity(99), **options)
        async with peer(nats.url) as client, server:
            await until(lambda: server._roster.current, "the registration")
            await client.events(join(name, name, "s1"))
            assert await server.admit(name, 30)
            assert await server.drain(30)
        return bool(await server.admit(name))

    await start_daemon(nats.url)
    cases = is_cut_short("a", handover_s=0.5, drain_s=600), is_cut_short("b", handover_s=600, drain_s=2)
    assert await asyncio.gather(*cases) == [False, True]


@pytest.mark.parametrize(
    "options", [{"lat": 1}, {"capacity": {"cpu": -1}}, {"labels": {"a": []}}, {"heartbeat_s": -1}, {"handover_s": -1}]
)
def test_a_bad_value_raises_at_once(options):
    with pytest.raises(ValueError, match=r"lat|cpu|labels|heartbeat_s|handover_s"):
        Server("s", **options)


async def test_a_roster_notices_a_gap_and_drops_nobody_until_a_full_one_is_whole():
    roster = Residents()
    assert roster.hear(Roster(1, {"a": "W1", "b": "W1"}, full=True))
    assert not roster.hear(Roster(3, {"c": "W2"}))
    assert not roster.current
    roster.hear(Roster(4, {"c": "W2"}, full=True, more=True))
    assert set(roster.users) == set("abc")
    roster.hear(Roster(5, {"a": "W3"}))
    assert (roster.users, roster.current) == ({"a": "W3", "c": "W2"}, True)


async def test_a_drain_is_not_done_until_the_daemon_has_confirmed_it(nats, start_daemon):
    daemon = await start_daemon(nats.url)
    async with Server("s", nats.url, capacity=capacity(9)) as server:
        await until(lambda: server._roster.current, "the registration")
        daemon.child.suspend()
        try:
            assert not await server.drain(0.3)
        finally:
            daemon.child.resume()
        assert await server.drain(30)


PROGRAM = """
import asyncio, signal, sys
from edgealloc.client import Server
if sys.argv[2] == "own":
    signal.signal(signal.SIGTERM, lambda *_: print("mine", flush=True))
async def main():
    async with Server(sys.argv[2], sys.argv[1], capacity=dict(cpu=99, ram=99, storage=99, bandwidth=99), drain_s=30):
        await asyncio.Future()
asyncio.run(main())
"""


async def test_sigterm_drains_unless_the_program_has_a_handler(nats, start_daemon, tmp_path):
    daemon = await start_daemon(nats.url, server_grace_s=600)
    await asyncio.gather(*(terminate(nats, daemon, tmp_path / handler, handler) for handler in ("none", "own")))


async def terminate(nats, daemon, log, handler):
    """The server and its user are named after the handler."""
    with Process([sys.executable, "-c", PROGRAM, nats.url, handler], log) as program:
        async with peer(nats.url) as client:
            program.spawn()
            await client.hear(f"servers/{handler}/roster")
            await client.events(join(handler, handler, "s1"))
            await client.assignment(handler, lambda now: now["server"] == handler)
            program.child.terminate()
            if handler == "own":
                await until(lambda: "mine" in program.output, "the handler")
                assert (program.exit_code, (await details(daemon, handler))["life"]) == (None, "online")
                program.kill()
            else:
                await client.assignment(handler, lambda now: now["server"] == "s1")
                await until(lambda: program.exit_code is not None, "the end")


@slow
async def test_two_runs_that_overlap_move_nobody(broker, start_daemon):
    daemon = await start_daemon(broker.url, servers=None, server_grace_s=3)
    endings = "the old one stops", "the old one is killed", "the new one stops"
    await asyncio.gather(*(overlap(broker, f"s{n}", f"u{n}", ending) for n, ending in enumerate(endings)))
    assert "crashing" not in daemon.output


async def overlap(broker, server, user, ending):
    errors = []
    old, new = (
        Server(
            server,
            broker.url,
            capacity=capacity(9),
            endpoint=name,
            heartbeat_s=beat_s,
            drain_s=drain_s,
            on_error=errors.append,
        )
        for name, beat_s, drain_s in (("old", 0.2, 60), ("new", 60, 0))
    )

    def statuses():
        return [message.payload for message in client.messages if message.topic.endswith(f"/{server}/status")]

    async with peer(broker.url) as client, old:
        await client.events(join(user, server))
        await client.assignment(user, lambda assignment: assignment["endpoint"] == "old")
        async with new:
            await until(lambda: len(client.heard(f"servers/{server}/errors")) > 5, "the old run to be told")
            assert client.heard(f"users/{user}/assignment")[-1]["endpoint"] == "new"
            assert (old.users, len(errors)) == ({user: "W3"}, 1)
            if ending != "the new one stops":
                await old.__aexit__()
                assert b"offline" not in statuses()
                if ending == "the old one is killed":
                    await client.send(f"servers/{server}/status", b"offline", retain=True)
                    await until(lambda: b"offline" in statuses()[:-1] and statuses()[-1] == b"online", "its answer")
        if ending == "the new one stops":
            await client.assignment(user, lambda assignment: assignment["endpoint"] == "old")
            await old.__aexit__(RuntimeError)
        assert {assignment["server"] for assignment in client.heard(f"users/{user}/assignment")[1:]} == {server}


async def test_refusals_and_a_load_that_cannot_be_had_are_reported_once_and_the_beats_go_on(nats, start_daemon):
    await start_daemon(nats.url)
    refusals = asyncio.Queue()
    async with Server("s", nats.url, capacity={"gpu": 1}, on_error=refusals.put_nowait):
        assert "capacity.gpu" in await refusals.get()
    loads, errors = iter([0.25, None, float("nan"), float("nan"), -1, 0.5]), []
    options = {"heartbeat_s": 0.05, "load": lambda: next(loads), "on_error": errors.append}
    async with peer(nats.url) as client, Server("s1", nats.url, **options):
        await until(lambda: len(errors) == 3 and "measured_load" not in client.heard("servers/s1/state")[-1], "errors")
        await until(lambda: len(client.heard("servers/s1/state")) > 10, "more beats")
        sent = [state["measured_load"] for state in client.heard("servers/s1/state") if "measured_load" in state]
    assert (sent, len(errors)) == ([0.25, 0.5], 3)
