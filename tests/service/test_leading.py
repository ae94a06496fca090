"""A leader that cannot hear, cannot commit, or has a store that goes back or splits."""

import asyncio
import getpass
import signal

import psycopg
import pytest

from edgealloc.client import Gateway
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from tests.service.test_standby import has_role, is_warm
from tests.support import HERE, join, peer, slow

QUICK = {"lease_s": 2, "keepalive_s": 2}


def sql(postgres, statement):
    with psycopg.connect(postgres.url, autocommit=True) as db:
        cursor = db.execute(statement)
        return cursor.fetchall() if cursor.description else None


async def warm(daemon):
    daemon.spawn()
    await until(lambda: is_warm(daemon), "the standby to be warm")
    return daemon


async def says(daemon, words):
    async def said():
        return words in ((await daemon.status()).get("problem") or "")

    await until(said, f"the problem {words!r}")


@slow
@pytest.mark.parametrize("how", ["cut", "silence"])
async def test_a_leader_that_alone_loses_the_broker_hands_over(nats, postgres, start_daemon, make_daemon, how):
    async with Proxy(nats.port) as line, peer(nats.url) as client:
        old = await start_daemon(line.url, "--state", postgres.url, **QUICK)
        new = await warm(make_daemon(nats.url, "--state", postgres.url, **QUICK))
        line.refusing = True
        getattr(line, how)()
        await client.events(join("u"))
        await client.assignment("u")
        await has_role(old, "standby")
        await says(old, "not warm: ")
        assert await new.ready()


@slow
async def test_when_nobody_can_reach_the_broker_the_lease_stays(nats, postgres, start_daemon, make_daemon):
    leader = await start_daemon(nats.url, "--state", postgres.url, **QUICK)
    standby = await warm(make_daemon(nats.url, "--state", postgres.url, **QUICK))
    nats.stop()
    await says(standby, "cannot reach")
    await until(lambda: sql(postgres, "SELECT expires < now() FROM edgealloc_leases") == [(True,)], "the lapse")
    await nats.start()
    await until(leader.ready, "the leader to be back")
    assert sql(postgres, "SELECT epoch FROM edgealloc_leases") == [(1,)]


@slow
async def test_a_leader_whose_commits_alone_fail_hands_over(nats, postgres, start_daemon, make_daemon):
    old = await start_daemon(nats.url, "--state", f"{postgres.url}?application_name=old", **QUICK)
    await warm(make_daemon(nats.url, "--state", postgres.url, **QUICK))
    sql(
        postgres,
        """CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF current_setting('application_name') = 'old' THEN RAISE disk_full; END IF; RETURN NEW; END $$;
        CREATE TRIGGER refuse BEFORE INSERT ON edgealloc_records FOR EACH ROW EXECUTE FUNCTION refuse()""",
    )
    async with peer(nats.url) as client:
        await client.events(join("u"))
        await client.assignment("u")
    await has_role(old, "standby")


@pytest.mark.parametrize("denied", ["edgealloc/#", pytest.param("edgealloc/gateways/+/events", marks=slow)])
async def test_a_daemon_that_can_no_longer_read_says_so_and_drops_nobody(
    start_mosquitto, start_daemon, tmp_path, denied
):
    rules = tmp_path / "acl"
    everything = "topic readwrite #\nuser daemon\ntopic readwrite #\n"
    rules.write_text(everything)
    broker = await start_mosquitto(f"user {getpass.getuser()}", f"acl_file {rules}")
    daemon = await start_daemon(broker.url, username="daemon", keepalive_s=1, gateway_grace_s=0.5)
    async with Gateway("g", broker.url) as gateway, peer(broker.url) as client:
        await gateway.join("u", **HERE)
        before = await client.assignment("u")
        readable = ("status", "daemon/#", "servers/#", "gateways/+/status") * (denied != "edgealloc/#")
        reads = "".join(f"topic read edgealloc/{topic}\n" for topic in readable)
        rules.write_text(f"topic readwrite #\nuser daemon\ntopic write #\n{reads}")
        broker.child.send_signal(signal.SIGHUP)
        await says(daemon, "let its user read and write edgealloc/#")
        await gateway.join("unheard", **HERE)
        rules.write_text(everything)
        broker.child.send_signal(signal.SIGHUP)
        await client.assignment("unheard")
        assert all(heard == before for heard in client.heard("users/u/assignment"))


@pytest.fixture
def replica(stack):
    return stack.enter_context(PostgresProcess())


@slow
@pytest.mark.parametrize("restarted", [False, True])
async def test_a_replica_that_lacks_the_last_commits_is_as_a_restore(nats, postgres, replica, start_daemon, restarted):
    async with Proxy(postgres.port) as line, peer(nats.url) as client:
        daemon = await start_daemon(nats.url, "--state", postgres.url.replace(str(postgres.port), str(line.port)))
        await client.events(join("u", "s1"))
        await client.assignment("u")
        await replica.copy_of(postgres)
        await client.events([join("u", "s2"), join("ghost")])
        lost = await client.assignment("u", lambda now: now["server"] == "s2")
        if restarted:
            daemon.kill()
        postgres.crash()
        await replica.promote()
        line.target_port = replica.port
        if restarted:
            await daemon.start()
        assert (await client.assignment("u", lambda now: now["server"] == "s1"))["rev"] > lost["rev"]
        if restarted:
            await client.cleared("ghost")


@slow
async def test_of_two_daemons_on_two_copies_of_a_state_one_gives_way(
    nats, postgres, replica, start_daemon, make_daemon
):
    first = await start_daemon(nats.url, "--state", postgres.url, **QUICK)
    await replica.copy_of(postgres)
    await replica.promote()
    second = make_daemon(nats.url, "--state", replica.url, **QUICK)
    second.spawn()
    await until(lambda: second.exit_code is not None, "the later one to end")
    assert "another copy of this state" in second.output
    await until(first.ready, "the first to serve")


@slow
async def test_the_databases_own_defaults_make_no_difference(nats, postgres, start_daemon, make_daemon):
    sql(postgres, "ALTER DATABASE postgres SET default_transaction_isolation = 'serializable'")
    sql(postgres, "ALTER DATABASE postgres SET idle_in_transaction_session_timeout = 1")
    await start_daemon(nats.url, "--state", postgres.url, lease_s=1)
    async with peer(nats.url) as client:
        await client.events([join(f"early{n}") for n in range(3000)])
        await client.assignment("early2999")
        await warm(make_daemon(nats.url, "--state", postgres.url, lease_s=1))
        for number in range(1500):
            await client.events(join(f"u{number}"))
            await asyncio.sleep(0)
        await client.assignment("u1499")
    assert "could not serialize" not in postgres.output
    assert sql(postgres, "SELECT epoch FROM edgealloc_leases") == [(1,)]
