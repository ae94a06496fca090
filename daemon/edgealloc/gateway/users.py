"""`/users` and `/rooms` for a backend, and `/route` for a proxy."""

import contextlib
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from edgealloc.client import Assignment, EdgeallocError, SharedGateway
from edgealloc.protocol import decode
from edgealloc.protocol.fields import FieldError, Fields, fields_of, identifier, parse, shown
from edgealloc.protocol.sharing import NO_SERVER
from edgealloc.protocol.terms import decode_terms, member_terms, terms_json
from edgealloc.settings.schema import Limits
from edgealloc.system.http import header_value, json_response

from .steering import UNINFORMED
from .tickets import Tickets

_LIMITS = Limits()
_USER_BYTES = 65_536
ROOM_BYTES = 64 << 20  # 10,000 members, who each name 256 servers


async def _body(request: web.Request, limit: int, keys: frozenset[str]) -> Fields:
    body = bytearray()
    try:
        async for chunk in request.content.iter_any():
            body += chunk
            if len(body) > limit:
                raise FieldError("payload", f"is over the limit of {limit} bytes", "over_limit")
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        cause = "is cut short, or is not what its Content-Encoding or Transfer-Encoding says"
        raise FieldError("payload", cause, "bad_payload") from None
    return fields_of(parse(bytes(body), limit), keys, "payload")


def _join(user: str, fields: Fields, room: str | None = None) -> dict[str, Any]:
    """Return a join's arguments, from its fields in any spelling that the protocol takes."""
    if fields.get("user") is not None and identifier(fields["user"], "user") != user:
        raise FieldError("user", f"differs from {user}, for whom it is given")
    stated = fields.get("terms")
    if room is None and decode.has_only_terms(fields):
        return {"terms": terms_json(decode_terms(stated))}
    where = decode.where_json(decode.where(fields, _LIMITS))
    terms = decode_terms({} if stated is None else stated) if room is None else member_terms(room, stated)
    return where | {"terms": terms_json(terms)}


def _members(room: str, given: object) -> dict[str, dict[str, Any]]:
    if not isinstance(given, dict):
        cause = "is missing" if given is None else f"must be an object of joins by user, not {shown(given)}"
        raise FieldError("members", cause)
    members = {}
    for user, fields in given.items():
        path = f"members.{identifier(user, f'members.{shown(user)[1:-1]}')}"
        known = fields_of(fields, decode.USER_KEYS, path)
        try:
            members[user] = _join(user, known, room)
        except FieldError as error:
            raise FieldError(f"{path}.{error.field}", error.cause, error.code) from None
    return members


class Users:
    """Answers requests about users and rooms."""

    def __init__(self, gateway: SharedGateway, tickets: Tickets, cloud_endpoint: str | None) -> None:
        self._gateway, self._tickets, self._cloud_endpoint = gateway, tickets, cloud_endpoint

    def _told(self, user: str, assignment: Assignment | None) -> dict[str, object]:
        known = msgspec.to_builtins(assignment) if assignment else {"user": user}
        return {**known, "steering": f"/steering/{self._tickets.ticket(user)}"}

    async def _catch_up(self) -> None:
        await self._gateway.catch_up()
        if not self._gateway.knows_users:
            raise web.HTTPServiceUnavailable(text=UNINFORMED)

    async def put(self, request: web.Request) -> web.Response:
        user = identifier(request.match_info["user"], "user")
        try:
            assignment = await self._gateway.join(
                user, **_join(user, await _body(request, _USER_BYTES, decode.USER_KEYS))
            )
        except TimeoutError:
            return json_response(self._told(user, None), 202)
        if assignment is None:
            raise web.HTTPNotFound(text=f"user {user!r} has left")
        return json_response(self._told(user, assignment))

    async def get(self, request: web.Request) -> web.Response:
        user = identifier(request.match_info["user"], "user")
        if (assignment := self._gateway.get(user) or self._tickets.assignments.get(user)) is None:
            await self._catch_up()
            if (assignment := self._gateway.get(user)) is None:
                raise web.HTTPNotFound(text=f"user {user!r} is not present, or the daemon has not answered for it yet")
        return json_response(self._told(user, assignment))

    async def delete(self, request: web.Request) -> web.Response:
        user = identifier(request.match_info["user"], "user")
        with contextlib.suppress(EdgeallocError):  # with a full disk, an old ticket is only forgotten in memory
            self._tickets.stay_ended(user)
        await self._gateway.leave(user)
        return web.Response(status=204)

    def _room(self, room: str, members: dict[str, Assignment]) -> web.Response:
        if not members:
            raise web.HTTPNotFound(text=f"room {room!r} has no members, or the daemon has not answered for it yet")
        host = next((each for each in members.values() if each.server), next(iter(members.values())))
        told = {user: self._told(user, assignment) for user, assignment in members.items()}
        return json_response({"room": room, "server": host.server, "endpoint": host.endpoint, "members": told})

    async def put_room(self, request: web.Request) -> web.Response:
        room = identifier(request.match_info["room"], "room")
        body = await _body(request, ROOM_BYTES, frozenset({"members", "terms"}))
        if body.get("terms") is not None:
            raise FieldError("terms", "belong to each member, not to the room")
        members = _members(room, body.get("members"))
        try:
            return self._room(room, await self._gateway.join_room(room, members))
        except TimeoutError:
            return json_response({"room": room, "members": {user: self._told(user, None) for user in members}}, 202)
        except FieldError as error:
            if error.code not in NO_SERVER:
                raise
            return json_response(
                {"error": str(error), "code": error.code, "field": error.field, "reason": error.code}, 409
            )

    async def get_room(self, request: web.Request) -> web.Response:
        room = identifier(request.match_info["room"], "room")
        if not (members := self._gateway.get_room(room)):
            await self._catch_up()
            members = self._gateway.get_room(room)
        return self._room(room, members)

    async def delete_room(self, request: web.Request) -> web.Response:
        await self._gateway.leave_room(identifier(request.match_info["room"], "room"))
        return web.Response(status=204)

    async def route(self, request: web.Request) -> web.Response:
        """Whoever cannot be placed now is answered as one in the cloud, so that a proxy still serves it."""
        user, reason = identifier(request.match_info["user"], "user"), "no_answer"
        if (assignment := self._gateway.get(user) or self._tickets.assignments.get(user)) is None:
            # A proxy fills these in from its own request, and leaves them empty where that has none.
            position = {key: value for key in ("lat", "lon") if (value := request.query.get(key))}
            where = decode.where_json(decode.where(position or {"anywhere": True}, _LIMITS))
            try:
                assignment = await self._gateway.join(user, **where, if_absent=True)
            except (TimeoutError, EdgeallocError):
                pass
            except FieldError as error:
                reason = error.code
        if assignment is None:
            said = {"Endpoint": self._gateway.cloud_endpoint or self._cloud_endpoint, "Reason": reason}
        else:
            server, endpoint, level = assignment.server, assignment.endpoint, assignment.level
            said = {"Server": server, "Endpoint": endpoint, "Level": level, "Reason": assignment.reason}
        return web.Response(headers={f"Edgealloc-{name}": header_value(value) for name, value in said.items() if value})
