"""Brokers as people leave them: small queues, small packets, slow links and quotas."""

import asyncio
import contextlib
import json

import pytest

from edgealloc.client import Broker, BrokerError, Gateway, watch
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from tests.support import HERE, capacity, encoded, join, leave, peer, slow


async def has_users(daemon, count, timeout=60):
    async def there():
        return (await daemon.status()).get("users") == count

    await until(there, f"{count} users", timeout)


@slow
async def test_a_tail_that_a_full_queue_dropped_is_recovered(start_mosquitto, start_daemon):
    broker = await start_mosquitto()
    daemon = await start_daemon(broker.url)
    async with Gateway("g", broker.url, batch=1) as gateway:
        await gateway.join("first", **HERE)
        await has_users(daemon, 1)
        daemon.child.suspend()
        for number in range(1500):
            await gateway.join(f"u{number}", **HERE)
        await gateway.flush()
        daemon.child.resume()
        await has_users(daemon, 1501)
    assert await daemon.metric("edgealloc_reconnects_total") == 0


async def test_a_burst_beside_server_reports_leaves_no_ghost_on_nats(nats, start_daemon):
    daemon = await start_daemon(nats.url)
    async with peer(nats.url, ["edgealloc/users/end/assignment"]) as client:
        daemon.child.suspend()
        for _ in range(5):
            await client.send("servers/s1/state", {"endpoint": "x"})
        for event in (join, leave):
            for number in range(1200):
                client.link.publish("edgealloc/gateways/g/events", encoded(event(f"u{number}")))
        await client.events(join("end"))
        daemon.child.resume()
        await client.assignment("end")
    assert await daemon.metric('edgealloc_events_total{outcome="applied",type="leave"}') == 1200
    assert (await daemon.status())["users"] == 1


@slow
@pytest.mark.parametrize("limit", [131_072, 20_000])
async def test_a_snapshot_passes_a_small_broker_and_clears_nobody(start_mosquitto, start_daemon, limit):
    broker, errors = await start_mosquitto(f"max_packet_size {limit}"), []
    daemon = await start_daemon(broker.url)
    async with Proxy(broker.port) as proxy, Gateway("g", proxy.url, on_error=errors.append) as gateway:
        for number in range(5000):
            await gateway.join(f"u{number}", **HERE)
        await has_users(daemon, 5000)
        async with peer(broker.url, ["edgealloc/users/u4999/assignment"]) as device:
            proxy.cut()
            await gateway.leave("u0")
            await has_users(daemon, 4999)
            assert None not in device.heard("users/u4999/assignment")
    assert any("message_bytes" in error for error in errors) == (limit < 100_000)


@slow
async def test_a_snapshot_that_takes_many_keep_alives_completes(start_mosquitto, start_daemon):
    broker = await start_mosquitto()
    daemon = await start_daemon(broker.url)
    async with Proxy(broker.port, bytes_per_s=125_000) as proxy:
        gateway = Gateway("g", Broker(proxy.url, keepalive_s=2))
        for number in range(12_000):
            await gateway.join(f"u{number}", **HERE)
        async with gateway:
            await has_users(daemon, 12_000)
    assert await daemon.metric('edgealloc_events_total{outcome="applied",type="status"}') <= 3


async def test_more_retained_states_than_the_queue_holds_all_arrive(start_mosquitto, start_daemon):
    broker = await start_mosquitto()
    async with peer(broker.url, ()) as client:
        for number in range(1500):
            client.link.publish(f"edgealloc/servers/n{number}/state", encoded({"capacity": capacity(9)}), retain=True)
        await client.link.flush()
    daemon = await start_daemon(broker.url, servers=None, limits_server_series=10)

    async def all_there():
        return await daemon.metric("edgealloc_servers") == 1500

    await until(all_there, "every server")
    assert (await daemon.get("/metrics"))[1].count(b"{server=") == 3 * 10  # series for each server that has any
    assert "access rules" not in daemon.output


@slow
@pytest.mark.parametrize(("line", "cause"), [("retain_available false", "retained messages"), ("max_qos 0", "QoS 1")])
async def test_what_a_broker_lacks_is_named(start_mosquitto, make_daemon, line, cause):
    broker = await start_mosquitto(line)
    daemon = make_daemon(broker.url)
    daemon.spawn()
    await until(lambda: cause in daemon.output, "the cause")
    assert cause.encode() in (await daemon.get("/readyz"))[1]
    with pytest.raises(BrokerError, match=cause):
        await Gateway("g", broker.url, timeout=2).__aenter__()


@slow
async def test_other_joins_pass_a_long_job_through_a_small_window_and_a_kill_loses_nothing(
    start_mosquitto, start_daemon
):
    broker = await start_mosquitto()
    daemon = await start_daemon(broker.url, publish_rate=2000)
    watched = [f"edgealloc/users/{user}/assignment" for user in ("o59", "u7999")]
    async with peer(broker.url, watched) as client:
        await client.events([join(f"u{number}") for number in range(8000)])
        for number in range(60):
            await client.events(join(f"o{number}"), "h")
        await client.assignment("o59")
        assert not client.heard("users/u7999/assignment")
        daemon.kill()
        daemon.variables.clear()
        await daemon.start()
        await has_users(daemon, 8060)


async def test_the_window_and_the_rate_are_kept(nats, start_daemon):
    await start_daemon(nats.url, max_in_flight=2, publish_rate=100)
    async with peer(nats.url, ["edgealloc/users/+/assignment"]) as client:
        started = asyncio.get_running_loop().time()
        await client.events([join(f"u{number}") for number in range(100)])
        await until(lambda: len({message.topic for message in client.messages}) == 100, "every assignment")
        assert asyncio.get_running_loop().time() - started > 0.95  # a floor, which a slow machine cannot break


@slow
async def test_on_several_connections_a_roster_still_comes_first_and_a_kill_loses_nothing(broker, start_daemon):
    daemon = await start_daemon(broker.url, publish_connections=4)
    async with peer(broker.url) as client:
        await client.send("servers/big/state", {"capacity": dict.fromkeys(PAPER_MODEL.resources, 9999), "roster": True})
        await client.hear("servers/big/roster")
        for number in range(200):
            await client.events(join(f"u{number}", "big"))
        await client.assignment("u199")
        daemon.kill()
        await daemon.start()
        for number in range(200):
            await client.assignment(f"u{number}")
        listed = set()
        for message in client.messages:
            if message.topic.endswith("/roster"):
                listed |= json.loads(message.payload)["users"].keys()
            elif message.topic.endswith("/assignment"):
                assert message.topic.split("/")[2] in listed


async def test_the_id_star_hears_only_its_own_assignment(nats, start_daemon):
    await start_daemon(nats.url)
    async with peer(nats.url) as client, contextlib.aclosing(watch("*", nats.url)) as device:
        await client.events(join("other"))
        await client.assignment("other")
        hearing = asyncio.create_task(anext(device))
        for number in range(1000):
            await client.events(join("*", "s1" if number % 2 else "s2"))
            if (await asyncio.wait([hearing], timeout=0.1))[0]:
                break
        assert hearing.result().user == "*"


async def test_nats_admin_for_a_single_server_says_so(tmp_path, stack, start_daemon):
    broker = stack.enter_context(BrokerProcess("nats", tmp_path))
    broker.config = broker.config.replace("127.0.0.1:-1", broker.admin_url.removeprefix("nats://"))
    await broker.start()
    daemon = await start_daemon(broker.url, nats_admin=broker.admin_url)
    await until(lambda: "not clustered" in daemon.output, "the complaint")
