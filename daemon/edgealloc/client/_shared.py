"""A gateway that owns nobody, so that any other can stand in for it."""

import asyncio
import contextlib
import re
from collections.abc import Callable, Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

import msgspec

from edgealloc.mqtt.broker import Broker
from edgealloc.protocol import decode
from edgealloc.protocol.fields import FieldError, identifier, number
from edgealloc.protocol.messages import Assignment, Fix
from edgealloc.protocol.sharing import LEAST_MESSAGE_BYTES, MAX_IDLE_S, MESSAGE_BYTES, MIN_IDLE_S, Entry, Refused
from edgealloc.protocol.terms import terms_json
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.host import host

from ._connection import log
from ._gateway import Servers, checked_members, checked_terms, checked_where
from ._held import HeldFixes, adds_nothing, is_earlier, outdates, whereabouts
from ._keeper import Keeper
from ._notebook import Notebook
from ._replica import Replica
from ._requests import Pending, Requests
from ._target import DEFAULT_BROKER, resolve

_GLANCE_S = 0.3  # for the daemon to confirm that a user is absent
_CLOCK_STEP_US = 20_000
_LEAST_BACKLOG = 10_000


class SharedGateway:
    """Places users whom the daemon keeps, and knows every user's assignment. Use it with `async with`.

    Any call may go to any such gateway, and the last one counts. A user stays until it is told to leave, or no
    gateway has heard of it for `idle_s`. What is wrong or refused raises `ValueError`, with `field` and `code` as in
    the protocol's errors, and changes nothing. A request that the daemon has not answered in `answer_s` raises
    `TimeoutError`, and is carried out as soon as the daemon can be reached.

    Args:
        name, broker, prefix, timeout, on_error, message_bytes: as for `Gateway`.
        idle_s: for how long a user may be silent.
        answer_s: for how long a call waits for the daemon.
        min_move_m: a `report` that is closer than this to the user's position only renews it.
        max_users: with so many shared users, no more are let in.
        state: a file in which unanswered requests and the last assignments outlast a restart.
        on_change: called with a user and its new assignment, or None when it has left.
    """

    def __init__(
        self,
        name: str,
        broker: str | Broker = DEFAULT_BROKER,
        *,
        prefix: str = "edgealloc",
        timeout: float = 10.0,
        on_error: Callable[[str], None] | None = None,
        message_bytes: int = MESSAGE_BYTES,
        idle_s: float = 120.0,
        answer_s: float = 2.0,
        min_move_m: float = 0.0,
        max_users: int = 200_000,
        state: str | PathLike[str] | None = None,
        on_change: Callable[[str, Assignment | None], None] | None = None,
    ) -> None:
        name, self._idle_s = identifier(name, "gateway"), number(idle_s, "idle_s", MIN_IDLE_S, MAX_IDLE_S)
        self._timeout, self._answer_s, self._max_users = timeout, answer_s, max_users
        self._on_error = on_error or (lambda error: log.warning("gateway %s: %s", name, error))
        self._on_change, self._now = on_change, host().monotonic
        broker, size = (
            resolve(broker, prefix, None)[0],
            number(message_bytes, "message_bytes", LEAST_MESSAGE_BYTES, 1e9),
        )
        self._requests = Requests(broker, prefix, name, self._idle_s, int(size), self._on_error)
        self._replica = Replica(self._entry_heard)
        self._requests.on_feed, self._requests.on_answer = self._replica.hear, self._answered
        self._latest: dict[str, Pending] = {}  # each user's last request, until it is answered
        self._arriving: set[str] = set()  # those of them who were not present
        self._held = HeldFixes(number(min_move_m, "min_move_m", 0, 1e9), self._idle_s)
        self._keeper: Keeper | None = None
        self._saving: asyncio.Task[None] | None = None
        if state is not None:
            self._keeper = self._resume(Notebook(Path(state)))

    def _resume(self, notebook: Notebook) -> Keeper:
        keeper = Keeper(notebook, self._replica, self._on_error)
        on_change, self._on_change = self._on_change, None
        for entry in notebook.read("users", Entry):
            self._replica.put(entry)
            self._replica.is_informed = True
        self._on_change = on_change
        for event in notebook.read("requests", dict[str, Any]):
            keeper.kept.add(self._send(event).receipt)
        return keeper

    async def __aenter__(self) -> Self:
        await self._requests.connection.open(self._requests.attend, self._timeout)
        if self._keeper is not None:
            self._saving = asyncio.create_task(self._keeper.run())
        return self

    async def __aexit__(self, *_: object) -> None:
        """Go offline. The users stay, for the other gateways."""
        try:
            await self._requests.connection.close()
        finally:
            if self._saving is not None:
                self._saving.cancel()
            if self._keeper is not None:
                self._keeper.save(None)
                self._keeper.notebook.close()

    @property
    def problem(self) -> str | None:
        """Why requests had better go to another gateway, if they had."""
        return self._requests.problem

    @property
    def cloud_endpoint(self) -> str | None:
        return self._replica.cloud_endpoint

    @property
    def knows_users(self) -> bool:
        """False while it has never learnt who is present, and another gateway may know better."""
        return self._replica.is_informed or self.problem is None

    def counts(self) -> dict[str, float]:
        """Return figures for metrics."""
        return {
            "users": self._replica.shared,
            "max_users": self._max_users,
            "unanswered": len(self._requests),
            "answer_age_s": self._requests.answer_age_s,
            "write_failures": self._keeper.failures if self._keeper else 0,
        }

    # Reading, which counts as being there

    def get(self, user: str) -> Assignment | None:
        """Return the user's last known assignment, at once."""
        if assignment := self._known(user):
            self._requests.renewals.add(user)
        elif user in self._arriving:
            self.renew(user)
        return assignment

    def get_room(self, room: str) -> dict[str, Assignment]:
        """Return the members' last known assignments, at once."""
        return {user: known for user in self._replica.rooms.get(room, ()) if (known := self.get(user))}

    def renew(self, user: str) -> None:
        """Say that a user is still there. One that had only fallen silent comes back as it was."""
        self._requests.renewals.add(user)

    async def catch_up(self) -> None:
        """Wait a moment for word of what other gateways have just done."""
        if self._replica.is_informed and self._requests.connection.link is None:
            return
        request = self._requests.add({"type": "renew", "users": []}, ())
        with contextlib.suppress(TimeoutError):
            await self._answer(request, _GLANCE_S if self._replica.is_informed else self._answer_s)
        self._requests.drop(request.receipt)

    async def wake(self, user: str) -> Assignment | None:
        """Renew a user, and wait for its assignment. Raise `ValueError` if it was told to leave."""
        if self._is_leaving(user):
            raise FieldError("user", f"{user} has left", "has_left")
        await self._answer(self._latest.get(user) or self._send({"type": "renew", "users": [user]}), self._answer_s)
        return self.get(user)

    def _is_leaving(self, user: str) -> bool:
        request = self._latest.get(user)
        return request is not None and request.event["type"].startswith("leave") and "device" not in request.event

    def _known(self, user: str) -> Assignment | None:
        entry = self._replica.entries.get(user)
        return None if entry is None or (user in self._latest and self._is_leaving(user)) else entry.assignment

    # Requests

    async def join(
        self,
        user: str,
        lat: float | None = None,
        lon: float | None = None,
        *,
        servers: Servers | None = None,
        anywhere: bool = False,
        terms: Mapping[str, Any] | None = None,
        if_absent: bool = False,
    ) -> Assignment | None:
        """Place a user as `Gateway.join` does, and return the assignment that follows; None if it has left again.

        With only `terms`, a present user stays where it is. With `if_absent`, it stays as it is.
        """
        event: dict[str, Any] = {"type": "join", "user": identifier(user, "user"), "idle_s": self._idle_s}
        if terms is None or anywhere or (lat, lon, servers) != (None, None, None):
            event |= decode.where_json(checked_where(lat, lon, servers, anywhere))
        if terms is not None:
            event["terms"] = terms_json(checked_terms(terms))
        if not if_absent:
            await self._carry_out(event, self._answer_s)
        elif user in self._arriving and self._latest[user].event["type"] != "renew":
            await self._answer(self._latest[user], self._answer_s)
        else:
            await self._answer(self._send(event | {"if_absent": True}), self._answer_s)
        return self._known(user)

    async def leave(self, user: str) -> None:
        """Return once the leave is sure to take effect: the daemon has it, or it is in the file `state`."""
        await self._end({"type": "leave", "user": identifier(user, "user")})

    async def join_room(self, room: str, members: Mapping[str, Mapping[str, Any]]) -> dict[str, Assignment]:
        """Place these members, each with the arguments of its `join`, on the server that is best for them together.

        Return the whole room's assignments. If no server can take them all, nobody changes, and the error's `code`
        is the reason.
        """
        users = [
            {"user": user, **decode.where_json(where), "terms": terms_json(terms)}
            for user, where, terms in checked_members(room, members)
        ]
        await self._carry_out(
            {"type": "join_room", "room": room, "users": users, "idle_s": self._idle_s}, self._answer_s
        )
        return self.get_room(room)

    async def leave_room(self, room: str) -> None:
        """Have all its members leave, as `leave` does."""
        await self._end({"type": "leave_room", "room": identifier(room, "room")})

    def report(
        self,
        user: str,
        lat: float,
        lon: float,
        *,
        time: float | None = None,
        accuracy_m: float = 0.0,
        device: str = "",
        age_s: float = 0.0,
        if_absent: bool = False,
    ) -> bool:
        """Pass on a device's fix, without waiting. Return False if it is known to be older than the device's last.

        The user keeps its terms. `time` is Unix time by the device's clock, and `age_s` for how long the fix has
        lain somewhere. A user with several devices follows one of them.
        """
        user, lat, lon = identifier(user, "user"), number(lat, "lat", -90, 90), number(lon, "lon", -180, 180)
        fix, stamp = Fix(time, accuracy_m, device), self._requests.stamp() - int(age_s * 1e6)
        move = {
            "type": "move",
            "user": user,
            "lat": lat,
            "lon": lon,
            "idle_s": self._idle_s,
            "fix": fix,
            "stamp_us": stamp,
        }
        latest = self._latest.get(user)
        last = whereabouts(latest.event if latest else self._replica.entries.get(user))
        if (held := self._held.last.pop(user, None)) and is_earlier(move, whereabouts(held)):
            last = whereabouts(self._send(held).event)  # by which the daemon can tell that this one is old
        if if_absent:
            self._send(move | {"if_absent": True})
        elif adds_nothing(move, last, self._held.min_move_m):
            self._held.last[user] = move
            self.renew(user)
        else:
            if latest and latest.answer is None and outdates(move, latest.event):
                self._requests.unsent.pop(latest.receipt, None)
            self._send(move)
        return not is_earlier(move, last)

    def lose(self, user: str, device: str = "") -> None:
        """Say that a device has lost its link, without waiting. The user leaves, unless it has another."""
        self._send({"type": "leave", "user": identifier(user, "user"), "device": device})

    async def _end(self, event: dict[str, Any]) -> None:
        await self._carry_out(event, self._answer_s / 2 if self._requests.connection.link else 0, kept_is_enough=True)

    async def _carry_out(self, event: dict[str, Any], within_s: float, *, kept_is_enough: bool = False) -> None:
        """Wait for the daemon's answer, or else keep the request for a later run."""
        ahead_us, request = self._requests.stamps.ahead_us, self._send(dict(event))
        try:
            await self._answer(request, within_s)
            if self._requests.stamps.ahead_us > ahead_us + _CLOCK_STEP_US:  # its stamp was behind the others'
                request = self._send(event)
                await self._answer(request, within_s)
        except TimeoutError:
            if not (self._keeper and self._keeper.keep(request) and kept_is_enough):
                raise

    async def _answer(self, request: Pending, within_s: float) -> None:
        """Wait until so long after the request was made."""
        answer = request.answer = request.answer or asyncio.get_running_loop().create_future()
        if (left_s := request.made + within_s - self._now()) > 0:
            await asyncio.wait([answer], timeout=left_s)
        if not answer.done():
            raise TimeoutError(f"the daemon has not answered in {within_s:g} s")
        if refused := answer.result():
            field = refused.field
            if member := re.search(r"users\[(\d+)\](.*)", field):
                field = f"members.{request.event['users'][int(member[1])]['user']}{member[2]}"
            # Its place in our message means nothing to the caller.
            raise FieldError(re.sub(r"^\[\d+\]\.", "", field), refused.cause, refused.code)

    def _send(self, event: dict[str, Any]) -> Pending:
        users = self._users_of(event)
        entries, is_leave = self._replica.entries, event["type"].startswith("leave")
        new = [] if is_leave else [user for user in users if user not in entries and user not in self._arriving]
        if "receipt" not in event:  # otherwise an earlier run has let it in
            if new and self._replica.shared + len(self._arriving) + len(new) > self._max_users:
                cause = f"there would be over {self._max_users} users, which is the limit (--max-users)"
                raise FieldError("user", cause, "over_limit")
            if len(self._requests) > max(2 * self._max_users, _LEAST_BACKLOG):
                raise EdgeallocError(f"{len(self._requests)} requests wait for the daemon, which is the limit")
        self._arriving.update(new)
        request = self._requests.add(event, users)
        for user in users:
            self._latest[user] = request
        return request

    def _users_of(self, event: dict[str, Any]) -> Collection[str]:
        if "user" in event:
            return (event["user"],)
        if event["type"] == "leave_room":
            return list(self._replica.rooms.get(event["room"], ()))
        return [each if isinstance(each, str) else each["user"] for each in event["users"]]

    def _answered(self, request: Pending, refused: Refused | None) -> None:
        for user in request.users:
            if self._latest.get(user) is request:
                del self._latest[user]
                self._arriving.discard(user)
        if self._keeper:
            self._keeper.answered(request.receipt)
        if request.answer is not None:
            request.answer.set_result(refused)
        is_awaited = request.answer is not None and self._now() < request.made + self._answer_s
        if refused and not is_awaited and refused.code != "has_left":
            about = request.event.get("user") or request.event.get("room")
            self._on_error(f"the daemon has refused a request for {about}: {refused.field}: {refused.cause}")

    def _tell_again(self, entry: Entry) -> None:
        """The daemon may have lost this, as in a restore. If it only knows better, the old stamp changes nothing."""
        join = {key: value for key, value in msgspec.to_builtins(entry).items() if key in decode.USER_KEYS}
        if len(join) > 1:  # the notebook keeps no places
            self._requests.add(join | {"type": "join", "idle_s": self._idle_s, "stamp_us": entry.stamp_us}, ())

    def _entry_heard(self, entry: Entry, old: Entry | None) -> None:
        user = entry.user
        if old and entry.stamp_us is not None and entry.stamp_us < (old.stamp_us or 0):
            self._tell_again(old)
        self._arriving.discard(user)
        if user in self._held.last and (move := self._held.review(entry, self._requests.stamp())):
            with contextlib.suppress(FieldError, EdgeallocError):
                self._send(move)
        if entry.assignment != (old and old.assignment):
            if self._keeper:
                self._keeper.changed[user] = None
            if self._on_change:
                asyncio.get_running_loop().call_soon(self._on_change, user, entry.assignment)
