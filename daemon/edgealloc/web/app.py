"""Routes, and who may use them."""

import asyncio
import contextlib
import hashlib
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial
from importlib import resources
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from edgealloc.core.entities import by_number
from edgealloc.engine.engine import Engine
from edgealloc.protocol.fields import FieldError, number, word
from edgealloc.service.daemon import Daemon
from edgealloc.service.reloader import Reloader
from edgealloc.system.http import (
    error_response,
    has_bearer,
    host_of,
    json_response,
    listening,
    same_secret,
    unauthorized,
)
from edgealloc.system.net import Address, ip_address, is_loopback

from . import metrics, views
from .explain import explanation
from .frame import Frames, slices
from .listing import ORDERS, listing
from .overview import Overview
from .rooms import room_details, room_summary

T = TypeVar("T")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
_PROBES = ("/healthz", "/readyz")


async def _long_list(items: Sequence[T], shown: Callable[[T], object]) -> web.Response:
    parts = [msgspec.json.encode(list(map(shown, some)))[1:-1] async for some in slices(items, 200)]
    return web.Response(body=b"[%b]" % b",".join(parts), content_type="application/json")


class Site:
    """The daemon's HTTP side: the map, the API, probes and metrics."""

    def __init__(self, daemon: Daemon, reloader: Reloader, address: Address) -> None:
        self._daemon, self._reloader, self._address = daemon, reloader, address
        self._frames, self.overview = Frames(), Overview(daemon)
        self._static = {f.name: f.read_bytes() for f in (resources.files(__package__) / "static").iterdir()}

    def application(self) -> web.Application:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            try:
                refusal = self._refusal(request)  # in aiohttp 3.9.0, a response counts as false
                response = await handler(request) if refusal is None else refusal
            except web.HTTPException as error:
                response = error_response(error)
            except FieldError as error:
                response = json_response({"error": str(error)}, 400)
            response.headers.update(_HEADERS)
            return response

        app = web.Application(middlewares=[guard])
        for path, handler in (
            ("/", self._file),
            ("/static/{name}", self._file),
            ("/healthz", self._health),
            ("/readyz", self._readiness),
            ("/metrics", self._metrics),
            ("/api/status", self._status),
            ("/api/users/{id:[^/]+}", self._user),
            ("/api/users", self._user),
            ("/api/servers/{id:[^/]+}", self._server),
            ("/api/servers", self._servers),
            ("/api/rooms/{id:[^/]+}", self._room),
            ("/api/rooms", self._rooms),
            ("/map/frame", self._frame),
            ("/map/history", self._history),
            ("/map/attention", self._attention),
            ("/map/servers", self._listing),
            ("/map/at", self._at),
        ):
            app.router.add_get(path, handler)
        app.router.add_options("/healthz", self._health)  # which is how HAProxy asks by default
        app.router.add_options("/readyz", self._readiness)
        app.router.add_post("/api/reload", self._reload)
        return app

    def _host_allowed(self, host: str) -> bool:
        # A name can be made to point here by another site's DNS; a literal address cannot.
        literal = is_loopback(host) or (ip_address(host) is not None and not is_loopback(self._address.host))
        return literal or host in map(str.lower, ("localhost", self._address.host, *self._daemon.settings.http_hosts))

    def _refusal(self, request: web.Request) -> web.Response | None:
        if request.path in _PROBES:  # they tell nothing of users, and a load balancer may send no Host
            return None
        if not self._host_allowed(host_of(request)):
            return json_response({"error": "this Host is not allowed; add it to the setting http_hosts"}, 403)
        secret = self._daemon.settings.http_token
        token = secret.text if secret else None
        if token is None:
            return None
        name, cookie = f"edgealloc_{self._address.port}", hashlib.sha256(token.encode()).hexdigest()
        if request.path == "/" and same_secret(request.query.get("token", ""), token):
            response = web.Response(status=303, headers={"Location": "./"})
            response.set_cookie(name, cookie, httponly=True, samesite="Lax")
            return response
        if has_bearer(request, token) or same_secret(request.cookies.get(name, ""), cookie):
            return None
        raise unauthorized("a token is needed: send Authorization: Bearer TOKEN, or open /?token=TOKEN")

    def _engine(self) -> Engine:
        if self._daemon.pipeline is None:
            raise web.HTTPServiceUnavailable(text=f"this daemon has no state to show: {self._daemon.problem()}")
        return self._daemon.pipeline.engine

    async def _file(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._static:
            raise web.HTTPNotFound
        return web.Response(body=self._static[name], content_type=_TYPES[name.rpartition(".")[2]], charset="utf-8")

    async def _reload(self, request: web.Request) -> web.Response:
        if "Origin" in request.headers:  # a page of any site can have a browser post here
            return json_response({"error": "a browser may not ask for a reload"}, 403)
        outcome = await self._reloader.reload()
        return json_response(outcome, 400 if "error" in outcome else 200)

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        problem = self._daemon.problem()
        return web.Response(text=f"{problem or 'ready'}\n", status=503 if problem else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        body = await metrics.render(self._daemon)
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _status(self, _: web.Request) -> web.Response:
        return json_response(views.status(self._daemon))

    @staticmethod
    def _id(request: web.Request) -> str:
        # The query form is for the ids . and .., which a browser takes for steps of a path.
        return request.match_info.get("id") or request.query.get("id", "")

    async def _user(self, request: web.Request) -> web.Response:
        engine, name = self._engine(), self._id(request)
        if name not in engine.allocator.users:
            fate = "has left" if name in engine.journal.clears else "is not known: no gateway has it now"
            raise web.HTTPNotFound(text=f"user {name!r} {fate}")
        return json_response(explanation(engine, engine.allocator.users[name]))

    async def _server(self, request: web.Request) -> web.Response:
        allocator, name = self._engine().allocator, self._id(request)
        if name not in allocator.servers:
            raise web.HTTPNotFound(text=f"server {name!r} is not known")
        return json_response(views.server_details(self._engine(), allocator.servers[name]))

    async def _servers(self, request: web.Request) -> web.Response:
        if "id" in request.query:
            return await self._server(request)
        engine = self._engine()
        servers = sorted(engine.allocator.servers.values(), key=by_number)
        return await _long_list(servers, partial(views.server_summary, engine))

    async def _room(self, request: web.Request) -> web.Response:
        engine, name = self._engine(), self._id(request)
        if name not in engine.allocator.rooms:
            raise web.HTTPNotFound(text=f"room {name!r} has no members now")
        return json_response(room_details(engine, engine.allocator.rooms[name]))

    async def _rooms(self, request: web.Request) -> web.Response:
        if "id" in request.query:
            return await self._room(request)
        engine = self._engine()
        return await _long_list(list(engine.allocator.rooms.values()), partial(room_summary, engine))

    async def _frame(self, _: web.Request) -> web.Response:
        return web.Response(body=await self._frames.latest(self._engine()), content_type="application/octet-stream")

    async def _history(self, _: web.Request) -> web.Response:
        return json_response(self.overview.history())

    async def _attention(self, _: web.Request) -> web.Response:
        return json_response(await self.overview.attention(self._engine()))

    async def _listing(self, request: web.Request) -> web.Response:
        order = word(request.query.get("order", "id"), "order", tuple(ORDERS))
        return json_response(await listing(self._engine(), order, descending="descending" in request.query))

    async def _at(self, request: web.Request) -> web.Response:
        query = request.query
        position = number(query.get("lat"), "lat", -90, 90), number(query.get("lon"), "lon", -180, 180)
        return json_response(
            views.nearest(self._engine(), word(query.get("kind"), "kind", ("user", "server")), *position)
        )


@contextlib.asynccontextmanager
async def serving(daemon: Daemon, reloader: Reloader, address: Address) -> AsyncIterator[None]:
    site = Site(daemon, reloader, address)
    async with listening(site.application(), address, "give --http another port, or off"):
        recording = asyncio.create_task(site.overview.record())
        try:
            yield
        finally:
            recording.cancel()
