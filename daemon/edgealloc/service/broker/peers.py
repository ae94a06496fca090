"""Two daemons that lead on one prefix would evict each other, and each fill the same servers.

That happens with two different states, or with two copies of one: a lease keeps daemons apart only within one store.
They share a client id, so a daemon must find out before it connects. It does so over a connection of its own, on
`P/daemon`: it calls, any other leader answers, and whichever came later gives way. A retained announcement there says
whose state spoke last, and with what rev, so that the usual start waits for nothing.

A daemon of the same state may be just a predecessor or a successor. So its words count only once the store has
confirmed that this one still has the lease. A call and an answer, each confirmed in that way, prove two stores.
"""

import asyncio
import contextlib
from functools import partial

import msgspec

from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.protocol.messages import OLD_CALL, ONLINE, Announcement
from edgealloc.protocol.topics import SELF, Topics
from edgealloc.service.lease import Lease
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.host import host

_ECHO_S = 2.0
_OTHER_STATE_S = 3.0  # longer than a daemon's pause between two attempts to connect
_SAME_STATE_S = 0.2  # for one that has our state, which is nearly always our own dead predecessor
_CALL_EVERY_S = 0.5
_REMEMBERED = 20


class ConflictError(EdgeallocError):
    """Another daemon was here first."""


class Peers:
    """Talks to the other daemons on the prefix, and tells when this one must give way."""

    def __init__(self, topics: Topics, own: Announcement, loaded_rev: int, keepalive_s: float, lease: Lease) -> None:
        self._topics, self.own, self._loaded_rev = topics, own, loaded_rev
        self._keepalive_s, self._lease = keepalive_s, lease
        self._old_errors = topics.server(SELF, "errors")
        self.filters = [topics.daemon, topics.status, self._old_errors]
        self.outranked: asyncio.Future[None] = asyncio.get_running_loop().create_future()  # raises `ConflictError`
        self._echoed = asyncio.Event()
        self._others: list[Announcement] = []
        self._status: bytes | None = None
        self._announced = False  # by anyone
        self.heard_itself = False  # without that, a look proves nothing

    def _say(self, link: Link, *, calling: bool = False, answering: str | None = None) -> None:
        said = msgspec.structs.replace(self.own, calling=calling, answering=answering)
        link.publish(self._topics.daemon, msgspec.json.encode(said), retain=not (calling or answering))

    def announce(self, link: Link, rev: int) -> None:
        self.own.rev = rev
        self._say(link)

    def hear(self, link: Link, message: Message) -> None:
        if message.topic == self._topics.status:
            self._status = message.payload
        elif message.topic == self._old_errors:
            if not (message.retained or self.own.has_led):
                self._give_way("a different state")
        else:
            with contextlib.suppress(msgspec.MsgspecError, ValueError, RecursionError):
                peer = msgspec.json.decode(message.payload, type=Announcement)
                self._hear_peer(link, peer, retained=message.retained)

    def _hear_peer(self, link: Link, peer: Announcement, *, retained: bool) -> None:
        self._announced |= not peer.calling
        if peer.daemon == self.own.daemon:
            if not retained:
                self.heard_itself = True
                self._echoed.set()
            return
        self._others = [*self._others[-_REMEMBERED:], peer]
        if retained or not (peer.calling or peer.answering == self.own.daemon):
            return
        if peer.state == self.own.state:
            self._lease.when_confirmed(partial(self._settle, link, peer))
        elif self._lease.valid:
            self._settle(link, peer)

    def _settle(self, link: Link, peer: Announcement) -> None:
        """Act on a call, or on the answer to our own."""
        same = peer.state == self.own.state
        leads = not (same and peer.calling) or peer.outranks == self.own.daemon
        if leads and peer.rank < self.own.rank:
            self._give_way("another copy of this state" if same else "a different state")
        elif peer.calling:
            self._say(link, answering=peer.daemon)
        elif same:  # it does not know yet that our call was more than a predecessor's last word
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

    async def _round_trip(self, link: Link, *, calling: bool) -> None:
        self._echoed.clear()
        self._say(link, calling=calling)
        await link.flush()
        await link.wait(self._echoed, _ECHO_S)  # without it, the session's own check names the access rules

    def _is_foreign(self, peer: Announcement) -> bool:
        """Return whether it tells of revs that this state does not know."""
        return peer.state != self.own.state or peer.rev > self._loaded_rev

    def _patience_s(self) -> float:
        online = self._status == ONLINE
        if any(map(self._is_foreign, self._others)):
            # One that is frozen stays `online` until the broker gives it up.
            return max(_OTHER_STATE_S, 1.5 * self._keepalive_s) if online else _OTHER_STATE_S
        if not online or (self.own.has_led and not self._others):
            return 0
        return _SAME_STATE_S if self._announced else _OTHER_STATE_S

    async def _listen(self, link: Link) -> None:
        started = host().monotonic()
        while not self.outranked.done() and (left := started + self._patience_s() - host().monotonic()) > 0:
            self._say(link, calling=True)
            if self._status == ONLINE and not self.own.has_led:
                link.publish(self._topics.server(SELF, "state"), OLD_CALL)
            await link.race(self.outranked, min(left, _CALL_EVERY_S))
            await link.last(0)
        if self.outranked.done():
            self.outranked.result()

    async def look(self, link: Link, *, empty_state: bool) -> int | None:
        """Raise `ConflictError` if this daemon must give way. The link is subscribed to `filters`.

        Return the highest rev that devices may have heard from another state, or from a later moment of this one.
        """
        await self._round_trip(link, calling=True)
        await self._listen(link)
        heard = [peer.rev for peer in self._others if self._is_foreign(peer) and not (peer.calling or peer.answering)]
        # A status without an announcement is from release 19c51a3.
        return max(heard, default=0 if empty_state and self._status is not None and not self._announced else None)

    async def can_hear(self, link: Link) -> bool:
        await self._round_trip(link, calling=True)
        return self.heard_itself

    async def announce_first(self, link: Link, rev: int) -> None:
        """Of two that announce themselves at once, at least one hears the other before itself."""
        self.own.rev = rev
        self._others.clear()
        await self._round_trip(link, calling=False)
        if any(map(self._is_foreign, self._others)):
            await self._listen(link)
            await self._round_trip(link, calling=False)

    def note_leading(self) -> None:
        self.own.has_led = True

    def forget(self) -> None:
        """Begin a new look."""
        self._others, self._status, self._announced, self.heard_itself = [], None, False, False
