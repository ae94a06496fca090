"""The gateway's HTTP: `/users` for the vendor's backend, and `/steering` for players."""

from collections.abc import Callable, Iterable, Sequence

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgealloc.client import Assignment
from edgealloc.protocol import decode
from edgealloc.protocol.fields import FieldError, fields_of, identifier, parse
from edgealloc.protocol.terms import decode_terms, terms_json
from edgealloc.settings.schema import Limits
from edgealloc.system.http import error_response, has_bearer, host_of, json_response, unauthorized
from edgealloc.system.net import is_loopback

from .answers import Answers
from .counts import Counts
from .presence import Place, Presence
from .steering import manifest

BODY_BYTES = 65_536
_LIMITS = Limits()
_OPEN_ROUTES = ("steering", "healthz", "readyz")
_TO_ANY_ORIGIN = {"Access-Control-Allow-Origin": "*", "Access-Control-Allow-Headers": "*"}


def _place(user: str, body: bytes) -> Place:
    fields = fields_of(parse(body, BODY_BYTES), decode.USER_KEYS, "payload")
    if fields.get("user") is not None and identifier(fields["user"], "user") != user:
        raise FieldError("user", "differs from the one in the path")
    where = decode.where(fields, _LIMITS)
    terms = terms_json(decode_terms({} if fields.get("terms") is None else fields["terms"]))
    return Place(**decode.where_json(where), terms=terms)


def _refusal(error: FieldError, status: int) -> web.Response:
    return json_response({"error": str(error), "code": error.code, "field": error.field}, status)


class Site:
    """The routes, and who may use them."""

    def __init__(
        self, presence: Presence, answers: Answers, counts: Counts, connected: Callable[[], bool], ttl_s: int
    ) -> None:
        self._presence, self._answers, self._counts = presence, answers, counts
        self._connected, self._ttl_s = connected, ttl_s

    def application(self, token: str | None, hosts: Sequence[str]) -> web.Application:
        def check(request: web.Request) -> None:
            if token is not None and not has_bearer(request, token):
                raise unauthorized("a token is needed: send Authorization: Bearer TOKEN")
            # Without one, another site's DNS could point a browser here.
            if token is None and not (is_loopback(host := host_of(request)) or host in map(str.lower, hosts)):
                raise web.HTTPForbidden(text="this Host is not allowed; add it to the setting http_hosts")

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            route = request.match_info.route.name or "other"
            try:
                if route not in _OPEN_ROUTES:
                    check(request)
                response = await handler(request)
            except web.HTTPRequestEntityTooLarge:
                response = _refusal(
                    FieldError("payload", f"is over the limit of {BODY_BYTES} bytes", "over_limit"), 413
                )
            except web.HTTPException as error:
                response = error_response(error)
            except FieldError as error:
                response = _refusal(error, 429 if (error.field, error.code) == ("user", "over_limit") else 400)
            response.headers["Cache-Control"] = "no-store"
            if route == "steering":
                response.headers.update(_TO_ANY_ORIGIN)
            self._counts.requests[route, response.status] += 1
            return response

        app = web.Application(middlewares=[guard], client_max_size=BODY_BYTES)
        routes: dict[tuple[str, str], dict[str, Handler]] = {
            ("steering", "/steering/{ticket}"): {"GET": self._steering, "OPTIONS": self._health},
            ("users", "/users/{user:.+}"): {"PUT": self._put, "GET": self._get, "DELETE": self._delete},
            ("route", "/route/{user:.+}"): {"GET": self._route},
            ("healthz", "/healthz"): dict.fromkeys(("GET", "HEAD", "OPTIONS"), self._health),
            ("readyz", "/readyz"): dict.fromkeys(("GET", "HEAD", "OPTIONS"), self._readiness),
            ("metrics", "/metrics"): {"GET": self._metrics},
        }
        for (name, path), handlers in routes.items():
            resource = app.router.add_resource(path, name=name)
            for method, handler in handlers.items():
                resource.add_route(method, handler)
        return app

    def _answer(self, user: str, assignment: Assignment | None) -> web.Response:
        if user not in self._presence.visitors:
            raise web.HTTPNotFound(text=f"user {user!r} has left")
        steering = {"steering": f"/steering/{self._presence.ticket(user)}"}
        self._presence.save()  # before the ticket is out
        if assignment is None:
            return json_response({"user": user} | steering, 202)
        return json_response(msgspec.to_builtins(assignment) | steering)

    async def _put(self, request: web.Request) -> web.Response:
        user = identifier(request.match_info["user"], "user")
        return self._answer(user, await self._answers.place(user, _place(user, await request.read())))

    async def _get(self, request: web.Request) -> web.Response:
        user = identifier(request.match_info["user"], "user")
        if user not in self._presence.visitors:
            raise web.HTTPNotFound(text=f"user {user!r} is not at this gateway")
        if (assignment := self._presence.hear_of(user).assignment) is None:
            self._answers.ask_again(user)
            raise web.HTTPNotFound(text=f"the daemon has not answered for user {user!r} yet")
        return self._answer(user, assignment)

    async def _delete(self, request: web.Request) -> web.Response:
        self._presence.leave(identifier(request.match_info["user"], "user"))
        self._presence.save()
        return web.Response(status=204)

    async def _route(self, request: web.Request) -> web.Response:
        user = identifier(request.match_info["user"], "user")
        if user not in self._presence.visitors or not (assignment := self._presence.hear_of(user).assignment):
            where = decode.where(dict(request.query) if "lat" in request.query else {"anywhere": True}, _LIMITS)
            assignment = await self._answers.place(user, Place(**decode.where_json(where)))
        said = (
            {"Reason": "no_answer"}
            if assignment is None
            else {
                "Server": assignment.server,
                "Endpoint": assignment.endpoint,
                "Level": assignment.level,
                "Reason": assignment.reason,
            }
        )
        return web.Response(headers={f"Edgealloc-{name}": value for name, value in said.items() if value})

    async def _steering(self, request: web.Request) -> web.Response:
        if (user := self._presence.tickets.get(request.match_info["ticket"])) is None:
            raise web.HTTPNotFound(text="this ticket is not known, or its user has left")
        assignment = self._presence.hear_of(user).assignment
        endpoint = assignment.endpoint if assignment and assignment.server else None
        return web.Response(body=manifest(endpoint, self._ttl_s), content_type="application/json")

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        return web.Response(text="ready\n") if self._connected() else web.Response(text="no broker\n", status=503)

    async def _metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self), headers={"Content-Type": "text/plain; version=0.0.4"})

    def collect(self) -> Iterable[Metric]:
        yield GaugeMetricFamily("edgealloc_gateway_users", "Users at this gateway.", len(self._presence.visitors))
        yield GaugeMetricFamily("edgealloc_gateway_connected", "1 while it has the broker.", self._connected())
        fixes = CounterMetricFamily("edgealloc_gateway_fixes", "Devices' messages, by outcome.", labels=["outcome"])
        for outcome, count in sorted({"applied": 0, "unreadable": 0, **self._counts.fixes}.items()):
            fixes.add_metric([outcome], count)
        requests = CounterMetricFamily("edgealloc_gateway_requests", "HTTP requests.", labels=["route", "status"])
        for (route, status), count in sorted(self._counts.requests.items()):
            requests.add_metric([route, str(status)], count)
        yield from (fixes, requests)
