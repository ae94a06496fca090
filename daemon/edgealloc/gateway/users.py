"""`/users` and `/rooms` for a backend, and `/route` for a proxy."""

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError

from edgealloc.client import Assignment, EdgeallocError, SharedGateway
from edgealloc.protocol.decode import USER_KEYS
from edgealloc.protocol.fields import FieldError, Fields, fields_of, identifier, parse, shown
from edgealloc.system.http import header_value, json_response

from .tickets import Tickets

_USER_BYTES = 65_536
_ROOM_BYTES = 64 << 20  # 10,000 members, who each name 256 servers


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


class Users:
    """Answers requests about users and rooms."""

    def __init__(self, gateway: SharedGateway, tickets: Tickets, cloud_endpoint: str | None) -> None:
        self._gateway, self._tickets, self._cloud_endpoint = gateway, tickets, cloud_endpoint

    def _told(self, user: str, assignment: Assignment | None) -> dict[str, object]:
        known = msgspec.to_builtins(assignment) if assignment else {"user": user}
        return {**known, "steering": f"/steering/{self._tickets.ticket(user)}"}

    async def put(self, request: web.Request) -> web.Response:
        user = identifier(request.match_info["user"], "user")
        try:
            assignment = await self._gateway.join(user, **await _body(request, _USER_BYTES, USER_KEYS))
        except TimeoutError:
            return json_response(self._told(user, None), 202)
        if assignment is None:
            raise web.HTTPNotFound(text=f"user {user!r} has left")
        return json_response(self._told(user, assignment))

    async def get(self, request: web.Request) -> web.Response:
        user = identifier(request.match_info["user"], "user")
        if (assignment := await self._gateway.get(user)) is None:
            raise web.HTTPNotFound(text=f"user {user!r} is not present, or the daemon has not answered for it yet")
        return json_response(self._told(user, assignment))

    async def delete(self, request: web.Request) -> web.Response:
        await self._gateway.leave(request.match_info["user"])
        return web.Response(status=204)

    def _room(self, room: str, members: dict[str, Assignment]) -> web.Response:
        if not members:
            raise web.HTTPNotFound(text=f"room {room!r} has no members, or the daemon has not answered for it yet")
        host = next((each for each in members.values() if each.server), next(iter(members.values())))
        told = {user: self._told(user, assignment) for user, assignment in members.items()}
        return json_response({"room": room, "server": host.server, "endpoint": host.endpoint, "members": told})

    async def put_room(self, request: web.Request) -> web.Response:
        room = identifier(request.match_info["room"], "room")
        body = await _body(request, _ROOM_BYTES, frozenset({"members", "terms"}))
        if body.get("terms") is not None:
            raise FieldError("terms", "belong to each member, not to the room")
        if not isinstance(members := body.get("members"), dict):
            cause = "is missing" if members is None else f"must be an object of joins by user, not {shown(members)}"
            raise FieldError("members", cause)
        try:
            return self._room(room, await self._gateway.join_room(room, members))
        except TimeoutError:
            return json_response({"room": room, "members": {user: self._told(user, None) for user in members}}, 202)

    async def get_room(self, request: web.Request) -> web.Response:
        room = identifier(request.match_info["room"], "room")
        return self._room(room, await self._gateway.get_room(room))

    async def delete_room(self, request: web.Request) -> web.Response:
        await self._gateway.leave_room(request.match_info["room"])
        return web.Response(status=204)

    async def route(self, request: web.Request) -> web.Response:
        """Whoever cannot be placed now is answered as one in the cloud, so that a proxy still serves it."""
        # A proxy fills these in from its own request, and leaves them empty where that has none.
        position: Fields = {key: value for key in ("lat", "lon") if (value := request.query.get(key))}
        user, assignment, reason = identifier(request.match_info["user"], "user"), None, "no_answer"
        try:
            assignment = await self._gateway.join(user, **position, anywhere=not position, if_absent=True)
        except (TimeoutError, EdgeallocError):
            pass
        except FieldError as error:
            if error.field in ("lat", "lon"):
                raise
            reason = error.code
        if assignment is None:
            said = {"Endpoint": self._gateway.status()["cloud_endpoint"] or self._cloud_endpoint, "Reason": reason}
        else:
            server, endpoint, level = assignment.server, assignment.endpoint, assignment.level
            said = {"Server": server, "Endpoint": endpoint, "Level": level, "Reason": assignment.reason}
        return web.Response(headers={f"Edgealloc-{name}": header_value(value) for name, value in said.items() if value})
