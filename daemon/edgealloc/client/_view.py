"""What a shared gateway knows of its users: the daemon's word, and its own requests that have no answer yet."""

from collections.abc import Callable
from typing import Any

import msgspec

from edgealloc.protocol.decode import USER_KEYS
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.messages import Assignment
from edgealloc.protocol.sharing import Entry, Feed, Refused
from edgealloc.system.errors import EdgeallocError

from ._notebook import Notebook
from ._requests import Pending, Requests

_LEAST_BACKLOG = 10_000


class View:
    """Keeps each user's entry until the feed says otherwise, and lays the unanswered requests over that."""

    def __init__(self, requests: Requests, max_users: int, notebook: Notebook | None) -> None:
        self._requests, self.max_users, self._notebook = requests, max_users, None
        self.on_entry: Callable[[Entry], None] = lambda entry: None
        self.entries: dict[str, Entry] = {}  # of those who are present
        self.rooms: dict[str, dict[str, None]] = {}  # each with its members
        self.shared = 0  # users whom no gateway owns
        self.cloud_endpoint: str | None = None
        self.latest: dict[str, Pending] = {}  # each user's last request, until it is answered
        self.arriving: set[str] = set()  # those of them who were not present
        self._unlisted: set[str] | None = None  # while a listing comes in
        requests.on_feed, requests.on_answer = self._hear, self._answered
        if notebook is not None:
            requests.stamps.ahead_us = max(notebook.read("clock", int), default=0)
            for entry in notebook.read("user", Entry):
                self._put(entry)
            for event in sorted(notebook.read("request", dict), key=lambda event: event["receipt"]):
                self.send(event).is_noted = True
        self._notebook = notebook
        self.is_informed = bool(self.entries)  # it has had a whole listing, in this run or an earlier one

    def is_leaving(self, user: str) -> bool:
        request = self.latest.get(user)
        return request is not None and request.event["type"].startswith("leave") and "device" not in request.event

    def known(self, user: str) -> Assignment | None:
        entry = self.entries.get(user)
        return None if entry is None or self.is_leaving(user) else entry.assignment

    def send(self, event: dict[str, Any]) -> Pending:
        """Raise `FieldError` or `EdgeallocError` at a limit."""
        if event["type"] == "leave_room":
            users = list(self.rooms.get(event["room"], ()))
        else:
            users = [each if isinstance(each, str) else each["user"] for each in event.get("users", [event])]
        is_leave = event["type"].startswith("leave")
        new = [] if is_leave else [user for user in users if user not in self.entries and user not in self.arriving]
        if "receipt" not in event:  # otherwise an earlier run has let it in
            if new and self.shared + len(self.arriving) + len(new) > self.max_users:
                cause = f"there would be over {self.max_users} users, which is the limit (--max-users)"
                raise FieldError("user", cause, "over_limit")
            if len(self._requests) > max(2 * self.max_users, _LEAST_BACKLOG):
                raise EdgeallocError(f"{len(self._requests)} requests wait for the daemon, which is the limit")
        self.arriving.update(new)
        request = self._requests.add(event, users)
        self.latest.update(dict.fromkeys(users, request))
        return request

    def keep(self, request: Pending) -> bool:
        """Write a request down for a later run, and return whether that worked."""
        request.is_noted = bool(self._notebook and self._notebook.write({f"request/{request.receipt}": request.event}))
        return request.is_noted

    def _answered(self, request: Pending, refused: Refused | None) -> None:
        for user in request.users:
            if self.latest.get(user) is request:
                del self.latest[user]
                self.arriving.discard(user)
        if self._notebook and request.is_noted:  # it goes after the entries that show its effect
            self._notebook.unsaved[f"request/{request.receipt}"] = None
        if request.answer is not None:
            request.answer.set_result(refused)
        elif refused and refused.code != "has_left":
            about = request.event.get("user") or request.event.get("room")
            self._requests.connection.report(
                f"the daemon has refused a request for {about}: {refused.field}: {refused.cause}"
            )

    def _hear(self, message: Feed) -> None:
        if message.seq == 1:
            self._unlisted = set(self.entries)
        self.cloud_endpoint = message.cloud_endpoint
        for entry in message.users:
            self._put(entry)
        if self._unlisted is not None:
            self._unlisted.difference_update(entry.user for entry in message.users)
            if message.listed:
                for user in sorted(self._unlisted):
                    self._put(Entry(user, stamp_us=0))
                self._unlisted, self.is_informed = None, True

    def _put(self, entry: Entry) -> None:
        user, now = entry.user, entry.assignment
        old = self.entries.pop(user, None) or Entry(user)
        had = old.assignment
        self.shared += (now is not None and entry.stamp_us is not None) - (old.stamp_us is not None)
        if had and had.room is not None and not (now and now.room == had.room):
            del self.rooms[had.room][user]
            if not self.rooms[had.room]:
                del self.rooms[had.room]
        if now is not None:
            self.entries[user] = entry
            if now.room is not None:
                self.rooms.setdefault(now.room, {})[user] = None
        if self._notebook and now != had:
            # Without its place, or a gateway that was off for days would tell the daemon again of users long gone.
            self._notebook.unsaved[f"user/{user}"] = now and Entry(user, now, entry.stamp_us)
            self._notebook.unsaved["clock/ahead_us"] = self._requests.stamps.ahead_us
        if entry.stamp_us is not None and entry.stamp_us < (old.stamp_us or 0):
            self._tell_again(old)
        self.arriving.discard(user)
        self.on_entry(entry)

    def _tell_again(self, entry: Entry) -> None:
        """The daemon may have lost this, as in a restore. If it only knows better, the old stamp changes nothing."""
        join = {key: value for key, value in msgspec.to_builtins(entry).items() if key in USER_KEYS}
        if len(join) > 1:
            self._requests.add(join | {"type": "join", "stamp_us": entry.stamp_us})
