import contextlib
import json

import psycopg

from edgealloc.client import Server
from edgealloc.mqtt.wire import BrokerError, Identity
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from tests.support import join, leave, link_to, one_line, peer, run, slow


async def has_role(daemon, role):
    await until(lambda: _role(daemon, role), f"the role {role}")


async def _role(daemon, role):
    return (await daemon.status()).get("role") == role


@slow
async def test_a_leader_cut_off_from_the_database_steps_down_and_harms_nothing(broker, postgres, make_daemon):
    async with Proxy(postgres.port) as line, peer(broker.url) as client:
        old = make_daemon(broker.url, "--state", postgres.url.replace(str(postgres.port), str(line.port)), lease_s=2)
        await old.start()
        new = make_daemon(broker.url, "--state", postgres.url, lease_s=2)
        new.spawn()
        await until(lambda: "standing by" in new.output, "the standby")
        await client.events(join("before"))
        before = await client.assignment("before")
        assert [await each.metric("edgealloc_leader") for each in (old, new)] == [1, 0]
        assert json.loads((await run("edgealloc", "status", "--http", new.http, "--json")).stdout)["role"] == "standby"
        assert await old.metric("edgealloc_reconnects_total") == 0

        line.refusing = True
        line.cut()
        await client.events(join("during"))
        await client.assignment("during")
        assert not await old.ready()
        line.refusing = False
        await has_role(old, "standby")
        await client.events(join("after"))
        await client.assignment("after")
        assert all(heard == before for heard in client.heard("users/before/assignment"))
        await client.hear("status", lambda status: status == {"status": "online"})
        assert await new.ready()


@slow
async def test_with_the_database_away_events_wait_and_are_answered_when_it_is_back(nats, postgres, start_daemon):
    daemon = await start_daemon(nats.url, "--state", postgres.url, lease_s=1)
    async with peer(nats.url) as client:
        postgres.crash()
        await client.events(join("u"))
        await client.hear("status", lambda status: status == {"status": "offline"})
        assert not await daemon.ready()
        assert client.heard("users/u/assignment") == []
        await postgres.start()
        await client.assignment("u")
        await until(daemon.ready, "the daemon to be ready")


@slow
async def test_what_a_stale_leader_disturbs_is_put_right(broker, start_daemon):
    await start_daemon(broker.url, client_id="shared")
    async with peer(broker.url) as client:
        await client.events(join("u"))
        true = await client.assignment("u")
        await client.send("users/u/assignment", true | {"server": "stale", "rev": 1}, retain=True)
        await client.assignment("u", lambda assignment: assignment["server"] == "stale")
        identity = Identity("shared", ("edgealloc/status", b'{"status": "offline"}'), durable=True)
        with contextlib.suppress(BrokerError):
            async with link_to(broker.url, identity) as intruder:
                await intruder.last(30)
        await client.assignment("u", lambda assignment: assignment == true)
        await client.events(join("after"))
        await client.assignment("after")
        await client.hear("status", lambda status: status == {"status": "online"})


@slow
async def test_a_daemon_carries_on_from_a_state_copied_into_postgresql(nats, postgres, start_daemon):
    old = await start_daemon(nats.url)
    async with peer(nats.url) as client:
        await client.events(join("u"))
        before = await client.assignment("u")
    copy = "edgealloc", "copy-state", old.folder / "edgealloc-state", postgres.url
    assert "stop it" in one_line(await run(*copy))
    old.stop()
    assert "copied" in (await run(*copy)).stdout
    new = await start_daemon(nats.url, "--state", postgres.url)
    assert json.loads((await new.get("/api/users/u"))[1])["assignment"] == before


async def is_warm(daemon):
    return (await daemon.status()).get("warm")


@slow
async def test_a_warm_standby_takes_over_from_a_dead_leader_without_waiting_out_the_lease(nats, postgres, make_daemon):
    old, new = (make_daemon(nats.url, "--state", postgres.url, lease_s=600) for _ in range(2))
    await old.start()
    async with peer(nats.url) as client, Server("s1", nats.url) as agent:
        await client.events([join("before"), join("leaves")])
        new.spawn()
        await until(lambda: is_warm(new), "the standby to be warm")
        await client.send("servers/s2/state", {"status": "cordoned"})
        await client.events([join("followed", servers={"s1": 5}, terms={"priority": 3}), leave("leaves")])
        await client.cleared("leaves")
        assert "warm, " in (await run("edgealloc", "status", "--http", new.http)).stdout
        routes = "/api/servers", "/api/users/before", "/api/users/followed"
        before = [json.loads((await old.get(route))[1]) for route in routes]
        old.kill()
        await until(new.ready, "the takeover")
        after = [json.loads((await new.get(route))[1]) for route in routes]
        assert (after[0], '"warm": true' in new.output) == (before[0], True)
        assert [user | {"history": []} for user in before[1:]] == after[1:]
        await client.events(join("after", "s1"))
        assert await agent.admit("after", 30)


@slow
async def test_a_standby_that_differs_or_has_missed_commits_says_so_and_loads_afresh(nats, postgres, make_daemon):
    leader = make_daemon(nats.url, "--state", postgres.url)
    await leader.start()
    standby = make_daemon(nats.url, "--state", postgres.url, cloud_endpoint="other:1")
    standby.spawn()
    await until(lambda: "differ from the leader's" in standby.output, "the difference")
    async with peer(nats.url) as client:
        standby.child.suspend()
        await client.events(join("missed", lat=0))
        await client.assignment("missed")
        with psycopg.connect(postgres.url, autocommit=True) as db:
            db.execute("DELETE FROM edgealloc_feed")
        standby.child.resume()
        await until(lambda: "missed commits" in standby.output, "the gap")
        assert await standby.metric("edgealloc_standby_warm") == 0
        leader.kill()
        await client.assignment("missed", lambda now: now["endpoint"] == "other:1")
    assert '"warm": true' not in standby.output
