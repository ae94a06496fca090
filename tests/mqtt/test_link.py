from random import Random

import pytest

from edgealloc.client import Broker, BrokerError, EdgeallocError
from edgealloc.mqtt.wire import Identity
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from tests.support import Peer, link_to, peer


async def test_only_what_was_acknowledged_is_not_delivered_again(broker):
    """This fails if paho's manual acknowledgement, which aiomqtt does not expose, stops working."""
    identity = Identity("durable", durable=True)
    first = Peer(link_to(broker.url, identity))
    async with first.link, peer(broker.url, ()) as sender:
        await first.link.subscribe(["edgealloc/t"])
        for number in (1, 2):
            await sender.send("t", number)
        await first.hear("t", lambda number: number == 2)
        first.link.ack(first.messages[0].packet)
        await first.send("sync", 0)
    second = Peer(link_to(broker.url, identity))
    async with second.link:
        await second.hear("t", lambda number: number == 2)
    assert set(second.heard("t")) == {2}


async def test_a_large_message_goes_through(broker):
    async with peer(broker.url) as client:
        await client.send("t", "x" * 7_000_000)
        await until(lambda: client.messages, "the message")
    assert len(client.messages[0].payload) == 7_000_002


@pytest.mark.parametrize("publishing", [True, False])
async def test_a_silent_broker_is_noticed(nats, publishing):
    async with Proxy(nats.port) as proxy, link_to(Broker(proxy.url, keepalive_s=1)) as link:
        proxy.silence()
        if publishing:
            link.publish("t", b"")
        with pytest.raises(BrokerError, match=r"confirmed nothing|stopped answering"):
            await link.last(30)


def test_later_addresses_inherit_the_scheme_and_the_user():
    nodes = Broker("mqtts://me%40home@one, two:1,[::1]")._nodes
    assert [(str(n.address), n.tls, n.username) for n in nodes] == [
        (address, True, "me@home") for address in ("one:8883", "two:1", "[::1]:8883")
    ]


@pytest.mark.parametrize(
    "url", ["mqtt://me:hunter2@host", "mqtt://me:hunter2/x@host", "http://host", "mqtt://", "a..b"]
)
def test_a_bad_address_is_refused_without_being_repeated(url):
    with pytest.raises(EdgeallocError, match="broker:") as caught:
        Broker(url)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("shortcuts", [True, False])
async def test_the_same_messages_arrive_with_and_without_the_shortcuts(broker, shortcuts):
    random = Random(1)
    payloads = [random.randbytes(random.choice([0, 1, 100, 130, 20_000, 70_000])) for _ in range(400)]
    client = Peer(link_to(broker.url, Identity("both-ways", busy=shortcuts)))
    async with client.link:
        await client.link.subscribe(["edgealloc/t"])
        for payload in payloads:
            client.link.publish("edgealloc/t", payload)
        await client.link.flush()
        await until(lambda: len(client.messages) == len(payloads), "every message")
        assert [message.payload for message in client.messages] == payloads
