"""Routes, and who may use them."""

import asyncio
import contextlib
import hashlib
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from importlib import resources
from urllib.parse import unquote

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
from .frame import frame
from .listing import LISTS, page
from .look import look
from .pacing import SharedAnswers, Work

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css"}
# Each probe with its word for all being well, and what says otherwise.
_PROBES: dict[str, tuple[str, Callable[[Daemon], str | None]]] = {
    "/healthz": ("ok", lambda _: None),
    "/readyz": ("ready", Daemon.problem),
    "/fitz": ("fit", Daemon.unfit),
}
_SAMPLES = 300  # one a second, for the charts


class Site:
    """The daemon's HTTP side: the map, the API, probes and metrics."""

    def __init__(self, daemon: Daemon, reloader: Reloader, address: Address) -> None:
        self._daemon, self._reloader, self._address = daemon, reloader, address
        self._answers, self._samples = SharedAnswers(), deque[views.Json](maxlen=_SAMPLES)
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
            ("/metrics", self._metrics),
            ("/api/status", self._status),
            ("/api/{kind:user|server|room}s/{id:[^/]+}", self._one),
            ("/api/{kind:user|server|room}s", self._all),
            ("/api/look", self._look),
            ("/map/status", self._overview),
            ("/map/frame", self._frame),
            (f"/map/{{name:{'|'.join(LISTS)}}}", self._listing),
            ("/map/at", self._at),
        ):
            app.router.add_get(path, handler)
        for path in _PROBES:
            app.router.add_get(path, self._probe)
            app.router.add_options(path, self._probe)  # which is how HAProxy asks by default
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
        # The cookie's name comes from the token, so that daemons behind one proxy share it, and no others do.
        cookie = hashlib.sha256(token.encode()).hexdigest()
        name = f"edgealloc_{hashlib.sha256(cookie.encode()).hexdigest()[:8]}"
        typed = request.rel_url.raw_query_string.removeprefix("token=")  # a pasted token has its + and & unescaped
        spellings = request.query.get("token", ""), typed, unquote(typed)
        if request.path == "/" and any(same_secret(each, token) for each in spellings):
            response = web.Response(status=303, headers={"Location": "./"})
            response.set_cookie(name, cookie, path="", httponly=True, samesite="Lax")  # no path: the proxy's sub-path
            return response
        if has_bearer(request, token) or same_secret(request.cookies.get(name, ""), cookie):
            return None
        refusal = unauthorized("a token is needed: send Authorization: Bearer TOKEN, or open /?token=TOKEN")
        if request.path == "/" and "text/html" in request.headers.get("Accept", ""):
            headers = {"WWW-Authenticate": refusal.headers["WWW-Authenticate"], "Content-Type": "text/html"}
            return web.Response(status=401, body=self._static["token.html"], headers=headers)
        raise refusal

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

    async def _probe(self, request: web.Request) -> web.Response:
        well, trouble = _PROBES[request.path]
        reason = trouble(self._daemon)
        return web.Response(text=f"{reason or well}\n", status=503 if reason else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        body = await metrics.render(self._daemon)
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _status(self, _: web.Request) -> web.Response:
        return json_response(views.status(self._daemon))

    async def _one(self, request: web.Request) -> web.Response:
        # The query form is for the ids . and .., which a browser takes for steps of a path.
        kind, name = request.match_info["kind"], request.match_info.get("id") or request.query.get("id", "")
        engine = self._engine()
        if kind == "user" and (user := engine.allocator.users.get(name)):
            return json_response(explanation(engine, user))
        if kind == "server" and (server := engine.allocator.servers.get(name)):
            return json_response(await views.server_details(engine, server))
        if kind == "room" and (room := engine.allocator.rooms.get(name)):
            return json_response(views.room_details(engine, room))
        gone = "has left" if name in engine.journal.clears else "is not known: no gateway has it now"
        fate = {"user": gone, "server": "is not known", "room": "has no members now"}[kind]
        raise web.HTTPNotFound(text=f"{kind} {name!r} {fate}")

    async def _all(self, request: web.Request) -> web.Response:
        engine, kind, encode = self._engine(), request.match_info["kind"], msgspec.json.encode
        if kind == "user" or "id" in request.query:
            return await self._one(request)
        if kind == "server":
            servers = sorted(engine.allocator.servers.values(), key=by_number)
            parts = await Work().map(lambda server: encode(views.server_summary(engine, server)), servers)
        else:
            rooms = list(engine.allocator.rooms.values())
            parts = await Work().map(lambda room: encode(views.room_summary(engine, room)), rooms)
        return web.Response(body=b"[%b]" % b",".join(parts), content_type="application/json")

    async def _look(self, request: web.Request) -> web.Response:
        return json_response(await look(self._daemon, self._engine(), request.query.get("level", "")))

    # The map's own routes. A standby answers each with 503, so that a proxy can try the next daemon.

    async def take_samples(self) -> None:
        """Run until cancelled."""
        while True:
            if pipeline := self._daemon.pipeline:
                allocator, events = pipeline.engine.allocator, pipeline.engine.outcomes.total()
                sample = {"total_qoe": allocator.total_qoe, "users": len(allocator.users), "served": allocator.served}
                self._samples.append(sample | {"events": events, "at_s": time.monotonic()})
            await asyncio.sleep(1)

    async def _overview(self, _: web.Request) -> web.Response:
        self._engine()
        return json_response(views.status(self._daemon) | {"samples": list(self._samples)})

    async def _shared(self, request: web.Request, make: Callable[[Work], Awaitable[bytes]], kind: str) -> web.Response:
        body, pause_s = await self._answers.latest(request.path, request.query_string, make)
        return web.Response(body=body, content_type=kind, headers={"Edgealloc-Pause": f"{pause_s:.2f}"})

    async def _frame(self, request: web.Request) -> web.Response:
        return await self._shared(request, partial(frame, self._engine()), "application/octet-stream")

    async def _listing(self, request: web.Request) -> web.Response:
        make = partial(page, self._engine(), LISTS[request.match_info["name"]], request.query)
        return await self._shared(request, make, "application/json")

    async def _at(self, request: web.Request) -> web.Response:
        query = request.query
        position = number(query.get("lat"), "lat", -90, 90), number(query.get("lon"), "lon", -180, 180)
        mark = word(query.get("mark"), "mark", ("cross", "dot", "square"))
        return json_response(await views.picked(self._engine(), mark, *position))


@contextlib.asynccontextmanager
async def serving(daemon: Daemon, reloader: Reloader, address: Address) -> AsyncIterator[None]:
    site = Site(daemon, reloader, address)
    async with listening(site.application(), address, "give --http another port, or off"):
        recording = asyncio.create_task(site.take_samples())
        try:
            yield
        finally:
            recording.cancel()
