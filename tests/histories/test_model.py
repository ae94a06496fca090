"""Each habit of the model broker that the simulation relies on, on a real broker."""

import contextlib

import pytest

from edgealloc.client import BrokerError
from edgealloc.mqtt.wire import REFUSED, Identity
from edgealloc_sim.lab.brokers import BrokerProcess
from edgealloc_sim.lab.process import until
from tests.support import Peer, link_to, peer

DURABLE = Identity("durable", durable=True)


@contextlib.asynccontextmanager
async def durable(url, *topics):
    client = Peer(link_to(url, DURABLE))
    async with client.link:
        if topics:
            await client.link.subscribe([f"edgealloc/{topic}" for topic in topics])
        yield client


async def test_mosquitto_has_a_window_and_a_queue_drops_the_rest_and_sends_again_in_order(start_mosquitto):
    broker = await start_mosquitto("max_inflight_messages 3", "max_queued_messages 5")
    async with peer(broker.url, ()) as sender:
        async with durable(broker.url, "t") as first:
            for number in range(20):
                await sender.send("t", number)
            await first.send("sync", 0)
            assert first.heard("t") == [0, 1, 2]
        async with durable(broker.url) as second:
            await until(lambda: len(second.messages) == 3, "the same three")
            second.link.on_message = lambda message: (second.messages.append(message), second.link.ack(message.packet))
            for message in second.messages[:]:
                second.link.ack(message.packet)
            await second.hear("t", lambda number: number == 7)
            await sender.send("t", "end")
            await second.hear("t", lambda last: last == "end")
    assert second.heard("t") == [*range(8), "end"]


async def test_mosquitto_counts_retained_messages_against_the_queue_only_at_qos_1(start_mosquitto):
    broker = await start_mosquitto("max_inflight_messages 2", "max_queued_messages 5")
    async with peer(broker.url, ()) as sender:
        for number in range(30):
            await sender.send(f"r/{number}", number, retain=True)
        async with durable(broker.url) as queued:
            queued.link.on_message = lambda message: (queued.messages.append(message), queued.link.ack(message.packet))
            await queued.link.subscribe(["edgealloc/r/+"])
            await until(lambda: len(queued.messages) >= 7, "what fits")
            await sender.send("r/end", "end")
            await queued.hear("r/end")
    assert len(queued.messages) < 10


async def test_a_packet_over_the_limit_ends_the_connection_and_publishes_the_will(start_mosquitto):
    broker = await start_mosquitto("max_packet_size 1000")
    async with peer(broker.url) as watcher, peer(broker.url, (), will=("edgealloc/will", b"1")) as sender:
        with pytest.raises(BrokerError, match="closed"):
            await sender.send("t", "x" * 2000)
        await watcher.hear("will")


async def test_nats_skips_a_message_when_another_subscription_has_filled_the_window(tmp_path, stack):
    broker = stack.enter_context(BrokerProcess("nats", tmp_path))
    broker.config = broker.config.replace("max_ack_pending: 1000", "max_ack_pending: 2")
    await broker.start()
    async with peer(broker.url, ()) as sender, durable(broker.url, "busy", "t") as client:
        for number in range(2):
            await sender.send("busy", number)
        await client.hear("busy", lambda number: number == 1)
        await sender.send("t", "first")
        await until(lambda: any(message.redelivered for message in client.messages), "NATS to send again")
        assert not client.heard("t")
        for message in client.messages[:2]:
            client.link.ack(message.packet)
        await sender.send("t", "second")
        await until(lambda: "first" in client.heard("t"), "the skipped message")
        assert next(m.redelivered for m in client.messages if m.payload == b'"first"')


async def test_only_nats_refuses_a_space_and_a_second_connection_evicts_the_first(broker):
    async with durable(broker.url) as first:
        assert (await first.link.grants(["edgealloc/a b"], 0) == [REFUSED]) == (broker.kind == "nats")
        async with durable(broker.url):
            with pytest.raises(BrokerError):
                await first.link.last(30)
