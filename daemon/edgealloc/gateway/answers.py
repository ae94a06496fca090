"""What the daemon says of this gateway's users, for those who ask over HTTP."""

import asyncio
import contextlib
from collections.abc import Callable

import msgspec

from edgealloc.client import Assignment
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import ErrorCode
from edgealloc.protocol.topics import Topics

from .presence import Place, Presence

ANSWER_S = 2.0
_CHANGE_S = 0.3  # the daemon says nothing when an assignment stays, so after this long it is taken to have stayed
_decode = msgspec.json.Decoder(Assignment).decode


class _Refusal(msgspec.Struct):
    """An error on the gateway's errors topic, as far as it concerns one user."""

    error: str
    user: str
    field: str = ""
    code: ErrorCode = "bad_field"


class Answers:
    """Follows the assignments, and lets a request wait for the one that it has caused."""

    def __init__(self, name: str, prefix: str, presence: Presence) -> None:
        self._topics, self._presence = Topics(prefix), presence
        self._errors = self._topics.gateway(name, "errors")
        self.filters = [self._topics.assignment("+"), self._errors]
        self.fetch: Callable[[str], None] = lambda topic: None
        self._waiting: dict[str, list[asyncio.Future[FieldError | None]]] = {}
        presence.on_sent = lambda user, is_news: None if is_news else self._answer(user, None)

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        with contextlib.suppress(msgspec.MsgspecError, ValueError, RecursionError):
            if topic == self._errors:
                refusal = msgspec.json.decode(payload, type=_Refusal)
                field = refusal.field.rpartition("].")[2]  # its place in our batch means nothing to the caller
                self._answer(refusal.user, FieldError(field, refusal.error.partition(": ")[2], refusal.code))
            elif (user := topic.rsplit("/", 2)[1]) in self._presence.visitors:
                is_news = self._presence.assign(user, _decode(payload) if payload else None)
                if is_news:
                    self._answer(user, None)

    def _answer(self, user: str, error: FieldError | None) -> None:
        visitor = self._presence.visitors.get(user)
        for future in self._waiting.get(user, ()) if error or (visitor and visitor.assignment) else ():
            if not future.done():
                future.set_result(error)

    def ask_again(self, user: str) -> None:
        """A user who comes from another gateway may keep what it has, and then the daemon says nothing."""
        self.fetch(self._topics.assignment(user))

    async def place(self, user: str, place: Place) -> Assignment | None:
        """Return the user's assignment at its new place, or None if the daemon has not answered in time."""
        before = self._presence.visitors[user].place if user in self._presence.visitors else None
        visitor, answer = self._presence.place(user, place), asyncio.Future[FieldError | None]()
        self._presence.ticket(user)
        self._waiting.setdefault(user, []).append(answer)
        try:
            await asyncio.wait([answer], timeout=_CHANGE_S)
            had = visitor.assignment
            must_change = had and had.server and place.servers is not None and had.server not in place.servers
            if not answer.done() and (had is None or must_change):
                self.ask_again(user)
                await asyncio.wait([answer], timeout=ANSWER_S - _CHANGE_S)
        finally:
            self._waiting[user].remove(answer)
            if not self._waiting[user]:
                del self._waiting[user]
        if answer.done() and (error := answer.result()):
            self._presence.leave(user) if before is None else self._presence.place(user, before)
            raise error
        return visitor.assignment
