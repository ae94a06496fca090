"""What the daemon tells the gateways that follow it: every user's assignment, and what became of their requests."""

from collections.abc import Callable, Collection, Iterable, Iterator

import msgspec

from edgealloc.engine.context import Context
from edgealloc.protocol.sharing import Entry, Feed, Refused, StampClock
from edgealloc.protocol.topics import Topics

_MESSAGE_BYTES = 100_000
_RECEIPTS = 500  # in one message
_LISTED_AT_ONCE = 500
_SILENT_S = 30.0  # a gateway that has not asked for so long gets no more
_encode = msgspec.json.Encoder().encode


class _Follower:
    """One gateway's feed, with what waits to go into it."""

    def __init__(self, feed: str) -> None:
        self.feed, self.seq, self.heard = feed, 0, 0.0
        self.listing: list[bytes] = []
        self.listed = False
        self.answers: list[int | Refused] = []


def _pages(entries: Iterable[bytes]) -> list[bytes]:
    """Return the entries as JSON arrays that each fit a message."""
    pages: list[list[bytes]] = []
    space = 0
    for entry in entries:
        if space < len(entry):
            pages.append([])
            space = _MESSAGE_BYTES
        pages[-1].append(entry)
        space -= len(entry) + 1
    return [b"[%b]" % b",".join(page) for page in pages]


class Feeds:
    """Numbers each follower's messages, so that it notices a lost one and asks for a new feed."""

    def __init__(self, context: Context, entry: Callable[[str], Entry]) -> None:
        self._context, self._clock, self._entry = context, context.clock, entry
        self._topics = Topics(context.settings.prefix)
        self._followers: dict[str, _Follower] = {}
        self.stamps = StampClock()

    def follow(self, gateway_id: str, feed: str, users: Collection[str]) -> Iterator[None]:
        """Go on with a feed, or start it with a listing."""
        follower = self._followers.get(gateway_id)
        if follower is None or follower.feed != feed:
            follower = self._followers[gateway_id] = _Follower(feed)
            names = list(users)
            for start in range(0, len(names), _LISTED_AT_ONCE):
                if start:
                    yield
                lot = names[start : start + _LISTED_AT_ONCE]
                follower.listing += _pages(_encode(self._entry(name)) for name in lot)
                follower.heard = self._clock.now
            follower.listed = True
        follower.heard = self._clock.now

    def answer(self, gateway_id: str, answer: int | Refused) -> bool:
        """Return whether the gateway has a feed to take it."""
        if follower := self._followers.get(gateway_id):
            follower.answers.append(answer)
        return follower is not None

    def take(self, changed: Iterable[str]) -> list[tuple[str, bytes]]:
        """Return the messages, by topic. Receipts go last, so that a caller finds its change at every gateway."""
        if not self._followers:
            return []
        silent_since = self._clock.now - _SILENT_S
        self._followers = {name: each for name, each in self._followers.items() if each.heard > silent_since}
        pages = _pages(_encode(self._entry(name)) for name in changed)
        return [
            (self._topics.gateway(name, "users"), payload)
            for name, follower in sorted(self._followers.items(), key=lambda pair: bool(pair[1].answers))
            for payload in self._messages(follower, pages)
        ]

    def _messages(self, follower: _Follower, changes: list[bytes]) -> Iterator[bytes]:
        pages, answers = follower.listing + changes, follower.answers
        follower.listing, follower.answers = [], []
        lots = [answers[start : start + _RECEIPTS] for start in range(0, len(answers), _RECEIPTS)]
        contents: list[tuple[bytes, list[int | Refused]]] = [(page, []) for page in pages]
        if contents and lots:
            contents[-1] = pages[-1], lots.pop(0)
        contents += [(b"[]", lot) for lot in lots]
        for number, (page, lot) in enumerate(contents, start=1):
            follower.seq += 1
            message = Feed(follower.feed, follower.seq, self.stamps.read(self._clock.wall))
            message.users = msgspec.Raw(page)  # type: ignore[assignment]  # encoded once for all followers
            message.listed = follower.listed and number >= len(pages)
            message.receipts = [answer for answer in lot if isinstance(answer, int)]
            message.refused = [answer for answer in lot if not isinstance(answer, int)]
            message.cloud_endpoint = self._context.settings.cloud_endpoint
            yield _encode(message)
