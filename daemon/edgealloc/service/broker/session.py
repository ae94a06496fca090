"""The leader's MQTT session: make sure that it may lead, subscribe, prove that it is heard, and stay connected."""

import asyncio
import contextlib
from functools import partial

import structlog

from edgealloc.mqtt.link import Link, Quota
from edgealloc.mqtt.reconnect import client_id, stay_connected
from edgealloc.mqtt.wire import BrokerError, BrokerRefusedError, Identity, Message
from edgealloc.protocol.messages import OFFLINE, Announcement
from edgealloc.service.parts import Parts
from edgealloc.service.pipeline import Pipeline
from edgealloc.service.role import Input, Role
from edgealloc.system.host import host

from . import preflight
from .connections import Connections
from .peers import Peers
from .status import Status
from .sweep import find_unknown_users

log = structlog.get_logger()
_REMIND_S = 60
_ANNOUNCE_EVERY_S = 1.0
_TIDY_AFTER_S = 10.0  # by then the gateways have answered, and a queue from before the start has been worked off
_GOODBYE_S = 0.5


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
        self.peers = Peers(self._topics, own, self._engine.loaded_rev, settings.keepalive_s, parts.lease)
        self._known_rev = known_rev  # what other states have announced has been dealt with, up to this rev
        self._open: tuple[Connections, Status] | None = None  # while it is subscribed
        self._has_connected = self._leaving = False
        self._logged: dict[str, float] = {}
        self.problem: str | None = "not connected to the broker yet"

    async def run(self) -> None:
        identity = Identity(self._name, (self._topics.status, OFFLINE), durable=True, busy=True)
        probe = f"{self._topics.daemon}/probe", b""
        await stay_connected(self._parts.broker, identity, self._attempt, self._failed, probe=probe)

    def _failed(self, error: BrokerError) -> None:
        if self._leaving:
            raise asyncio.CancelledError
        # Later on, a refusal is more likely a broker in the middle of being reconfigured.
        if isinstance(error, BrokerRefusedError) and not self._has_connected:
            raise error
        self._parts.leadership.feed(Input.BROKER_FAILS)
        self._lease.renew_soon()  # for a shorter time
        self.problem, now = str(error), host().monotonic()
        if now >= self._logged.get(self.problem, 0):
            self._logged[self.problem] = now + _REMIND_S
            log.error(f"{error}; trying again")

    def _quota(self) -> Quota:
        return Quota(self._engine.settings.max_in_flight, self._engine.settings.publish_rate)

    def follow_settings(self) -> None:
        if self._open is not None:
            self._open[0].set_quota(self._quota())

    async def _attempt(self, link: Link) -> None:
        async with contextlib.AsyncExitStack() as stack:
            connections, status = Connections(link, self._name, self._topics, stack), Status(link, self._topics.status)
            connections.set_quota(self._quota())
            side = await stack.enter_async_context(connections.another())
            received = partial(self._received, status)
            traits = await self._preflight(side, status)
            link.on_message, link.on_writable = partial(received, link), self._pipeline.link_writable
            await stack.enter_async_context(link)
            stack.callback(self._detach)
            guard = asyncio.create_task(self._lease.until_lapsed())
            guard.add_done_callback(lambda _: link.abort("the lease has lapsed"))
            stack.callback(guard.cancel)
            await connections.open_publishers(self._engine.settings.publish_connections)
            await connections.subscribe(traits, received)
            self._attach(connections, status)
            side.on_message = lambda message: None
            await side.close()
            await self._go_online(link, status)
            if not self._pipeline.subscribed:
                self._pipeline.connect(connections.main, connections.publishers)
            stack.callback(asyncio.create_task(self._tidy(connections, traits)).cancel)
            while True:
                await link.last(_ANNOUNCE_EVERY_S)
                if self.peers.own.rev != self._pipeline.committed_rev:
                    self.peers.announce(link, self._pipeline.committed_rev)

    async def _preflight(self, side: Link, status: Status) -> preflight.Traits:
        """Make sure that this daemon may lead, fetch what is retained, and find out what broker this is."""
        leadership, hearing = self._parts.leadership, self._parts.hearing
        if leadership.role is not Role.CONNECTING:
            await hearing.prove(side, hearing.proved)
            leadership.feed(Input.BROKER_ANSWERS)
            if leadership.role is Role.STUCK:
                raise BrokerError("the daemon stays away from the broker until it can commit")
        confirmed = asyncio.Event()  # without the lease, connecting would evict the daemon that has it
        self._lease.when_confirmed(confirmed.set)
        if not await side.wait(confirmed, self._engine.settings.lease_s):
            raise BrokerError("the daemon stays away from the broker until the store confirms its lease")
        splits_dots = await preflight.splits_dots(side, self._topics)
        self._engine.refuse_dots(splits_dots)
        await preflight.fetch_retained(side, self._topics, self.peers, partial(self._received, status))
        heard_rev = await self.peers.look(side, empty_state=not (self._engine.loaded_rev or self._has_connected))
        if heard_rev is not None and heard_rev >= self._known_rev:
            raise OutdatedError(heard_rev)
        if self.peers.heard_itself:  # or else it would overwrite an announcement that it could not read
            self._engine.revs_checked()
            self._pipeline.wake.set()
            await self.peers.announce_first(side, self._pipeline.committed_rev)
            self._known_rev = 0
        traits = preflight.Traits(splits_dots, await preflight.shares_window(side, self._topics))
        if not self._lease.valid:
            raise BrokerError("the lease has lapsed")
        return traits

    def _attach(self, connections: Connections, status: Status) -> None:
        self.peers.note_leading()
        self._open, self.problem = (connections, status), "catching up with the broker's queue"
        status.say_online()
        if self.peers.heard_itself:  # or else it may be deaf to another leader, and must first hear its own status
            self._pipeline.connect(connections.main, connections.publishers)

    def _detach(self) -> None:
        self._open = None
        self._pipeline.disconnect()

    async def _go_online(self, link: Link, status: Status) -> None:
        if not await status.echoes(self._pipeline):
            rules = f"let its user read and write {self._topics.prefix}/# in the broker's access rules"
            remedy = "see the broker's log" if self._has_connected else rules
            raise BrokerError(f"the daemon does not hear its own status on {self._topics.status}; {remedy}")
        if not self.peers.heard_itself and await self.peers.can_hear(link):
            raise BrokerError("the broker's access rules have changed while the daemon connected")
        if self._has_connected:
            self._parts.timings.reconnects.inc()
        self._has_connected, self.problem = True, None
        self._parts.leadership.feed(Input.ONLINE)
        self._logged.clear()
        log.info("online", broker=str(link.node.address), prefix=self._topics.prefix)

    async def _tidy(self, connections: Connections, traits: preflight.Traits) -> None:
        try:
            await connections.main.last(_TIDY_AFTER_S)
            await connections.drop_old_subscriptions(traits)
            if self._engine.sweep_due:
                self._engine.swept(await find_unknown_users(self._engine, connections.another(), self._parts.hearing))
                self._pipeline.wake.set()
        except BrokerError as error:
            if not connections.main.lost.done():
                connections.main.abort(f"clearing the assignments of unknown users failed ({error})")

    def catch_up(self) -> None:
        """Do as after a reconnect, for a broker that may have lost messages without losing the connection."""
        if self._open is not None and not self._leaving:
            log.info("the broker's cluster has changed; publishing everything again")
            connections, status = self._open
            status.say_online()
            if self._pipeline.subscribed:  # or else it does so once it has heard its own status
                self._pipeline.connect(connections.main, connections.publishers)

    def _received(self, status: Status, link: Link, message: Message) -> None:
        if self._leaving:
            return  # unacknowledged, so the next daemon gets it
        if message.topic == self._topics.daemon:
            self.peers.hear(link, message)
            return
        if message.topic == self._topics.status and not message.retained:
            status.hear(message)
        self._pipeline.receive(link, message)

    async def say_goodbye(self) -> None:
        """Let what is committed go out, if it does so soon, and then say `offline`."""
        self._leaving = True
        if self._open is not None:
            connections, status = self._open
            await self._pipeline.outbox.finish(_GOODBYE_S)
            self.peers.announce(connections.main, self._pipeline.committed_rev)
            await status.say_offline()
            await connections.main.close()
