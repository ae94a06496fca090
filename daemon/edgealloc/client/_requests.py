"""A shared gateway's connection: requests that are sent until the daemon gives a receipt, and the feed that brings it.

The gateway asks every second for its feed to go on. The answer's number shows whether a message of the feed is lost.
Any receipt shows that every request sent before its own was made, and still without a receipt, is lost too.
"""

import asyncio
import contextlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from itertools import takewhile
from math import inf
from typing import Any

import msgspec

from edgealloc.mqtt.broker import Broker
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.reconnect import client_id
from edgealloc.mqtt.wire import Identity, Message
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.lots import cut
from edgealloc.protocol.messages import ONLINE
from edgealloc.protocol.sharing import MAX_IDLE_S, Feed, Refused, StampClock
from edgealloc.protocol.topics import Topics
from edgealloc.system.host import host

from ._connection import Connection
from ._errors import read_error

_EVENTS_A_MESSAGE = 100
_MESSAGES_IN_FLIGHT = 20
_UNANSWERED = 20_000  # further requests wait here, where a later fix can replace an earlier one
_FOLLOW_S, _UNANSWERED_FOLLOW_S = 1.0, 5.0  # the second is longer, since those queue while the daemon is away
_WINDOWS = 10  # in `idle_s`; a user is renewed at most once in each
_SHORT_LIVES = 3
_DEAF_S = 3.0
_encode, _decode = msgspec.json.Encoder().encode, msgspec.json.Decoder(Feed).decode


class Pending(msgspec.Struct, eq=False):
    """A request without a receipt."""

    receipt: int
    event: dict[str, Any]
    users: Sequence[str]  # whom it is about
    made: float
    sent_us: int = 0  # the stamp of when it last went out
    is_noted: bool = False  # for a later run
    answer: "asyncio.Future[Refused | None] | None" = None  # while somebody waits for it

    async def wait(self, within_s: float) -> None:
        """Wait for the receipt, until so long after the request was made. A refusal raises `FieldError`."""
        answer = self.answer = self.answer or asyncio.get_running_loop().create_future()
        await asyncio.wait([answer], timeout=self.made + within_s - host().monotonic())
        if not answer.done():
            self.answer = None
            raise TimeoutError(f"the daemon has not answered in {within_s:g} s")
        if refused := answer.result():
            raise FieldError(refused.field, refused.cause, refused.code)


def _events(event: dict[str, Any], message_bytes: int) -> list[bytes]:
    """Return the event, in parts if it has many users."""
    if "users" not in event:
        return [_encode(event)]
    lots = cut(map(_encode, event["users"]), message_bytes)
    numbering = ({"part": n, "parts": len(lots)} if len(lots) > 1 else {} for n in range(1, len(lots) + 1))
    return [
        _encode(event | part | {"users": list(map(msgspec.Raw, lot))})
        for part, lot in zip(numbering, lots, strict=True)
    ]


