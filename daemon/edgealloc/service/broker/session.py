"""The leader's MQTT session: make sure that it may lead, subscribe, prove that it is heard, and stay connected."""

import asyncio
import contextlib
from functools import partial

import structlog

from edgealloc.mqtt.link import Link, Quota
from edgealloc.mqtt.reconnect import client_id, stay_connected
from edgealloc.mqtt.wire import BrokerError, BrokerRefusedError, Identity, Message
from edgealloc.protocol.messages import OFFLINE, ONLINE, Announcement
from edgealloc.service import role
from edgealloc.service.parts import Parts
from edgealloc.service.pipeline import Pipeline
from edgealloc.system.host import host

from .connections import Connections
from .peers import Peers
from .sweep import find_unknown_users
from .voice import RIGHTS, Input, Right, Stage, Voice

log = structlog.get_logger()
_REMIND_S = 60
_ANNOUNCE_EVERY_S = 1.0
_TIDY_AFTER_S = 10.0  # by then the gateways have answered, and a queue from before the start has been worked off
_GOODBYE_S = 0.5
_ECHO_S = 5
_AFTER_QUEUE_S = 2  # the echo may be behind all that was queued for the daemon


class OutdatedError(Exception):
    """Devices may have heard revs that this state knows nothing of."""

    def __init__(self, rev: int) -> None:
        self.rev = rev


