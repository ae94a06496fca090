"""What a shared gateway knows of its users: the daemon's word, and its own requests that have no answer yet."""

import asyncio
import contextlib
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import msgspec

from edgealloc.protocol import decode
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Assignment
from edgealloc.protocol.sharing import Entry, Refused
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.host import host

from ._held import HeldFixes
from ._keeper import Keeper
from ._notebook import Notebook
from ._replica import Replica
from ._requests import Pending, Requests

_CLOCK_STEP_US = 20_000
_LEAST_BACKLOG = 10_000


class View:
    """Makes requests, waits for their answers, and lays those that have none over the replica."""

    def __init__(self, requests: Requests, held: HeldFixes, max_users: int, on_error: Callable[[str], None]) -> None:
        self._requests, self._held, self._max_users, self._on_error = requests, held, max_users, on_error
        self._now = host().monotonic
        self.on_change: Callable[[str, Assignment | None], None] | None = None
        self.replica = Replica(self._entry_heard)
        self.latest: dict[str, Pending] = {}  # each user's last request, until it is answered
        self.arriving: set[str] = set()  # those of them who were not present
        self._keeper: Keeper | None = None
        requests.on_feed, requests.on_answer = self.replica.hear, self._answered

    def resume(self, path: Path) -> Keeper:
        """Take up what an earlier run has left in this file, and keep it from now on."""
        notebook = Notebook(path)
        keeper = Keeper(notebook, self.replica, self._requests.stamps, self._on_error)
        for entry in notebook.read("users", Entry):
            self.replica.put(entry)
            self.replica.is_informed = True
        for event in notebook.read("requests", dict[str, Any]):
            keeper.kept.add(self.send(event).receipt)
        self._keeper = keeper
        return keeper

    def is_leaving(self, user: str) -> bool:
        request = self.latest.get(user)
        return request is not None and request.event["type"].startswith("leave") and "device" not in request.event

    def known(self, user: str) -> Assignment | None:
        entry = self.replica.entries.get(user)
        return None if entry is None or (user in self.latest and self.is_leaving(user)) else entry.assignment

    async def carry_out(self, event: dict[str, Any], within_s: float, *, kept_is_enough: bool = False) -> None:
        """Wait for the daemon's answer, or else keep the request for a later run."""
        ahead_us, request = self._requests.stamps.ahead_us, self.send(dict(event))
        try:
            await self.answer(request, within_s)
            if self._requests.stamps.ahead_us > ahead_us + _CLOCK_STEP_US:  # its stamp was behind the others'
                request = self.send(event)
                await self.answer(request, within_s)
        except TimeoutError:
            if not (self._keeper and self._keeper.keep(request) and kept_is_enough):
                raise

    async def answer(self, request: Pending, within_s: float) -> None:
        """Wait until so long after the request was made."""
        answer = request.answer = request.answer or asyncio.get_running_loop().create_future()
        if (left_s := request.made + within_s - self._now()) > 0:
            request.waiters += 1
            try:
                await asyncio.wait([answer], timeout=left_s)
            finally:
                request.waiters -= 1
        if not answer.done():
            raise TimeoutError(f"the daemon has not answered in {within_s:g} s")
        if refused := answer.result():
            field = refused.field
            if member := re.search(r"users\[(\d+)\](.*)", field):
                field = f"members.{request.event['users'][int(member[1])]['user']}{member[2]}"
            # Its place in our message means nothing to the caller.
            raise FieldError(re.sub(r"^\[\d+\]\.", "", field), refused.cause, refused.code)

    def send(self, event: dict[str, Any]) -> Pending:
        users = self._users_of(event)
        entries, is_leave = self.replica.entries, event["type"].startswith("leave")
        new = [] if is_leave else [user for user in users if user not in entries and user not in self.arriving]
        if "receipt" not in event:  # otherwise an earlier run has let it in
            if new and self.replica.shared + len(self.arriving) + len(new) > self._max_users:
                cause = f"there would be over {self._max_users} users, which is the limit (--max-users)"
                raise FieldError("user", cause, "over_limit")
            if len(self._requests) > max(2 * self._max_users, _LEAST_BACKLOG):
                raise EdgeallocError(f"{len(self._requests)} requests wait for the daemon, which is the limit")
        self.arriving.update(new)
        request = self._requests.add(event, users)
        for user in users:
            self.latest[user] = request
        return request

    def _users_of(self, event: dict[str, Any]) -> Collection[str]:
        if "user" in event:
            return (event["user"],)
        if event["type"] == "leave_room":
            return list(self.replica.rooms.get(event["room"], ()))
        return [each if isinstance(each, str) else each["user"] for each in event["users"]]

    def _answered(self, request: Pending, refused: Refused | None) -> None:
        for user in request.users:
            if self.latest.get(user) is request:
                del self.latest[user]
                self.arriving.discard(user)
        if self._keeper:
            self._keeper.answered(request.receipt)
        if request.answer is not None:
            request.answer.set_result(refused)
        if refused and not request.waiters and refused.code != "has_left":
            about = request.event.get("user") or request.event.get("room")
            self._on_error(f"the daemon has refused a request for {about}: {refused.field}: {refused.cause}")

    def _tell_again(self, entry: Entry) -> None:
        """The daemon may have lost this, as in a restore. If it only knows better, the old stamp changes nothing."""
        join = {key: value for key, value in msgspec.to_builtins(entry).items() if key in decode.USER_KEYS}
        if len(join) > 1:  # the notebook keeps no places
            self._requests.add(join | {"type": "join", "idle_s": self._requests.idle_s, "stamp_us": entry.stamp_us}, ())

    def _entry_heard(self, entry: Entry, old: Entry | None) -> None:
        user = entry.user
        if old and entry.stamp_us is not None and entry.stamp_us < (old.stamp_us or 0):
            self._tell_again(old)
        self.arriving.discard(user)
        if user in self._held.last and (move := self._held.review(entry, self._requests.stamp())):
            with contextlib.suppress(FieldError, EdgeallocError):
                self.send(move)
        if entry.assignment != (old and old.assignment):
            if self._keeper:
                self._keeper.changed[user] = None
            if self.on_change:
                asyncio.get_running_loop().call_soon(self.on_change, user, entry.assignment)
