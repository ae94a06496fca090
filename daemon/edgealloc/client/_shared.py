"""A gateway that owns nobody, so that any other can stand in for it.

`Requests` is its connection: it sends each request until the daemon gives a receipt, and hands the daemon's feed to the
`View`. That knows every user's assignment, and keeps it in the `Notebook` together with the unanswered requests.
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
from edgealloc.protocol.lots import LEAST_MESSAGE_BYTES, MESSAGE_BYTES
from edgealloc.protocol.messages import Assignment, Fix
from edgealloc.protocol.sharing import MAX_IDLE_S, MIN_IDLE_S
from edgealloc.settings.schema import Limits
from edgealloc.system.errors import EdgeallocError

from ._connection import log
from ._fixes import Fixes, Sighting
from ._notebook import Notebook
from ._requests import Requests
from ._target import DEFAULT_BROKER, resolve
from ._view import View

_LIMITS = Limits()
_GLANCE_S = 0.3  # for the daemon to confirm that a user is absent
_CLOCK_STEP_US = 20_000
_UNINFORMED = "this gateway has not learnt who is present, since the broker or the daemon is away; try another"


class SharedGateway:
    """Places users whom the daemon keeps, and knows every user's assignment. Use it with `async with`.

    Any call may go to any such gateway, and the last one counts. A user stays until it is told to leave, or no
    gateway has heard of it for `idle_s`; asking for it counts. What is wrong or refused raises `ValueError`, with
    `field` and `code` as in the protocol's errors, and changes nothing. A request that the daemon has not answered in
    `answer_s` raises `TimeoutError`, and is carried out as soon as the daemon can be reached. A gateway that has never
    learnt who is present raises `EdgeallocError` when it is asked.

    Args:
        name, broker, prefix, timeout, on_error, message_bytes: as for `Gateway`.
        idle_s: for how long a user may be silent.
        answer_s: for how long a call waits for the daemon.
        min_move_m: a `report` that is closer than this to the user's position only renews it.
        max_users: with so many shared users, no more are let in.
        state: a file in which unanswered requests and the last assignments outlast a restart.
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
    ) -> None:
        name, idle_s = identifier(name, "gateway"), number(idle_s, "idle_s", MIN_IDLE_S, MAX_IDLE_S)
        self._timeout, self._answer_s = timeout, answer_s
        report = on_error or (lambda error: log.warning("gateway %s: %s", name, error))
        size = int(number(message_bytes, "message_bytes", LEAST_MESSAGE_BYTES, 1e9))
        self._requests = Requests(resolve(broker, prefix, None)[0], prefix, name, idle_s, size, report)
        self._notebook = None if state is None else Notebook(Path(state), report)
        self._view = View(self._requests, max_users, self._notebook)
        self._fixes = Fixes(self._requests, self._view, number(min_move_m, "min_move_m", 0, 1e9))
        self._closing = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        await self._requests.connection.open(self._requests.attend, self._timeout)
        if self._notebook is not None:
            self._closing.callback(self._notebook.close)
            self._closing.callback(asyncio.create_task(self._notebook.run()).cancel)
        return self

    async def __aexit__(self, *_: object) -> None:
        """Go offline. The users stay, for the other gateways."""
        async with self._closing:
            await self._requests.connection.close()

    def status(self) -> dict[str, Any]:
        """Return `problem`, which is why requests had better go to another gateway, if they had; and figures."""
        return {
            "problem": self._requests.problem,
            "cloud_endpoint": self._view.cloud_endpoint,
            "users": self._view.shared,
            "max_users": self._view.max_users,
            "unanswered": len(self._requests),
            "answer_age_s": self._requests.answer_age_s,
            "write_failures": self._notebook.failures if self._notebook else 0,
        }

    async def join(self, user: str, /, *, if_absent: bool = False, **fields: Any) -> Assignment | None:
        """Place a user by a join's fields, and return the assignment that follows; None if it has left again.

        With only `terms`, a present user stays where it is. With `if_absent`, it stays as it is.
        """
        for key in fields.keys() - decode.USER_KEYS:
            raise FieldError(key, "is not one of lat, lon, servers, anywhere, terms")
        if if_absent and (known := self._seen(user)):
            return known
        event = {"type": "join", **decode.join_json(decode.decode_join(user, fields, _LIMITS))}
        if not if_absent:
            await self._carry_out(event, self._answer_s)
        elif user in self._view.arriving and self._view.latest[user].event["type"] != "renew":
            await self._view.latest[user].wait(self._answer_s)
        else:
            await self._view.send(event | {"if_absent": True}).wait(self._answer_s)
        return self._view.known(user)

    async def get(self, user: str, *, wake: bool = False) -> Assignment | None:
        """Return the user's last known assignment, at once. Without one, wait a moment for word of it.

        With `wake`, a user who had only fallen silent comes back as it was, and one who was told to leave raises.
        """
        if known := self._seen(user):
            return known
        if not wake:
            await self._catch_up()
        elif self._view.is_leaving(user):
            raise FieldError("user", f"{user} has left", "has_left")
        else:
            with contextlib.suppress(TimeoutError, EdgeallocError):
                request = self._view.latest.get(user) or self._view.send({"type": "renew", "users": [user]})
                await request.wait(self._answer_s)
        self._check_informed()
        return self._seen(user)

    async def leave(self, user: str) -> None:
        """Return once the leave is sure to take effect: the daemon has it, or it is in the file `state`."""
        await self._end({"type": "leave", "user": identifier(user, "user")})

    async def join_room(self, room: str, members: Mapping[str, Mapping[str, Any]]) -> dict[str, Assignment]:
        """Place these members, each by a join's fields, on the server that is best for them together.

        Return the whole room's assignments. If no server can take them all, nobody changes, and the error's `code`
        is the reason.
        """
        joins = decode.decode_room(identifier(room, "room"), members.items(), _LIMITS)
        event = {"type": "join_room", "room": room, "users": list(map(decode.join_json, joins))}
        await self._carry_out(event, self._answer_s)
        return self._members(room)

    async def get_room(self, room: str) -> dict[str, Assignment]:
        """Return its members' assignments, as `get` does."""
        if members := self._members(room):
            return members
        await self._catch_up()
        self._check_informed()
        return self._members(room)

    async def leave_room(self, room: str) -> None:
        """Have all its members leave, as `leave` does."""
        await self._end({"type": "leave_room", "room": identifier(room, "room")})

    # What devices say. None of it waits.

    def renew(self, user: str) -> bool:
        """Say that a user is still there, and return whether it was present. One that fell silent comes back."""
        self._requests.renew(user)
        return user in self._view.entries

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
        """Pass on a device's fix. Return False if it is known to be older than the device's last.

        The user keeps its terms. `time` is Unix time by the device's clock, and `age_s` for how long the fix has
        lain somewhere. A user with several devices follows one of them.
        """
        user, lat, lon = identifier(user, "user"), number(lat, "lat", -90, 90), number(lon, "lon", -180, 180)
        sighting = Sighting(lat, lon, Fix(time, accuracy_m, device), self._requests.stamp() - int(age_s * 1e6))
        return self._fixes.report(user, sighting, if_absent=if_absent)

    def lose(self, user: str, device: str = "") -> None:
        """Say that a device has lost its link. The user leaves, unless it has another."""
        self._view.send({"type": "leave", "user": identifier(user, "user"), "device": device})

    def _seen(self, user: str) -> Assignment | None:
        if (known := self._view.known(user)) or user in self._view.arriving:
            self._requests.renew(user)
        return known

    def _members(self, room: str) -> dict[str, Assignment]:
        return {user: known for user in self._view.rooms.get(room, ()) if (known := self._seen(user))}

    def _check_informed(self) -> None:
        if not (self._view.is_informed or self._requests.sees_no_daemon):
            raise EdgeallocError(_UNINFORMED)

    async def _catch_up(self) -> None:
        """The receipt of a request that does nothing comes after what other gateways have just done."""
        if self._requests.connection.link is not None or not self._view.is_informed:
            request = self._requests.add({"type": "renew", "users": []})
            with contextlib.suppress(TimeoutError):
                await request.wait(_GLANCE_S if self._view.is_informed else self._answer_s)
            self._requests.drop(request.receipt)

    async def _end(self, event: dict[str, Any]) -> None:
        await self._carry_out(event, self._answer_s / 2 if self._requests.connection.link else 0, kept_is_enough=True)

    async def _carry_out(self, event: dict[str, Any], within_s: float, *, kept_is_enough: bool = False) -> None:
        """Wait for the daemon's answer, or else keep the request for a later run."""
        ahead_us, request = self._requests.stamps.ahead_us, self._view.send(dict(event))
        try:
            await request.wait(within_s)
            # If its stamp was behind the others', send it again as of when it was made, so that later ones still count.
            if (step_us := self._requests.stamps.ahead_us - ahead_us) > _CLOCK_STEP_US:
                request = self._view.send(event | {"stamp_us": request.event["stamp_us"] + step_us})
                await request.wait(within_s)
        except TimeoutError:
            if not (self._view.keep(request) and kept_is_enough):
                raise
