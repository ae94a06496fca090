"""What the daemon tells the gateways that follow it: every user's assignment, and what became of their requests."""

from collections.abc import Callable, Collection, Iterable, Iterator

import msgspec

from edgealloc.engine.context import Context
from edgealloc.protocol.lots import cut
from edgealloc.protocol.sharing import Entry, Feed, Refused, Request, StampClock
from edgealloc.protocol.topics import Topics

_LISTED_AT_ONCE = 500
_SILENT_S = 30.0  # a gateway that has not asked for so long gets no more
_encode = msgspec.json.Encoder().encode
_Item = tuple[str, bytes]  # one of a message's lists, and something for it as JSON


class _Follower:
    """One gateway's feed, with what waits to go into it."""

    def __init__(self, follow: Request) -> None:
        self.feed, self.message_bytes, self.seq, self.heard = follow.feed, follow.message_bytes, 0, 0.0
        self.listing: list[_Item] = []
        self.listed = False
        self.answers: list[_Item] = []


class Feeds:
    """Numbers each follower's messages, so that it notices a lost one and asks for a new feed."""

    def __init__(self, context: Context, entry: Callable[[str], Entry]) -> None:
        self._context, self._clock, self._entry = context, context.clock, entry
        self._topics = Topics(context.settings.prefix)
        self._followers: dict[str, _Follower] = {}
        self.stamps = StampClock()

    @property
    def is_followed(self) -> bool:
        return bool(self._followers)

    def follow(self, gateway_id: str, follow: Request, users: Collection[str]) -> Iterator[None]:
        """Go on with a feed, or start it with a listing."""
        follower = self._followers.get(gateway_id)
        if follower is None or follower.feed != follow.feed:
            follower = self._followers[gateway_id] = _Follower(follow)
            for index, user in enumerate(list(users), start=1):
                follower.listing += self._entries([user])
                if not index % _LISTED_AT_ONCE:
                    follower.heard = self._clock.now
                    yield
            follower.listed = True
        follower.heard = self._clock.now

    def _entries(self, users: Iterable[str]) -> list[_Item]:
        return [("users", _encode(self._entry(user))) for user in users]

    def answer(self, gateway_id: str, answer: int | Refused) -> bool:
        """Return whether the gateway has a feed to take it."""
        if follower := self._followers.get(gateway_id):
            follower.answers.append(("receipts" if isinstance(answer, int) else "refused", _encode(answer)))
        return follower is not None

    def take(self, changed: Iterable[str]) -> list[tuple[str, bytes]]:
        """Return the messages, by topic. Receipts go last, so that a caller finds its change at every gateway."""
        if not self._followers:
            return []
        silent_since = self._clock.now - _SILENT_S
        self._followers = {name: each for name, each in self._followers.items() if each.heard > silent_since}
        changes = self._entries(changed)
        return [
            (self._topics.gateway(name, "users"), payload)
            for name, follower in sorted(self._followers.items(), key=lambda pair: bool(pair[1].answers))
            for payload in self._messages(follower, changes)
        ]

    def _messages(self, follower: _Follower, changes: list[_Item]) -> Iterator[bytes]:
        items, follower.listing, follower.answers = [*follower.listing, *changes, *follower.answers], [], []
        lots = cut(items, follower.message_bytes, size=lambda item: len(item[1]))
        for lot in filter(None, lots):
            follower.seq += 1
            message = Feed(follower.feed, follower.seq, self.stamps.read(self._clock.wall))
            message.listed = follower.listed and lot is lots[-1]
            message.cloud_endpoint = self._context.settings.cloud_endpoint
            for field, item in lot:
                getattr(message, field).append(msgspec.Raw(item))
            yield _encode(message)
