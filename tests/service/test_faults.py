"""Faults, met by a plain gateway that never answers a resync, so that only the daemon's own care helps."""

import asyncio
import sys

import psutil
import pytest

from edgealloc.client import Broker
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from edgealloc_sim.live.listener import read_retained
from tests.support import encoded, join, leave, peer, slow


async def retained(url):
    return {assignment.user: assignment for assignment in await read_retained(Broker(url), ["edgealloc"])}


async def test_events_sent_around_a_kill_are_all_applied(broker, start_daemon):
    daemon = await start_daemon(broker.url)
    async with peer(broker.url, ["edgealloc/users/+/assignment"]) as client:
        for number in range(600):
            await client.events(join(f"u{number}"))
            if number in (150, 400):
                daemon.kill()
                daemon.spawn()
        for number in range(600):
            await client.assignment(f"u{number}")
            revs = [assignment["rev"] for assignment in client.heard(f"users/u{number}/assignment")]
            assert revs == sorted(revs)


@slow
async def test_a_broker_rolled_back_while_the_daemon_was_dead_is_put_right(broker, start_daemon):
    daemon = await start_daemon(broker.url)
    async with peer(broker.url) as client:
        await client.events([join("stays"), join("leaves")])
        old = await client.assignment("leaves")
        await client.events(leave("leaves"))
        await client.cleared("leaves")
        kept = await client.assignment("stays")
    daemon.kill()
    broker.kill()
    broker.wipe()
    await broker.start()
    async with peer(broker.url) as client:
        await client.send("users/leaves/assignment", old, retain=True)
        await daemon.start()
        await client.cleared("leaves")
        assert await client.assignment("stays") == kept
        assert await client.hear("gateways/g/resync") == {"reason": "reconnect"}
    assert set(await retained(broker.url)) == {"stays"}


@pytest.mark.parametrize("returning", ["gateway", "daemon"])
@slow
async def test_an_old_value_that_the_broker_keeps_just_after_an_outage_is_put_right(broker, start_daemon, returning):
    daemon = await start_daemon(broker.url)
    async with peer(broker.url) as client:
        await client.events(join("u", "s1"))
        old = await client.assignment("u")
        await client.events(join("u", "s2"))
        new = await client.assignment("u", lambda assignment: assignment["server"] == "s2")
        if returning == "gateway":
            for status in (b"offline", b"online"):
                await client.send("gateways/g/status", status)
        else:
            daemon.kill()
            client.messages.clear()
            daemon.spawn()
            await client.assignment("u")
        client.messages.clear()
        await client.send("users/u/assignment", old, retain=True)  # as NATS does by itself, but rarely

        def mended():
            heard = client.heard("users/u/assignment")
            return old in heard and heard[-1] == new

        await until(mended, "the assignment to be repeated")


@slow
async def test_a_late_broker_gets_one_line_and_is_waited_for(kind, tmp_path, stack, make_daemon):
    late = stack.enter_context(BrokerProcess(kind, tmp_path / "late"))
    daemon = make_daemon(late.url)
    daemon.spawn()
    await until(lambda: "cannot reach" in daemon.output, "the complaint")
    assert [(await daemon.get(path))[0] for path in ("/healthz", "/readyz")] == [200, 503]
    await late.start()
    await until(daemon.ready, "the daemon to connect")
    assert daemon.output.count("start it, or correct the address") == 1


@slow
async def test_a_silent_broker_is_left_and_the_status_stays_online(broker, start_daemon):
    async with Proxy(broker.port) as proxy, peer(broker.url) as client:
        daemon = await start_daemon(proxy.url, keepalive_s=1)
        proxy.silence()
        await client.events(join("u"))
        await client.assignment("u")
        await client.send("status", {"status": "offline"}, retain=True)  # as a late will would
        await until(lambda: client.heard("status")[-2:] == [{"status": "offline"}, {"status": "online"}], "online")
        assert await daemon.metric("edgealloc_reconnects_total") >= 1


async def test_the_next_address_is_tried(nats, start_daemon):
    async with Proxy(nats.port) as first, peer(nats.url) as client:
        await start_daemon(f"{first.url},{nats.url}")
        first.refusing = True
        first.cut()
        await client.events(join("u"))
        assert (await client.assignment("u"))["server"]


@slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.parametrize("killed", [False, True])
async def test_with_the_disk_full_nothing_is_acknowledged_or_published(broker, start_daemon, killed):
    daemon = await start_daemon(broker.url)
    log_size = (daemon.folder / "edgealloc-state" / "state.sqlite3-wal").stat().st_size
    daemon.child.rlimit(psutil.RLIMIT_FSIZE, (log_size, psutil.RLIM_INFINITY))
    async with peer(broker.url) as client:
        await client.events(join("u"))
        await until(lambda: "is the disk full?" in daemon.output, "the complaint")
        assert not await daemon.ready()
        await client.send("sync", 1)
        await client.hear("sync")
        assert client.heard("users/u/assignment") == []
        if killed:
            daemon.kill()
            await daemon.start()
        else:
            daemon.child.rlimit(psutil.RLIMIT_FSIZE, (psutil.RLIM_INFINITY,) * 2)
        await client.assignment("u")
        await until(daemon.ready, "the daemon to be ready")


@slow
async def test_a_flood_past_the_backlog_limit_loses_nothing(broker, start_daemon):
    daemon = await start_daemon(broker.url, limits_backlog_bytes=300_000)
    async with peer(broker.url, ["edgealloc/users/+/assignment"]) as client:
        daemon.child.suspend()
        for number in range(900):
            client.link.publish("edgealloc/gateways/g/events", encoded(join(f"u{number}", padding="x" * 1000)))
        await client.link.flush()
        daemon.child.resume()
        await until(lambda: len({message.topic for message in client.messages}) == 900, "every assignment", 60)


@slow
async def test_other_gateways_are_answered_during_a_long_snapshot_and_its_own_events_wait(nats, start_daemon):
    daemon = await start_daemon(nats.url, keepalive_s=2)
    users = [join(f"u{n}") for n in range(8000)]
    filters = [f"edgealloc/users/{user}/assignment" for user in ("u7999", "u0", "other")]
    async with peer(nats.url, filters) as client:
        await client.events({"type": "snapshot", "users": users})
        await asyncio.gather(client.events(leave("u0")), client.events(join("other"), "h"))
        await client.cleared("u0")
        order = [message.topic.split("/")[2] for message in client.messages]
    assert order.index("other") < order.index("u7999") < len(order) - 1
    assert await daemon.metric("edgealloc_reconnects_total") == 0


@slow
async def test_a_long_queue_is_worked_off_without_a_complaint_about_access_rules(broker, start_daemon):
    daemon = await start_daemon(broker.url)
    daemon.stop()
    async with peer(broker.url, ["edgealloc/users/last/assignment"]) as client:
        moves = encoded([join("u", lon=144.963 + n / 1e5) for n in range(100)])
        for _ in range(3000):
            client.link.publish("edgealloc/gateways/g/events", moves)
        await client.events(join("last"))
        await daemon.start(120)
        await client.hear("users/last/assignment", timeout=120)
    assert "access rules" not in daemon.output
