"""The leader's connections: the main one, and those that some brokers need beside it."""

import contextlib
from collections.abc import Callable
from functools import partial

from edgealloc.mqtt.limits import turns_dots_into_levels
from edgealloc.mqtt.link import Link, Quota
from edgealloc.mqtt.wire import REFUSED, BrokerRefusedError, Identity, Message
from edgealloc.protocol.topics import DOTS, Topics
from edgealloc.system.host import host

_MOST_DOTS = 4  # in an id whose sender is told why it is refused


class Connections:
    """Opens and subscribes the links of one attempt. They stand and fall together, and the stack closes them."""

    def __init__(self, main: Link, name: str, topics: Topics, stack: contextlib.AsyncExitStack) -> None:
        self.main, self._name, self._topics, self._stack = main, name, topics, stack
        self.publishers: list[Link] = []  # for assignments; without any, the main link carries them
        self._splits_dots = False  # RabbitMQ turns a dot into a level of the topic
        self._shares_window = False  # NATS has one window for all of a session's subscriptions

    async def learn_habits(self, side: Link) -> bool:
        """Find out in what this broker differs from others. Return whether ids must do without dots."""
        self._splits_dots = await turns_dots_into_levels(side, f"{self._topics.daemon}/probe")
        if self._splits_dots and "." in self._topics.prefix:
            raise BrokerRefusedError(f"prefix: {self._topics.prefix} {DOTS}")
        # MQTT allows a space in a topic, and NATS does not.
        self._shares_window = await side.grants([f"{self._topics.daemon}/a b"], 0) == [REFUSED]
        return self._splits_dots

    def set_quota(self, quota: Quota) -> None:
        for link in (self.main, *self.publishers):
            link.quota = quota

    def another(self, suffix: str | None = None, *, durable: bool = False) -> Link:
        """Return a link to the same node, not yet open. Without a suffix, its client id is a new one."""
        identity = Identity(f"{self._name}-{suffix or host().token()}", durable=durable, busy=True)
        return Link(self.main.broker, self.main.node, identity, self.main.quota)

    async def _open_beside(self, side: Link) -> Link:
        await self._stack.enter_async_context(side)
        self.main.fall_with(side)
        return side

    async def open_publishers(self, count: int) -> None:
        for number in range(count if count > 1 else 0):
            # The id is the same in every release, so that each evicts its forerunner, and nothing older lands later.
            publisher = self.another(f"carrier-{number}")
            publisher.on_writable = self.main.on_writable
            self.publishers.append(await self._open_beside(publisher))

    async def subscribe(self, on_message: Callable[[Link, Message], None]) -> None:
        main, topics, inputs = self.main, self._topics, self._topics.inputs
        if not self._shares_window:
            senders = (inputs.events, inputs.server_state) if self._splits_dots else ()
            dotted = [each.replace("+", "+/" * n + "+") for each in senders for n in range(1, _MOST_DOTS + 1)]
            await main.grants([topics.daemon, *dotted], 0)
            await main.subscribe([*reversed(inputs), topics.status])
            return
        # When a shared window is full, NATS skips messages and sends them later, out of order. With a session for
        # each subscription, it waits instead.
        await main.grants([topics.daemon], 0)
        await main.subscribe([topics.status], 0)
        for topic in inputs.retained:
            kind, _, leaf = topics.parts(topic)
            side = self.another(f"{kind}-{leaf}", durable=True)
            side.on_message = partial(on_message, side)
            await self._open_beside(side)
            await side.subscribe([topic])
        await main.subscribe([inputs.events])

    async def drop_old_subscriptions(self) -> None:
        """Release 19c51a3 had all of them in the main session."""
        if self._shares_window:
            await self.main.unsubscribe(self._topics.inputs.retained)
