"""A gateway that owns nobody, so that any other can stand in for it.

`Requests` is its connection: it sends each request until the daemon gives a receipt, and hands the daemon's feed to the
`Replica`. The `View` lays the requests that have no receipt over that. The `Keeper` writes both to the `Notebook`.
"""

import asyncio
import contextlib
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from edgealloc.mqtt.broker import Broker
from edgealloc.protocol import decode
from edgealloc.protocol.fields import FieldError, identifier, number
from edgealloc.protocol.messages import Assignment, Fix
from edgealloc.protocol.sharing import LEAST_MESSAGE_BYTES, MAX_IDLE_S, MESSAGE_BYTES, MIN_IDLE_S
from edgealloc.protocol.terms import terms_json

from ._connection import log
from ._gateway import Servers, checked_members, checked_terms, checked_where
from ._held import HeldFixes, adds_nothing, is_earlier, outdates, whereabouts
from ._requests import Requests
from ._target import DEFAULT_BROKER, resolve
from ._view import View

_GLANCE_S = 0.3  # for the daemon to confirm that a user is absent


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
        report = on_error or (lambda error: log.warning("gateway %s: %s", name, error))
        size = int(number(message_bytes, "message_bytes", LEAST_MESSAGE_BYTES, 1e9))
        self._requests = Requests(resolve(broker, prefix, None)[0], prefix, name, self._idle_s, size, report)
        self._held = HeldFixes(number(min_move_m, "min_move_m", 0, 1e9), self._idle_s)
        self._view = View(self._requests, self._held, max_users, report)
        self._replica, self._keeper = self._view.replica, None if state is None else self._view.resume(Path(state))
        self._view.on_change = on_change
        self._saving: asyncio.Task[None] | None = None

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
        return self._replica.is_informed or self._requests.sees_no_daemon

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
        if assignment := self._view.known(user):
            self._requests.renewals.add(user)
        elif user in self._view.arriving:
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
            await self._view.answer(request, _GLANCE_S if self._replica.is_informed else self._answer_s)
        self._requests.drop(request.receipt)

    async def wake(self, user: str) -> Assignment | None:
        """Renew a user, and wait for its assignment. Raise `ValueError` if it was told to leave."""
        if self._view.is_leaving(user):
            raise FieldError("user", f"{user} has left", "has_left")
        await self._view.answer(
            self._view.latest.get(user) or self._view.send({"type": "renew", "users": [user]}), self._answer_s
        )
        return self.get(user)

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
            await self._view.carry_out(event, self._answer_s)
        elif user in self._view.arriving and self._view.latest[user].event["type"] != "renew":
            await self._view.answer(self._view.latest[user], self._answer_s)
        else:
            await self._view.answer(self._view.send(event | {"if_absent": True}), self._answer_s)
        return self._view.known(user)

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
        await self._view.carry_out(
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
        latest = self._view.latest.get(user)
        last = whereabouts(latest.event if latest else self._replica.entries.get(user))
        if (held := self._held.last.pop(user, None)) and is_earlier(move, whereabouts(held)):
            last = whereabouts(self._view.send(held).event)  # by which the daemon can tell that this one is old
        if if_absent:
            self._view.send(move | {"if_absent": True})
        elif adds_nothing(move, last, self._held.min_move_m):
            self._held.last[user] = move
            self.renew(user)
        else:
            self._view.send(move)
            if latest and latest.answer is None and outdates(move, latest.event):
                self._requests.unsent.pop(latest.receipt, None)
        return not is_earlier(move, last)

    def lose(self, user: str, device: str = "") -> None:
        """Say that a device has lost its link, without waiting. The user leaves, unless it has another."""
        self._view.send({"type": "leave", "user": identifier(user, "user"), "device": device})

    async def _end(self, event: dict[str, Any]) -> None:
        await self._view.carry_out(
            event, self._answer_s / 2 if self._requests.connection.link else 0, kept_is_enough=True
        )