class Session:
    """Takes each attempt to connect through its steps, and hands what arrives to whoever it is for."""

    def __init__(self, parts: Parts, pipeline: Pipeline, own: Announcement, known_rev: int) -> None:
        self._parts, self._pipeline, self._lease = parts, pipeline, parts.lease
        self._engine = pipeline.engine
        settings, self._topics = self._engine.settings, self._engine.topics
        self._name = settings.client_id or client_id("daemon", settings.prefix)
        self._voice = Voice()
        self.peers = Peers(self._engine, own, self._voice, parts.lease)
        self._known_rev = known_rev  # what other states have announced has been dealt with, up to this rev
        self._connections: Connections | None = None  # of the latest attempt
        self._status_echoed = asyncio.Event()
        self._times_online = 0
        self._logged: dict[str, float] = {}
        self.problem: str | None = "not connected to the broker yet"

    async def run(self) -> None:
        identity = Identity(self._name, (self._topics.status, OFFLINE), durable=True, busy=True)
        probe = f"{self._topics.daemon}/probe", b""
        await stay_connected(self._parts.broker, identity, self._attempt, self._failed, probe=probe)

    def _failed(self, error: BrokerError) -> None:
        if self._voice.stage is Stage.SILENT:  # it has hung up itself, and the term is about to cancel this task
            raise error
        # Later on, a refusal is more likely a broker in the middle of being reconfigured.
        if isinstance(error, BrokerRefusedError) and not self._times_online:
            raise error
        self._parts.leadership.feed(role.Input.BROKER_FAILS)
        self._lease.renew_soon()  # for a shorter time
        self.problem, now = str(error), host().monotonic()
        if now >= self._logged.get(self.problem, 0):
            self._logged[self.problem] = now + _REMIND_S
            log.error(f"{error}; trying again")

    def follow_settings(self) -> None:
        if self._connections is not None:
            self._connections.set_quota(Quota(self._engine.settings.max_in_flight, self._engine.settings.publish_rate))

    def _feed(self, happening: Input) -> None:
        """Act on each right as it is gained or lost."""
        before = RIGHTS[self._voice.stage]
        self._voice.feed(happening)
        after = RIGHTS[self._voice.stage]
        if (after - before) & {Right.SAY_ONLINE, Right.PUBLISH}:
            self._publish_afresh()
        elif Right.PUBLISH in before - after:
            self._pipeline.disconnect()

    def _publish_afresh(self) -> None:
        self._say_online()
        if self._connections is not None and self._voice.may(Right.PUBLISH):
            self._pipeline.connect(self._connections.main, self._connections.publishers)

    def _say_online(self) -> None:
        if self._connections is not None and self._voice.may(Right.SAY_ONLINE):
            self._connections.main.publish(self._topics.status, ONLINE, retain=True)

    async def _attempt(self, link: Link) -> None:
        async with contextlib.AsyncExitStack() as stack:
            connections = self._connections = Connections(link, self._name, self._topics, stack)
            stack.callback(self._feed, Input.LINK_LOST)
            self._status_echoed.clear()
            self.follow_settings()
            side = await stack.enter_async_context(connections.another())
            await self._confirm_lease(side)
            self._engine.refuse_dots(await connections.learn_habits(side))
            await self._look_for_rivals(side)
            if not self._lease.valid:
                raise BrokerError("the lease has lapsed")
            link.on_message, link.on_writable = partial(self._received, link), self._pipeline.link_writable
            await stack.enter_async_context(link)
            guard = asyncio.create_task(self._lease.until_lapsed())
            guard.add_done_callback(lambda _: link.abort("the lease has lapsed"))
            stack.callback(guard.cancel)
            await connections.open_publishers(self._engine.settings.publish_connections)
            await connections.subscribe(self._received)
            self.peers.own.has_led, self.problem = True, "catching up with the broker's queue"
            self._feed(Input.SUBSCRIBED)
            side.on_message = lambda message: None
            await side.close()
            await self._go_online(link)
            stack.callback(asyncio.create_task(self._tidy(connections)).cancel)
            while True:
                await link.last(_ANNOUNCE_EVERY_S)
                if self.peers.own.rev != self._pipeline.committed_rev:
                    self.peers.announce(link, self._pipeline.committed_rev)

    async def _confirm_lease(self, side: Link) -> None:
        """Without the lease, connecting would evict the daemon that has it."""
        leadership, hearing = self._parts.leadership, self._parts.hearing
        if leadership.role is not role.Role.CONNECTING:
            await hearing.prove(side, hearing.proved)
            leadership.feed(role.Input.BROKER_ANSWERS)
            if leadership.role is role.Role.STUCK:
                raise BrokerError("the daemon stays away from the broker until it can commit")
        confirmed = asyncio.Event()
        self._lease.when_confirmed(confirmed.set)
        if not await side.wait(confirmed, self._engine.settings.lease_s):
            raise BrokerError("the daemon stays away from the broker until the store confirms its lease")
        self._feed(Input.LEASE_CONFIRMED)

    async def _look_for_rivals(self, side: Link) -> None:
        """What gateways and servers have retained comes along, and is passed on."""

        def hear(message: Message) -> None:
            if message.topic in self.peers.filters:
                self.peers.hear(side, message)
            elif message.retained:
                self._received(side, message)

        side.on_message = hear
        heard_itself = await self.peers.look(side)
        heard_rev = self.peers.foreign_rev(empty_state=not (self._engine.loaded_rev or self._times_online))
        if heard_rev is not None and heard_rev >= self._known_rev:
            raise OutdatedError(heard_rev)
        if heard_itself:
            self._feed(Input.NO_RIVAL)
            self._engine.revs_checked()
            self._pipeline.wake.set()
            await self.peers.announce_first(side, self._pipeline.committed_rev)
            self._known_rev = 0

    async def _go_online(self, link: Link) -> None:
        """A broker acknowledges even what its access rules refuse, so only the echo of the status proves anything."""
        now, pipeline = host().monotonic, self._pipeline
        deadline = now() + _ECHO_S
        while not await link.wait(self._status_echoed, 1):
            if pipeline.inbox:
                deadline = max(deadline, now() + _AFTER_QUEUE_S)
            if now() > max(deadline, pipeline.markers.last_arrival + _AFTER_QUEUE_S) and not link.in_flight:
                rules = f"let its user read and write {self._topics.prefix}/# in the broker's access rules"
                remedy = "see the broker's log" if self._times_online else rules
                raise BrokerError(f"the daemon does not hear its own status on {self._topics.status}; {remedy}")
            self._say_online()  # a full queue may have dropped it
        if self._voice.stage is Stage.ON_TRIAL and await self.peers.hears_itself(link):
            raise BrokerError("the broker's access rules have changed while the daemon connected")
        self._feed(Input.STATUS_ECHOED)
        if self._times_online:
            self._parts.timings.reconnects.inc()
        self._times_online, self.problem = self._times_online + 1, None
        self._parts.leadership.feed(role.Input.ONLINE)
        self._logged.clear()
        log.info("online", broker=str(link.node.address), prefix=self._topics.prefix)

    async def _tidy(self, connections: Connections) -> None:
        try:
            await connections.main.last(_TIDY_AFTER_S)
            await connections.drop_old_subscriptions()
            if self._engine.sweep_due:
                self._engine.swept(await find_unknown_users(self._engine, connections.another(), self._parts.hearing))
                self._pipeline.wake.set()
        except BrokerError as error:
            connections.main.abort(f"clearing the assignments of unknown users failed ({error})")

    def catch_up(self) -> None:
        """Do as after a reconnect, for a broker that may have lost messages without losing the connection."""
        if self._voice.may(Right.SAY_ONLINE):
            log.info("the broker's cluster has changed; publishing everything again")
            self._publish_afresh()

    def _received(self, link: Link, message: Message) -> None:
        if not self._voice.may(Right.TAKE_INPUT):
            return
        if message.topic == self._topics.daemon:
            self.peers.hear(link, message)
            return
        if message.topic == self._topics.status and not message.retained:
            if message.payload == ONLINE:
                self._status_echoed.set()
            elif self._status_echoed.is_set():  # the late will of an earlier connection
                self._say_online()
        self._pipeline.receive(link, message)

    async def say_goodbye(self) -> None:
        """Let what is committed go out, if it does so soon, and then say `offline`."""
        self._feed(Input.STOP)
        if self._connections is not None and self._voice.stage is Stage.LEAVING:
            link = self._connections.main
            await self._pipeline.outbox.finish(_GOODBYE_S)
            self.peers.announce(link, self._pipeline.committed_rev)
            await link.farewell(self._topics.status, OFFLINE)
            await link.close()
