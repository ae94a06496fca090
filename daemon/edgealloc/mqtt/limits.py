"""What a broker cannot do. MQTT 3.1.1 gives no reasons, so they are found by trying one thing at a time."""

import asyncio
import contextlib
from collections.abc import Sequence

from edgealloc.system.host import host

from .address import Node
from .broker import Broker
from .link import Link
from .wire import REFUSED, BrokerClosedError, BrokerError, Identity, Message

ALLOW_QOS_1 = "allow QoS 1 (max_qos in Mosquitto), and check its access rules"
ALLOW_RETAIN = "allow them (retain_available in Mosquitto)"
_TRIES = 2  # once could be the network
_PROMPT_S = 0.5  # beyond a round trip. A cluster that is electing a leader also hangs up, but only after a timeout.


async def dropped_over(broker: Broker, node: Node, topic: str, payload: bytes, *, retain: bool = False) -> bool:
    """Return whether the broker lets us in, and then ends the connection over this publish, each time."""
    now = host().monotonic
    for _ in range(_TRIES):
        started = now()
        async with Link(broker, node, Identity(f"edgealloc-probe-{host().token()}")) as link:
            prompt = now() + (now() - started) + _PROMPT_S
            link.publish(topic, payload, retain=retain)
            try:
                await link.flush()
            except BrokerError as error:
                if isinstance(error, BrokerClosedError) and now() < prompt:
                    continue
            return False
    return True


async def find_limit(broker: Broker, node: Node, topic: str, payload: bytes) -> BrokerError | None:
    """Return what the broker lacks, if that is the trouble. The message is one that does no harm, retained or not."""
    where = f"the broker at {node.address}"
    with contextlib.suppress(BrokerError):
        if await dropped_over(broker, node, topic, payload):
            return BrokerError(f"{where} drops the connection over a publish at QoS 1 on {topic}; {ALLOW_QOS_1}")
        if await dropped_over(broker, node, topic, payload, retain=True):
            return BrokerError(f"{where} does not take retained messages; {ALLOW_RETAIN}")
    return None


async def echoes(link: Link, topics: Sequence[str], payload: bytes, seconds: float) -> set[str]:
    """Send a message through each of the topics. Return those on which the broker hands it back in time."""
    heard, all_back, before = set[str](), asyncio.Event(), link.on_message

    def hear(message: Message) -> None:
        if message.payload == payload:
            heard.add(message.topic)
            if len(heard) == len(granted):
                all_back.set()

    granted = [topic for topic, qos in zip(topics, await link.grants(topics, 0), strict=True) if qos != REFUSED]
    link.on_message = hear
    for topic in granted:
        link.publish(topic, payload)
    await link.flush()
    await link.wait(all_back, seconds if granted else 0)
    link.on_message = before
    return heard


async def turns_dots_into_levels(link: Link, under: str) -> bool:
    """RabbitMQ does. A topic with a dot then matches other filters than it should, and arrives under another name."""
    return bool(await echoes(link, [f"{under}/a.b"], host().token().encode(), 2) - {f"{under}/a.b"})
