"""What leaders say to each other on `P/daemon`. voice.py says what follows from it.

Two that lead on one prefix would evict each other, and each fill the same servers. So a daemon calls before it
connects, and any other leader answers. A retained announcement says whose state spoke last, and with what rev, so that
the usual start waits for nothing.
"""

import asyncio
import contextlib
from functools import partial

import msgspec

from edgealloc.engine.engine import Engine
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.protocol.messages import OLD_CALL, ONLINE, Announcement
from edgealloc.protocol.topics import SELF
from edgealloc.service.lease import Lease
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.host import host

from .voice import REPLIES, Reply, Right, Voice, Word

_ECHO_S = 2.0
_OTHER_STATE_S = 3.0  # longer than a daemon's pause between two attempts to connect
_SAME_STATE_S = 0.2  # for one that has our state, which is nearly always our own dead predecessor
_CALL_EVERY_S = 0.5
_REMEMBERED = 20


class ConflictError(EdgeallocError):
    """Another daemon was here first."""


class Peers:
    """Talks to the other daemons on the prefix, and tells when this one must give way."""

    def __init__(self, engine: Engine, own: Announcement, voice: Voice, lease: Lease) -> None:
        self._engine, self._topics, self.own, self._voice, self._lease = engine, engine.topics, own, voice, lease
        self._loaded_rev = engine.loaded_rev
        self._old_errors = self._topics.server(SELF, "errors")  # where release 19c51a3 answers
        self.filters = [self._topics.daemon, self._topics.status, self._old_errors]
        self.outranked: asyncio.Future[None] = asyncio.get_running_loop().create_future()  # raises `ConflictError`
        # What the present look has heard:
        self._echoed = asyncio.Event()
        self._others: list[Announcement] = []
        self._latest: dict[str, bytes] = {}  # by topic, apart from calls

    def _say(self, link: Link, *, calling: bool = False, answering: str | None = None) -> None:
        retain = not (calling or answering)
        if self._voice.may(Right.ANNOUNCE if retain else Right.CALL):
            said = msgspec.structs.replace(self.own, calling=calling, answering=answering)
            link.publish(self._topics.daemon, msgspec.json.encode(said), retain=retain)

    def announce(self, link: Link, rev: int) -> None:
        self.own.rev = rev
        self._say(link)

    def hear(self, link: Link, message: Message) -> None:
        if message.topic == self._topics.status:
            self._latest[message.topic] = message.payload
        elif message.topic == self._old_errors:
            if not (message.retained or self.own.has_led):
                self._give_way("a different state")
        else:
            with contextlib.suppress(msgspec.MsgspecError, ValueError, RecursionError):
                self._hear_peer(link, msgspec.json.decode(message.payload, type=Announcement), message)

    def _hear_peer(self, link: Link, peer: Announcement, message: Message) -> None:
        if not peer.calling:
            self._latest[message.topic] = message.payload
        if peer.daemon == self.own.daemon:
            if not message.retained:
                self._echoed.set()
            return
        self._others = [*self._others[-_REMEMBERED:], peer]
        if message.retained or not (peer.calling or peer.answering == self.own.daemon):
            return
        if peer.state == self.own.state:
            call = Word.TWIN_CLAIM if peer.outranks == self.own.daemon else Word.TWIN_CALL
            self._lease.when_confirmed(partial(self._reply, link, peer, call if peer.calling else Word.TWIN_ANSWER))
        elif self._lease.valid:
            self._reply(link, peer, Word.CALL if peer.calling else Word.ANSWER)

    def _reply(self, link: Link, peer: Announcement, word: Word) -> None:
        as_later, as_first = REPLIES[word]
        match as_later if peer.rank < self.own.rank else as_first:
            case Reply.GIVE_WAY:
                self._give_way("another copy of this state" if peer.state == self.own.state else "a different state")
            case Reply.ANSWER:
                self._say(link, answering=peer.daemon)
            case Reply.CLAIM:
                self.own.outranks = peer.daemon
                self._say(link, calling=True)

    def _give_way(self, source: str) -> None:
        if not self.outranked.done():
            self.outranked.set_exception(
                ConflictError(
                    f"another daemon serves the prefix {self._topics.prefix} from {source}, so this one "
                    "gives way; stop that one, or give this one its own --prefix. A standby needs the same "
                    "PostgreSQL --state as its leader"
                )
            )

    async def hears_itself(self, link: Link, *, calling: bool = True) -> bool:
        """Call, or announce, and return whether that comes back."""
        self._echoed.clear()
        self._say(link, calling=calling)
        await link.flush()
        return await link.wait(self._echoed, _ECHO_S)

    def _is_foreign(self, peer: Announcement) -> bool:
        """Return whether it tells of revs that this state does not know."""
        return peer.state != self.own.state or peer.rev > self._loaded_rev

    @property
    def _one_is_online(self) -> bool:
        return self._latest.get(self._topics.status) == ONLINE

    def _patience_s(self) -> float:
        if any(map(self._is_foreign, self._others)):
            # One that is frozen stays `online` until the broker gives it up.
            return max(_OTHER_STATE_S, 1.5 * self._engine.settings.keepalive_s * self._one_is_online)
        if not self._one_is_online or (self.own.has_led and not self._others):
            return 0
        return _SAME_STATE_S if self._topics.daemon in self._latest else _OTHER_STATE_S

    async def _listen(self, link: Link) -> None:
        started = host().monotonic()
        while not self.outranked.done() and (left := started + self._patience_s() - host().monotonic()) > 0:
            self._say(link, calling=True)
            if self._one_is_online and not self.own.has_led:
                link.publish(self._topics.server(SELF, "state"), OLD_CALL)
            await link.race(self.outranked, min(left, _CALL_EVERY_S))
            link.check()
        if self.outranked.done():
            self.outranked.result()

    async def look(self, link: Link) -> bool:
        """Subscribe, and raise `ConflictError` if this daemon must give way. Return whether it has heard itself."""
        self._others, self._latest = [], {}
        # At QoS 1, a broker's queue drops the retained messages that do not fit it. At QoS 0 they all come.
        await link.grants([*self.filters, *self._topics.inputs.retained], 0)
        await self.hears_itself(link)
        await self._listen(link)
        return self._echoed.is_set()

    def foreign_rev(self, *, empty_state: bool) -> int | None:
        """Return the highest rev that devices may have heard from another state, or from a later moment of this one."""
        heard = [peer.rev for peer in self._others if self._is_foreign(peer) and not (peer.calling or peer.answering)]
        # A status without an announcement is from release 19c51a3.
        return max(heard, default=0 if empty_state and self._latest.keys() == {self._topics.status} else None)

    async def announce_first(self, link: Link, rev: int) -> None:
        """Of two that announce themselves at once, at least one hears the other before itself."""
        self.own.rev = rev
        self._others.clear()
        await self.hears_itself(link, calling=False)
        if any(map(self._is_foreign, self._others)):
            await self._listen(link)
            await self.hears_itself(link, calling=False)
