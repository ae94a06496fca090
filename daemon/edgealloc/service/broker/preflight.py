"""What the daemon finds out over a connection of its own, before it takes over the shared session."""

from collections.abc import Callable
from typing import NamedTuple

from edgealloc.mqtt.limits import turns_dots_into_levels
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import REFUSED, BrokerRefusedError, Message
from edgealloc.protocol.topics import DOTS, Topics

from .peers import Peers


class Traits(NamedTuple):
    """The habits in which brokers differ."""

    splits_dots: bool  # RabbitMQ turns a dot into a level of the topic
    shares_window: bool  # NATS has one window for all of a session's subscriptions


async def splits_dots(link: Link, topics: Topics) -> bool:
    found = await turns_dots_into_levels(link, f"{topics.daemon}/probe")
    if found and "." in topics.prefix:
        raise BrokerRefusedError(f"prefix: {topics.prefix} {DOTS}")
    return found


async def shares_window(link: Link, topics: Topics) -> bool:
    # MQTT allows a space in a topic, and NATS does not.
    return await link.grants([f"{topics.daemon}/a b"], 0) == [REFUSED]


async def fetch_retained(link: Link, topics: Topics, peers: Peers, on_input: Callable[[Link, Message], None]) -> None:
    """Pass on what gateways and servers have retained, and let `peers` hear what daemons say."""

    def hear(message: Message) -> None:
        if message.topic in peers.filters:
            peers.hear(link, message)
        elif message.retained:
            on_input(link, message)

    link.on_message = hear
    peers.forget()
    # At QoS 1, a broker's queue drops the retained messages that do not fit it. At QoS 0 they all come.
    await link.grants([*peers.filters, *topics.inputs.retained], 0)
