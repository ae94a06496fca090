"""The gateway's HTTP: its routes, who may use them, and what it says of itself."""

from collections.abc import Callable, Iterable

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgealloc.client import EdgeallocError, SharedGateway
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.sharing import NO_SERVER
from edgealloc.settings.schema import Settings
from edgealloc.system.http import error_response, has_bearer, host_of, json_response, unauthorized
from edgealloc.system.net import is_loopback

from .connections import Connections
from .counts import Counts
from .steering import Steering, cross_origin
from .users import Users

_OPEN_ROUTES = ("steering", "healthz", "readyz")
_LIMIT_STATUS = {"payload": 413, "user": 429, "users": 429}
_UNKEPT = "the daemon has not confirmed this, and it cannot be written to the file --state; try again"


def _refusal(error: FieldError) -> web.Response:
    body = {"error": str(error), "code": error.code, "field": error.field}
    if error.code in NO_SERVER:
        return json_response(body | {"reason": error.code}, 409)
    return json_response(body, _LIMIT_STATUS.get(error.field, 400) if error.code == "over_limit" else 400)


class Site:
    """Guards the routes, turns errors into answers, and serves the probes and the metrics."""

    def __init__(
        self, gateway: SharedGateway, counts: Counts, connections: Connections, problem: Callable[[], str | None]
    ) -> None:
        self._gateway, self._counts, self._connections, self._problem = gateway, counts, connections, problem

    def application(self, users: Users, steering: Steering, settings: Settings) -> web.Application:
        busy, token, hosts = self._connections.busy, settings.http_token, settings.http_hosts

        def check(request: web.Request) -> None:
            if token is not None and not has_bearer(request, token.text):
                raise unauthorized("a token is needed: send Authorization: Bearer TOKEN")
            # Without one, another site's DNS could point a browser here.
            if token is None and not (is_loopback(host := host_of(request)) or host in map(str.lower, hosts)):
                raise web.HTTPForbidden(text="this Host is not allowed; add it to the setting http_hosts")

        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            route = request.match_info.route.name or "other"
            busy.add(request.protocol)
            try:
                if route not in _OPEN_ROUTES:
                    check(request)
                response = await handler(request)
            except web.HTTPException as error:
                response = error_response(error)
            except FieldError as error:
                response = _refusal(error)
            except (EdgeallocError, TimeoutError) as error:
                response = json_response({"error": _UNKEPT if isinstance(error, TimeoutError) else str(error)}, 503)
            finally:
                busy.discard(request.protocol)
            response.headers["Cache-Control"] = "no-store"
            if route == "steering":
                response.headers.update(cross_origin(request))
            self._counts.requests[route, response.status] += 1
            return response

        app = web.Application(middlewares=[guard])
        routes: dict[tuple[str, str], dict[str, Handler]] = {
            ("steering", "/steering/{ticket}"): {"GET": steering.get, "OPTIONS": self._health},
            ("route", "/route/{user:.+}"): {"GET": users.route},
            ("users", "/users/{user:.+}"): {"PUT": users.put, "GET": users.get, "DELETE": users.delete},
            ("rooms", "/rooms/{room:.+}"): {"PUT": users.put_room, "GET": users.get_room, "DELETE": users.delete_room},
            ("healthz", "/healthz"): dict.fromkeys(("GET", "OPTIONS"), self._health),
            ("readyz", "/readyz"): dict.fromkeys(("GET", "OPTIONS"), self._readiness),
            ("metrics", "/metrics"): {"GET": self._metrics},
        }
        for (name, path), handlers in routes.items():
            resource = app.router.add_resource(path, name=name)
            for method, handler in (handlers | {"HEAD": handlers["GET"]}).items():
                resource.add_route(method, handler)
        return app

    async def _health(self, _: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        problem = self._problem()
        return web.Response(text=f"{problem or 'ready'}\n", status=503 if problem else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        return web.Response(body=generate_latest(self), headers={"Content-Type": "text/plain; version=0.0.4"})

    def collect(self) -> Iterable[Metric]:
        counts, problem = self._gateway.status(), self._problem()
        for name, meaning, value in (
            ("users", "Users whom the gateways share.", counts["users"]),
            ("users_limit", "Its --max-users.", counts["max_users"]),
            ("connected", "1 while it has the broker.", problem != "no broker"),
            ("ready", "1 while /readyz says so.", problem is None),
            ("unanswered", "Requests and fixes that wait for the daemon.", counts["unanswered"]),
            ("answer_age_seconds", "For how long the daemon has owed it an answer.", counts["answer_age_s"]),
            ("connections", "Open HTTP connections.", len(self._connections.open)),
            ("connections_limit", "Beyond so many, idle ones are closed.", self._connections.limit),
        ):
            yield GaugeMetricFamily(f"edgealloc_gateway_{name}", meaning, value)
        yield CounterMetricFamily("edgealloc_gateway_write_failures", "Of the file --state.", counts["write_failures"])
        fixes = CounterMetricFamily("edgealloc_gateway_fixes", "Devices' messages, by outcome.", labels=["outcome"])
        for outcome, count in sorted({"applied": 0, "unreadable": 0, "over_limit": 0, **self._counts.fixes}.items()):
            fixes.add_metric([outcome], count)
        requests = CounterMetricFamily("edgealloc_gateway_requests", "HTTP requests.", labels=["route", "status"])
        for (route, status), count in sorted(self._counts.requests.items()):
            requests.add_metric([route, str(status)], count)
        yield from (fixes, requests)
