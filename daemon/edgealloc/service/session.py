"""The leader's MQTT session: look for a rival, subscribe, prove the access rules, say `online`, and keep saying it."""

import asyncio
import contextlib
from functools import partial

import structlog

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.limits import turns_dots_into_levels
from edgealloc.mqtt.link import Link, Quota
from edgealloc.mqtt.reconnect import client_id, stay_connected
from edgealloc.mqtt.wire import REFUSED, BrokerError, BrokerRefusedError, Identity, Message
from edgealloc.protocol.messages import OFFLINE, ONLINE, Claim
from edgealloc.protocol.topics import DOTS, SELF
from edgealloc.system.host import host

from .lease import Lease
from .markers import is_marker
from .pipeline import Pipeline
from .rivals import OLD_CALL, Rivals
from .sweep import find_unknown_users
from .timings import Timings

log = structlog.get_logger()
_ECHO_S = 5
_REMIND_S = 60
_CLAIM_EVERY_S = 1.0
_TIDY_AFTER_S = 10.0  # by then the gateways have answered, and a queue from before the start has been worked off


class SupersededError(Exception):
    """Devices may have heard revs that this state knows nothing of."""

    def __init__(self, rev: int) -> None:
        self.rev = rev


class Session:
    def __init__(self, broker: Broker, pipeline: Pipeline, lease: Lease, timings: Timings, own: Claim) -> None:
        self._broker, self._pipeline, self._lease, self._timings = broker, pipeline, lease, timings
        self._engine = pipeline.engine
        settings, self._topics = self._engine.settings, self._engine.topics
        self._name = settings.client_id or client_id("daemon", settings.prefix)
        self.rivals = Rivals(self._topics, own, settings.keepalive_s, leased=lease.can_lapse)
        self._now = host().monotonic
        self._link: Link | None = None
        self._carriers: list[Link] = []
        self._echoed = asyncio.Event()
        self._has_connected = False
        self._leaving = False
        self._deaf_since: float | None = None
        self._logged: dict[str, float] = {}
        self.known_rev = 0  # what the claim on the broker says has been dealt with, up to this rev
        self.problem: str | None = "not connected to the broker yet"

    async def run(self) -> None:
        identity = Identity(self._name, (self._topics.status, OFFLINE), durable=True)
        probe = f"{self._topics.daemon}/probe", b""
        await stay_connected(self._broker, identity, self._attend, self._failed, probe=probe)

    def _failed(self, error: BrokerError) -> None:
        if self._leaving:
            raise asyncio.CancelledError
        # Later on, a refusal is more likely a broker in the middle of being reconfigured.
        if isinstance(error, BrokerRefusedError) and not self._has_connected:
            raise error
        self.problem, now = str(error), self._now()
        if now >= self._logged.get(self.problem, 0):
            self._logged[self.problem] = now + _REMIND_S
            log.error(f"{error}; trying again")

    def _quota(self) -> Quota:
        return Quota(self._engine.settings.max_in_flight, self._engine.settings.publish_rate)

    def follow_settings(self) -> None:
        for link in filter(None, [self._link, *self._carriers]):
            link.quota = self._quota()

    def _another(self, link: Link, suffix: str, *, durable: bool = False) -> Link:
        return Link(self._broker, link.node, Identity(f"{self._name}-{suffix}", durable=durable), self._quota())

    async def _attend(self, link: Link) -> None:
        pipeline = self._pipeline
        link.quota = self._quota()
        # Without the lease, connecting would evict the daemon that has it.
        await self._lease.until_valid()
        async with contextlib.AsyncExitStack() as stack:
            scout = await stack.enter_async_context(self._another(link, host().token()))
            reorders = await self._scout(scout)
            if not self._lease.valid:
                raise BrokerError("the lease has lapsed")
            self._echoed.clear()
            link.on_message, link.on_room = partial(self._received, link), pipeline.room_made
            await stack.enter_async_context(link)
            stack.callback(self._detach)
            guard = asyncio.create_task(self._lease.until_lapsed())
            guard.add_done_callback(lambda _: link.abort("the lease has lapsed"))
            stack.callback(guard.cancel)
            await self._open_carriers(link, stack)
            await (self._subscribe_apart(link, stack) if reorders else self._subscribe_together(link))
            self._begin(link)
            scout.on_message = lambda message: None
            await scout.close()
            await self._await_echo(link)
            tidying = asyncio.create_task(self._tidy(link, reorders))
            stack.callback(tidying.cancel)
            await self._keep_claim(link)

    async def _scout(self, scout: Link) -> bool:
        """Make sure that this daemon may lead, and fetch what is retained. Return whether the broker is NATS."""
        retained = self._engine.filters()[1:]

        def hear(message: Message) -> None:
            if message.topic in self.rivals.filters:
                if self._lease.valid:
                    self.rivals.hear(scout, message)
            elif message.retained:
                self._received(scout, message)

        await self._look_at_dots(scout)
        scout.on_message = hear
        self.rivals.forget()
        # At QoS 1, a broker's queue drops the retained messages that do not fit it. At QoS 0 they all come.
        await scout.grants([*self.rivals.filters, *retained], 0)
        stored_rev = self._pipeline.committed_rev if self._engine.journal.stored_rev or self._has_connected else 0
        heard_rev = await self.rivals.look(scout, stored_rev)
        if heard_rev is not None and heard_rev + 1 > self.known_rev:
            raise SupersededError(heard_rev)
        self.rivals.own.rev = self._pipeline.committed_rev
        await self.rivals.stake(scout)
        self.known_rev = 0
        # MQTT allows a space in a topic, and NATS does not.
        return await scout.grants([f"{self._topics.daemon}/a b"], 0) == [REFUSED]

    async def _look_at_dots(self, scout: Link) -> None:
        engine = self._engine
        engine.owners.refuses_dots = await turns_dots_into_levels(scout, f"{self._topics.daemon}/probe")
        if engine.owners.refuses_dots and "." in self._topics.prefix:
            raise BrokerRefusedError(f"prefix: {self._topics.prefix} {DOTS}")

    async def _subscribe_together(self, link: Link) -> None:
        # Such a broker turns a dotted id into several levels. Its sender can at least be told.
        dotted = [f.replace("+", "+/" * n + "+") for f in self._engine.filters()[::2] for n in range(1, 5)]
        await link.grants([self._topics.daemon, *(dotted if self._engine.owners.refuses_dots else ())], 0)
        await link.subscribe([*reversed(self._engine.filters()), self._topics.status])

    async def _subscribe_apart(self, link: Link, stack: contextlib.AsyncExitStack) -> None:
        """NATS has one window for all of a session's subscriptions. When it is full, it skips their messages
        and sends them later, out of order. With a session for each subscription, it waits instead.
        """
        events, *others = self._engine.filters()
        await link.grants([self._topics.daemon], 0)
        await link.subscribe([self._topics.status], 0)
        for topic in others:
            side = self._another(link, "-".join(self._topics.parts(topic)[::2]), durable=True)
            side.on_message = partial(self._received, side)
            await self._tie(side, link, stack)
            await side.subscribe([topic])
        await link.subscribe([events])

    async def _open_carriers(self, link: Link, stack: contextlib.AsyncExitStack) -> None:
        """Their ids are fixed, so that each evicts its forerunner and nothing older can land after it."""
        count, self._carriers = self._engine.settings.publish_connections, []
        for number in range(count if count > 1 else 0):
            carrier = self._another(link, f"carrier-{number}")
            carrier.on_room = self._pipeline.room_made
            self._carriers.append(await self._tie(carrier, link, stack))

    async def _tie(self, side: Link, link: Link, stack: contextlib.AsyncExitStack) -> Link:
        """Open a further link, whose loss ends the main one too."""
        await stack.enter_async_context(side)
        side.lost.add_done_callback(lambda lost: link.abort(lost.result()))
        return side

    def _begin(self, link: Link) -> None:
        self.rivals.own.has_led = True
        self._link, self._pipeline.subscribed = link, True
        self.problem = "catching up with the broker's queue"
        self._resume(link)

    def _detach(self) -> None:
        self._link, self._pipeline.subscribed = None, False
        self._deaf_since = self._deaf_since or self._now()
        self._pipeline.outbox.disconnect()
        self._pipeline.markers.connect(None)

    async def _await_echo(self, link: Link) -> None:
        """A broker acknowledges even what its access rules refuse, so only the echo proves anything."""
        deadline = self._now() + _ECHO_S
        while not await link.wait(self._echoed, 1):
            # The echo may be behind all that was queued for us, or a full queue may have dropped it.
            if self._pipeline.inbox:
                deadline = max(deadline, self._now() + 2)
            if self._now() > max(deadline, self._pipeline.markers.last_arrival + 2) and not link.in_flight:
                rules = f"let its user read and write {self._topics.prefix}/# in the broker's access rules"
                remedy = "see the broker's log" if self._has_connected else rules
                raise BrokerError(f"the daemon does not hear its own status on {self._topics.status}; {remedy}")
            link.publish(self._topics.status, ONLINE, retain=True)
        if self._has_connected:
            self._timings.reconnects.inc()
        self._has_connected, self.problem = True, None
        self._logged.clear()
        log.info("online", broker=str(link.node.address), prefix=self._topics.prefix)

    async def _keep_claim(self, link: Link) -> None:
        while True:
            await link.last(_CLAIM_EVERY_S)
            if self.rivals.own.rev != self._pipeline.committed_rev:
                self.rivals.claim(link, self._pipeline.committed_rev)

    async def _tidy(self, link: Link, reorders: bool) -> None:
        engine = self._engine
        try:
            await link.last(_TIDY_AFTER_S)
            if reorders:  # the first release had them all in this session
                await link.unsubscribe(engine.filters()[1:])
            if engine.sweep_due:
                engine.journal.unknown_users += await find_unknown_users(engine, self._another(link, host().token()))
                engine.sweep_due = False
                engine.record_rev()
                self._pipeline.wake.set()
        except BrokerError as error:
            if not link.lost.done():
                link.abort(f"clearing the assignments of unknown users failed ({error})")

    def _resume(self, link: Link) -> None:
        link.publish(self._topics.status, ONLINE, retain=True)
        self._engine.clock.now = self._now()
        self._engine.reconnected(self._now() - self._deaf_since if self._deaf_since else 0)
        self._deaf_since = None
        self._pipeline.markers.connect(link)
        self._pipeline.outbox.connect(link, self._carriers)
        self._pipeline.wake.set()

    def catch_up(self) -> None:
        """Do as after a reconnect, for a broker that may have lost messages without losing the connection."""
        if self._link is not None and not self._leaving:
            log.info("the broker's cluster has changed; publishing everything again")
            self._resume(self._link)

    def _received(self, link: Link, message: Message) -> None:
        pipeline, topic = self._pipeline, message.topic
        if self._leaving:
            return  # unacknowledged, so the next daemon gets it
        if topic == self._topics.daemon:
            if self._lease.valid:
                self.rivals.hear(link, message)
            return
        pipeline.markers.last_arrival = self._now()
        work = None
        if topic == self._topics.status and not message.retained:
            if message.payload == ONLINE:
                self._echoed.set()
            elif self._echoed.is_set():
                link.publish(topic, ONLINE, retain=True)  # the late will of an earlier connection
        elif SELF in topic and (is_marker(message) or message.payload == OLD_CALL):
            work = pipeline.markers.hear(message)
        pipeline.inbox.receive(link, message, work)
        pipeline.wake.set()

    async def say_goodbye(self) -> None:
        """Let what is committed go out, if it does so soon, and then say `offline`."""
        link, deadline = self._link, self._now() + 0.5
        self._leaving = True
        if link is None:
            return
        outbox = self._pipeline.outbox
        while (len(outbox) or outbox.unconfirmed()) and self._now() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        outbox.disconnect()
        self.rivals.claim(link, self._pipeline.committed_rev)
        await link.farewell(self._topics.status, OFFLINE)
        await link.close()