class Requests:
    """Sends requests and renewals in order, and hands on the feed."""

    def __init__(
        self, broker: Broker, prefix: str, name: str, idle_s: float, message_bytes: int, on_error: Callable[[str], None]
    ) -> None:
        self._topics, self.idle_s, self._message_bytes = Topics(prefix), idle_s, message_bytes
        self._events, self._status, self._users, self._errors = (
            self._topics.gateway(name, leaf) for leaf in ("events", "status", "users", "errors")
        )
        identity = Identity(client_id("gateway", prefix, name), (self._status, b"offline"))
        self.connection = Connection(broker, identity, on_error)
        self.on_feed: Callable[[Feed], None] = lambda message: None
        self.on_answer: Callable[[Pending, Refused | None], None] = lambda request, refused: None
        self._window_s, self._window_end = idle_s / _WINDOWS, -inf
        self._renewed: set[str] = set()  # in this window
        self._to_renew: dict[str, None] = {}
        self._now, self._wall, self.stamps = host().monotonic, host().wall, StampClock()
        self.unsent: OrderedDict[int, Pending] = OrderedDict()
        self._sent: dict[int, Pending] = {}  # in the order in which they went
        self._feed, self._seq = "", 0
        self._followed_at = -inf
        self._waiting_since = inf  # for an answer to a follow
        self._daemon_online: bool | None = None
        self._daemon_is_old = self._is_pumping = self._has_complained = False
        self.has_listing = False
        self._short_lives = 0  # of connections in a row

    def __len__(self) -> int:
        return len(self.unsent) + len(self._sent)

    def stamp(self) -> int:
        return self.stamps.read(self._wall())

    def add(self, event: dict[str, Any], users: Sequence[str] = ()) -> Pending:
        """Queue an event. It is stamped, and given a receipt's number, unless it has them."""
        event["idle_s"] = self.idle_s
        if "receipt" in event:
            self.stamps.see(event["receipt"], self._wall())
        else:
            event.setdefault("stamp_us", event.setdefault("receipt", self.stamp()))
        request = self.unsent[event["receipt"]] = Pending(event["receipt"], event, users, self._now())
        if not self._is_pumping and self.connection.link is not None:
            self._is_pumping = True
            asyncio.get_running_loop().call_soon(self._pump)
        return request

    def renew(self, user: str) -> None:
        """A renewal is for a window more than `idle_s`, so that it stands for all later signs of life in its window."""
        if (now := self._now()) >= self._window_end:
            self._window_end, self._renewed = now + self._window_s, set()
        if user not in self._renewed:
            self._renewed.add(user)
            self._to_renew[user] = None

    def drop(self, receipt: int) -> Pending | None:
        return self._sent.pop(receipt, None) or self.unsent.pop(receipt, None)

    @property
    def problem(self) -> str | None:
        """Why this gateway cannot stand in for another. A daemon that is away is no reason, since all would have it."""
        if self.connection.link is None:
            return "no broker"
        if self._daemon_is_old:
            return "the daemon is of an earlier release, and shares no users; upgrade it first"
        if self.has_listing or self._daemon_online is False:
            return None
        waited_s = self.answer_age_s
        if self._daemon_online and waited_s > _DEAF_S:
            return self._missing_rights()
        return "waiting for the list of users" if self._daemon_online or self._seq or waited_s < 1 else None

    @property
    def sees_no_daemon(self) -> bool:
        """Whether no daemon has ever run under this prefix, as far as the broker knows."""
        return self.problem is None and self._daemon_online is None

    @property
    def answer_age_s(self) -> float:
        """For how long the daemon has owed an answer."""
        return max(self._now() - self._waiting_since, 0.0)

    def _missing_rights(self) -> str:
        return (
            "the daemon is online, but does not answer; unless it is overloaded, "
            f"let this gateway write {self._events} and read {self._users} in the broker's access rules"
        )

    async def attend(self, link: Link) -> None:
        link.on_message, link.on_writable = self._received, self._pump
        self._daemon_online = None
        async with self.connection.attending(link, [self._errors], self._topics):
            self._waiting_since, began = inf, self._now()
            try:
                await link.grants([self._users], 0)  # some brokers refuse in silence, so silence is what is reported
                link.publish(self._status, b"online", retain=True)
                self._start_afresh(link)
                while True:
                    await link.last(min(self._window_s, _FOLLOW_S) / 2)
                    self._keep_up(link)
            finally:
                self._short_lives = self._short_lives + 1 if self._now() - began < _DEAF_S else 0
                if self._short_lives == _SHORT_LIVES:
                    self.connection.report("the broker keeps closing the connection; has another gateway this name?")

    def _start_afresh(self, link: Link) -> None:
        self._feed, self._seq = host().token(), 0
        self._send_again(sent_before_us=inf)
        self._follow(link)
        self._pump()

    def _send_again(self, sent_before_us: float) -> None:
        for request in reversed(list(takewhile(lambda each: each.sent_us < sent_before_us, self._sent.values()))):
            self.unsent[request.receipt] = self._sent.pop(request.receipt)
            self.unsent.move_to_end(request.receipt, last=False)

    def _follow(self, link: Link) -> None:
        stamp, self._followed_at = self.stamp(), self._now()
        event = {"type": "follow", "feed": self._feed, "idle_s": self.idle_s, "stamp_us": stamp, "receipt": stamp}
        event["message_bytes"] = self._message_bytes
        self._waiting_since = min(self._waiting_since, self._followed_at)
        link.publish(self._events, _encode(event))

    def _keep_up(self, link: Link) -> None:
        now = self._now()
        if now - self._followed_at >= (_FOLLOW_S if self._waiting_since == inf else _UNANSWERED_FOLLOW_S):
            self._follow(link)
        if self._daemon_online is not False:
            self._send_renewals(link)
        if self._daemon_online and now - self._waiting_since > _DEAF_S and not self._daemon_is_old:
            if not self._has_complained:
                self.connection.report(self._missing_rights())
            self._has_complained = True
            if not self.has_listing:  # devices' messages arrive without the right to read, and must not pile up
                for request in [each for each in self._sent.values() if each.event.keys() & {"fix", "device"}]:
                    self.on_answer(self._sent.pop(request.receipt), None)
                self._pump()

    def _send_renewals(self, link: Link) -> None:
        users, self._to_renew, idle_s = self._to_renew, {}, min(self.idle_s + self._window_s, MAX_IDLE_S)
        for lot in filter(None, cut(map(_encode, users), self._message_bytes)):
            link.publish(self._events, b'{"type":"renew","idle_s":%r,"users":[%b]}' % (idle_s, b",".join(lot)))

    def _received(self, message: Message) -> None:
        self.connection.daemon_seen()
        link = self.connection.link
        with contextlib.suppress(msgspec.MsgspecError, ValueError, KeyError, TypeError):
            if message.topic == self._topics.status:
                self._daemon_online, self._daemon_is_old = message.payload == ONLINE, False
                if self._daemon_online and link is not None and not message.retained:
                    self._waiting_since = inf
                    self._follow(link)
            elif message.topic == self._users and link is not None:
                self._hear(link, _decode(message.payload))
            elif '"follow"' in (text := read_error(message.payload).text) and not self._daemon_is_old:
                self._daemon_is_old = True
                self.connection.report(self.problem or text)
            elif not self._daemon_is_old:
                self.connection.report(text)

    def _hear(self, link: Link, message: Feed) -> None:
        if message.feed != self._feed:
            return
        if message.seq not in (1, self._seq + 1):  # 1: the daemon has restarted
            self._start_afresh(link)
            return
        self._seq, self._waiting_since, self._has_complained = message.seq, inf, False
        self.has_listing |= message.listed
        self.stamps.see(message.clock_us, self._wall())
        self.on_feed(message)
        refusals = {refused.receipt: refused for refused in message.refused}
        for receipt in [*refusals, *message.receipts]:
            if request := self.drop(receipt):
                self.on_answer(request, refusals.get(receipt))
        self._send_again(sent_before_us=max(message.receipts, default=0))
        self._pump()

    def _pump(self) -> None:
        self._is_pumping, link = False, self.connection.link
        if link is not None and not link.in_flight:
            self.connection.working()
        while link and self.unsent and len(self._sent) < _UNANSWERED and len(link.in_flight) < _MESSAGES_IN_FLIGHT:
            events: list[bytes] = []
            while self.unsent and len(events) < _EVENTS_A_MESSAGE:
                receipt, request = self.unsent.popitem(last=False)
                self._sent[receipt], request.sent_us = request, self.stamp()
                events += _events(request.event, self._message_bytes)
            for lot in cut(events, self._message_bytes):
                link.publish(self._events, b"[%b]" % b",".join(lot))
