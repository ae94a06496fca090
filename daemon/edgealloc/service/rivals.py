"""Two daemons with different states on one prefix would evict each other, and each fill the same servers.

They share a client id, so a daemon must find out before it connects. It does so over a connection of its own,
on `P/daemon`: it calls, any other daemon answers, and whichever came later gives way. A retained claim there
says whose state spoke last, so that the usual start, with no stranger about, waits for nothing.
"""

import asyncio
import contextlib

import msgspec

from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.protocol.messages import ONLINE, Claim
from edgealloc.protocol.topics import SELF, Topics
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.host import host

_ECHO_S = 2.0
_STRANGER_S = 3.0  # longer than a daemon's pause between two attempts to connect
_TWIN_S = 0.2  # for one that has our state, which is nearly always our own dead predecessor
_CALL_EVERY_S = 0.5
OLD_CALL = b"{}"  # a release that knows no claims answers this server state with an error


class RivalError(EdgeallocError):
    """Another daemon was here first."""


class Rivals:
    def __init__(self, topics: Topics, own: Claim, keepalive_s: float, *, leased: bool) -> None:
        """With `leased`, the store itself decides between daemons of this state."""
        self._leased = leased
        self._topics, self.own, self._keepalive_s = topics, own, keepalive_s
        self._old_errors = topics.server(SELF, "errors")
        self.filters = [topics.daemon, topics.status, self._old_errors]
        self.beaten: asyncio.Future[None] = asyncio.get_running_loop().create_future()  # raises `RivalError`
        self._echoed = asyncio.Event()
        self._others: list[Claim] = []
        self._status: bytes | None = None
        self._claimed = False  # by anyone

    def _say(self, link: Link, *, calling: bool = False, answering: str | None = None) -> None:
        claim = msgspec.structs.replace(self.own, calling=calling, answering=answering)
        link.publish(self._topics.daemon, msgspec.json.encode(claim), retain=not (calling or answering))

    def claim(self, link: Link, rev: int) -> None:
        self.own.rev = rev
        self._say(link)

    def hear(self, link: Link, message: Message) -> None:
        if message.topic == self._topics.status:
            self._status = message.payload
        elif message.topic == self._old_errors:
            if not (message.retained or self.own.has_led):
                self._give_way()
        else:
            with contextlib.suppress(msgspec.MsgspecError, ValueError, RecursionError):
                self._hear_claim(link, msgspec.json.decode(message.payload, type=Claim), retained=message.retained)

    def _hear_claim(self, link: Link, claim: Claim, *, retained: bool) -> None:
        self._claimed |= not claim.calling
        if claim.daemon == self.own.daemon:
            if not retained:
                self._echoed.set()
            return
        self._others = [*self._others[-20:], claim]
        if retained:
            return
        # A call with our own state can be the last word of the daemon that we replace, so only an answer counts.
        alive = claim.answering == self.own.daemon or (claim.calling and claim.state != self.own.state)
        if self._leased and claim.state == self.own.state:
            return
        if alive and claim.rank < self.own.rank:
            self._give_way()
        elif claim.calling:
            self._say(link, answering=claim.daemon)

    def _give_way(self) -> None:
        if not self.beaten.done():
            self.beaten.set_exception(
                RivalError(
                    f"another daemon serves the prefix {self._topics.prefix} from a different state, so this one "
                    "gives way; stop that one, or give this one its own --prefix. A standby needs the same "
                    "PostgreSQL --state as its leader"
                )
            )

    async def _round_trip(self, link: Link, *, calling: bool) -> None:
        self._echoed.clear()
        self._say(link, calling=calling)
        await link.flush()
        await link.wait(self._echoed, _ECHO_S)  # without it, the session's own check names the access rules

    def _patience_s(self) -> float:
        online = self._status == ONLINE
        if any(claim.state != self.own.state for claim in self._others):
            # One that is frozen stays `online` until the broker gives it up.
            return max(_STRANGER_S, 1.5 * self._keepalive_s) if online else _STRANGER_S
        if not online or self.own.has_led:
            return 0
        return (0 if self._leased else _TWIN_S) if self._claimed else _STRANGER_S

    async def _listen(self, link: Link) -> None:
        started = host().monotonic()
        while (left := started + self._patience_s() - host().monotonic()) > 0:
            self._say(link, calling=True)
            if self._status == ONLINE and not self.own.has_led:
                link.publish(self._topics.server(SELF, "state"), OLD_CALL)
            await link.race(self.beaten, min(left, _CALL_EVERY_S))
            await link.last(0)
            if self.beaten.done():
                break
        if self.beaten.done():
            self.beaten.result()

    async def look(self, link: Link, stored_rev: int) -> int | None:
        """Raise `RivalError` if this daemon must give way. The link is subscribed to `filters`.

        Return the highest rev that devices may have heard from another state, or from a later moment of this one.
        """
        await self._round_trip(link, calling=True)
        await self._listen(link)
        own = self.own.state
        heard = [
            c.rev for c in self._others if not (c.calling or c.answering) and (c.state != own or c.rev > stored_rev)
        ]
        return max(heard, default=0 if self._status is not None and not (self._claimed or stored_rev) else None)

    async def stake(self, link: Link) -> None:
        """Claim the prefix. Of two that do so at once, at least one sees the other's claim before its own."""
        self._others.clear()
        await self._round_trip(link, calling=False)
        if any(claim.state != self.own.state for claim in self._others):
            await self._listen(link)
            await self._round_trip(link, calling=False)

    def forget(self) -> None:
        """Begin a new look."""
        self._others, self._status, self._claimed = [], None, False
